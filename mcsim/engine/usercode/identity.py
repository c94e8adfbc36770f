"""What a store records about each step, so that a later run can tell whether the step has changed.

A *step* is the simulation or one method, in one *cell* (a combination of the study's settings).
A step's *identity* is JSON with two parts. Its `arguments` are kept readable, so that a message can
name the one that differs. Its `code` depends on how the user gave the function:

    "study.py:fit"        {"file": "study.py", "name": "fit"}
    "rival.R:fit"         {"file": "rival.R", "name": "fit", "r_files": ["rival.R", "helpers.R"]}
    "math:sqrt"           {"library": "math:sqrt"}
    a Python object       {"defined": "fit", "python3.12": "…", "source": "…", "numbers": 0.0}
    mcsim's own code      {}

A name is enough for code in a file, because the store keeps a copy of the file (see `changes.py`).
An object need not have a file, so it is recorded by a fingerprint (see `fingerprint.py`). A step
has both sets of keys if its function is named, and one of its arguments is such an object.

Stores hold identities. If you change their keys, `as_json` or a constant below, the steps of
existing stores will look changed.

docs/glossary.md defines store, study and spec.
"""

import inspect
import json
from collections.abc import Container, Iterator
from types import FunctionType
from typing import TypedDict

import numpy as np

from mcsim.common.types import Json, UserValue
from mcsim.common.validation import Spec
from mcsim.engine.study.design import NamedCode, Step
from mcsim.engine.usercode.fingerprint import CodeFingerprinter, Fingerprint, is_same_fingerprint

MAX_ARRAY_SIZE = 1000  # a larger array is fingerprinted, and not written out as JSON


class StepCode(NamedCode, Fingerprint, total=False):
    """The `code` of an identity: a name, a fingerprint, both, or nothing for mcsim's own code."""

    is_of_data: bool  # the fingerprint covers only arrays and tables, which bring no code with them


class StepIdentity(TypedDict):
    """One step of one cell, as a store records it."""

    arguments: Json
    code: StepCode


# The identity of a method that `when = false` switches off in a cell.
NOT_APPLICABLE: StepIdentity = {"arguments": {"when": False}, "code": {}}

# The identity of a step that the store has room for, but that is not part of the present study.
ABSENT: StepIdentity = {"arguments": None, "code": {}}

# The identity of each step of a cell in which the study's `prepare` function has yet to run.
UNPREPARED: StepIdentity = {"arguments": {"prepared": False}, "code": {}}


def may_have_results(identity: StepIdentity) -> bool:
    """Return whether an identity is that of a real step, and not one of the three above."""
    return identity not in (NOT_APPLICABLE, ABSENT, UNPREPARED)


def is_in_user_file(code: StepCode) -> bool:
    """Return whether the spec names the step's code, and that code is in a file of the user's."""
    return "file" in code


def is_in_library(code: StepCode) -> bool:
    """Return whether the spec names the step's code, and that code is in an installed library."""
    return "library" in code


def has_fingerprint(code: StepCode) -> bool:
    """Return whether the step's function, or an argument of it, was given as a Python object."""
    return "source" in code


def is_unverified(identity: StepIdentity) -> bool:
    """Return whether the step has an old kind of fingerprint, which this release cannot compute."""
    return has_fingerprint(identity["code"]) and "numbers" not in identity["code"]


def is_same_step(first: StepIdentity, second: StepIdentity) -> bool:
    """Return whether two identities agree. The contents of the files are not compared here."""
    if has_fingerprint(first["code"]) and has_fingerprint(second["code"]):
        is_same_code = is_same_fingerprint(first["code"], second["code"])
        return is_same_code and first["arguments"] == second["arguments"]
    return first == second


def identity_of(
    step: Step | None, named_ids: Container[int], fingerprinter: CodeFingerprinter
) -> StepIdentity:
    """Return a step's identity. `named_ids` has the `id` of each object that the spec names."""
    if step is None:
        return NOT_APPLICABLE
    if isinstance(step.function, Spec):  # mcsim's own code, which its settings describe in full
        return {"arguments": as_json(step.function), "code": {}}
    code: StepCode = {**step.named} if step.named else {}
    opaque = opaque_parts([step.function, step.arguments])
    unnamed = [part for part in opaque if id(part) not in named_ids]
    if unnamed:
        code = {**code, **fingerprinter.fingerprint(unnamed)}
        if all(map(_is_data, unnamed)):
            code["is_of_data"] = True
    return {"arguments": as_json(step.arguments), "code": code}


def as_json(value: object) -> Json:
    """Convert a value to readable JSON. An object becomes a placeholder, such as "<function>".

    A spec is written without the keys that have their defaults. A later release can then add keys
    without making old stores look changed.
    """
    if isinstance(value, Spec):
        return as_json(value.model_dump(by_alias=True, exclude_defaults=True))
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_json(item) for item in value]
    if isinstance(value, np.generic) or (
        isinstance(value, np.ndarray) and value.size <= MAX_ARRAY_SIZE
    ):
        return as_json(value.tolist())
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return "<function>" if inspect.isroutine(value) else f"<{type(value).__name__}>"


def is_plain(value: object) -> bool:
    """Return whether `as_json` describes a value fully, without any placeholder."""
    return '"<' not in json.dumps(as_json(value))


def opaque_parts(value: object) -> Iterator[UserValue]:
    """Yield the parts of a value that `as_json` turns into placeholders, but not mcsim's code."""
    if isinstance(value, dict):
        for key in sorted(value, key=str):
            yield from opaque_parts(value[key])
    elif isinstance(value, list | tuple):
        for item in value:
            yield from opaque_parts(item)
    elif not (isinstance(value, str | Spec) or _is_mcsim_function(value)):
        converted = as_json(value)  # a real string is excluded above, so "<" means a placeholder
        if isinstance(converted, str) and converted.startswith("<"):
            yield value


def _is_data(value: UserValue) -> bool:
    """Return whether a value is a numpy array or a pandas object that holds no Python objects."""
    if type(value).__module__.partition(".")[0] not in ("numpy", "pandas"):
        return False
    dtypes = value.dtypes if hasattr(value, "columns") else [getattr(value, "dtype", object)]
    return all(dtype != np.dtype(object) for dtype in dtypes)


def _is_mcsim_function(value: object) -> bool:
    return isinstance(value, FunctionType) and str(value.__module__).startswith("mcsim.")
