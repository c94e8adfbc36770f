"""Check a fitted data-generating process by comparing the data with samples simulated from it.

Two groups of statistics are compared:

- the moments of each series: autocorrelation (as an AR(1) coefficient), SD, skewness and kurtosis;
- the slopes of quantile regressions of the *target*, the series to forecast, on the predictors and
  on its *own lags* (its earlier values).

The samples give each statistic an interval, from its 5% to its 95% quantile. A good fit has most of
the data's values inside their intervals. Sample i has the seed i, so a comparison is repeatable.
A `Description` holds the observed series, and says which are the target and the predictors.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.common.parallel import LocalWorkers
from mcsim.common.types import Keys
from mcsim.common.validation import validate
from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.regression import stack_lags, standardise
from mcsim.errors import InputError
from mcsim.processes import DGP
from mcsim.quantile.cautions import InexactFitWarning, RedundantColumnsWarning
from mcsim.quantile.checks import check_data
from mcsim.quantile.solver import Solver

# The quantiles whose slopes are compared.
TAUS = [0.05, 0.5, 0.95]

# The names of the columns that `_moments` returns. Keep the two in the same order.
MOMENTS = ["AR(1)", "SD", "skewness", "kurtosis"]
_AR1_AND_SD = [MOMENTS.index("AR(1)"), MOMENTS.index("SD")]

# A simulated target that reaches this size has exploded. Its powers would soon overflow.
EXPLOSION_LIMIT = 1e70

# How many samples a worker draws at a time. The results do not depend on it.
SAMPLES_PER_PART = 10

# How many samples `target_distance` draws. `process.py` uses that distance to decide whether to
# drop own lags or predictors from the target's equation, so this number can affect the fit.
SAMPLES_FOR_DISTANCE = 40


class ComparedStatistics(NamedTuple):
    """A table of the data's statistics, each with its 90% interval from the samples."""

    observed: pd.DataFrame
    low: np.ndarray  # the 5% quantiles, in the shape of `observed`
    high: np.ndarray  # the 95% quantiles

    @property
    def is_outside(self) -> np.ndarray:
        """Whether each statistic of the data is outside its interval."""
        return (self.observed.to_numpy() < self.low) | (self.observed.to_numpy() > self.high)


class DataComparison(NamedTuple):
    """All the statistics by which the data and a process are compared."""

    moments: ComparedStatistics  # a row for each series, and a column for each moment
    slopes: ComparedStatistics  # a row for each regressor, and a column for each quantile
    draws: int  # the number of samples


class _SampleStatistics(NamedTuple):
    """The statistics of one sample, or of the data, in the shapes that `DataComparison` has."""

    moments: np.ndarray
    slopes: np.ndarray


def compare_with_data(
    data: Description, process: DGP, draws: int, workers: LocalWorkers
) -> DataComparison:
    """Draw samples from the process, and return their statistics beside those of the data."""
    own_lags = process.response.lag_count
    # As in a sample, each y is paired with the predictors of the period before.
    x = data.frame[data.predictors].to_numpy()[:-1]
    y = data.frame[data.target].to_numpy()[1:] if data.target else None
    observed = _statistics(x, y, own_lags)

    seeds = range(draws)
    parts = [seeds[start : start + SAMPLES_PER_PART] for start in seeds[::SAMPLES_PER_PART]]
    simulate = functools.partial(_simulate_statistics, process, bool(data.target))
    simulated = [
        sample for part in workers.map(simulate, parts, draws, "samples") for sample in part
    ]

    series_names = [data.target, *data.predictors] if data.target else data.predictors
    moments = pd.DataFrame(observed.moments, series_names, MOMENTS)
    slopes = pd.DataFrame(observed.slopes, _slope_names(data, own_lags), TAUS)
    return DataComparison(
        _with_intervals(moments, [sample.moments for sample in simulated]),
        _with_intervals(slopes, [sample.slopes for sample in simulated]),
        draws,
    )


def _slope_names(data: Description, own_lags: int) -> list[str]:
    """Return a name for each row of the slopes that `_statistics` computes."""
    if not data.target:
        return []
    names = data.predictors + [f"{data.target}[-{lag + 1}]" for lag in range(own_lags)]
    if own_lags:
        names += [f"{name}, without the target's lags" for name in data.predictors]
    return names


def _with_intervals(observed: pd.DataFrame, simulated: list[np.ndarray]) -> ComparedStatistics:
    low, high = np.quantile(simulated, [0.05, 0.95], axis=0)
    return ComparedStatistics(observed, low, high)


def target_distance(data: Description, process_keys: Keys) -> float:
    """Return how far the target in a typical sample of a process is from the observed target.

    The distance is the absolute difference in the AR(1) coefficient, plus that in the log of the
    standard deviation. `process_keys` are the contents of the process's TOML file.
    """
    try:
        process = validate(DGP, process_keys)
    except InputError:  # if the caller picks this process anyway, `mcsim calibrate` reports why
        return np.inf
    samples = [process(np.random.default_rng(seed)).y for seed in range(SAMPLES_FOR_DISTANCE)]
    ar1, sd = np.median(_moments(np.column_stack(samples))[:, _AR1_AND_SD], axis=0)
    observed_ar1, observed_sd = _moments(data.frame[[data.target]].to_numpy()[1:])[0, _AR1_AND_SD]
    return abs(ar1 - observed_ar1) + abs(np.log(sd / observed_sd))


def _simulate_statistics(process: DGP, has_target: bool, seeds: range) -> list[_SampleStatistics]:
    """Return the statistics of one sample for each seed."""
    own_lags = process.response.lag_count
    statistics = []
    for seed in seeds:
        sample = process(np.random.default_rng(seed))
        if not np.abs(sample.y).max() < EXPLOSION_LIMIT:  # `not <` also catches NaN
            # The flag --simple fits a process with normal innovations and no own lags.
            raise InputError("the fitted process explodes. Try --own-lags 0, or --simple")
        predictors = sample.x[:, : sample.x.shape[1] - own_lags]  # the own lags come last
        statistics.append(_statistics(predictors, sample.y if has_target else None, own_lags))
    return statistics


def _statistics(x: np.ndarray, y: np.ndarray | None, own_lags: int) -> _SampleStatistics:
    """Return the moments of y and x, and the slopes of y on x and on its own lags.

    If there are own lags, the slopes of a second regression, on x alone, are appended as more rows.
    `_slope_names` must list the rows in the same order. `y` is None if there is no target.
    """
    if y is None:
        return _SampleStatistics(_moments(x), np.empty((0, len(TAUS))))
    regressors = np.hstack([x[own_lags:], stack_lags(y[:, None], own_lags)])
    slopes = [_quantile_slopes(regressors, y[own_lags:])]
    if own_lags and x.size:
        slopes.append(_quantile_slopes(x, y))
    return _SampleStatistics(_moments(np.column_stack([y, x])), np.vstack(slopes))


def _moments(x: np.ndarray) -> np.ndarray:
    """Return a row of the four `MOMENTS` for each column of x."""
    z = standardise(x)
    lagged = z[:-1] - z[:-1].mean(axis=0)
    ar1 = (lagged * z[1:]).sum(axis=0) / (lagged**2).sum(axis=0)
    return np.column_stack([ar1, x.std(axis=0), (z**3).mean(axis=0), (z**4).mean(axis=0)])


def _quantile_slopes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the slopes of quantile regression, with the shape (regressors, quantiles)."""
    with warnings.catch_warnings():
        for harmless_here in (InexactFitWarning, RedundantColumnsWarning):
            warnings.simplefilter("ignore", harmless_here)
        # The axes of `coef` are (windows, quantiles, criteria, the intercept and then the slopes).
        return Solver(*check_data(x, y), np.array(TAUS)).unpenalised.coef[0, :, 0, 1:].T
