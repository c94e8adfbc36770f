"""A selection: the levels, methods and entries of results that a report or an export is to show.

A selection decides only what is shown, and in which order. Estimates are computed from the whole
store, so one that needs another method, cell or entry has the same value in every selection.

A *key* is a factor, a dimension of the results, or "method", and its values are *labels*.
`select_flag` reads a selection from the command line. docs/glossary.md defines cell and doubt.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mcsim.common.labelled import Axes
from mcsim.common.types import Label
from mcsim.engine.store.doubts import Doubt, doubts_about, outdated_doubt
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import Grid

Row = Mapping[str, Label]  # labels by key. A key that does not apply is absent, or has None


@dataclass(frozen=True)
class Selection:
    """The labels to show of some keys, in order. All labels of the other keys are shown."""

    factors: Axes = field(default_factory=dict)  # None selects the cells that lack a factor
    others: Axes = field(default_factory=dict)  # by dimension, and under "method"

    def __bool__(self) -> bool:
        return bool(self.factors or self.others)

    def __str__(self) -> str:
        return "; ".join(
            f"{key} = {', '.join(map(str, labels))}"
            for key, labels in (self.factors | self.others).items()
        )

    def includes(self, row: Row) -> bool:
        """Return whether a cell or an estimate is shown.

        An estimate that lacks a selected dimension is shown, since it holds for all labels there.
        """
        if any(row.get(factor) not in labels for factor, labels in self.factors.items()):
            return False
        return all(row.get(key) in (None, *labels) for key, labels in self.others.items())

    def positions(self, key: str, labels: Sequence[Label]) -> list[int]:
        """Return the positions of the labels to show, among those of a dimension or "method"."""
        position_of = {label: position for position, label in enumerate(labels)}
        wanted = self.others.get(key, labels)
        return [position_of[label] for label in wanted if label in position_of]

    def cells(self, grid: Grid) -> list[int]:
        """Return the numbers of the cells to show, in order."""
        return self.pick(grid.cells, list(grid.factors))

    def pick(self, rows: Sequence[Row], keys: list[str]) -> list[int]:
        """Return the positions of the rows to show, in order.

        `keys` says how the rows are nested, with the outermost first. The nesting is kept, and so
        is the order of the labels of every key that is not selected.
        """
        picked = [position for position, row in enumerate(rows) if self.includes(row)]
        ranks = {
            key: {label: rank for rank, label in enumerate(labels)}
            for key, labels in (self.factors | self.others).items()
        }
        if ranks.keys().isdisjoint(keys):
            return picked
        first_positions: dict[tuple[Label, ...], int] = {}  # by the labels of the outer keys
        sort_keys: dict[int, list[int]] = {}
        for position in picked:
            labels = tuple(map(rows[position].get, keys))
            sort_keys[position] = [
                ranks[key].get(labels[depth], -1)
                if key in ranks
                else first_positions.setdefault(labels[: depth + 1], position)
                for depth, key in enumerate(keys)
            ]
        picked.sort(key=sort_keys.__getitem__)

        # A factor that changes together with an outer one is still out of order. Sort by it alone.
        for factor in self.factors:
            order = {position: ranks[factor][rows[position].get(factor)] for position in picked}
            first_appearances = list(dict.fromkeys(order.values()))
            if first_appearances != sorted(first_appearances):
                picked.sort(key=order.__getitem__)
        return picked


EVERYTHING = Selection()


def doubts_within(store: Store, cells: set[int], methods: set[str]) -> list[Doubt]:
    """Return the doubts about a store that concern some of these cells and methods."""
    doubts = doubts_about(store)
    revision = store.revision
    if revision.outdated:  # this is the only doubt that names cells
        doubts.remove(outdated_doubt(revision))
        outdated = [
            [cell, method]
            for cell, method in revision.outdated
            if cell in cells and store.manifest.methods[method] in methods
        ]
        if outdated:
            doubts.append(outdated_doubt(replace(revision, outdated=outdated)))
    return [doubt for doubt in doubts if not methods.isdisjoint(doubt["methods"])]
