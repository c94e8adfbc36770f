"""Sandwich standard errors, with the density at the quantile estimated as R's quantreg does."""

from statistics import NormalDist

import numpy as np

from .kernels.records import Floats
from .solver import Solver

_NORMAL = NormalDist()


def standard_errors(x: Floats, y: Floats, weight: Floats, tau: float, density: str) -> Floats:
    """√diag τ(1 − τ)·H⁻¹·X'X·H⁻¹ with H = X'·diag(f)·X, for the intercept and then the slopes.

    f is a difference quotient of the fits at τ ± h ("nid", Hendricks and Koenker 1992) or a normal
    kernel of the residuals ("ker", Powell 1991). A weight counts as that many observations.
    """
    h = _bandwidth(tau, weight.sum())
    fits = Solver(x, y, np.array([tau - h, tau, tau + h]), weight=weight).unpenalised.coef[0, :, 0]
    low, middle, high = fits[:, :1] + fits[:, 1:] @ x.T
    if density == "nid":
        rises = high - low > 1e-8 * np.abs(high - low).mean()  # crossed fits give no density
        f = np.divide(2 * h, high - low, out=np.zeros(len(y)), where=rises)
    else:
        width = (_NORMAL.inv_cdf(tau + h) - _NORMAL.inv_cdf(tau - h)) * _spread(y - middle, weight)
        f = np.exp(-0.5 * ((y - middle) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    # Centred and scaled, since trending predictors would make H singular in floating point.
    centre, scale = x.mean(axis=0), x.std(axis=0)
    design = np.column_stack([np.ones(len(y)), (x - centre) / scale])
    back = np.diag([1.0, *1 / scale])
    back[0, 1:] = -centre / scale
    bread = back @ np.linalg.inv(design.T @ (design * (weight * f)[:, None]))
    return np.sqrt(tau * (1 - tau) * (weight @ (design @ bread.T) ** 2))


def _bandwidth(tau: float, n: float) -> float:
    """Hall and Sheather's (1988), halved until τ ± h lies within (0, 1)."""
    z = _NORMAL.inv_cdf(tau)
    h = (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
    while h >= min(tau, 1 - tau):
        h /= 2
    return h


def _spread(residuals: Floats, weight: Floats) -> float:
    order = np.argsort(residuals)
    ranks = np.cumsum(weight[order]) - weight[order] / 2
    first, third = np.interp(
        ranks[0] + np.array([0.25, 0.75]) * np.ptp(ranks), ranks, residuals[order]
    )
    centred = residuals - np.average(residuals, weights=weight)
    deviation = np.sqrt(weight @ centred**2 / weight.sum() * len(weight) / (len(weight) - 1))
    return float(min(deviation, (third - first) / 1.34))
