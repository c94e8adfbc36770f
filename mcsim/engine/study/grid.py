"""The cells of a study: every combination of its factors' levels, or only some."""

import itertools
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mcsim.common.labelled import Axes

MAX_EMPTY_PLACES = 1000  # in the arrays. Beyond them, the cells lie along one dimension
CELL = "cell"

CellLevels = dict[str, Any]  # a cell's level of each factor that it has
CellKey = frozenset[tuple[str, Any]]


def cell_key(factors: CellLevels) -> CellKey:
    """What finds a cell again in another grid."""
    return frozenset(factors.items())


def cell_name(factors: CellLevels) -> str:
    return ", ".join(f"{name}={value}" for name, value in factors.items()) or "all"


def combinations(factors: Axes) -> list[CellLevels]:
    """With the last factor changing fastest."""
    return [dict(zip(factors, each, strict=True)) for each in itertools.product(*factors.values())]


def label_of(level: object) -> Any:
    """A number, a text or a boolean is its own label."""
    return level if isinstance(level, str | int | float) else _written(level)


def _written(level: object) -> str:
    if isinstance(level, list):
        return f"[{', '.join(map(_written, level))}]"
    if isinstance(level, dict):
        pairs = (f"{key} = {_written(level[key])}" for key in sorted(level))
        return f"{{{', '.join(pairs)}}}"
    if isinstance(level, float) and level.is_integer() and abs(level) < 1e15:
        return str(int(level))  # 1.0 is the level 1, as it is outside a list
    return "None" if level is None else json.dumps(level, ensure_ascii=False)


@dataclass(frozen=True)
class Grid:
    factors: Axes  # the labels of each. None stands for the cells that lack it
    cells: list[CellLevels]  # by their labels
    reps: list[int]  # by cell
    levels: dict[str, dict[str, Any]]  # by factor and label, those that are not their own label

    @classmethod
    def of(cls, cells: list[CellLevels], reps: list[int], order: Axes) -> "Grid":
        """From cells that hold the levels themselves. Labels follow `order`, where it has them."""
        levels: dict[str, dict[str, Any]] = {}
        for name, level in (item for cell in cells for item in cell.items()):
            if label_of(level) is not level:
                levels.setdefault(name, {})[label_of(level)] = level
        labelled = [{name: label_of(level) for name, level in cell.items()} for cell in cells]
        factors = {}
        for name in dict.fromkeys(name for cell in cells for name in cell):
            used = dict.fromkeys(cell.get(name) for cell in labelled)
            ordered = [label for label in map(label_of, order.get(name, ())) if label in used]
            factors[name] = list(dict.fromkeys([*ordered, *used]))
        return cls(factors, labelled, reps, levels)

    @cached_property
    def numbers(self) -> dict[CellKey, int]:
        return {cell_key(factors): number for number, factors in enumerate(self.cells)}

    @cached_property
    def most_reps(self) -> int:
        return max(self.reps)

    def values(self, cell: int) -> CellLevels:
        """The levels that its labels stand for."""
        return {k: self.levels.get(k, {}).get(v, v) for k, v in self.cells[cell].items()}

    def including(self, old: "Grid") -> "Grid":
        """With the cells and replications of an earlier grid. It keeps its order if it has them."""
        first, second = (self, old) if old.numbers.keys() <= self.numbers.keys() else (old, self)
        by_key = {
            key: each.values(n) for each in (first, second) for key, n in each.numbers.items()
        }
        reps = [max(self.reps_of(key), old.reps_of(key)) for key in by_key]
        if len(by_key) == len(self.cells):
            return replace(self, reps=reps)
        order = {name: [*first.labels(name), *second.labels(name)] for name in first.factors}
        grid = Grid.of(list(by_key.values()), reps, order)
        return grid._as_product() if len(by_key) == grid._places else grid

    def labels(self, factor: str) -> list[Any]:
        return [label for label in self.factors.get(factor, ()) if label is not None]

    def reps_of(self, key: CellKey) -> int:
        """0 for a cell that is not here."""
        return self.reps[self.numbers[key]] if key in self.numbers else 0

    def _as_product(self) -> "Grid":
        ordered = sorted(range(len(self.cells)), key=self._position)
        cells, reps = [self.cells[i] for i in ordered], [self.reps[i] for i in ordered]
        return Grid(self.factors, cells, reps, self.levels)

    @cached_property
    def _places(self) -> int:
        return math.prod(map(len, self.factors.values()))

    @property
    def is_listed(self) -> bool:
        """Whether the arrays have one dimension for the cells, and not one for each factor."""
        return self._places - len(self.cells) > MAX_EMPTY_PLACES

    @property
    def sizes(self) -> dict[str, int]:
        """Of the arrays' leading dimensions."""
        if self.is_listed:
            return {CELL: len(self.cells)}
        return {name: len(labels) for name, labels in self.factors.items()}

    @property
    def names(self) -> list[str]:
        """Those that it takes up in a store."""
        return list(self.factors | self.sizes)

    def place(self, cell: int) -> tuple[int, ...]:
        """Along those dimensions."""
        return (cell,) if self.is_listed else self._position(cell)

    def _position(self, cell: int) -> tuple[int, ...]:
        return tuple(self._index[name][self.cells[cell].get(name)] for name in self.factors)

    @cached_property
    def _index(self) -> dict[str, dict[Any, int]]:
        return {k: {each: i for i, each in enumerate(v)} for k, v in self.factors.items()}

    def to_json(self) -> dict[str, Any]:
        """As JSON, without what a full grid implies."""
        to_json: dict[str, Any] = {"factors": self.factors}
        if len(self.cells) != self._places or self.cells != combinations(self.factors):
            to_json["cells"] = self.cells
        if len(set(self.reps)) > 1:
            to_json["cell_reps"] = self.reps
        if self.levels:
            to_json["levels"] = self.levels
        return to_json

    @classmethod
    def from_json(cls, to_json: dict[str, Any], reps: int) -> "Grid":
        factors = to_json["factors"]
        cells = to_json.get("cells") or combinations(factors)
        by_cell = to_json.get("cell_reps", [reps] * len(cells))
        return cls(factors, cells, by_cell, to_json.get("levels", {}))

    def find(self, given: Iterable[tuple[str, Any]]) -> list[int]:
        """The cells with these levels, which may be written as text."""
        wanted = [(name, label_of(level)) for name, level in given]
        return [
            number
            for number, cell in enumerate(self.cells)
            if all(cell.get(k) == v or str(cell.get(k)) == str(v) for k, v in wanted)
        ]
