"""Evaluate the expressions among a user's settings: strings such as "=ceil(sqrt(n))".

An expression starts with an equals sign, and is evaluated for each cell of a study. It may use the
cell's factors, the *parameters* (the named values in the experiment's `[parameters]` table) and
`FUNCTIONS`. The library simpleeval does the evaluation, so an expression cannot run other code.

docs/glossary.md defines experiment, spec, study, factor and cell.
"""

import ast
import re
from math import ceil, exp, floor, log, sqrt

from simpleeval import EvalWithCompoundTypes, NameNotDefined

from mcsim.common.spec_files import KeyPath, TomlTable, keep_origins, key_location, suggestion
from mcsim.common.types import Keys, UserValue
from mcsim.errors import InputError

# The functions that an expression may call, by name.
FUNCTIONS = {
    function.__name__: function
    for function in (abs, int, len, max, min, round, ceil, exp, floor, log, sqrt)
}


def is_expression(value: object) -> bool:
    """Return whether a value of a spec is an expression."""
    return isinstance(value, str) and value.startswith("=")


def evaluate(table: Keys, names: Keys, source: str = "", used: set[str] | None = None) -> TomlTable:
    """Return a copy of `table` in which every expression, at any depth, is replaced by its value.

    `names` holds the variables that expressions may use, and `source` is the file to name in an
    error. Every word in an expression is added to the set `used`, so that the caller can warn of
    factors and parameters that nothing uses.
    """

    def evaluate_within(value: UserValue, keys: KeyPath) -> UserValue:
        if isinstance(value, dict):
            items = ((key, evaluate_within(item, (*keys, key))) for key, item in value.items())
            return keep_origins(value, items)
        if isinstance(value, list):
            return [evaluate_within(item, (*keys, index)) for index, item in enumerate(value)]
        if not is_expression(value):
            return value
        if used is not None:
            used.update(re.findall(r"\w+", value))
        try:
            return _evaluator(names).eval(value[1:])
        except NameNotDefined as error:
            problem = (
                f"{error.name!r} is not a factor or parameter. {suggestion(error.name, names)}"
            )
        except Exception as error:
            problem = f"{type(error).__name__}: {error}. Correct the expression"
        raise InputError(f"{key_location(table, keys, source)}: in {value!r}, {problem}")

    return evaluate_within(table, ())


def value_of(node: ast.AST, names: Keys) -> UserValue:
    """Evaluate one node of a parsed expression. Every error is raised as a `ValueError`."""
    try:
        return _evaluator(names).eval(ast.unparse(node), node)
    except Exception as error:
        raise ValueError(f"{type(error).__name__}: {error}. Correct the expression") from None


def _evaluator(names: Keys) -> EvalWithCompoundTypes:
    return EvalWithCompoundTypes(names=names, functions=dict(FUNCTIONS))


def cell_variables(parameters: Keys, factors: Keys, used: set[str] | None = None) -> Keys:
    """Return the variables that expressions can use in one cell: its factors and the parameters.

    A factor overrides a parameter of the same name. The parameters are evaluated in order, so each
    may use the factors and the parameters before it. `used` is updated as in `evaluate`.
    """
    names = dict(factors)
    for name, value in parameters.items():
        if name not in factors:
            # A table of this one parameter, which remembers its file for error messages.
            parameter = keep_origins(parameters, [(name, value)])
            names.update(evaluate(parameter, names, used=used))
    return names
