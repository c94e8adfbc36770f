"""Sharing a backtest's windows among the cores, without changing a forecast.

The search for λ takes the time, and each window's is its own. But a plain fit starts from the
window before, which decides among equally good solutions. Those fits are made here, in order.
"""

import functools
from typing import Any

import numpy as np

from mcsim.common.parallel import LocalWorkers
from mcsim.forecast.methods import Estimator, Forecasts
from mcsim.forecast.windows import Windows

WINDOWS_IN_A_PART = 2


def forecast_in_parts(
    methods: dict[str, Estimator], windows: Windows, cores: LocalWorkers
) -> dict[str, Forecasts]:
    shared = {name: method for name, method in methods.items() if _is_shared(method, windows)}
    count, size = len(windows.spans), WINDOWS_IN_A_PART
    parts = [windows.part(slice(w, w + size)) for w in range(0, count, size)] if shared else []
    done = cores.map(functools.partial(_forecast, shared), parts, count, "periods")
    found = {}
    for name, method in methods.items():
        if name in shared:
            found[name] = _joined([part[name] for part in done])
            _refit_after_cv(found[name], method, windows)
        else:
            found[name] = method.forecast(windows)
    return found


def _is_shared(method: Estimator, windows: Windows) -> bool:
    return method.is_penalised and (method.lam is None or windows.solver.is_large)


def _forecast(methods: dict[str, Estimator], windows: Windows) -> dict[str, Forecasts]:
    found = {name: method.forecast(windows) for name, method in methods.items()}
    del windows.solver  # and with it its work arrays
    return found


def _joined(parts: list[Forecasts]) -> Forecasts:
    fields: list[Any] = [
        np.concatenate(each) if isinstance(each[0], np.ndarray) else each[0]
        for each in zip(*parts, strict=True)
    ]
    return Forecasts(*fields)


def _refit_after_cv(found: Forecasts, method: Estimator, windows: Windows) -> None:
    if found.lam is None or windows.solver.is_large:
        return
    for place in method.validated:
        again = method.forecast(windows, found.lam[:, :, [place]])
        for field in ("values", "coef", "gap"):
            getattr(found, field)[:, :, [place]] = getattr(again, field)
