"""What the solver refuses, and what it warns of."""

import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .kernels.records import Floats, Integers

# The relative duality gap up to which a fit counts as exact.
EXACT_GAP = 1e-8
# A sparse matrix is made dense if it has at most this many entries, zeros included.
MOST_DENSE = 50_000_000

_PACKAGE = str(Path(__file__).parents[1])


class InexactFitWarning(RuntimeWarning):
    """A fit could not be proved optimal to a relative gap of 1e-8.

    The fit is returned all the same, and its gap says how far from the optimum it may be.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from mcsim.quantile import InexactFitWarning, fit
    >>> X, noise = np.split(np.random.default_rng(0).normal(size=(200, 2)), 2, axis=1)
    >>> with warnings.catch_warnings(action="ignore", category=InexactFitWarning):
    ...     result = fit(X, 1e12 * X + noise, 0.5)  # the noise has four digits left
    >>> result.gap > 1e-8
    True
    """


class RedundantColumnsWarning(UserWarning):
    """Some predictors are combinations of the others, so the coefficients are not unique.

    The fit is optimal, and the columns that the message names have a coefficient of 0.

    Examples
    --------
    >>> import warnings
    >>> from mcsim.quantile import RedundantColumnsWarning, fit
    >>> with warnings.catch_warnings(action="ignore", category=RedundantColumnsWarning):
    ...     fit([[1, 2], [2, 4], [3, 6]], [1, 2, 3], 0.5).coef.round(6)
    array([1., 0.])
    """


class TuningWarning(UserWarning):
    """λ was chosen in a way that is known to do badly on such data. The message gives the remedy.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from mcsim.estimators import RidgeQR
    >>> X = np.random.default_rng(0).normal(size=(40, 20))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = RidgeQR().fit(X, X.sum(axis=1))
    >>> caught[0].category.__name__, str(caught[0].message)[-14:]
    ('TuningWarning', 'Choose λ by CV')
    """


class InferenceWarning(UserWarning):
    """Standard errors are NaN or cannot be trusted. The message says which, and why.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from mcsim.estimators import QR
    >>> from mcsim.quantile import InferenceWarning
    >>> data = np.random.default_rng(0).normal(size=(100, 3))
    >>> with warnings.catch_warnings(action="ignore", category=InferenceWarning):
    ...     QR(0.01).fit(data[:, 1:], data[:, 0]).summary().table["std_err"].tolist()
    [nan, nan, nan]
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the line that called into mcsim."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE + os.sep):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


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


def check_tau(tau: Any) -> float:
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


def check_l2(l2: Any, name: str = "l2") -> float:
    if not (isinstance(l2, int | float | np.number) and 0 <= l2 < np.inf):
        raise ValueError(f"{name} must be a finite number, zero or more, not {l2!r}")
    return float(l2)


def warn_if_inexact(gaps: Floats) -> None:
    worst = gaps.max()
    if not worst <= EXACT_GAP:
        message = (
            f"a fit is not proved optimal: its duality gap is {worst:.1e}, above {EXACT_GAP:.0e}. "
            "Look for predictors that are almost collinear or of extreme size. If the residuals "
            "are tiny beside y, subtract the dominant part of the fit from y"
        )
        warn(message, InexactFitWarning)


def warn_of_redundancy(columns: Sequence[int], names: Sequence[Any] | None) -> None:
    if len(columns):
        shown = [str(j) if names is None else repr(names[j]) for j in columns[:10]]
        more = f" and {len(columns) - 10} more" if len(columns) > 10 else ""
        message = (
            f"redundant columns of X: {', '.join(shown)}{more}. Each is a combination of the "
            "intercept and other columns, so the fit is optimal but its coefficients are not unique"
        )
        warn(message, RedundantColumnsWarning)
