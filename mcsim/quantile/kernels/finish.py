"""Finish a fit exactly: pivot from the current basis until the optimality conditions hold.

The objective is: check loss + Σ basis.l1(j)·|β(j)| + scalars.ridge·Σ basis.l2(j)·β(j)²/2.

- θ is the coefficients β in orthonormal coordinates. The matrix `design.q` turns θ back into β.
- A *row* is an observation, or the *penalty row* of a β(j): its residual is −β(j), and its loss is
  the l1 penalty of β(j).
- The *basis* is the rows whose residuals are held at 0. Each of them is in a *slot*.
- A slot's *edge* is the direction of θ that changes the residual of that slot's row alone.
- A *pivot* moves θ along an edge, and puts the row that stops the move into the slot.
- A slot's *dual* is the multiplier that holds its row's residual at 0. θ is optimal when each dual
  is within bounds: [τ − 1, τ] for an observation, and ±`basis.slot_l1` for a penalty row.

Without a ridge penalty this is the simplex method, with steepest edges and steps that cross many
*kinks* (points where a residual is 0). With a ridge penalty, the optimum may interpolate fewer rows
than there are slots. The spare slots are marked FREE, and Newton steps move θ along their edges.

This is numba code (see __init__.py). records.py explains the terms and the arrays. `load` and
`store` handle `LANES` entries at once, so the arrays are padded to a multiple of that length.
"""

import math

from mcsim.quantile.kernels.basis import assign_slot, pivots_between_rebuilds, rebuild_basis
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.free_edges import (
    apply_ridge_hessian,
    claim_free_slot,
    make_slot_free,
    zero_unless_free,
)
from mcsim.quantile.kernels.lanes import (
    LANES,
    broadcast,
    load,
    maximum,
    multiply_add,
    square_root,
    store,
)
from mcsim.quantile.kernels.line_search import (
    BEFORE_FIRST_KINK,
    UNBOUNDED,
    aim_along_edge,
    enter_basis,
    leave_basis,
    line_search,
)
from mcsim.quantile.kernels.records import FREE, STALE, Floats, State
from mcsim.quantile.kernels.screening import screen
from mcsim.quantile.kernels.vectors import (
    add_multiple,
    combine,
    copy,
    dot,
    fill,
    first_at_most,
    least,
)

# An edge's *reduced cost* is the objective's slope along the edge, per unit of θ. It is computed
# from sums whose size is √(n + |gradient|²). A slope below this share of that size counts as 0.
FLAT_TOLERANCE = 1e-13


@kernel
def set_penalty(state: State, l1_weight: Floats, l1: float, l2: float) -> None:
    """Set the scaled problem's penalties from the user's l1 weights and strengths `l1` and `l2`.

    The ridge penalty's weights, `basis.l2`, are set separately by `fitting.set_ridge_weights`.
    """
    basis = state.basis
    # A coefficient is 0 once its penalty exceeds |x'dual|, where x is its scaled column. `max_l1`
    # exceeds that product for any column, so a larger penalty would change nothing.
    max_l1 = 2.0 * state.scalars.n
    for j in range(1, len(basis.edges)):
        # An infinite weight drops a predictor even at l1 = 0, where the product would be nan.
        users_l1 = math.inf if l1_weight[j - 1] == math.inf else l1 * l1_weight[j - 1]
        basis.l1[j] = min(users_l1 / state.design.scale[j], max_l1)
    state.scalars.ridge = l2
    update_dual_bounds(state)


@inlined
def update_dual_bounds(state: State) -> None:
    """Recompute the bounds of each slot's dual, after `basis.l1` has changed."""
    for slot in range(len(state.basis.edges)):
        assign_slot(state, slot, state.basis.row[slot])


@kernel
def finish(state: State) -> bool:
    """Move θ to the optimum, and return whether the optimum was reached.

    On success the slots' duals are in `basis.dual`. Work arrays such as `beta_work.coef` are
    overwritten. A caller that next calls `certify` may ignore a failure: the duality gap shows it.
    """
    basis = state.basis
    scalars = state.scalars
    is_stationary = scalars.free_count == 0  # whether θ is the minimum along the FREE edges
    max_steps = 1000 + 200 * len(basis.edges) + 2 * scalars.n  # a rule of thumb
    for _ in range(max_steps):
        if scalars.pivots > pivots_between_rebuilds(state):
            rebuild_basis(state)
            is_stationary = True  # a rebuilt basis has no FREE slots
        _solve_duals(state)
        if is_stationary and scalars.free_count:
            _refine_duals(state)
        # If θ is stationary, move it off one row. Otherwise take a Newton step, with slot −1.
        slot = _steepest_edge(state) if is_stationary else -1
        if is_stationary and slot < 0:  # no edge is downhill
            return True
        if scalars.near_count == STALE:  # gather the nearby rows, which the line search reads
            screen(state, widening=1.0)
        slope, curvature = _aim_off_row(state, slot) if is_stationary else _aim_newton_step(state)
        position = line_search(state, slope, curvature) if slope < 0.0 else BEFORE_FIRST_KINK
        if position == UNBOUNDED:
            break
        if position >= 0:  # a row has stopped the search
            if slot < 0 or basis.row[slot] == FREE:
                slot = claim_free_slot(state, position)
            enter_basis(state, slot, position)
        # A step that met no kink has ended at the minimum along the FREE edges.
        is_stationary = scalars.free_count == 0 or position == BEFORE_FIRST_KINK
    return False


@inlined
def _solve_duals(state: State) -> None:
    """Fill `basis.dual` with the values that cancel the gradient of the objective's other terms."""
    design = state.design
    basis = state.basis
    beta = state.beta_work.coef
    penalty_gradient = state.beta_work.scratch
    gradient = state.theta_work.gradient
    width = len(basis.theta)
    if state.scalars.ridge > 0.0:
        combine(design.q, basis.theta, beta, width)
    else:
        fill(beta, 0.0)
    for i in range(0, width, LANES):
        ridge_slope = state.scalars.ridge * load(basis.l2, i) * load(beta, i)
        # A penalty row's residual is −β(j), so its sign is the opposite of β(j)'s.
        store(penalty_gradient, i, ridge_slope - load(basis.sign, i) * load(basis.l1, i))
    combine(design.penalty_rows, penalty_gradient, gradient, width)
    add_multiple(gradient, -1.0, basis.dual_sum, width)  # `dual_sum` is minus the loss's gradient
    combine(basis.edges, gradient, basis.dual, width)


@kernel
def _refine_duals(state: State) -> None:
    """Correct the duals by one more Newton step, which may be too small to change θ itself.

    Under a large ridge penalty, the mere rounding of θ leaves a gradient that would be mistaken
    for part of a row's dual.
    """
    basis = state.basis
    work = state.theta_work
    free_gradient = state.slot_work.free_weights
    copy(basis.dual, free_gradient)
    zero_unless_free(state, free_gradient)
    for k in range(len(basis.edges)):
        work.move[k] = -dot(basis.edges[k], free_gradient)
    apply_ridge_hessian(state, work.move, work.move)
    add_multiple(work.gradient, 1.0, work.move, len(free_gradient))
    combine(basis.edges, work.gradient, basis.dual, len(free_gradient))


@inlined
def _steepest_edge(state: State) -> int:
    """Return the slot whose dual is furthest out of bounds per unit of θ, or −1 if none is out."""
    basis = state.basis
    gradient = state.theta_work.gradient
    reduced_costs = state.slot_work.reduced_costs
    for i in range(0, len(reduced_costs), LANES):
        squared_lengths = broadcast(1e-300)  # not 0, or entries past the last slot would give 0/0
        for k in range(len(basis.edges)):
            entries = load(basis.edges, (k, i))
            squared_lengths = multiply_add(entries, entries, squared_lengths)
        dual = load(basis.dual, i)
        excess = maximum(dual - load(basis.upper, i), load(basis.lower, i) - dual)
        store(reduced_costs, i, (load(basis.slot_l1, i) - excess) / square_root(squared_lengths))
    # A FREE slot has no row to release. The loop is skipped if no slot is FREE.
    for slot in range(len(basis.edges) if state.scalars.free_count else 0):
        if basis.row[slot] == FREE:
            reduced_costs[slot] = 0.0
    steepest = least(reduced_costs, len(reduced_costs))
    if steepest < -FLAT_TOLERANCE * math.sqrt(state.scalars.n + dot(gradient, gradient)):
        return first_at_most(reduced_costs, len(reduced_costs), steepest)
    return -1


@inlined
def _aim_off_row(state: State, slot: int) -> tuple[float, float]:
    """Release a slot's row and aim along its edge. Return the objective's slope and curvature."""
    basis = state.basis
    dual = basis.dual[slot]
    sign = 1.0 if dual > 0.0 else -1.0
    slope = basis.slot_l1[slot] - max(dual - basis.upper[slot], basis.lower[slot] - dual)
    leave_basis(state, slot, sign)
    curvature = 0.0
    if state.scalars.ridge > 0.0:
        squared_length = make_slot_free(state, slot)
        if squared_length > 0.0:  # the edge has been scaled to length 1 in the penalty's metric
            slope = slope / math.sqrt(squared_length)
            curvature = state.scalars.ridge
    aim_along_edge(state, slot, sign)
    return slope, curvature


@inlined
def _aim_newton_step(state: State) -> tuple[float, float]:
    """Aim at the minimum along the FREE edges. Return the objective's slope and curvature.

    This zeroes `basis.dual` at the other slots. The next `_solve_duals` recomputes those duals.
    """
    basis = state.basis
    free_gradient = basis.dual  # a FREE slot's dual is the objective's slope along its edge
    zero_unless_free(state, free_gradient)
    for k in range(len(basis.edges)):
        state.theta_work.direction[k] = -dot(basis.edges[k], free_gradient)
    squared_length = dot(free_gradient, free_gradient)
    return -squared_length, state.scalars.ridge * squared_length
