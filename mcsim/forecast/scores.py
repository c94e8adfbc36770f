"""Forecast one simulated data set with one method, and score the forecasts.

A study calls `score_estimator` or `score_function` for each forecasting method in each replication.
Do not rename these two functions, their arguments or the scores: stores record those names, and
existing stores would no longer match.

An `Evaluation` holds the settings that decide which rows each forecast is fitted on.
docs/glossary.md defines study, replication, store, window, outcome and criterion.
"""

import threading

import numpy as np

from mcsim.common.labelled import Axes, LabelledArray
from mcsim.common.types import Keys, UserFunction, UserValue
from mcsim.forecast.methods import BuiltInMethod, check_penalty_factors, forecast_with_method
from mcsim.forecast.pairs import as_pairs
from mcsim.forecast.user_methods import forecast_with_function
from mcsim.forecast.windows import Evaluation, Forecasts, Windows
from mcsim.processes.sample import RegimeSample, Sample

# Maps a score's name to its values, on the axes (forecasts, quantiles, criteria).
ForecastScores = dict[str, np.ndarray]

# The cache of `_sample_and_windows`: this thread's latest `sample`, `evaluation` and `windows`.
_last_scored = threading.local()


def score_estimator(
    data: UserValue, method: BuiltInMethod, evaluation: Evaluation
) -> dict[str, LabelledArray]:
    """Forecast a simulated sample with a built-in method, and return the mean scores."""
    sample, windows = _sample_and_windows(data, evaluation)
    if method.needs_unpenalised_fit:
        evaluation.check_window_fits(len(windows.y), len(windows.names), method.estimator.upper())
    check_penalty_factors(method, evaluation, sample.names)
    forecasts = forecast_with_method(method, windows)
    true_predictors = _true_predictors(sample, windows) if method.selects else None
    scores = score_each_forecast(forecasts, windows, true_predictors)
    scores |= _expected_scores(sample, forecasts, evaluation)
    return _pool_over_forecasts(scores, forecasts, windows)


def score_function(
    data: UserValue,
    rng: np.random.Generator,
    function: UserFunction,
    options: Keys,
    evaluation: Evaluation,
    replication: int | None = None,
) -> dict[str, LabelledArray]:
    """Forecast a simulated sample with the user's `function`, and return the mean scores.

    `replication` is given only if `function` asks for it.
    """
    sample, windows = _sample_and_windows(data, evaluation)
    if replication is not None:
        options = options | {"replication": replication}
    forecasts = forecast_with_function(function, windows, rng, **options)
    scores = score_each_forecast(forecasts, windows) | _expected_scores(
        sample, forecasts, evaluation
    )
    return _pool_over_forecasts(scores, forecasts, windows)


def score_each_forecast(
    forecasts: Forecasts, windows: Windows, true_predictors: np.ndarray | None = None
) -> ForecastScores:
    """Score each forecast whose outcome is known.

    "fpe" (final prediction error) is the check loss, and "hit_rate" is 1 where the outcome is below
    the forecast. The other scores describe the fit, and are present only if the method has them:

    - "selected" counts the non-zero slopes
    - "true_model" says whether the selected predictors are exactly the `true_predictors`
    - "lambda" is λ
    - "gap" bounds the fit's distance from the optimum
    """
    known = slice(len(windows.outcomes))
    errors = windows.outcomes[:, None, None] - forecasts.values[known]
    below = np.heaviside(-errors, 0.0)  # unlike `errors < 0`, this keeps a NaN
    scores = {"fpe": errors * (np.array(windows.taus)[:, None] - below), "hit_rate": below}
    is_selected = None
    if forecasts.selects and forecasts.coef is not None:
        is_selected = forecasts.coef[known, ..., 1:] != 0  # entry 0 is the intercept
        scores["selected"] = is_selected.sum(axis=-1)
    if forecasts.lam is not None:
        scores["lambda"] = forecasts.lam[known]
    if is_selected is not None and true_predictors is not None:
        scores["true_model"] = (is_selected == true_predictors).all(axis=-1)
    if forecasts.gap is not None:
        scores["gap"] = forecasts.gap[known]
    return scores


def _true_predictors(sample: Sample, windows: Windows) -> np.ndarray | None:
    """Return which predictors have a non-zero true slope, or None if that is unknown.

    The slopes are known one period ahead only. The shape is (forecasts, quantiles, 1, p), or has 1
    in place of the forecasts if the slopes are the same for all.
    """
    if sample.beta is None or windows.evaluation.horizon > 1:
        return None
    # Only a `RegimeSample` can have slopes that change over time. For others, any one row will do.
    rows = windows.pairs.times[windows.origins] if isinstance(sample, RegimeSample) else [-1]
    is_true = np.zeros((len(rows), len(windows.taus), 1, len(windows.names)), bool)
    for i, row in enumerate(rows):  # lags that the evaluation added come last, and stay false
        is_true[i, :, 0, : sample.x.shape[1]] = sample.slopes(windows.taus, row)
    return is_true


def _expected_scores(
    sample: Sample, forecasts: Forecasts, evaluation: Evaluation
) -> ForecastScores:
    if not evaluation.expected:
        return {}
    # The import is here because it loads scipy, which is slow.
    from mcsim.forecast.expected import expected_scores

    return expected_scores(sample, forecasts.values, evaluation.taus)


def _pool_over_forecasts(
    scores: ForecastScores, forecasts: Forecasts, windows: Windows
) -> dict[str, LabelledArray]:
    """Average each score over the forecasts, but take the largest of the duality gaps."""
    # All scores have one shape, so they are stacked as (scores, forecasts, quantiles, criteria).
    means = np.array([*scores.values()]).sum(axis=1) / len(windows.outcomes)
    pooled = dict(zip(scores, means.transpose(0, 2, 1), strict=True))  # (criteria, quantiles)
    if "gap" in scores:
        pooled["gap"] = scores["gap"].max(axis=0).T
    by_tau: Axes = {"tau": [*windows.taus]}
    if forecasts.criteria is None:  # nothing was tuned, so drop that axis of length 1
        return {name: LabelledArray(values[0], by_tau) for name, values in pooled.items()}
    axes: Axes = {"criterion": [*forecasts.criteria], **by_tau}
    return {name: LabelledArray(values, axes) for name, values in pooled.items()}


def _sample_and_windows(data: UserValue, evaluation: Evaluation) -> tuple[Sample, Windows]:
    """Return the simulated data as a `Sample`, with its windows.

    The methods of one replication receive the same cached `Windows`, so that they share its solver
    and the solver's unpenalised fits.
    """
    if isinstance(data, tuple | list):
        data = Sample(*data)
    elif isinstance(data, dict) and {"x", "y"} <= data.keys():  # such as a named list from R
        data = Sample(data["x"], data["y"], data.get("beta"))
    if not isinstance(data, Sample):
        raise TypeError(
            "to forecast, simulate must return (x, y), a dict or R list with x and y, or an "
            "mcsim.processes.Sample"
        )
    # The windows are stored first, so that an error cannot leave old windows with a new sample.
    if getattr(_last_scored, "sample", None) is not data or _last_scored.evaluation != evaluation:
        pairs = evaluation.add_lags_and_horizon(as_pairs(data.x, data.y, data.names))
        _last_scored.windows = evaluation.windows(pairs)
        _last_scored.sample = data
        _last_scored.evaluation = evaluation
    return data, _last_scored.windows
