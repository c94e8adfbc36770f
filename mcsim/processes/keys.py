"""Reading the keys that several parts of a process have."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.common.spec_files import suggestion
from mcsim.common.validation import InvalidKey, Spec


def of_its_type(value: object, types: Mapping[str, type[Spec]], noun: str) -> Any:
    """A table as the class that its key `type` names."""
    if not isinstance(value, dict):
        return value
    kind = str(value.get("type", ""))
    if kind not in types:
        raise InvalidKey("type", f"{kind!r} is no type of {noun}. {suggestion(kind, types)}")
    return types[kind].model_validate(value)


def per_series(value: Any, size: int, key: str) -> np.ndarray:
    if np.shape(value) not in ((), (size,)):
        raise InvalidKey(key, f"has shape {np.shape(value)}. Give one number, or a list of {size}")
    return np.full(size, value, float)


def correlation_matrix(value: Any, size: int, key: str) -> np.ndarray:
    """From one number for all pairs, or from the matrix itself."""
    if np.ndim(value) == 0:
        lowest = -1 / max(size - 1, 1)
        if not lowest < value < 1:
            raise InvalidKey(
                key,
                f"{value} among {size} series is not positive definite. Choose a correlation "
                f"above {lowest:.4g} and below 1",
            )
        return np.where(np.eye(size, dtype=bool), 1.0, value)
    matrix = np.array(value)
    if matrix.shape != (size, size):
        raise InvalidKey(
            key, f"has shape {matrix.shape}. Give one number or a {size}×{size} matrix"
        )
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise InvalidKey(
            key, "is not a correlation matrix. Make it symmetric, with a diagonal of 1"
        )
    cholesky(matrix, key)
    return matrix


def cholesky(matrix: np.ndarray, key: str) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InvalidKey(
            key,
            "the correlation matrix is not positive definite: its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. Make the correlations weaker",
        ) from None
