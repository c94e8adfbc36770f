"""What the solver refuses, and what it warns of."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .kernels.records import Floats

# The relative duality gap up to which a fit counts as exact.
EXACT_GAP = 1e-8


class InexactFitWarning(RuntimeWarning):
    """A fit could not be proved optimal to a relative gap of 1e-8."""


class RedundantColumnsWarning(UserWarning):
    """Some predictors are combinations of the others, so the coefficients are not unique."""


def as_floats(values: ArrayLike, name: str) -> Floats:
    """The one array type that the kernels are compiled for. They never write to it."""
    try:
        values = np.asarray(values)
        if values.dtype.kind == "c":
            raise TypeError("it holds complex numbers")
        return np.require(values, np.float64, ["C", "W", "A", "E"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def check_data(x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    x, y = as_floats(x, "X"), as_floats(y, "y")
    if x.ndim == 1:
        x = x[:, None] if x.size else x.reshape(y.size, 0)
    if y.ndim == 2 and y.shape[1] == 1:
        y = y[:, 0]
    if x.ndim != 2 or y.ndim != 1:
        raise ValueError(f"X must have shape (n, p) and y (n,), not {x.shape} and {y.shape}")
    if len(x) != len(y):
        raise ValueError(f"X has {len(x)} rows but y has {len(y)}; they must be equally long")
    if len(y) == 0:
        raise ValueError("X and y are empty; a fit needs at least one observation")
    check_finite(x, "X")
    check_finite(y, "y")
    return x, y


def check_finite(values: Floats, name: str) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        where = tuple(np.argwhere(~finite)[0])
        position = ", ".join(map(str, where))
        raise ValueError(f"{name}[{position}] is {values[where]}; drop or fill that observation")


def check_tau(tau: Any) -> float:
    if not (isinstance(tau, int | float | np.number) and 0 < tau < 1):
        raise ValueError(f"tau must be a number strictly between 0 and 1, not {tau!r}")
    return float(tau)


def check_l1(l1: ArrayLike, p: int) -> Floats:
    values = as_floats(l1, "l1")
    if values.shape not in ((), (p,)):
        raise ValueError(f"l1 must be a number or {p} of them, one per predictor: {values.shape}")
    if not (values >= 0).all():
        raise ValueError(f"l1 must be zero or more (inf drops a predictor), not {values.min()}")
    return np.full(p, values)


def check_l2(l2: Any, name: str = "l2") -> float:
    if not (isinstance(l2, int | float | np.number) and 0 <= l2 < np.inf):
        raise ValueError(f"{name} must be a finite number, zero or more, not {l2!r}")
    return float(l2)


def warn_if_inexact(gaps: Floats) -> None:
    worst = gaps.max()
    if not worst <= EXACT_GAP:
        message = (
            f"a fit is not proved optimal: its duality gap is {worst:.1e}, above {EXACT_GAP:.0e}. "
            "Look for predictors that are almost collinear or of extreme size"
        )
        warnings.warn(message, InexactFitWarning, stacklevel=4)


def warn_of_redundancy(columns: Sequence[int], names: Sequence[Any] | None) -> None:
    if len(columns):
        shown = [str(j) if names is None else repr(names[j]) for j in columns[:10]]
        more = f" and {len(columns) - 10} more" if len(columns) > 10 else ""
        message = (
            f"redundant columns of X: {', '.join(shown)}{more}. Each is a combination of the "
            "intercept and other columns, so the fit is optimal but its coefficients are not unique"
        )
        warnings.warn(message, RedundantColumnsWarning, stacklevel=4)
