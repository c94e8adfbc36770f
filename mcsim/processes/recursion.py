"""Linear recursions without a loop over time."""

import numpy as np


def companion_of(lags: np.ndarray) -> np.ndarray:
    """A VAR as one of order 1, from a matrix for each lag or a single series' numbers."""
    k = lags.shape[-1] if lags.ndim == 3 else 1
    matrix = np.eye(k * len(lags), k=-k)
    matrix[:k] = np.hstack(list(lags))
    return matrix


def largest_root(lags: np.ndarray) -> float:
    return np.abs(np.linalg.eigvals(companion_of(lags))).max() if len(lags) else 0.0


def accumulate(shocks: np.ndarray, transition: np.ndarray) -> np.ndarray:
    """x(t) = A·x(t−1) + shocks(t) from x(−1) = 0, where A is a matrix or its diagonal.

    After k rounds x(t) holds the last 2^k terms of Σ A^j·shocks(t−j), so log₂(n) rounds suffice.
    """
    if transition.ndim == 1 and (transition == 1).all():
        return shocks.cumsum(axis=0)
    times = np.matmul if transition.ndim == 2 else np.multiply
    x, power, lag = shocks.copy(), np.ascontiguousarray(transition.T), 1
    while lag < len(x) and np.abs(power).max() > 1e-30:  # later terms are lost in rounding
        x[lag:] += times(x[:-lag], power)
        power, lag = times(power, power), 2 * lag
    return x


def accumulate_varying(shocks: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """x(t) = factors(t−1)·x(t−1) + shocks(t) for each column, in the same way."""
    x, lag = shocks.copy(), 1
    while lag < len(x):  # factors(t) carries x(t) on to x(t + lag)
        x[lag:] += factors * x[:-lag]
        factors, lag = factors[:-lag] * factors[lag:], 2 * lag
    return x


def arma(shocks: np.ndarray, ar: np.ndarray, ma: np.ndarray) -> np.ndarray:
    """v(t) = ar·v(t−1) + e(t) + ma·e(t−1), for each column."""
    if ma.any():
        shocks = np.vstack([shocks[:1], shocks[1:] + ma * shocks[:-1]])
    return accumulate(shocks, ar) if ar.any() else shocks
