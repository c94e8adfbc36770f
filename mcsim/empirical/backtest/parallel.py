"""Compute a backtest's out-of-sample forecasts on several cores, with the same results as on one.

A *window* is the rows that one forecast is fitted on. Most of the time is spent searching for the
penalty's λ, and each window's search is independent. So groups of windows, called *parts*, are sent
to worker processes.

But a fit at a given λ starts from the fit of the window before. Where the optimum is not unique,
that start decides which optimum is found. The fits at a given λ are therefore made in the main
process, for all windows in order.
"""

import functools

import numpy as np

from mcsim.common.parallel import LocalWorkers
from mcsim.estimators.definitions.penalised import PenalisedDefinition
from mcsim.forecast.methods import BuiltInMethod, forecast_with_method
from mcsim.forecast.windows import Forecasts, Windows

# How many windows a worker computes at a time. The results do not depend on it.
WINDOWS_IN_A_PART = 2


def forecast_in_parts(
    methods: dict[str, BuiltInMethod], windows: Windows, workers: LocalWorkers
) -> dict[str, Forecasts]:
    """Return each method's forecasts from all windows, computed in parallel where possible."""
    in_parallel = {
        name: method
        for name, method in methods.items()
        if isinstance(method, PenalisedDefinition) and _has_independent_windows(method, windows)
    }
    count = len(windows.spans)
    starts = range(0, count, WINDOWS_IN_A_PART) if in_parallel else ()
    parts = [windows.part(slice(start, start + WINDOWS_IN_A_PART)) for start in starts]
    by_part = workers.map(functools.partial(_forecast_part, in_parallel), parts, count, "periods")

    forecasts = {}
    for name, method in methods.items():
        if name in in_parallel:
            forecasts[name] = _concatenate([part[name] for part in by_part])
            _refit_after_cv(forecasts[name], in_parallel[name], windows)
        else:
            forecasts[name] = forecast_with_method(method, windows)
    return forecasts


def _has_independent_windows(method: PenalisedDefinition, windows: Windows) -> bool:
    """Return whether no window's fit starts from that of the window before.

    That holds if λ is searched, or if the problem is so large that each window starts afresh.
    """
    is_lambda_searched = method.lam is None
    return is_lambda_searched or windows.solver.is_large


def _forecast_part(
    methods: dict[str, PenalisedDefinition], windows: Windows
) -> dict[str, Forecasts]:
    forecasts = {name: forecast_with_method(method, windows) for name, method in methods.items()}
    del windows.solver  # frees its work arrays
    return forecasts


def _concatenate(parts: list[Forecasts]) -> Forecasts:
    """Join the forecasts of consecutive groups of windows."""
    arrays = {
        field: np.concatenate([getattr(part, field) for part in parts])
        for field in parts[0].arrays()
    }
    return parts[0].with_arrays(arrays)


def _refit_after_cv(forecasts: Forecasts, method: PenalisedDefinition, windows: Windows) -> None:
    """Replace, in place, the fits at each cross-validated λ by fits made for all windows in order.

    Cross-validation ends with a fit at a given λ, which must not depend on where a part begins. A
    large problem needs no refit, because each of its windows starts afresh.
    """
    if forecasts.lam is None or windows.solver.is_large:
        return
    for position in method.cv_positions:
        refit = forecast_with_method(method.with_lambda(forecasts.lam[:, :, [position]]), windows)
        for field, values in refit.arrays().items():
            if field != "lam":
                getattr(forecasts, field)[:, :, [position]] = values
