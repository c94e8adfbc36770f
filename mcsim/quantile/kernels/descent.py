"""Coordinate descent on a smoothed loss: the cold start that brings θ near the optimum.

On the check loss itself coordinate descent sticks at kinks. So each kink is rounded over a band
of residuals, and the band shrinks until it holds a few rows per coefficient. Each round takes one
gradient from the data and then sweeps over a quadratic model, at O(m) per coordinate that moves.
"""

import math

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import (
    LANES,
    absolute,
    count_bits,
    load,
    maximum,
    minimum,
    repeat,
    store,
    total,
    where,
)
from mcsim.quantile.kernels.records import FAR, Floats, State
from mcsim.quantile.kernels.signals import heed_signals
from mcsim.quantile.kernels.vectors import add_multiple, combine, copy, dot, fill

# These trade rounds here against pivots in the finish. None of them affects the answer.
ROUNDS = 60
SWEEPS = 30
SHRINK = 0.3
SETTLED = 0.6  # the band shrinks once a round moves the fit by less than this share of it
ROWS_PER_COEFFICIENT = 3


@kernel
def descend(state: State) -> None:
    """Leave an approximate solution, with exact zeros, in `beta.coef`."""
    design, beta, now = state.design, state.beta, state.now
    gram = state.basis.edges  # there is no basis yet
    width, m = len(beta.coef), len(gram)
    for j in range(m):
        for k in range(m):
            gram[j, k] = dot(design.to_theta[j], design.to_theta[k])
        heed_signals(now, m * m)
    fill(beta.coef, 0.0)
    band, caution = 2.0, 1.0
    combine(design.x, beta.coef, state.rows.fit, now.rows)
    value, inside = _smoothed(state, beta.coef, band)
    for _ in range(ROUNDS):
        for j in range(m):
            beta.pull[j] = dot(state.rows.dual[width : now.rows], design.x[j, width:])
        while True:
            moved = _minimise_model(state, caution * (inside + 1) / (2.0 * band))
            combine(design.x, beta.trial, state.rows.fit, now.rows)
            heed_signals(now, 2 * m * now.rows)
            trial_value, trial_inside = _smoothed(state, beta.trial, band)
            if not (trial_value > value and moved > 0.01 * band):
                break
            caution *= 3.0
        copy(beta.trial, beta.coef)
        value, inside = trial_value, trial_inside
        if moved * caution < SETTLED * band:
            if inside <= ROWS_PER_COEFFICIENT * m:
                return
            band *= SHRINK
            value, inside = _smoothed(state, beta.coef, band)
        caution = max(1.0, 0.5 * caution)


@kernel
def _smoothed(state: State, coef: Floats, band: float) -> tuple[float, int]:
    """The smoothed objective and the rows in the band. The loss's slopes go to `rows.dual`."""
    tilt, losses, inside = state.now.tau - 0.5, repeat(0.0), 0
    for i in range(len(coef), state.now.rows, LANES):
        y = load(state.design.y, i)
        residual = y - load(state.rows.fit, i)
        clipped = where(y < FAR, minimum(maximum(residual, -band), band), 0.0)
        slope = where(y < FAR, clipped * (0.5 / band) + tilt, 0.0)
        store(state.rows.dual, i, slope)
        losses = losses + slope * residual - clipped * clipped * (0.25 / band)
        inside += count_bits(absolute(residual) < band)
    value = total(losses)
    for j in range(len(state.basis.edges)):
        value += _penalty(state, j, coef[j])
    return value, inside


@inlined
def _penalty(state: State, j: int, coefficient: float) -> float:
    ridge = 0.5 * state.now.ridge * state.basis.l2[j]
    return state.basis.l1[j] * abs(coefficient) + ridge * coefficient**2


@kernel
def _minimise_model(state: State, curvature: float) -> float:
    """Sweep over −g'δ + curvature·δ'Gδ/2 + penalty(β + δ). Return how far the fit moves."""
    basis, beta, gram = state.basis, state.beta, state.basis.edges
    width = len(beta.coef)
    _start_sweeps(state, curvature)
    for _ in range(SWEEPS):
        largest = 0.0
        for j in range(len(gram)):
            own = curvature * gram[j, j]
            unpenalised = beta.downhill[j] + own * beta.trial[j]
            shrunk = math.copysign(max(abs(unpenalised) - basis.l1[j], 0.0), unpenalised)
            step = shrunk / (own + state.now.ridge * basis.l2[j]) - beta.trial[j]
            if step != 0.0:  # so only the active set costs anything
                beta.trial[j] += step
                add_multiple(beta.downhill, -curvature * step, gram[j], width)
                largest = max(largest, abs(step))
        if largest * curvature < 0.1:  # less than any one observation pulls
            break
    copy(beta.trial, beta.step)
    add_multiple(beta.step, -1.0, beta.coef, width)
    combine(gram, beta.step, beta.forces, width)
    return math.sqrt(max(dot(beta.step, beta.forces), 0.0))


@inlined
def _start_sweeps(state: State, curvature: float) -> None:
    """Start from a Newton step where it beats β: sweeps alone crawl on collinear predictors."""
    design, basis, beta, gram = state.design, state.basis, state.beta, state.basis.edges
    width = len(beta.coef)
    for j in range(len(gram)):
        l1 = math.copysign(basis.l1[j], beta.coef[j]) if beta.coef[j] != 0.0 else 0.0
        ridge = state.now.ridge * basis.l2[j] * beta.coef[j]
        beta.forces[j] = (beta.pull[j] - l1 - ridge) / curvature
    combine(design.penalty_rows, beta.forces, state.theta.move, width)
    combine(design.q, state.theta.move, beta.step, width)
    combine(gram, beta.step, beta.forces, width)
    gain = dot(beta.pull, beta.step) - 0.5 * curvature * dot(beta.step, beta.forces)
    for j in range(len(gram)):
        gain += _penalty(state, j, beta.coef[j]) - _penalty(state, j, beta.coef[j] + beta.step[j])
    copy(beta.coef, beta.trial)
    copy(beta.pull, beta.downhill)
    if gain > 0.0:
        add_multiple(beta.trial, 1.0, beta.step, width)
        add_multiple(beta.downhill, -curvature, beta.forces, width)
