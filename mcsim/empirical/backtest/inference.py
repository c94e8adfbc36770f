"""Standard errors and tests for a series of forecasts.

An array of losses has a row for each period, and may have a column for each quantile. A *hit* is an
outcome that falls below its forecast, and `hits` is a series of ones and zeros. `horizon` is how
many periods ahead each forecast looks. docs/method.md explains the statistics, under "Evaluating
forecasts of real data".
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import fft, special

# Two test statistics that are this close count as tied, because they differ only by rounding.
TIE_TOLERANCE = 1e-9


def cosine_count(periods: int, horizon: int) -> int:
    """Return how many cosines `standard_error` uses, which is also its degrees of freedom.

    Lazarus et al. (2018) advise 0.4·T^⅔ for T periods. But forecasts overlap over the horizon, so
    the count is capped to keep each cosine's cycle at least four horizons long. Cosine j has a
    cycle of 2T/j periods, so that cap is T / (2·horizon).
    """
    return min(round(0.4 * periods ** (2 / 3)), periods // (2 * horizon))


def standard_error(values: np.ndarray, horizon: int) -> np.ndarray:
    """Return the standard error of the mean of serially dependent values.

    This is the equal-weighted cosine (EWC) estimator: the long-run variance is the mean square of
    the values' slowest cosine components. The result is NaN if `cosine_count` allows no cosine.
    """
    count = cosine_count(len(values), horizon)
    if count < 1:
        return np.full(values.shape[1:], np.nan)
    # Component 0 is the mean, and is skipped.
    components = fft.dct(values - values.mean(axis=0), axis=0, norm="ortho")[1 : count + 1]
    return np.sqrt((components**2).mean(axis=0) / len(values))


def out_of_sample_r2(
    loss: np.ndarray, benchmark_loss: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return 1 − the ratio of the mean losses, and its standard error by the delta method."""
    with np.errstate(all="ignore"):
        benchmark_mean = benchmark_loss.mean(axis=0)
        ratio = loss.mean(axis=0) / benchmark_mean
        return 1 - ratio, standard_error(loss - ratio * benchmark_loss, horizon) / benchmark_mean


def diebold_mariano(
    loss: np.ndarray, benchmark_loss: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Diebold-Mariano statistic and its two-sided p-value.

    The statistic is negative if `loss` is lower than the benchmark's. It is NaN if the difference
    between the two varies only by rounding.
    """
    difference = loss - benchmark_loss
    error = standard_error(difference, horizon)
    is_rounding = error <= 1e-12 * benchmark_loss.mean(axis=0)
    statistic = difference.mean(axis=0) / np.where(is_rounding, np.nan, error)
    # `stdtr` is the distribution function of Student's t. It takes the degrees of freedom first.
    return statistic, 2 * special.stdtr(cosine_count(len(loss), horizon), -np.abs(statistic))


def p_value_without_overlap(
    test: Callable[[np.ndarray], float], hits: np.ndarray, horizon: int
) -> float:
    """Return the p-value of a test of the hits, allowing for forecasts that overlap.

    Even if the forecasts are correct, two hits are independent only if their periods are at least
    `horizon` apart. So each subseries with that spacing is tested, and the smallest p-value is
    multiplied by the number of tests, as in Bonferroni's correction.
    """
    p_values = [test(hits[first::horizon]) for first in range(min(horizon, len(hits)))]
    p_values = [p for p in p_values if not np.isnan(p)]
    return min(1.0, len(p_values) * min(p_values)) if p_values else np.nan


def coverage_test(hits: np.ndarray, tau: float) -> float:
    """Return the exact p-value of Kupiec's likelihood ratio test that the hit rate is τ."""
    n = len(hits)
    hit_counts = np.arange(n + 1)  # all that are possible
    log_likelihoods = hit_counts * np.log(tau) + (n - hit_counts) * np.log1p(-tau)
    log_ratios = _max_log_likelihood(hit_counts, n - hit_counts) - log_likelihoods
    is_as_extreme = log_ratios >= log_ratios[int(hits.sum())] - TIE_TOLERANCE
    probabilities = np.exp(_log_choose(n, hit_counts) + log_likelihoods)
    return min(1.0, probabilities[is_as_extreme].sum())


def independence_test(hits: np.ndarray) -> float:
    """Return the exact p-value of Christoffersen's test that the hits are independent.

    Under the null hypothesis, and given the number of hits, every arrangement of the ones and zeros
    is equally likely. The likelihood ratio depends on an arrangement only through its first value,
    its last value and its number of runs of hits. So the arrangements are counted in groups that
    share those three values. The result is NaN if all periods are hits, or none is.
    """
    n = len(hits)
    ones = int(hits.sum())
    if ones in (0, n):
        return np.nan
    observed_runs = hits[0] + np.sum(np.diff(hits) > 0)
    observed_ratio = _markov_log_ratio(n, ones, observed_runs, hits[0], hits[-1])
    p_value = 0.0
    for first, last in itertools.product((0, 1), repeat=2):
        runs = np.arange(1, ones + 1)
        zero_runs = runs + 1 - first - last  # runs of ones and runs of zeros alternate
        is_possible = (zero_runs >= 1) & (zero_runs <= n - ones)
        runs = runs[is_possible]
        zero_runs = zero_runs[is_possible]
        # The size of each group. There are C(m − 1, r − 1) ways to cut m equal values into r runs.
        log_sizes = _log_choose(ones - 1, runs - 1) + _log_choose(n - ones - 1, zero_runs - 1)
        log_ratios = _markov_log_ratio(n, ones, runs, first, last)
        is_as_extreme = log_ratios >= observed_ratio - TIE_TOLERANCE
        p_value += np.exp(log_sizes - _log_choose(n, ones))[is_as_extreme].sum()
    return min(1.0, p_value)


def _markov_log_ratio(n: int, ones: int, runs: np.ndarray, first: int, last: int) -> np.ndarray:
    """Return the gain in log-likelihood if a hit's probability may depend on the period before.

    The series has `n` values, of which `ones` are hits that form `runs` runs. `first` and `last`
    are its first and its last value.
    """
    # nij counts the periods with the value j that follow a period with the value i.
    n01 = runs - first
    n10 = runs - last
    n11 = ones - runs
    n00 = n - 1 - n01 - n10 - n11
    independent = _max_log_likelihood(n01 + n11, n00 + n10)
    return _max_log_likelihood(n01, n00) + _max_log_likelihood(n11, n10) - independent


def _max_log_likelihood(ones: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Return the highest log-likelihood of these counts of independent ones and zeros."""
    total = ones + zeros
    return special.xlogy(ones, ones) + special.xlogy(zeros, zeros) - special.xlogy(total, total)


def _log_choose(n: int, k: np.ndarray | int) -> np.ndarray:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
