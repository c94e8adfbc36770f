"""The design of an out-of-sample evaluation: which rows each forecast is fitted on.

An `Evaluation` holds the keys (settings) of an experiment's `[forecast]` table. It splits a data
set into `Windows`, from which a forecasting method computes `Forecasts`.

- A *pair* is a row of predictors with its *outcome*, the value that the row forecasts.
- A *window* is the pairs that one forecast is fitted on.
- A forecast's *origin* is the row of predictors that the forecast is made from.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from mcsim.common.validation import (
    InvalidKey,
    NonNegativeInt,
    OneOrMany,
    PositiveInt,
    Probability,
    Spec,
)
from mcsim.forecast.pairs import Pairs, at_horizon, lag_names, lagged, with_lags
from mcsim.processes.dgp import MAX_SAMPLE_NUMBERS

if TYPE_CHECKING:
    from mcsim.quantile.solver import Solver

# The default advice at the end of `check_window_fits`'s message. It mentions the adaptive lasso
# (ALQR) because ALQR by default fits plain QR first.
_REMEDY_IN_A_SPEC = 'Or leave QR out (when = false), and give ALQR pilot = "lasso"'


class Evaluation(Spec):
    """The keys of `[forecast]`, which say how the last observations of a sample are forecast.

    Each forecast is fitted only on outcomes that were known when it was made. docs/reference.md
    describes the keys.
    """

    taus: Annotated[list[Probability], OneOrMany, Field(min_length=1)] = [0.05, 0.1, 0.5, 0.9, 0.95]
    forecasts: PositiveInt = 12  # how many of the last outcomes are forecast
    window: PositiveInt | None = None  # the first window's length; by default the longest possible
    scheme: Literal["rolling", "expanding"] = "rolling"
    horizon: PositiveInt = 1
    average: bool = False  # whether an outcome is the response's mean over the horizon
    lags: PositiveInt = 1  # how many of each predictor's latest values a row has
    own_lags: NonNegativeInt = 0  # how many of the response's latest values a row has
    expected: bool = False  # whether to score by the outcome's true distribution too

    @field_validator("taus")
    @classmethod
    def _check_distinct(cls, taus: list[float]) -> list[float]:
        if len(set(taus)) < len(taus):
            raise ValueError("a quantile is repeated. List each once")
        return taus

    @model_validator(mode="after")
    def _check_expected(self) -> Self:
        if self.expected and self.horizon > 1:
            raise InvalidKey(
                "expected",
                "an outcome's law is known one period ahead only. Remove this key or the horizon",
            )
        return self

    def add_lags_and_horizon(self, pairs: Pairs, response: str = "y") -> Pairs:
        """Return one-step-ahead `pairs` with the lagged columns, and outcomes at the horizon."""
        if self.lags > 1 or self.own_lags:
            self._check_lags(len(pairs.y), len(pairs.names))
            pairs = with_lags(pairs, self.lags, self.own_lags, response)
        return at_horizon(pairs, self.horizon, self.average) if self.horizon > 1 else pairs

    def lag_names(self, names: list[str], response: str = "y") -> list[str]:
        """Return the names of all columns that `add_lags_and_horizon` can give."""
        return lag_names(names, self.lags) + lag_names([response], self.own_lags)

    def _check_lags(self, n: int, p: int) -> None:
        for key, count in (("lags", self.lags), ("own_lags", self.own_lags)):
            if count >= n:
                raise InvalidKey(key, f"there are only {n} observations. Ask for fewer lags")
        if n * (p * self.lags + self.own_lags) > MAX_SAMPLE_NUMBERS:
            raise InvalidKey("lags", f"n·p would exceed {MAX_SAMPLE_NUMBERS:,}. Ask for fewer lags")

    def shape_of_pairs(self, n: int, p: int) -> tuple[int, int]:
        """Return the shape of an n × p sample after `add_lags_and_horizon`.

        The number of columns is an upper bound, since duplicate lags are left out.
        """
        if self.lags > 1 or self.own_lags:
            self._check_lags(n, p)
        lost = max(self.lags - 1, self.own_lags) + self.horizon - 1
        return max(n - lost, 0), p * self.lags + self.own_lags

    def window_length(self, n: int) -> int:
        """Return the length of the first window among n pairs, or raise `InvalidKey` if none fits.

        The `horizon` − 1 pairs just before a forecast cannot be used, because their outcomes are
        not yet known when it is made.
        """
        longest = n - self.forecasts - (self.horizon - 1)
        if longest < 1 and self.horizon > 1:
            raise InvalidKey(
                "horizon",
                f"{self.forecasts} forecasts {self.horizon} periods ahead leave no observation to "
                "learn from. Ask for fewer forecasts, or a shorter horizon",
            )
        if longest < 1:
            raise InvalidKey(
                "forecasts", f"there are only {n} observations. Ask for fewer forecasts"
            )
        if (self.window or 0) > longest:
            raise InvalidKey(
                "window",
                f"a window of {self.window} and {self.forecasts} forecasts need more than the {n} "
                f"observations. Choose a window of at most {longest}",
            )
        return self.window or longest

    def check_window_fits(
        self, n: int, p: int, method: str, remedy: str = _REMEDY_IN_A_SPEC
    ) -> None:
        """Raise `InvalidKey` if a window is too short for `method` to fit without a penalty.

        The data have n pairs and p predictors. `method` is a name in capitals. For "AR", the
        benchmark that uses only the response's lags, p is ignored.
        """
        length = self.window_length(n)
        p = self.autoregression_order if method == "AR" else p
        if length <= p + 1:
            raise InvalidKey(
                "window",
                f"a window of {length} is too short for {method}, which fits {p + 1} coefficients "
                f"without a penalty. Give it at least {p + 2} observations"
                + ("" if method == "AR" else f", or use fewer predictors. {remedy}"),
            )

    @property
    def autoregression_order(self) -> int:
        """The number of lags in the benchmark "ar"."""
        return max(self.own_lags, 1)

    def windows(self, pairs: Pairs, is_ongoing: bool = False) -> "Windows":
        """Return the windows of the last `forecasts` known outcomes.

        If the series `is_ongoing`, there are also windows for the outcomes in the future.
        """
        known = len(pairs.y)
        length = self.window_length(known)
        origins = np.arange(known - self.forecasts, len(pairs.x) if is_ongoing else known)
        # A window ends with the last row that is at least `horizon` periods before its origin.
        # That row is found by time, because incomplete rows may have been dropped.
        stops = np.searchsorted(pairs.times[:known], pairs.times[origins] - self.horizon, "right")
        starts = stops - length
        if self.scheme == "expanding":
            starts[:] = starts[0]
        return Windows(pairs, np.column_stack([starts, stops]), origins, self)


class Windows:
    """A data set, together with the rows that each forecast is fitted on.

    Window w consists of the rows from `spans[w, 0]` up to, but not including, `spans[w, 1]`. Its
    forecast is made from the predictors in row `origins[w]`.
    """

    def __init__(
        self, pairs: Pairs, spans: np.ndarray, origins: np.ndarray, evaluation: Evaluation
    ) -> None:
        self.pairs = pairs
        self.spans = spans
        self.origins = origins
        self.evaluation = evaluation
        self.x, self.y = pairs.x, pairs.y
        self.names = pairs.names
        self.taus = evaluation.taus
        self.x_new = pairs.x[origins]
        # Shorter than `origins` if the last forecasts' outcomes are in the future.
        self.outcomes = pairs.y[origins[0] : origins[-1] + 1]

    @cached_property
    def solver(self) -> "Solver":
        """The solver for these windows. All methods use it, and share its unpenalised fits."""
        from mcsim.quantile.checks import check_data
        from mcsim.quantile.solver import Solver

        x, y = check_data(self.x[: len(self.y)], self.y)
        return Solver(x, y, np.array(self.taus), self.spans, names=self.names)

    def predict(self, coef: np.ndarray) -> np.ndarray:
        """Return the forecasts from `coef`, of shape (windows, quantiles, criteria, 1 + p)."""
        intercepts, slopes = coef[..., 0], coef[..., 1:]
        return intercepts + (slopes * self.x_new[:, None, None]).sum(-1)

    def part(self, chosen: slice) -> "Windows":
        """Return the `chosen` windows, with a solver that fits them as the whole solver would."""
        part = Windows(self.pairs, self.spans[chosen], self.origins[chosen], self.evaluation)
        part.solver = self.solver.part(chosen)
        return part

    def autoregression(self) -> "Windows":
        """Return the same windows, with the response's own lags as the only predictors.

        A missing value of the response is replaced by the last one that is known.
        """
        order = self.evaluation.autoregression_order
        latest = self.pairs.latest
        # For each position, the latest position up to it at which the response is not missing.
        last_known = np.maximum.accumulate(np.isfinite(latest) * np.arange(len(latest)))
        x = lagged(latest[last_known][:, None], order)[self.pairs.times]
        first_complete = np.isfinite(x).all(axis=1).argmax()
        x[:first_complete] = 0.0  # no window uses these rows, but the solver refuses NaN
        pairs = self.pairs._replace(x=x, names=[f"y[-{lag + 1}]" for lag in range(order)])
        return Windows(pairs, np.maximum(self.spans, first_complete), self.origins, self.evaluation)


@dataclass(frozen=True, eq=False)
class Forecasts:
    """One method's forecasts and the fits behind them, on the axes (windows, quantiles, criteria).

    A criterion is a rule that chooses λ, such as BIC. That axis has length 1 for a method that
    tunes nothing.
    """

    values: np.ndarray
    criteria: Sequence[str] | None = None  # the names along the third axis, if λ was tuned
    coef: np.ndarray | None = None  # has a fourth axis: the intercept, then the slopes
    lam: np.ndarray | None = None  # λ, the strength of the penalty
    gap: np.ndarray | None = None  # the duality gap, which bounds a fit's distance from the optimum
    selects: bool = False  # whether a slope of 0 means that the method dropped that predictor

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the fields that hold an array, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def with_arrays(self, arrays: dict[str, np.ndarray]) -> "Forecasts":
        """Return a copy with other arrays, which are named as `arrays()` names them.

        A new field that holds an array must be added here too.
        """
        return replace(
            self,
            values=arrays["values"],
            coef=arrays.get("coef"),
            lam=arrays.get("lam"),
            gap=arrays.get("gap"),
        )
