"""Gathering the rows near θ. By Cauchy-Schwarz, no other changes sign within the radius."""

import math

from numba.cpython.unsafe.numbers import trailing_zeros

from mcsim.quantile.kernels.basis import density_of, loss_of
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, absolute, count_bits, load, store
from mcsim.quantile.kernels.records import Floats, State
from mcsim.quantile.kernels.signals import heed_signals
from mcsim.quantile.kernels.vectors import add_multiple, combined, copy, dot, round_up

# The near rows reach at least this far, so that they hold every row that only the jitter parts.
LEAST_RADIUS = 1e-7
# There are about this many times √(nm) of them, which balances pivots against screenings.
NEAR_SHARE = 0.75
# On the path, the centre lies this share of the radius ahead.
LEAD = 0.65

_NO_SIGN = 2**63 - 1  # spares numba's test for a negative index, in the gather


@kernel
def screen(state: State, widening: float) -> None:
    """The ball lies ahead of θ along `theta.heading`, so that it lasts longer."""
    design, basis, near, now = state.design, state.basis, state.near, state.now
    distance, m, width = near.step, len(design.q), len(basis.theta)
    wanted = width + m + widening * NEAR_SHARE * math.sqrt(now.n * m)
    guess = now.radius if 0.0 < now.radius < math.inf else _likely_radius(state, wanted)
    lead = LEAD * guess * dot(state.theta.heading, state.theta.heading)
    copy(basis.theta, near.centre)
    add_multiple(near.centre, lead, state.theta.heading, width)
    for i in range(0, now.rows, LANES):
        residual = load(basis.target, i) - combined(design.q, near.centre, i)
        store(distance, i, absolute(residual) * load(design.closeness, i))
    if 2.0 * wanted > width + now.n:
        now.radius = math.inf
    else:
        now.radius = max(_radius_holding(distance[: now.rows], wanted, guess), 1.1 * lead)
    _gather(state)
    heed_signals(now, m * now.rows)


@inlined
def _gather(state: State) -> None:
    design, basis, near, now = state.design, state.basis, state.near, state.now
    count = 0
    for i in range(0, now.rows, LANES):
        inside = load(near.step, i) < now.radius
        while inside:
            near.row[count] = i + trailing_zeros(inside)
            inside &= inside - 1
            count += 1
    for place in range(count):
        row = near.row[place] & _NO_SIGN
        near.place[row] = place
        near.residual[place], near.side[place] = basis.target[row], basis.side[row]
        for k in range(len(design.q)):
            near.q[k, place] = design.q[k, row]
    now.near = round_up(count)
    for place in range(count, now.near):
        near.side[place], near.row[place] = 0.0, 0
    for i in range(0, now.near, LANES):
        store(near.residual, i, load(near.residual, i) - combined(near.q, basis.theta, i))


@inlined
def _likely_radius(state: State, wanted: float) -> float:
    spread = 2.0 * density_of(state, loss_of(state)) * math.sqrt(len(state.design.q))
    radius = wanted / (state.now.n * spread)
    return radius if LEAST_RADIUS < radius < 1.0 else 0.01


@inlined
def _radius_holding(distance: Floats, wanted: float, radius: float) -> float:
    """From a guess, a radius with about `wanted` of the distances inside it."""
    for _ in range(20):
        count = 0
        for i in range(0, len(distance), LANES):
            count += count_bits(load(distance, i) < radius)
        if 0.8 * wanted < count < 1.25 * wanted or (count > wanted and radius == LEAST_RADIUS):
            break
        radius = max(radius * min(wanted / count, 4.0), LEAST_RADIUS)
    return radius
