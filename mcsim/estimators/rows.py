"""The rows that an estimator learns from, and their weights."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim.quantile.checks import as_floats, check_finite
from mcsim.quantile.kernels.records import Floats, Integers
from mcsim.quantile.recipe import Split
from mcsim.quantile.solver import Solver

# Whole weights with at least this mean, and no 1 among them, look like a population's.
POPULATION = 10


@dataclass(frozen=True, eq=False)
class Rows:
    """Those that are not masked and have a positive weight, in the order given."""

    x: Floats
    y: Floats
    weight: Floats
    places: Integers  # of each, among all that were given
    given: int
    names: list[str]
    has_intercept: bool
    weight_type: str | None

    def solver(self, taus: Floats, in_order: bool, columns: Integers | None = None) -> Solver:
        """Unless `in_order`, equal data give the same one of several optima in any order."""
        columns = np.arange(self.x.shape[1]) if columns is None else columns
        is_relative = self.weight_type == "relative"
        weight = self.weight / self.weight.mean() if is_relative else self.weight
        rows = np.column_stack([self.y, self.x[:, columns], weight])
        if not in_order:
            rows = _sorted(rows, merge=not is_relative)
        y, x, weight = (as_floats(rows[:, each], "X") for each in (0, slice(1, -1), -1))
        names = [self.names[j] for j in columns]
        return Solver(x, y, taus, None, weight, names, self.has_intercept, is_relative)

    def doubt(self, what: str) -> str | None:
        """Why weights of no declared type may not be the counts that `what` takes them for."""
        are_whole = np.allclose(self.weight, self.weight.round(), rtol=1e-9, atol=0)
        are_large = self.weight.min() > 1 and self.weight.mean() >= POPULATION
        if self.weight_type is not None or (are_whole and not are_large):
            return None
        return (
            f"the weights do not look like counts, but {what} take these {len(self.y)} rows for "
            f'{self.weight.sum():.6g} observations. Set weight_type="relative", or "counts" if '
            "that is right"
        )

    def splits(self, given: Iterable[Any]) -> tuple[Split, ...]:
        """Pairs of indices into the rows that were given, as indices into these."""
        here = np.full(self.given, -1)
        here[self.places] = np.arange(len(self.places))
        splits = []
        for number, pair in enumerate(given):
            try:
                learning, held_out = (here[np.asarray(rows)] for rows in pair)
                splits.append((learning[learning >= 0].tolist(), held_out[held_out >= 0].tolist()))
            except (IndexError, TypeError, ValueError):
                problem = f"is not a pair of lists of row numbers below {self.given}"
                raise ValueError(f"folds: split {number} {problem}") from None
        usable = tuple(pair for pair in splits if all(pair))
        if not usable:
            raise ValueError(
                "folds: no split has both rows to learn from and rows to hold out. Give a list, "
                "since one fit uses a generator up"
            )
        return usable


def checked_weights(given: ArrayLike | None, n: int) -> Floats:
    weight = as_floats(1.0 if given is None else given, "sample_weight")
    if weight.shape not in ((), (n,)):
        raise ValueError(f"sample_weight has shape {weight.shape}, and should have {(n,)}")
    check_finite(weight := np.full(n, weight), "sample_weight")
    if (weight < 0).any() or not weight.any():
        raise ValueError("sample_weight must not be negative, and not all weights may be zero")
    return weight


def _sorted(rows: Floats, merge: bool) -> Floats:
    """With `merge`, repeats become weights."""
    if len(np.unique(rows[:, 0])) == len(rows):
        return rows[np.argsort(rows[:, 0])]
    if not merge:
        return rows[np.lexsort(rows.T[::-1])]
    distinct, place = np.unique(rows[:, :-1], axis=0, return_inverse=True)
    return np.column_stack([distinct, np.bincount(place.ravel(), rows[:, -1])])
