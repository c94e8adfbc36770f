"""SCAD and MCP, by the local linear approximation of Zou and Li (2008).

From the lasso, each step fits the lasso whose weights are the penalty's slopes at the step before.
The objective falls at each step and the fits are vertices, so it ends: at a fit that solves its own
weighted lasso. That is a stationary point, and need not be the global minimum.
"""

import numpy as np

from mcsim.quantile.criteria import charges, last_least, scores_of, sizes_of
from mcsim.quantile.kernels.records import (
    Fits,
    Floats,
    Penalties,
    allocate_fits,
    put_fits,
    take_fits,
)
from mcsim.quantile.recipe import Criterion, Recipe
from mcsim.quantile.solver import Solver
from mcsim.quantile.weights import units_of

MOST_STEPS = 200
# A step that gains less than this share of its weighted lasso's objective has only changed optima.
NO_GAIN = 1e-14
# With p ≥ n the grid is walked down by this many points at a time, until the fits are too large.
STRIDE = 5


def fit_grid(solver: Solver, recipe: Recipe, lam: Floats | float) -> Fits:
    """`lam` broadcasts to (windows, quantiles, points)."""
    grid = np.broadcast_to(lam, solver.shape + (np.shape(lam)[-1:] or (1,)))
    fits = allocate_fits(grid.shape, solver.p)
    for w, t in np.ndindex(solver.shape):
        put_fits(fits, (w, t), _Problem(solver, recipe, w, t).fit(grid[w, t]))
    return fits


def tune(solver: Solver, recipe: Recipe, grid: Floats, criteria: list[Criterion]) -> Fits:
    charged = charges(solver, recipe, criteria)
    fits = allocate_fits((*solver.shape, len(criteria)), solver.p)
    for w, t in np.ndindex(solver.shape):
        tried = _Problem(solver, recipe, w, t).candidates(grid[w, t])
        for c, charge in enumerate(charged[w]):
            scores = scores_of(solver, w, tried.loss, sizes_of(tried, recipe), charge)
            put_fits(fits, (w, t, c), take_fits(tried, last_least(scores)))
    return fits


class _Problem:
    """One window and quantile. Its fits have one axis, the grid's."""

    def __init__(self, solver: Solver, recipe: Recipe, w: int, t: int) -> None:
        self.solver, self.recipe, self.w, self.t = solver, recipe, w, t
        self.units = np.broadcast_to(units_of(solver, recipe), (solver.shape[0], solver.p))[w]
        self.factors = np.full(solver.p, recipe.factors)
        self.n = solver.counts[w]

    def candidates(self, grid: Floats) -> Fits:
        if not self.solver.is_wide:
            return self.fit(grid)
        parts: list[Fits] = []
        for stop in range(len(grid), 0, -STRIDE):
            parts.insert(0, self.fit(grid[max(stop - STRIDE, 0) : stop]))
            if 2 * sizes_of(parts[0], self.recipe).max() > self.solver.lengths[self.w]:
                break
        return Fits._make(np.concatenate(field) for field in zip(*parts, strict=True))

    def fit(self, lam: Floats) -> Fits:
        shares = np.ones((len(lam), self.solver.p))
        fits, moving = self._lasso(lam, shares), np.arange(len(lam))
        for _ in range(MOST_STEPS):
            wanted = self._shares(lam[moving], fits.coef[moving])
            differs = (wanted != shares[moving]).any(axis=1)
            moving = moving[differs]
            if not len(moving):
                break
            shares[moving] = wanted[differs]
            before, after = take_fits(fits, moving), self._lasso(lam[moving], shares[moving])
            sizes = self._sizes(before.coef) * self.factors
            standing = before.loss + lam[moving] * (shares[moving] * sizes).sum(axis=1)
            put_fits(fits, moving, after)
            moving = moving[after.objective < standing * (1 - NO_GAIN)]
        else:
            fits.gap[moving] = np.inf
        fits.objective[:] = fits.loss + self._penalty(lam, fits.coef)
        return fits

    def _lasso(self, lam: Floats, shares: Floats) -> Fits:
        weights, l1 = shares * self.factors * self.units, lam[None, None].copy()
        penalties = Penalties(weights[None, None], np.zeros((1, self.solver.p)), l1, 0.0 * l1)
        return take_fits(self.solver.fit_one(self.w, self.t, penalties), (0, 0))

    def _sizes(self, coef: Floats) -> Floats:
        return np.abs(coef[:, 1:]) * self.units

    def _knots(self, lam: Floats, coef: Floats) -> tuple[Floats, Floats]:
        """Each predictor's λ/n, and its slope's size in units of that, up to a."""
        knot, sizes = lam[:, None] * self.factors / self.n, self._sizes(coef)
        reach = np.divide(sizes, knot, out=np.zeros(sizes.shape), where=knot > 0)
        return knot, np.minimum(reach, self.recipe.a)

    def _shares(self, lam: Floats, coef: Floats) -> Floats:
        """The penalty's slope, as a share of the lasso's."""
        a, reach = self.recipe.a, self._knots(lam, coef)[1]
        if self.recipe.penalty == "mcp":
            return 1 - reach / a
        return np.minimum((a - reach) / (a - 1), 1.0)

    def _penalty(self, lam: Floats, coef: Floats) -> Floats:
        a, (knot, reach) = self.recipe.a, self._knots(lam, coef)
        if self.recipe.penalty == "mcp":
            relief = reach**2 / (2 * a)
        else:
            relief = np.maximum(reach - 1, 0.0) ** 2 / (2 * (a - 1))
        return self.n * (knot**2 * (reach - relief)).sum(axis=1)
