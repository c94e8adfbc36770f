"""The shapes that results have been seen to take, and the arrays that hold them all."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.common.labelled import Axes, Shapes, category_dim
from mcsim.errors import InputError

# The store's own arrays and dimensions, and the columns of a summary.
RESERVED = ("method", "methods", "replication", "status", "message")
RESERVED_COLUMNS = (*RESERVED, "metric", "value", "mcse", "reps", "published", "z", "verdict")

ObservedShape = tuple[
    int, Shapes
]  # a replication, and the shapes of what one method returned in it
_Known = dict[str, dict[str, dict[Any, None]]]  # shapes, with their labels as ordered sets

MAX_CATEGORIES = 1000


def first_observed_shapes(observed_shapes: Iterable[ObservedShape]) -> list[ObservedShape]:
    """Those that bring a new result, dimension or label, in the order of their replications.

    The order of names and labels thus depends on the results alone, not on which arrived first.
    """
    kept: list[ObservedShape] = []
    known: _Known = {}
    for replication, shapes in sorted(observed_shapes, key=lambda sighting: sighting[0]):
        if _add(known, shapes) or not kept:
            kept.append((replication, shapes))
    return kept


def _add(known: _Known, shapes: Shapes) -> bool:
    """Whether anything was new."""
    is_new = False
    for name, axes in shapes.items():
        is_new |= name not in known or not axes.keys() <= known[name].keys()
        result = known.setdefault(name, {})
        for dim, labels in axes.items():
            count = len(result.setdefault(dim, {}))
            result[dim].update(dict.fromkeys(labels))
            is_new |= len(result[dim]) > count
    return is_new


def _union(every: list[Shapes]) -> Shapes:
    if len(every) == 1:
        return every[0]
    known: _Known = {}
    for shapes in every:
        _add(known, shapes)
    return {name: {d: list(each) for d, each in axes.items()} for name, axes in known.items()}


@dataclass(frozen=True)
class ResultLayout:
    """A result has every dimension that any method gives it, and a dimension every label.

    A method's values are repeated along a dimension that it lacks, and are NaN at a label that it
    lacks. In the categories of a text, they are 0 there.
    """

    observed_shapes: list[list[list[ObservedShape]]]  # by cell, then by method
    selected_from: Axes = field(default_factory=dict)  # where a user has picked labels, all of them

    @classmethod
    def unknown(cls, cells: int, methods: int) -> "ResultLayout":
        return cls([[[] for _ in range(methods)] for _ in range(cells)])

    @cached_property
    def has_successes(self) -> bool:
        return any(map(any, self.observed_shapes))

    def is_guess(self, cell: int, method: int) -> bool:
        return not self.observed_shapes[cell][method]

    @cached_property
    def shapes(self) -> list[list[Shapes]]:
        """Where a method has yet to succeed, it is expected to return what it does elsewhere."""
        seen = [
            [_union([shapes for _, shapes in each]) for each in row] for row in self.observed_shapes
        ]
        usual: list[Shapes] = [next(filter(None, column), {}) for column in zip(*seen, strict=True)]
        anyones = next(filter(None, usual), {})
        return [
            [(usual[m] or anyones) if self.is_guess(c, m) else own for m, own in enumerate(row)]
            for c, row in enumerate(seen)
        ]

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

    def spread(self, name: str, axes: Axes, values: np.ndarray) -> np.ndarray:
        """`values` (replications, *axes) as (replications, *dims[name]).

        A reader may meet labels that came after it took its layout. Those are left out.
        """
        dims, result = self.dims[name], np.full((len(values), *self.sizes[name]), np.nan)
        if not axes.keys() <= set(dims):
            return result
        if category_dim(name) in axes:
            axes, values = self._with_all_categories(name, axes, values)
        places = {dim: list(range(len(self.labels[dim]))) for dim in dims if dim not in axes}
        for axis, (dim, labels) in enumerate(axes.items(), 1):
            known = [label in self._place[dim] for label in labels]
            values = values if all(known) else values.compress(known, axis)
            places[dim] = [self._place[dim][each] for each in labels if each in self._place[dim]]
        order = [1 + list(axes).index(dim) for dim in dims if dim in axes]
        absent = [1 + i for i, dim in enumerate(dims) if dim not in axes]
        where = _every_row([places[dim] for dim in dims])
        result[where] = np.expand_dims(values.transpose(0, *order), absent)
        return result

    def _with_all_categories(
        self, name: str, axes: Axes, values: np.ndarray
    ) -> tuple[Axes, np.ndarray]:
        dim = category_dim(name)
        axis, own = 1 + list(axes).index(dim), set(axes[dim])
        others = [label for label in self.labels[dim] if label not in own]
        zeros = np.repeat(0 * values.sum(axis, keepdims=True), len(others), axis)  # NaN stays
        return axes | {dim: [*axes[dim], *others]}, np.concatenate([values, zeros], axis)

    def take(self, source: np.ndarray, name: str, axes: Axes) -> np.ndarray:
        """The inverse of `spread`."""
        dims = self.dims[name]
        places = [[self._place[d][label] for label in axes[d]] if d in axes else [0] for d in dims]
        absent = tuple(1 + i for i, dim in enumerate(dims) if dim not in axes)
        kept = [dim for dim in dims if dim in axes]
        values = source[_every_row(places)].squeeze(absent)
        return values.transpose(0, *(1 + kept.index(dim) for dim in axes))

    @cached_property
    def _place(self) -> dict[str, dict[Any, int]]:
        return {d: {each: i for i, each in enumerate(labels)} for d, labels in self.labels.items()}

    def check_categories(self) -> None:
        for name in self.dims:
            if len(texts := self.labels.get(category_dim(name), [])) > MAX_CATEGORIES:
                raise InputError(
                    f"the result {name!r} takes more than {MAX_CATEGORIES:,} texts, such as "
                    f"{texts[-1]!r:.60}. Return a short label, and any number under its own name"
                )

    def check_names(self, factors: Iterable[str]) -> None:
        for name in [*self.dims, *self.labels]:
            kind = "dimension" if name in self.labels else "result"
            taken = dict.fromkeys(RESERVED_COLUMNS if name in self.labels else RESERVED, "mcsim")
            taken |= dict.fromkeys(self.dims if name in self.labels else (), "a result")
            taken |= dict.fromkeys(factors, "a factor")
            problem = f"is already taken by {taken[name]}" if name in taken else name_problem(name)
            if problem:
                raise InputError(f"a method returns a {kind} {name!r}, which {problem}. Rename it")


def _every_row(places: list[list[int]]) -> Any:
    return slice(None), *np.ix_(*places)


def name_problem(name: str) -> str | None:
    """Why a name cannot be an array's, and so a folder's, in the store."""
    if re.fullmatch(r"(?!__|\.|zarr\.json$)[^/\\\x00-\x1f]+", name) and len(name.encode()) < 200:
        return None
    return "is empty or too long, holds a slash, or starts with a dot or two underscores"
