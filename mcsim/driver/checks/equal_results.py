"""Tell cheaply which replications have equal results, by reducing each result to one integer.

A result's *axes* are the names of its dimensions, with the labels along each.
"""

import numpy as np

from mcsim.common.labelled import Axes


def one_integer_each(values: np.ndarray, axes: Axes) -> np.ndarray:
    """Reduce a result to one integer for each replication. Equal values give equal integers.

    The order of the labels makes no difference, and nor do further entries that are 0 or NaN. So
    a result gives the same integer as it arrives and as it is stored, though only in one process.
    """
    values = np.where(np.isnan(values), 0.0, values + 0.0)  # adding 0.0 turns −0 into 0
    bits: np.ndarray = values.view(np.uint64)
    if not axes:
        return bits
    bits = bits ^ (bits >> 32)  # a round number's low bits are 0, and a product would keep them so
    for axis, (dim, labels) in enumerate(axes.items(), 1):
        weights = np.array([hash((dim, label)) | 1 for label in labels], np.int64).view(np.uint64)
        bits = bits * np.expand_dims(weights, tuple(range(1, values.ndim - axis)))
    return bits.sum(axis=tuple(range(1, bits.ndim)))


def count_earlier_copies(integers: np.ndarray) -> np.ndarray:
    """Return, for each position, how often its integer has occurred before."""
    by_value = np.argsort(integers, kind="stable")
    ascending = integers[by_value]
    counts = np.empty(len(integers), np.int64)
    counts[by_value] = np.arange(len(integers)) - np.searchsorted(ascending, ascending)
    return counts
