"""Forecasts of observed series, through the code that the simulations use."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.common.parallel import LocalWorkers
from mcsim.common.validation import InvalidKey
from mcsim.empirical.backtest.parallel import forecast_in_parts
from mcsim.empirical.readers.series import ObservedSeries
from mcsim.errors import InputError
from mcsim.estimators.penalty_factors import check_factors
from mcsim.forecast.methods import Estimator, Forecasts
from mcsim.forecast.pairs import as_pairs
from mcsim.forecast.windows import Evaluation, Windows

_REMEDY = "Or leave QR out of --methods, and give ALQR --pilot lasso"


class Variant(NamedTuple):
    """A method under one of its criteria, whose axis in `forecasts` has that one alone."""

    method: str
    criterion: str | None
    forecasts: Forecasts
    selects: bool
    crossing: np.ndarray  # by period, before any rearrangement

    @property
    def name(self) -> str:
        return " ".join(filter(None, [self.method, self.criterion]))

    @property
    def values(self) -> np.ndarray:
        """As (periods, quantiles)."""
        return self.forecasts.values[..., 0]


class Backtest:
    """`periods` are those of the known outcomes. Forecasts of later ones follow theirs."""

    def __init__(
        self,
        series: ObservedSeries,
        evaluation: Evaluation,
        methods: dict[str, Estimator],
        rearrange: bool,
        cores: LocalWorkers,
    ) -> None:
        self.series, self.evaluation = series, evaluation
        methods = methods | {"QUANT": Estimator(estimator="quant")}
        try:
            self.windows = _windows(series, evaluation, methods)
        except InvalidKey as problem:
            raise InputError(f"--{problem.keys[0].replace('_', '-')}: {problem}") from None
        found = forecast_in_parts(methods, self.windows, cores)
        self.variants = [
            self._variant(name, methods[name], forecasts, place, rearrange)
            for name, forecasts in found.items()
            for place in range(forecasts.values.shape[2])
        ]
        times = self.windows.pairs.times[self.windows.origins]
        known = len(self.windows.outcomes)
        self.periods = list(series.frame.index[times[:known] + evaluation.horizon])
        ahead = times[known:] + evaluation.horizon - (len(series.frame) - 1)
        self.coming = ["next" if count == 1 else f"next+{count - 1}" for count in ahead]

    def _variant(
        self, name: str, method: Estimator, forecasts: Forecasts, place: int, rearrange: bool
    ) -> Variant:
        values, criteria, *others = forecasts
        values, order = values[:, :, [place]], np.argsort(self.windows.taus)
        rounding = 1e-9 * np.ptp(self.windows.y)
        crossing = (np.diff(values[:, order, 0], axis=1) < -rounding).any(axis=1)
        if rearrange:
            values[:, order] = np.sort(values, axis=1)
        own = Forecasts(values, None, *(x if x is None else x[:, :, [place]] for x in others))
        return Variant(name, criteria[place] if criteria else None, own, method.selects, crossing)

    @property
    def subject(self) -> str:
        """What is forecast."""
        target, horizon = self.series.target, self.evaluation.horizon
        if horizon == 1:
            return f"{target}"
        if self.evaluation.average:
            return f"{target}, averaged over the next {horizon} periods"
        return f"{target}, {horizon} periods ahead"

    def history(self) -> pd.DataFrame:
        """Every forecast beside its outcome."""
        periods = [*self.periods, *self.coming]
        outcomes = [*self.windows.outcomes, *[np.nan] * len(self.coming)]
        rows = [
            (period, variant.criterion, variant.method, tau, variant.values[w, t], outcomes[w])
            for variant in self.variants
            for t, tau in enumerate(self.windows.taus)
            for w, period in enumerate(periods)
        ]
        columns = ["period", "criterion", "method", "tau", "forecast", "outcome"]
        return pd.DataFrame(rows, columns=columns)


def _windows(
    series: ObservedSeries, evaluation: Evaluation, methods: dict[str, Estimator]
) -> Windows:
    x, y = series.frame[series.predictors].to_numpy(), series.frame[series.target].to_numpy()
    pairs = as_pairs(x, y[1:], series.predictors, before=y[0])
    pairs = evaluation.arranged(pairs, str(series.target)).without_incomplete_rows()
    length = evaluation.window_length(len(pairs.y))
    lags = evaluation.lag_names(series.predictors, str(series.target))
    for name, method in methods.items():
        check_factors(method.penalty_factor, series.predictors, lags)
        if method.needs_plain_fit:
            evaluation.check_room(len(pairs.y), len(pairs.names), name, _REMEDY)
        if method.validated and length < method.folds + evaluation.horizon:
            problem = f"a window of {length} is too short for CV's {method.folds} folds"
            raise InvalidKey("window", f"{problem}. Lengthen it, or choose other --criteria")
    return evaluation.windows(pairs, is_ongoing=True)
