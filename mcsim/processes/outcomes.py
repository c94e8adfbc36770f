"""The response's values, given the predictors and the draws."""

from collections import deque
from operator import mul
from typing import NamedTuple

import numpy as np

from mcsim.processes.recursion import arma
from mcsim.processes.response import Regime


class ResponseValues(NamedTuple):
    """y = location + scale·z, where the past decides the location and the scale."""

    y: np.ndarray
    location: np.ndarray
    scale: np.ndarray
    own_lags: np.ndarray


def outcomes(
    x: np.ndarray,
    shocks: np.ndarray,
    regimes: list[Regime],
    in_force: np.ndarray,
    ar: float,
    ma: float,
) -> ResponseValues:
    """`shocks` is σ·z, and `in_force` each row's regime. The scale returned is without σ."""
    line, scale, floor = np.empty((3, len(x)))
    p = x.shape[1]
    for number, regime in enumerate(regimes):
        rows = in_force == number
        line[rows] = regime.intercept + x[rows] @ regime.slopes[:p]
        scale[rows] = regime.scale + x[rows] @ regime.scale_slopes[:p]
        floor[rows] = regime.floor
    if len(regimes[0].slopes) > p:
        lags = [(each.slopes[p:].tolist(), each.scale_slopes[p:].tolist()) for each in regimes]
        return _in_turn(line, scale, floor, shocks, [lags[k] for k in in_force], ar, ma)
    scale = np.maximum(scale, floor)
    errors = arma((scale * shocks)[:, None], np.array([ar]), np.array([ma]))[:, 0]
    return ResponseValues(line + errors, line + errors - scale * shocks, scale, x[:, :0])


def _in_turn(
    line: np.ndarray,
    scale: np.ndarray,
    floor: np.ndarray,
    shocks: np.ndarray,
    lags: list[tuple[list[float], list[float]]],
    ar: float,
    ma: float,
) -> ResponseValues:
    """One period after another, since the scale too may depend on the response's past."""
    count, persistence = len(lags[0][0]), sum(lags[0][0])
    start = line[0] / (1 - persistence) if persistence < 1 - 1e-6 else 0.0
    past, error, news, rows = deque([float(start)] * count, count), 0.0, 0.0, []
    numbers = (each.tolist() for each in (line, scale, floor, shocks))
    for level, spread, least, shock, (slopes, scale_slopes) in zip(*numbers, lags, strict=True):
        carried = ar * error + ma * news
        location = level + sum(map(mul, slopes, past)) + carried
        spread = max(spread + sum(map(mul, scale_slopes, past)), least)
        news = spread * shock
        error = carried + news
        rows.append((location + news, location, spread, *past))
        past.appendleft(location + news)
    table = np.array(rows)
    return ResponseValues(table[:, 0], table[:, 1], table[:, 2], table[:, 3:])
