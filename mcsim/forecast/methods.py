"""Ways to forecast: the built-in estimators, a scikit-learn regressor, or a function."""

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from mcsim.common.validation import InvalidKey, OneOrMany, Spec, to_lists
from mcsim.estimators.penalty_factors import PenaltyFactors, factors_of
from mcsim.forecast.windows import Windows

if TYPE_CHECKING:
    from mcsim.quantile.recipe import Recipe

MAX_GRID_POINTS = 10_000

Strength = Annotated[float, Field(ge=0)]
_Criterion = Literal["BIC", "GIC", "AIC", "SIC", "CV", "CV1SE"]

# The penalised estimators, each with the keys that it alone takes.
PENALISED: dict[str, set[str]] = {
    "lasso": set(),
    "alqr": {"gamma", "pilot"},
    "ridge": set(),
    "scad": {"a"},
    "mcp": {"a"},
}
_PENALTY_KEYS = {"lam", "criteria", "search", "grid", "standardize", "folds", "penalty_factor"}


class Forecasts(NamedTuple):
    """Arrays on the axes (windows, quantiles, criteria). An untuned method has one criterion."""

    values: np.ndarray
    criteria: Sequence[str] | None = None
    coef: np.ndarray | None = None  # with a last axis for the intercept and the slopes
    lam: np.ndarray | None = None
    gap: np.ndarray | None = None


def _grid(value: object) -> Any:
    value = to_lists(value)
    if isinstance(value, int) and 2 <= value <= MAX_GRID_POINTS:
        return value
    points = value if isinstance(value, list) and len(value) <= MAX_GRID_POINTS else []
    if points and all(isinstance(each, int | float) and 0 <= each < np.inf for each in points):
        return tuple(map(float, points))
    raise ValueError(f"give a number of points (2 to {MAX_GRID_POINTS:,}) or a list of λ ≥ 0")


class Estimator(Spec):
    estimator: Literal["quant", "ar", "qr", "lasso", "alqr", "ridge", "scad", "mcp"]
    lam: Strength | None = Field(None, alias="lambda")
    criteria: Annotated[list[_Criterion], OneOrMany, Field(min_length=1)] = ["BIC"]
    search: Literal["path", "grid"] = "path"
    grid: Annotated[Any, BeforeValidator(_grid)] = 100
    gamma: Annotated[float, Field(gt=0)] = 1.0
    pilot: Literal["qr", "lasso", "ridge"] = "qr"
    standardize: bool = False
    folds: Annotated[int, Field(ge=1)] = 5
    penalty_factor: PenaltyFactors = None
    a: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _a_grid_is_searched(cls, given: object) -> Any:
        return {"search": "grid"} | given if isinstance(given, dict) and "grid" in given else given

    @model_validator(mode="after")
    def _no_key_is_ignored(self) -> Self:
        given = self.model_fields_set
        own = _PENALTY_KEYS | PENALISED[self.estimator] if self.is_penalised else set()
        if extra := given - own - {"estimator"}:
            key = "lambda" if min(extra) == "lam" else min(extra)
            raise InvalidKey(key, f"does not apply to {self.estimator}. Remove it")
        if self.lam is not None and (tuning := given & {"criteria", "search", "grid"}):
            raise InvalidKey(
                min(tuning), "does not apply when lambda is fixed. Remove one of the two"
            )
        has_path = self.estimator in ("lasso", "alqr")
        if not has_path and "search" in given and self.search == "path":
            raise InvalidKey("search", f'{self.estimator} has no exact path. Use "grid"')
        if len(set(self.criteria)) < len(self.criteria):
            raise InvalidKey("criteria", "a criterion is repeated. List each once")
        if "CV1SE" in self.criteria and self.folds < 2:
            raise InvalidKey("folds", "CV1SE needs a standard error. Give it 2 folds or more")
        least = 2 if self.estimator == "scad" else 1
        if self.a is not None and self.a <= least:
            raise InvalidKey("a", f"must be above {least} for {self.estimator}, not {self.a:g}")
        return self

    @property
    def is_penalised(self) -> bool:
        return self.estimator in PENALISED

    @property
    def selects(self) -> bool:
        return self.is_penalised and self.estimator != "ridge"

    @property
    def validated(self) -> list[int]:
        """The places of the criteria that are cross-validations."""
        return [place for place, name in enumerate(self.criteria) if name.startswith("CV")]

    @property
    def needs_plain_fit(self) -> bool:
        return self.estimator in ("ar", "qr") or (self.estimator == "alqr" and self.pilot == "qr")

    def recipe(self, names: Sequence[str], other: float = 0.0, horizon: int = 1) -> "Recipe":
        from mcsim.quantile.recipe import Recipe

        return Recipe(
            penalty="qr" if self.estimator in ("quant", "ar") else self.estimator,
            lam=self.lam,
            criteria=tuple(self.criteria),
            search=self.search,
            grid=self.grid,
            gamma=self.gamma,
            pilot=self.pilot,
            standardize=self.standardize,
            other=other,
            folds=self.folds,
            horizon=horizon,
            factors=factors_of(self.penalty_factor, names),
            a=self.a or (3.0 if self.estimator == "mcp" else 3.7),
        )

    def forecast(self, windows: Windows, lam: np.ndarray | None = None) -> Forecasts:
        """With `lam`, at that λ for each window and quantile."""
        if self.estimator == "quant":
            return Forecasts(_sample_quantiles(windows)[..., None])
        if self.estimator == "ar":
            return self._regress(windows.autoregression(), None)._replace(coef=None)
        return self._regress(windows, lam)

    def _regress(self, windows: Windows, given: np.ndarray | None) -> Forecasts:
        from mcsim.quantile.tuning import chosen_lambda, estimate, fit_at

        recipe = self.recipe(windows.names, horizon=windows.evaluation.horizon)
        solver, penalised = windows.solver, recipe.penalty != "qr"
        fits = estimate(solver, recipe) if given is None else fit_at(solver, recipe, given)
        values = fits.coef[..., 0] + (fits.coef[..., 1:] * windows.ahead[:, None, None]).sum(-1)
        criteria = list(self.criteria) if penalised and self.lam is None else None
        lam = chosen_lambda(recipe, fits) if penalised else None
        return Forecasts(values, criteria, fits.coef, lam, fits.gap)


def _sample_quantiles(windows: Windows) -> np.ndarray:
    """`np.quantile` with linear interpolation, which itself would cost as much as the QR fits."""
    order, taus, result = windows.y.argsort(), np.array(windows.taus), []
    ordered, ranks = windows.y[order], np.arange(len(order), dtype=float)
    for start, stop in windows.spans.tolist():
        own = ordered[(start <= order) & (order < stop)]
        result.append(np.interp(taus * (len(own) - 1), ranks[: len(own)], own))
    return np.array(result)


def forecast_with_function(
    function: Callable[..., Any], windows: Windows, rng: np.random.Generator, **options: object
) -> Forecasts:
    """function(x, y, x_new, taus) gives one forecast per quantile. It may take `rng` too."""
    if "rng" in inspect.signature(function).parameters:
        options["rng"] = rng
    taus, values = np.array(windows.taus), []
    for (start, stop), ahead in zip(windows.spans, windows.ahead, strict=True):
        x, y = windows.x[start:stop].copy(), windows.y[start:stop].copy()
        values.append(np.asarray(function(x, y, ahead.copy(), taus.copy(), **options), float))
        if values[-1].shape != taus.shape:
            raise ValueError(f"a forecaster must return {len(taus)} numbers, one per quantile")
    return Forecasts(np.array(values)[..., None])


def configured(regressor: object, options: dict[str, Any]) -> Any:
    """A new scikit-learn regressor, from its class or an instance."""
    from sklearn.base import clone

    if not hasattr(regressor, "get_params"):
        raise TypeError("name a scikit-learn regressor: its class, or an instance")
    if isinstance(regressor, type):
        return regressor(**options)
    return clone(regressor).set_params(**options)


def regressor_forecast(
    x: np.ndarray,
    y: np.ndarray,
    ahead: np.ndarray,
    taus: np.ndarray,
    rng: np.random.Generator,
    regressor: Any,
) -> np.ndarray:
    """Fit each quantile if the regressor can. If not, add its residuals' quantiles."""
    from sklearn.base import clone

    settings = regressor.get_params()
    unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
    model = clone(regressor).set_params(**{key: int(rng.integers(2**31)) for key in unseeded})
    key = _quantile_parameter(settings)
    if key is None:
        model.fit(x, y)
        return model.predict(ahead[None]).item() + np.quantile(y - model.predict(x).ravel(), taus)
    fitted = (clone(model).set_params(**{key: tau}).fit(x, y) for tau in taus)
    return np.array([each.predict(ahead[None]).item() for each in fitted])


def _quantile_parameter(settings: dict[str, Any]) -> str | None:
    for name in ("tau", "quantile", "alpha"):
        for key in settings:
            if key.rpartition("__")[2] == name:
                loss = settings.get(key.removesuffix(name) + "loss")
                if loss == "quantile" or (loss is None and name != "alpha"):
                    return key
    return None
