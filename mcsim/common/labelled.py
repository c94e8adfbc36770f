"""A labelled array that costs nothing to make, for results that are made millions of times."""

from typing import Any, NamedTuple

import numpy as np

from mcsim.common.types import Label

Axes = dict[str, list[Label]]  # each dimension's labels, in the order of the array's axes
Shapes = dict[str, Axes]  # the axes of each of a method's results


class LabelledArray(NamedTuple):
    values: np.ndarray
    axes: Axes


def category_dim(result: str) -> str:
    """The dimension that holds the texts of a result. Its mean along the replications is shares."""
    return f"{result}_category"


def is_category_dim(dim: str) -> bool:
    return dim.endswith(category_dim(""))


def to_labelled(name: str, value: Any) -> LabelledArray:
    """A number, array, list, dict, pandas object or `xarray.DataArray` as a `LabelledArray`."""
    labels: dict[Any, Any] = {}
    if hasattr(value, "dims") and hasattr(value, "coords"):
        labels = {dim: value[dim].values for dim in value.dims}
    elif hasattr(value, "axes") and hasattr(value, "to_numpy"):
        labels = {axis.name or f"{name}_{i}": axis for i, axis in enumerate(value.axes)}
    elif isinstance(value, dict):
        labels, value = {f"{name}_0": value}, list(value.values())
    if isinstance(value, np.ndarray) and hasattr(value, "mask") and value.dtype.kind in "biuf":
        value = np.where(value.mask, np.nan, value.data)
    try:
        values = np.asarray(np.nan if value is None else value)
    except ValueError:
        raise TypeError(
            f"the parts of the result {name!r} differ in length. Return each under its own name"
        ) from None
    if values.dtype.kind == "U":  # numpy would turn the numbers among them into text
        values = np.asarray(value, object)
    labels = labels or {f"{name}_{i}": range(size) for i, size in enumerate(values.shape)}
    return LabelledArray(
        values, {str(dim): list(map(_plain, each)) for dim, each in labels.items()}
    )


def _plain(label: object) -> Any:
    label = label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label
    is_plain = isinstance(label, str | int | float) and label == label  # NaN cannot be looked up
    return label if is_plain else str(label)
