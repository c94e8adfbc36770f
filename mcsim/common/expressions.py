"""Values that depend on the cell, written as text that starts with an equals sign."""

import ast
import re
from math import ceil, exp, floor, log, sqrt
from typing import Any

from simpleeval import EvalWithCompoundTypes, NameNotDefined

from mcsim.common.spec_files import keep_origins, key_location, suggestion
from mcsim.errors import InputError

FUNCTIONS = {
    function.__name__: function
    for function in (abs, int, len, max, min, round, ceil, exp, floor, log, sqrt)
}


def is_expression(value: object) -> bool:
    return isinstance(value, str) and value.startswith("=")


def evaluate(
    table: dict[str, Any], names: dict[str, Any], source: str = "", used: set[str] | None = None
) -> Any:
    """A copy of `table` with each expression replaced by its value. Their words go into `used`."""

    def walk(value: Any, keys: tuple[Any, ...]) -> Any:
        if isinstance(value, dict):
            return keep_origins(
                value, ((key, walk(each, (*keys, key))) for key, each in value.items())
            )
        if isinstance(value, list):
            return [walk(each, (*keys, i)) for i, each in enumerate(value)]
        if not is_expression(value):
            return value
        if used is not None:
            used.update(re.findall(r"\w+", value))
        try:
            return _evaluator(names).eval(value[1:])
        except NameNotDefined as error:
            problem = f"{error.name!r} is no factor or parameter. {suggestion(error.name, names)}"
        except Exception as error:
            problem = f"{type(error).__name__}: {error}. Correct the expression"
        raise InputError(f"{key_location(table, keys, source)}: in {value!r}, {problem}")

    return walk(table, ())


def value_of(part: ast.AST, names: dict[str, Any]) -> Any:
    """Of a part of an expression. Raises `ValueError` for whatever is wrong with it."""
    try:
        return _evaluator(names).eval(ast.unparse(part), part)
    except Exception as error:
        raise ValueError(f"{type(error).__name__}: {error}. Correct the expression") from None


def _evaluator(names: dict[str, Any]) -> EvalWithCompoundTypes:
    return EvalWithCompoundTypes(names=names, functions=dict(FUNCTIONS))


def cell_names(
    parameters: dict[str, Any], factors: dict[str, Any], used: set[str] | None = None
) -> dict[str, Any]:
    """The factors, and the parameters that they leave open. Each may use those before it."""
    names = dict(factors)
    for item in parameters.items():
        if item[0] not in factors:
            names |= evaluate(keep_origins(parameters, [item]), names, used=used)
    return names
