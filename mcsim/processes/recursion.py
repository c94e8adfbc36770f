"""Linear recursions such as autoregressions, computed without a Python loop over the periods.

Series are arrays with a row for each period and a column for each series. Adding up the terms in
another order, as a plain loop would, changes the last bits of the simulated samples.
"""

import numpy as np


def companion_matrix(lags: np.ndarray) -> np.ndarray:
    """Return the matrix that writes an autoregression of any order as a VAR of order 1.

    `lags` has the shape (order, k, k) for k series, or (order,) for a single series.
    """
    k = lags.shape[-1] if lags.ndim == 3 else 1
    matrix = np.eye(k * len(lags), k=-k)  # this subdiagonal shifts each lag by a period
    matrix[:k] = np.hstack(list(lags))
    return matrix


def largest_root(lags: np.ndarray) -> float:
    """Return the largest modulus of the companion matrix's eigenvalues, or 0 without any lags.

    The autoregression is stationary if this modulus is below 1.
    """
    return np.abs(np.linalg.eigvals(companion_matrix(lags))).max() if len(lags) else 0.0


def accumulate(shocks: np.ndarray, transition: np.ndarray) -> np.ndarray:
    """Return x(t) = A·x(t−1) + shocks(t), starting from x(−1) = 0.

    `transition` is the matrix A, or its diagonal as a vector. The solution is Σj A^j·shocks(t−j).
    Each round of the loop doubles the number of those terms in x(t), so log₂(n) rounds suffice.
    """
    if transition.ndim == 1 and (transition == 1).all():  # random walks
        return shocks.cumsum(axis=0)
    multiply = np.matmul if transition.ndim == 2 else np.multiply
    x = shocks.copy()
    lag = 1
    power = np.ascontiguousarray(transition.T)  # A^lag, transposed since x(t) is a row
    while lag < len(x) and np.abs(power).max() > 1e-30:  # later terms are lost in rounding
        x[lag:] += multiply(x[:-lag], power)
        power = multiply(power, power)
        lag *= 2
    return x


def accumulate_varying(shocks: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return x(t) = factors(t−1)·x(t−1) + shocks(t) for each column, starting from x(−1) = 0.

    `factors` has one row fewer than `shocks`. The loop doubles the terms as `accumulate` does.
    """
    x = shocks.copy()
    lag = 1
    while lag < len(x):  # in each round, factors(t) is the weight of x(t) in x(t + lag)
        x[lag:] += factors * x[:-lag]
        factors = factors[:-lag] * factors[lag:]
        lag *= 2
    return x


def arma(shocks: np.ndarray, ar: np.ndarray, ma: np.ndarray) -> np.ndarray:
    """Return v(t) = ar·v(t−1) + shocks(t) + ma·shocks(t−1), with one ar and ma for each column.

    If all coefficients are 0, the result is `shocks` itself and not a copy.
    """
    if ma.any():
        shocks = np.vstack([shocks[:1], shocks[1:] + ma * shocks[:-1]])
    return accumulate(shocks, ar) if ar.any() else shocks
