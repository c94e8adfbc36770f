"""Compute y from the predictors and the error's draws, in a data-generating process.

This module handles a response with lags, breaks, skewness, volatility or a varying scale. `DGP`
computes any other response itself. `response.Response` gives the equations and their symbols. A
*regime* is a range of rows between two breaks, in which the coefficients are constant.
"""

from collections import deque
from operator import mul
from typing import NamedTuple

import numpy as np

from mcsim.processes.recursion import arma
from mcsim.processes.response import Regime


class ResponseValues(NamedTuple):
    """The response y = location + scale·σ·z, where the past decides the location and the scale."""

    y: np.ndarray  # (rows,)
    location: np.ndarray  # (rows,)
    scale: np.ndarray  # (rows,) s(t), which does not include the volatility σ
    own_lags: np.ndarray  # (rows, lags) y(t−1), y(t−2), …


def compute_response(
    x: np.ndarray,
    unit_shocks: np.ndarray,
    regimes: list[Regime],
    regime_of_row: np.ndarray,
    ar: float,
    ma: float,
) -> ResponseValues:
    """Return y for each row of `x`, which holds the predictors of the period before.

    `unit_shocks` has each row's σ·z, and `regime_of_row` each row's index into `regimes`. `ar` and
    `ma` are the ARMA coefficients of the error. The lags of y are not among the columns of `x`.
    """
    # `line` and `scale` are the parts of the location and the scale that do not depend on the past
    # of y. `floor` is the least value that the scale may take.
    line, scale, floor = np.empty((3, len(x)))
    k = x.shape[1]
    for number, regime in enumerate(regimes):
        rows = regime_of_row == number
        line[rows] = regime.intercept + x[rows] @ regime.slopes[:k]
        scale[rows] = regime.scale + x[rows] @ regime.scale_slopes[:k]
        floor[rows] = regime.floor

    has_own_lags = len(regimes[0].slopes) > k  # any slopes after the first k are on lags of y
    if has_own_lags:
        lag_slopes_by_regime = [
            (regime.slopes[k:].tolist(), regime.scale_slopes[k:].tolist()) for regime in regimes
        ]
        lag_slopes = [lag_slopes_by_regime[number] for number in regime_of_row]
        return _compute_with_lags(line, scale, floor, unit_shocks, lag_slopes, ar, ma)

    scale = np.maximum(scale, floor)
    shocks = scale * unit_shocks
    errors = arma(shocks[:, None], np.array([ar]), np.array([ma]))[:, 0]
    y = line + errors
    # y is known in advance, except for its own period's shock. `own_lags` has no columns.
    return ResponseValues(y, location=y - shocks, scale=scale, own_lags=x[:, :0])


def _compute_with_lags(
    lines: np.ndarray,
    scales: np.ndarray,
    floors: np.ndarray,
    unit_shocks: np.ndarray,
    lag_slopes: list[tuple[list[float], list[float]]],
    ar: float,
    ma: float,
) -> ResponseValues:
    """Compute y one period at a time, because the scale too may depend on the past of y.

    For each row, `lag_slopes` has the slopes on the lags of y in the location, and in the scale.
    """
    first_slopes, _ = lag_slopes[0]
    lag_count = len(first_slopes)
    persistence = sum(first_slopes)
    # Before the first period, y is at its long-run level. With a unit root there is none, so use 0.
    start = lines[0] / (1 - persistence) if persistence < 1 - 1e-6 else 0.0
    past = deque([float(start)] * lag_count, maxlen=lag_count)  # the latest y comes first
    error = 0.0
    shock = 0.0
    rows = []
    # A loop is faster on Python's floats than on numpy's.
    periods = zip(
        lines.tolist(),
        scales.tolist(),
        floors.tolist(),
        unit_shocks.tolist(),
        lag_slopes,
        strict=True,
    )
    for line, scale, floor, unit_shock, (slopes, scale_slopes) in periods:
        known_error = ar * error + ma * shock
        location = line + sum(map(mul, slopes, past)) + known_error
        scale = max(scale + sum(map(mul, scale_slopes, past)), floor)
        shock = scale * unit_shock
        error = known_error + shock
        y = location + shock
        rows.append((y, location, scale, *past))
        past.appendleft(y)
    table = np.array(rows)
    return ResponseValues(
        y=table[:, 0], location=table[:, 1], scale=table[:, 2], own_lags=table[:, 3:]
    )
