"""The equations of a process, by least squares: a VAR for each block, and the response."""

from typing import Any, NamedTuple

import numpy as np

from mcsim.common.types import LogFunction
from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.regression import lag_matrices, past, regress
from mcsim.errors import InputError
from mcsim.processes.blocks import UNIT_ROOT_TOLERANCE
from mcsim.processes.recursion import largest_root

MAX_OWN_LAGS = 4

Keys = dict[str, Any]


class Equation(NamedTuple):
    """A block or the response, before its innovations have a law."""

    keys: Keys
    residuals: np.ndarray  # with a column per series
    regressors: np.ndarray | None = None

    def with_keys(self, keys: Keys) -> "Equation":
        return self._replace(keys=self.keys | keys)


def block_equations(data: Description, log: LogFunction) -> dict[str, Equation]:
    blocks = {}
    for block, names in data.blocks.items():
        x = data.frame[names].to_numpy()
        if block == "persistent":
            lags = _persistent_lags(data, x, log)
        else:
            lags = lag_matrices(x, data.orders[block], len(names))
        left = x[len(lags) :] - sum(x[len(lags) - j : -j] @ a.T for j, a in enumerate(lags, 1))
        keys = {"type": "var", "names": names, "stationary": block == "stationary", "lags": lags}
        keys |= {"intercept": left.mean(axis=0), "start": x[0]}
        blocks[block] = Equation(keys, left - left.mean(axis=0))
    return blocks


def _persistent_lags(data: Description, x: np.ndarray, log: LogFunction) -> np.ndarray:
    for rank in [data.rank] if data.is_rank_given else range(data.rank, -1, -1):
        lags = lag_matrices(x, data.orders["persistent"], rank)
        if largest_root(lags) <= 1 + UNIT_ROOT_TOLERANCE:
            break
    if rank != data.rank:
        log(f"With rank {data.rank} the persistent series would explode, so they get rank {rank}.")
    return lags


def _regressors(data: Description, own_lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The lagged predictors and the target's own lags, beside the target."""
    x, y = data.frame[data.predictors].to_numpy(), data.frame[[data.target]].to_numpy()
    first = max(own_lags, 1)
    return np.hstack([x[first - 1 : -1], past(y, first)[:, :own_lags]]), y[first:, 0]


def own_lags_by_bic(data: Description) -> int:
    (x, y), p = _regressors(data, MAX_OWN_LAGS), len(data.predictors)

    def bic(count: int) -> float:
        return len(y) * np.log(regress(y, x[:, : p + count])[1].var()) + count * np.log(len(y))

    return min(range(int(data.is_own_predictor or not p), MAX_OWN_LAGS + 1), key=bic)


def response_equation(
    data: Description, own_lags: int, log: LogFunction, used: list[int] | None = None
) -> Equation:
    """With the predictors at the places `used`, or else with all."""
    p = len(data.predictors)
    if not data.target:
        return Equation({"beta": np.zeros(p)}, np.empty((0, 0)))
    if not 0 < p + own_lags < len(data.frame) / 3:
        raise InputError(
            f"--own-lags {own_lags}: give from {int(not p)} to {len(data.frame) // 3 - p - 1}"
        )
    x, y = _regressors(data, own_lags)
    used = list(range(p)) if used is None else used
    coef, errors = regress(y, x.take([*used, *range(p, p + own_lags)], axis=1))
    if errors.std() <= 1e-9 * y.std():
        raise InputError(
            f"{data.target!r} follows exactly from earlier periods, so it has no quantiles to "
            "model. If a predictor holds its later values, leave that out with --exclude"
        )
    lags, beta = coef[1 + len(used) :], np.zeros(p)
    if own_lags and (root := largest_root(lags)) > 1:
        log(f"The target's lags have a root of {root:.4f}, and are shrunk to a unit root.")
        lags = lags / root ** np.arange(1, own_lags + 1)
        coef, errors = regress(y - x[:, p:] @ lags, x[:, used])
    beta[used] = coef[1 : 1 + len(used)]
    keys = {"beta": beta, "intercept": coef[0]} | ({"lags": lags} if own_lags else {})
    return Equation(keys, errors[:, None], x)


def predictors_by_bic(data: Description, own_lags: int) -> list[int]:
    """Their places. Each step adds the one that lowers the squared errors most."""
    (x, y), p = _regressors(data, own_lags), len(data.predictors)
    chosen: list[int] = []
    while len(chosen) < p:
        given = x[:, [*chosen, *range(p, p + own_lags)]]
        others = [j for j in range(p) if j not in chosen]
        errors, left = regress(y, given)[1], regress(x[:, others], given)[1]
        sizes = (left**2).sum(axis=0) + 1e-9 * x[:, others].var(axis=0)  # one may add nothing
        explained = (errors @ left) ** 2 / sizes / (errors @ errors)
        if -len(y) * np.log1p(-explained.max()) < np.log(len(y)):
            break
        chosen.append(others[explained.argmax()])
    return sorted(chosen)
