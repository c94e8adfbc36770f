"""Fit and tune SCAD and MCP, by the local linear approximation of Zou and Li (2008).

Both penalties are concave: they rise like the lasso's near β = 0, and are flat beyond
|β| = a·λ/n, where a is `Recipe.a`. A fit starts from the lasso. Each step then replaces the penalty
by its tangent at the latest β, which gives a weighted lasso, and solves that exactly.

The objective falls at each step, and each fit is one of the finitely many vertices of a linear
programme. So the steps end, at a fit that solves its own weighted lasso. That is a stationary
point, and need not be the global minimum.

A `Recipe` holds the settings of the fit. A *window* is a range of n rows, with p predictors, that
is fitted separately. In the shapes of arrays, *points* are the values of λ on a grid.
"""

import numpy as np

from mcsim.quantile.criteria import criterion_values, fit_sizes, last_argmin, size_penalties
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
from mcsim.quantile.weights import slope_scales

# A fit that still changes after this many steps gets an infinite `gap`: it is not proved optimal.
MAX_STEPS = 200
# A step that lowers its weighted lasso's objective by less than this share has only moved from one
# optimum to another, so the fit has converged.
MIN_GAIN = 1e-14
# With p ≥ n the grid is fitted from the largest λ down, this many points at a time, until a fit has
# more than n/2 slopes. Such fits are never chosen, so this number is a matter of speed.
POINTS_PER_BATCH = 5


def fit_grid(solver: Solver, recipe: Recipe, lam: Floats | float) -> Fits:
    """Return the fits on the axes (windows, quantiles, points), to which `lam` broadcasts."""
    points = np.shape(lam)[-1] if np.ndim(lam) else 1
    grid = np.broadcast_to(lam, (*solver.shape, points))
    fits = allocate_fits(grid.shape, solver.p)
    for window, quantile in np.ndindex(solver.shape):
        problem = _ConcaveProblem(solver, recipe, window, quantile)
        put_fits(fits, (window, quantile), problem.fit(grid[window, quantile]))
    return fits


def tune(solver: Solver, recipe: Recipe, grid: Floats, criteria: list[Criterion]) -> Fits:
    """Return each information criterion's best fit, on the axes (windows, quantiles, criteria).

    `grid` holds rising values of λ, with the shape (windows, quantiles, points).
    """
    penalties_by_window = size_penalties(solver, recipe, criteria)
    fits = allocate_fits((*solver.shape, len(criteria)), solver.p)
    for window, quantile in np.ndindex(solver.shape):
        problem = _ConcaveProblem(solver, recipe, window, quantile)
        candidates = problem.fit_candidates(grid[window, quantile])
        sizes = fit_sizes(candidates, recipe)
        for criterion, size_penalty in enumerate(penalties_by_window[window]):
            values = criterion_values(solver, window, candidates.loss, sizes, size_penalty)
            best = take_fits(candidates, last_argmin(values))
            put_fits(fits, (window, quantile, criterion), best)
    return fits


class _ConcaveProblem:
    """SCAD or MCP in one window and at one quantile, for any number of values of λ at once.

    In its methods, `lam` has the shape (points,) and `coef` the shape (points, p + 1). `shares`,
    of shape (points, p), is the derivative of each predictor's penalty as a share of the lasso's.
    """

    def __init__(self, solver: Solver, recipe: Recipe, window: int, quantile: int) -> None:
        self.solver = solver
        self.recipe = recipe
        self.window = window
        self.quantile = quantile
        scales = np.broadcast_to(slope_scales(solver, recipe), (solver.shape[0], solver.p))
        self.scales = scales[window]
        self.factors = np.full(solver.p, recipe.factors)
        self.n = solver.total_weights[window]

    def fit_candidates(self, grid: Floats) -> Fits:
        """Return the fits that a criterion chooses among, with λ rising.

        With p < n the fits cover the whole grid. Otherwise they run from the largest λ down to the
        first batch of points in which a fit has more than n/2 slopes.
        """
        if not self.solver.is_wide:
            return self.fit(grid)
        batches: list[Fits] = []
        for stop in range(len(grid), 0, -POINTS_PER_BATCH):
            batch = self.fit(grid[max(stop - POINTS_PER_BATCH, 0) : stop])
            batches.insert(0, batch)
            if 2 * fit_sizes(batch, self.recipe).max() > self.solver.lengths[self.window]:
                break
        return Fits._make(np.concatenate(field) for field in zip(*batches, strict=True))

    def fit(self, lam: Floats) -> Fits:
        """Return the fit at each λ. Its objective includes the concave penalty."""
        shares = np.ones((len(lam), self.solver.p))
        fits = self._fit_weighted_lasso(lam, shares)
        active = np.arange(len(lam))  # the points whose fits have not converged yet
        for _ in range(MAX_STEPS):
            new_shares = self._derivative_shares(lam[active], fits.coef[active])
            has_changed = (new_shares != shares[active]).any(axis=1)
            active = active[has_changed]
            if not len(active):
                break
            shares[active] = new_shares[has_changed]
            before = take_fits(fits, active)
            after = self._fit_weighted_lasso(lam[active], shares[active])
            # To measure the step's gain, evaluate the new weighted lasso at the old fit.
            slopes = self._absolute_slopes(before.coef) * self.factors
            objective_before = before.loss + lam[active] * (shares[active] * slopes).sum(axis=1)
            put_fits(fits, active, after)
            active = active[after.objective < objective_before * (1 - MIN_GAIN)]
        else:  # `MAX_STEPS` was reached
            fits.gap[active] = np.inf
        fits.objective[:] = fits.loss + self._concave_penalty(lam, fits.coef)
        return fits

    def _fit_weighted_lasso(self, lam: Floats, shares: Floats) -> Fits:
        """Return the lasso's fit at each λ, with each predictor's penalty times its share."""
        l1_weight = shares * self.factors * self.scales
        # The new axes are for the one window and quantile. `lam` may be a read-only view, which
        # the compiled solver does not take, hence the copy.
        l1 = lam[None, None].copy()
        l2_weight = np.zeros((1, self.solver.p))
        penalties = Penalties(l1_weight[None, None], l2_weight, l1=l1, l2=0.0 * l1)
        return take_fits(self.solver.fit_one(self.window, self.quantile, penalties), (0, 0))

    def _absolute_slopes(self, coef: Floats) -> Floats:
        """Return |β| as the penalty measures it: standardised, if the recipe says so."""
        return np.abs(coef[:, 1:]) * self.scales

    def _thresholds(self, lam: Floats) -> Floats:
        """Return each predictor's λ/n, the unit of |β| in which the penalties are defined."""
        return lam[:, None] * self.factors / self.n

    def _relative_slopes(self, thresholds: Floats, coef: Floats) -> Floats:
        """Return |β|/(λ/n), capped at `recipe.a`, beyond which the penalty is flat."""
        slopes = self._absolute_slopes(coef)
        relative = np.divide(slopes, thresholds, out=np.zeros(slopes.shape), where=thresholds > 0)
        return np.minimum(relative, self.recipe.a)

    def _derivative_shares(self, lam: Floats, coef: Floats) -> Floats:
        """Return the penalty's derivative at `coef`, as a share of the lasso's."""
        a = self.recipe.a
        relative = self._relative_slopes(self._thresholds(lam), coef)
        if self.recipe.penalty == "mcp":
            return 1 - relative / a
        return np.minimum((a - relative) / (a - 1), 1.0)

    def _concave_penalty(self, lam: Floats, coef: Floats) -> Floats:
        """Return the value of the SCAD or MCP penalty at `coef`, summed over the predictors."""
        a = self.recipe.a
        thresholds = self._thresholds(lam)
        relative = self._relative_slopes(thresholds, coef)
        if self.recipe.penalty == "mcp":
            below_lasso = relative**2 / (2 * a)
        else:
            below_lasso = np.maximum(relative - 1, 0.0) ** 2 / (2 * (a - 1))
        return self.n * (thresholds**2 * (relative - below_lasso)).sum(axis=1)
