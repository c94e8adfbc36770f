"""One fit at one penalty."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .checks import check_data, check_l1, check_l2, check_tau
from .kernels.records import Floats
from .solver import Solver


@dataclass(frozen=True, eq=False)
class Fit:
    intercept: float
    coef: Floats
    objective: float
    gap: float
    """The relative duality gap: no fit has an objective below objective·(1 − gap)."""


def fit(X: ArrayLike, y: ArrayLike, tau: float, *, l1: ArrayLike = 0.0, l2: float = 0.0) -> Fit:
    """Minimise Σt ρτ(y(t) − μ − X(t)'β) + Σj l1(j)·|β(j)| + l2·Σj β(j)².

    X has shape (n, p), without a column for the intercept μ, and y has shape (n,). `l1` is a number
    or one per predictor, where `inf` drops it. Penalties apply to β in the units of the data.
    Warns with `InexactFitWarning` if the gap exceeds 1e-8.
    """
    x, y = check_data(X, y)
    l1, l2 = check_l1(l1, x.shape[1]), check_l2(l2)
    solver = Solver(x, y, np.array([check_tau(tau)]), names=getattr(X, "columns", None))
    fits = solver.fit(solver.penalties(l1, 1.0, l2)) if l2 or l1.any() else solver.unpenalised
    coef = fits.coef[0, 0, 0]
    return Fit(float(coef[0]), coef[1:], fits.objective.item(), fits.gap.item())
