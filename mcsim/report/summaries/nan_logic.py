"""Comparisons and logic on arrays of floats, in which a missing value stays missing.

True is 1, false is 0, and an answer that depends on a NaN is NaN. numpy would give False for
`nan < 1`, so a failed replication would count as one in which the event did not happen.
"""

import numpy as np


def compare_or_nan(comparison: np.ufunc, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Apply a comparison such as `np.less`. The answer is NaN where either side is NaN."""
    return np.where(np.isnan(left) | np.isnan(right), np.nan, comparison(left, right))


def if_else(
    condition: np.ndarray, if_true: np.ndarray | float, if_false: np.ndarray | float
) -> np.ndarray:
    """Choose between two values. The answer is NaN where the condition is NaN."""
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


def logical_not(value: np.ndarray) -> np.ndarray:
    """Return 1 where the value is 0, and 0 where it is any other number."""
    return if_else(value, 0.0, 1.0)


def logical_and(first: np.ndarray, *rest: np.ndarray) -> np.ndarray:
    """Return whether all values are true. As in Python, values after a false one do not matter."""
    return if_else(first, logical_and(*rest) if rest else 1.0, 0.0)


def logical_or(first: np.ndarray, *rest: np.ndarray) -> np.ndarray:
    """Return whether any value is true. As in Python, values after a true one do not matter."""
    return if_else(first, 1.0, logical_or(*rest) if rest else 0.0)
