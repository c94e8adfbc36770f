"""Converting Python's values into the arguments of a function in R.

    a number, boolean or string     a vector of length 1. Whole numbers become doubles too
    None                            NULL, or NA within a vector
    an array                        a vector, matrix or array
    a list of numbers or strings    a vector; a list of such lists of one length becomes a matrix
    any other list, and a tuple     a list
    a dict or another record        a named list
    a pandas Series or DataFrame    a named vector, or a data frame

Whole numbers become doubles because R's integers overflow at 2**31, so that n * n could be NA.
pandas and xarray are recognised by their attributes, so that neither has to be imported.
"""

import datetime
import enum
import numbers
import os
from dataclasses import replace

import numpy as np

from mcsim.common.labelled import fields_of, is_missing, is_series
from mcsim.common.types import UserValue
from mcsim.engine.usercode.r.serialization import (
    NA_INTEGER,
    RItem,
    RType,
    RVector,
    character,
    integer,
    named_list,
)
from mcsim.engine.usercode.r.values import RValue

_SCALARS = (numbers.Real, str, np.bool_)


def to_r(value: UserValue, name: str) -> RItem:
    """Convert a value. If R has no counterpart of it, the `TypeError` calls it `name`."""
    if isinstance(value, RValue):  # `server.R` takes raw bytes for a value that R has serialized
        return value.exact
    if isinstance(value, enum.Enum | os.PathLike):
        value = value.name if isinstance(value, enum.Enum) else os.fspath(value)
    if isinstance(value, datetime.date):
        value = np.array(value, "datetime64[us]")
    if value is None:
        return None
    if hasattr(value, "_as_named_list"):  # mcsim's own records, such as a process's sample
        value = value._as_named_list()
    if isinstance(value, (*_SCALARS, np.ndarray, range)):
        return _array(np.asanyarray(value), name)
    if is_series(value):
        return _with(_column(value, name), names=_row_names(value.index))
    if hasattr(value, "columns") and hasattr(value, "index"):
        return _data_frame(value, name)
    if hasattr(value, "dims") and hasattr(value, "coords") and hasattr(value, "shape"):  # xarray
        labels = {str(dim): character(*map(str, value[dim].values)) for dim in value.dims}
        array = _array(value.values, name, keeps_dim=True)
        return _with(array, dimnames=named_list(dict(labels)) if labels else None)
    if (fields := fields_of(value)) is not None:
        return named_list({str(key): to_r(item, f"{name}${key}") for key, item in fields.items()})
    if isinstance(value, list | tuple):
        if _is_rectangular(value):
            return _array(np.array(value, object), name)
        elements = [to_r(item, f"{name}[[{number}]]") for number, item in enumerate(value, 1)]
        return RVector(RType.LIST, elements=elements)
    raise TypeError(
        f"{name} is of the type {type(value).__name__}, which R cannot receive. Give numbers, "
        "texts, arrays, dicts, or pandas objects"
    )


def _is_rectangular(items: list[UserValue] | tuple[UserValue, ...]) -> bool:
    """Return whether a sequence is a vector or a matrix: all numbers, or all strings."""
    if items and all(isinstance(row, list) and len(row) == len(items[0]) for row in items):
        items = [item for row in items for item in row]
    present = [item for item in items if item is not None]
    are_strings = {isinstance(item, str) for item in present}
    return all(isinstance(item, _SCALARS) for item in present) and len(are_strings) < 2


def _with(vector: RVector, **attributes: RItem) -> RVector:
    given = {name: value for name, value in attributes.items() if value}
    return replace(vector, attributes=vector.attributes | given)


def _array(array: np.ndarray, name: str, keeps_dim: bool = False) -> RVector:
    if isinstance(array, np.ma.MaskedArray):
        array = np.where(array.mask, None, array.data)  # type: ignore[call-overload]
    has_dim = array.ndim > 1 or (keeps_dim and array.ndim == 1)
    vector = _vector(np.asarray(array).ravel("F"), name)
    return _with(vector, dim=integer(list(array.shape))) if has_dim else vector


def _vector(values: np.ndarray, name: str) -> RVector:
    kind = values.dtype.kind
    if kind in "biuf":
        return RVector(RType.LOGICAL if kind == "b" else RType.DOUBLE, values)
    if kind == "M":
        seconds = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        attributes = {"class": character("POSIXct", "POSIXt"), "tzone": character("UTC")}
        return RVector(RType.DOUBLE, seconds, attributes=attributes)
    items = [None if is_missing(item) else item for item in values.tolist()]
    present = [item for item in items if item is not None]
    if present and all(isinstance(item, str) for item in present):
        return RVector(RType.CHARACTER, strings=items)
    if present and all(isinstance(item, bool | np.bool_) for item in present):
        flags = [NA_INTEGER if item is None else item for item in items]
        return RVector(RType.LOGICAL, np.array(flags, np.int32))
    if kind != "m" and all(isinstance(item, numbers.Real | np.bool_) for item in present):
        return RVector(RType.DOUBLE, np.array(items, float))
    raise TypeError(
        f"{name} holds values of the type {type(present[0]).__name__}, or of several types, which "
        "R cannot receive. Make them all numbers, or all texts"
    )


def _column(series: UserValue, name: str) -> RVector:
    if series.dtype == "category":
        codes = series.cat.codes.to_numpy(np.int32)
        levels = character(*map(str, series.cat.categories))
        classes = character("ordered", "factor") if series.cat.ordered else character("factor")
        factor = integer(np.where(codes < 0, NA_INTEGER, codes + 1))
        return _with(factor, levels=levels, **{"class": classes})
    if getattr(series.dtype, "tz", None):
        series = series.dt.tz_convert(None)  # to UTC
    return _vector(series.to_numpy(), name)


def _row_names(index: UserValue) -> RItem:
    """Return the labels of a pandas index, or NULL if they are mere row numbers."""
    are_row_numbers = index.dtype.kind in "iu" and index.name is None
    return None if are_row_numbers else character(*map(str, index))


def _data_frame(frame: UserValue, name: str) -> RVector:
    if not frame.columns.is_unique:
        raise TypeError(f"{name} has two columns of one name. Rename one of them")
    rows = _row_names(frame.index)
    if rows is None or not frame.index.is_unique:  # R demands distinct row names
        rows = integer(np.arange(1, len(frame) + 1))
    columns: dict[str, RItem] = {
        str(key): _column(series, f"{name}${key}") for key, series in frame.items()
    }
    return named_list(columns, **{"class": character("data.frame"), "row.names": rows})
