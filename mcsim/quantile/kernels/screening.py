"""Find the rows that the next pivots can reach, so that a line search need not read the others.

θ is the coefficients in orthonormal coordinates. By the Cauchy-Schwarz inequality, a residual keeps
its sign until θ has moved by |residual|/|row|. So within a ball around θ only the *near rows*, for
which that distance is below the radius, can change sign. `screen` chooses the ball and copies those
rows to `state.near`, where a row's index is its *position*. A *pivot* is one move of θ by the
simplex method. There are n observations and m coefficients.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from numba.cpython.unsafe.numbers import trailing_zeros

from mcsim.quantile.kernels.basis import current_loss, residual_density
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, absolute, count_bits, load, store
from mcsim.quantile.kernels.records import Floats, State
from mcsim.quantile.kernels.signals import poll_signals
from mcsim.quantile.kernels.vectors import add_multiple, combine_at, copy, dot, round_up

# The ball has at least this radius, so that it includes all tied rows in spite of the jitter (the
# noise that is added to y to break ties).
MIN_RADIUS = 1e-7

# The next two constants tune speed. They can change a fit's last bits, but it stays optimal.
# About this many times √(nm) rows are near. More would slow each pivot, and fewer would need more
# screenings.
NEAR_COUNT_FACTOR = 0.75
# On the l1 path, the ball's centre is this share of the radius ahead of θ.
CENTRE_LEAD = 0.65

# A mask that clears the sign bit. An index that passes through it needs no test for negative values
# in the compiled code.
_NON_NEGATIVE = 2**63 - 1


@kernel
def screen(state: State, widening: float) -> None:
    """Choose a new ball around θ and gather its rows, about `widening` times as many as usual.

    On the l1 path the ball is shifted along `theta_work.heading`, so that θ stays in it for longer.
    """
    design = state.design
    basis = state.basis
    near = state.near
    scalars = state.scalars
    heading = state.theta_work.heading
    distance = near.step  # borrowed: `_gather_near_rows` reads it, and a line search overwrites it
    m = len(design.q)
    width = len(basis.theta)
    # The target includes the `width` rows that represent the penalties, and the m rows that θ fits.
    target_count = width + m + widening * NEAR_COUNT_FACTOR * math.sqrt(scalars.n * m)
    has_radius = 0.0 < scalars.radius < math.inf  # 0 after a reset, and inf if all rows were near
    guess = scalars.radius if has_radius else _guess_radius(state, target_count)
    lead = CENTRE_LEAD * guess * dot(heading, heading)  # the heading's length is 1 or 0
    copy(basis.theta, near.centre)
    add_multiple(near.centre, lead, heading, width)
    for i in range(0, scalars.row_count, LANES):
        residual = load(basis.jittered_y, i) - combine_at(design.q, near.centre, i)
        # The penalties' rows have an `inverse_length` of 0, so they are always near.
        store(distance, i, absolute(residual) * load(design.inverse_length, i))
    if 2.0 * target_count > width + scalars.n:  # most rows would be near, so take them all
        scalars.radius = math.inf
    else:
        radius = _adjust_radius(distance[: scalars.row_count], target_count, guess)
        scalars.radius = max(radius, 1.1 * lead)  # θ itself must be inside the ball
    _gather_near_rows(state)
    poll_signals(scalars, m * scalars.row_count)


@inlined
def _gather_near_rows(state: State) -> None:
    """Copy to `state.near` the rows whose distance, in `near.step`, is below the radius."""
    design = state.design
    basis = state.basis
    near = state.near
    scalars = state.scalars
    count = 0
    for i in range(0, scalars.row_count, LANES):
        inside = load(near.step, i) < scalars.radius  # one bit for each row
        while inside:
            near.row[count] = i + trailing_zeros(inside)
            inside &= inside - 1  # clear the lowest set bit
            count += 1
    for position in range(count):
        row = near.row[position] & _NON_NEGATIVE
        near.position[row] = position
        near.residual[position] = basis.jittered_y[row]  # the last loop subtracts the fitted value
        near.sign[position] = basis.sign[row]
        for k in range(len(design.q)):
            near.q[k, position] = design.q[k, row]
    scalars.near_count = round_up(count)
    for position in range(count, scalars.near_count):  # padding
        near.sign[position] = 0.0
        near.row[position] = 0
    for i in range(0, scalars.near_count, LANES):
        store(near.residual, i, load(near.residual, i) - combine_at(near.q, basis.theta, i))


@inlined
def _guess_radius(state: State, target_count: float) -> float:
    """Return the radius that would hold `target_count` rows if the residuals were normal."""
    density = residual_density(state, current_loss(state))
    share_per_radius = 2.0 * density * math.sqrt(len(state.design.q))
    radius = target_count / (state.scalars.n * share_per_radius)
    return radius if MIN_RADIUS < radius < 1.0 else 0.01  # a rough start for `_adjust_radius`


@inlined
def _adjust_radius(distance: Floats, target_count: float, radius: float) -> float:
    """Starting from `radius`, return a radius with about `target_count` distances below it."""
    for _ in range(20):
        count = 0
        for i in range(0, len(distance), LANES):
            count += count_bits(load(distance, i) < radius)
        if 0.8 * target_count < count < 1.25 * target_count:
            break
        if count > target_count and radius == MIN_RADIUS:
            break
        # Take the count to be proportional to the radius, but at most quadruple the radius.
        radius = max(radius * min(target_count / count, 4.0), MIN_RADIUS)
    return radius
