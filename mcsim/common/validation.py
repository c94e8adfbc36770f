"""Validating specs with pydantic, with errors that name the file, the key and the remedy.

A *spec* is a group of the user's settings, and a *key* is one setting. Every kind of spec is a
subclass of `Spec`, and `validate` turns a user's table (a dict, as read from TOML) into an
instance. The annotated types here, such as `PositiveInt`, are for the fields of those classes.
"""

from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from mcsim.common.spec_files import key_location, suggestion
from mcsim.common.types import Json
from mcsim.errors import InputError

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

T = TypeVar("T")
SpecT = TypeVar("SpecT", bound=BaseModel)

MAX_PROBLEMS_SHOWN = 8  # in one error message


class InvalidKey(ValueError):
    """An error that names the key which should change. `key` may be dotted, as in "response.df"."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.keys = key.split(".")  # the path to that one key, through nested tables


class Spec(BaseModel):
    """The base class of validated specs. They are immutable, and refuse unknown keys.

    A store (a folder of saved results) records a spec without the keys that have their defaults.
    Avoid changing a default: existing stores would not detect that their results are outdated.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, populate_by_name=True
    )

    def __eq__(self, other: object) -> bool:
        """Compare only the keys. A spec may also hold cached arrays, which `==` cannot compare."""
        if not isinstance(other, type(self)):
            return False
        return self is other or self.model_dump() == other.model_dump()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle, with the defaults of any keys that did not exist when the pickle was made.

        A store may hold a spec that an earlier release has pickled.
        """
        fields = type(self).model_fields.items()
        defaults = {name: field.default for name, field in fields if not field.is_required()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: T) -> T:
        """Refuse an unknown key before pydantic does, in order to suggest the right one."""
        if isinstance(table, dict) and cls.model_config["extra"] == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in table:
                if key not in known and key not in cls.model_fields:
                    raise InvalidKey(str(key), f"unknown key. {suggestion(str(key), known)}")
        return table


def to_lists(value: object) -> Any:
    """Convert arrays, tuples and ranges, at any depth, to the lists that TOML would give."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: to_lists(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_lists(item) for item in value]
    return value


def _wrap_in_list(value: T) -> list[T]:
    converted = to_lists(value)
    return converted if isinstance(converted, list) else [converted]


def _to_finite_floats(value: ArrayLike) -> Json:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("its rows differ in length. Give every row as many numbers") from None
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"must hold finite numbers only, without quotes, not {value!r:.60}")
    return array.astype(float).tolist()


def _refuse_boolean(value: T) -> T:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


OneOrMany = BeforeValidator(_wrap_in_list)  # accepts a single value as a list of one
Numbers = Annotated[Any, BeforeValidator(_to_finite_floats)]  # a number, or nested lists of them
NonNegativeInt = Annotated[int, BeforeValidator(_refuse_boolean), Field(ge=0)]
PositiveInt = Annotated[NonNegativeInt, Field(ge=1)]
Probability = Annotated[float, Field(gt=0, lt=1)]


def validate(
    model: type[SpecT], table: object, source: str = "", at: tuple[str, ...] = ()
) -> SpecT:
    """Return `table` as a `model`, or raise an `InputError` with a line for each problem.

    The other arguments are for error messages. `source` is the file that holds the table, and `at`
    is the path to the table within that file, such as ("methods", "my_lasso").
    """
    try:
        return model.model_validate(table)
    except ValidationError as error:
        # `key_location` follows `at` from the top of the file, so nest the table as the file does.
        root = table
        for key in reversed(at):
            root = {key: root}
        lines = []
        for problem in error.errors()[:MAX_PROBLEMS_SHOWN]:
            keys, message = _explain(problem)
            location = key_location(root, [*at, *keys], source)
            lines.append(f"{location}: {message}".removeprefix(": "))
        raise InputError("\n".join(dict.fromkeys(lines))) from None


def _explain(problem: "ErrorDetails") -> tuple[list[str | int], str]:
    """Return the keys that lead to one of pydantic's problems, and a message for the user."""
    keys = list(problem["loc"])
    cause = problem.get("ctx", {}).get("error")  # the exception, if one of our validators raised it
    if cause is not None:
        return keys + getattr(cause, "keys", []), str(cause)
    if problem["type"] == "missing":
        return keys, "this key is missing. Add it"
    requirement = problem["msg"].removeprefix("Input ").replace("dictionary", "table")
    return keys, f"{requirement}, not {problem['input']!r:.60}"


def with_location(problem: InvalidKey, table: object, source: str, *at: str) -> InputError:
    """Turn an `InvalidKey` that was raised outside `validate` into an error that locates the key.

    `table` is the whole content of the file `source`, and `at` is the path from its top to the
    inner table that has the faulty key.
    """
    return InputError(f"{key_location(table, [*at, *problem.keys], source)}: {problem}")
