"""The training data of a fitted scikit-learn estimator, and the checks of its sample weights."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mcsim.quantile.checks import as_floats, check_finite
from mcsim.quantile.kernels.records import Floats, Integers
from mcsim.quantile.recipe import Split
from mcsim.quantile.solver import Solver

# Whole-number weights look like a survey's population weights, and not like counts of repeated
# rows, if all are above 1 and their mean is at least this.
POPULATION_WEIGHT = 10


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows given to `fit` that are not masked and have a positive weight, in their order.

    Users' pickles of fitted estimators hold this class, so it keeps its name and fields.
    """

    x: Floats
    y: Floats
    weight: Floats
    places: Integers  # each row's position among all rows that were given
    given: int  # the number of rows that were given
    names: list[str]  # of the columns of x
    has_intercept: bool
    weight_type: str | None

    def solver(self, taus: Floats, in_order: bool, columns: Integers | None = None) -> Solver:
        """Return a solver for these rows, with all columns or with the given `columns`.

        Unless `in_order` is set, the rows are sorted first. The fit then does not depend on the
        order in which the user gave the rows, even where the optimum is not unique.
        """
        columns = np.arange(self.x.shape[1]) if columns is None else columns
        is_relative = self.weight_type == "relative"
        weight = self.weight / self.weight.mean() if is_relative else self.weight
        table = np.column_stack([self.y, self.x[:, columns], weight])
        if not in_order:
            table = _sort_rows(table, merge_repeats=not is_relative)
        y = as_floats(table[:, 0], "X")
        x = as_floats(table[:, 1:-1], "X")
        weight = as_floats(table[:, -1], "X")
        names = [self.names[j] for j in columns]
        return Solver(x, y, taus, None, weight, names, self.has_intercept, is_relative)

    def weights_warning(self, consumer: str) -> str | None:
        """Return a warning if the weights have no declared type and do not look like counts.

        `consumer` names the calculation that treats the weights as counts, such as "the standard
        errors".
        """
        are_whole = np.allclose(self.weight, self.weight.round(), rtol=1e-9, atol=0)
        are_large = self.weight.min() > 1 and self.weight.mean() >= POPULATION_WEIGHT
        if self.weight_type is not None or (are_whole and not are_large):
            return None
        return (
            f"the weights do not look like counts, but {consumer} take these {len(self.y)} rows "
            f'for {self.weight.sum():.6g} observations. Set weight_type="relative", or "counts" if '
            "that is right"
        )

    def splits(self, user_splits: Iterable[Split]) -> tuple[Split, ...]:
        """Convert cross-validation splits of all given rows into splits of the rows kept here.

        A split that is left without training rows or without held-out rows is dropped.
        """
        kept_index = np.full(self.given, -1)  # -1 marks a row that was left out
        kept_index[self.places] = np.arange(len(self.places))
        splits = []
        for number, pair in enumerate(user_splits):
            try:
                training, held_out = (kept_index[np.asarray(rows)] for rows in pair)
                splits.append((training[training >= 0].tolist(), held_out[held_out >= 0].tolist()))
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


def checked_weights(sample_weight: ArrayLike | None, n: int) -> Floats:
    """Return n weights, or raise `ValueError` if `sample_weight` cannot be used."""
    weight = as_floats(1.0 if sample_weight is None else sample_weight, "sample_weight")
    if weight.shape not in ((), (n,)):
        raise ValueError(f"sample_weight has shape {weight.shape}, and should have {(n,)}")
    weight = np.full(n, weight)
    check_finite(weight, "sample_weight")
    if (weight < 0).any() or not weight.any():
        raise ValueError("sample_weight must not be negative, and not all weights may be zero")
    return weight


def _sort_rows(table: Floats, merge_repeats: bool) -> Floats:
    """Sort a table with the columns y, x and weight. Merging adds up the weights of equal rows."""
    if len(np.unique(table[:, 0])) == len(table):  # without ties, y alone decides the order
        return table[np.argsort(table[:, 0])]
    if not merge_repeats:
        return table[np.lexsort(table.T[::-1])]
    distinct, group = np.unique(table[:, :-1], axis=0, return_inverse=True)
    return np.column_stack([distinct, np.bincount(group.ravel(), table[:, -1])])
