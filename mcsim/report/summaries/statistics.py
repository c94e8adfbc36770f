"""Figures that need all replications of an entry at once, with their Monte Carlo errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_Z = 1.959964  # a density is read off a quantile's 95% interval
RESAMPLES = 400  # the bootstrap's error is then itself uncertain by 3.5%
JACKKNIFE_GROUPS = 1000


class Statistic(NamedTuple):
    """The squares of the `deviations` add up to the variance of the `value`.

    There is one for each replication or resample, so those of a paired difference are the
    differences of two methods'.
    """

    value: Any
    deviations: np.ndarray
    error: float | None = None  # if it is known without them

    @property
    def mcse(self) -> Any:
        return np.sqrt((self.deviations**2).sum(axis=0)) if self.error is None else self.error

    def minus(self, other: "Statistic") -> "Statistic":
        return Statistic(self.value - other.value, self.deviations - other.deviations)


def _linearised(value: float, influence: np.ndarray) -> Statistic:
    """The delta method: the value errs as the mean of the replications' `influence` does."""
    n = len(influence)
    return Statistic(value, (influence - influence.mean()) / np.sqrt(n * (n - 1)))


def _squares(x: np.ndarray) -> np.ndarray:
    """Their mean is the sample variance."""
    return (x - x.mean()) ** 2 * len(x) / np.float64(len(x) - 1)


def ratio(top: np.ndarray, bottom: np.ndarray) -> Statistic:
    value = top.mean() / bottom.mean()
    return _linearised(value, (top - value * bottom) / bottom.mean())


def skill(own: np.ndarray, base: np.ndarray) -> Statistic:
    value, deviations, _ = ratio(own, base)
    return Statistic(1 - value, -deviations)


def root_of_ratio(top: np.ndarray, bottom: np.ndarray) -> Statistic:
    value, deviations, _ = ratio(top, bottom)
    return Statistic(np.sqrt(value), deviations / (2 * np.sqrt(value) or 1))


def _percent_above_one(statistic: Statistic) -> Statistic:
    return Statistic(100 * (statistic.value - 1), 100 * statistic.deviations)


def sd(x: np.ndarray) -> Statistic:
    return root_of_ratio(_squares(x), np.ones_like(x))


def model_se_error(estimate: np.ndarray, se: np.ndarray) -> Statistic:
    return _percent_above_one(root_of_ratio(se**2, _squares(estimate)))


def relative_precision(own: np.ndarray, base: np.ndarray) -> Statistic:
    return _percent_above_one(ratio(_squares(base), _squares(own)))


def bias_eliminated_coverage(estimate: np.ndarray, low: np.ndarray, high: np.ndarray) -> Statistic:
    """The mean estimate is uncertain too, which matters where the intervals are lopsided."""

    def covers(point: float) -> np.ndarray:
        return ((low <= point) & (point <= high)).astype(float)

    centre, step = estimate.mean(), estimate.std() * len(estimate) ** -0.2
    slope = (covers(centre + step) - covers(centre - step)).mean() / (2 * step) if step else 0.0
    return _linearised(covers(centre).mean(), covers(centre) + slope * (estimate - centre))


def _interval_around(share: float, n: int) -> tuple[np.ndarray, float]:
    """The ends and middle of a share's 95% interval, and its standard error."""
    error = np.sqrt(share * (1 - share) / n)
    return np.clip([share - _Z * error, share, share + _Z * error], 0, 1), error


def quantile(x: np.ndarray, q: float) -> Statistic:
    """The interval is the distribution-free one between two order statistics."""
    levels, error = _interval_around(q, len(x))
    found = np.quantile(x, levels)
    if np.isnan(found).any():  # from interpolating beside an infinite value
        found = np.where(np.isnan(found), np.quantile(x, levels, method="nearest"), found)
    low, value, high = found
    mcse = (high - low) * error / (levels[2] - levels[0]) if len(x) > 1 else np.nan
    is_above = x > value if (x > value).any() else x >= value
    shape = _linearised(value, is_above)
    return Statistic(value, shape.deviations * mcse / (shape.mcse or 1), mcse)


def median(x: np.ndarray) -> Statistic:
    return quantile(x, 0.5)


def size_adjusted_power(statistic: np.ndarray, null: np.ndarray, level: float) -> Statistic:
    """Large values reject. Both arrays go by replication, with NaN for those that are left out.

    Ties with the critical value reject in part, so that the size is the level exactly. The error
    allows for that value's own, and for the random numbers that the two cells share.
    """
    is_here, is_null = ~np.isnan(statistic), ~np.isnan(null)
    x, ordered = statistic[is_here], np.sort(null[is_null])[::-1]
    if not len(ordered):
        return Statistic(np.nan, np.full(len(null), np.nan))

    def rejections(values: np.ndarray, size: float) -> np.ndarray:
        allowed = size * len(ordered)
        critical = ordered[min(math.floor(allowed + 1e-9), len(ordered) - 1)]
        share = (allowed - (ordered > critical).sum()) / (ordered == critical).sum()
        return (values > critical) + share * (values == critical)

    if np.array_equal(statistic, null, equal_nan=True):
        return Statistic(level, np.zeros(len(null)))
    low, _, high = _interval_around(level, len(ordered))[0]
    slope = (rejections(x, high) - rejections(x, low)).mean() / (high - low)
    power, deviations = rejections(x, level), np.zeros(len(null))
    deviations[is_here] = _linearised(0, power).deviations
    deviations[is_null] -= slope * _linearised(0, rejections(null[is_null], level)).deviations
    return Statistic(power.mean(), deviations)


OfRows = Callable[[np.ndarray], Any]  # a figure, from the numbers of the replications to use


def bootstrap(figure: OfRows, n: int) -> Statistic:
    """Always with the same resamples, so that a table comes out the same each time."""
    rng = np.random.default_rng(0)
    value = figure(np.arange(n))
    again = np.array([figure(rng.integers(n, size=n)) for _ in range(RESAMPLES)])
    return Statistic(value, (again - again.mean(axis=0)) / np.sqrt(RESAMPLES - 1))


def jackknife(figure: OfRows, n: int) -> Statistic:
    """Leaves out one replication at a time or, if there are many, one group of them."""
    rows, groups = np.arange(n), min(n, JACKKNIFE_GROUPS)
    value = figure(rows)
    again = np.array([figure(rows[rows % groups != group]) for group in range(groups)])
    return Statistic(value, (again - again.mean(axis=0)) * np.sqrt((groups - 1) / groups))
