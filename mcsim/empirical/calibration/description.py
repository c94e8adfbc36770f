"""What the series are like: which are persistent, their VAR orders and their cointegration."""

import numpy as np
import pandas as pd

from mcsim.common.types import LogFunction
from mcsim.empirical.calibration.johansen import Johansen, johansen
from mcsim.empirical.calibration.regression import bic_by_order, highest_order, past, regress
from mcsim.empirical.readers.sample import some_of
from mcsim.empirical.readers.series import ObservedSeries
from mcsim.errors import InputError


class Description:
    """`lags` and `rank` override the choices of BIC and of the trace test."""

    def __init__(
        self,
        series: ObservedSeries,
        threshold: float,
        lags: int | None,
        rank: int | None,
        log: LogFunction,
    ) -> None:
        self.frame, self.target, self._say = series.frame, series.target, log
        self.is_own_predictor = series.target in series.predictors
        _check(self.frame)
        self._leave_out(_constant_when_lagged(self.frame))
        self._leave_out(_redundant_in_changes(self.frame))
        for names in self._grouped(threshold).values():
            self._leave_out(_redundant_in_innovations(self.frame[names], lags))
        self.blocks = self._grouped(threshold)
        persistent, predictors = self.blocks.get("persistent", []), self.predictors
        fits = {name: _first_order(self.frame[name]) for name in self.frame}
        self.persistence = pd.Series({name: fit[0] for name, fit in fits.items()})
        innovations = {name: fit[1] for name, fit in fits.items()}
        innovations |= {name: np.diff(self.frame[name]) for name in persistent}
        self.correlations = pd.DataFrame(innovations).corr()
        self.bic = {k: bic_by_order(self.frame[v].to_numpy()) for k, v in self.blocks.items()}
        self.orders = {block: lags or int(np.argmin(bic)) + 1 for block, bic in self.bic.items()}
        if len(self.frame) < (max(self.orders.values(), default=1) + 2) * (len(predictors) + 2):
            raise InputError(
                f"{len(self.frame)} periods are too few. Use fewer predictors or --lags"
            )
        if rank is not None and rank > len(persistent):
            raise InputError(f"--rank {rank}: only {len(persistent)} predictors are persistent")
        self.is_rank_given = rank is not None
        self.rank = self._johansen(slice(None)).rank if rank is None and persistent else rank or 0

    def _grouped(self, threshold: float) -> dict[str, list[str]]:
        blocks: dict[str, list[str]] = {"stationary": [], "persistent": []}
        for name in self.frame.columns.drop(self.target or []):
            is_persistent = _first_order(self.frame[name])[0] >= threshold
            blocks["persistent" if is_persistent else "stationary"].append(name)
        return {block: names for block, names in blocks.items() if names}

    def _leave_out(self, names: list[str]) -> None:
        if self.target in names or len(names) == self.frame.shape[1]:
            name = self.target or names[0]
            raise InputError(f"{name!r} is constant or a straight line. Choose another series")
        if names:
            self._say(
                f"Left out as constant, straight or following from other series: {some_of(names)}."
            )
            self.frame = self.frame.drop(columns=names)

    @property
    def predictors(self) -> list[str]:
        """In the order of the process."""
        return [name for names in self.blocks.values() for name in names]

    def _johansen(self, rows: slice) -> Johansen:
        return johansen(self.frame[self.blocks["persistent"]].iloc[rows], self.orders["persistent"])

    def johansen_tests(self, windows: int) -> list[Johansen]:
        """Of all periods, then of those that `mcsim forecast --forecasts windows` learns from."""
        if "persistent" not in self.blocks:
            return []
        length = len(self.frame) - windows
        needed = (self.orders["persistent"] + 3) * (len(self.blocks["persistent"]) + 2)
        if windows and length < needed:
            raise InputError(
                f"--windows {windows} leaves windows of {length} periods. Ask for fewer"
            )
        spans = [slice(None), *(slice(start, start + length) for start in range(windows))]
        return list(map(self._johansen, spans))


def _first_order(series: pd.Series) -> tuple[float, np.ndarray]:
    """The AR(1) coefficient, and the residuals."""
    values = series.to_numpy()
    coef, residuals = regress(values[1:], values[:-1, None])
    return coef[1], residuals


def _check(frame: pd.DataFrame) -> None:
    if frame.isna().to_numpy().any():
        raise InputError(
            "a VAR cannot skip periods. Give --missing previous or exclude, or --start or --end"
        )
    if len(frame) < (needed := 3 * (frame.shape[1] + 5)):
        raise InputError(
            f"{len(frame)} periods are too few for {frame.shape[1]} series, which need {needed}. "
            "Give more periods, or fewer --predictors"
        )


def _redundant(values: np.ndarray, names: list[str], sizes: np.ndarray) -> list[str]:
    """The columns that are, but for rounding, combinations of a constant and earlier ones."""
    kept: list[int] = []
    for j in range(len(names)):
        if regress(values[:, j], values[:, kept])[1].std() > 1e-7 * sizes[j]:
            kept.append(j)
    return [name for j, name in enumerate(names) if j not in kept]


def _constant_when_lagged(frame: pd.DataFrame) -> list[str]:
    """Such as a dummy for one of the first or last periods."""
    cut = highest_order(frame.to_numpy()[:, :1])
    shifted = (frame.iloc[cut - lag : len(frame) - lag] for lag in range(cut + 1))
    is_constant = np.any([each.max() == each.min() for each in shifted], axis=0)
    return list(frame.columns[is_constant])


def _redundant_in_changes(frame: pd.DataFrame) -> list[str]:
    changes = np.diff(frame.to_numpy(), axis=0)
    return _redundant(changes, list(frame), np.abs(changes).max(axis=0))


def _redundant_in_innovations(frame: pd.DataFrame, lags: int | None) -> list[str]:
    """Such as a spread beside its rates' changes, or a lag of another column."""
    x = frame.to_numpy()
    order = max(highest_order(x), lags or 1)
    if len(x) < (order + 2) * (x.shape[1] + 2):
        return []  # it is refused as too short
    return _redundant(regress(x[order:], past(x, order))[1], list(frame), x.std(axis=0))
