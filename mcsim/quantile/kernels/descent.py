"""Bring the m coefficients β from 0 to near the optimum, by coordinate descent on a smoothed loss.

On the check loss itself, coordinate descent sticks at the *kinks*, where a residual is 0. So each
kink is smoothed over the residuals within ±*band*, and the band shrinks until it holds a few rows
per coefficient. Each *round* takes one gradient from the data, and then minimises a quadratic model
of the loss by *sweeps* over all coordinates, at O(m) per coordinate that moves. finish.py then
pivots to the exact optimum.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.gap import coefficient_penalty
from mcsim.quantile.kernels.lanes import (
    LANES,
    absolute,
    broadcast,
    count_bits,
    load,
    maximum,
    minimum,
    store,
    sum_of_lanes,
    where,
)
from mcsim.quantile.kernels.records import FAR, Floats, State
from mcsim.quantile.kernels.signals import poll_signals
from mcsim.quantile.kernels.vectors import add_multiple, combine, copy, dot, fill

# These constants tune speed, by trading rounds here against pivots in finish.py. They can change
# which optimum is found and its last bits, but the fit stays optimal.
MAX_ROUNDS = 60
MAX_SWEEPS = 30  # in each round
SETTLED_SHARE = 0.6  # the band shrinks once a round moves the fit by less than this share of it
SHRINK_FACTOR = 0.3  # the band is then multiplied by this
ROWS_PER_COEFFICIENT = 3  # the descent ends with this many rows in the band

_coefficient_penalty = inlined(coefficient_penalty)


@kernel
def descend(state: State) -> None:
    """Leave an approximate solution, with exact zeros, in `beta_work.coef`.

    This overwrites `basis.edges`, so the caller must build a new basis afterwards.
    """
    design = state.design
    work = state.beta_work
    scalars = state.scalars
    gram = state.basis.edges  # borrowed to hold X'X/n, here and in the functions below
    width = len(work.coef)
    m = len(gram)
    for j in range(m):
        for k in range(m):
            gram[j, k] = dot(design.to_theta[j], design.to_theta[k])
        poll_signals(scalars, m * m)
    fill(work.coef, 0.0)
    band = 2.0  # in units of the scaled y, whose ordinary values are near 1
    damping = 1.0  # multiplies the model's curvature, and so shortens the steps
    combine(design.x, work.coef, state.row_work.fitted, scalars.row_count)
    objective, in_band = _smoothed_objective(state, work.coef, band)
    for _ in range(MAX_ROUNDS):
        for j in range(m):
            slopes = state.row_work.dual[width : scalars.row_count]  # from `_smoothed_objective`
            work.downhill[j] = dot(slopes, design.x[j, width:])
        while True:  # shorten the step until it does not raise the objective, or is tiny
            # Each row in the band adds 1/(2·band) to the curvature. The + 1 keeps the sum above 0.
            moved = _minimise_model(state, damping * (in_band + 1) / (2.0 * band))
            combine(design.x, work.trial, state.row_work.fitted, scalars.row_count)
            poll_signals(scalars, 2 * m * scalars.row_count)
            trial_objective, trial_in_band = _smoothed_objective(state, work.trial, band)
            if not (trial_objective > objective and moved > 0.01 * band):
                break
            damping *= 3.0
        copy(work.trial, work.coef)
        objective = trial_objective
        in_band = trial_in_band
        if moved * damping < SETTLED_SHARE * band:
            if in_band <= ROWS_PER_COEFFICIENT * m:
                return
            band *= SHRINK_FACTOR
            objective, in_band = _smoothed_objective(state, work.coef, band)
        damping = max(1.0, 0.5 * damping)


@kernel
def _smoothed_objective(state: State, coef: Floats, band: float) -> tuple[float, int]:
    """Return the smoothed objective of `coef`, and the number of rows in the band.

    The fitted values must be in `row_work.fitted`. Each row's slope is written to `row_work.dual`.
    """
    middle_slope = state.scalars.tau - 0.5
    losses = broadcast(0.0)
    in_band = 0
    first_observation = len(coef)  # the rows before it represent the penalties
    for i in range(first_observation, state.scalars.row_count, LANES):
        y = load(state.design.y, i)
        in_window = y < FAR
        residual = y - load(state.row_work.fitted, i)
        clipped = where(in_window, minimum(maximum(residual, -band), band), 0.0)
        slope = where(in_window, clipped * (0.5 / band) + middle_slope, 0.0)
        store(state.row_work.dual, i, slope)
        losses = losses + slope * residual - clipped * clipped * (0.25 / band)
        in_band += count_bits(absolute(residual) < band)
    objective = sum_of_lanes(losses)
    for j in range(len(state.basis.edges)):
        objective += _penalty(state, j, coef[j])
    return objective, in_band


@inlined
def _penalty(state: State, j: int, coefficient: float) -> float:
    ridge = state.scalars.ridge * state.basis.l2[j]
    return _coefficient_penalty(coefficient, state.basis.l1[j], ridge)


@kernel
def _minimise_model(state: State, curvature: float) -> float:
    """Minimise the quadratic model by sweeps, and return how far the fitted values move.

    For a step δ the model is −downhill'δ + curvature·δ'Gδ/2 + penalty(β + δ), where G = X'X/n.
    β + δ is left in `beta_work.trial`.
    """
    basis = state.basis
    work = state.beta_work
    gram = basis.edges
    width = len(work.coef)
    _start_sweeps(state, curvature)
    for _ in range(MAX_SWEEPS):
        largest_step = 0.0
        for j in range(len(gram)):
            diagonal = curvature * gram[j, j]
            # The model's minimum along coordinate j, by soft thresholding.
            unpenalised = work.trial_downhill[j] + diagonal * work.trial[j]
            thresholded = math.copysign(max(abs(unpenalised) - basis.l1[j], 0.0), unpenalised)
            step = thresholded / (diagonal + state.scalars.ridge * basis.l2[j]) - work.trial[j]
            if step != 0.0:  # so a coefficient that stays at 0 costs little
                work.trial[j] += step
                add_multiple(work.trial_downhill, -curvature * step, gram[j], width)
                largest_step = max(largest_step, abs(step))
        # Stop once a step changes the gradient by less than a single observation would.
        if largest_step * curvature < 0.1:
            break
    copy(work.trial, work.step)
    add_multiple(work.step, -1.0, work.coef, width)
    combine(gram, work.step, work.scratch, width)
    return math.sqrt(max(dot(work.step, work.scratch), 0.0))


@inlined
def _start_sweeps(state: State, curvature: float) -> None:
    """Set `beta_work.trial` to β plus a Newton step, or to β if that step is no improvement.

    Sweeps alone converge slowly on collinear predictors.
    """
    design = state.design
    basis = state.basis
    work = state.beta_work
    gram = basis.edges
    width = len(work.coef)
    for j in range(len(gram)):
        l1_slope = math.copysign(basis.l1[j], work.coef[j]) if work.coef[j] != 0.0 else 0.0
        ridge_slope = state.scalars.ridge * basis.l2[j] * work.coef[j]
        work.scratch[j] = (work.downhill[j] - l1_slope - ridge_slope) / curvature
    # G is the identity in orthonormal coordinates, so converting to them and back applies G⁻¹.
    combine(design.penalty_rows, work.scratch, state.theta_work.move, width)
    combine(design.q, state.theta_work.move, work.step, width)
    combine(gram, work.step, work.scratch, width)
    # The gain is how far the step lowers the model, penalties included.
    gain = dot(work.downhill, work.step) - 0.5 * curvature * dot(work.step, work.scratch)
    for j in range(len(gram)):
        gain += _penalty(state, j, work.coef[j]) - _penalty(state, j, work.coef[j] + work.step[j])
    copy(work.coef, work.trial)
    copy(work.downhill, work.trial_downhill)
    if gain > 0.0:
        add_multiple(work.trial, 1.0, work.step, width)
        add_multiple(work.trial_downhill, -curvature, work.scratch, width)
