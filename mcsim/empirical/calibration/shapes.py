"""The shape of a series' innovations, by maximum likelihood. A part is added if BIC asks for it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import optimize, signal

from mcsim.processes.laws import standard_law
from mcsim.processes.response import DEFAULT_FLOOR

# Beyond these, samples of a process say little about its moments.
LEAST_DF, MOST_PERSISTENCE, MOST_SKEW = 3.5, 0.98, 0.9
MOST_DF = 100.0
TRIED_PREDICTORS = 3  # for each place in the scale

# Each parameter's start and bounds. GARCH's are alpha + beta, and alpha's share of that.
_PARTS = {
    "tails": {"inverse_df": (0.125, 1 / MOST_DF, 1 / LEAST_DF)},
    "skew": {"skew": (0.0, -MOST_SKEW, MOST_SKEW)},
    "garch": {"persistence": (0.9, 0.0, MOST_PERSISTENCE), "share": (0.12, 0.0, 1.0)},
}
_SLOPE = (0.0, -2.0, 2.0)


@dataclass(frozen=True)
class Shape:
    """The innovation is deviation·(1 + x'slopes)·σ·z, for standardised x and z of variance 1.

    The deviation is set so that the variance is the data's.
    """

    residuals: np.ndarray
    x: np.ndarray
    values: dict[str | int, float] = field(default_factory=dict)  # a slope by its column
    fixed: dict[str | int, float] = field(default_factory=dict)

    def _get(self, key: str | int) -> float:
        return self.values.get(key, self.fixed.get(key, 0.0))

    @property
    def df(self) -> float | None:
        return 1 / self._get("inverse_df") if self._get("inverse_df") else None

    @property
    def skew(self) -> float:
        return self._get("skew")

    @property
    def garch(self) -> tuple[float, float]:
        alpha = self._get("persistence") * self._get("share")
        return alpha, self._get("persistence") - alpha

    @property
    def slopes(self) -> np.ndarray:
        return np.array([self._get(j) for j in range(self.x.shape[1])])

    @property
    def scale(self) -> float:
        """At the predictors' means, and for a law that is not rescaled to variance 1."""
        deviation = np.sqrt(np.mean((self.residuals / self._relative_scale()) ** 2))
        return deviation / np.sqrt(standard_law(self.df, 0.0).variance)

    def _relative_scale(self) -> np.ndarray:
        return np.maximum(1 + self.x @ self.slopes, DEFAULT_FLOOR)

    def standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """z, and what it is multiplied by."""
        size = self._relative_scale()
        size = size * np.sqrt(np.mean((self.residuals / size) ** 2))
        alpha, beta = self.garch
        if alpha:
            news = np.append(1.0, 1 - alpha - beta + alpha * (self.residuals / size)[:-1] ** 2)
            size = size * np.sqrt(signal.lfilter([1.0], [1.0, -beta], news))
        return self.residuals / size, size

    def misfit(self) -> float:
        """−2·log-likelihood, but for a constant."""
        law, (z, size) = standard_law(self.df, self.skew), self.standardised()
        root = np.sqrt(law.variance)
        return -2 * np.sum(law.log_density(z * root) + np.log(root * self.residuals.std() / size))

    def bic(self) -> float:
        return self.misfit() + len(self.values) * np.log(len(self.residuals))

    def with_values(self, starts: dict[str | int, float]) -> "Shape":
        """With these parameters free, and fitted."""
        known: dict[Any, Any] = {k: v for part in _PARTS.values() for k, v in part.items()}

        def at(point: np.ndarray) -> Shape:
            return replace(self, values=dict(zip(starts, point.tolist(), strict=True)))

        if not starts:
            return at(np.empty(0))
        bounds, n = [known.get(key, _SLOPE)[1:] for key in starts], len(self.residuals)
        found = optimize.minimize(
            lambda point: at(point).misfit() / n,
            [*starts.values()],
            method="L-BFGS-B",
            bounds=bounds,
        )
        return at(found.x)

    def adding(self, part: str) -> "Shape":
        return self.with_values(self.values | {k: v[0] for k, v in _PARTS[part].items()})

    def without(self, key: str | int) -> "Shape":
        return self.with_values({k: v for k, v in self.values.items() if k != key})


def fit_shape(residuals: np.ndarray, x: np.ndarray | None = None, df: float | None = 0) -> Shape:
    """`x` may enter the scale. A `df` of None is the normal law, and one of 0 is left to the data.

    The scale's slopes are tried before GARCH, since they alone make slopes differ by quantile.
    """
    x = np.empty((len(residuals), 0)) if x is None else x
    shape = Shape(residuals, x, fixed={"inverse_df": 1 / df} if df else {})
    if df == 0:
        shape = _better(shape, shape.adding("tails"))
    while (wider := _with_another_slope(shape)) is not shape:
        shape = wider
    for part in ("skew", "garch"):
        shape = _better(shape, shape.adding(part))
    earlier = [key for key in shape.values if key == "inverse_df" or isinstance(key, int)]
    for key in earlier:  # a later part may explain what it was taken for
        shape = _better(shape, shape.without(key))
    return shape


def _better(*shapes: Shape) -> Shape:
    return min(shapes, key=Shape.bic)


def _with_another_slope(shape: Shape) -> Shape:
    """Only the columns that move most with the size of z are tried."""
    size = np.abs(shape.standardised()[0])
    ranked = np.argsort(-np.abs((size - size.mean()) @ shape.x)).tolist()
    tried = [j for j in ranked if j not in shape.values][:TRIED_PREDICTORS]
    return _better(shape, *(shape.with_values(shape.values | {j: 0.0}) for j in tried))
