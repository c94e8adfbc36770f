"""The basis: how rows enter and leave it, and how it is rebuilt to shed rounding error."""

import math
from typing import Any

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, load, store, where
from mcsim.quantile.kernels.records import ANCHOR, FAR, Floats, Integers, State
from mcsim.quantile.kernels.signals import heed_signals
from mcsim.quantile.kernels.vectors import combine, combined, dot, fill, subtract_outer

# Tied responses make pivots of length zero, which can cycle. So the pivots see the scaled response
# with this much noise. The dual solution holds for any response, and the fit uses the true one.
JITTER = 1e-11
# When the basis is rebuilt, a row that lies this close to the span of the others is left out.
DEPENDENT = 1e-9


@inlined
def pivots_between_rebuilds(state: State) -> int:
    return 400 + 10 * len(state.basis.edges)


@inlined
def slope_of(state: State, side: float) -> float:
    """The check function's slope on one side of an observation's kink; 0 in the basis."""
    return abs(side) * (state.now.tau - 0.5) + 0.5 * side


@inlined
def loss_of(state: State) -> float:
    return state.now.offset - dot(state.basis.pull, state.basis.theta)


@inlined
def density_of(state: State, loss: float) -> float:
    """Roughly that at 0 of normal residuals with this loss."""
    return 0.16 * (4.0 * state.now.tau * (1.0 - state.now.tau)) ** 1.6 * state.now.n / loss


@inlined
def set_side(state: State, place: int, side: float) -> None:
    """Put a near row on one side of its kink, or on it (0)."""
    basis, near = state.basis, state.near
    row = near.row[place]
    if row >= len(basis.theta):
        change = slope_of(state, side) - slope_of(state, near.side[place])
        state.now.offset += change * basis.target[row]
        for k in range(len(near.q)):
            basis.pull[k] += change * near.q[k, place]
    basis.side[row] = near.side[place] = side


@inlined
def assign_slot(state: State, slot: int, row: int) -> None:
    basis, tau = state.basis, state.now.tau
    observed = row >= len(basis.theta)
    basis.row[slot] = row
    basis.lower[slot] = tau - 1.0 if observed else 0.0
    basis.upper[slot] = tau if observed else 0.0
    basis.spread[slot] = 0.0 if observed or row < 0 else basis.l1[row]


@inlined
def express_row(state: State, q: Floats, column: int, rates: Floats) -> None:
    """How fast the fit of the row q[:, column] rises along each edge."""
    combine(state.basis.edges, q[:, column], rates, len(rates))


@inlined
def swap_basis_row(state: State, slot: int, row: int, rates: Floats) -> None:
    """Put a row in a slot: one step of Gauss-Jordan elimination on the edges."""
    edges, edge = state.basis.edges, state.theta.edge
    reciprocal = 1.0 / rates[slot]
    for k in range(len(edges)):
        edge[k] = edges[k, slot] * reciprocal
    subtract_outer(edges, edge, rates)
    for k in range(len(edges)):
        edges[k, slot] = edge[k]
    assign_slot(state, slot, row)
    state.now.pivots += 1


@kernel
def rebuild(state: State, rows: Integers) -> None:
    """Start afresh from the given rows (negative entries are skipped), moving θ onto them."""
    basis, now = state.basis, state.now
    for slot in range(len(basis.edges)):
        fill(basis.edges[slot], 0.0)
        basis.edges[slot, slot] = 1.0
        assign_slot(state, slot, ANCHOR)
    for row in rows:
        if row >= 0:
            _insert(state, row)
            heed_signals(now, 2 * basis.edges.size)
    interpolate(state, basis.theta, now.jitter)
    _take_sides(state)
    now.free = 0
    forget_near(state)


@inlined
def forget_near(state: State) -> None:
    """With all else that would leave a trace of earlier work in the last bits."""
    state.now.near, state.now.pivots, state.now.radius = 0, 0, 0.0
    fill(state.theta.heading, 0.0)


@kernel
def refresh(state: State) -> None:
    """Rebuild the present basis."""
    rows = state.rows.wanted[: len(state.basis.edges)]
    for slot in range(len(rows)):
        rows[slot] = state.basis.row[slot]
    rebuild(state, rows)


@inlined
def _insert(state: State, row: int) -> None:
    rates = state.slots.rates
    express_row(state, state.design.q, row, rates)
    slot = fastest_slot(state, rates, ANCHOR)
    if slot >= 0 and abs(rates[slot]) > DEPENDENT * length_of(state, row):
        swap_basis_row(state, slot, row, rates)


@inlined
def length_of(state: State, row: int) -> float:
    if row >= len(state.basis.theta):
        return 1.0 / state.design.closeness[row]
    return math.sqrt(dot(state.design.penalty_rows[row], state.design.penalty_rows[row]))


@inlined
def fastest_slot(state: State, rates: Floats, kind: int) -> int:
    """The ANCHOR or FREE slot that gives the stablest pivot, or −1."""
    best, fastest = -1, 0.0
    for slot in range(len(state.basis.edges)):
        if state.basis.row[slot] == kind and abs(rates[slot]) > fastest:
            best, fastest = slot, abs(rates[slot])
    return best


@kernel
def interpolate(state: State, theta: Floats, jitter: float) -> None:
    """Move θ along the edges until it fits the basis rows' response, with so much jitter."""
    design, basis, misses = state.design, state.basis, state.slots.misses
    for slot in range(len(design.q)):
        row, miss = basis.row[slot], 0.0
        if row >= 0:
            miss = design.y[row] + jitter * design.jitter[row]
            for k in range(len(design.q)):
                miss -= design.q[k, row] * theta[k]
        misses[slot] = miss
    for k in range(len(design.q)):
        theta[k] += dot(basis.edges[k], misses)


@inlined
def _take_sides(state: State) -> None:
    design, basis, now, dual = state.design, state.basis, state.now, state.rows.dual
    width, m = len(basis.theta), len(design.q)
    for i in range(0, now.rows, LANES):
        target = load(design.y, i) + now.jitter * load(design.jitter, i)
        is_below = target < combined(design.q, basis.theta, i)
        side = where(is_below, -1.0, where(target < FAR, 1.0, 0.0))
        store(basis.target, i, target)
        store(basis.side, i, side)
        store(dual, i, duals_of(state, side))
    basis.side[0] = 0.0
    for row in range(m, width):
        basis.side[row] = 0.0
    for row in basis.row[:m]:
        if row >= 0:
            basis.side[row] = dual[row] = 0.0
    for k in range(m):
        basis.pull[k] = dot(dual[width : now.rows], design.q[k, width:])
    now.offset = dot(dual[width : now.rows], basis.target[width:])


@inlined
def duals_of(state: State, sides: Any) -> Any:
    """As `slope_of`, for lanes of observations."""
    return where(sides < 0.0, state.now.tau - 1.0, sides * state.now.tau)
