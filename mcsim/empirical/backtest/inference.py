"""Standard errors and tests for a series of forecasts. Rows are periods."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import fft, special

# Statistics this close are one value, computed in two ways.
TIED = 1e-9


def cosine_count(periods: int, horizon: int) -> int:
    """The degrees of freedom of `standard_error`: 0.4·T^⅔, as Lazarus et al. (2018) advise.

    Forecasts overlap over the horizon, so no cosine may have a cycle below four horizons.
    """
    return min(round(0.4 * periods ** (2 / 3)), periods // (2 * horizon))


def standard_error(values: np.ndarray, horizon: int) -> np.ndarray:
    """Of the mean of serially dependent values, from their slowest cosine components."""
    count = cosine_count(len(values), horizon)
    if count < 1:
        return np.full(values.shape[1:], np.nan)
    components = fft.dct(values - values.mean(axis=0), axis=0, norm="ortho")[1 : count + 1]
    return np.sqrt((components**2).mean(axis=0) / len(values))


def skill(loss: np.ndarray, benchmark: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """1 − the ratio of the mean losses, with its standard error by the delta method."""
    with np.errstate(all="ignore"):
        ratio = loss.mean(axis=0) / benchmark.mean(axis=0)
        return 1 - ratio, standard_error(loss - ratio * benchmark, horizon) / benchmark.mean(axis=0)


def diebold_mariano(
    loss: np.ndarray, benchmark: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """The statistic, which is negative if the loss is the lower, and its two-sided p-value."""
    difference = loss - benchmark
    error = standard_error(difference, horizon)
    is_rounding = error <= 1e-12 * benchmark.mean(axis=0)
    statistic = difference.mean(axis=0) / np.where(is_rounding, np.nan, error)
    return statistic, 2 * special.stdtr(cosine_count(len(loss), horizon), -np.abs(statistic))


def without_overlap(test: Callable[[np.ndarray], float], hits: np.ndarray, horizon: int) -> float:
    """Right forecasts have independent hits only a horizon apart.

    So each such subseries is tested, and the least p-value gets Bonferroni's factor.
    """
    found = [test(hits[first::horizon]) for first in range(min(horizon, len(hits)))]
    found = [p for p in found if not np.isnan(p)]
    return min(1.0, len(found) * min(found)) if found else np.nan


def level_test(hits: np.ndarray, tau: float) -> float:
    """The exact p-value of Kupiec's likelihood ratio, for a hit rate of τ."""
    n = len(hits)
    counts = np.arange(n + 1)
    under_tau = counts * np.log(tau) + (n - counts) * np.log1p(-tau)
    ratios = _best_fit(counts, n - counts) - under_tau
    is_as_extreme = ratios >= ratios[int(hits.sum())] - TIED
    return min(1.0, np.exp(_log_choose(n, counts) + under_tau)[is_as_extreme].sum())


def independence_test(hits: np.ndarray) -> float:
    """The exact p-value of Christoffersen's likelihood ratio, given the number of hits.

    The ratio depends on a sequence only through its first and last value and its runs of hits.
    """
    n, ones = len(hits), int(hits.sum())
    if ones in (0, n):
        return np.nan
    runs_seen = hits[0] + np.sum(np.diff(hits) > 0)
    seen, p_value = _markov_ratio(n, ones, runs_seen, hits[0], hits[-1]), 0.0
    for first, last in itertools.product((0, 1), repeat=2):
        runs = np.arange(1, ones + 1)
        gaps = runs + 1 - first - last
        is_possible = (gaps >= 1) & (gaps <= n - ones)
        runs, gaps = runs[is_possible], gaps[is_possible]
        ways = _log_choose(ones - 1, runs - 1) + _log_choose(n - ones - 1, gaps - 1)
        is_as_extreme = _markov_ratio(n, ones, runs, first, last) >= seen - TIED
        p_value += np.exp(ways - _log_choose(n, ones))[is_as_extreme].sum()
    return min(1.0, p_value)


def _markov_ratio(n: int, ones: int, runs: np.ndarray, first: int, last: int) -> np.ndarray:
    """The gain in log-likelihood if a hit's chance may depend on the period before."""
    rises, falls, repeats = runs - first, runs - last, ones - runs
    calm = n - 1 - rises - falls - repeats
    pooled = _best_fit(rises + repeats, calm + falls)
    return _best_fit(rises, calm) + _best_fit(repeats, falls) - pooled


def _best_fit(ones: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """The highest log-likelihood of so many independent ones and zeros."""
    total = ones + zeros
    return special.xlogy(ones, ones) + special.xlogy(zeros, zeros) - special.xlogy(total, total)


def _log_choose(n: int, k: np.ndarray | int) -> np.ndarray:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
