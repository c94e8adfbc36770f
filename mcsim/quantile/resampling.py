"""Bootstrap an unpenalised quantile regression by resampling rows, clusters or blocks of rows.

An estimator's `bootstrap()` picks a resampler, refits on each resample, and takes the covariance
of the m refitted coefficients. Changing how a resampler draws from `rng` changes the standard
errors that users get for a given seed.
"""

from collections.abc import Callable

import numpy as np

from mcsim.quantile.inference import Regression, with_nan_at
from mcsim.quantile.kernels.records import Floats, Integers

# A coefficient has no standard error if more than this share of the resamples do not determine it.
MAX_UNDETERMINED_SHARE = 0.1

# A function that draws one resample. It returns, for each row, the number of times that the row
# was drawn, which multiplies the row's weight.
Resampler = Callable[[np.random.Generator], Floats | Integers]


def pairs(counts: Floats) -> Resampler:
    """Return a resampler of single (x, y) observations. Row i stands for counts[i] of them."""
    total = max(round(counts.sum()), 1)

    def resample(rng: np.random.Generator) -> Floats:
        # A row's weight already includes its count. The division avoids applying the count twice.
        return rng.multinomial(total, counts / counts.sum()) / counts

    return resample


def clusters(codes: Integers) -> Resampler:
    """Return a resampler of whole clusters. `codes` has each row's cluster, numbered from 0."""
    cluster_count = codes.max() + 1

    def resample(rng: np.random.Generator) -> Integers:
        drawn = rng.integers(cluster_count, size=cluster_count)
        return np.bincount(drawn, minlength=cluster_count)[codes]

    return resample


def blocks(n: int, length: int) -> Resampler:
    """Return a resampler of blocks of `length` consecutive rows, out of n.

    A block may wrap around from the last row to the first, so that each row is equally likely.
    """
    block_count = (n + length - 1) // length

    def resample(rng: np.random.Generator) -> Integers:
        rows = rng.integers(n, size=(block_count, 1)) + np.arange(length)
        return np.bincount(rows.ravel()[:n] % n, minlength=n)

    return resample


def refits(regression: Regression, resample: Resampler, draws: int, seed: int) -> Floats:
    """Refit on `draws` resamples, and return the coefficients with the shape (draws, m).

    A coefficient is NaN in a resample whose rows do not determine it.
    """
    rng = np.random.default_rng(seed)
    m = len(regression.terms)
    coefficients = np.empty((draws, m))
    for coef in coefficients:
        times_drawn = resample(rng)
        rows = np.flatnonzero(times_drawn)
        solver = regression.solver.on_rows(rows, times_drawn[rows])
        intercept_and_slopes = solver.plain_fits.coef[0, 0, 0]  # of the solver's only fit
        coef[:] = intercept_and_slopes[-m:]  # skips the intercept if the model has none
        # Only too few rows, or collinear columns, can leave a coefficient undetermined.
        if solver.is_wide or solver.redundant:
            coef[regression.undetermined(times_drawn)] = np.nan
    return coefficients


def covariance_of(regression: Regression, coefficients: Floats) -> Floats:
    """Return the covariance of the refitted `coefficients`, which have the shape (draws, m).

    A coefficient that is NaN in too many draws has NaN covariances, and causes a warning.
    """
    is_missing = np.isnan(coefficients).mean(axis=0) > MAX_UNDETERMINED_SHARE
    if is_missing.any():
        reason = "too many resamples lack the rows that decide it, as for a rare dummy"
        regression.warn_of_missing(is_missing, reason)
    if not is_missing.all():
        regression.warn_of_rare_terms(is_missing)
    # With the NaNs masked, each pair of coefficients uses the draws that determine both.
    covariance = np.ma.cov(np.ma.masked_invalid(coefficients), rowvar=False)
    return with_nan_at(np.atleast_2d(np.ma.filled(covariance, np.nan)), is_missing)
