"""Estimates that need all replications at once, with their Monte Carlo standard errors.

The functions here take arrays with one value for each replication, and return a `Statistic`.
Estimates that running sums can give are in `moments`. "mcse" is the Monte Carlo standard error.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_Z_95 = 1.959964  # the half-width of a 95% interval, in standard errors
# Changing either of the next two changes the standard errors of the user's own functions.
RESAMPLES = 400  # of the bootstrap, whose standard error is then itself uncertain by 3.5%
JACKKNIFE_GROUPS = 1000  # the most times that the jackknife recomputes an estimate

# One number or, from a user's function that returns an array, one for each entry of that array.
EstimateValue = float | np.ndarray

# Computes an estimate from the replications with the given indices.
EstimateFromRows = Callable[[np.ndarray], EstimateValue]


class Statistic(NamedTuple):
    """An estimate, with its sampling error in a form that allows paired differences.

    There is one deviation for each replication or resample, and their squares add up to the
    variance of `value`. Subtracting two methods' deviations therefore gives the deviations of
    their paired difference.
    """

    value: EstimateValue
    deviations: np.ndarray
    known_mcse: float | None = None  # the standard error, if it is known without the deviations

    @property
    def mcse(self) -> EstimateValue:
        """The Monte Carlo standard error of `value`."""
        if self.known_mcse is not None:
            return self.known_mcse
        return np.sqrt((self.deviations**2).sum(axis=0))

    def minus(self, other: "Statistic") -> "Statistic":
        """Return the paired difference from a statistic of the same replications."""
        return Statistic(self.value - other.value, self.deviations - other.deviations)


def from_influence(value: float, influence: np.ndarray) -> Statistic:
    """Return a statistic whose error is that of the mean of `influence` (the delta method).

    `influence` holds each replication's first-order effect on the value.
    """
    return Statistic(value, _deviations_of_mean(influence))


def _deviations_of_mean(x: np.ndarray) -> np.ndarray:
    """Return `x` centred, and scaled so that its squares add up to the variance of its mean."""
    n = len(x)
    return (x - x.mean()) / np.sqrt(n * (n - 1))


def _variance_terms(x: np.ndarray) -> np.ndarray:
    """Return the squared distances from the mean, scaled to average to the sample variance."""
    return (x - x.mean()) ** 2 * len(x) / np.float64(len(x) - 1)


def _percent_above_one(statistic: Statistic) -> Statistic:
    return Statistic(100 * (statistic.value - 1), 100 * statistic.deviations)


def ratio(top: np.ndarray, bottom: np.ndarray) -> Statistic:
    """Estimate mean(top) / mean(bottom)."""
    value = top.mean() / bottom.mean()
    return from_influence(value, (top - value * bottom) / bottom.mean())


def skill(loss: np.ndarray, base_loss: np.ndarray) -> Statistic:
    """Estimate 1 − mean(loss) / mean(base_loss), as in an out-of-sample R²."""
    value, deviations, _ = ratio(loss, base_loss)
    return Statistic(1 - value, -deviations)


def root_of_ratio(top: np.ndarray, bottom: np.ndarray) -> Statistic:
    """Estimate √(mean(top) / mean(bottom))."""
    value, deviations, _ = ratio(top, bottom)
    # The delta method for a square root. `or 1` avoids dividing by 0.
    return Statistic(np.sqrt(value), deviations / (2 * np.sqrt(value) or 1))


def sd(x: np.ndarray) -> Statistic:
    """Estimate the standard deviation of `x`."""
    return root_of_ratio(_variance_terms(x), np.ones_like(x))


def model_se_error(x: np.ndarray, se: np.ndarray) -> Statistic:
    """Estimate by how many percent the root mean square of `se` exceeds the true sd of `x`."""
    return _percent_above_one(root_of_ratio(se**2, _variance_terms(x)))


def relative_precision(x: np.ndarray, base: np.ndarray) -> Statistic:
    """Estimate by how many percent the precision (1 / variance) of `x` exceeds that of `base`."""
    return _percent_above_one(ratio(_variance_terms(base), _variance_terms(x)))


def bias_eliminated_coverage(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> Statistic:
    """Estimate how often the interval from `low` to `high` covers the mean of `x`.

    The standard error allows for the uncertainty of that mean, which matters where the intervals
    are asymmetric.
    """

    def covers(point: float) -> np.ndarray:
        return ((low <= point) & (point <= high)).astype(float)

    centre = x.mean()
    # `slope` is how fast the coverage changes as the point to be covered moves. It is a central
    # difference, whose step shrinks as n^(-1/5), like the bandwidth of a density estimate.
    step = x.std() * len(x) ** -0.2
    slope = (covers(centre + step) - covers(centre - step)).mean() / (2 * step) if step else 0.0
    return from_influence(covers(centre).mean(), covers(centre) + slope * (x - centre))


def _interval_around(proportion: float, n: int) -> tuple[np.ndarray, float]:
    """Return the 95% interval of a proportion in `n` trials, and the proportion's standard error.

    The interval is given as [low, proportion, high].
    """
    error = np.sqrt(proportion * (1 - proportion) / n)
    interval = [proportion - _Z_95 * error, proportion, proportion + _Z_95 * error]
    return np.clip(interval, 0, 1), error


def quantile(x: np.ndarray, q: float) -> Statistic:
    """Estimate the `q` quantile of `x`.

    The standard error needs the density at the quantile. The density is estimated from the
    distribution-free 95% interval, whose ends are two order statistics.
    """
    proportions, proportion_error = _interval_around(q, len(x))
    quantiles = np.quantile(x, proportions)
    if np.isnan(quantiles).any():  # from interpolating beside an infinite value
        nearest = np.quantile(x, proportions, method="nearest")
        quantiles = np.where(np.isnan(quantiles), nearest, quantiles)
    low, value, high = quantiles
    # The error of the proportion `q`, times the slope of the quantile function (1 / density).
    interval_width = proportions[2] - proportions[0]
    mcse = (high - low) * proportion_error / interval_width if len(x) > 1 else np.nan
    # A replication's influence depends only on which side of the quantile it falls. The deviations
    # are those of that indicator, rescaled to give `mcse`.
    is_above = x > value if (x > value).any() else x >= value
    unscaled = from_influence(value, is_above)
    return Statistic(value, unscaled.deviations * mcse / (unscaled.mcse or 1), mcse)


def median(x: np.ndarray) -> Statistic:
    """Estimate the median of `x`."""
    return quantile(x, 0.5)


def size_adjusted_power(statistic: np.ndarray, null: np.ndarray, level: float) -> Statistic:
    """Estimate how often `statistic` exceeds the critical value that the sample `null` gives.

    Both arrays are indexed by replication, with NaN for replications that are left out. A tie with
    the critical value counts as a fractional rejection, so that the size is exactly `level`. The
    standard error allows for the critical value's error, and for the samples' common randomness.
    """
    has_statistic = ~np.isnan(statistic)
    has_null = ~np.isnan(null)
    x = statistic[has_statistic]
    descending = np.sort(null[has_null])[::-1]
    if not len(descending):
        return Statistic(np.nan, np.full(len(null), np.nan))

    def rejections(values: np.ndarray, size: float) -> np.ndarray:
        """Return each value's probability of rejection, in a test that has this size."""
        allowed = size * len(descending)  # rejections under the null
        # The 1e-9 keeps a whole number from being floored to the one below by a rounding error.
        critical = descending[min(math.floor(allowed + 1e-9), len(descending) - 1)]
        share_of_ties = (allowed - (descending > critical).sum()) / (descending == critical).sum()
        return (values > critical) + share_of_ties * (values == critical)

    if np.array_equal(statistic, null, equal_nan=True):  # both samples are of the null hypothesis
        return Statistic(level, np.zeros(len(null)))
    # An error in the critical value changes the test's true size. `power_per_size` is the slope of
    # power against size, which turns that change into an error of the power.
    low, _, high = _interval_around(level, len(descending))[0]
    power_per_size = (rejections(x, high) - rejections(x, low)).mean() / (high - low)
    rejected = rejections(x, level)
    deviations = np.zeros(len(null))
    deviations[has_statistic] = _deviations_of_mean(rejected)
    deviations[has_null] -= power_per_size * _deviations_of_mean(rejections(null[has_null], level))
    return Statistic(rejected.mean(), deviations)


def bootstrap(estimate: EstimateFromRows, n: int) -> Statistic:
    """Compute an estimate from `n` replications, with its bootstrap standard error.

    The seed must stay fixed. That makes tables reproducible, and gives two methods the same
    resamples, which `Statistic.minus` needs for a paired difference.
    """
    rng = np.random.default_rng(0)
    value = estimate(np.arange(n))
    resampled = np.array([estimate(rng.integers(n, size=n)) for _ in range(RESAMPLES)])
    return Statistic(value, (resampled - resampled.mean(axis=0)) / np.sqrt(RESAMPLES - 1))


def jackknife(estimate: EstimateFromRows, n: int) -> Statistic:
    """Compute an estimate from `n` replications, with its jackknife standard error.

    One replication is left out at a time or, if there are many, one group of replications.
    """
    rows = np.arange(n)
    groups = min(n, JACKKNIFE_GROUPS)
    value = estimate(rows)
    resampled = np.array([estimate(rows[rows % groups != group]) for group in range(groups)])
    return Statistic(value, (resampled - resampled.mean(axis=0)) * np.sqrt((groups - 1) / groups))
