"""Gathering the rows near θ. By Cauchy-Schwarz, no other changes sign within the radius."""

import math

from numba.cpython.unsafe.numbers import trailing_zeros

from .basis import density_of, loss_of
from .compiling import inlined, kernel
from .lanes import LANES, absolute, count_bits, load, store
from .records import Floats, State
from .signals import heed_signals
from .vectors import combine, copy, round_up

# The near rows reach at least this far, so that they hold every row that only the jitter parts.
LEAST_RADIUS = 1e-7
# There are about this many times √(nm) of them, which balances pivots against screenings.
NEAR_SHARE = 1.0

_NO_SIGN = 2**63 - 1  # spares numba's test for a negative index, in the gather


@kernel
def screen(state: State, widening: float) -> None:
    combine(state.design.q, state.basis.theta, state.rows.fit, state.now.rows)
    heed_signals(state.now, len(state.design.q) * state.now.rows)
    gather_near(state, widening)


@kernel
def gather_near(state: State, widening: float) -> None:
    """Where `rows.fit` is the present fit."""
    design, basis, near, now = state.design, state.basis, state.near, state.now
    fit, distance, m = state.rows.fit, near.step, len(design.q)
    for i in range(0, now.rows, LANES):
        residual = load(basis.target, i) - load(fit, i)
        store(distance, i, absolute(residual) * load(design.closeness, i))
    wanted = len(basis.theta) + m + widening * NEAR_SHARE * math.sqrt(now.n * m)
    if 2.0 * wanted > len(basis.theta) + now.n:
        now.radius = math.inf
    else:
        guess = now.radius if 0.0 < now.radius < math.inf else _likely_radius(state, wanted)
        now.radius = _radius_holding(distance[: now.rows], wanted, guess)
    count = 0
    for i in range(0, now.rows, LANES):
        inside = load(distance, i) < now.radius
        while inside:
            near.row[count] = i + trailing_zeros(inside)
            inside &= inside - 1
            count += 1
    for place in range(count):
        row = near.row[place] & _NO_SIGN
        near.place[row] = place
        near.residual[place], near.side[place] = basis.target[row] - fit[row], basis.side[row]
    for k in range(m):
        source, gathered = design.q[k], near.q[k]
        for place in range(count):
            gathered[place] = source[near.row[place] & _NO_SIGN]
    now.near = round_up(count)
    for place in range(count, now.near):
        near.side[place], near.row[place] = 0.0, 0
    copy(basis.theta, near.centre)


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
