"""The base of every spec, and validation whose errors name the file, the key and the remedy."""

from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from mcsim.common.spec_files import key_location, suggestion
from mcsim.errors import InputError

SpecT = TypeVar("SpecT", bound=BaseModel)


class InvalidKey(ValueError):
    """Raised by a check that spans several keys, to name the one that should change."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.keys = key.split(".")


class Spec(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True, populate_by_name=True
    )

    def __eq__(self, other: object) -> bool:
        """By the keys alone, since arrays that a spec has cached do not compare."""
        if not isinstance(other, type(self)):
            return False
        return self is other or self.model_dump() == other.model_dump()

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A store may hold a spec that was pickled before some of its keys existed."""
        fields = type(self).model_fields.items()
        defaults = {name: field.default for name, field in fields if not field.is_required()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> Any:
        if isinstance(given, dict) and cls.model_config["extra"] == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known and key not in cls.model_fields:
                    raise InvalidKey(str(key), f"unknown key. {suggestion(str(key), known)}")
        return given


def to_lists(value: object) -> Any:
    """Arrays, tuples and ranges as the lists that TOML would give."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: to_lists(each) for key, each in value.items()}
    return [to_lists(each) for each in value] if isinstance(value, list | tuple | range) else value


def _listed(value: object) -> Any:
    value = to_lists(value)
    return value if isinstance(value, list) else [value]


def _numbers(value: object) -> Any:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError("its rows differ in length. Give every row as many numbers") from None
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"must hold finite numbers only, without quotes, not {value!r:.60}")
    return array.astype(float).tolist()


def _not_boolean(value: object) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


OneOrMany = BeforeValidator(_listed)  # one value stands for a list of one
Numbers = Annotated[Any, BeforeValidator(_numbers)]  # a number, or lists of them to any depth
NonNegativeInt = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0)]
PositiveInt = Annotated[NonNegativeInt, Field(ge=1)]
Probability = Annotated[float, Field(gt=0, lt=1)]


def validate(
    model: type[SpecT], table: object, source: str = "", at: tuple[str, ...] = ()
) -> SpecT:
    """Check `table`, which stands at the keys `at` of the file `source`."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        for key in reversed(at):
            table = {key: table}
        lines = [_explain(problem, table, source, at) for problem in error.errors()[:8]]
        raise InputError("\n".join(dict.fromkeys(lines))) from None


def with_location(problem: InvalidKey, table: object, source: str, *at: str) -> InputError:
    return InputError(f"{key_location(table, [*at, *problem.keys], source)}: {problem}")


def _explain(problem: Any, table: Any, source: str, at: tuple[str, ...]) -> str:
    keys, cause = [*at, *problem["loc"]], problem.get("ctx", {}).get("error")
    if cause is not None:
        keys, message = keys + getattr(cause, "keys", []), str(cause)
    elif problem["type"] == "missing":
        message = "this key is missing. Add it"
    else:
        wanted = problem["msg"].removeprefix("Input ").replace("dictionary", "table")
        message = f"{wanted}, not {problem['input']!r:.60}"
    return f"{key_location(table, keys, source)}: {message}".removeprefix(": ")
