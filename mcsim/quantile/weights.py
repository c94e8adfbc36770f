"""How heavily each predictor is penalised, and the λ that are worth trying."""

import numpy as np

from mcsim.quantile.kernels.records import Floats, Penalties
from mcsim.quantile.recipe import Recipe
from mcsim.quantile.solver import Solver

# A default grid spans at most this ratio, which the predictors' units can call for.
WIDEST_GRID = 1e24
# Adaptive weights undo the units, and so their grid is widened by tiny pilot values alone.
WIDEST_ADAPTIVE_GRID = 1e10


def units_of(solver: Solver, recipe: Recipe) -> Floats:
    """Shape (windows, p) or (1, 1). Standardising penalises β times its predictor's deviation."""
    if not recipe.standardize:
        return np.ones((1, 1))
    return np.where(solver.deviations > 0, solver.deviations, 1.0)


def plain_weights(solver: Solver, recipe: Recipe) -> Floats:
    """Of the l1 penalty, with shape (windows, quantiles, p)."""
    return np.full((*solver.shape, solver.p), units_of(solver, recipe)[:, None] * recipe.factors)


def adaptive_weights(solver: Solver, recipe: Recipe, pilot: Floats) -> Floats:
    """A factor of 0 keeps a predictor, even if its pilot is 0."""
    weights, units = plain_weights(solver, recipe), units_of(solver, recipe)[:, None]
    with np.errstate(divide="ignore", over="ignore"):
        sizes = np.abs(pilot * units) ** recipe.gamma
        return np.divide(weights, sizes, out=weights, where=weights > 0)


def penalties_at(solver: Solver, recipe: Recipe, weights: Floats, lam: Floats | float) -> Penalties:
    l1, l2 = (recipe.other, lam) if recipe.penalty == "ridge" else (lam, recipe.other)
    return solver.penalties(weights, l1, l2, _ridge_weights(solver, recipe))


def _ridge_weights(solver: Solver, recipe: Recipe) -> Floats:
    return units_of(solver, recipe) ** 2 * recipe.factors


def lambda_grid(solver: Solver, recipe: Recipe, weights: Floats) -> Floats:
    """Rising, with shape (windows, quantiles, points): from practically QR to no predictors.

    A dual solution pulls on a predictor of deviation s by about √(nτ(1 − τ))·s if it is noise, and
    by at most √n times that. The grid runs from where the penalty is a thousandth of the first
    to where it outweighs the second.
    """
    if not isinstance(recipe.grid, int):
        return np.full((*solver.shape, len(recipe.grid)), np.sort(recipe.grid))
    n, taus = solver.counts[:, None, None], solver.samples.taus[:, None]
    if solver.has_intercept:
        predictors = solver.deviations[:, None]
        noise = np.sqrt(n * taus * (1 - taus)) * predictors
    else:  # the duals need not sum to 0
        predictors = solver.root_mean_squares[:, None]
        noise = np.sqrt(n) * np.maximum(taus, 1 - taus) * predictors
    if recipe.penalty == "ridge":  # its slope 2λβ, at a β that explains all of the response
        response = solver.response_spreads[:, None, None]
        weights = np.where(response > 0, response, 1.0) / np.where(predictors > 0, predictors, 1.0)
        weights = 0.2 * weights * _ridge_weights(solver, recipe)[:, None]
    levels = noise / np.where(weights > 0, weights, np.inf)
    highest = levels.max(axis=-1, initial=0.0) * np.sqrt(n[..., 0]) * 1.001
    highest = np.where(highest > 0, highest, 1.0)
    lowest = 1e-3 * np.minimum(levels.min(axis=-1, initial=np.inf, where=levels > 0), highest)
    widest = WIDEST_ADAPTIVE_GRID if recipe.penalty == "alqr" else WIDEST_GRID
    lowest = np.maximum(lowest, highest / widest)
    return lowest[..., None] * (highest / lowest)[..., None] ** np.linspace(0, 1, recipe.grid)
