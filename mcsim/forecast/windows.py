"""Which rows each forecast may learn from."""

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

_REMEDY_IN_A_SPEC = 'Or leave QR out (when = false), and give ALQR pilot = "lasso"'


class Evaluation(Spec):
    """Forecasts of the last observations, each from the outcomes that were known at its time."""

    taus: Annotated[list[Probability], OneOrMany, Field(min_length=1)] = [0.05, 0.1, 0.5, 0.9, 0.95]
    forecasts: PositiveInt = 12
    window: PositiveInt | None = None  # the first window's length; by default all that precedes
    scheme: Literal["rolling", "expanding"] = "rolling"
    horizon: PositiveInt = 1
    average: bool = False
    lags: PositiveInt = 1
    own_lags: NonNegativeInt = 0
    expected: bool = False

    @field_validator("taus")
    @classmethod
    def _distinct(cls, taus: list[float]) -> list[float]:
        if len(set(taus)) < len(taus):
            raise ValueError("a quantile is repeated. List each once")
        return taus

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.expected and self.horizon > 1:
            raise InvalidKey(
                "expected",
                "an outcome's law is known one period ahead only. Remove this key or the horizon",
            )
        return self

    def arranged(self, pairs: Pairs, response: str = "y") -> Pairs:
        """With the lags, and the outcomes at the horizon."""
        if self.lags > 1 or self.own_lags:
            self._check_lags(len(pairs.y), len(pairs.names))
            pairs = with_lags(pairs, self.lags, self.own_lags, response)
        return at_horizon(pairs, self.horizon, self.average) if self.horizon > 1 else pairs

    def lag_names(self, names: list[str], response: str = "y") -> list[str]:
        return lag_names(names, self.lags) + lag_names([response], self.own_lags)

    def _check_lags(self, n: int, p: int) -> None:
        for key, count in (("lags", self.lags), ("own_lags", self.own_lags)):
            if count >= n:
                raise InvalidKey(key, f"there are only {n} observations. Ask for fewer lags")
        if n * (p * self.lags + self.own_lags) > MAX_SAMPLE_NUMBERS:
            raise InvalidKey("lags", f"n·p would exceed {MAX_SAMPLE_NUMBERS:,}. Ask for fewer lags")

    def arranged_shape(self, n: int, p: int) -> tuple[int, int]:
        """The number of pairs that a sample gives, and the most predictors."""
        if self.lags > 1 or self.own_lags:
            self._check_lags(n, p)
        lost = max(self.lags - 1, self.own_lags) + self.horizon - 1
        return max(n - lost, 0), p * self.lags + self.own_lags

    def window_length(self, n: int) -> int:
        """Of n pairs, those just before a forecast are of no use: their outcomes are to come."""
        room = n - self.forecasts - (self.horizon - 1)
        if room < 1 and self.horizon > 1:
            raise InvalidKey(
                "horizon",
                f"{self.forecasts} forecasts {self.horizon} periods ahead leave no observation to "
                "learn from. Ask for fewer forecasts, or a shorter horizon",
            )
        if room < 1:
            raise InvalidKey(
                "forecasts", f"there are only {n} observations. Ask for fewer forecasts"
            )
        if (self.window or 0) > room:
            raise InvalidKey(
                "window",
                f"a window of {self.window} and {self.forecasts} forecasts need more than the {n} "
                f"observations. Choose a window of at most {room}",
            )
        return self.window or room

    def check_room(self, n: int, p: int, method: str, remedy: str = _REMEDY_IN_A_SPEC) -> None:
        """Refuse a window too short for an unpenalised fit."""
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
        return max(self.own_lags, 1)

    def windows(self, pairs: Pairs, is_ongoing: bool = False) -> "Windows":
        """If the series `is_ongoing`, the rows whose outcomes are to come are forecast too."""
        length, known = self.window_length(len(pairs.y)), len(pairs.y)
        origins = np.arange(known - self.forecasts, len(pairs.x) if is_ongoing else known)
        stops = np.searchsorted(pairs.times[:known], pairs.times[origins] - self.horizon, "right")
        starts = stops - length
        if self.scheme == "expanding":
            starts[:] = starts[0]
        return Windows(pairs, np.column_stack([starts, stops]), origins, self)


class Windows:
    """Window w learns from the rows in spans[w], and forecasts from the row origins[w]."""

    def __init__(
        self, pairs: Pairs, spans: np.ndarray, origins: np.ndarray, evaluation: Evaluation
    ) -> None:
        self.pairs, self.spans, self.origins, self.evaluation = pairs, spans, origins, evaluation
        self.x, self.y, self.names, self.taus = pairs.x, pairs.y, pairs.names, evaluation.taus
        self.ahead = pairs.x[origins]
        self.outcomes = pairs.y[origins[0] : origins[-1] + 1]

    @cached_property
    def solver(self) -> "Solver":
        """One for all methods, so that they share the unpenalised fits."""
        from mcsim.quantile.checks import check_data
        from mcsim.quantile.solver import Solver

        x, y = check_data(self.x[: len(self.y)], self.y)
        return Solver(x, y, np.array(self.taus), self.spans, names=self.names)

    def part(self, chosen: slice) -> "Windows":
        part = Windows(self.pairs, self.spans[chosen], self.origins[chosen], self.evaluation)
        part.solver = self.solver.part(chosen)
        return part

    def autoregression(self) -> "Windows":
        """The same windows, with the response's own lags alone. A missing one is carried on."""
        latest, order = self.pairs.latest, self.evaluation.autoregression_order
        latest = latest[np.maximum.accumulate(np.isfinite(latest) * np.arange(len(latest)))]
        x = lagged(latest[:, None], order)[self.pairs.times]
        first = np.isfinite(x).all(axis=1).argmax()
        x[:first] = 0.0  # in no window
        pairs = self.pairs._replace(x=x, names=[f"y[-{lag + 1}]" for lag in range(order)])
        return Windows(pairs, np.maximum(self.spans, first), self.origins, self.evaluation)
