"""The answer for the true response, and the duality gap that proves it."""

import math

from mcsim.quantile.kernels.basis import duals_of, interpolate, length_of
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import (
    LANES,
    absolute,
    load,
    maximum,
    minimum,
    repeat,
    store,
    total,
    where,
)
from mcsim.quantile.kernels.records import FAR, Floats, State
from mcsim.quantile.kernels.vectors import combine, combined, copy, dot

# A coefficient is zero if it is below this share of the terms that sum to it.
ROUNDING = 1e-14
# A fit is perfect if its mean loss is below this share of the terms that sum to a residual.
PERFECT = 2e-15
# Rounding swamps a perfect fit's objective, so its gap is relative to this many times that.
LEAST_OBJECTIVE = 1e10
# A wild response or a huge slope's penalty can dwarf the part of the objective that decides the
# fit. So a gap is relative to at most this many times the loss of the ordinary rows.
MOST_OBJECTIVE = 1e3
# An ordinary row's loss counts up to this many times their mean.
ORDINARY = 20.0


@kernel
def exact_coefficients(state: State) -> None:
    """Put the present basis's β in `beta.coef`, without the jitter and with exact zeros."""
    design, basis, theta, beta = state.design, state.basis, state.theta.exact, state.beta.coef
    copy(basis.theta, theta)
    interpolate(state, theta, 0.0)
    combine(design.q, theta, beta, len(beta))
    size = math.sqrt(1.0 + dot(theta, theta))
    for j in range(1, len(design.q)):
        if basis.side[j] == 0.0 or abs(beta[j]) < ROUNDING * size * length_of(state, j):
            beta[j] = 0.0


@kernel
def certify(state: State) -> tuple[float, float, float]:
    """The scaled loss, objective and relative gap of `beta.coef`.

    Both sides are computed anew from the scaled data, so no error of the pivots can hide. With
    a dual solution a and g = X'a, the gap is a sum of terms that are each at least zero:
    ρ(r) − a·r for each observation, and h(β) − g·β + h*(g) for each coefficient's penalty h.
    """
    design, basis, now = state.design, state.basis, state.now
    beta, width = state.beta.coef, len(basis.theta)
    _complete_dual(state)
    dual = state.rows.dual[width : now.rows]
    losses, slack = repeat(0.0), repeat(0.0)
    for i in range(width, now.rows, LANES):
        y = load(design.y, i)
        residual = where(y < FAR, y - combined(design.x, beta, i), 0.0)
        check = maximum(residual * now.tau, residual * (now.tau - 1.0))
        losses = losses + check
        store(state.rows.loss, i, check * absolute(load(basis.side, i)))
        slack = slack + (check - load(state.rows.dual, i) * residual)
    loss, gap = total(losses), total(slack)
    objective = loss
    for j in range(len(design.x)):
        pull, ridge = dot(dual, design.x[j, width:]), now.ridge * basis.l2[j]
        penalty = basis.l1[j] * abs(beta[j]) + 0.5 * ridge * beta[j] ** 2
        objective += penalty
        gap += penalty - pull * beta[j] + _conjugate(abs(pull) - basis.l1[j], ridge, beta[j])
    rounding = rounding_loss(state)
    ordinary = _ordinary_loss(state.rows.loss[width : now.rows], now.n, loss, rounding)
    if ordinary <= rounding:  # no objective is negative, so it bounds the gap too
        relative = min(abs(gap), objective) / max(objective, LEAST_OBJECTIVE * rounding)
    else:
        relative = abs(gap) / min(objective, MOST_OBJECTIVE * ordinary)
    return loss, objective, relative


@kernel
def rounding_loss(state: State) -> float:
    """The scaled loss that rounding alone can give `beta.coef`, in the user's data too."""
    centre, scale, beta = state.design.centre, state.design.scale, state.beta.coef
    terms = 1.0 + abs(beta[0]) + abs(centre[0]) / scale[0]
    for j in range(1, len(state.design.x)):
        terms += abs(beta[j]) * (1.0 + abs(centre[j]) / scale[j])
        if beta[j] == 0.0:  # among collinear predictors, rounding to zero moves the fit further
            terms += 2.0 * max(length_of(state, j) - 1.0, 0.0)
    return PERFECT * terms * state.now.n


@kernel
def _ordinary_loss(losses: Floats, n: int, whole: float, least: float) -> float:
    """The sum of the losses, once those that stand far above the rest are cut down."""
    while True:
        sums, cap = repeat(0.0), ORDINARY * whole / n
        for i in range(0, len(losses), LANES):
            sums = sums + minimum(load(losses, i), cap)
        cut = total(sums)
        if not least < cut < 0.9 * whole:
            return cut
        whole = cut


@inlined
def _complete_dual(state: State) -> None:
    basis, tau = state.basis, state.now.tau
    for i in range(len(basis.theta), state.now.rows, LANES):
        store(state.rows.dual, i, duals_of(state, load(basis.side, i)))
    for slot in range(len(basis.edges)):
        if basis.row[slot] >= len(basis.theta):
            state.rows.dual[basis.row[slot]] = min(max(basis.dual[slot], tau - 1.0), tau)


@inlined
def _conjugate(excess: float, ridge: float, coefficient: float) -> float:
    """h*(g), given |g| − l1, over coefficients up to 1 + 2|β|.

    Over all coefficients, a mere rounding error in an unpenalised g would make it infinite.
    """
    if excess <= 0.0:
        return 0.0
    reach = min(excess / ridge, 1.0 + 2.0 * abs(coefficient))
    return excess * reach - 0.5 * ridge * reach**2
