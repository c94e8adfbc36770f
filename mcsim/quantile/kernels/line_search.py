"""The exact line search: move θ along a direction to the minimum of the objective.

θ is the coefficients in orthonormal coordinates. Along a line, the objective's slope jumps up at
each *kink*, where a row's residual crosses 0. The search passes kinks in order until the slope is
no longer negative. A *step* is a distance along the line, in multiples of the direction.

The search reads only the *near rows*: those whose kinks are within a *ball* around `near.centre`.
screening.py copies them to `state.near`, and a row's index in that copy is its *position*.

The last three functions serve a pivot, which replaces the row in one *slot* of the *basis* (the
rows that θ interpolates). The slot's *edge* is the direction that moves θ off that row alone.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.basis import compute_rates, set_sign, swap_basis_row
from mcsim.quantile.kernels.compiling import inlined
from mcsim.quantile.kernels.lanes import (
    LANES,
    broadcast,
    load,
    maximum,
    min_of_lanes,
    minimum,
    multiply_add,
    store,
    sum_of_lanes,
    where,
)
from mcsim.quantile.kernels.records import State
from mcsim.quantile.kernels.screening import screen
from mcsim.quantile.kernels.signals import poll_signals
from mcsim.quantile.kernels.vectors import add_multiple, combine_at, first_at_most, least

# What `line_search` returns when no row stops it.
BEFORE_FIRST_KINK = -1  # the minimum lies before the first kink
BETWEEN_KINKS = -2  # the minimum lies between two kinks, and the search has crossed at least one
UNBOUNDED = -3  # no kink lies ahead, so the direction is flat

# A row whose fitted value changes by less than this per unit of θ is parallel to the direction.
PARALLEL_TOLERANCE = 1e-11


@inlined
def line_search(state: State, slope: float, curvature: float) -> int:
    """Move θ to the minimum along `theta_work.direction`.

    `slope` and `curvature` are the objective's derivatives at the start. Return the position of
    the row whose kink is the minimum, or else one of the negative codes above. The signs of the
    rows that are crossed are updated. `state.near` must be up to date, and may be gathered again.
    """
    basis = state.basis
    near = state.near
    scalars = state.scalars
    ending = BEFORE_FIRST_KINK
    widening = 1.0
    while True:
        poll_signals(scalars, len(basis.edges) * (8 * len(basis.theta) + scalars.near_count))
        max_step, direction_length = _step_to_boundary(state)
        step = _ratio_test(state, PARALLEL_TOLERANCE * direction_length)
        # Visit the kinks within the ball, nearest first. At a given step, the objective's slope is
        # slope + curvature·step, because `slope` includes the jump of each kink that is passed.
        while step < max_step and (curvature == 0.0 or slope + curvature * step < 0.0):
            position = first_at_most(near.step, scalars.near_count, step)
            row = near.row[position]
            is_penalty_row = row < len(basis.l1)  # such a row represents the l1 penalty of β(row)
            # The slope of a row's loss jumps from −l1 to l1, or for an observation from τ − 1 to τ.
            jump = 2.0 * basis.l1[row] if is_penalty_row else 1.0
            slope += abs(near.rate[position]) * jump
            if slope + curvature * step >= 0.0:
                _move(state, step)
                return position
            set_sign(state, position, -near.sign[position])
            near.step[position] = math.inf  # so that `least` finds the next kink
            ending = BETWEEN_KINKS
            step = least(near.step, scalars.near_count)
        if curvature > 0.0 and slope + curvature * max_step >= 0.0:  # the minimum is in the ball
            _move(state, -slope / curvature)
            return ending
        if not max_step < math.inf:
            return UNBOUNDED
        # The minimum is outside the ball. Move to its boundary, and gather new near rows there.
        _move(state, max_step)
        slope += curvature * max_step
        screen(state, widening)
        widening *= 2.0


@inlined
def _step_to_boundary(state: State) -> tuple[float, float]:
    """Return the step to the boundary of the near rows' ball, and the direction's length."""
    squares = broadcast(0.0)
    products = broadcast(0.0)
    squared_offsets = broadcast(0.0)
    for i in range(0, len(state.basis.theta), LANES):
        direction = load(state.theta_work.direction, i)
        offset = load(state.basis.theta, i) - load(state.near.centre, i)
        squares = multiply_add(direction, direction, squares)
        products = multiply_add(direction, offset, products)
        squared_offsets = multiply_add(offset, offset, squared_offsets)
    # |offset + step·direction| = radius is the equation a·step² + 2b·step = c.
    a = sum_of_lanes(squares)
    b = sum_of_lanes(products)
    c = max(state.scalars.radius**2 - sum_of_lanes(squared_offsets), 0.0)
    return (math.sqrt(b * b + a * c) - b) / a, math.sqrt(a)


@inlined
def _ratio_test(state: State, min_rate: float) -> float:
    """Fill `near.step` with the step to each near row's kink, and return the shortest.

    The step is infinite for a row whose residual shrinks no faster than `min_rate`.
    """
    near = state.near
    shortest = broadcast(math.inf)
    for i in range(0, state.scalars.near_count, LANES):
        rate = combine_at(near.q, state.theta_work.direction, i)
        sign = load(near.sign, i)
        store(near.rate, i, rate)
        shrink_rate = rate * sign
        distance = maximum(load(near.residual, i) * sign, 0.0)
        step = where(min_rate < shrink_rate, distance / shrink_rate, math.inf)
        store(near.step, i, step)
        shortest = minimum(shortest, step)
    return min_of_lanes(shortest)


@inlined
def _move(state: State, step: float) -> None:
    add_multiple(state.basis.theta, step, state.theta_work.direction, len(state.basis.theta))
    add_multiple(state.near.residual, -step, state.near.rate, state.scalars.near_count)


@inlined
def aim_along_edge(state: State, slot: int, sign: float) -> None:
    """Aim the search along the slot's edge, so that the slot's row gets a residual of this sign."""
    for k in range(len(state.basis.edges)):
        state.theta_work.direction[k] = -sign * state.basis.edges[k, slot]


@inlined
def leave_basis(state: State, slot: int, sign: float) -> None:
    """Record that the slot's row, if it has one, is about to get a residual of this sign."""
    row = state.basis.row[slot]
    if row >= 0:  # a negative value marks a slot without a row
        set_sign(state, state.near.position[row], sign)


@inlined
def enter_basis(state: State, slot: int, position: int) -> None:
    """Put the near row at `position` into the slot."""
    rates = state.slot_work.rates
    compute_rates(state, state.near.q, position, rates)
    swap_basis_row(state, slot, state.near.row[position], rates)
    set_sign(state, position, 0.0)
