"""A ridge fit by Mehrotra's interior-point method, whose dozen steps are one matrix product each.

A residual is split into its parts `above` and `below` the fit. At the optimum a row's dual is τ
unless the first is 0, and τ − 1 unless the second is. The steps shrink those products together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dsyrk

from mcsim.quantile.kernels.records import Fits, Floats
from mcsim.quantile.large.scaled import Scaled

# With fewer, the kernels are faster.
LEAST_PREDICTORS = 128
MOST_STEPS = 50
# A step goes this share of the way to the boundary.
DARING = 0.999
# A row weighs at most this much in the normal equations, or rounding would swamp the penalty.
HEAVIEST = 1e10
# It ends once the products sum to this share of the objective, when no row's place is in doubt.
CLOSE = 1e-13
# Ctrl-C is not heard within a call to BLAS, so one does at most this many multiplications.
MOST_AT_ONCE = 4 * 10**9


class _Point(NamedTuple):
    beta: Floats
    above: Floats
    below: Floats
    room_above: Floats  # τ − dual
    room_below: Floats  # dual − (τ − 1)

    def moved(self, step: "_Point", length: float) -> "_Point":
        return _Point._make(here + length * change for here, change in zip(self, step, strict=True))

    @property
    def products(self) -> float:
        return float(self.above @ self.room_above + self.below @ self.room_below)

    def longest(self, step: "_Point") -> float:
        """The share of a step, up to all of it, that keeps the parts and the rooms positive."""
        return 1.0 / max(1.0, *((-step[k] / self[k]).max() for k in range(1, len(self))))


def fit(data: Scaled, l2: Floats) -> Fits | None:
    curvatures, tau, ones = data.curvatures(l2), data.tau, np.ones(data.n)
    above, below = np.maximum(data.y, 0.0) + 1.0, np.maximum(-data.y, 0.0) + 1.0
    point = _Point(np.zeros(data.m), above, below, tau * ones, (1.0 - tau) * ones)
    for _ in range(MOST_STEPS):
        try:
            point = _next(point, _newton(data, curvatures, point))
        except np.linalg.LinAlgError:
            return None
        loss = tau * point.above.sum() + (1.0 - tau) * point.below.sum()
        if not point.products > CLOSE * (loss + 0.5 * curvatures @ point.beta**2):
            break
    on_fit = point.above + point.below < np.minimum(point.room_above, point.room_below)
    return data.proved(point.beta, tau - point.room_above, on_fit, np.zeros(data.m), curvatures)


def _next(point: _Point, newton: Callable[[Floats, Floats], _Point]) -> _Point:
    """A step toward products of 0 shows how far to aim, and what the linear model leaves out."""
    bold = newton(np.zeros_like(point.above), np.zeros_like(point.below))
    share = point.moved(bold, point.longest(bold)).products / point.products
    aim = share**3 * point.products / (2 * len(point.above))
    step = newton(aim - bold.above * bold.room_above, aim - bold.below * bold.room_below)
    return point.moved(step, DARING * point.longest(step))


def _newton(data: Scaled, curvatures: Floats, point: _Point) -> Callable[[Floats, Floats], _Point]:
    """The step to given products. Those from one point share a factorisation."""
    x, (beta, above, below, room_above, room_below) = data.x, point
    weight = 1.0 / (above / room_above + below / room_below + 1.0 / HEAVIEST)
    normal = _weighted_gram(x, weight)
    diagonal = normal.diagonal() + curvatures
    np.fill_diagonal(normal, np.where(diagonal > 0, diagonal, 1.0))  # a column of zeros stays at 0
    factor = cho_factor(normal, lower=True, overwrite_a=True, check_finite=False)
    residuals, dual = data.y - x @ beta, data.tau - room_above

    def step_to(products_above: Floats, products_below: Floats) -> _Point:
        new_above, new_below = products_above / room_above, products_below / room_below
        unmet = residuals - new_above + new_below
        pull = (dual + weight * unmet) @ x - curvatures * beta
        change = cho_solve(factor, pull, check_finite=False)
        rise = weight * (unmet - x @ change)
        return _Point(
            beta=change,
            above=new_above - above + above / room_above * rise,
            below=new_below - below - below / room_below * rise,
            room_above=-rise,
            room_below=rise,
        )

    return step_to


def _weighted_gram(x: Floats, weight: Floats) -> Floats:
    """Its lower triangle."""
    (n, m), roots = x.shape, np.sqrt(weight)[:, None]
    gram, count = np.zeros((m, m), order="F"), max(MOST_AT_ONCE // m**2, 64)
    for first in range(0, n, count):
        rows = x[first : first + count] * roots[first : first + count]
        gram = dsyrk(1.0, rows.T, 1.0, gram, lower=True, overwrite_c=True)
    return gram
