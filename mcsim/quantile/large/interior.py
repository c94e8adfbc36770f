"""A ridge fit by Mehrotra's interior-point method, whose dozen steps are one matrix product each.

walks.py decides when to use the method. Each row has four variables, which the steps keep positive:

- `above` and `below` are the two *parts* of the row's residual, which is above − below.
- `upper_slack` and `lower_slack` are the distances of the row's *dual* from its bounds, τ and
  τ − 1. At the optimum, the dual is the slope of the row's loss.

At the optimum, the *complementarity products* above·upper_slack and below·lower_slack are 0 in
every row. The steps shrink all these products together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dsyrk

from mcsim.quantile.kernels.records import Fits, Floats
from mcsim.quantile.large.scaled import ScaledProblem

# With fewer predictors (or rows) than this, the compiled solver in kernels/ is faster. Both methods
# prove their fits optimal, so this is a choice of speed.
MIN_PREDICTORS = 128
# The method stops after this many steps, whether or not it has converged.
MAX_STEPS = 50
# A step is cut to this share of its largest allowed length, so that no part or slack reaches 0.
STEP_SHARE = 0.999
# A row's weight in the normal equations is at most this, or rounding would swamp the penalty.
MAX_ROW_WEIGHT = 1e10
# The method has converged once the products sum to this share of the objective. By then it is clear
# which rows the fit interpolates.
CONVERGENCE_TOLERANCE = 1e-13
# Ctrl-C cannot interrupt a call to BLAS, so one call does at most this many multiplications.
# Where the limit splits a sum, it also decides the last bits of the fit.
MAX_MULTIPLICATIONS_PER_CALL = 4 * 10**9


class _Iterate(NamedTuple):
    """The primal and dual variables at one point, or a step in them."""

    beta: Floats
    above: Floats
    below: Floats
    upper_slack: Floats  # τ − dual
    lower_slack: Floats  # dual − (τ − 1)

    def moved(self, step: "_Iterate", length: float) -> "_Iterate":
        """Return self + length·step."""
        pairs = zip(self, step, strict=True)
        return _Iterate._make(values + length * change for values, change in pairs)

    @property
    def complementarity(self) -> float:
        """The sum of the complementarity products."""
        return float(self.above @ self.upper_slack + self.below @ self.lower_slack)

    def max_length(self, step: "_Iterate") -> float:
        """Return the largest share of a step, up to 1, that makes no part or slack negative."""
        pairs = zip(self[1:], step[1:], strict=True)  # skip field 0, β, which may have any sign
        shrink_rates = [(-change / values).max() for values, change in pairs]
        return 1.0 / max(1.0, *shrink_rates)


# Takes targets for above·upper_slack and below·lower_slack, and returns Newton's step toward them.
_NewtonSolver = Callable[[Floats, Floats], _Iterate]


def fit_ridge(problem: ScaledProblem, l2: Floats) -> Fits | None:
    """Return the fit at the user's penalties `l2`, or None if it cannot be proved optimal."""
    ridge = problem.scale_l2(l2)
    tau = problem.tau
    point = _Iterate(
        beta=np.zeros(problem.m),
        above=np.maximum(problem.y, 0.0) + 1.0,
        below=np.maximum(-problem.y, 0.0) + 1.0,
        upper_slack=np.full(problem.n, tau),
        lower_slack=np.full(problem.n, 1.0 - tau),
    )
    for _ in range(MAX_STEPS):
        try:
            point = _next_iterate(point, _newton_solver(problem, ridge, point))
        except np.linalg.LinAlgError:
            return None
        loss = tau * point.above.sum() + (1.0 - tau) * point.below.sum()
        objective = loss + 0.5 * ridge @ point.beta**2
        if not point.complementarity > CONVERGENCE_TOLERANCE * objective:  # nan stops it too
            break
    # In each row either the residual or a slack tends to 0. The fit passes through the rows in
    # which the residual does.
    is_interpolated = point.above + point.below < np.minimum(point.upper_slack, point.lower_slack)
    dual = tau - point.upper_slack
    return problem.certify(point.beta, dual, is_interpolated, np.zeros(problem.m), ridge)


def _next_iterate(point: _Iterate, newton_step: _NewtonSolver) -> _Iterate:
    """Take one predictor-corrector step.

    The predictor step aims at products of 0. Its progress sets the target of the corrector step.
    The predictor's own products estimate the second-order term that Newton's linear model omits.
    """
    predictor = newton_step(np.zeros_like(point.above), np.zeros_like(point.below))
    predicted = point.moved(predictor, point.max_length(predictor))
    remaining_share = predicted.complementarity / point.complementarity
    target = remaining_share**3 * point.complementarity / (2 * len(point.above))
    step = newton_step(
        target - predictor.above * predictor.upper_slack,
        target - predictor.below * predictor.lower_slack,
    )
    return point.moved(step, STEP_SHARE * point.max_length(step))


def _newton_solver(problem: ScaledProblem, ridge: Floats, point: _Iterate) -> _NewtonSolver:
    """Factorise the normal equations at `point`, and return a function that solves for steps."""
    x = problem.x  # already multiplied by the user's weights
    beta, above, below, upper_slack, lower_slack = point
    # Eliminating the parts and the slacks leaves a weighted ridge regression for β's step.
    newton_weight = 1.0 / (above / upper_slack + below / lower_slack + 1.0 / MAX_ROW_WEIGHT)
    normal = _weighted_gram(x, newton_weight)
    diagonal = normal.diagonal() + ridge
    np.fill_diagonal(normal, np.where(diagonal > 0, diagonal, 1.0))  # a column of zeros stays at 0
    factor = cho_factor(normal, lower=True, overwrite_a=True, check_finite=False)
    residuals = problem.y - x @ beta
    dual = problem.tau - upper_slack

    def newton_step(target_above: Floats, target_below: Floats) -> _Iterate:
        new_above = target_above / upper_slack
        new_below = target_below / lower_slack
        infeasibility = residuals - new_above + new_below
        right_side = (dual + newton_weight * infeasibility) @ x - ridge * beta
        beta_step = cho_solve(factor, right_side, check_finite=False)
        dual_step = newton_weight * (infeasibility - x @ beta_step)
        return _Iterate(
            beta=beta_step,
            above=new_above - above + above / upper_slack * dual_step,
            below=new_below - below - below / lower_slack * dual_step,
            upper_slack=-dual_step,
            lower_slack=dual_step,
        )

    return newton_step


def _weighted_gram(x: Floats, weight: Floats) -> Floats:
    """Return X'·diag(weight)·X, with only its lower triangle filled."""
    n, m = x.shape
    roots = np.sqrt(weight)[:, None]
    gram = np.zeros((m, m), order="F")
    rows_per_call = max(MAX_MULTIPLICATIONS_PER_CALL // m**2, 64)
    for first in range(0, n, rows_per_call):
        rows = slice(first, first + rows_per_call)
        weighted = x[rows] * roots[rows]
        gram = dsyrk(1.0, weighted.T, 1.0, gram, lower=True, overwrite_c=True)  # adds to `gram`
    return gram
