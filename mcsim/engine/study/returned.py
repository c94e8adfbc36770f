"""From whatever a method returns to named arrays of numbers."""

import dataclasses
import enum
import numbers
from collections.abc import Iterator, Mapping
from contextlib import suppress
from decimal import Decimal
from types import SimpleNamespace
from typing import Any

import numpy as np

from mcsim.common.labelled import LabelledArray, category_dim, to_labelled
from mcsim.engine.study.layout import RESERVED

_HINT = "Return a dict with a name for each number, text or array"


def named_results(returned: Any) -> Mapping[str, Any]:
    if returned is None:
        raise TypeError('a method returned nothing. Return named results: {"estimate": 0.5}')
    if type(returned).__name__ == "Series":
        return returned.to_dict()
    fields = _fields(returned)
    if fields is None:
        return {"result": returned}
    # The user cannot rename the `status` of an optimiser's result.
    return {f"{key}_" if key in RESERVED else key: value for key, value in fields.items()}


def _fields(value: object) -> dict[str, Any] | None:
    """None unless it is a record. Of scipy's, only those that a store can hold."""
    is_scipys = type(value).__module__.startswith("scipy.")
    if isinstance(value, Mapping):
        fields = dict(value)
    elif hasattr(value, "_asdict"):
        fields = value._asdict()
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    elif isinstance(value, SimpleNamespace) or (is_scipys and "Result" in type(value).__name__):
        fields = vars(value)
    elif hasattr(value, "data_vars"):
        fields = dict(value.data_vars)
    else:
        return None
    if is_scipys:
        return {k: v for k, v in fields.items() if not k.startswith("_") and _is_storable(k, v)}
    return fields


def _is_storable(name: str, value: object) -> bool:
    with suppress(TypeError, ValueError):
        return bool(list(arrays_of(name, value)))
    return False


def arrays_of(name: str, value: object) -> Iterator[tuple[str, LabelledArray]]:
    """One result or, of a record within the results, one for each field."""
    if isinstance(value, LabelledArray):
        yield name, value
        return
    is_vector = isinstance(value, tuple) or (isinstance(value, dict) and _is_flat(value))
    if not is_vector and (fields := _fields(value)) is not None:
        for key, each in fields.items():
            yield from arrays_of(f"{name}_{key}", each)
        return
    if isinstance(value, set | frozenset):
        members = sorted(map(str, value))
        yield name, LabelledArray(np.ones(len(members)), {category_dim(name): members})
        return
    values, axes = to_labelled(name, value)
    if values.shape != tuple(map(len, axes.values())):
        raise ValueError(f"the result {name!r} has {values.ndim} axes. Give each its own name")
    if values.dtype.kind in "biuf":
        yield name, LabelledArray(values, axes)
    else:
        yield name, _of_objects(name, values, axes)


def _is_flat(table: dict[Any, Any]) -> bool:
    return all(each is None or _is_number(each) for each in table.values())


def _is_number(value: object) -> bool:
    is_scalar_array = getattr(value, "shape", None) == () and np.asarray(value).dtype.kind in "biuf"
    return is_scalar_array or isinstance(value, numbers.Real | Decimal)


def _of_objects(name: str, values: np.ndarray, axes: dict[str, Any]) -> LabelledArray:
    """Text is 1 in its own category, and 0 in the others."""
    items = [each.name if isinstance(each, enum.Enum) else each for each in values.flat]
    items = [None if type(each).__name__ == "NAType" or _is_nan(each) else each for each in items]
    found = [each for each in items if each is not None]
    if all(map(_is_number, found)):
        as_numbers = [np.nan if each is None else float(each) for each in items]
        return LabelledArray(np.reshape(as_numbers, values.shape), axes)
    if not all(isinstance(each, str) for each in found):
        raise TypeError(_refusal(name, found))
    texts = list(dict.fromkeys(map(str, found)))
    marks = [[np.nan if each is None else each == text for text in texts] for each in items]
    shape = (*values.shape, len(texts))
    return LabelledArray(
        np.reshape(np.array(marks, float), shape), axes | {category_dim(name): texts}
    )


def _is_nan(value: object) -> bool:
    return isinstance(value, float) and value != value


def _refusal(name: str, items: list[Any]) -> str:
    odd = next((each for each in items if not (isinstance(each, str) or _is_number(each))), None)
    if odd is None:
        return f"the result {name!r} mixes text and numbers. Return them under separate names"
    if isinstance(odd, numbers.Complex):
        return f"the result {name!r} is complex. Return its .real and .imag under two names"
    known = [each for each in ("params", "bse", "pvalues", "coef_") if hasattr(odd, each)]
    example = ", ".join(f'"{each}": fit.{each}' for each in known) or '"estimate": 0.5'
    kind = type(odd).__name__
    return f"the result {name!r} holds an object of type {kind}. {_HINT}, as in {{{example}}}"
