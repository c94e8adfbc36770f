"""Each row of predictors, with its lags, beside the outcome that it forecasts."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


class Pairs(NamedTuple):
    """`x` may have more rows than `y`: the last ones, whose outcomes are still to come."""

    x: np.ndarray
    y: np.ndarray
    names: list[str]
    times: np.ndarray  # each row's number in the series
    latest: np.ndarray  # of the series itself: the response's last known value, by that number

    def without_incomplete_rows(self) -> "Pairs":
        """Rows without an outcome yet all stay."""
        is_kept = np.ones(len(self.x), bool)
        is_kept[: len(self.y)] = np.isfinite(self.x[: len(self.y)]).all(1) & np.isfinite(self.y)
        y = self.y[is_kept[: len(self.y)]]
        return self._replace(x=self.x[is_kept], y=y, times=self.times[is_kept])


def as_pairs(x: np.ndarray, y: np.ndarray, names: list[str], before: float = np.nan) -> Pairs:
    """Row t of `x` is known before y[t], and `before` is the response before y[0]."""
    return Pairs(x, y, names, np.arange(len(x)), np.append(before, y)[: len(x)])


def lagged(values: np.ndarray, count: int) -> np.ndarray:
    """The columns, then the columns a period earlier, and so on. NaN is before the first row."""
    padded = np.vstack([np.full((count - 1, values.shape[1]), np.nan), values])
    return np.hstack([padded[count - 1 - lag : len(padded) - lag] for lag in range(count)])


def with_lags(pairs: Pairs, lags: int, own_lags: int, response: str) -> Pairs:
    """Without the first rows, which lack them. A lag that is a column already is not added."""
    x, names = lagged(pairs.x, lags), lag_names(pairs.names, lags)
    if own_lags:
        x = np.hstack([x, lagged(pairs.latest[:, None], own_lags)])
        names += lag_names([response], own_lags)
    first = max(lags - 1, own_lags - int(np.isfinite(pairs.latest[0])))
    earliest = {x[first:, j].tobytes(): j for j in reversed(range(len(names)))}
    kept = sorted({*range(len(pairs.names)), *earliest.values()})
    x, names = np.ascontiguousarray(x[first:, kept]), [names[j] for j in kept]
    return Pairs(x, pairs.y[first:], names, pairs.times[first:], pairs.latest)


def lag_names(names: list[str], count: int) -> list[str]:
    return [f"{name}[-{lag}]" if lag else name for lag in range(count) for name in names]


def at_horizon(pairs: Pairs, horizon: int, average: bool) -> Pairs:
    """The outcome is the response that many periods on, or its mean up to then."""
    if len(pairs.y) < horizon:
        return pairs._replace(y=pairs.y[:0])
    stretches = sliding_window_view(pairs.y, horizon)
    return pairs._replace(y=stretches.mean(axis=1) if average else stretches[:, -1].copy())
