"""Turning a tidy table, which has one row for each term, into labelled results.

Its text columns become dimensions, and each of its numeric columns becomes a result:

    term   estimate  std.error
    x      0.9       0.1            "estimate"  = [0.9, 2.1], labelled x and z along "term"
    z      2.1       0.3            "std.error" = [0.1, 0.3], likewise

With several text columns, a result has a dimension for each, and NaN where no row has the labels.
pandas is not imported here. docs/glossary.md defines result, dimension and label.
"""

import math
import numbers
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from mcsim.common.labelled import Axes, LabelledArray, check_distinct, is_missing, to_label
from mcsim.common.types import Label, UserValue
from mcsim.engine.study.layout import RESERVED_COLUMNS

MISSING_LABEL = "NA"  # the label of a row that has no value in a text column
MAX_ENTRIES = 1_000_000  # of one result. Several text columns multiply their numbers of labels


class TableColumn(NamedTuple):
    """One column of a table: either the labels of its rows, or numbers."""

    name: str
    values: Sequence[UserValue] | np.ndarray
    has_labels: bool


def tidy_columns(value: UserValue) -> list[TableColumn] | None:
    """Return the columns of a pandas DataFrame that has both text and numbers, or else None.

    A frame of numbers alone, or of text alone, is a matrix. The index counts as text columns if it
    has a name or holds text. Row numbers, such as those that a filter leaves, are ignored.
    """
    if not any(cls.__name__ == "DataFrame" for cls in type(value).__mro__):
        return None
    if not hasattr(value, "dtypes") or not hasattr(value, "index"):  # another library's frame
        return None
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in value.dtypes):
        return None  # a shortcut, since taking a frame apart is slow
    columns = [_column_of(name, series) for name, series in value.items()]
    label_columns = [column for column in columns if column.has_labels]
    items = (item for column in label_columns for item in column.values)
    has_only_numbers = len(value) and all(isinstance(item, numbers.Real) for item in items)
    if has_only_numbers or len(label_columns) in (0, len(columns)):
        return None
    levels = map(value.index.get_level_values, range(value.index.nlevels))
    index_columns = [
        TableColumn(str(level.name or "term" + "_" * number), level.tolist(), has_labels=True)
        for number, level in enumerate(levels)
        if level.name is not None or level.dtype.kind not in "iu"
    ]
    # An index that only repeats a column, as `set_index(drop=False)` leaves it, adds nothing.
    labels = [column.values for column in label_columns]
    return [column for column in index_columns if column.values not in labels] + columns


def _column_of(name: object, series: UserValue) -> TableColumn:
    if isinstance(name, tuple):  # a column of a frame with several levels of headings
        name = "_".join(filter(None, map(str, name)))
    if series.dtype.kind in "biuf":
        return TableColumn(str(name), series.to_numpy(float, na_value=np.nan), has_labels=False)
    items = series.tolist()
    present = [item for item in items if not is_missing(item)]
    is_object = series.dtype == np.dtype(object)
    are_numbers = all(isinstance(item, numbers.Real | Decimal | np.bool_) for item in present)
    if is_object and items and are_numbers:
        floats = [math.nan if is_missing(item) else float(item) for item in items]
        return TableColumn(str(name), floats, has_labels=False)
    if is_object and any(isinstance(item, str) for item in present):
        if not all(isinstance(item, str) for item in present):
            raise TypeError(
                f"the column {name!r} of the returned table mixes text with other values. Make "
                "it all text, to label the rows, or all numbers, with None where there is no value"
            )
    elif any(hasattr(item, "__len__") and not isinstance(item, str) for item in present):
        raise TypeError(
            f"the column {name!r} of the returned table holds lists or arrays. Give each of "
            "their numbers a column or a row of its own"
        )
    return TableColumn(str(name), items, has_labels=True)


def tidy_results(columns: Sequence[TableColumn]) -> dict[str, LabelledArray]:
    """Return a result for each numeric column. Raises `ValueError` if two rows are alike."""
    check_distinct([column.name for column in columns], "the heading of the returned table")
    labels_by_dim = {
        _dimension_name(column.name): [
            MISSING_LABEL if is_missing(item) else to_label(item) for item in column.values
        ]
        for column in columns
        if column.has_labels
    }
    _check_rows_differ(labels_by_dim)
    axes: Axes = {dim: list(dict.fromkeys(labels)) for dim, labels in labels_by_dim.items()}
    shape = tuple(map(len, axes.values()))
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"the text columns {', '.join(axes)} of the returned table have {math.prod(shape):,} "
            "combinations. Keep only the text columns that identify a row"
        )
    positions = []
    for dim, labels in labels_by_dim.items():
        index_of = {label: index for index, label in enumerate(axes[dim])}
        positions.append(np.array([index_of[label] for label in labels], int))

    results = {}
    for column in columns:
        if not column.has_labels:
            values = np.full(shape, np.nan)
            values[tuple(positions)] = column.values if positions else column.values[0]
            results[column.name] = LabelledArray(values, axes)
    return results


def _dimension_name(column: str) -> str:
    """Add "_" to a name that mcsim uses itself, such as the `method` in broom's tables."""
    return f"{column}_" if column in RESERVED_COLUMNS else column


def _check_rows_differ(labels_by_dim: dict[str, list[Label]]) -> None:
    rows = Counter(zip(*labels_by_dim.values(), strict=True))
    for row, count in rows.items():
        if count > 1:
            labels = ", ".join(
                f"{dim} = {label!r}" for dim, label in zip(labels_by_dim, row, strict=True)
            )
            raise ValueError(
                f"the returned table has {count} rows with {labels:.200}. Its text columns must "
                "tell the rows apart. If a numeric column such as tau does, make it categorical: "
                'with .astype("category") in Python, or factor() in R'
            )
