"""An array with named and labelled dimensions: the form in which mcsim holds every result.

A *result* is a named value that one of a study's methods returns for one simulated data set.
An `xarray.DataArray` holds the same information, but is too slow to create millions of times.
"""

from collections.abc import Hashable, Iterable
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
    labels = labels or {f"{name}_{i}": range(size) for i, size in enumerate(values.shape)}
    axes = {str(dim): list(map(_to_label, dim_labels)) for dim, dim_labels in labels.items()}
    return LabelledArray(values, axes)


def _to_label(key: Hashable) -> Label:
    """Return a number or string as a plain Python value, and convert anything else to a string."""
    if isinstance(key, np.number | np.str_ | np.bool_):
        key = key.item()
    # `key == key` is false only for NaN, which could not be looked up as a label.
    if isinstance(key, str | int | float) and key == key:
        return key
    return str(key)
