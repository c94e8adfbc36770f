"""Check the arrays and numbers that a user passes, and convert them to the solver's types.

`fit` and the estimators call these functions before they build a `Solver`, which checks nothing.
Bad input raises a `ValueError` that names the argument. The `check_…` functions, except
`check_finite`, return the converted value, which the caller must use in place of the original.
"""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mcsim.quantile.kernels.records import Floats, Integers

# A sparse matrix is made dense only if it has at most this many entries, zeros included. That
# limits the dense copy to 400 MB.
MAX_DENSE_ENTRIES = 50_000_000

OptionalArrayT = TypeVar("OptionalArrayT", bound=ArrayLike | None)


def densified(x: ArrayLike) -> ArrayLike:
    """Return a sparse matrix or sparse DataFrame in dense form, and anything else unchanged."""
    if hasattr(x, "columns") and hasattr(x, "sparse"):
        _check_dense_size(np.shape(x))
        return x.sparse.to_dense()
    if hasattr(x, "toarray"):
        _check_dense_size(np.shape(x))
        return x.toarray()
    return x


def _check_dense_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"X is sparse with shape {shape}, and the solver is dense. It converts up to "
            f"{MAX_DENSE_ENTRIES:,} entries. Use fewer rows or columns, or make it dense yourself"
        )


def unmasked_rows(*arrays: ArrayLike | None) -> Integers | None:
    """Return the numbers of the rows in which no array has a masked value.

    None means that all rows are to be kept. That is so if nothing is masked, and also if the
    arrays differ in length, which a later check reports. Scalars and None are ignored.
    """
    present = [array for array in arrays if array is not None]
    masked = [array for array in present if np.ma.is_masked(array) and np.ndim(array)]
    if not masked:
        return None
    lengths = {np.shape(array)[0] for array in present if np.ndim(array)}
    if len(lengths) > 1:
        return None
    masks = np.column_stack([np.ma.getmaskarray(np.asanyarray(array)) for array in masked])
    return np.flatnonzero(~masks.any(axis=1))


def on_rows(values: OptionalArrayT, rows: Integers | None) -> OptionalArrayT | np.ndarray:
    """Return the given rows of an array or pandas object, or all of it if `rows` is None.

    A scalar or None has no rows, and is returned unchanged.
    """
    if rows is None or values is None or not np.ndim(values):
        return values
    return values.iloc[rows] if hasattr(values, "iloc") else np.asarray(values)[rows]


def as_floats(values: ArrayLike, name: str) -> Floats:
    """Return `values` as a contiguous, aligned and writeable array of float64.

    That is the only array type that the solver's numba functions are compiled for. Those functions
    never write to their input, so an array that already has this type is not copied. `name` is for
    the error message.
    """
    try:
        values = np.asarray(values)
        if values.dtype.kind == "c":
            raise TypeError("it holds complex numbers")
        # C-contiguous, writeable, aligned, and ("E") a plain ndarray rather than a subclass.
        return np.require(values, np.float64, ["C", "W", "A", "E"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None


def check_data(x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
    """Return x with the shape (n, p) and y with the shape (n,), as finite floats.

    A vector x becomes one column, and an empty vector means that there are no predictors.
    """
    x = as_floats(x, "X")
    y = as_floats(y, "y")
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
    """Raise an error that gives the position of the first NaN or infinity, if there is one."""
    finite = np.isfinite(values)
    if not finite.all():
        where = tuple(np.argwhere(~finite)[0])
        position = ", ".join(map(str, where))
        raise ValueError(f"{name}[{position}] is {values[where]}; drop or fill that observation")


def check_tau(tau: object) -> float:
    """Return the quantile `tau` as a float, which must lie strictly between 0 and 1."""
    if not (isinstance(tau, int | float | np.number) and 0 < tau < 1):
        raise ValueError(f"tau must be a number strictly between 0 and 1, not {tau!r}")
    return float(tau)


def check_flag(value: object, name: str) -> bool:
    """Return `value` as a bool. It must be Python's or numpy's True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_l1(l1: ArrayLike, p: int) -> Floats:
    """Return the l1 penalty of each of the p predictors, from one number or p of them."""
    values = as_floats(l1, "l1")
    if values.shape not in ((), (p,)):
        raise ValueError(f"l1 must be a number or {p} of them, one per predictor: {values.shape}")
    if not (values >= 0).all():
        raise ValueError(f"l1 must be zero or more (inf drops a predictor), not {values.min()}")
    return np.full(p, values)


def check_strength(strength: object, name: str) -> float:
    """Return a penalty's strength as a float, which must be finite and at least 0."""
    if not (isinstance(strength, int | float | np.number) and 0 <= strength < np.inf):
        raise ValueError(f"{name} must be a finite number, zero or more, not {strength!r}")
    return float(strength)
