"""Types and checks for the numeric settings of a data-generating process, such as `scale`.

A *key* is one such setting, as the user names it in a TOML file or in Python. A *block* is a group
of predictor series that follow one model, such as a VAR.

The public functions check a key's value and return an array. They take the key's name, and raise
`InvalidKey` with that name if the value is bad.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import numpy as np
from pydantic import BeforeValidator, TypeAdapter

from mcsim.common.validation import InvalidKey, Numbers


def _validate_slopes(value: "Slopes") -> "Slopes":
    """Convert slopes to floats, whether they are given as one list or as a dict by block."""
    adapter = TypeAdapter(dict[str, Numbers] if isinstance(value, dict) else Numbers)
    return adapter.validate_python(value)


# Each type is defined twice, so add a new one to both branches. The first branch never runs: it
# tells type checkers which shapes a key may have. At run time pydantic sees `Numbers`, which takes
# any shape and stores a float or nested lists. The right shape depends on other keys, so the class
# that has the key (such as `blocks.VAR`) checks the shape, with a message that says what to give.
if TYPE_CHECKING:
    # One number for all series, or one for each series.
    PerSeries: TypeAlias = float | Sequence[float] | np.ndarray
    # A list of rows.
    NumberMatrix: TypeAlias = Sequence[Sequence[float]] | np.ndarray
    # One correlation for all pairs of series, or the whole matrix.
    Correlation: TypeAlias = float | NumberMatrix
    # One number for each lag, or one matrix for each lag.
    LagCoefficients: TypeAlias = Sequence[float] | Sequence[Sequence[Sequence[float]]] | np.ndarray
    # One slope for every series. Or a dict from a block's name to the slopes on that block's first
    # few series, in which case all slopes that the dict leaves out are 0.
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
        # A matrix of equal correlations is positive definite only between this bound and 1.
        lowest = -1 / max(size - 1, 1)
        if not lowest < matrix.item() < 1:
            raise InvalidKey(
                key,
                f"{value} among {size} series gives a correlation matrix that is not positive "
                f"definite. Choose a correlation above {lowest:.4g} and below 1",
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
