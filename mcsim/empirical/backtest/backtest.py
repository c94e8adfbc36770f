"""A backtest: out-of-sample forecasts of an observed series by several methods.

It makes its forecasts with the same code as the simulations, in `mcsim.forecast`. A *window* is the
rows that one forecast is fitted on, and a *criterion* is a rule that chooses a penalty's λ.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.common.parallel import LocalWorkers
from mcsim.common.validation import InvalidKey
from mcsim.empirical.backtest.parallel import forecast_in_parts
from mcsim.empirical.readers.series import ObservedSeries
from mcsim.errors import InputError
from mcsim.estimators.definitions.penalised import PenalisedDefinition
from mcsim.forecast.benchmarks import Benchmark
from mcsim.forecast.methods import BuiltInMethod, check_penalty_factors
from mcsim.forecast.pairs import as_pairs
from mcsim.forecast.windows import Evaluation, Forecasts, Windows

# Appended to the error about a window that is too short for a fit without a penalty.
_SHORT_WINDOW_REMEDY = "Or leave QR out of --methods, and give ALQR --pilot lasso"


class Variant(NamedTuple):
    """The forecasts of one method under one criterion, such as the lasso with BIC."""

    method: str
    criterion: str | None  # None if the method tunes nothing
    forecasts: Forecasts  # its axis of criteria has length 1
    crossing: np.ndarray  # by period, whether the quantiles were out of order before any sorting

    @property
    def name(self) -> str:
        return " ".join(filter(None, [self.method, self.criterion]))

    @property
    def selects(self) -> bool:
        """Whether the method drops predictors."""
        return self.forecasts.selects

    @property
    def values(self) -> np.ndarray:
        """The forecasts, with shape (periods, quantiles)."""
        return self.forecasts.values[..., 0]


class Backtest:
    """The forecasts of a series by each method and criterion. Creating a backtest computes them.

    `periods` labels the periods whose outcomes are known, and `coming` those in the future.
    Each variant has a row for each of `periods`, and then for each of `coming`.

    The benchmark QUANT, the sample quantile of each window, is always among the `variants`. With
    `rearrange`, each period's forecasts are sorted so that they rise with the quantile.
    """

    def __init__(
        self,
        series: ObservedSeries,
        evaluation: Evaluation,
        methods: dict[str, BuiltInMethod],
        rearrange: bool,
        workers: LocalWorkers,
    ) -> None:
        self.series = series
        self.evaluation = evaluation
        methods = methods | {"QUANT": Benchmark(estimator="quant")}
        try:
            self.windows = _checked_windows(series, evaluation, methods)
        except InvalidKey as problem:  # it names a TOML key, so name the matching flag instead
            raise InputError(f"--{problem.keys[0].replace('_', '-')}: {problem}") from None
        self.variants = [
            self._variant(name, forecasts, position, rearrange)
            for name, forecasts in forecast_in_parts(methods, self.windows, workers).items()
            for position in range(forecasts.values.shape[2])
        ]
        # For each forecast, the position in the series of the period in which it is made.
        times = self.windows.pairs.times[self.windows.origins]
        known = len(self.windows.outcomes)
        self.periods = list(series.frame.index[times[:known] + evaluation.horizon])
        # How many periods after the end of the series each unknown outcome occurs.
        ahead = times[known:] + evaluation.horizon - (len(series.frame) - 1)
        self.coming = ["next" if count == 1 else f"next+{count - 1}" for count in ahead]

    def _variant(self, name: str, forecasts: Forecasts, position: int, rearrange: bool) -> Variant:
        """Return the variant for the criterion at `position`, with copies of its arrays."""
        arrays = {field: array[:, :, [position]] for field, array in forecasts.arrays().items()}
        values = arrays["values"]
        tau_order = np.argsort(self.windows.taus)
        rounding = 1e-9 * np.ptp(self.windows.y)
        crossing = (np.diff(values[:, tau_order, 0], axis=1) < -rounding).any(axis=1)
        if rearrange:  # this sorts in place, and so changes `arrays`
            values[:, tau_order] = np.sort(values, axis=1)
        criterion = forecasts.criteria[position] if forecasts.criteria else None
        return Variant(
            name, criterion, replace(forecasts.with_arrays(arrays), criteria=None), crossing
        )

    @property
    def subject(self) -> str:
        """The target and the horizon, in words for a title."""
        target = self.series.target
        horizon = self.evaluation.horizon
        if horizon == 1:
            return f"{target}"
        if self.evaluation.average:
            return f"{target}, averaged over the next {horizon} periods"
        return f"{target}, {horizon} periods ahead"

    def history(self) -> pd.DataFrame:
        """Return a table with a row for every forecast, beside its outcome."""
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


def _checked_windows(
    series: ObservedSeries, evaluation: Evaluation, methods: dict[str, BuiltInMethod]
) -> Windows:
    """Return the series' windows, or raise `InvalidKey` if a method cannot be fitted on them."""
    target = str(series.target)
    x = series.frame[series.predictors].to_numpy()
    y = series.frame[series.target].to_numpy()
    # Each row of x is paired with the next period's y. The first y serves only as a lag.
    pairs = as_pairs(x, y[1:], series.predictors, before=y[0])
    pairs = evaluation.add_lags_and_horizon(pairs, target).without_incomplete_rows()
    length = evaluation.window_length(len(pairs.y))
    for name, method in methods.items():
        check_penalty_factors(method, evaluation, series.predictors, target)
        if method.needs_unpenalised_fit:
            evaluation.check_window_fits(len(pairs.y), len(pairs.names), name, _SHORT_WINDOW_REMEDY)
        if (
            isinstance(method, PenalisedDefinition)
            and method.cv_positions
            and length < method.folds + evaluation.horizon
        ):
            problem = f"a window of {length} is too short for CV's {method.folds} folds"
            raise InvalidKey("window", f"{problem}. Lengthen it, or choose other --criteria")
    return evaluation.windows(pairs, is_ongoing=True)
