"""The formulas of the duality gap, which proves that a fit is optimal.

The gap bounds how far the objective of the coefficients β is above the optimum.

Take a dual solution a, with one value in [τ − 1, τ] for each observation, and let g = X'a. The gap
between the objective of β and the dual objective is a sum of terms that are each at least zero:

    ρ(r) − a·r            for each observation, with residual r and check loss ρ
    h(β) − g·β + h*(g)    for each coefficient, with penalty h and its convex conjugate h*

certificate.py compiles these functions with numba, and large/scaled.py calls them as plain Python,
on arrays. So each must keep to what numba code allows (see __init__.py). None may call another,
because compiled code cannot call the plain version. All quantities are those of the centred and
scaled data (see records.py).
"""

from typing import TypeVar

import numpy as np

from mcsim.quantile.kernels.records import Floats

FloatOrArray = TypeVar("FloatOrArray", float, Floats)

# A fit is *perfect* if rounding could explain its loss: if its mean loss is below this share of the
# size of the terms in a residual y − x'β.
PERFECT_LOSS = 2e-15
# Rounding swamps a perfect fit's objective. So its gap is relative to at least this many times the
# loss that rounding can cause.
PERFECT_FIT_FACTOR = 1e10
# An outlier in y, or the penalty of a huge coefficient, can dwarf the part of the objective that
# decides the fit. So a gap is relative to at most this many times the *ordinary loss*.
ORDINARY_LOSS_FACTOR = 1e3
# The ordinary loss is the sum of the rows' losses, each capped at this many times a typical one.
ROW_LOSS_CAP = 20.0


def observation_gap(loss: FloatOrArray, dual: FloatOrArray, residual: FloatOrArray) -> FloatOrArray:
    """Return an observation's term of the gap, ρ(r) − a·r."""
    return loss - dual * residual


def coefficient_penalty(beta: FloatOrArray, l1: FloatOrArray, ridge: FloatOrArray) -> FloatOrArray:
    """Return a coefficient's penalty, h(β)."""
    return l1 * abs(beta) + 0.5 * ridge * beta**2


def coefficient_gap(
    beta: FloatOrArray,
    l1: FloatOrArray,
    ridge: FloatOrArray,
    penalty: FloatOrArray,
    g: FloatOrArray,
) -> FloatOrArray:
    """Return a coefficient's term of the gap, h(β) − g·β + h*(g), given `penalty` = h(β).

    h*(g) is the maximum of g·b − h(b), taken here over |b| ≤ 1 + 2|β|. Over all b, a mere rounding
    error in the g of an unpenalised coefficient would make the maximum infinite.
    """
    excess = np.maximum(abs(g) - l1, 0.0)
    # Without a ridge penalty the quotient is inf or nan, and in both cases `fmin` takes the bound.
    maximiser = np.fmin(excess / ridge, 1.0 + 2.0 * abs(beta))
    conjugate = excess * maximiser - 0.5 * ridge * maximiser**2
    return penalty - g * beta + conjugate


def gap_denominator(
    objective: float, ordinary_loss: float, is_perfect: bool, min_if_perfect: float
) -> float:
    """Return what the gap is divided by to make it relative: the objective, within two limits.

    The comments on `PERFECT_FIT_FACTOR` and `ORDINARY_LOSS_FACTOR` give the limits' reasons.
    """
    if is_perfect:
        return max(objective, min_if_perfect)
    return min(objective, ORDINARY_LOSS_FACTOR * ordinary_loss)
