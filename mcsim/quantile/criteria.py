"""Information criteria: log(mean loss) + a charge for the size of the fit."""

import math
from collections.abc import Sequence

import numpy as np

from mcsim.quantile.cautions import warn
from mcsim.quantile.kernels.records import Fits, Floats, Integers
from mcsim.quantile.kernels.search import TIED
from mcsim.quantile.losses import perfect_loss
from mcsim.quantile.recipe import Criterion, Recipe
from mcsim.quantile.solver import Solver

# With d rows left over, the loss is a sum of d terms, and its log is far below its mean too often
# for any price. So a size above n/2 is charged this much over d², too.
SURCHARGE = 20.0
# The charge for leaving no row over. Its exponential is finite.
BARRED = 500.0


def charges(solver: Solver, recipe: Recipe, criteria: Sequence[Criterion]) -> Floats:
    """Shape (windows, criteria, sizes), for the sizes from 0 to p + 1."""
    sizes, rows = np.arange(solver.p + 2), solver.lengths[:, None, None]
    prices = np.array([_price(name, solver.observations, solver.p) for name in criteria])
    charged = np.multiply.outer(prices.T, sizes, order="C")
    if 2 * (solver.p + 1) > solver.fewest_rows:
        left = rows - sizes - int(solver.has_intercept and recipe.penalty != "ridge")
        surcharge = SURCHARGE * (1.0 / np.maximum(left, 1) ** 2 - 4.0 / rows**2)
        charged += np.where(2 * sizes > rows, np.where(left > 0, surcharge, BARRED), 0.0)
    return charged


def _price(criterion: Criterion, n: Floats, p: int) -> Floats:
    if criterion == "AIC":
        return 2.0 / n
    if criterion == "BIC":
        return np.log(np.maximum(n, 1.0)) / n
    if criterion == "SIC":
        return np.log(np.maximum(n, 1.0)) / (2.0 * n)
    if p == 1:
        warn("with one predictor GIC charges nothing for it, as log(p) = 0. Use BIC")
    return math.log(max(p, 1)) * np.log(np.log(np.maximum(n, math.e))) / n


def sizes_of(fits: Fits, recipe: Recipe) -> Integers:
    """The non-zero slopes, or for ridge the rows that a fit interpolates."""
    counted = fits.interpolated >= 0 if recipe.penalty == "ridge" else fits.coef[..., 1:] != 0
    return counted.sum(axis=-1)


def scores_of(solver: Solver, window: int, loss: Floats, sizes: Integers, charge: Floats) -> Floats:
    """A criterion along one window's rising λ, with inf for the fits that do not compete."""
    y = solver.samples.y[slice(*solver.samples.spans[window])]
    scores = np.log(np.maximum(loss / solver.counts[window], perfect_loss(y))) + charge[sizes]
    scores[charge[sizes] >= BARRED] = np.inf
    too_large = np.flatnonzero(2 * sizes > len(y))
    if solver.is_wide and len(too_large):  # the search walks down, and stops at the first
        scores[: too_large[-1] + 1] = np.inf
    return scores


def last_least(scores: Floats) -> int:
    """Along a rising grid, ties go to the larger λ."""
    return int(np.flatnonzero(~(scores > scores.min() + TIED))[-1])
