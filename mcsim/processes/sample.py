"""One simulated or observed data set."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class LocationScale(NamedTuple):
    """A normal law, or Student's if it has `df`. To freeze scipy's costs as much as a draw."""

    location: np.ndarray
    scale: float
    df: float | None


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

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sample":
        return self


def _frozen(values: ArrayLike) -> np.ndarray:
    array = np.array(values, float, order="C")
    array.flags.writeable = False
    return array
