"""The grid of a study: which cells it has, and each cell's index in the store's arrays.

A *factor* is a setting that varies across the study, such as `n`, and a *level* is one of its
values. A *cell* is one combination of levels. A grid may have every combination, or only some.

A grid refers to a level by its *label*. A number or a string is its own label, and a list or table
is labelled with a string: the level `[1, 2.0]` has the label "[1, 2]".

docs/glossary.md defines study, replication and store.
"""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NotRequired, TypedDict, TypeVar

from mcsim.common.labelled import Axes
from mcsim.common.types import Label, Level

# The arrays normally have one dimension for each factor. If that would leave more than this many
# positions without a cell, they have the single dimension `CELL` instead. Do not change either
# constant: the dimensions of an existing store are worked out from them whenever it is opened.
MAX_EMPTY_POSITIONS = 1000
CELL = "cell"

CellLevels = dict[str, Level]  # a cell's level of each factor that it has
CellLabels = dict[str, Label]  # the labels of those levels
CellKey = frozenset[tuple[str, Label]]  # those labels in a form that can be a dict's key
LevelsByLabel = dict[str, dict[Label, Level]]  # by factor, and then by label

_Value = TypeVar("_Value")


class GridJson(TypedDict):
    """A grid as a store records it. Do not rename the keys: old stores would not open."""

    factors: Axes  # `Grid` explains these fields
    cells: NotRequired[list[CellLabels]]  # left out if equal to `combinations(factors)`
    cell_reps: NotRequired[list[int]]  # `Grid.reps`, left out if it is the same for all cells
    levels: NotRequired[LevelsByLabel]  # left out if every level is its own label


def cell_key(labels: Mapping[str, Label]) -> CellKey:
    """Return a key that identifies a cell in any grid, whatever its number there."""
    return frozenset(labels.items())


def cell_name(factors: Mapping[str, Level]) -> str:
    """Name a cell for a message, as in "n=100, rho=0.5"."""
    return ", ".join(f"{name}={value}" for name, value in factors.items()) or "all"


def combinations(factors: Mapping[str, Sequence[_Value]]) -> list[dict[str, _Value]]:
    """List every combination of the factors' values, with the last factor changing fastest.

    Keep this order: it numbers the cells of any store that does not list them (see `GridJson`).
    """
    rows = itertools.product(*factors.values())
    return [dict(zip(factors, row, strict=True)) for row in rows]


def label_of(level: object) -> Label:
    """Return the label of a level. A number, a string or a boolean is its own label."""
    return level if isinstance(level, str | int | float) else _format_level(level)


def _format_level(level: object) -> str:
    """Write a level much as it would be written in TOML.

    Keep this format. Stores identify their cells by these labels, which can also go into seeds.
    """
    if isinstance(level, list):
        return f"[{', '.join(map(_format_level, level))}]"
    if isinstance(level, dict):
        pairs = (f"{key} = {_format_level(level[key])}" for key in sorted(level))
        return f"{{{', '.join(pairs)}}}"
    if isinstance(level, float) and level.is_integer() and abs(level) < 1e15:
        return str(int(level))  # 1.0 and 1 are the same level, as they are outside a list
    return "None" if level is None else json.dumps(level, ensure_ascii=False)


@dataclass(frozen=True)
class Grid:
    """The cells of a study and their numbers of replications. A cell's number is its index."""

    factors: Axes  # each factor's labels. The label None is for the cells that lack the factor
    cells: list[CellLabels]
    reps: list[int]  # by cell
    levels: LevelsByLabel  # only the levels that are not their own label

    @classmethod
    def of(
        cls,
        cells: Sequence[Mapping[str, Level]],
        reps: list[int],
        order: Mapping[str, Sequence[Level]],
    ) -> "Grid":
        """Build a grid from each cell's levels.

        A factor's labels come in the given `order`. Labels that `order` lacks are appended, in the
        order in which the cells use them.
        """
        levels: LevelsByLabel = {}
        labelled_cells: list[CellLabels] = []
        for cell in cells:
            labels: CellLabels = {}
            for name, level in cell.items():
                labels[name] = label_of(level)
                if labels[name] is not level:
                    levels.setdefault(name, {})[labels[name]] = level
            labelled_cells.append(labels)

        factors: Axes = {}
        for name in dict.fromkeys(name for cell in cells for name in cell):
            used = dict.fromkeys(cell.get(name) for cell in labelled_cells)
            ordered = [label for label in map(label_of, order.get(name, ())) if label in used]
            factors[name] = list(dict.fromkeys([*ordered, *used]))
        return cls(factors, labelled_cells, reps, levels)

    @cached_property
    def numbers(self) -> dict[CellKey, int]:
        """Each cell's number, by its key."""
        return {cell_key(labels): number for number, labels in enumerate(self.cells)}

    @cached_property
    def most_reps(self) -> int:
        """The largest number of replications of any cell."""
        return max(self.reps)

    def values(self, cell: int) -> CellLevels:
        """Return the levels that a cell's labels stand for."""
        return {
            factor: self.levels.get(factor, {}).get(label, label)
            for factor, label in self.cells[cell].items()
        }

    def including(self, old: "Grid") -> "Grid":
        """Return this grid, extended with the cells and replications of an earlier one.

        If this grid has all the old cells, the cells keep their numbers in this grid. Otherwise
        the old grid's cells and labels come first, except that a grid with every combination is
        put in the order of `combinations`.
        """
        has_all_old_cells = old.numbers.keys() <= self.numbers.keys()
        first, second = (self, old) if has_all_old_cells else (old, self)
        cells = {
            key: grid.values(number)
            for grid in (first, second)
            for key, number in grid.numbers.items()
        }
        reps = [max(self.reps_of(key), old.reps_of(key)) for key in cells]
        if len(cells) == len(self.cells):  # the old grid adds no cell
            return replace(self, reps=reps)
        order = {name: [*first.labels(name), *second.labels(name)] for name in first.factors}
        merged = Grid.of(list(cells.values()), reps, order)
        is_full = len(cells) == merged._combination_count
        return merged._in_product_order() if is_full else merged

    def labels(self, factor: str) -> list[Label]:
        """Return the labels of a factor's levels, without the None of cells that lack it."""
        return [label for label in self.factors.get(factor, ()) if label is not None]

    def reps_of(self, key: CellKey) -> int:
        """Return a cell's number of replications, or 0 if the grid does not have that cell."""
        return self.reps[self.numbers[key]] if key in self.numbers else 0

    def _in_product_order(self) -> "Grid":
        """Renumber the cells in the order of `combinations`."""
        order = sorted(range(len(self.cells)), key=self._label_indices)
        cells = [self.cells[number] for number in order]
        reps = [self.reps[number] for number in order]
        return Grid(self.factors, cells, reps, self.levels)

    @cached_property
    def _combination_count(self) -> int:
        return math.prod(map(len, self.factors.values()))

    @property
    def is_listed(self) -> bool:
        """Whether the store's arrays have the one dimension `CELL`, instead of one per factor."""
        return self._combination_count - len(self.cells) > MAX_EMPTY_POSITIONS

    @property
    def sizes(self) -> dict[str, int]:
        """The names and sizes of the arrays' leading dimensions, which select the cell."""
        if self.is_listed:
            return {CELL: len(self.cells)}
        return {name: len(labels) for name, labels in self.factors.items()}

    @property
    def names(self) -> list[str]:
        """The names that the grid takes up in a store: its factors and its dimensions."""
        return list(self.factors | self.sizes)

    def place(self, cell: int) -> tuple[int, ...]:
        """Return a cell's index along the arrays' leading dimensions."""
        return (cell,) if self.is_listed else self._label_indices(cell)

    def _label_indices(self, cell: int) -> tuple[int, ...]:
        labels = self.cells[cell]
        return tuple(self._index_of_label[name][labels.get(name)] for name in self.factors)

    @cached_property
    def _index_of_label(self) -> dict[str, dict[Label, int]]:
        return {
            name: {label: index for index, label in enumerate(labels)}
            for name, labels in self.factors.items()
        }

    def to_json(self) -> GridJson:
        """Return the grid as JSON, leaving out whatever `from_json` can work out."""
        stored: GridJson = {"factors": self.factors}
        if len(self.cells) != self._combination_count or self.cells != combinations(self.factors):
            stored["cells"] = self.cells
        if len(set(self.reps)) > 1:
            stored["cell_reps"] = self.reps
        if self.levels:
            stored["levels"] = self.levels
        return stored

    @classmethod
    def from_json(cls, stored: GridJson, reps: int) -> "Grid":
        """Rebuild a grid from `to_json`. Without "cell_reps", each cell has `reps` replications."""
        factors = stored["factors"]
        cells = stored.get("cells") or combinations(factors)
        cell_reps = stored.get("cell_reps", [reps] * len(cells))
        return cls(factors, cells, cell_reps, stored.get("levels", {}))

    def find(self, levels: Iterable[tuple[str, Level]]) -> list[int]:
        """Return the numbers of the cells that have all these (factor, level) pairs.

        A level may be given as a string, as on the command line: "100" finds the level 100.
        """
        wanted = [(name, label_of(level)) for name, level in levels]
        return [
            number
            for number, cell in enumerate(self.cells)
            if all(
                cell.get(name) == label or str(cell.get(name)) == str(label)
                for name, label in wanted
            )
        ]
