"""Matching the arguments of a user's function with a cell's factors and parameters, by name.

The outcome is a `Step`: the function, and the arguments that it receives in that cell.
docs/glossary.md defines cell, factor, parameter, method and step.
"""

import inspect
from enum import Enum, auto
from typing import NamedTuple, Protocol, runtime_checkable

from mcsim.common.spec_files import suggestion
from mcsim.common.types import UserValue
from mcsim.engine.study.design import Arguments, Step

NO_DEFAULT = inspect.Parameter.empty


class ArgumentKind(Enum):
    """What an argument in a function's signature stands for."""

    NAMED = auto()
    POSITIONALS = auto()  # Python's *args, which receives only data
    KEYWORDS = auto()  # Python's **keywords, which receives all factors, parameters and options
    # R's `...`, which receives only the method's options. R matches names by their beginning, so
    # a factor `n` that was passed to it would silently set an argument such as `nboot`.
    DOTS = auto()


class Argument(NamedTuple):
    """One argument in a function's signature. Unlike `inspect.Parameter`, it may have any name."""

    name: str
    kind: ArgumentKind = ArgumentKind.NAMED
    default: UserValue = NO_DEFAULT


@runtime_checkable
class ForeignFunction(Protocol):
    """A function in another language, whose signature Python cannot inspect."""

    foreign_signature: list[Argument]


def signature_of(function: UserValue) -> list[Argument] | None:
    """Return a function's arguments, or None for a built-in function that has no signature."""
    if isinstance(function, ForeignFunction):
        return function.foreign_signature
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return None
    kinds: dict[object, ArgumentKind] = {
        inspect.Parameter.VAR_POSITIONAL: ArgumentKind.POSITIONALS,
        inspect.Parameter.VAR_KEYWORD: ArgumentKind.KEYWORDS,
    }
    return [
        Argument(each.name, kinds.get(each.kind, ArgumentKind.NAMED), each.default)
        for each in parameters
    ]


def defaults_of(function: UserValue) -> Arguments:
    """Return the default of each argument that has one."""
    signature = signature_of(function) or []
    return {each.name: each.default for each in signature if each.default is not NO_DEFAULT}


def bind_arguments(
    function: object, available: Arguments, required: Arguments, leading: int
) -> Step:
    """Make a step of a function, by matching the names in its signature with values.

    The function receives those `available` values (factors and parameters) that it names, and it
    must accept all `required` ones (its method's own options). Its first `leading` arguments are
    left for the data. An argument called `params` receives all the values as a dict. One called
    `replication` receives the replication's number, unless it has a value or a default.
    Raises TypeError if an argument has no value, or a required value has no argument.
    """
    if not callable(function):
        raise TypeError(f'must be a function, or "file.py:name" of one, not {function!r:.60}')
    values = available | required
    name = getattr(function, "__name__", type(function).__name__)
    signature = signature_of(function)
    if signature is None:
        return Step(function, required, takes_rng=False)
    kinds = {argument.kind for argument in signature}
    if len(signature) < leading and not kinds & {ArgumentKind.POSITIONALS, ArgumentKind.DOTS}:
        raise TypeError(f"{name}() has too few arguments. Give it {leading} first, for the data")

    arguments: Arguments = required.copy() if ArgumentKind.DOTS in kinds else {}
    takes_rng = takes_params = takes_replication = False
    for argument in signature[leading:]:
        needs_value = argument.kind is ArgumentKind.NAMED and argument.default is NO_DEFAULT
        if argument.name == "rng":
            takes_rng = True
        elif argument.kind is ArgumentKind.KEYWORDS:
            arguments |= values
        elif argument.name in values:
            arguments[argument.name] = values[argument.name]
        elif argument.name == "params":
            arguments["params"] = values
            takes_params = True
        elif needs_value and argument.name == "replication":
            takes_replication = True
        elif needs_value:
            raise TypeError(
                f"{name}() needs {argument.name!r}. Add it to [grid] or [parameters], or rename "
                f"the argument. {suggestion(argument.name, [*values, 'rng', 'replication'])}"
            )
    for key in required:
        if key not in arguments and not takes_params:
            names = [argument.name for argument in signature[leading:]]
            raise TypeError(f"{name}() has no argument {key!r}. {suggestion(key, names)}")
    return Step(function, arguments, takes_rng, takes_replication=takes_replication)
