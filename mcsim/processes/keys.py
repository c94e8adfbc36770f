"""The types of a process's numeric keys, and the functions that check them and make them arrays.

Each function takes the name of the key, and raises `InvalidKey` with that name for a bad value.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import numpy as np
from pydantic import BeforeValidator, TypeAdapter

from mcsim.common.validation import InvalidKey, Numbers


def _validate_slopes(value: "Slopes") -> "Slopes":
    adapter = TypeAdapter(dict[str, Numbers] if isinstance(value, dict) else Numbers)
    return adapter.validate_python(value)


# Type checkers see the shapes that each kind of key may have. Pydantic sees only `Numbers`, which
# takes any shape and stores it as a float or nested lists. The right shape depends on other keys,
# so each class checks the shapes itself, and its message can then say what to give.
if TYPE_CHECKING:
    # One number for all series, or one for each series.
    PerSeries: TypeAlias = float | Sequence[float] | np.ndarray
    # A list of rows.
    NumberMatrix: TypeAlias = Sequence[Sequence[float]] | np.ndarray
    # One correlation for all pairs of series, or the whole matrix.
    Correlation: TypeAlias = float | NumberMatrix
    # One number for each lag, or one matrix for each lag.
    LagCoefficients: TypeAlias = Sequence[float] | Sequence[Sequence[Sequence[float]]] | np.ndarray
    # The slopes on all series, or the leading slopes of each block by the block's name.
    Slopes: TypeAlias = Sequence[float] | np.ndarray | Mapping[str, PerSeries]
else:
    PerSeries = NumberMatrix = Correlation = LagCoefficients = Numbers
    Slopes = Annotated[Any, BeforeValidator(_validate_slopes)]


def per_series(value: PerSeries, size: int, key: str) -> np.ndarray:
    """Return one float for each of `size` series, from one number or a list of `size` numbers."""
    if np.shape(value) not in ((), (size,)):
        raise InvalidKey(key, f"has shape {np.shape(value)}. Give one number, or a list of {size}")
    return np.full(size, value, float)


def correlation_matrix(value: Correlation, size: int, key: str) -> np.ndarray:
    """Return a valid correlation matrix, from one number for all pairs or from a whole matrix."""
    matrix = np.array(value)
    if matrix.ndim == 0:
        lowest = -1 / max(size - 1, 1)
        if not lowest < matrix.item() < 1:
            raise InvalidKey(
                key,
                f"{value} among {size} series is not positive definite. Choose a correlation "
                f"above {lowest:.4g} and below 1",
            )
        return np.where(np.eye(size, dtype=bool), 1.0, matrix)
    if matrix.shape != (size, size):
        raise InvalidKey(
            key, f"has shape {matrix.shape}. Give one number or a {size}×{size} matrix"
        )
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise InvalidKey(
            key, "is not a correlation matrix. Make it symmetric, with a diagonal of 1"
        )
    cholesky(matrix, key)  # checks that the matrix is positive definite
    return matrix


def cholesky(matrix: np.ndarray, key: str) -> np.ndarray:
    """Return the Cholesky factor of a correlation matrix, which must be positive definite."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InvalidKey(
            key,
            "the correlation matrix is not positive definite: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Make the correlations weaker",
        ) from None
