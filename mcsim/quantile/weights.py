"""Compute how heavily a recipe penalises each predictor, and which values of λ to try.

A *recipe* holds the settings of a fit. A predictor's penalty is λ times its *penalty weight*. The
weight combines the recipe's penalty factor and, if the recipe standardises, the predictor's
standard deviation. ALQR, the adaptive lasso, also uses the slope from a first fit, the *pilot*.
Penalty weights are not the weights of the rows, which `Solver` holds.

In the shapes of arrays, *windows* are the ranges of rows that are fitted separately, *points* are
the values of λ, and p is the number of predictors.
"""

import numpy as np

from mcsim.quantile.kernels.records import Floats, Penalties
from mcsim.quantile.recipe import Recipe
from mcsim.quantile.solver import Solver

# The largest ratio of a default grid's last λ to its first. Predictors in very different units
# can need this much. Changing either limit can move the grid, and so the λ that is chosen.
MAX_GRID_RATIO = 1e24
# The limit for ALQR. Its weights cancel the units, so only tiny pilot slopes could widen its grid.
MAX_ADAPTIVE_GRID_RATIO = 1e10


def slope_scales(solver: Solver, recipe: Recipe) -> Floats:
    """Return what each slope is multiplied by before it is penalised.

    If the recipe standardises, the factor is the predictor's standard deviation (1 for a constant
    predictor), with the shape (windows, p). Otherwise the factor is 1, with the shape (1, 1).
    """
    if not recipe.standardize:
        return np.ones((1, 1))
    return np.where(solver.deviations > 0, solver.deviations, 1.0)


def plain_weights(solver: Solver, recipe: Recipe) -> Floats:
    """Return the l1 weights of a penalty that has no pilot, as (windows, quantiles, p)."""
    weights = slope_scales(solver, recipe)[:, None] * recipe.factors
    return np.full((*solver.shape, solver.p), weights)


def adaptive_weights(solver: Solver, recipe: Recipe, pilot_slopes: Floats) -> Floats:
    """Return ALQR's l1 weights: `plain_weights` / |pilot slope|^γ, as (windows, quantiles, p).

    A pilot slope of 0 gives an infinite weight, which drops the predictor. But a predictor with a
    penalty factor of 0 stays unpenalised, whatever its pilot slope.
    """
    weights = plain_weights(solver, recipe)
    scales = slope_scales(solver, recipe)[:, None]
    with np.errstate(divide="ignore", over="ignore"):
        divisors = np.abs(pilot_slopes * scales) ** recipe.gamma
        return np.divide(weights, divisors, out=weights, where=weights > 0)


def penalties_at(
    solver: Solver, recipe: Recipe, l1_weight: Floats, lam: Floats | float
) -> Penalties:
    """Return the recipe's penalties at each λ of `lam`, in the form that `Solver.fit` takes.

    λ is the strength of the l2 penalty for ridge, and otherwise of the l1 penalty. The remaining
    penalty has the fixed strength `recipe.other`.
    """
    l2_weight = _l2_weights(solver, recipe)
    if recipe.penalty == "ridge":
        return solver.penalties(l1_weight, l1=recipe.other, l2=lam, l2_weight=l2_weight)
    return solver.penalties(l1_weight, l1=lam, l2=recipe.other, l2_weight=l2_weight)


def _l2_weights(solver: Solver, recipe: Recipe) -> Floats:
    return slope_scales(solver, recipe) ** 2 * recipe.factors


def lambda_grid(solver: Solver, recipe: Recipe, l1_weight: Floats) -> Floats:
    """Return the rising values of λ to try, with the shape (windows, quantiles, points).

    Unless the recipe lists the values, the grid is geometric. It runs from a λ that gives
    practically plain QR to a λ that leaves no predictor.

    The ends come from the loss's derivative with respect to a slope. For a predictor that is noise
    with the standard deviation s, the derivative is about √(nτ(1 − τ))·s. For any predictor, it is
    at most √n times that. The grid starts where the penalty is a thousandth of the derivative for
    noise, and ends where the penalty just outweighs the largest possible derivative.
    """
    if not isinstance(recipe.grid, int):
        return np.full((*solver.shape, len(recipe.grid)), np.sort(recipe.grid))
    n = solver.total_weights[:, None, None]
    taus = solver.samples.taus[:, None]
    if solver.has_intercept:
        x_spreads = solver.deviations[:, None]
        noise_derivatives = np.sqrt(n * taus * (1 - taus)) * x_spreads
    else:  # the rows' dual values need not sum to 0, so a predictor's mean counts too
        x_spreads = solver.root_mean_squares[:, None]
        noise_derivatives = np.sqrt(n) * np.maximum(taus, 1 - taus) * x_spreads

    weights = l1_weight
    if recipe.penalty == "ridge":
        # Ridge's derivative 2λβ depends on β. It is taken at a tenth of the β with which a
        # predictor would explain all of the response, which gives the factor 0.2.
        y_spreads = solver.response_spreads[:, None, None]
        slopes = np.where(y_spreads > 0, y_spreads, 1.0) / np.where(x_spreads > 0, x_spreads, 1.0)
        weights = 0.2 * slopes * _l2_weights(solver, recipe)[:, None]

    # For each predictor, the λ at which its penalty matches the derivative that noise would have.
    # That λ is 0 for a predictor that is unpenalised, dropped or without spread, which then sets
    # neither end of the grid. If it is 0 for all predictors, the grid ends at 1.
    lambdas = noise_derivatives / np.where(weights > 0, weights, np.inf)
    highest = lambdas.max(axis=-1, initial=0.0) * np.sqrt(n[..., 0]) * 1.001
    highest = np.where(highest > 0, highest, 1.0)
    lowest = 1e-3 * np.minimum(lambdas.min(axis=-1, initial=np.inf, where=lambdas > 0), highest)
    max_ratio = MAX_ADAPTIVE_GRID_RATIO if recipe.penalty == "alqr" else MAX_GRID_RATIO
    lowest = np.maximum(lowest, highest / max_ratio)
    return lowest[..., None] * (highest / lowest)[..., None] ** np.linspace(0, 1, recipe.grid)
