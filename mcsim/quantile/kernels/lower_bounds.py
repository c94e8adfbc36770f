"""Compute lower bounds on the loss of any fit with s predictors, to end a search for λ early.

Let L(j) be the least loss of any fit that leaves out predictor j, and sort these values in
descending order. A fit with s predictors must leave out one of the first s + 1 in that order. So
its loss is at least the (s + 1)-th largest L.

L(j) is at least the optimal objective with an l1 penalty on β(j) alone, and the two are equal once
the penalty makes β(j) zero. That penalised fit takes some dozens of pivots (simplex steps) in one
window of observations, but only a few more in the next window. So the bounds are computed for a
whole *stretch* at once: a run of windows that overlap closely.

A *rise* is an increase over the loss of the unpenalised fit. *The user's units* are those of the
data before the kernels centre and scale them.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.basis import build_basis, current_loss, residual_density, row_length
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.finish import finish
from mcsim.quantile.kernels.fitting import scale_coefficients
from mcsim.quantile.kernels.records import EMPTY, Fits, Floats, Samples, State
from mcsim.quantile.kernels.sliding import slide_window
from mcsim.quantile.kernels.vectors import add_multiple, combine, copy, dot, fill
from mcsim.quantile.kernels.windows import set_window

# In a stretch of fewer windows, the bounds would cost more pivots than they save. This affects only
# speed.
MIN_WINDOWS = 4
# At the unpenalised β(j), the penalty is this many times the rise that is to be proved. A factor of
# 1 would fall short, because the penalised fit lowers its objective by shrinking β(j). Any
# positive factor gives valid bounds, so this too affects only speed.
PENALTY_FACTOR = 1.3
# A bound is lowered by this share of the response's scale for each row, far more than any rounding.
# Do not remove the margin: a bound that is too high could end a search before its best fit.
SAFETY_MARGIN = 1e-6


@kernel
def compute_lower_bounds(
    state: State, samples: Samples, unpenalised: Fits, tau_index: int, bounds: Floats
) -> None:
    """Fill bounds[window, s] for the current stretch and one quantile, in the user's units.

    The stretch's `bounds` must start as zeros. Its first window must be open (selected by
    `open_window`), and is left open. The basis and the penalties in `state` are overwritten.
    """
    basis = state.basis
    scalars = state.scalars
    spans = samples.spans
    first = scalars.first_window
    end = scalars.end_window
    if end - first < MIN_WINDOWS:
        return
    p = len(basis.edges) - 1
    n = scalars.n
    # Keep the first window's scaled unpenalised β in `trial`, because `finish` overwrites `coef`.
    beta = state.beta_work.trial
    scale_coefficients(state, unpenalised.coef[first, tau_index, 0])
    copy(state.beta_work.coef, beta)
    loss = unpenalised.loss[first, tau_index, 0] / state.design.scale[0]  # the scale of y
    bic_penalty = loss * math.log(n) / n  # BIC's penalty for one predictor, in units of loss
    # Proving a larger rise would rule out no more fits. The first term is BIC's penalty for all p
    # predictors. The second is the mean loss of one row per window, which is about the loss that a
    # fit on the common rows (see below) leaves out.
    target_rise = p * bic_penalty + loss * (end - first) / n
    curvature = n * residual_density(state, loss)  # of the loss, if the residuals are normal
    scalars.ridge = 0.0
    for j in range(1, p + 1):
        # The likely rise without predictor j. The quotient is how far θ, the coefficients in
        # orthonormal coordinates, must move to make β(j) zero.
        likely_rise = 0.5 * curvature * (beta[j] / row_length(state, j)) ** 2
        if not likely_rise > bic_penalty:  # not worth a fit: keep the bound 0, which always holds
            continue
        fill(basis.l1, 0.0)
        basis.l1[j] = PENALTY_FACTOR * target_rise / abs(beta[j])
        # The penalty is likely to take this share off β(j).
        shrinkage = min(0.5 * PENALTY_FACTOR * target_rise / likely_rise, 1.0)
        # If β(j) is likely to stay non-zero, one fit is enough, on the rows common to all windows.
        # More rows can only add to the loss, so that fit's bound holds in each window.
        uses_common_rows = shrinkage < 1.0
        set_window(state, spans[end - 1 if uses_common_rows else first, 0], spans[first, 1])
        _start_shrunk(state, beta, j, shrinkage)
        for window in range(first, end):
            if not uses_common_rows:
                slide_window(state, spans[window, 0], spans[window, 1])
            if finish(state):  # on the common rows, the later calls find the fit already optimal
                _insert_descending(bounds[window], _safe_objective(state, j))
    set_window(state, spans[first, 0], spans[first, 1])


@inlined
def _start_shrunk(state: State, beta: Floats, j: int, shrinkage: float) -> None:
    """Build a basis at `beta` with β(j) shrunk, and the others adjusted as in least squares."""
    penalty_row = state.design.penalty_rows[j]
    theta = state.basis.theta
    combine(state.design.to_theta, beta, theta, len(theta))  # converts β to θ
    step = -shrinkage * beta[j] / dot(penalty_row, penalty_row)
    add_multiple(theta, step, penalty_row, len(theta))
    # If β(j) is shrunk to 0, its penalty row j holds it there. Otherwise the basis starts empty.
    state.row_work.basis_rows[0] = j if shrinkage == 1.0 else EMPTY
    build_basis(state, state.row_work.basis_rows[:1])


@inlined
def _safe_objective(state: State, j: int) -> float:
    """Return the loss plus β(j)'s penalty, less the safety margin, in the user's units."""
    theta = state.basis.theta
    penalty = state.basis.l1[j] * abs(dot(state.design.penalty_rows[j], theta))
    margin = SAFETY_MARGIN * state.scalars.n * math.sqrt(1.0 + dot(theta, theta))
    return (current_loss(state) + penalty - margin) * state.design.scale[0]


@inlined
def _insert_descending(values: Floats, value: float) -> None:
    """Insert `value` among values that are in descending order, and drop the smallest."""
    for i in range(len(values)):
        if value > values[i]:
            values[i], value = value, values[i]
