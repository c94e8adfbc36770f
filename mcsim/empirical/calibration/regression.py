"""Least squares, and the vector autoregressions (VARs) that are fitted with it.

In every function, `x` has a row for each period and a column for each series.
"""

from typing import NamedTuple

import numpy as np
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.vecm import VECM

# The most lags that BIC may choose for a VAR.
MAX_ORDER = 8


class LeastSquaresFit(NamedTuple):
    """The result of `regress`. Both arrays have a column for each column of y, if y is a matrix."""

    coef: np.ndarray  # the intercept, and then the slopes
    residuals: np.ndarray


def standardise(x: np.ndarray) -> np.ndarray:
    """Return the columns with mean 0 and standard deviation 1."""
    return (x - x.mean(axis=0)) / x.std(axis=0)


def regress(y: np.ndarray, x: np.ndarray) -> LeastSquaresFit:
    """Regress y, or each of its columns, on x and an intercept."""
    # The columns are standardised, so that their units do not affect which of them `lstsq` treats
    # as collinear.
    centre = x.mean(axis=0)
    scale = x.std(axis=0)
    scale = np.where(scale > 0, scale, 1.0)
    standardised_slopes = np.linalg.lstsq((x - centre) / scale, y - y.mean(axis=0))[0]
    slopes = (standardised_slopes.T / scale).T
    intercept = y.mean(axis=0) - centre @ slopes
    return LeastSquaresFit(np.concatenate([[intercept], slopes]), y - intercept - x @ slopes)


def stack_lags(x: np.ndarray, count: int) -> np.ndarray:
    """Return the lags 1 to `count` of x side by side, with a row for each row of x[count:]."""
    no_columns = x[count:, :0]  # sets the result's number of rows if `count` is 0
    return np.hstack([no_columns, *(x[count - lag : -lag] for lag in range(1, count + 1))])


def highest_order(x: np.ndarray) -> int:
    """Return the highest VAR order to try, which leaves about four periods per coefficient."""
    return int(np.clip(len(x) // (4 * (x.shape[1] + 1)), 1, MAX_ORDER))


def bic_by_order(x: np.ndarray) -> np.ndarray:
    """Return the BIC of VARs of the orders 1, 2, …, which are all fitted to the same periods."""
    max_order = highest_order(x)
    if x.shape[1] > 1:
        # statsmodels' list begins with order 0.
        return np.array(VAR(standardise(x)).select_order(max_order).ics["bic"][1:])
    # statsmodels' VAR needs at least two series.
    y = x[max_order:, 0]
    lags = stack_lags(x, max_order)
    orders = np.arange(1, max_order + 1)
    variances = [regress(y, lags[:, :order]).residuals.var() for order in orders]
    return np.log(variances / x.var()) + np.log(len(y)) / len(y) * (orders + 1)


def fit_lag_matrices(x: np.ndarray, order: int, rank: int) -> np.ndarray:
    """Fit a VAR to k series, and return its lag matrices in levels, with the shape (order, k, k).

    `rank` is the cointegration rank, so the VAR is made to have k − rank unit roots.
    """
    k = x.shape[1]
    if rank == 0:
        # The lag matrices G1, G2, … in differences correspond to I + G1, G2 − G1, … in levels.
        in_differences = _fit_unrestricted(np.diff(x, axis=0), order - 1)
        return np.diff([-np.eye(k), *in_differences, np.zeros((k, k))], axis=0)
    if rank < k:
        # "co" is an unrestricted constant, which is outside the cointegrating relations.
        fit = VECM(standardise(x), k_ar_diff=order - 1, coint_rank=rank, deterministic="co").fit()
        return fit.var_rep.real * x.std(axis=0)[:, None] / x.std(axis=0)  # in the units of x
    return _fit_unrestricted(x, order)


def _fit_unrestricted(x: np.ndarray, order: int) -> np.ndarray:
    """Return the lag matrices of a VAR that is fitted by least squares."""
    k = x.shape[1]
    if order == 0:
        return np.zeros((0, k, k))
    slopes = regress(x[order:], stack_lags(x, order)).coef[1:]
    # `slopes` has a column for each equation, whereas a lag matrix has a row for each.
    return slopes.reshape(order, k, k).transpose(0, 2, 1)
