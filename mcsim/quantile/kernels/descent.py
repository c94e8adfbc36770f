"""Coordinate descent on a smoothed loss: the cold start that brings θ near the optimum.

On the check loss itself coordinate descent sticks at kinks. So each kink is rounded over a band
of residuals, and the band shrinks until it holds a few rows per coefficient. Each round takes one
gradient from the data and then sweeps over a quadratic model, at O(m) per coordinate that moves.
"""

import math

from .compiling import inlined, kernel
from .lanes import LANES, absolute, count_bits, load, maximum, minimum, repeat, store, total
from .records import Floats, State
from .vectors import add_multiple, combine, copy, dot, fill

# These trade rounds here against pivots in the finish. None of them affects the answer.
ROUNDS = 60
SWEEPS = 30
SHRINK = 0.3
SETTLED = 0.2  # the band shrinks once a round moves the fit by less than this share of it
ROWS_PER_COEFFICIENT = 3


@kernel
def descend(state: State) -> None:
    """Leave an approximate solution, with exact zeros, in `scratch.beta`."""
    design, scratch, now = state.design, state.scratch, state.now
    beta, trial, gram = scratch.beta, scratch.direction, state.basis.edges
    width, m = len(beta), len(gram)
    for j in range(m):
        for k in range(m):
            gram[j, k] = dot(design.to_theta[j], design.to_theta[k])
    fill(beta, 0.0)
    band, caution = 2.0, 1.0
    combine(design.x, beta, scratch.residual, now.rows)
    value, inside = _smoothed(state, beta, band)
    for _ in range(ROUNDS):
        for j in range(m):
            scratch.gradient[j] = dot(scratch.dual[width : now.rows], design.x[j, width:])
        while True:
            moved = _minimise_model(state, caution * (inside + 1) / (2.0 * band))
            combine(design.x, trial, scratch.residual, now.rows)
            trial_value, trial_inside = _smoothed(state, trial, band)
            if not (trial_value > value and moved > 0.01 * band):
                break
            caution *= 3.0
        copy(trial, beta)
        value, inside = trial_value, trial_inside
        if moved * caution < SETTLED * band:
            if inside <= ROWS_PER_COEFFICIENT * m:
                return
            band *= SHRINK
            value, inside = _smoothed(state, beta, band)
        caution = max(1.0, 0.5 * caution)


@kernel
def _smoothed(state: State, beta: Floats, band: float) -> tuple[float, int]:
    """The smoothed objective and the rows in the band. The loss's slopes go to `scratch.dual`."""
    basis, scratch, now = state.basis, state.scratch, state.now
    width, tilt = len(beta), now.tau - 0.5
    for i in range(width + now.n, now.rows):
        scratch.residual[i] = state.design.y[i]  # padding adds no loss
    losses, inside = repeat(0.0), now.n + width - now.rows
    for i in range(width, now.rows, LANES):
        residual = load(state.design.y, i) - load(scratch.residual, i)
        clipped = minimum(maximum(residual, -band), band)
        slope = clipped * (0.5 / band) + tilt
        store(scratch.dual, i, slope)
        losses = losses + slope * residual - clipped * clipped * (0.25 / band)
        inside += count_bits(absolute(residual) < band)
    value = total(losses)
    for j in range(len(basis.edges)):
        value += _penalty(state, j, beta[j])
    return value, inside


@inlined
def _penalty(state: State, j: int, coefficient: float) -> float:
    ridge = 0.5 * state.now.ridge * state.basis.l2[j]
    return state.basis.l1[j] * abs(coefficient) + ridge * coefficient**2


@kernel
def _minimise_model(state: State, curvature: float) -> float:
    """Sweep over −g'δ + curvature·δ'Gδ/2 + penalty(β + δ). Return how far the fit moves."""
    basis, scratch, gram = state.basis, state.scratch, state.basis.edges
    trial, downhill, change = scratch.direction, scratch.first, scratch.second
    _start_sweeps(state, curvature)
    for _ in range(SWEEPS):
        largest = 0.0
        for j in range(len(gram)):
            own = curvature * gram[j, j]
            unpenalised = downhill[j] + own * trial[j]
            shrunk = math.copysign(max(abs(unpenalised) - basis.l1[j], 0.0), unpenalised)
            step = shrunk / (own + state.now.ridge * basis.l2[j]) - trial[j]
            if step != 0.0:  # so only the active set costs anything
                trial[j] += step
                add_multiple(downhill, -curvature * step, gram[j], len(trial))
                largest = max(largest, abs(step))
        if largest * curvature < 0.1:  # less than any one observation pulls
            break
    copy(trial, change)
    add_multiple(change, -1.0, scratch.beta, len(change))
    combine(gram, change, downhill, len(change))
    return math.sqrt(max(dot(change, downhill), 0.0))


@inlined
def _start_sweeps(state: State, curvature: float) -> None:
    """Start from a Newton step where it beats β: sweeps alone crawl on collinear predictors."""
    design, basis, scratch = state.design, state.basis, state.scratch
    beta, trial, downhill, step = scratch.beta, scratch.direction, scratch.first, scratch.second
    width, force = len(beta), scratch.third
    for j in range(len(basis.edges)):
        l1 = math.copysign(basis.l1[j], beta[j]) if beta[j] != 0.0 else 0.0
        force[j] = (scratch.gradient[j] - l1 - state.now.ridge * basis.l2[j] * beta[j]) / curvature
    combine(design.penalty_rows, force, downhill, width)
    combine(design.q, downhill, step, width)
    combine(basis.edges, step, force, width)
    gain = dot(scratch.gradient, step) - 0.5 * curvature * dot(step, force)
    for j in range(len(basis.edges)):
        gain += _penalty(state, j, beta[j]) - _penalty(state, j, beta[j] + step[j])
    copy(beta, trial)
    copy(scratch.gradient, downhill)
    if gain > 0.0:
        add_multiple(trial, 1.0, step, width)
        add_multiple(downhill, -curvature, force, width)
