"""The columns of the exported table: their names and types, and the values of the results' columns.

An *entry* is one element of a result. A store holds a text result as 0s and 1s along a dimension
of its *categories*, which are the texts that it takes. It holds a set in the same way, with a 1 for
each member. docs/glossary.md defines cell, factor, level, label, method and result.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mcsim.common.labelled import category_dim
from mcsim.common.types import Label
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.store.metadata import coordinate_values
from mcsim.engine.study.layout import RESERVED
from mcsim.engine.usercode.identity import is_plain
from mcsim.report.selection import Selection

FLOAT = np.dtype(float)  # NaN stands for a missing number
TEXT = np.dtype(object)  # Python strings, with None for a missing one


class Column(NamedTuple):
    """The name and type of a column."""

    name: str
    dtype: np.dtype  # `FLOAT`, `TEXT`, or a type of booleans or integers, which are never missing
    # The most UTF-8 bytes of a text, or the largest size of an integer. None if it is not known.
    largest: int | None = None


class CellColumn(NamedTuple):
    """A column that is constant within each cell."""

    column: Column
    values: np.ndarray  # by the cell's number


def cell_columns(manifest: Manifest) -> list[CellColumn]:
    """Return the columns that are constant within each cell, which come first in the table.

    These are the factors, and then the single numbers and texts from the study's `prepare`.
    """
    columns = [
        _cell_column(factor, [cell.get(factor) for cell in manifest.cells])
        for factor in manifest.factors
    ]
    for name in manifest.prepared_names:
        values = [manifest.prepared.get(key, {}).get(name) for key in manifest.grid.numbers]
        labels = [value for value in values if not isinstance(value, list | dict)]
        if len(labels) == len(values) and is_plain(labels):
            # A result keeps its name, as when `beta` is both an estimate and its true value.
            is_taken = name in manifest.layout.result_dims or name in RESERVED
            columns.append(_cell_column(f"{name}_" if is_taken else name, labels))
    return columns


def _cell_column(name: str, labels: list[Label]) -> CellColumn:
    """Return a column that has one label for each cell. None stands for a cell without a value."""
    values = coordinate_values(labels)  # the type that `mcsim.load` gives it
    if values.dtype == TEXT:
        values[[label is None for label in labels]] = None
        return CellColumn(text_column(name, filter(None, values)), values)
    largest = max(map(abs, values.tolist())) if values.dtype.kind in "iu" else None
    return CellColumn(Column(name, values.dtype, largest), values)


def text_column(name: str, texts: Iterable[str]) -> Column:
    """Return a column whose values are among `texts`."""
    return Column(name, TEXT, max((len(text.encode()) for text in texts), default=0))


def with_unique_names(columns: Sequence[Column]) -> list[Column]:
    """Append underscores to each name that an earlier column has."""
    names: dict[str, None] = {}  # a set that keeps its order
    for column in columns:
        name = column.name
        while name in names:
            name += "_"
        names[name] = None
    return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]


class ResultColumns:
    """The columns of one result: one for each of its selected entries.

    If the result has `categories`, only its values tell texts from sets. So `inspect` must then see
    all rows before `columns` is called. A text has one column, and a set one for each category.

    The argument `values` has the shape (rows, *the result's dimensions in the store), and
    `has_categories` says for each row whether its method returns texts or sets, and not numbers.
    """

    def __init__(self, name: str, manifest: Manifest, selection: Selection) -> None:
        layout = manifest.layout
        self.name = name
        self._dims = layout.result_dims[name]
        self._positions = {dim: selection.positions(dim, layout.labels[dim]) for dim in self._dims}
        self._labels = {
            dim: [str(layout.labels[dim][position]) for position in positions]
            for dim, positions in self._positions.items()
        }
        self._category_dim = category_dim(name)
        self._entry_dims = [dim for dim in self._dims if dim != self._category_dim]
        self.categories = self._labels.get(self._category_dim)
        self._is_text = bool(self.categories)
        self._has_numbers = self.categories is None  # one method may give numbers, and another text
        self._shapes = layout.shapes

    def has_categories(self, cell: int) -> np.ndarray:
        """Return, for each method, whether it returns this result as texts or sets in a cell."""
        by_method = self._shapes[cell]
        return np.array([self._category_dim in shapes.get(self.name, {}) for shapes in by_method])

    def inspect(self, values: np.ndarray, has_categories: np.ndarray) -> None:
        """Note whether some rows hold numbers, or sets with other than one member."""
        if not np.isnan(values[~has_categories]).all():
            self._has_numbers = True
        indicators = self._selected(values[has_categories])
        is_present = ~np.isnan(indicators).all(axis=-1)
        if (np.nansum(indicators, axis=-1)[is_present] != 1).any():
            self._is_text = False

    def columns(self) -> list[Column]:
        """Return the columns: first those of texts or sets, and then those of numbers."""
        entries = list(itertools.product(*(self._labels[dim] for dim in self._entry_dims)))
        categories = self.categories or []
        if self._is_text:
            columns = [text_column(self._column_name(entry), categories) for entry in entries]
        else:
            members = [(*entry, category) for entry in entries for category in categories]
            columns = [Column(self._column_name(member), FLOAT) for member in members]
        if self._has_numbers:
            columns += [Column(self._column_name(entry), FLOAT) for entry in entries]
        return columns

    def _column_name(self, labels: Sequence[str]) -> str:
        return f"{self.name}[{','.join(labels)}]" if labels else self.name

    def arrays(self, values: np.ndarray, has_categories: np.ndarray) -> list[np.ndarray]:
        """Return the values of `columns`, in arrays (rows, some columns) from left to right."""
        rows = len(values)
        selected = self._selected(values)
        if self.categories is None:
            return [selected.reshape(rows, -1)]
        has_categories = has_categories.reshape(rows, *[1] * (selected.ndim - 1))
        indicators = np.where(has_categories, selected, np.nan)
        arrays = [indicators]
        if self._is_text:
            is_category = indicators == 1
            texts = np.array(self.categories, TEXT)[is_category.argmax(axis=-1)]
            texts[~is_category.any(axis=-1)] = None
            arrays = [texts]
        if self._has_numbers:  # the store repeats a number in every category
            arrays.append(np.where(has_categories, np.nan, selected[..., :1]))
        return [array.reshape(rows, -1) for array in arrays]

    def _selected(self, values: np.ndarray) -> np.ndarray:
        """Return the selected entries, with any categories along the last axis."""
        for axis, positions in enumerate(self._positions.values(), 1):
            values = values.take(positions, axis)
        if self.categories is not None:
            values = np.moveaxis(values, 1 + self._dims.index(self._category_dim), -1)
        return values
