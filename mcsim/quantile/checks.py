"""From the user's arrays and numbers to the solver's, or to an error."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim.quantile.kernels.records import Floats, Integers

# A sparse matrix is made dense if it has at most this many entries, zeros included.
MOST_DENSE = 50_000_000


def densified(x: Any) -> Any:
    """A sparse matrix or DataFrame as a dense one, and anything else as it is."""
    is_sparse_frame = hasattr(x, "columns") and hasattr(x, "sparse")
    if not (is_sparse_frame or hasattr(x, "toarray")):
        return x
    if math.prod(x.shape) > MOST_DENSE:
        raise ValueError(
            f"X is sparse with shape {x.shape}, and the solver is dense. It converts up to "
            f"{MOST_DENSE:,} entries. Use fewer rows or columns, or make it dense yourself"
        )
    return x.sparse.to_dense() if is_sparse_frame else x.toarray()


def unmasked_rows(*arrays: Any) -> Integers | None:
    """The rows that no array masks, or None if none is masked or their lengths differ."""
    masks = [np.ma.getmaskarray(each) for each in arrays if np.ma.is_masked(each) and each.ndim]
    if not masks or len({np.shape(each)[0] for each in arrays if np.ndim(each)}) > 1:
        return None
    return np.flatnonzero(~np.column_stack(masks).any(axis=1))


def on_rows(values: Any, rows: Integers | None) -> Any:
    if rows is None or not np.ndim(values):
        return values
    return values.iloc[rows] if hasattr(values, "iloc") else np.asarray(values)[rows]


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


def check_tau(tau: object) -> float:
    if not (isinstance(tau, int | float | np.number) and 0 < tau < 1):
        raise ValueError(f"tau must be a number strictly between 0 and 1, not {tau!r}")
    return float(tau)


def check_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_l1(l1: ArrayLike, p: int) -> Floats:
    values = as_floats(l1, "l1")
    if values.shape not in ((), (p,)):
        raise ValueError(f"l1 must be a number or {p} of them, one per predictor: {values.shape}")
    if not (values >= 0).all():
        raise ValueError(f"l1 must be zero or more (inf drops a predictor), not {values.min()}")
    return np.full(p, values)


def check_l2(l2: object, name: str = "l2") -> float:
    if not (isinstance(l2, int | float | np.number) and 0 <= l2 < np.inf):
        raise ValueError(f"{name} must be a finite number, zero or more, not {l2!r}")
    return float(l2)
