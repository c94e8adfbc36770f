"""From forecasts to the numbers that a replication keeps."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..labelled import Labelled
from ..processes import Sample
from .methods import Estimator, Forecasts, forecast_with_function
from .windows import Evaluation, Windows

_latest = threading.local()


def each_forecast(
    forecasts: Forecasts, windows: Windows, beta: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The scores of the forecasts whose outcome is known, as (forecasts, quantiles, criteria)."""
    known = slice(len(windows.outcomes))
    errors = windows.outcomes[:, None, None] - forecasts.values[known]
    below = np.heaviside(-errors, 0.0)  # unlike <, it keeps a NaN
    scores = {"fpe": errors * (np.array(windows.taus)[:, None] - below), "hit_rate": below}
    if forecasts.lam is not None and forecasts.coef is not None:
        selected = forecasts.coef[known, ..., 1:] != 0
        scores |= {"selected": selected.sum(axis=-1), "lambda": forecasts.lam[known]}
        if beta is not None:
            scores["true_model"] = (selected == _relevant(beta, windows)).all(axis=-1)
    if forecasts.gap is not None:
        scores["gap"] = forecasts.gap[known]
    return scores


def _relevant(beta: np.ndarray, windows: Windows) -> np.ndarray:
    """The predictors that matter, as (quantiles, 1, predictors)."""
    taus, p = len(windows.taus), len(windows.names)
    try:
        return np.broadcast_to(beta[:, None] if beta.ndim == 2 else beta, (taus, 1, p)) != 0
    except ValueError:
        raise ValueError(
            f"the sample's beta has the shape {beta.shape}. Give the {p} slopes without the "
            f"intercept, or a row of them for each of the {taus} quantiles"
        ) from None


def _expected(
    sample: Sample, forecasts: Forecasts, evaluation: Evaluation
) -> dict[str, np.ndarray]:
    if not evaluation.expected:
        return {}
    from .expected import expected_scores

    return expected_scores(sample, forecasts.values, evaluation.taus)


def score_estimator(data: Any, method: Estimator, evaluation: Evaluation) -> dict[str, Labelled]:
    sample, windows = _windows_of(data, evaluation)
    if method.needs_plain_fit:
        evaluation.check_room(len(sample.y), len(sample.names), method.estimator.upper())
    forecasts = method.forecast(windows)
    scores = each_forecast(forecasts, windows, sample.beta)
    scores |= _expected(sample, forecasts, evaluation)
    if method.estimator == "ridge":  # it selects nothing
        scores = {name: v for name, v in scores.items() if name not in ("selected", "true_model")}
    return _over_forecasts(scores, forecasts, windows)


def score_function(
    data: Any,
    rng: np.random.Generator,
    function: Callable[..., Any],
    options: dict[str, Any],
    evaluation: Evaluation,
) -> dict[str, Labelled]:
    sample, windows = _windows_of(data, evaluation)
    forecasts = forecast_with_function(function, windows, rng, **options)
    scores = each_forecast(forecasts, windows) | _expected(sample, forecasts, evaluation)
    return _over_forecasts(scores, forecasts, windows)


def _over_forecasts(
    scores: dict[str, np.ndarray], forecasts: Forecasts, windows: Windows
) -> dict[str, Labelled]:
    means = np.array([*scores.values()]).sum(axis=1) / len(windows.outcomes)
    pooled = dict(zip(scores, means.transpose(0, 2, 1), strict=True))
    if "gap" in scores:
        pooled["gap"] = scores["gap"].max(axis=0).T
    if forecasts.criteria is None:
        return {name: Labelled(each[0], {"tau": windows.taus}) for name, each in pooled.items()}
    axes: dict[str, list[Any]] = {"criterion": forecasts.criteria, "tau": windows.taus}
    return {name: Labelled(each, axes) for name, each in pooled.items()}


def _windows_of(data: Any, evaluation: Evaluation) -> tuple[Sample, Windows]:
    """The methods of one replication get the same windows, and so the same solver."""
    if isinstance(data, tuple | list):
        data = Sample(*data)
    if not isinstance(data, Sample):
        raise TypeError("to forecast, simulate must return (x, y) or an mcsim.processes.Sample")
    if getattr(_latest, "sample", None) is not data or _latest.evaluation != evaluation:
        _latest.windows = evaluation.windows(data.x, data.y, data.names)
        _latest.sample, _latest.evaluation = data, evaluation
    return data, _latest.windows
