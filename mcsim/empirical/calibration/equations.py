"""Fit the equations of a data-generating process by least squares.

A vector autoregression (VAR) is fitted to each *block* of predictors: the stationary ones, and the
persistent ones. The *response* is the equation of the target, the series to forecast. It regresses
the target on the p predictors of the period before, and on its *own lags* (its earlier values).

A `Description` holds the observed series, their blocks, the VAR orders and the cointegration rank.
"""

from typing import NamedTuple

import numpy as np

from mcsim.common.types import Keys, LogFunction
from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.regression import fit_lag_matrices, regress, stack_lags
from mcsim.errors import InputError
from mcsim.processes.blocks import UNIT_ROOT_TOLERANCE
from mcsim.processes.recursion import largest_root

# The most own lags that BIC may choose.
MAX_OWN_LAGS = 4


class Equation(NamedTuple):
    """A fitted block or response, to which `process.py` adds the keys of its innovations."""

    keys: Keys  # its table in the process's TOML file
    residuals: np.ndarray  # with a column for each series
    # All the predictors, then the own lags. None for a block, and for a response without a target.
    regressors: np.ndarray | None = None

    def with_keys(self, keys: Keys) -> "Equation":
        """Return a copy that also has these keys."""
        return self._replace(keys=self.keys | keys)


def fit_blocks(data: Description, log: LogFunction) -> dict[str, Equation]:
    """Fit a VAR to each block of predictors, separately from the other block."""
    equations = {}
    for block, names in data.blocks.items():
        x = data.frame[names].to_numpy()
        if block == "persistent":
            lags = _fit_persistent_lags(data, x, log)
        else:
            lags = fit_lag_matrices(x, data.orders[block], rank=len(names))  # no unit roots
        order = len(lags)
        explained = sum(x[order - lag : -lag] @ matrix.T for lag, matrix in enumerate(lags, 1))
        unexplained = x[order:] - explained
        intercept = unexplained.mean(axis=0)
        keys = {
            "type": "var",
            "names": names,
            "stationary": block == "stationary",
            "lags": lags,
            "intercept": intercept,
            "start": x[0],
        }
        equations[block] = Equation(keys, unexplained - intercept)
    return equations


def _fit_persistent_lags(data: Description, x: np.ndarray, log: LogFunction) -> np.ndarray:
    """Fit the cointegrated VAR. If it explodes, lower the rank, unless the user gave the rank.

    If every rank that is tried explodes, the last fit is returned.
    """
    ranks = [data.rank] if data.is_rank_given else range(data.rank, -1, -1)
    for rank in ranks:
        lags = fit_lag_matrices(x, data.orders["persistent"], rank)
        if largest_root(lags) <= 1 + UNIT_ROOT_TOLERANCE:
            break
    if rank != data.rank:
        log(f"With rank {data.rank} the persistent series would explode, so rank {rank} is used.")
    return lags


def _response_data(data: Description, own_lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the response's x and y. The columns of x are the p predictors, then the own lags."""
    predictors = data.frame[data.predictors].to_numpy()
    target = data.frame[[data.target]].to_numpy()
    first_row = max(own_lags, 1)
    x = np.hstack([predictors[first_row - 1 : -1], stack_lags(target, first_row)[:, :own_lags]])
    return x, target[first_row:, 0]


def choose_own_lags(data: Description) -> int:
    """Return the number of own lags that has the lowest BIC.

    It is at least 1 if the target is among the user's predictors, or there is no other predictor.
    """
    x, y = _response_data(data, MAX_OWN_LAGS)  # so that all the BICs are for the same periods
    p = len(data.predictors)

    def bic(own_lags: int) -> float:
        variance = regress(y, x[:, : p + own_lags]).residuals.var()
        return len(y) * np.log(variance) + own_lags * np.log(len(y))

    fewest = 1 if data.target_is_a_predictor or p == 0 else 0
    return min(range(fewest, MAX_OWN_LAGS + 1), key=bic)


def fit_response(
    data: Description, own_lags: int, log: LogFunction, selected: list[int] | None = None
) -> Equation:
    """Fit the response on the predictors at the positions `selected`, or on all if that is None.

    The other predictors have slopes of 0. If there is no target, every slope is 0.
    """
    p = len(data.predictors)
    if not data.target:
        return Equation({"beta": np.zeros(p)}, np.empty((0, 0)))
    if not 0 < p + own_lags < len(data.frame) / 3:
        fewest = 0 if p else 1
        most = len(data.frame) // 3 - p - 1
        raise InputError(f"--own-lags {own_lags}: give from {fewest} to {most}")
    x, y = _response_data(data, own_lags)
    if selected is None:
        selected = list(range(p))
    coef, residuals = regress(y, x.take([*selected, *range(p, p + own_lags)], axis=1))
    if residuals.std() <= 1e-9 * y.std():
        raise InputError(
            f"{data.target!r} follows exactly from earlier periods, so it has no quantiles to "
            "model. If a predictor holds its later values, leave that out with --exclude"
        )
    lag_slopes = coef[1 + len(selected) :]
    if own_lags and (root := largest_root(lag_slopes)) > 1:
        log(f"The target's lags have a root of {root:.4f}, and are shrunk to a unit root.")
        # Dividing the slope of lag j by root^j divides every root by `root`. The intercept and the
        # predictors' slopes are then fitted again, with the lags' slopes held fixed.
        lag_slopes = lag_slopes / root ** np.arange(1, own_lags + 1)
        coef, residuals = regress(y - x[:, p:] @ lag_slopes, x[:, selected])
    beta = np.zeros(p)
    beta[selected] = coef[1 : 1 + len(selected)]
    keys = {"beta": beta, "intercept": coef[0]}
    if own_lags:
        keys["lags"] = lag_slopes
    return Equation(keys, residuals[:, None], x)


def select_predictors(data: Description, own_lags: int) -> list[int]:
    """Return the positions of the predictors that forward selection by BIC keeps.

    Each step adds the predictor that lowers the squared residuals most, as long as BIC falls.
    """
    x, y = _response_data(data, own_lags)
    p = len(data.predictors)
    selected: list[int] = []
    while len(selected) < p:
        included = x[:, [*selected, *range(p, p + own_lags)]]
        candidates = [j for j in range(p) if j not in selected]
        residuals = regress(y, included).residuals
        # The part of each candidate that the included regressors do not explain.
        new_parts = regress(x[:, candidates], included).residuals
        # The small term avoids dividing by zero for a candidate that adds nothing new.
        squared_norms = (new_parts**2).sum(axis=0) + 1e-9 * x[:, candidates].var(axis=0)
        partial_r2 = (residuals @ new_parts) ** 2 / squared_norms / (residuals @ residuals)
        gain = -len(y) * np.log1p(-partial_r2.max())  # the fall in −2 · log-likelihood
        if gain < np.log(len(y)):  # BIC's penalty for one more slope
            break
        selected.append(candidates[partial_r2.argmax()])
    return sorted(selected)
