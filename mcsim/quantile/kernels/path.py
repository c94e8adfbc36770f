"""The exact l1 path. The solution is constant between breakpoints, and one pivot crosses each."""

import math

from mcsim.quantile.kernels.basis import JITTER, pivots_between_rebuilds, refresh
from mcsim.quantile.kernels.certificate import exact_coefficients
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.finish import update_spreads
from mcsim.quantile.kernels.lanes import LANES, absolute, count_bits, load, store, where
from mcsim.quantile.kernels.line_search import aim_along_edge, enter_basis, line_search, release_row
from mcsim.quantile.kernels.records import Floats, State
from mcsim.quantile.kernels.screening import screen
from mcsim.quantile.kernels.vectors import add_multiple, combine, dot, fill, first_at_most, least

# A dual that drifts with λ more slowly than this share of the penalty's gradient stands still.
STILL = 1e-11
# A piece narrower than this share of its λ is two breakpoints that coincide.
NARROW = 1e-11
# A piece is named by a λ this share of its width below its upper end. At the end itself the next
# piece is optimal too, so a fit at that λ might not give this one.
INSET = 1e-3
# A scaled coefficient below this might be nothing but jitter.
SUSPECT = 1e4 * JITTER
# Stands for an infinite weight, so that 0·weight is 0.
DROPPED = 1e300


@inlined
def most_breakpoints(state: State) -> int:
    return 1000 + 200 * (state.now.n + len(state.basis.edges))


@kernel
def begin_path(state: State, weight: Floats) -> None:
    """From the optimum at λ = 0. From here on `basis.l1` and `spread` are per unit of λ."""
    for j in range(1, len(state.basis.edges)):
        state.basis.l1[j] = min(weight[j - 1] / state.design.scale[j], DROPPED)
    update_spreads(state)
    _set_gradient(state)
    if state.now.near == 0:
        screen(state, 1.0)


@kernel
def _set_gradient(state: State) -> None:
    """Of minus the penalty, which changes only where a slope leaves zero or reaches it."""
    basis, forces = state.basis, state.beta.forces
    for i in range(0, len(forces), LANES):
        store(forces, i, load(basis.side, i) * load(basis.l1, i))
    combine(state.design.penalty_rows, forces, state.theta.gradient, len(forces))
    length = math.sqrt(dot(state.theta.gradient, state.theta.gradient))
    fill(state.theta.heading, 0.0)
    if 0.0 < length < math.inf:
        add_multiple(state.theta.heading, 1.0 / length, state.theta.gradient, len(forces))


@inlined
def next_breakpoint(state: State) -> tuple[float, int, float]:
    """The λ at which a slot's dual first meets its bound, the slot, and the side that it takes.

    The duals are linear in λ: −edges'·pull − λ·edges'·(the penalty rows' pull).
    """
    basis, gradient, width = state.basis, state.theta.gradient, len(state.basis.theta)
    drift, breakpoints = state.slots.drift, state.slots.breakpoints
    combine(basis.edges, gradient, drift, width)
    combine(basis.edges, basis.pull, basis.dual, width)
    slowest = STILL * math.sqrt(dot(gradient, gradient))
    for i in range(0, width, LANES):
        falling, pulled = load(drift, i), load(basis.dual, i)
        approach = absolute(falling) - load(basis.spread, i)
        above, below = load(basis.upper, i) + pulled, 0.0 - pulled - load(basis.lower, i)
        room = where(falling < 0.0, above, below)
        store(breakpoints, i, where(slowest < approach, room / approach, math.inf))
    level = least(breakpoints, width)
    slot = first_at_most(breakpoints, width, level)
    return level, slot, math.copysign(1.0, -drift[slot])


@inlined
def cross_breakpoint(state: State, slot: int, side: float) -> bool:
    """Pivot to the next piece. The edge is flat at a breakpoint, so the first kink ends it."""
    left = state.basis.row[slot]
    release_row(state, slot, side)
    aim_along_edge(state, slot, side)
    place = line_search(state, 0.0, 0.0)
    if place < 0:
        return False
    enter_basis(state, slot, place)
    if state.now.pivots > pivots_between_rebuilds(state):
        refresh(state)
        _set_gradient(state)
        screen(state, 1.0)
    elif min(left, state.basis.row[slot]) < len(state.basis.theta):
        _set_gradient(state)
    return True


@inlined
def is_piece(lower: float, upper: float) -> bool:
    return upper > lower * (1.0 + NARROW)


@inlined
def name_piece(lower: float, upper: float) -> float:
    return upper - INSET * (upper - lower) if upper < math.inf else lower * (1.0 + INSET)


@inlined
def count_selected(state: State) -> int:
    """The non-zero slopes. The penalty rows stand first among the near rows."""
    selected = suspect = 0
    for i in range(0, len(state.basis.theta), LANES):
        outside = 0.0 < absolute(load(state.near.side, i))
        selected += count_bits(outside)
        suspect |= outside & (absolute(load(state.near.residual, i)) < SUSPECT)
    if suspect:
        exact_coefficients(state)
        selected = 0
        for coefficient in state.beta.coef[1:]:
            selected += coefficient != 0.0
    return selected
