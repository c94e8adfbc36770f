"""Forecasts by the user's own methods: a `forecaster` function, or a scikit-learn `regressor`.

A *window* is the rows `x` and `y` that one forecast is fitted on. `x_new` is the row of predictors
that the forecast is made from, and `taus` are the quantiles to forecast.

Pickles in stores (folders of saved results) name `configure_regressor` and
`forecast_with_regressor`. If you rename either, add it to `mcsim.common.old_names`.
"""

import inspect
from typing import TYPE_CHECKING

import numpy as np

from mcsim.common.types import Keys, UserFunction, UserValue
from mcsim.forecast.windows import Forecasts, Windows

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


def forecast_with_function(
    function: UserFunction, windows: Windows, rng: np.random.Generator, **options: UserValue
) -> Forecasts:
    """Call `function(x, y, x_new, taus)` on each window, for one forecast per quantile.

    `function` also receives the `options`, and `rng` if it has an argument of that name. The arrays
    are copies, so `function` may change them.
    """
    if "rng" in inspect.signature(function).parameters:
        options["rng"] = rng
    taus = np.array(windows.taus)
    values = []
    for (start, stop), x_new in zip(windows.spans, windows.x_new, strict=True):
        x = windows.x[start:stop].copy()
        y = windows.y[start:stop].copy()
        forecast = np.asarray(function(x, y, x_new.copy(), taus.copy(), **options), float)
        if forecast.shape != taus.shape:
            raise ValueError(f"a forecaster must return {len(taus)} numbers, one per quantile")
        values.append(forecast)
    # The new axis is for the criteria that choose λ. It has length 1, as mcsim tunes nothing here.
    return Forecasts(np.array(values)[..., None])


def configure_regressor(regressor: UserValue, options: Keys) -> "BaseEstimator":
    """Return a new scikit-learn regressor with `options` set, from its class or an instance."""
    from sklearn.base import clone

    if not hasattr(regressor, "get_params"):
        raise TypeError("name a scikit-learn regressor: its class, or an instance")
    if isinstance(regressor, type):
        return regressor(**options)
    return clone(regressor).set_params(**options)


def forecast_with_regressor(
    x: np.ndarray,
    y: np.ndarray,
    x_new: np.ndarray,
    taus: np.ndarray,
    rng: np.random.Generator,
    regressor: "BaseEstimator",
) -> np.ndarray:
    """Fit a scikit-learn regressor on one window, and return its forecast of each quantile.

    A regressor that has a parameter for the quantile is fitted once for each quantile. Any other
    regressor is fitted once, and the quantiles of its residuals are added to its prediction.
    """
    from sklearn.base import clone

    parameters = regressor.get_params()
    # Seed each `random_state` that the user left unset, so that the forecasts can be reproduced.
    # Drawing these seeds in another way would change the results of existing studies.
    seeds = {
        key: int(rng.integers(2**31))
        for key, value in parameters.items()
        if key.endswith("random_state") and value is None
    }
    model = clone(regressor).set_params(**seeds)
    quantile_key = _quantile_parameter(parameters)
    if quantile_key is None:
        model.fit(x, y)
        return model.predict(x_new[None]).item() + np.quantile(y - model.predict(x).ravel(), taus)
    fitted = (clone(model).set_params(**{quantile_key: tau}).fit(x, y) for tau in taus)
    return np.array([at_tau.predict(x_new[None]).item() for at_tau in fitted])


def _quantile_parameter(parameters: Keys) -> str | None:
    """Return the parameter that sets a regressor's quantile, such as "model__tau" in a pipeline.

    A parameter is skipped if the same estimator has a `loss` other than "quantile". `alpha` counts
    only with the loss "quantile", because `alpha` is usually the strength of a penalty.
    """
    for name in ("tau", "quantile", "alpha"):
        for key in parameters:
            if key.rpartition("__")[2] == name:
                loss = parameters.get(key.removesuffix(name) + "loss")
                if loss == "quantile" or (loss is None and name != "alpha"):
                    return key
    return None
