"""Turning whatever a method returns into named arrays of numbers, which a store can hold.

`named_results` splits the returned value into results, and `arrays_of` converts each of them:

    0.5                              "result" = 0.5
    {"ols": Fit(slope=1, se=2)}      "ols_slope" = 1 and "ols_se" = 2
    {"b": {"x": 1, "z": 2}}          "b" = [1, 2], with the labels x and z
    {"model": "AR1"}                 "model" = [1], with the label AR1 along "model_category"

A *record* is any object with named fields, such as a dict, a named tuple or a dataclass. A table
with both text and numbers is one too: its fields are its numeric columns (see `tidy.py`).
pandas, xarray and scipy are recognised by names and attributes, so that none has to be imported.

docs/glossary.md defines method, result, label and store.
"""

import enum
import numbers
from collections.abc import Iterator, Mapping
from contextlib import suppress
from decimal import Decimal

import numpy as np

from mcsim.common.labelled import (
    Axes,
    LabelledArray,
    category_dim,
    check_distinct,
    fields_of,
    is_missing,
    to_labelled,
)
from mcsim.common.types import Label, UserValue
from mcsim.engine.study.layout import RESERVED
from mcsim.engine.study.tidy import tidy_columns, tidy_results

_NUMERIC_KINDS = "biuf"  # numpy's codes for booleans, signed and unsigned integers, and floats


def named_results(returned: UserValue) -> Mapping[str, UserValue]:
    """Split a method's return value into its results. A lone value is named "result"."""
    if returned is None:
        raise TypeError('a method returned nothing. Return named results: {"estimate": 0.5}')
    if type(returned).__name__ == "Series":
        by_label = returned.to_dict()
        if len(by_label) < len(returned):
            check_distinct(returned.index.tolist(), "the returned Series")
        return by_label
    fields = _record_fields(returned)
    if fields is None:
        return {"result": returned}
    # A name that the store reserves is suffixed with "_" instead of being refused, because the
    # user cannot rename a field such as an optimiser's `status`.
    names = [f"{key}_" if key in RESERVED else key for key in fields]
    results = dict(zip(names, fields.values(), strict=True))
    if len(results) < len(fields):
        check_result_names(list(map(str, names)))
    return results


def check_result_names(names: list[str]) -> None:
    """Raise `ValueError` if two of a method's results would be stored under the same name."""
    if len(set(names)) < len(names):
        name = next(name for name in names if names.count(name) > 1)
        raise ValueError(
            f"two results have the name {name!r}, once keys are written as text and nested ones "
            'are joined with "_". Rename one of them'
        )


def _record_fields(value: object) -> dict[str, UserValue] | None:
    """Return the fields of a record, or None if the value is not one.

    For a result object from scipy, only the public fields that a store can hold are returned.
    """
    is_from_scipy = type(value).__module__.startswith("scipy.")
    fields = fields_of(value)
    if fields is None:
        if is_from_scipy and "Result" in type(value).__name__:
            fields = vars(value)
        elif columns := tidy_columns(value):
            fields = dict(tidy_results(columns))
        else:
            return None
    if is_from_scipy:
        return {
            name: field
            for name, field in fields.items()
            if not name.startswith("_") and _is_storable(name, field)
        }
    return fields


def _is_storable(name: str, value: object) -> bool:
    with suppress(TypeError, ValueError):
        return bool(list(arrays_of(name, value)))
    return False


def arrays_of(name: str, value: object) -> Iterator[tuple[str, LabelledArray]]:
    """Convert one result to named arrays: a single array, or one for each field of a record.

    Raises TypeError or ValueError, with advice for the user, if a store cannot hold the value.
    """
    if isinstance(value, LabelledArray):
        yield name, value
        return
    # Unlike in `named_results`, any tuple and any dict of numbers is one vector, and not a record.
    is_vector = isinstance(value, tuple) or (isinstance(value, dict) and _has_only_numbers(value))
    fields = None if is_vector else _record_fields(value)
    if fields is not None:
        for key, field in fields.items():
            yield from arrays_of(f"{name}_{key}", field)
        return
    if isinstance(value, set | frozenset):  # a set is 1 in the category of each of its members
        members: list[Label] = [*sorted(map(str, value))]
        check_distinct(members, f"the result {name!r}")
        yield name, LabelledArray(np.ones(len(members)), {category_dim(name): members})
        return
    values, axes = to_labelled(name, value)
    if values.shape != tuple(map(len, axes.values())):  # as when two axes have the same name
        raise ValueError(f"the result {name!r} has {values.ndim} axes. Give each its own name")
    if values.dtype.kind in _NUMERIC_KINDS:
        yield name, LabelledArray(values, axes)
    else:
        yield name, objects_as_numbers(name, values, axes)


def _has_only_numbers(table: dict[UserValue, UserValue]) -> bool:
    return all(value is None or _is_number(value) for value in table.values())


def _is_number(value: object) -> bool:
    if getattr(value, "shape", None) == () and np.asarray(value).dtype.kind in _NUMERIC_KINDS:
        return True  # an array without dimensions
    return isinstance(value, numbers.Real | Decimal)


def objects_as_numbers(name: str, values: np.ndarray, axes: Axes) -> LabelledArray:
    """Convert an array of Python objects, which must be all numbers or all strings.

    Strings add a dimension of *categories*, with a label for each distinct string. A string becomes
    1 in its own category and 0 in the others. A missing item becomes NaN.
    """
    items = [_normalise(item) for item in values.flat]
    present = [item for item in items if item is not None]
    if all(map(_is_number, present)):
        floats = [np.nan if item is None else float(item) for item in items]
        return LabelledArray(np.reshape(floats, values.shape), axes)
    if not all(isinstance(item, str) for item in present):
        raise TypeError(_why_unstorable(name, present))
    categories: list[Label] = list(dict.fromkeys(map(str, present)))
    rows = [
        [np.nan if item is None else item == category for category in categories] for item in items
    ]
    indicators = np.reshape(np.array(rows, float), (*values.shape, len(categories)))
    return LabelledArray(indicators, axes | {category_dim(name): categories})


def _normalise(item: UserValue) -> UserValue:
    """Replace a member of an enum with its name, and NaN or pandas' NA with None."""
    if isinstance(item, enum.Enum):
        return item.name
    return None if is_missing(item) else item


def _why_unstorable(name: str, items: list[UserValue]) -> str:
    """Explain why a store cannot hold these items, and what to return instead."""
    others = (item for item in items if not (isinstance(item, str) or _is_number(item)))
    culprit = next(others, None)
    if culprit is None:
        return f"the result {name!r} mixes text and numbers. Return them under separate names"
    if isinstance(culprit, numbers.Complex):
        return f"the result {name!r} is complex. Return its .real and .imag under two names"
    # The object may be a model that statsmodels or scikit-learn has fitted.
    attributes = [key for key in ("params", "bse", "pvalues", "coef_") if hasattr(culprit, key)]
    example = ", ".join(f'"{key}": fit.{key}' for key in attributes) or '"estimate": 0.5'
    return (
        f"the result {name!r} holds an object of type {type(culprit).__name__}. "
        f"Return a dict with a name for each number, text or array, as in {{{example}}}"
    )
