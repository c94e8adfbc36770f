"""Telling whether a position along a result's dimension always means the same label.

A method that selects variables may return the labels x2 and x3 in one replication, and x1, x2 and
x3 in the next. The store lists labels in the order in which they first occur, here x2, x3, x1. That
order is an accident, so nothing may be matched to it by position: neither a list of true values,
nor an array without labels, nor an index such as b[0].

The evidence is incomplete. For each method and cell, the store's *layout* records only the first
replication, and those that bring a new label. A replication that merely reorders or omits known
labels leaves no trace.

docs/glossary.md defines store, cell, factor, method, replication, result and label.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mcsim.common.labelled import is_category_dim
from mcsim.common.types import Label
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import cell_name


class MethodResult(NamedTuple):
    """A result, as one method returns it."""

    method: int  # an index into the manifest's methods
    name: str


class LabelOrder:
    """Examines the order of labels in the cell that has the number `cell` in the manifest.

    In its methods, `labels` are those that an array has along `dim`, and `results` are the results
    from which that array was computed.
    """

    def __init__(self, manifest: Manifest, cell: int) -> None:
        self.layout = manifest.layout
        self._manifest = manifest
        self._cell = cell
        self._run = self.layout.as_run or self.layout  # without the user's changes to a dataset
        self._cell_conflicts: dict[tuple[MethodResult, str, str], str] = {}  # a cache

    def check_pairing(self, results: list[MethodResult], dim: str, labels: list[Label]) -> None:
        """Raise `ValueError` if the entries cannot be paired by position with another array's."""
        for result in self._origins(results, dim, labels):
            if reason := self._replication_conflict(result, dim):
                raise ValueError(
                    f"{reason}, so its entries cannot be paired with others by position. Return "
                    "both results with labels, as a dict or a pandas Series, or give true values "
                    f"by label, as in {table_example(labels)}"
                )

    def check_index(
        self, results: list[MethodResult], dim: str, labels: list[Label], index: int | slice
    ) -> None:
        """Raise `ValueError` if `labels[index]` is not what a replication has at that index."""
        positions = slice(index, index + 1 or None) if isinstance(index, int) else index
        picked = set(labels[positions])
        for result in self._origins(results, dim, labels):
            reason = self._replication_conflict(result, dim)
            for returned in self._returned(result, dim) if reason else ():
                if set(returned[positions]) != picked.intersection(returned):
                    raise ValueError(
                        f"{reason}, so a position is ambiguous. Pick entries by label, as in "
                        f"{result.name}[{labels[0]!r}]"
                    )

    def why_list_is_ambiguous(
        self, results: list[MethodResult], dim: str, labels: list[Label], source: str
    ) -> str:
        """Return why a list cannot be matched to `labels` in order, or "" if it can.

        `source` is the text that gives the list, which may name factors and parameters.
        """
        reasons = []
        for result in self._origins(results, dim, labels):
            reason = self._replication_conflict(result, dim)
            if not reason and is_category_dim(dim) and labels not in self._returned(result, dim):
                reason = f"the texts that {result.name!r} takes have no order"
            reasons.append(reason or self._cell_conflict(result, dim, source))
        # One result with a fixed order is enough, since the others are matched to it by label.
        return reasons[0] if reasons and all(reasons) else ""

    def do_methods_differ(self, name: str) -> bool:
        """Return whether the methods label a result differently, or in different orders."""
        # Skip any method that has yet to succeed in this cell, since the layout guesses its axes.
        distinct_axes = {
            str(shapes[name])
            for method, shapes in enumerate(self.layout.shapes[self._cell])
            if name in shapes and not self.layout.is_guess(self._cell, method)
        }
        return len(distinct_axes) > 1

    def results_of(self, method: int) -> list[MethodResult]:
        """Return all results that a method has returned in the run."""
        return [MethodResult(method, name) for name in self._run.shapes[self._cell][method]]

    def _origins(
        self, results: list[MethodResult], dim: str, labels: list[Label]
    ) -> list[MethodResult]:
        """Return those of the run's results from which `labels` may have come."""
        candidates = []
        for result in results:
            is_added_by_user = result.name not in self._run.result_dims
            candidates += self.results_of(result.method) if is_added_by_user else [result]
        with_dim = [result for result in candidates if self._returned(result, dim)]
        return [result for result in with_dim if self._merged(result, dim) == labels] or with_dim

    def _returned(self, result: MethodResult, dim: str) -> list[list[Label]]:
        """Return the labels along `dim` in each replication that the layout records."""
        observed = self._run.observed_shapes[self._cell][result.method]
        all_axes = [shapes.get(result.name, {}) for _, shapes in observed]
        return [axes[dim] for axes in all_axes if dim in axes]

    def _merged(self, result: MethodResult, dim: str) -> list[Label]:
        """Return all labels along `dim`, in the order of their first occurrence."""
        return self._run.shapes[self._cell][result.method][result.name][dim]

    def _replication_conflict(self, result: MethodResult, dim: str) -> str:
        """Describe two replications that have different labels at one position, or return ""."""
        longest: list[Label] = []
        for labels in self._returned(result, dim):
            if any(first != second for first, second in zip(longest, labels, strict=False)):
                return (
                    f"{result.name!r} has the labels {longest!r:.80} in one replication and "
                    f"{labels!r:.80} in another"
                )
            longest = max(longest, labels, key=len)
        return ""

    def _cell_conflict(self, result: MethodResult, dim: str, source: str) -> str:
        """Describe another cell or method whose labels contradict this one's, or return ""."""
        key = result, dim, source
        if key not in self._cell_conflicts:
            self._cell_conflicts[key] = self._find_cell_conflict(result, dim, source)
        return self._cell_conflicts[key]

    def _find_cell_conflict(self, result: MethodResult, dim: str, source: str) -> str:
        own = self._merged(result, dim)
        for other, cells in self._run.label_orders[result.name, dim].items():
            if not _is_reordered(own, other):
                # A label may move as others come and go, if each cell has a list of its own.
                has_moved = len(own) == len(other) and _has_moved_label(own, other)
                cells = self._with_same_value(cells, source) if has_moved else []
            if cells:
                where = f"in the cell {cell_name(self._manifest.cells[cells[0]])}"
                if self._cell in cells:
                    where = "for another method"
                return (
                    f"{result.name!r} has the labels {own!r:.80}, but {list(other)!r:.80} {where}"
                )
        return ""

    def _with_same_value(self, cells: list[int], source: str) -> list[int]:
        """Return the cells that agree with this one in every factor on which `source` depends."""
        names = set(re.findall(r"\w+", source))
        parameters = self._manifest.spec.get("parameters", {})
        for name in reversed(parameters):  # a parameter may use the earlier ones
            if name in names:
                names.update(re.findall(r"\w+", str(parameters[name])))
        factors = names.intersection(self._manifest.factors)
        all_cells = self._manifest.cells
        own = all_cells[self._cell]
        return [
            cell
            for cell in cells
            if all(all_cells[cell].get(factor) == own.get(factor) for factor in factors)
        ]


def _is_reordered(first: Sequence[Label], second: Sequence[Label]) -> bool:
    """Return whether the labels that both lists have are in different orders."""
    shared = set(first).intersection(second)
    shared_in_first = [label for label in first if label in shared]
    return shared_in_first != [label for label in second if label in shared]


def _has_moved_label(first: Sequence[Label], second: Sequence[Label]) -> bool:
    """Return whether any label is in both lists, at different positions."""
    positions = {label: position for position, label in enumerate(first)}
    return any(positions.get(label, position) != position for position, label in enumerate(second))


def table_example(labels: Sequence[Label], most: int = 8) -> str:
    """Return a TOML table for a user to fill in, such as `{ const = …, "log x" = … }`."""
    texts = sorted(map(str, labels))
    keys = [text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else f'"{text}"' for text in texts]
    entries = [f"{key} = …" for key in keys[:most]]
    if len(keys) > most:
        entries.append("and so on")
    return f"{{ {', '.join(entries)} }}"
