"""One simulated or observed data set."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .response import Regime


class LocationScale(NamedTuple):
    """A normal law, or Student's if it has `df`. To freeze scipy's costs as much as a draw."""

    location: np.ndarray
    scale: np.ndarray | float
    df: float | None
    skew: float = 0.0


class Sample:
    """Pairs for a predictive regression: row t of `x` is known before `y[t]`.

    Parameters
    ----------
    x, y : arrays of the shapes (n, p) and (n,)
        They are kept read-only, so that all methods can share them.
    beta : array of the shape (p,) or (quantiles, p), optional
        The true slopes, or a row of them for each of `forecast.taus`.
    names : list of str, optional
        The predictors' names.
    law : frozen scipy distribution, optional
        The law of each `y[t]` given all that comes before it, for `forecast.expected`. Each of
        its parameters is one number or n of them, as in `scipy.stats.t(4, x @ beta, sigma)`.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        beta: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        law: Any = None,
    ) -> None:
        self.y = _frozen(y)
        self.x = _frozen(x).reshape(len(self.y), 1) if np.ndim(x) == 1 else _frozen(x)
        self.beta = None if beta is None else _frozen(beta)
        if self.x.ndim != 2 or self.y.shape != self.x.shape[:1]:
            raise ValueError(f"x must be (n, p) and y (n,), not {self.x.shape} and {self.y.shape}")
        self.names = list(names or (f"x{j + 1}" for j in range(self.x.shape[1])))
        self.law = law

    def slopes(self, taus: ArrayLike, row: int = -1) -> np.ndarray:
        """The true slopes of these quantiles of `y[row]`, in the shape (quantiles, p)."""
        shape = np.size(taus), self.x.shape[1]
        if self.beta is None:
            raise ValueError("this sample has no true slopes. Give it beta")
        try:
            return np.broadcast_to(self.beta, shape)
        except ValueError:
            raise ValueError(
                f"the sample's beta has the shape {self.beta.shape}. Give the {shape[1]} slopes "
                f"without the intercept, or a row of them for each of the {shape[0]} quantiles"
            ) from None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sample":
        return self


class RegimeSample(Sample):
    """From a process whose slopes may differ by quantile and over time."""

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        names: list[str],
        law: LocationScale,
        regimes: list[Regime],
    ) -> None:
        super().__init__(x, y, regimes[-1].slopes, names, law)
        self._regimes = regimes

    def slopes(self, taus: ArrayLike, row: int = -1) -> np.ndarray:
        """At a volatility of 1, and where the scale is above its floor."""
        from .laws import standard_law

        regime = [each for each in self._regimes if each.first_row <= row % len(self.y)][-1]
        quantiles = standard_law(self.law.df, self.law.skew).quantile(np.ravel(taus))
        return regime.slopes + quantiles[:, None] * regime.scale_slopes


def _frozen(values: ArrayLike) -> np.ndarray:
    array = np.array(values, float, order="C")
    array.flags.writeable = False
    return array
