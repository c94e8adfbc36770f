"""Find the globals that a function may use, from its bytecode.

They belong to the function's fingerprint, are pickled with it, and are searched for generators.
"""

import dis
import functools
import inspect
import re
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple

from mcsim.common.types import UserValue
from mcsim.engine.usercode.ownership import is_user_module

# Code that uses one of these names can look up any global by a string.
_REACHES_ANY_GLOBAL = {"globals", "eval", "exec", "modules"}


def globals_used(function: FunctionType) -> dict[str, UserValue]:
    """Return the globals that a function may use, by name.

    They include those that it may look up by a string, as `globals()[name]` does, or a formula
    such as "y ~ trend(x)". `generators.py` searches these globals too, so a change here can alter
    the seeds of the user's generators as well as fingerprints.
    """
    names = names_in_code(function.__code__)
    is_dynamic = not names.all_names.isdisjoint(_REACHES_ANY_GLOBAL)

    def is_used(name: str, value: object) -> bool:
        if name in names.global_names:
            return True
        is_in_formula = name in names.formula_words
        if is_in_formula and isinstance(value, ModuleType | int | float):
            return True
        return (is_dynamic or is_in_formula) and _is_code_or_constant(name, value)

    return {
        name: value
        for name, value in list(function.__globals__.items())
        if not name.startswith("__") and is_used(name, value)
    }


def _is_code_or_constant(name: str, value: object) -> bool:
    """Return whether a global is a function or class of the user's, or has a name in capitals.

    Other globals are not fingerprinted, because in a notebook they include history and results.
    """
    # A function that numba compiles has the attribute `py_func`.
    if inspect.isroutine(value) or isinstance(value, type) or hasattr(value, "py_func"):
        return is_user_module(getattr(value, "__module__", ""))
    return name.isupper()


class CodeNames(NamedTuple):
    """The names in a function's bytecode, including that of the functions nested in it."""

    global_names: set[str]
    all_names: set[str]  # globals and attributes
    formula_words: set[str]  # the words of strings such as "y ~ trend(x)"


@functools.lru_cache(maxsize=4096)
def names_in_code(code: CodeType) -> CodeNames:
    """Return the names that a function's code uses."""
    global_names = {
        instruction.argval
        for instruction in dis.get_instructions(code)
        if instruction.opname.endswith(("_GLOBAL", "_NAME"))
    }
    names = CodeNames(global_names, all_names=set(code.co_names), formula_words=set())
    for constant in code.co_consts:
        if isinstance(constant, str) and "~" in constant:
            names.formula_words.update(re.findall(r"\w+", constant))
        elif isinstance(constant, CodeType):
            nested = names_in_code(constant)
            names.global_names.update(nested.global_names)
            names.all_names.update(nested.all_names)
            names.formula_words.update(nested.formula_words)
    return names
