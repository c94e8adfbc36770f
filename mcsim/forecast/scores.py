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
            scores["true_model"] = (selected == (beta != 0)).all(axis=-1)
    if forecasts.gap is not None:
        scores["gap"] = forecasts.gap[known]
    return scores


def score_estimator(data: Any, method: Estimator, evaluation: Evaluation) -> dict[str, Labelled]:
    sample, windows = _windows_of(data, evaluation)
    if method.needs_plain_fit:
        evaluation.check_room(len(sample.y), len(sample.names), method.estimator.upper())
    forecasts = method.forecast(windows)
    scores = each_forecast(forecasts, windows, sample.beta)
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
    windows = _windows_of(data, evaluation)[1]
    forecasts = forecast_with_function(function, windows, rng, **options)
    return _over_forecasts(each_forecast(forecasts, windows), forecasts, windows)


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
