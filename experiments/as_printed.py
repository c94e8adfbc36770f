"""Two departures from the paper's text that are consistent with rows that it prints.

They explain numbers. Neither is a method to use.
"""

import numpy as np

from mcsim.quantile import fit


def stale_qr(x: np.ndarray, y: np.ndarray, x_new: np.ndarray, taus: np.ndarray) -> list[float]:
    """Exact QR, but forecasting from the window's last predictors, which are one period too old."""
    return [each.intercept + x[-1] @ each.coef for each in (fit(x, y, tau) for tau in taus)]


def smoothed_ridge(
    x: np.ndarray, y: np.ndarray, x_new: np.ndarray, taus: np.ndarray, lam: float
) -> list[float]:
    """Minimises mean((huber(u; w) + (2τ − 1)·u)/2) + lam·Σβ², where the width w never shrinks."""
    centre = x.mean(axis=0)
    design = np.column_stack([np.ones(len(y)), x - centre])
    ridge = np.diag([0.0] + [2 * lam * len(y)] * x.shape[1])
    start = np.linalg.solve(design.T @ design + ridge, design.T @ y)
    widths = np.quantile(np.abs(y - np.quantile(y, taus)[:, None]), 0.1, axis=1)
    fits = [_newton(design, y, ridge, *each, start) for each in zip(taus, widths, strict=True)]
    return [coef[0] + (x_new - centre) @ coef[1:] for coef in fits]


def _newton(
    design: np.ndarray, y: np.ndarray, ridge: np.ndarray, tau: float, width: float, coef: np.ndarray
) -> np.ndarray:
    def objective(coef: np.ndarray) -> float:
        u = y - design @ coef
        slope = np.clip(u / width, -1, 1)
        return (slope @ (u - width * slope / 2) + (2 * tau - 1) * u.sum() + coef @ ridge @ coef) / 2

    value = objective(coef)
    for _ in range(200):
        u = y - design @ coef
        gradient = ridge @ coef - design.T @ (np.clip(u / width, -1, 1) + 2 * tau - 1) / 2
        curvature = np.where(np.abs(u) < width, 0.5 / width, 1e-6)  # never quite singular
        step = np.linalg.solve((design.T * curvature) @ design + ridge, gradient)
        if gradient @ step <= 1e-11 * abs(value):
            return coef
        while (tried := objective(coef - step)) > value - 1e-4 * gradient @ step:
            step /= 2
        coef, value = coef - step, tried
    raise RuntimeError("Newton's method did not converge")
