"""The exact line search, which looks only at the rows near enough to be met."""

import math

from mcsim.quantile.kernels.basis import express_row, set_side, swap_basis_row
from mcsim.quantile.kernels.compiling import inlined
from mcsim.quantile.kernels.lanes import (
    LANES,
    load,
    maximum,
    minimum,
    multiply_add,
    repeat,
    smallest,
    store,
    total,
    where,
)
from mcsim.quantile.kernels.records import State
from mcsim.quantile.kernels.screening import screen
from mcsim.quantile.kernels.signals import heed_signals
from mcsim.quantile.kernels.vectors import add_multiple, combined, first_at_most, least

# How a search ends when no row stops it.
SMOOTH = -1  # at a minimum between kinks, having crossed none
CROSSED = -2  # likewise, having crossed some
ENDLESS = -3  # nothing lies ahead: the direction is flat

# A row whose fit changes more slowly than this, per unit of θ, is parallel to the direction.
PARALLEL = 1e-11


@inlined
def line_search(state: State, slope: float, curvature: float) -> int:
    """Move θ to the minimum along `theta.direction`. Return the place of the row that stops it.

    `slope` and `curvature` are the objective's, at the start. Each kink adds to the slope.
    """
    basis, near = state.basis, state.near
    outcome, widening = SMOOTH, 1.0
    while True:
        heed_signals(state.now, len(basis.edges) * (8 * len(basis.theta) + state.now.near))
        limit, length = _room_ahead(state)
        step = _ratio_test(state, PARALLEL * length)
        while step < limit and (curvature == 0.0 or slope + curvature * step < 0.0):
            place = first_at_most(near.step, state.now.near, step)
            row = near.row[place]
            slope += abs(near.rate[place]) * (2.0 * basis.l1[row] if row < len(basis.l1) else 1.0)
            if slope + curvature * step >= 0.0:
                _move(state, step)
                return place
            set_side(state, place, -near.side[place])
            near.step[place], outcome = math.inf, CROSSED
            step = least(near.step, state.now.near)
        if curvature > 0.0 and slope + curvature * limit >= 0.0:
            _move(state, -slope / curvature)
            return outcome
        if not limit < math.inf:
            return ENDLESS
        _move(state, limit)
        slope += curvature * limit
        screen(state, widening)
        widening *= 2.0


@inlined
def _room_ahead(state: State) -> tuple[float, float]:
    """The step that leaves the ball in which the near rows suffice, and the direction's length."""
    squares, products, distances = repeat(0.0), repeat(0.0), repeat(0.0)
    for i in range(0, len(state.basis.theta), LANES):
        direction = load(state.theta.direction, i)
        moved = load(state.basis.theta, i) - load(state.near.centre, i)
        squares = multiply_add(direction, direction, squares)
        products = multiply_add(direction, moved, products)
        distances = multiply_add(moved, moved, distances)
    a, b, c = total(squares), total(products), max(state.now.radius**2 - total(distances), 0.0)
    return (math.sqrt(b * b + a * c) - b) / a, math.sqrt(a)


@inlined
def _ratio_test(state: State, slowest: float) -> float:
    """Find the step to each near row's kink, and return the shortest."""
    near, shortest = state.near, repeat(math.inf)
    for i in range(0, state.now.near, LANES):
        rate, side = combined(near.q, state.theta.direction, i), load(near.side, i)
        store(near.rate, i, rate)
        approach, distance = rate * side, maximum(load(near.residual, i) * side, 0.0)
        step = where(slowest < approach, distance / approach, math.inf)
        store(near.step, i, step)
        shortest = minimum(shortest, step)
    return smallest(shortest)


@inlined
def _move(state: State, step: float) -> None:
    add_multiple(state.basis.theta, step, state.theta.direction, len(state.basis.theta))
    add_multiple(state.near.residual, -step, state.near.rate, state.now.near)


@inlined
def aim_along_edge(state: State, slot: int, side: float) -> None:
    """Search in the direction that gives the slot's row a residual of sign `side`."""
    for k in range(len(state.basis.edges)):
        state.theta.direction[k] = -side * state.basis.edges[k, slot]


@inlined
def release_row(state: State, slot: int, side: float) -> None:
    row = state.basis.row[slot]
    if row >= 0:
        set_side(state, state.near.place[row], side)


@inlined
def enter_basis(state: State, slot: int, place: int) -> None:
    rates = state.slots.rates
    express_row(state, state.near.q, place, rates)
    swap_basis_row(state, slot, state.near.row[place], rates)
    set_side(state, place, 0.0)
