"""Which rows each forecast may learn from."""

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from ..specs.model import Count, Invalid, Listed, Probability, Spec

if TYPE_CHECKING:
    from ..quantile.solver import Solver


class Evaluation(Spec):
    """One-step forecasts of the last observations, each from a window that ends just before it."""

    taus: Annotated[list[Probability], Listed, Field(min_length=1)] = [0.05, 0.1, 0.5, 0.9, 0.95]
    forecasts: Count = 12
    window: Count | None = None  # the first window's length; by default all that precedes
    scheme: Literal["rolling", "expanding"] = "rolling"
    expected: bool = False

    @field_validator("taus")
    @classmethod
    def _distinct(cls, taus: list[float]) -> list[float]:
        if len(set(taus)) < len(taus):
            raise ValueError("a quantile is repeated. List each once")
        return taus

    def window_length(self, n: int) -> int:
        if self.forecasts >= n:
            raise Invalid("forecasts", f"there are only {n} observations. Ask for fewer forecasts")
        if (self.window or 0) + self.forecasts > n:
            raise Invalid(
                "window",
                f"a window of {self.window} and {self.forecasts} forecasts need more than the {n} "
                f"observations. Choose a window of at most {n - self.forecasts}",
            )
        return self.window or n - self.forecasts

    def check_room(self, n: int, p: int, method: str) -> None:
        """Refuse a window too short for an unpenalised fit."""
        length = self.window_length(n)
        if length <= p + 1:
            raise Invalid(
                "window",
                f"a window of {length} is too short for {method}, which fits {p + 1} coefficients "
                f"without a penalty. Give it at least {p + 2} observations, or use fewer "
                'predictors. Or leave QR out (when = false), and give ALQR pilot = "lasso"',
            )

    def windows(self, x: np.ndarray, y: np.ndarray, names: list[str]) -> "Windows":
        """If `x` has one row more than `y`, a last window forecasts from that row."""
        stops = np.arange(len(y) - self.forecasts, len(x))
        starts = stops - self.window_length(len(y))
        if self.scheme == "expanding":
            starts[:] = starts[0]
        return Windows(x, y, np.column_stack([starts, stops]), self.taus, names)


class Windows:
    """Window w learns from the rows in spans[w], and forecasts the row after them."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, spans: np.ndarray, taus: list[float], names: list[str]
    ) -> None:
        self.x, self.y, self.spans, self.taus, self.names = x, y, spans, taus, names
        self.ahead = x[spans[:, 1]]
        self.outcomes = y[spans[0, 1] :]

    @cached_property
    def solver(self) -> "Solver":
        """One for all methods, so that they share the unpenalised fits."""
        from ..quantile.checks import check_data
        from ..quantile.solver import Solver

        x, y = check_data(self.x[: len(self.y)], self.y)
        return Solver(x, y, np.array(self.taus), self.spans, names=self.names)
