"""Blocks of predictors. Each turns its innovations into series."""

from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from ..specs.model import Count, Invalid, Numbers
from .keys import correlation_matrix, per_series
from .recursion import accumulate, companion_of, largest_root
from .shocks import Shocked

# Printed matrices are rounded, so a root this close to 1 counts as a unit root.
UNIT_ROOT_TOLERANCE = 1e-3
MAX_PREDICTORS = 5000


class Block(Shocked):
    correlation: Numbers | None = None
    error_correlation: Numbers = 0.0
    names: list[str] | None = None

    @property
    def width(self) -> int:
        """The number of series."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise `Invalid` unless the keys fit together."""
        raise NotImplementedError

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        """The series at the last n + 1 rows of `innovations`, or at all if it has a burn-in."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.width > MAX_PREDICTORS:
            raise Invalid("size", f"exceeds the limit of {MAX_PREDICTORS:,} predictors")
        self.check()
        self.check_shocks(self.width)
        if np.min(self.scale) <= 0:
            raise Invalid("scale", "must be above 0")
        per_series(self.error_correlation, self.width, "error_correlation")
        if self.correlation is not None:
            correlation_matrix(self.correlation, self.width, "correlation")
        if self.names is not None and not len(self.names) == len(set(self.names)) == self.width:
            raise Invalid("names", f"give {self.width} different names, one per series")
        return self


class VAR(Block):
    """x(t) = intercept + lags[0]·x(t−1) + lags[1]·x(t−2) + … + v(t).

    With `size`, each lag may be one number: independent autoregressions.
    """

    type: Literal["var"] = "var"
    lags: Numbers
    size: Count | None = None
    stationary: bool = True
    intercept: Numbers = 0.0
    start: Numbers = 0.0

    @property
    def width(self) -> int:
        return self.size or (np.shape(self.lags)[-1] if np.ndim(self.lags) == 3 else 1)

    def companion(self) -> np.ndarray:
        lags = np.array(self.lags)
        return companion_of(lags if lags.ndim == 3 else lags[:, None, None] * np.eye(self.width))

    def check(self) -> None:
        shape = np.shape(self.lags)
        if not (shape and shape[0] and shape[1:] in ((), (self.width, self.width))):
            raise Invalid(
                "lags",
                f"has shape {shape}. Give a list with one square matrix per lag, as in "
                "[[[0.5, 0], [0, 0.5]]], or `size` and one number per lag",
            )
        per_series(self.intercept, self.width, "intercept")
        per_series(self.start, self.width, "start")
        root = largest_root(np.array(self.lags))
        if root > 1 + UNIT_ROOT_TOLERANCE:
            declared = ", and is declared stationary" if self.stationary else ""
            raise Invalid(
                "lags",
                f"the block is explosive, with a root of {root:.4f}{declared}. Shrink the matrices "
                'or, for a mildly explosive series, use type = "local_to_unity" with c > 0',
            )
        if self.stationary and root > 1 - UNIT_ROOT_TOLERANCE / 10:
            raise Invalid(
                "lags",
                f"the block has a root of {root:.4f} but is declared stationary. Shrink the "
                "matrices, or set stationary = false",
            )

    @cached_property
    def _recursion(self) -> tuple[int, np.ndarray, np.ndarray]:
        companion = self.companion()
        return self.width, companion, companion @ np.resize(self.start, len(companion))

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        k, companion, first = self._recursion
        innovations = innovations if self.stationary else innovations[-n - 1 :]
        shocks = np.zeros((len(innovations), len(companion)))
        shocks[:, :k] = innovations + self.intercept
        shocks[0] += first
        return accumulate(shocks, companion)[:, :k]


class LocalToUnity(Block):
    """x(t) = (1 + c/n)·x(t−1) + v(t), with one c or one per series."""

    type: Literal["local_to_unity"] = "local_to_unity"
    c: Numbers = 0.0
    size: Count | None = None

    @property
    def width(self) -> int:
        return self.size or max(np.size(self.c), 1)

    def check(self) -> None:
        _check_c(self.c, self.width)

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        return _local_to_unity(innovations[-n - 1 :], self.c, n)


class Triangular(Block):
    """The series (x1, x2), where x1(t) = a1·x2(t) + v1(t) and x2 is local to unity."""

    type: Literal["triangular"] = "triangular"
    a1: Numbers
    c: Numbers = 0.0

    @property
    def width(self) -> int:
        return sum(np.shape(self.a1))

    def check(self) -> None:
        if np.ndim(self.a1) != 2 or not np.size(self.a1):
            raise Invalid("a1", "give a matrix with a row per x1 and a column per x2: [[1, 0.5]]")
        _check_c(self.c, len(self.a1[0]))

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        v1, v2 = np.hsplit(innovations[-n - 1 :], [len(self.a1)])
        x2 = _local_to_unity(v2, self.c, n)
        return np.hstack([x2 @ np.transpose(self.a1) + v1, x2])


def _check_c(c: Any, size: int) -> None:
    if per_series(c, size, "c").max() > 20:
        raise Invalid("c", "the series would grow by more than e^20. Choose c up to 20")


def _local_to_unity(innovations: np.ndarray, c: Any, n: int) -> np.ndarray:
    return accumulate(innovations, 1 + np.full(innovations.shape[1], c) / n)


BLOCK_TYPES: dict[str, type[Block]] = {
    "var": VAR,
    "local_to_unity": LocalToUnity,
    "triangular": Triangular,
}
