"""Bootstraps of an unpenalised fit. A resample is a count for each row."""

from collections.abc import Callable

import numpy as np

from mcsim.quantile.inference import Regression, without
from mcsim.quantile.kernels.records import Floats, Integers

# A coefficient has no standard error if more than this share of the resamples leave it open.
MOST_OPEN = 0.1

Resampler = Callable[[np.random.Generator], Floats | Integers]


def pairs(counts: Floats) -> Resampler:
    """Observations, of which row i stands for counts[i]."""
    total = max(round(counts.sum()), 1)
    return lambda rng: rng.multinomial(total, counts / counts.sum()) / counts


def clusters(codes: Integers) -> Resampler:
    """Whole clusters, numbered from 0."""
    count = codes.max() + 1
    return lambda rng: np.bincount(rng.integers(count, size=count), minlength=count)[codes]


def blocks(n: int, length: int) -> Resampler:
    """Runs of consecutive rows that wrap around the end, so that each row is equally likely."""

    def resample(rng: np.random.Generator) -> Integers:
        rows = rng.integers(n, size=(-(-n // length), 1)) + np.arange(length)
        return np.bincount(rows.ravel()[:n] % n, minlength=n)

    return resample


def refits(regression: Regression, resample: Resampler, draws: int, seed: int) -> Floats:
    """Shape (draws, coefficients), with NaN for those that a resample leaves open."""
    rng, solver = np.random.default_rng(seed), regression.solver
    found = np.empty((draws, len(regression.terms)))
    for coef in found:
        times = resample(rng)
        rows = np.flatnonzero(times)
        again = solver.on_rows(rows, times[rows])
        coef[:] = again.plain_fits.coef[0, 0, 0, -len(coef) :]
        if again.is_wide or again.redundant:
            coef[regression.undetermined(times)] = np.nan
    return found


def covariance_of(regression: Regression, draws: Floats) -> Floats:
    lacking = np.isnan(draws).mean(axis=0) > MOST_OPEN
    if lacking.any():
        reason = "too many resamples lack the rows that decide it, as for a rare dummy"
        regression.give_up(lacking, reason)
    if not lacking.all():
        regression.warn_of_rare_terms(lacking)
    covariance = np.ma.cov(np.ma.masked_invalid(draws), rowvar=False)
    return without(np.atleast_2d(np.ma.filled(covariance, np.nan)), lacking)
