"""Align each row of predictors with the outcome that it forecasts.

`as_pairs` starts from one-step-ahead data. `with_lags` adds lagged columns, and `at_horizon`
replaces the outcomes with later ones. The *response* is the series that is forecast, and a row's
*outcome* is the value that the row's forecast aims at.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


class Pairs(NamedTuple):
    """Rows of predictors `x`, each paired with the outcome `y` that it forecasts.

    `x` may have more rows than `y`. The outcomes of those last rows are in the future.
    """

    x: np.ndarray
    y: np.ndarray
    names: list[str]  # of the columns of x
    times: np.ndarray  # each row's position in the original series, before any rows were dropped
    # The response's latest value at each original position. No rows are ever dropped from this
    # array, so row i has latest[times[i]].
    latest: np.ndarray

    def without_incomplete_rows(self) -> "Pairs":
        """Drop the rows that have a missing value, except those whose outcome is in the future."""
        known = len(self.y)
        is_kept = np.ones(len(self.x), bool)
        is_kept[:known] = np.isfinite(self.x[:known]).all(1) & np.isfinite(self.y)
        return self._replace(
            x=self.x[is_kept], y=self.y[is_kept[:known]], times=self.times[is_kept]
        )


def as_pairs(x: np.ndarray, y: np.ndarray, names: list[str], before: float = np.nan) -> Pairs:
    """Pair row t of `x` with y[t], which comes after it. `before` is the response before y[0]."""
    return Pairs(x, y, names, np.arange(len(x)), np.append(before, y)[: len(x)])


def lagged(values: np.ndarray, count: int) -> np.ndarray:
    """Return the columns at the lags 0 to `count` − 1, side by side, with NaN before row 0."""
    padded = np.vstack([np.full((count - 1, values.shape[1]), np.nan), values])
    return np.hstack([padded[count - 1 - lag : len(padded) - lag] for lag in range(count)])


def with_lags(pairs: Pairs, lags: int, own_lags: int, response: str) -> Pairs:
    """Give each row the last `lags` values of each predictor, and `own_lags` of the response.

    The first rows, which lack some of these values, are dropped. A lag that equals a column that
    is already there is not added. Call this before any rows have been dropped from `pairs`, since
    lags are counted in rows.
    """
    x = lagged(pairs.x, lags)
    names = lag_names(pairs.names, lags)
    if own_lags:
        x = np.hstack([x, lagged(pairs.latest[:, None], own_lags)])
        names += lag_names([response], own_lags)
    # The own lags cost one row less if the response before y[0] is known.
    first_row = max(lags - 1, own_lags - int(np.isfinite(pairs.latest[0])))
    # Map each distinct column's bytes to its first position: in reverse, the first is written last.
    # The original predictors are all kept, even if some are equal.
    first_copy = {x[first_row:, j].tobytes(): j for j in reversed(range(len(names)))}
    kept = sorted({*range(len(pairs.names)), *first_copy.values()})
    return Pairs(
        x=np.ascontiguousarray(x[first_row:, kept]),
        y=pairs.y[first_row:],
        names=[names[j] for j in kept],
        times=pairs.times[first_row:],
        latest=pairs.latest,
    )


def lag_names(names: list[str], count: int) -> list[str]:
    """Return the names of the columns of `lagged`: "x" for lag 0, then "x[-1]" and so on."""
    return [f"{name}[-{lag}]" if lag else name for lag in range(count) for name in names]


def at_horizon(pairs: Pairs, horizon: int, average: bool) -> Pairs:
    """Make each outcome the response `horizon` periods ahead, or its mean over those periods.

    The mean is taken if `average` is true. The last `horizon` − 1 outcomes become unknown.
    """
    if len(pairs.y) < horizon:
        return pairs._replace(y=pairs.y[:0])
    ahead = sliding_window_view(pairs.y, horizon)
    return pairs._replace(y=ahead.mean(axis=1) if average else ahead[:, -1].copy())
