"""An array with named and labelled dimensions: the form in which mcsim holds every result.

A *result* is a named value that one of a study's methods returns for one simulated data set.
An `xarray.DataArray` holds the same information, but is too slow to create millions of times.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from mcsim.common.types import Label, UserValue

Axes = dict[str, list[Label]]  # each dimension's labels, in the order of the array's axes
Shapes = dict[str, Axes]  # the axes of each of a method's results, by the result's name


class LabelledArray(NamedTuple):
    """An array, and the labels along each of its dimensions."""

    values: np.ndarray
    axes: Axes


def category_dim(result: str) -> str:
    """Return the name of the dimension whose labels are the strings that a result takes.

    A result that is a string is stored one-hot: 1 for the returned string, and 0 for the others.
    Its mean over the simulated data sets is therefore the share of each string.

    Do not change the form of this name: saved results contain it.
    """
    return f"{result}_category"


def is_category_dim(dim: str) -> bool:
    """Return whether a dimension is the `category_dim` of some result."""
    return dim.endswith(category_dim(""))


def to_labelled(name: str, value: UserValue) -> LabelledArray:
    """Make a `LabelledArray` of a number, array, list, dict, pandas object or `xarray.DataArray`.

    `name` is the result's name. Dimensions without a name become NAME_0, NAME_1 and so on, and
    positions without a label are numbered from 0. None and masked numbers become NaN.
    Raises `ValueError` if two entries along a dimension have the same label.
    """
    labels: dict[Hashable, Iterable[Hashable]] = {}
    # The types are recognised by their attributes, so xarray and pandas need not be imported.
    if hasattr(value, "dims") and hasattr(value, "coords"):  # xarray
        labels = {dim: value[dim].values for dim in value.dims}
    elif hasattr(value, "axes") and hasattr(value, "to_numpy"):  # pandas
        labels = {axis.name or f"{name}_{i}": axis for i, axis in enumerate(value.axes)}
    elif isinstance(value, dict):
        labels = {f"{name}_0": value.keys()}
        value = list(value.values())
    # A masked array of booleans, integers or floats.
    if isinstance(value, np.ndarray) and hasattr(value, "mask") and value.dtype.kind in "biuf":
        value = np.where(value.mask, np.nan, value.data)
    try:
        values = np.asarray(np.nan if value is None else value)
    except ValueError:
        raise TypeError(
            f"the parts of the result {name!r} differ in length. Return each under its own name"
        ) from None
    if values.dtype.kind == "U":  # numpy has turned any numbers among the strings into strings
        values = np.asarray(value, object)
    if not labels:
        positions: Axes = {f"{name}_{i}": list(range(size)) for i, size in enumerate(values.shape)}
        return LabelledArray(values, positions)
    axes = {str(dim): list(map(to_label, dim_labels)) for dim, dim_labels in labels.items()}
    for dim_labels in axes.values():
        check_distinct(dim_labels, f"the result {name!r}")
    return LabelledArray(values, axes)


def check_distinct(labels: Sequence[Hashable], owner: str) -> None:
    """Raise `ValueError` if two labels are equal, as 1 and 1.0 are, or print alike, as 1 and "1".

    `owner` names what has the labels, for the message.
    """
    if len(set(labels)) == len(labels) and len(set(map(type, labels))) == 1:  # the common case
        return
    earlier: dict[Hashable, Hashable] = {}  # by the label itself, and by its text
    for label in labels:
        for form in (label, str(label)):
            if form in earlier:
                first = earlier[form]
                problem = f"the labels {first!r:.60} and {label!r:.60}, which count as the same"
                if repr(first) == repr(label):
                    problem = f"the label {label!r:.60} twice"
                raise ValueError(
                    f"{owner} has {problem}. Give each entry a label of its own, or return the "
                    "entries under separate names"
                )
        earlier[label] = earlier[str(label)] = label


def is_series(value: object) -> bool:
    """Return whether a value is a pandas Series, without importing pandas."""
    return any(cls.__name__ == "Series" for cls in type(value).__mro__) and hasattr(value, "index")


def fields_of(value: UserValue) -> dict[UserValue, UserValue] | None:
    """Return the fields of a dict, named tuple, dataclass or namespace, and None for any other."""
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "_asdict"):
        return value._asdict()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return vars(value) if isinstance(value, SimpleNamespace) else None


def is_missing(item: object) -> bool:
    """Return whether an item is None, NaN, or pandas' NA or NaT."""
    is_nan = isinstance(item, float) and item != item  # only NaN differs from itself
    return item is None or is_nan or type(item).__name__ in ("NAType", "NaTType")


def to_label(key: Hashable) -> Label:
    """Return a number or string as a plain Python value, and convert anything else to a string."""
    if isinstance(key, np.number | np.str_ | np.bool_):
        key = key.item()
    # `key == key` is false only for NaN, which could not be looked up as a label.
    if isinstance(key, str | int | float) and key == key:
        return key
    return str(key)
