"""Describe the observed series: which are persistent, their VAR orders and their cointegration.

This is the first step of a calibration. It decides the structure of the data-generating process,
whose parameters `process.py` then fits. The *target* is the series to forecast, and a series'
*innovations* are what its past does not explain.
"""

import numpy as np
import pandas as pd

from mcsim.common.types import LogFunction
from mcsim.empirical.calibration.johansen import JohansenTest, johansen_test
from mcsim.empirical.calibration.regression import (
    LeastSquaresFit,
    bic_by_order,
    highest_order,
    regress,
    stack_lags,
)
from mcsim.empirical.readers.series import ObservedSeries
from mcsim.empirical.readers.wording import format_names
from mcsim.errors import InputError


class Description:
    """The observed series, with the structure that a process needs in order to resemble them.

    A predictor is *persistent* if its AR(1) coefficient is at least `threshold`, and otherwise
    *stationary*. Each of the two groups becomes a *block* of the process, with a VAR of its own.
    `lags` is the VAR order, or None to let BIC choose. `rank` is the cointegration rank, or None to
    let Johansen's trace test choose.
    """

    frame: pd.DataFrame  # the series, except any that are constant or determined by others
    target: str | None
    target_is_a_predictor: bool  # if so, it enters as its own lags, and is in no block
    blocks: dict[
        str, list[str]
    ]  # keyed by "stationary" and "persistent". An empty block is absent.
    persistence: pd.Series  # each series' AR(1) coefficient
    correlations: pd.DataFrame  # between the series' innovations
    bic: dict[str, np.ndarray]  # by block, for the VAR orders 1, 2, …
    orders: dict[str, int]  # by block, the chosen VAR order
    rank: int  # the cointegration rank of the persistent block
    is_rank_given: bool

    def __init__(
        self,
        series: ObservedSeries,
        threshold: float,
        lags: int | None,
        rank: int | None,
        log: LogFunction,
    ) -> None:
        self.frame = series.frame
        self.target = series.target
        self.target_is_a_predictor = series.target in series.predictors
        _check_complete_and_long_enough(self.frame)

        # Each call narrows `self.frame`, so the predictors are grouped again after the last one.
        self._drop_series(_constant_when_lagged(self.frame), log)
        self._drop_series(_redundant_in_changes(self.frame), log)
        for names in self._group_by_persistence(threshold).values():
            self._drop_series(_redundant_in_innovations(self.frame[names], lags), log)
        self.blocks = self._group_by_persistence(threshold)
        persistent = self.blocks.get("persistent", [])

        ar1_fits = {name: _fit_ar1(self.frame[name]) for name in self.frame}
        self.persistence = pd.Series({name: fit.coef[1] for name, fit in ar1_fits.items()})
        innovations = {
            name: np.diff(self.frame[name]) if name in persistent else fit.residuals
            for name, fit in ar1_fits.items()
        }
        self.correlations = pd.DataFrame(innovations).corr()

        self.bic = {
            block: bic_by_order(self.frame[names].to_numpy())
            for block, names in self.blocks.items()
        }
        self.orders = {block: lags or int(np.argmin(bic)) + 1 for block, bic in self.bic.items()}
        max_order = max(self.orders.values(), default=1)
        periods = len(self.frame)
        if periods < (max_order + 2) * (len(self.predictors) + 2):  # a rule of thumb
            raise InputError(f"{periods} periods are too few. Use fewer predictors or --lags")

        self.is_rank_given = rank is not None
        if rank is None:
            rank = self._johansen_test_on(slice(None)).rank if persistent else 0
        elif rank > len(persistent):
            raise InputError(f"--rank {rank}: only {len(persistent)} predictors are persistent")
        self.rank = rank

    def _group_by_persistence(self, threshold: float) -> dict[str, list[str]]:
        blocks: dict[str, list[str]] = {"stationary": [], "persistent": []}
        for name in self.frame.columns.drop(self.target or []):
            is_persistent = _fit_ar1(self.frame[name]).coef[1] >= threshold
            blocks["persistent" if is_persistent else "stationary"].append(name)
        return {block: names for block, names in blocks.items() if names}

    def _drop_series(self, names: list[str], log: LogFunction) -> None:
        """Drop these series from `self.frame`. Dropping the target or every series is an error."""
        if self.target in names or len(names) == self.frame.shape[1]:
            name = self.target or names[0]
            raise InputError(f"{name!r} is constant or a straight line. Choose another series")
        if names:
            listed = format_names(names)
            log(f"Left out as constant, straight or determined by other series: {listed}.")
            self.frame = self.frame.drop(columns=names)

    @property
    def predictors(self) -> list[str]:
        """The predictors in the order that the process has: the stationary ones first."""
        return [name for names in self.blocks.values() for name in names]

    def _johansen_test_on(self, rows: slice) -> JohansenTest:
        levels = self.frame[self.blocks["persistent"]].iloc[rows]
        return johansen_test(levels, self.orders["persistent"])

    def johansen_tests(self, windows: int) -> list[JohansenTest]:
        """Test the persistent predictors over all periods, and then over each rolling window.

        `windows` is the number of rolling windows. They are the spans that `mcsim forecast` would
        fit on to make that many forecasts. The list is empty if no predictor is persistent.
        """
        if "persistent" not in self.blocks:
            return []
        length = len(self.frame) - windows
        needed = (self.orders["persistent"] + 3) * (len(self.blocks["persistent"]) + 2)
        if windows and length < needed:
            raise InputError(
                f"--windows {windows} leaves windows of {length} periods. Ask for fewer"
            )
        spans = [slice(None), *(slice(start, start + length) for start in range(windows))]
        return [self._johansen_test_on(span) for span in spans]


def _fit_ar1(series: pd.Series) -> LeastSquaresFit:
    values = series.to_numpy()
    return regress(values[1:], values[:-1, None])


def _check_complete_and_long_enough(frame: pd.DataFrame) -> None:
    if frame.isna().to_numpy().any():
        raise InputError(
            "a VAR cannot skip periods. Give --missing previous or exclude, or --start or --end"
        )
    needed = 3 * (frame.shape[1] + 5)  # a rule of thumb
    if len(frame) < needed:
        raise InputError(
            f"{len(frame)} periods are too few for {frame.shape[1]} series, which need {needed}. "
            "Give more periods, or fewer --predictors"
        )


def _constant_when_lagged(frame: pd.DataFrame) -> list[str]:
    """Return the series that are constant over the periods that some lag of a VAR uses.

    An example is a dummy for one of the first or last periods.
    """
    max_lag = highest_order(frame.to_numpy()[:, :1])  # a block of one series allows the most lags
    lagged_frames = (frame.iloc[max_lag - lag : len(frame) - lag] for lag in range(max_lag + 1))
    is_constant = np.any([lagged.max() == lagged.min() for lagged in lagged_frames], axis=0)
    return list(frame.columns[is_constant])


def _redundant_in_changes(frame: pd.DataFrame) -> list[str]:
    """Return the series that are straight lines, or linear combinations of earlier series."""
    changes = np.diff(frame.to_numpy(), axis=0)
    return _redundant_columns(changes, list(frame), np.abs(changes).max(axis=0))


def _redundant_in_innovations(frame: pd.DataFrame, lags: int | None) -> list[str]:
    """Return the series that are linear combinations of earlier columns and of any column's lags.

    Examples are a lag of another column, or a spread when the changes of its two rates are columns.
    """
    x = frame.to_numpy()
    order = max(highest_order(x), lags or 1)
    if len(x) < (order + 2) * (x.shape[1] + 2):
        return []  # too few periods to tell. `Description` checks the sample's length afterwards.
    innovations = regress(x[order:], stack_lags(x, order)).residuals
    return _redundant_columns(innovations, list(frame), x.std(axis=0))


def _redundant_columns(values: np.ndarray, names: list[str], scales: np.ndarray) -> list[str]:
    """Return the names of the columns that are combinations of a constant and earlier columns.

    Each column is regressed on the earlier columns that are not redundant. Residuals that are tiny
    relative to the column's entry in `scales` count as rounding errors.
    """
    kept: list[int] = []
    for j in range(len(names)):
        if regress(values[:, j], values[:, kept]).residuals.std() > 1e-7 * scales[j]:
            kept.append(j)
    return [name for j, name in enumerate(names) if j not in kept]
