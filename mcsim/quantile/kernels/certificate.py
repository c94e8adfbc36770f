"""The answer for the true response, and the duality gap that proves it."""

import math

from .basis import duals_outside_basis, interpolate
from .compiling import inlined, kernel
from .lanes import LANES, load, maximum, repeat, total
from .records import State
from .vectors import combine, copy, dot

# A coefficient is zero if it is below this share of the terms that sum to it.
ROUNDING = 1e-14
# Rounding swamps the relative gap of an objective near zero. So per scaled observation, the gap is
# relative to at least the first of these, and below the second the fit is perfect: no objective is
# negative, and the gap is the objective itself, relative to the response's scale.
LEAST_OBJECTIVE = 1e-6
PERFECT = 1e-9


@kernel
def exact_coefficients(state: State) -> None:
    """Put the present basis's β in `scratch.beta`, without the jitter and with exact zeros."""
    design, basis, theta, beta = state.design, state.basis, state.scratch.second, state.scratch.beta
    copy(basis.theta, theta)
    interpolate(state, theta, design.y)
    combine(design.q, theta, beta, len(beta))
    size = 1.0 + dot(theta, theta)
    for j in range(1, len(design.q)):
        terms = math.sqrt(size * dot(design.penalty_rows[j], design.penalty_rows[j]))
        if basis.side[j] == 0.0 or abs(beta[j]) < ROUNDING * terms:
            beta[j] = 0.0


@kernel
def certify(state: State) -> tuple[float, float, float]:
    """The scaled loss, objective and relative gap of `scratch.beta`.

    Both sides are computed anew from the scaled data, so no error of the pivots can hide. With
    a dual solution a and g = X'a, the gap is a sum of terms that are each at least zero:
    ρ(r) − a·r for each observation, and h(β) − g·β + h*(g) for each coefficient's penalty h.
    """
    design, basis, now, fit = state.design, state.basis, state.now, state.scratch.residual
    beta, width = state.scratch.beta, len(basis.theta)
    _complete_dual(state)
    dual = state.scratch.dual[width : now.rows]
    combine(design.x, beta, fit, now.rows)
    for i in range(width + now.n, now.rows):
        fit[i] = design.y[i]  # padding adds no loss
    losses, slack = repeat(0.0), repeat(0.0)
    for i in range(width, now.rows, LANES):
        residual = load(design.y, i) - load(fit, i)
        check = maximum(residual * now.tau, residual * (now.tau - 1.0))
        losses = losses + check
        slack = slack + (check - load(state.scratch.dual, i) * residual)
    loss, gap = total(losses), total(slack)
    objective = loss
    for j in range(len(design.x)):
        pull, ridge = dot(dual, design.x[j, width:]), now.ridge * basis.l2[j]
        penalty = basis.l1[j] * abs(beta[j]) + 0.5 * ridge * beta[j] ** 2
        objective += penalty
        gap += penalty - pull * beta[j] + _conjugate(abs(pull) - basis.l1[j], ridge, beta[j])
    if objective < PERFECT * now.n:
        return loss, objective, objective / now.n
    return loss, objective, abs(gap) / max(objective, LEAST_OBJECTIVE * now.n)


@inlined
def _complete_dual(state: State) -> None:
    basis, tau = state.basis, state.now.tau
    duals_outside_basis(state)
    for slot in range(len(basis.edges)):
        if basis.row[slot] >= len(basis.theta):
            state.scratch.dual[basis.row[slot]] = min(max(basis.dual[slot], tau - 1.0), tau)


@inlined
def _conjugate(excess: float, ridge: float, coefficient: float) -> float:
    """h*(g), given |g| − l1, over coefficients up to 1 + 2|β|.

    Over all coefficients, a mere rounding error in an unpenalised g would make it infinite.
    """
    if excess <= 0.0:
        return 0.0
    reach = min(excess / ridge, 1.0 + 2.0 * abs(coefficient))
    return excess * reach - 0.5 * ridge * reach**2
