"""The exact finish at a given penalty: pivot until the optimality conditions hold.

Without a ridge penalty this is the simplex method, with steepest edges and steps that cross many
kinks. With one, the optimum may lie off a vertex, and Newton steps move along the FREE edges.
"""

import math

from mcsim.quantile.kernels.basis import assign_slot, pivots_between_rebuilds, refresh
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.free_edges import claim_free_slot, free_slot, keep_free, ridge_pull
from mcsim.quantile.kernels.lanes import (
    LANES,
    load,
    maximum,
    multiply_add,
    repeat,
    square_root,
    store,
)
from mcsim.quantile.kernels.line_search import (
    ENDLESS,
    SMOOTH,
    aim_along_edge,
    enter_basis,
    line_search,
    release_row,
)
from mcsim.quantile.kernels.records import FREE, Floats, State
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

# An edge is flat if its slope per unit of θ is below this share of the sums that make the slope.
FLAT = 1e-13


@kernel
def set_penalty(state: State, weight: Floats, l1: float, l2: float) -> None:
    """Turn the user's penalties into the scaled problem's."""
    basis = state.basis
    sure_zero = 2.0 * state.now.n  # more than any dual solution can pull on a scaled column
    for j in range(1, len(basis.edges)):
        slope = math.inf if weight[j - 1] == math.inf else l1 * weight[j - 1]
        basis.l1[j] = min(slope / state.design.scale[j], sure_zero)
    state.now.ridge = l2
    update_spreads(state)


@inlined
def update_spreads(state: State) -> None:
    for slot in range(len(state.basis.edges)):
        assign_slot(state, slot, state.basis.row[slot])


@kernel
def finish(state: State) -> bool:
    """Leave θ at the optimum, and the slots' dual values in `basis.dual`. False if it gave up."""
    basis, now = state.basis, state.now
    run_seeded = now.free == 0  # whether θ is the minimum along the FREE edges
    for _ in range(1000 + 200 * len(basis.edges) + 2 * now.n):  # a cap; the gap reports a hit
        if now.pivots > pivots_between_rebuilds(state):
            refresh(state)
            run_seeded = True
        _solve_duals(state)
        if run_seeded and now.free:
            _refine_duals(state)
        slot = _steepest_edge(state) if run_seeded else -1
        if run_seeded and slot < 0:
            return True
        if now.near == 0:
            screen(state, 1.0)
        slope, curvature = _aim_off_slot(state, slot) if run_seeded else _aim_newton(state)
        place = line_search(state, slope, curvature) if slope < 0.0 else SMOOTH
        if place == ENDLESS:
            break
        if place >= 0:
            if slot < 0 or basis.row[slot] == FREE:
                slot = claim_free_slot(state, place)
            enter_basis(state, slot, place)
        run_seeded = now.free == 0 or place == SMOOTH
    return False


@inlined
def _solve_duals(state: State) -> None:
    """The slots' dual values are those that cancel the gradient of all else."""
    design, basis, beta, gradient = state.design, state.basis, state.beta, state.theta.gradient
    width = len(basis.theta)
    if state.now.ridge > 0.0:
        combine(design.q, basis.theta, beta.coef, width)
    else:
        fill(beta.coef, 0.0)
    for i in range(0, width, LANES):
        ridge = state.now.ridge * load(basis.l2, i) * load(beta.coef, i)
        store(beta.forces, i, ridge - load(basis.side, i) * load(basis.l1, i))
    combine(design.penalty_rows, beta.forces, gradient, width)
    add_multiple(gradient, -1.0, basis.pull, width)
    combine(basis.edges, gradient, basis.dual, width)


@kernel
def _refine_duals(state: State) -> None:
    """Take the duals a Newton step on, though the step may be too small for θ to hold.

    Under a stiff ridge, the mere rounding of θ leaves a force that would pass for a row's dual.
    """
    basis, theta, left_over = state.basis, state.theta, state.slots.shares
    copy(basis.dual, left_over)
    keep_free(state, left_over)
    for k in range(len(basis.edges)):
        theta.move[k] = -dot(basis.edges[k], left_over)
    ridge_pull(state, theta.move, theta.move)
    add_multiple(theta.gradient, 1.0, theta.move, len(left_over))
    combine(basis.edges, theta.gradient, basis.dual, len(left_over))


@inlined
def _steepest_edge(state: State) -> int:
    """The slot whose dual is furthest out of bounds per unit of θ, or −1 if none is."""
    basis, gradient, slopes = state.basis, state.theta.gradient, state.slots.slopes
    for i in range(0, len(slopes), LANES):
        squares = repeat(1e-300)
        for k in range(len(basis.edges)):
            entries = load(basis.edges, (k, i))
            squares = multiply_add(entries, entries, squares)
        dual = load(basis.dual, i)
        outside = maximum(dual - load(basis.upper, i), load(basis.lower, i) - dual)
        store(slopes, i, (load(basis.spread, i) - outside) / square_root(squares))
    for slot in range(len(basis.edges) if state.now.free else 0):
        if basis.row[slot] == FREE:
            slopes[slot] = 0.0
    steepest = least(slopes, len(slopes))
    if steepest < -FLAT * math.sqrt(state.now.n + dot(gradient, gradient)):
        return first_at_most(slopes, len(slopes), steepest)
    return -1


@inlined
def _aim_off_slot(state: State, slot: int) -> tuple[float, float]:
    """Let go of a slot's row. Return the objective's slope and curvature along its edge."""
    basis, dual = state.basis, state.basis.dual[slot]
    side = 1.0 if dual > 0.0 else -1.0
    slope = basis.spread[slot] - max(dual - basis.upper[slot], basis.lower[slot] - dual)
    release_row(state, slot, side)
    curvature = 0.0
    if state.now.ridge > 0.0:
        squared_length = free_slot(state, slot)
        if squared_length > 0.0:
            slope, curvature = slope / math.sqrt(squared_length), state.now.ridge
    aim_along_edge(state, slot, side)
    return slope, curvature


@inlined
def _aim_newton(state: State) -> tuple[float, float]:
    basis, gradient = state.basis, state.basis.dual
    keep_free(state, gradient)
    for k in range(len(basis.edges)):
        state.theta.direction[k] = -dot(basis.edges[k], gradient)
    squared_length = dot(gradient, gradient)
    return -squared_length, state.now.ridge * squared_length
