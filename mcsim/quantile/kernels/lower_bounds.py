"""Compute lower bounds on the loss of any fit with s predictors, to end a search for λ early.

Rank the predictors by the least loss that a fit without them can reach, largest first. A fit with s
predictors leaves out one of the first s + 1, so its loss is at least the (s + 1)-th in that order.

The least loss without predictor j is at least the optimal objective with an l1 penalty on j alone.
The two are equal once the penalty makes β(j) zero. That penalised fit takes some dozens of pivots
(simplex steps) in one window of observations, but only a few more in the next window. So the bounds
are computed for a whole *stretch* at once: a run of windows that overlap closely. A *rise* is how
far the loss goes up from that of the unpenalised fit.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.basis import build_basis, current_loss, residual_density, row_length
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.finish import finish
from mcsim.quantile.kernels.fitting import scale_coefficients
from mcsim.quantile.kernels.records import Fits, Floats, Samples, State
from mcsim.quantile.kernels.sliding import slide_window
from mcsim.quantile.kernels.vectors import add_multiple, combine, copy, dot, fill
from mcsim.quantile.kernels.windows import set_window

# In a stretch of fewer windows, the bounds would cost more pivots than they save.
MIN_WINDOWS = 4
# At the unpenalised fit, the penalty is this many times the rise in loss that is to be proved. It
# must be larger than that rise, because the coefficient then shrinks.
PENALTY_FACTOR = 1.3
# A bound is lowered by this share of the response's scale for each row, far more than any rounding.
SAFETY_MARGIN = 1e-6


@kernel
def compute_lower_bounds(
    state: State, samples: Samples, unpenalised: Fits, t: int, bounds: Floats
) -> None:
    """Fill bounds[window, s] for the current stretch at quantile t, in the user's units.

    The stretch's `bounds` must start as zeros. Its first window must be open, and is open again
    afterwards. The basis and the penalties in `state` are overwritten.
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
    beta = state.beta_work.trial  # the first window's unpenalised coefficients, scaled
    scale_coefficients(state, unpenalised.coef[first, t, 0])
    copy(state.beta_work.coef, beta)
    loss = unpenalised.loss[first, t, 0] / state.design.scale[0]
    bic_penalty = loss * math.log(n) / n  # BIC's penalty for one predictor, in units of loss
    # Proving a larger rise in the loss than this would rule out no more fits.
    target_rise = p * bic_penalty + loss * (end - first) / n
    curvature = n * residual_density(state, loss)  # of the loss, if the residuals are normal
    scalars.ridge = 0.0
    for j in range(1, p + 1):
        likely_rise = 0.5 * curvature * (beta[j] / row_length(state, j)) ** 2  # without predictor j
        if not likely_rise > bic_penalty:  # a weak predictor keeps the bound 0, which always holds
            continue
        fill(basis.l1, 0.0)
        basis.l1[j] = PENALTY_FACTOR * target_rise / abs(beta[j])
        # The penalty is likely to take this share off β(j).
        shrinkage = min(0.5 * PENALTY_FACTOR * target_rise / likely_rise, 1.0)
        # A strong predictor needs only one fit, on the rows that all the windows have in common.
        # More rows can only add to the loss, so that fit's bound holds in each window.
        is_strong = shrinkage < 1.0
        set_window(state, spans[end - 1 if is_strong else first, 0], spans[first, 1])
        _start_shrunk(state, beta, j, shrinkage)
        for window in range(first, end):
            if not is_strong:
                slide_window(state, spans[window, 0], spans[window, 1])
            if finish(state):
                _insert_descending(bounds[window], _safe_objective(state, j))
    set_window(state, spans[first, 0], spans[first, 1])


@inlined
def _start_shrunk(state: State, beta: Floats, j: int, shrinkage: float) -> None:
    """Start from `beta` with β(j) shrunk, and the others adjusted as in least squares."""
    penalty_row = state.design.penalty_rows[j]
    theta = state.basis.theta
    combine(state.design.to_theta, beta, theta, len(theta))
    step = -shrinkage * beta[j] / dot(penalty_row, penalty_row)
    add_multiple(theta, step, penalty_row, len(theta))
    # Row j in the basis holds β(j) at 0. With −1, the basis starts without a row.
    state.row_work.basis_rows[0] = j if shrinkage == 1.0 else -1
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
