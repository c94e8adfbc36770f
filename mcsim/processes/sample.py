"""One simulated or observed data set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class Sample:
    """Pairs for a predictive regression: row t of `x` is known before `y[t]`.

    `beta` is the true slopes, if they are known, and `names` are the predictors'. The arrays are
    read-only, so that all methods can share them.
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        beta: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.y = _frozen(y)
        self.x = _frozen(x).reshape(len(self.y), 1) if np.ndim(x) == 1 else _frozen(x)
        self.beta = None if beta is None else _frozen(beta)
        if self.x.ndim != 2 or self.y.shape != self.x.shape[:1]:
            raise ValueError(f"x must be (n, p) and y (n,), not {self.x.shape} and {self.y.shape}")
        self.names = list(names or (f"x{j + 1}" for j in range(self.x.shape[1])))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sample":
        return self


def _frozen(values: ArrayLike) -> np.ndarray:
    array = np.array(values, float, order="C")
    array.flags.writeable = False
    return array
