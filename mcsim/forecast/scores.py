"""From forecasts to the numbers that a replication keeps."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.common.labelled import LabelledArray
from mcsim.estimators.penalty_factors import check_factors
from mcsim.forecast.methods import Estimator, Forecasts, forecast_with_function
from mcsim.forecast.pairs import as_pairs
from mcsim.forecast.windows import Evaluation, Windows
from mcsim.processes.sample import RegimeSample, Sample

_latest = threading.local()


def each_forecast(
    forecasts: Forecasts, windows: Windows, relevant: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """The scores of the forecasts whose outcome is known, as (forecasts, quantiles, criteria)."""
    known = slice(len(windows.outcomes))
    errors = windows.outcomes[:, None, None] - forecasts.values[known]
    below = np.heaviside(-errors, 0.0)  # unlike <, it keeps a NaN
    scores = {"fpe": errors * (np.array(windows.taus)[:, None] - below), "hit_rate": below}
    if forecasts.lam is not None and forecasts.coef is not None:
        selected = forecasts.coef[known, ..., 1:] != 0
        scores |= {"selected": selected.sum(axis=-1), "lambda": forecasts.lam[known]}
        if relevant is not None:
            scores["true_model"] = (selected == relevant).all(axis=-1)
    if forecasts.gap is not None:
        scores["gap"] = forecasts.gap[known]
    return scores


def _relevant(sample: Sample, windows: Windows) -> np.ndarray | None:
    """The predictors that matter one period ahead, as (forecasts or 1, quantiles, 1, p)."""
    if sample.beta is None or windows.evaluation.horizon > 1:
        return None
    rows = windows.pairs.times[windows.origins] if isinstance(sample, RegimeSample) else [-1]
    relevant = np.zeros((len(rows), len(windows.taus), 1, len(windows.names)), bool)
    for place, row in enumerate(rows):  # added lags come last
        relevant[place, :, 0, : sample.x.shape[1]] = sample.slopes(windows.taus, row)
    return relevant


def _expected(
    sample: Sample, forecasts: Forecasts, evaluation: Evaluation
) -> dict[str, np.ndarray]:
    if not evaluation.expected:
        return {}
    from mcsim.forecast.expected import expected_scores

    return expected_scores(sample, forecasts.values, evaluation.taus)


def score_estimator(
    data: object, method: Estimator, evaluation: Evaluation
) -> dict[str, LabelledArray]:
    sample, windows = _windows_of(data, evaluation)
    if method.needs_plain_fit:
        evaluation.check_room(len(windows.y), len(windows.names), method.estimator.upper())
    if method.penalty_factor is not None:
        check_factors(method.penalty_factor, sample.names, evaluation.lag_names(sample.names))
    forecasts = method.forecast(windows)
    relevant = None if forecasts.lam is None else _relevant(sample, windows)
    scores = each_forecast(forecasts, windows, relevant)
    scores |= _expected(sample, forecasts, evaluation)
    if not method.selects:
        scores = {name: v for name, v in scores.items() if name not in ("selected", "true_model")}
    return _over_forecasts(scores, forecasts, windows)


def score_function(
    data: object,
    rng: np.random.Generator,
    function: Callable[..., Any],
    options: dict[str, Any],
    evaluation: Evaluation,
) -> dict[str, LabelledArray]:
    sample, windows = _windows_of(data, evaluation)
    forecasts = forecast_with_function(function, windows, rng, **options)
    scores = each_forecast(forecasts, windows) | _expected(sample, forecasts, evaluation)
    return _over_forecasts(scores, forecasts, windows)


def _over_forecasts(
    scores: dict[str, np.ndarray], forecasts: Forecasts, windows: Windows
) -> dict[str, LabelledArray]:
    means = np.array([*scores.values()]).sum(axis=1) / len(windows.outcomes)
    pooled = dict(zip(scores, means.transpose(0, 2, 1), strict=True))
    if "gap" in scores:
        pooled["gap"] = scores["gap"].max(axis=0).T
    if forecasts.criteria is None:
        return {
            name: LabelledArray(each[0], {"tau": windows.taus}) for name, each in pooled.items()
        }
    axes: dict[str, list[Any]] = {"criterion": list(forecasts.criteria), "tau": windows.taus}
    return {name: LabelledArray(each, axes) for name, each in pooled.items()}


def _windows_of(data: Any, evaluation: Evaluation) -> tuple[Sample, Windows]:
    """The methods of one replication get the same windows, and so the same solver."""
    if isinstance(data, tuple | list):
        data = Sample(*data)
    if not isinstance(data, Sample):
        raise TypeError("to forecast, simulate must return (x, y) or an mcsim.processes.Sample")
    if getattr(_latest, "sample", None) is not data or _latest.evaluation != evaluation:
        _latest.windows = evaluation.windows(
            evaluation.arranged(as_pairs(data.x, data.y, data.names))
        )
        _latest.sample, _latest.evaluation = data, evaluation
    return data, _latest.windows
