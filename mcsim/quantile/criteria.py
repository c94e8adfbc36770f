"""The information criteria that choose λ: AIC, BIC, SIC and GIC.

A criterion's value is log(mean loss) plus a *size penalty*. The *size* of a fit is the number of
its non-zero slopes. Ridge has no zero slopes, so its size is the number of rows that the fit
interpolates (passes through exactly). The section "Tuning" of docs/method.md has the formulas.

λ is chosen separately in each *window*, a range of n rows with p predictors.
"""

import math
from collections.abc import Sequence

import numpy as np

from mcsim.quantile.cautions import warn
from mcsim.quantile.kernels.records import Fits, Floats, Integers
from mcsim.quantile.kernels.search import TIED
from mcsim.quantile.losses import perfect_loss
from mcsim.quantile.recipe import Criterion, Recipe
from mcsim.quantile.solver import Solver

# If a fit interpolates all but d rows, its loss is a sum of only d terms. For a small d, the log of
# that sum is often far below its mean, and no penalty that is linear in the size makes up for that.
# So a size above n/2 gets a further penalty of this number times (1/d² − 4/n²).
NEAR_INTERPOLATION_PENALTY = 20.0
# The further penalty for a fit that interpolates every row. `criterion_values` reads a penalty this
# large as "ruled out". It is not inf, because the solver needs its exponential to be finite.
INTERPOLATION_PENALTY = 500.0


def size_penalties(solver: Solver, recipe: Recipe, criteria: Sequence[Criterion]) -> Floats:
    """Return each criterion's penalty for each size from 0 to p + 1.

    The result has the shape (windows, criteria, p + 2).
    """
    sizes = np.arange(solver.p + 2)
    rates = np.array([_penalty_rate(name, solver.observations, solver.p) for name in criteria])
    penalties = np.multiply.outer(rates.T, sizes, order="C")
    if 2 * (solver.p + 1) > solver.fewest_rows:  # a size can exceed half of the rows
        rows = solver.lengths[:, None, None]
        # The intercept interpolates one more row, which ridge's size already includes.
        rows_left = rows - sizes - int(solver.has_intercept and recipe.penalty != "ridge")
        further = NEAR_INTERPOLATION_PENALTY * (1.0 / np.maximum(rows_left, 1) ** 2 - 4.0 / rows**2)
        further = np.where(rows_left > 0, further, INTERPOLATION_PENALTY)
        penalties += np.where(2 * sizes > rows, further, 0.0)
    return penalties


def _penalty_rate(criterion: Criterion, n: Floats, p: int) -> Floats:
    """Return the penalty for each unit of size, given each window's number of observations."""
    if criterion == "AIC":
        return 2.0 / n
    if criterion == "BIC":
        return np.log(np.maximum(n, 1.0)) / n
    if criterion == "SIC":
        return np.log(np.maximum(n, 1.0)) / (2.0 * n)
    # The criterion is GIC.
    if p == 1:
        warn("with one predictor GIC has no penalty, as log(p) = 0. Use BIC")
    return math.log(max(p, 1)) * np.log(np.log(np.maximum(n, math.e))) / n


def fit_sizes(fits: Fits, recipe: Recipe) -> Integers:
    """Return each fit's number of non-zero slopes, or for ridge of interpolated rows."""
    if recipe.penalty == "ridge":
        return (fits.interpolated >= 0).sum(axis=-1)  # row numbers, padded with −1
    return (fits.coef[..., 1:] != 0).sum(axis=-1)  # entry 0 is the intercept


def criterion_values(
    solver: Solver, window: int, loss: Floats, sizes: Integers, size_penalty: Floats
) -> Floats:
    """Return one criterion's value for each fit in one window, or inf if the fit is ruled out.

    `loss` and `sizes` describe the fits in the order of rising λ. `size_penalty` has the
    criterion's penalty for each size.
    """
    start, stop = solver.samples.spans[window]
    y = solver.samples.y[start:stop]
    mean_loss = np.maximum(loss / solver.total_weights[window], perfect_loss(y))
    values = np.log(mean_loss) + size_penalty[sizes]
    values[size_penalty[sizes] >= INTERPOLATION_PENALTY] = np.inf
    too_large = np.flatnonzero(2 * sizes > len(y))
    if solver.is_wide and len(too_large):
        # With p ≥ n, the search starts at the largest λ, and stops at the first fit whose size
        # is above n/2. So that fit and all fits at a smaller λ are ruled out.
        values[: too_large[-1] + 1] = np.inf
    return values


def last_argmin(values: Floats) -> int:
    """Return the last index that ties with the minimum, so that the larger λ wins a tie."""
    is_worse = values > values.min() + TIED
    return int(np.flatnonzero(~is_worse)[-1])
