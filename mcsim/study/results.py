"""The results of a block of replications, and where each belongs among all of a study's."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..labelled import Axes, Shapes

NOT_RUN, OK, WARNED, FAILED = range(4)

# The store's own arrays and dimensions, and the columns of a summary.
RESERVED = ("method", "methods", "replication", "status", "message")
RESERVED_COLUMNS = (*RESERVED, "metric", "value", "mcse", "reps", "published", "z", "verdict")


class Block(NamedTuple):
    """Consecutive replications of one cell. All arrays start with (replications, methods)."""

    status: np.ndarray
    messages: dict[tuple[int, int], str]
    values: dict[str, np.ndarray]

    @classmethod
    def empty(cls, reps: int, methods: int, shapes: dict[str, tuple[int, ...]]) -> "Block":
        values = {name: np.full((reps, methods, *each), np.nan) for name, each in shapes.items()}
        return cls(np.zeros((reps, methods), np.uint8), {}, values)

    def absorb(self, other: "Block", offset: int = 0) -> None:
        """Take what `other` has run. Its first replication is number `offset` here."""
        reps, methods = np.nonzero(other.status)
        self.status[reps + offset, methods] = other.status[reps, methods]
        self.messages.update({(r + offset, m): text for (r, m), text in other.messages.items()})
        for name, values in other.values.items():
            self.values[name][reps + offset, methods] = values[reps, methods]


@dataclass(frozen=True)
class Layout:
    """A result has every dimension that any method gives it, and a dimension every label.

    A method's values are repeated along a dimension that it lacks, and are NaN at a label that it
    lacks.
    """

    shapes: list[list[Shapes]]  # by cell, then by method

    @cached_property
    def _results(self) -> list[tuple[str, Axes]]:
        """The fullest shapes come first, so that they set the order of the dimensions."""
        distinct = {id(shapes): shapes for cell in self.shapes for shapes in cell}
        results = [item for shapes in distinct.values() for item in shapes.items()]
        return sorted(results, key=lambda result: -len(result[1]))

    @cached_property
    def labels(self) -> Axes:
        union: dict[str, dict[Any, None]] = {}
        for _, axes in self._results:
            for dim, labels in axes.items():
                union.setdefault(dim, {}).update(dict.fromkeys(labels))
        return {dim: list(labels) for dim, labels in union.items()}

    @cached_property
    def dims(self) -> dict[str, list[str]]:
        union: dict[str, dict[str, Any]] = {n: {} for c in self.shapes for s in c for n in s}
        for name, axes in self._results:
            union[name] |= axes
        return {name: list(dims) for name, dims in union.items()}

    @cached_property
    def sizes(self) -> dict[str, tuple[int, ...]]:
        return {n: tuple(len(self.labels[dim]) for dim in dims) for n, dims in self.dims.items()}

    @property
    def replication_bytes(self) -> int:
        return len(self.shapes[0]) * (1 + 8 * sum(map(math.prod, self.sizes.values())))

    def put(self, target: np.ndarray, name: str, axes: Axes, values: np.ndarray) -> None:
        """Spread `values` (replications, *axes) over `target` (replications, *dims[name])."""
        dims = self.dims[name]
        order = [1 + list(axes).index(dim) for dim in dims if dim in axes]
        absent = [1 + i for i, dim in enumerate(dims) if dim not in axes]
        places = [self._places(dim, axes.get(dim, self.labels[dim])) for dim in dims]
        target[_every_row(places)] = np.expand_dims(values.transpose(0, *order), absent)

    def take(self, source: np.ndarray, name: str, axes: Axes) -> np.ndarray:
        """The inverse of `put`."""
        dims = self.dims[name]
        places = [self._places(dim, axes[dim]) if dim in axes else [0] for dim in dims]
        absent = tuple(1 + i for i, dim in enumerate(dims) if dim not in axes)
        kept = [dim for dim in dims if dim in axes]
        values = source[_every_row(places)].squeeze(absent)
        return values.transpose(0, *(1 + kept.index(dim) for dim in axes))

    def _places(self, dim: str, labels: list[Any]) -> list[int]:
        place = {label: i for i, label in enumerate(self.labels[dim])}
        return [place[label] for label in labels]

    def check_names(self, factors: Axes) -> None:
        for name in [*self.dims, *self.labels]:
            kind = "dimension" if name in self.labels else "result"
            taken = [*factors, *(self.dims if name in self.labels else ())]
            taken += RESERVED_COLUMNS if name in self.labels else RESERVED
            problem = "is already taken" if name in taken else name_problem(name)
            if problem:
                raise InputError(f"a method returns a {kind} {name!r}, which {problem}. Rename it")


def _every_row(places: list[list[int]]) -> Any:
    return slice(None), *np.ix_(*places)


def name_problem(name: str) -> str | None:
    """Why a name cannot be an array's, and so a folder's, in the store."""
    if re.fullmatch(r"(?!__|\.|zarr\.json$)[^/\\\x00-\x1f]+", name) and len(name.encode()) < 200:
        return None
    return "is empty or too long, holds a slash, or starts with a dot or two underscores"
