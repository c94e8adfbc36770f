"""A step as a store records it: its arguments, which a message can name, and what its code is.

Code that a spec names is recorded by that name, since the store has its files. Code that is given
in Python is recorded by a digest.
"""

import inspect
from collections.abc import Container, Iterator
from types import FunctionType
from typing import Any

import numpy as np

from mcsim.common.validation import Spec
from mcsim.engine.study.design import Step
from mcsim.engine.usercode.fingerprint import CodeFingerprinter, is_same_fingerprint

StepIdentity = dict[str, Any]
NOT_APPLICABLE: StepIdentity = {"arguments": {"when": False}, "code": {}}
ABSENT: StepIdentity = {
    "arguments": None,
    "code": {},
}  # from the study, though the store has its place


def as_json(value: object) -> Any:
    """What a person would recognise. Without defaults, so that a later release may add keys."""
    if isinstance(value, Spec):
        return as_json(value.model_dump(by_alias=True, exclude_defaults=True))
    if isinstance(value, dict):
        return {str(key): as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_json(each) for each in value]
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size <= 1000):
        return as_json(value.tolist())
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return "<function>" if inspect.isroutine(value) else f"<{type(value).__name__}>"


def identity_of(step: Step | None, named: Container[int], live: CodeFingerprinter) -> StepIdentity:
    """`named` has the ids of the objects that the spec names."""
    if step is None:
        return NOT_APPLICABLE
    if isinstance(step.function, Spec):
        return {"arguments": as_json(step.function), "code": {}}
    code = dict(step.named or {})
    if given := [
        each for each in _opaque([step.function, step.arguments]) if id(each) not in named
    ]:
        code |= live.digest(given)
    return {"arguments": as_json(step.arguments), "code": code}


def is_same_step(first: StepIdentity, second: StepIdentity) -> bool:
    """In all but the contents of its files."""
    if "source" in first["code"] and "source" in second["code"]:
        is_same_code = is_same_fingerprint(first["code"], second["code"])
        return is_same_code and first["arguments"] == second["arguments"]
    return first == second


def is_unverified(identity: StepIdentity) -> bool:
    """Whether its code is known only by a digest that this release no longer computes."""
    return "source" in identity["code"] and "numbers" not in identity["code"]


def _opaque(value: object) -> Iterator[Any]:
    """The parts of a value that `as_json` only names. mcsim's own functions are not among them."""
    if isinstance(value, dict):
        for key in sorted(value, key=str):
            yield from _opaque(value[key])
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _opaque(each)
    elif not (isinstance(value, str | Spec) or _is_ours(value)):
        shown = as_json(value)
        if isinstance(shown, str) and shown.startswith("<"):
            yield value


def _is_ours(value: object) -> bool:
    return isinstance(value, FunctionType) and str(value.__module__).startswith("mcsim.")
