"""The layout of a store's results: one array for each result name, with room for every shape.

Nobody declares in advance what a method returns. The shapes are observed as results arrive, and
they may differ between methods, cells and replications. Suppose that one method returns "slope"
with the labels a and b, and another with b and c. The array of "slope" then has the labels a, b
and c, and each method has NaN at the label that it lacks.

A result's *shape* is the names of its dimensions and the labels along each (an `Axes`). A string
result is stored as 0s and 1s, along a dimension labelled by its *categories*: the distinct strings.

docs/glossary.md defines store, cell, method, replication, result and label.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mcsim.common.labelled import Axes, Shapes, category_dim
from mcsim.common.types import Label
from mcsim.errors import InputError

# The names of the store's own arrays and dimensions, which a result cannot have.
RESERVED = ("method", "methods", "replication", "status", "message")

# A dimension or factor becomes a column of the summaries, so it cannot have these names either.
RESERVED_COLUMNS = (*RESERVED, "metric", "value", "mcse", "reps", "published", "z", "verdict")

MAX_CATEGORIES = 1000  # the most strings that one result may take. Each one widens its array

# A replication, and the shapes of what one method returned in it.
ObservedShape = tuple[int, Shapes]

_LabelSet = dict[Label, None]  # a set that keeps its order
_MergedShapes = dict[str, dict[str, _LabelSet]]  # by result, and then by dimension


def first_observed_shapes(observed_shapes: Iterable[ObservedShape]) -> list[ObservedShape]:
    """Keep the first shape, and each later one that brings a new result, dimension or label.

    The shapes are taken in the order of their replications. The order of names and labels thus
    depends on the results alone, and not on which results arrived first.
    """
    kept: list[ObservedShape] = []
    merged: _MergedShapes = {}
    for replication, shapes in sorted(observed_shapes, key=lambda observed: observed[0]):
        has_grown = _merge_into(merged, shapes)
        if has_grown or not kept:
            kept.append((replication, shapes))
    return kept


def _merge_into(merged: _MergedShapes, shapes: Shapes) -> bool:
    """Add results, dimensions and labels to `merged`. Return whether any of them was new."""
    has_grown = False
    for name, axes in shapes.items():
        if name not in merged or not axes.keys() <= merged[name].keys():
            has_grown = True
        merged_axes = merged.setdefault(name, {})
        for dim, labels in axes.items():
            merged_labels = merged_axes.setdefault(dim, {})
            count_before = len(merged_labels)
            merged_labels.update(dict.fromkeys(labels))
            if len(merged_labels) > count_before:
                has_grown = True
    return has_grown


def _union(observed_shapes: list[ObservedShape]) -> Shapes:
    """Return the shapes that have every observed result, dimension and label."""
    if len(observed_shapes) == 1:
        return observed_shapes[0][1]
    merged: _MergedShapes = {}
    for _, shapes in observed_shapes:
        _merge_into(merged, shapes)
    return {
        name: {dim: list(labels) for dim, labels in axes.items()} for name, axes in merged.items()
    }


@dataclass(frozen=True)
class ResultLayout:
    """The dimensions and labels of the arrays that hold a study's results.

    A result has every dimension that any method gives it, and a dimension has every label. A
    method's values are repeated along a dimension that it lacks, and are NaN at a label that it
    lacks. A string result is 0, instead of NaN, in the categories that the method lacks.
    """

    # By cell, then by method. An empty list means that the method has yet to succeed in that cell.
    observed_shapes: list[list[list[ObservedShape]]]
    # For each dimension from which a user has selected some labels, the labels before selection.
    selected_from: Axes = field(default_factory=dict)
    # If this describes a user's dataset: the layout that its cells and methods had in the run.
    as_run: "ResultLayout | None" = None

    @classmethod
    def unknown(cls, cells: int, methods: int) -> "ResultLayout":
        """Return the layout of a study that has no results yet."""
        return cls([[[] for _ in range(methods)] for _ in range(cells)])

    @cached_property
    def has_successes(self) -> bool:
        """Whether any method has returned results in any cell."""
        return any(map(any, self.observed_shapes))

    def is_guess(self, cell: int, method: int) -> bool:
        """Return whether a method has yet to succeed in a cell, so that its shapes are guessed."""
        return not self.observed_shapes[cell][method]

    @cached_property
    def shapes(self) -> list[list[Shapes]]:
        """The shapes of the results, by cell and then by method.

        Where a method has yet to succeed, its shapes are guessed: from the same method in another
        cell, or failing that, from another method.
        """
        observed = [list(map(_union, by_method)) for by_method in self.observed_shapes]
        first_of_method = [_first_nonempty(by_cell) for by_cell in zip(*observed, strict=True)]
        first_of_all = _first_nonempty(first_of_method)
        guesses = [shapes or first_of_all for shapes in first_of_method]
        return [
            [
                guesses[method] if self.is_guess(cell, method) else shapes
                for method, shapes in enumerate(by_method)
            ]
            for cell, by_method in enumerate(observed)
        ]

    @cached_property
    def _result_axes(self) -> list[tuple[str, Axes]]:
        """Each result's name and axes, wherever it occurs.

        Results with the most dimensions come first, so that they set the order of the dimensions.
        """
        # Guessed shapes are the same objects as observed ones, so `id` drops those repeats.
        distinct = {id(shapes): shapes for by_method in self.shapes for shapes in by_method}
        results = [result for shapes in distinct.values() for result in shapes.items()]
        return sorted(results, key=lambda result: -len(result[1]))

    @cached_property
    def labels(self) -> Axes:
        """All labels of each dimension."""
        union: dict[str, _LabelSet] = {}
        for _, axes in self._result_axes:
            for dim, labels in axes.items():
                union.setdefault(dim, {}).update(dict.fromkeys(labels))
        return {dim: list(labels) for dim, labels in union.items()}

    @cached_property
    def label_orders(self) -> dict[tuple[str, str], dict[tuple[Label, ...], list[int]]]:
        """By result and dimension: each distinct list of labels, with the cells that have it."""
        orders: dict[tuple[str, str], dict[tuple[Label, ...], list[int]]] = {}
        for cell, by_method in enumerate(self.observed_shapes):
            for shapes in map(_union, by_method):
                for name, axes in shapes.items():
                    for dim, labels in axes.items():
                        cells_by_order = orders.setdefault((name, dim), {})
                        cells_by_order.setdefault(tuple(labels), []).append(cell)
        return orders

    @cached_property
    def result_dims(self) -> dict[str, list[str]]:
        """The dimensions of each result. The results are in the order in which they first occur."""
        union: Shapes = {
            name: {} for by_method in self.shapes for shapes in by_method for name in shapes
        }
        for name, axes in self._result_axes:
            union[name] |= axes
        return {name: list(axes) for name, axes in union.items()}

    @cached_property
    def sizes(self) -> dict[str, tuple[int, ...]]:
        """The size of each result along its dimensions."""
        return {
            name: tuple(len(self.labels[dim]) for dim in dims)
            for name, dims in self.result_dims.items()
        }

    @property
    def replication_bytes(self) -> int:
        """The size of one replication: for each method, a status byte and 8 bytes per value."""
        method_count = len(self.shapes[0])  # every cell has an entry for every method
        value_count = sum(map(math.prod, self.sizes.values()))
        return method_count * (1 + 8 * value_count)

    def spread(self, name: str, axes: Axes, values: np.ndarray) -> np.ndarray:
        """Rearrange one method's values of a result to fit the layout.

        `values` has the shape (replications, *axes), and the returned array has the shape
        (replications, *result_dims[name]). While a run is writing to a store, a reader may meet
        labels that are newer than the reader's layout. Values at those labels are dropped.
        """
        dims = self.result_dims[name]
        result = np.full((len(values), *self.sizes[name]), np.nan)
        if not axes.keys() <= set(dims):  # a whole dimension is newer than this layout
            return result
        if category_dim(name) in axes:
            axes, values = self._with_all_categories(name, axes, values)

        # The target indices along each dimension: all indices, if the method lacks the dimension.
        indices = {dim: list(range(len(self.labels[dim]))) for dim in dims if dim not in axes}
        for axis, (dim, labels) in enumerate(axes.items(), 1):
            index_of = self._index_of_label[dim]
            is_known = [label in index_of for label in labels]
            if not all(is_known):
                values = values.compress(is_known, axis)
            indices[dim] = [index_of[label] for label in labels if label in index_of]

        # Put the method's axes in the layout's order, and add one of length 1 for each dimension
        # that it lacks, along which numpy repeats the values. Axis 0 is the replications.
        axis_order = [1 + list(axes).index(dim) for dim in dims if dim in axes]
        lacking_axes = [axis for axis, dim in enumerate(dims, 1) if dim not in axes]
        target = _in_all_replications([indices[dim] for dim in dims])
        result[target] = np.expand_dims(values.transpose(0, *axis_order), lacking_axes)
        return result

    def _with_all_categories(
        self, name: str, axes: Axes, values: np.ndarray
    ) -> tuple[Axes, np.ndarray]:
        """Extend a string result with zeros for the layout's other categories."""
        dim = category_dim(name)
        axis = 1 + list(axes).index(dim)
        present = set(axes[dim])
        others = [label for label in self.labels[dim] if label not in present]
        zero_or_nan = 0 * values.sum(axis, keepdims=True)  # a missing string stays NaN throughout
        padding = np.repeat(zero_or_nan, len(others), axis)
        return axes | {dim: [*axes[dim], *others]}, np.concatenate([values, padding], axis)

    def take(self, source: np.ndarray, name: str, axes: Axes) -> np.ndarray:
        """Undo `spread`: cut values with a method's own `axes` out of an array in this layout."""
        dims = self.result_dims[name]
        # Along a dimension that the method lacks, the values are repeats, so take the first.
        indices = [
            [self._index_of_label[dim][label] for label in axes[dim]] if dim in axes else [0]
            for dim in dims
        ]
        lacking_axes = tuple(axis for axis, dim in enumerate(dims, 1) if dim not in axes)
        remaining_dims = [dim for dim in dims if dim in axes]
        values = source[_in_all_replications(indices)].squeeze(lacking_axes)
        return values.transpose(0, *(1 + remaining_dims.index(dim) for dim in axes))

    @cached_property
    def _index_of_label(self) -> dict[str, dict[Label, int]]:
        return {
            dim: {label: index for index, label in enumerate(labels)}
            for dim, labels in self.labels.items()
        }

    def check_categories(self) -> None:
        """Raise `InputError` if a result takes too many different strings."""
        for name in self.result_dims:
            categories = self.labels.get(category_dim(name), [])
            if len(categories) > MAX_CATEGORIES:
                raise InputError(
                    f"the result {name!r} takes more than {MAX_CATEGORIES:,} texts, such as "
                    f"{categories[-1]!r:.60}. Return a short label, and any number under its own "
                    "name"
                )

    def check_names(self, factors: Iterable[str]) -> None:
        """Raise `InputError` if a result or dimension has a name that the store cannot use."""
        for name in [*self.result_dims, *self.labels]:
            if name in self.labels:
                kind = "dimension"
                owners = dict.fromkeys(RESERVED_COLUMNS, "mcsim")
                owners.update(dict.fromkeys(self.result_dims, "a result"))
            else:
                kind = "result"
                owners = dict.fromkeys(RESERVED, "mcsim")
            owners.update(dict.fromkeys(factors, "a factor"))
            problem = (
                f"is already taken by {owners[name]}" if name in owners else name_problem(name)
            )
            if problem:
                raise InputError(f"a method returns a {kind} {name!r}, which {problem}. Rename it")


def _first_nonempty(candidates: Iterable[Shapes]) -> Shapes:
    return next(filter(None, candidates), {})


def _in_all_replications(indices: list[list[int]]) -> tuple[slice | np.ndarray, ...]:
    """Return an array index that selects every replication, and `indices` along the other axes."""
    return slice(None), *np.ix_(*indices)


def name_problem(name: str) -> str | None:
    """Return why a name is unfit for an array (a folder in the store), or None if it is fine."""
    # The pattern also refuses control characters, and "zarr.json", which is zarr's own file.
    if re.fullmatch(r"(?!__|\.|zarr\.json$)[^/\\\x00-\x1f]+", name) and len(name.encode()) < 200:
        return None
    return "is empty or too long, holds a slash, or starts with a dot or two underscores"
