"""The data beside samples of the process."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcsim.common.parallel import LocalWorkers
from mcsim.common.validation import validate
from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.regression import past
from mcsim.errors import InputError
from mcsim.processes import DGP
from mcsim.quantile.cautions import InexactFitWarning, RedundantColumnsWarning
from mcsim.quantile.checks import check_data
from mcsim.quantile.solver import Solver

TAUS = [0.05, 0.5, 0.95]
MOMENTS = ["AR(1)", "SD", "skewness", "kurtosis"]
DRAWS_IN_A_PART = 10


class Compared(NamedTuple):
    """Some figures of the data, and the central 90% of the same figures in the samples."""

    data: pd.DataFrame
    low: np.ndarray
    high: np.ndarray

    @property
    def is_outside(self) -> np.ndarray:
        return (self.data.to_numpy() < self.low) | (self.data.to_numpy() > self.high)


class DataComparison(NamedTuple):
    moments: Compared  # by series
    slopes: Compared  # by regressor
    draws: int


def compare_with_data(
    data: Description, process: DGP, draws: int, cores: LocalWorkers
) -> DataComparison:
    x, own_lags = data.frame[data.predictors].to_numpy()[:-1], process.response.lag_count
    y = data.frame[data.target].to_numpy()[1:] if data.target else None
    observed = _figures(x, y, own_lags)
    parts = [range(draws)[i : i + DRAWS_IN_A_PART] for i in range(0, draws, DRAWS_IN_A_PART)]
    simulate = functools.partial(_simulated, process, bool(data.target))
    found = [each for part in cores.map(simulate, parts, draws, "samples") for each in part]
    regressors = data.predictors + [f"{data.target}[-{lag + 1}]" for lag in range(own_lags)]
    if own_lags:
        regressors += [f"{name}, without the target's lags" for name in data.predictors]
    series = [*filter(None, [data.target]), *data.predictors]
    frames = (
        pd.DataFrame(observed[0], series, MOMENTS),
        pd.DataFrame(observed[1], regressors if data.target else [], TAUS),
    )
    moments, slopes = (
        Compared(frame, *np.quantile([each[k] for each in found], [0.05, 0.95], axis=0))
        for k, frame in enumerate(frames)
    )
    return DataComparison(moments, slopes, draws)


def target_distance(data: Description, keys: dict[str, Any]) -> float:
    """How far the target's AR(1) coefficient and log SD are from the data's, in typical samples."""
    try:
        process = validate(DGP, keys)
    except InputError:  # it is reported of the process that is written
        return np.inf
    samples = [process(np.random.default_rng(seed)).y for seed in range(4 * DRAWS_IN_A_PART)]
    persistence, spread = np.median(_moments(np.column_stack(samples))[:, :2], axis=0)
    observed = _moments(data.frame[[data.target]].to_numpy()[1:])[0]
    return abs(persistence - observed[0]) + abs(np.log(spread / observed[1]))


def _simulated(process: DGP, has_target: bool, seeds: range) -> list[tuple[np.ndarray, np.ndarray]]:
    own_lags, found = process.response.lag_count, []
    for seed in seeds:
        sample = process(np.random.default_rng(seed))
        if not np.abs(sample.y).max() < 1e70:
            raise InputError("the fitted process explodes. Try --own-lags 0, or --simple")
        x = sample.x[:, : sample.x.shape[1] - own_lags]
        found.append(_figures(x, sample.y if has_target else None, own_lags))
    return found


def _figures(x: np.ndarray, y: np.ndarray | None, own_lags: int) -> tuple[np.ndarray, np.ndarray]:
    if y is None:
        return _moments(x), np.empty((0, len(TAUS)))
    slopes = [_slopes(np.hstack([x[own_lags:], past(y[:, None], own_lags)]), y[own_lags:])]
    if own_lags and x.size:
        slopes.append(_slopes(x, y))
    return _moments(np.column_stack([y, x])), np.vstack(slopes)


def _moments(x: np.ndarray) -> np.ndarray:
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    before = z[:-1] - z[:-1].mean(axis=0)
    persistence = (before * z[1:]).sum(axis=0) / (before**2).sum(axis=0)
    return np.column_stack([persistence, x.std(axis=0), (z**3).mean(axis=0), (z**4).mean(axis=0)])


def _slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of quantile regression, as (regressors, quantiles)."""
    with warnings.catch_warnings():
        for harmless_here in (InexactFitWarning, RedundantColumnsWarning):
            warnings.simplefilter("ignore", harmless_here)
        return Solver(*check_data(x, y), np.array(TAUS)).unpenalised.coef[0, :, 0, 1:].T
