"""Least squares, and the vector autoregressions that rest on it."""

import numpy as np
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.vecm import VECM

MAX_ORDER = 8


def standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=0)) / x.std(axis=0)


def regress(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With an intercept: the coefficients and the residuals."""
    centre, scale = x.mean(axis=0), x.std(axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    slopes = (np.linalg.lstsq((x - centre) / scale, y - y.mean(axis=0))[0].T / scale).T
    intercept = y.mean(axis=0) - centre @ slopes
    return np.concatenate([[intercept], slopes]), y - intercept - x @ slopes


def past(x: np.ndarray, count: int) -> np.ndarray:
    """The lags 1 to `count` of the rows x[count:], side by side."""
    return np.hstack([x[count:, :0], *(x[count - j : -j] for j in range(1, count + 1))])


def highest_order(x: np.ndarray) -> int:
    return int(np.clip(len(x) // (4 * (x.shape[1] + 1)), 1, MAX_ORDER))


def bic_by_order(x: np.ndarray) -> np.ndarray:
    """For the orders 1, 2, …, all on the same periods."""
    most = highest_order(x)
    if x.shape[1] > 1:
        return np.array(VAR(standardised(x)).select_order(most).ics["bic"][1:])
    n, lags = len(x) - most, past(x, most)
    variances = [regress(x[most:, 0], lags[:, :order])[1].var() for order in range(1, most + 1)]
    return np.log(variances / x.var()) + np.log(n) / n * np.arange(2, most + 2)


def lag_matrices(x: np.ndarray, order: int, rank: int) -> np.ndarray:
    """The VAR in levels, with exactly k − rank unit roots."""
    k = x.shape[1]
    if 0 < rank < k:
        fit = VECM(standardised(x), k_ar_diff=order - 1, coint_rank=rank, deterministic="co").fit()
        return fit.var_rep.real * x.std(axis=0)[:, None] / x.std(axis=0)
    x, count = (x, order) if rank else (np.diff(x, axis=0), order - 1)
    lags = np.zeros((0, k, k))
    if count:
        lags = regress(x[count:], past(x, count))[0][1:].reshape(count, k, k).transpose(0, 2, 1)
    return lags if rank else np.diff([-np.eye(k), *lags, np.zeros((k, k))], axis=0)
