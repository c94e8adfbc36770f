"""Compute a fit's final coefficients, and the duality gap that proves them optimal.

The solver ends with a *basis*, the rows that the fit passes through, and with θ, the coefficients
in orthonormal coordinates. The solver finds both for y plus a little noise, the *jitter*. This
module computes β for the true y, still in the units of the scaled data. The *gap* bounds how far
β's objective is above the optimum, and gap.py has its formulas.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.basis import interpolate, loss_slopes, row_length
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.gap import (
    PERFECT_FIT_FACTOR,
    PERFECT_LOSS,
    ROW_LOSS_CAP,
    coefficient_gap,
    coefficient_penalty,
    gap_denominator,
    observation_gap,
)
from mcsim.quantile.kernels.lanes import (
    LANES,
    absolute,
    broadcast,
    load,
    maximum,
    minimum,
    store,
    sum_of_lanes,
    where,
)
from mcsim.quantile.kernels.records import FAR, Floats, State
from mcsim.quantile.kernels.vectors import combine, combine_at, copy, dot

# A coefficient is a sum of terms. Below this share of their size it is rounding error, and is set
# to 0.
ZERO_TOLERANCE = 1e-14

# gap.py is plain Python, so kernels must call these compiled versions.
_observation_gap = inlined(observation_gap)
_coefficient_penalty = inlined(coefficient_penalty)
_coefficient_gap = inlined(coefficient_gap)
_gap_denominator = inlined(gap_denominator)


@kernel
def compute_exact_coefficients(state: State) -> None:
    """Put the current basis's β in `beta_work.coef`, without the jitter and with exact zeros."""
    design = state.design
    basis = state.basis
    theta = state.theta_work.exact
    beta = state.beta_work.coef
    copy(basis.theta, theta)
    interpolate(state, theta, 0.0)
    combine(design.q, theta, beta, len(beta))  # the first rows of `q` turn θ into β
    size = math.sqrt(1.0 + dot(theta, theta))
    for j in range(1, len(design.q)):
        # Row j represents β(j)'s l1 penalty. In the basis it has the sign 0, and holds β(j) at 0.
        if basis.sign[j] == 0.0 or abs(beta[j]) < ZERO_TOLERANCE * size * row_length(state, j):
            beta[j] = 0.0


@kernel
def certify(state: State) -> tuple[float, float, float]:
    """Return the scaled loss, the scaled objective and the relative gap of `beta_work.coef`.

    All three are computed anew from the scaled data, so no error of the pivots can hide. The dual
    solution is left in `row_work.dual`, where large/reduction.py reads it.
    """
    design = state.design
    basis = state.basis
    scalars = state.scalars
    row_work = state.row_work
    beta = state.beta_work.coef
    width = len(basis.theta)  # the observations' rows start here
    _fill_dual_solution(state)

    losses = broadcast(0.0)
    gaps = broadcast(0.0)
    for i in range(width, scalars.row_count, LANES):
        y = load(design.y, i)
        in_window = y < FAR  # the other rows have the huge y `FAR`
        residual = where(in_window, y - combine_at(design.x, beta, i), 0.0)
        row_loss = maximum(residual * scalars.tau, residual * (scalars.tau - 1.0))
        losses = losses + row_loss
        store(row_work.loss, i, row_loss * absolute(load(basis.sign, i)))  # 0 in the basis
        gaps = gaps + _observation_gap(row_loss, load(row_work.dual, i), residual)
    loss = sum_of_lanes(losses)
    gap = sum_of_lanes(gaps)

    objective = loss
    dual = row_work.dual[width : scalars.row_count]
    for j in range(len(design.x)):
        ridge = scalars.ridge * basis.l2[j]
        penalty = _coefficient_penalty(beta[j], basis.l1[j], ridge)
        objective += penalty
        gap += _coefficient_gap(
            beta[j], basis.l1[j], ridge, penalty, dot(dual, design.x[j, width:])
        )

    rounding = rounding_loss(state)
    ordinary = _ordinary_loss(row_work.loss[width : scalars.row_count], scalars.n, loss, rounding)
    is_perfect = ordinary <= rounding  # rounding alone could explain the loss
    gap = abs(gap)
    if is_perfect:  # no objective is negative, so the objective bounds the gap too
        gap = min(gap, objective)
    denominator = _gap_denominator(objective, ordinary, is_perfect, PERFECT_FIT_FACTOR * rounding)
    return loss, objective, gap / denominator


@kernel
def rounding_loss(state: State) -> float:
    """Return the scaled loss that rounding alone can give `beta_work.coef`.

    That includes the rounding in the user's data, which is large where a column's centre dwarfs its
    scale. Entry 0 of `centre` and `scale` belongs to y.
    """
    centre = state.design.centre
    scale = state.design.scale
    beta = state.beta_work.coef
    terms = 1.0 + abs(beta[0]) + abs(centre[0]) / scale[0]
    for j in range(1, len(state.design.x)):
        terms += abs(beta[j]) * (1.0 + abs(centre[j]) / scale[j])
        if beta[j] == 0.0:  # among collinear predictors, rounding to zero moves the fit further
            terms += 2.0 * max(row_length(state, j) - 1.0, 0.0)
    return PERFECT_LOSS * terms * state.scalars.n


@kernel
def _ordinary_loss(losses: Floats, n: int, total: float, rounding: float) -> float:
    """Return the sum of the losses, with each capped at a multiple of their mean.

    Capping lowers the mean, so it is repeated until the sum falls by less than a tenth, or falls
    to `rounding`. `total` is the sum without a cap.
    """
    while True:
        sums = broadcast(0.0)
        cap = ROW_LOSS_CAP * total / n
        for i in range(0, len(losses), LANES):
            sums = sums + minimum(load(losses, i), cap)
        capped_total = sum_of_lanes(sums)
        if not rounding < capped_total < 0.9 * total:
            return capped_total
        total = capped_total


@inlined
def _fill_dual_solution(state: State) -> None:
    """Put each observation's dual in `row_work.dual`, clipped to [τ − 1, τ] to be feasible."""
    basis = state.basis
    tau = state.scalars.tau
    for i in range(len(basis.theta), state.scalars.row_count, LANES):
        store(state.row_work.dual, i, loss_slopes(state, load(basis.sign, i)))
    for slot in range(len(basis.edges)):
        is_observation = basis.row[slot] >= len(basis.theta)
        if is_observation:
            state.row_work.dual[basis.row[slot]] = min(max(basis.dual[slot], tau - 1.0), tau)
