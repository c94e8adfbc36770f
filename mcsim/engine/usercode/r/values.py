"""Converting what a function in R has returned, either into data or into a method's results.

    in R                    as data, for Python         as results
    a vector of length 1    a number or a string        the same, without its name
    a vector                an array                    an array
    a named vector          a pandas Series             a labelled array
    a matrix or array       an array                    an array with the labels of its dimnames
    a named list            a dict                      a result for each element
    a data frame            a pandas DataFrame          a result for each numeric column

`server.R` has reduced the value to plain vectors, on which the attribute "kind" marks factors,
times, tables and whatever it could not reduce. docs/glossary.md defines method, result and label.
"""

from collections.abc import Mapping
from typing import Self

import numpy as np

from mcsim.common.labelled import Axes, LabelledArray, check_distinct
from mcsim.common.types import UserValue
from mcsim.engine.study.returned import named_results, objects_as_numbers
from mcsim.engine.study.tidy import TableColumn, tidy_results
from mcsim.engine.usercode.r.serialization import NA_INTEGER, RItem, RType, RVector


class UnconvertedRObject:
    """Stands in Python's data for an R object such as a formula, which only R can use."""

    def __init__(self, r_class: str) -> None:
        self.r_class = r_class

    def __repr__(self) -> str:
        return f"<R object of the class {self.r_class}>"


class RValue:
    """What a function in R has returned. It never changes, and each conversion makes a new copy.

    `exact` is R's own serialization of simulated data, or of a value from `prepare`. A function in
    R receives that, so that it gets the value with every class and attribute.
    """

    def __init__(self, plain: RItem, exact: RItem) -> None:
        self._plain = plain
        self.exact = exact

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        """Return the value as a vector, which is how a forecaster's forecasts are read."""
        return np.asarray(as_data(self._plain), dtype).ravel()

    def as_data(self) -> UserValue:
        """Return the value for a function in Python."""
        return as_data(self._plain)

    def as_parameters(self, exact_parts: RVector) -> dict[str, UserValue]:
        """Return a named list as a dict. An element stays an `RValue` if `exact_parts` has it."""
        assert self._plain
        parts = zip(self.as_data().items(), self._plain.elements, exact_parts.elements, strict=True)
        return {
            name: RValue(plain, exact) if exact else value for (name, value), plain, exact in parts
        }

    def as_results(self) -> Mapping[str, UserValue]:
        """Return the value as a method's results, by name."""
        plain = self._plain
        if plain is None:
            raise TypeError("the function in R returned NULL. Return list(estimate = 0.5)")
        if (
            plain.type is not RType.LIST
            and "names" in plain.attributes
            and "dim" not in plain.attributes
        ):
            return named_results(
                dict(zip(_names(plain, "result"), _items(plain).tolist(), strict=True))
            )
        value = _as_result(plain, "")
        return named_results(value if isinstance(value, dict) else {"result": value})


def as_python_data(value: UserValue) -> UserValue:
    """Return simulated data in Python's types, whether they come from R or from Python."""
    return value.as_data() if type(value) is RValue else value


def _kind(vector: RVector) -> str:
    return "".join(vector.texts("kind") or ())


def _items(vector: RVector) -> np.ndarray:
    """Return a new array of a vector's items, in its own shape. R's NA becomes NaN or None."""
    if vector.type is RType.CHARACTER:
        items = np.array(vector.strings, object)
    elif vector.type is RType.DOUBLE:
        # R's NA is a kind of NaN that would make numpy warn in each calculation.
        items = np.where(np.isnan(vector.numbers), np.nan, vector.numbers)
    elif (vector.numbers == NA_INTEGER).any():
        items = np.where(vector.numbers == NA_INTEGER, np.nan, vector.numbers)
    else:
        items = vector.numbers.astype(bool if vector.type is RType.LOGICAL else np.int64)
    if _kind(vector) == "time":
        items = np.round(items * 1e6).astype("datetime64[us]")
    if dim := vector.attributes.get("dim"):
        return np.ascontiguousarray(items.reshape(dim.numbers, order="F"))
    return items


def _is_scalar(vector: RVector) -> bool:
    return len(vector) == 1 and "dim" not in vector.attributes


def as_data(item: RItem) -> UserValue:
    """Convert a value from `server.R` into the data that a function in Python receives."""
    if item is None:
        return None
    names = item.texts("names")
    if _kind(item) == "unconvertible":
        return UnconvertedRObject(item.as_texts()[0])
    if _kind(item) == "table":
        import pandas

        columns = {name: _as_column(column) for name, column in _table_columns(item)}
        return pandas.DataFrame(columns, index=item.texts("rows"))
    if item.type is RType.LIST:
        elements = list(map(as_data, item.elements))
        if names is None:
            return elements
        # An element without a name is known by its position, counted from 1 as in R.
        keys = [name or str(position) for position, name in enumerate(names, 1)]
        check_distinct(keys, "a list from R")
        return dict(zip(keys, elements, strict=True))
    if _is_scalar(item):
        return _items(item).tolist()[0]
    if names is not None:
        import pandas

        return pandas.Series(_as_column(item), names)
    return _items(item)


def _as_column(vector: RVector) -> UserValue:
    if _kind(vector) == "factor":
        import pandas

        return pandas.Categorical(vector.strings, vector.texts("categories"))
    return list(map(as_data, vector.elements)) if vector.type is RType.LIST else _items(vector)


def _table_columns(table: RVector) -> list[tuple[str, RVector]]:
    """Return a data frame's columns with their names. A matrix among them is split up."""
    columns = []
    for name, column in zip(_names(table, "the data frame"), table.elements, strict=True):
        assert column
        dim = column.attributes.get("dim")
        if dim is None or len(dim) != 2 or column.type is RType.LIST:
            columns.append((name, column))
            continue
        rows, count = dim.numbers.tolist()
        labels = _axes(column, name)
        for number, label in enumerate([*labels.values()][1]):
            part = slice(number * rows, (number + 1) * rows)
            part_name = name if count == 1 else f"{name}.{label}"
            columns.append(
                (part_name, RVector(column.type, column.numbers[part], column.strings[part]))
            )
    return columns


def _names(vector: RVector, owner: str) -> list[str]:
    """Return the names of a vector's items, which must be distinct and not empty."""
    names = vector.texts("names") or [""] * len(vector)
    if "" in names:
        raise ValueError(f"{owner!r} from R has elements without a name. Name them all")
    check_distinct(names, f"{owner!r} from R")
    return names


def _as_result(item: RItem, name: str) -> UserValue:
    """Convert a value into a form that `mcsim.engine.study.returned` takes as a result.

    `name` is the result's name, or is empty for all that the function has returned.
    """
    if item is None:
        return None
    own_name = name or "result"
    if _kind(item) in ("unconvertible", "time"):
        what = "a date" if _kind(item) == "time" else f"an object of the class {item.strings[0]}"
        raise TypeError(
            f"the result {own_name!r} from R is {what}. Return a list of numbers, texts, vectors "
            "and data frames, as in list(estimate = coef(fit))"
        )
    if _kind(item) == "table":
        return _table_as_results(item)
    if item.type is RType.LIST:
        if "names" not in item.attributes and len(item):
            parts = [_as_result(element, own_name) for element in item.elements]
            return [part.values if isinstance(part, LabelledArray) else part for part in parts]
        return {
            key: _as_result(element, f"{name}_{key}" if name else key)
            for key, element in zip(_names(item, own_name), item.elements, strict=True)
        }
    if _is_scalar(item):
        return _items(item).tolist()[0]
    items = _items(item)
    axes = _axes(item, own_name)
    if item.type is RType.CHARACTER:
        return objects_as_numbers(own_name, items, axes)
    return LabelledArray(items, axes)


def _axes(vector: RVector, name: str) -> Axes:
    """Return the dimensions and labels of a vector or array, named as those of Python's arrays."""
    dim = vector.attributes.get("dim")
    sizes = dim.numbers.tolist() if dim else [len(vector)]
    dimnames = vector.attributes.get("dimnames")
    labels_by_axis = (
        dimnames.elements if dimnames else [vector.attributes.get("names")] * len(sizes)
    )
    dims = (dimnames and dimnames.texts("names")) or [""] * len(sizes)
    axes: Axes = {}
    for axis, (dim_name, labels, size) in enumerate(zip(dims, labels_by_axis, sizes, strict=True)):
        texts = labels.as_texts() if labels and len(labels) == size else [""] * size
        # cbind(1, x) names only some columns. The others are known by their positions.
        axes[dim_name or f"{name}_{axis}"] = [text or place for place, text in enumerate(texts)]
    if len(axes) < len(sizes):
        raise ValueError(f"the result {name!r} has {len(sizes)} axes. Give each its own name")
    for axis_labels in axes.values():
        check_distinct(axis_labels, f"the result {name!r}")
    return axes


def _table_as_results(table: RVector) -> dict[str, UserValue]:
    """Return a result for each numeric column, labelled by the text columns or the row names."""
    columns = []
    for name, column in _table_columns(table):
        if column.type is RType.LIST or _kind(column) == "unconvertible":
            raise TypeError(f"the column {name!r} from R holds lists or objects. Leave it out")
        has_labels = column.type is RType.CHARACTER or _kind(column) == "time"
        items = _items(column).ravel()
        columns.append(TableColumn(name, items.tolist() if has_labels else items, has_labels))
    row_count = len(columns[0].values) if columns else 0
    if all(column.has_labels for column in columns):
        raise TypeError("the data frame from R has no numeric column. Return texts in a list")
    # Row names count only where no column labels the rows, since R often makes them up.
    if not any(column.has_labels for column in columns):
        if row_names := table.texts("rows"):
            columns.append(TableColumn("term", row_names, has_labels=True))
        elif row_count != 1:  # a single row, as broom's `glance` gives, holds plain numbers
            columns.append(TableColumn("row", range(row_count), has_labels=True))
    return dict(tidy_results(columns))
