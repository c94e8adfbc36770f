"""Follow the exact l1 path, which is the solution under an l1 penalty, upward from λ = 0.

The solution is constant between *breakpoints* of λ, and the interval between two breakpoints is a
*piece*. search.py and entries.py step from piece to piece with the functions here.

The solution passes through the rows of the *basis*, each of which is in a *slot*. A slot's *dual*
is the multiplier that holds its row's residual at 0, and the solution is optimal while every dual
is within its bounds. Within a piece the duals are linear in λ. The piece ends where a dual meets
its bound, and a *pivot* then replaces that slot's row.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.basis import JITTER, pivots_between_rebuilds, rebuild_basis
from mcsim.quantile.kernels.certificate import compute_exact_coefficients
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.finish import update_dual_bounds
from mcsim.quantile.kernels.lanes import LANES, absolute, count_bits, load, store, where
from mcsim.quantile.kernels.line_search import aim_along_edge, enter_basis, leave_basis, line_search
from mcsim.quantile.kernels.records import STALE, Floats, State
from mcsim.quantile.kernels.screening import screen
from mcsim.quantile.kernels.vectors import add_multiple, combine, dot, fill, first_at_most, least

# A dual counts as never meeting its bound if its speed of approach, per unit of λ, is below this
# share of the length of the penalty's gradient.
DRIFT_TOLERANCE = 1e-11
# Two breakpoints coincide if they differ by less than this share of their λ.
MIN_PIECE_WIDTH = 1e-11
# A piece's reported λ is this share of the piece's width below its upper end. At the end itself the
# next piece is optimal too, so a fit at that λ could return either solution.
LAMBDA_INSET = 1e-3
# A scaled coefficient below this might be nothing but jitter, the noise that breaks ties.
JITTER_LIMIT = 1e4 * JITTER
# This replaces an infinite weight, which drops a predictor. It is finite so that 0·weight is 0.
HUGE_WEIGHT = 1e300


@inlined
def max_breakpoints(state: State) -> int:
    """Return the number of breakpoints after which a walk along the path gives up."""
    return 1000 + 200 * (state.scalars.n + len(state.basis.edges))


@kernel
def begin_path(state: State, l1_weight: Floats) -> None:
    """Prepare to follow the path from the current basis, which must be optimal at λ = 0.

    From here on, `basis.l1` and `basis.slot_l1` are per unit of λ.
    """
    for j in range(1, len(state.basis.edges)):
        state.basis.l1[j] = min(l1_weight[j - 1] / state.design.scale[j], HUGE_WEIGHT)
    update_dual_bounds(state)
    _update_gradient(state)
    if state.scalars.near_count == STALE:  # gather the nearby rows, which the line search reads
        screen(state, widening=1.0)


@kernel
def _update_gradient(state: State) -> None:
    """Put minus the penalty's gradient in `theta_work.gradient`, and its direction in `heading`.

    The gradient changes only where a coefficient leaves zero or reaches it.
    """
    basis = state.basis
    work = state.theta_work
    in_beta = state.beta_work.scratch
    for i in range(0, len(in_beta), LANES):
        store(in_beta, i, load(basis.sign, i) * load(basis.l1, i))
    combine(state.design.penalty_rows, in_beta, work.gradient, len(in_beta))
    length = math.sqrt(dot(work.gradient, work.gradient))
    fill(work.heading, 0.0)
    if 0.0 < length < math.inf:
        add_multiple(work.heading, 1.0 / length, work.gradient, len(in_beta))


@inlined
def next_breakpoint(state: State) -> tuple[float, int, float]:
    """Return the next breakpoint's λ, the slot whose row leaves there, and that row's new sign.

    The duals are −edges'·dual_sum − λ·edges'·gradient. In the last piece, λ is infinite. This
    overwrites `basis.dual` with minus the duals at λ = 0.
    """
    basis = state.basis
    gradient = state.theta_work.gradient
    width = len(basis.theta)
    drift = state.slot_work.drift
    breakpoints = state.slot_work.breakpoints
    combine(basis.edges, gradient, drift, width)
    combine(basis.edges, basis.dual_sum, basis.dual, width)
    min_speed = DRIFT_TOLERANCE * math.sqrt(dot(gradient, gradient))
    for i in range(0, width, LANES):
        fall_rate = load(drift, i)
        minus_dual = load(basis.dual, i)
        speed = absolute(fall_rate) - load(basis.slot_l1, i)  # a penalty row's bounds widen with λ
        to_upper = load(basis.upper, i) + minus_dual
        to_lower = 0.0 - minus_dual - load(basis.lower, i)
        distance = where(fall_rate < 0.0, to_upper, to_lower)  # to the bound ahead, from λ = 0
        store(breakpoints, i, where(min_speed < speed, distance / speed, math.inf))
    lam = least(breakpoints, width)
    slot = first_at_most(breakpoints, width, lam)
    return lam, slot, math.copysign(1.0, -drift[slot])


@inlined
def cross_breakpoint(state: State, slot: int, sign: float) -> bool:
    """Pivot to the next piece, and return whether a row was found to enter the basis.

    `slot` and `sign` come from `next_breakpoint`. At a breakpoint, moving off the slot's row leaves
    the objective flat, so the first row whose residual reaches 0 ends the move.
    """
    leaving_row = state.basis.row[slot]
    leave_basis(state, slot, sign)
    aim_along_edge(state, slot, sign)
    position = line_search(state, 0.0, 0.0)
    if position < 0:  # no row stopped the move
        return False
    enter_basis(state, slot, position)
    if state.scalars.pivots > pivots_between_rebuilds(state):
        rebuild_basis(state)
        _update_gradient(state)
        screen(state, widening=1.0)
    elif min(leaving_row, state.basis.row[slot]) < len(state.basis.theta):
        _update_gradient(state)  # a penalty row (these come first) may have left or entered
    return True


@inlined
def is_piece(lower_lam: float, upper_lam: float) -> bool:
    """Return whether two breakpoints are far enough apart to have a piece between them."""
    return upper_lam > lower_lam * (1.0 + MIN_PIECE_WIDTH)


@inlined
def piece_lambda(lower_lam: float, upper_lam: float) -> float:
    """Return the λ that is reported for the piece between two breakpoints."""
    if upper_lam < math.inf:
        return upper_lam - LAMBDA_INSET * (upper_lam - lower_lam)
    return lower_lam * (1.0 + LAMBDA_INSET)


@inlined
def count_selected(state: State) -> int:
    """Return the number of predictors whose coefficient is not 0.

    `state.near` must be up to date. Its first rows are the *penalty rows*, one for each
    coefficient, and their residuals are minus the coefficients.
    """
    selected = 0
    doubtful = 0  # bits for the coefficients that might be 0 without the jitter
    for i in range(0, len(state.basis.theta), LANES):
        non_zero = 0.0 < absolute(load(state.near.sign, i))
        selected += count_bits(non_zero)
        doubtful |= non_zero & (absolute(load(state.near.residual, i)) < JITTER_LIMIT)
    if doubtful:
        compute_exact_coefficients(state)
        selected = 0
        for coefficient in state.beta_work.coef[1:]:
            selected += coefficient != 0.0
    return selected
