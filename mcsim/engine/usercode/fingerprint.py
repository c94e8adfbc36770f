"""The identity of functions and objects that are given in Python, and so need have no file.

It is a digest of the user's code that they reach, and of the values that this code uses. Libraries
count by name alone.
"""

import ast
import dis
import functools
import hashlib
import inspect
import math
import os
import random
import re
import sys
import textwrap
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypedDict

import numpy as np

from mcsim.engine.usercode.ownership import is_user_module

PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"

# Computed numbers differ in their last bits between CPUs, so they are summed up, not hashed.
NUMBERS_TOLERANCE = 1e-9

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_ANY_GLOBAL = {"globals", "eval", "exec", "modules"}
_ANY_MEMBER = {"getattr", "getmembers", "vars", "__dict__"}
_BOOKKEEPING = {"_abc_impl", "_sklearn_version", "_field_defaults"}


class Fingerprint(TypedDict, total=False):
    """What a store records of objects that were given in Python.

    One more key, named by `PYTHON` (such as "python3.12"), holds a digest of their bytecode.
    """

    defined: str  # where the first object is defined, for messages
    source: str  # a digest of their source code
    numbers: float  # a checksum of their floating-point values. Old stores lack it


class CodeFingerprinter:
    """Describes objects, and notes which of the user's modules they need."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self._walks: dict[int, _Walk] = {}  # cells share most of their code

    def fingerprint(self, values: list[Any]) -> Fingerprint:
        walks = list(map(self._walk, values))
        fingerprint: Any = {  # a TypedDict cannot declare a computed key
            "defined": _definition(values[0]),
            PYTHON: _hash(each.compiled.hexdigest() for each in walks),
            "source": _hash(each.source.hexdigest() for each in walks),
            "numbers": sum(each.numbers * (1 + i) for i, each in enumerate(walks)),
        }
        return fingerprint

    def _walk(self, value: object) -> "_Walk":
        if id(value) not in self._walks:
            self._walks[id(value)] = _Walk(self.modules)
            self._walks[id(value)].visit(value)
        return self._walks[id(value)]


def _definition(value: object) -> str:
    """For a message."""
    name = getattr(value, "__name__", type(value).__name__)
    file = getattr(value, "__globals__", {}).get("__file__")
    return f"{os.path.basename(file)}: {name}" if file else name


def is_same_fingerprint(stored: Fingerprint, now: Fingerprint) -> bool:
    """Bytecode is what ran, but only the source compares across versions of Python."""
    key = PYTHON if PYTHON in stored else "source"
    is_close = abs(stored.get("numbers", 0) - now.get("numbers", 0)) <= NUMBERS_TOLERANCE
    return stored.get(key) == now.get(key) and is_close


def globals_used(function: FunctionType) -> dict[str, Any]:
    """With those that it may look up by a text, as `globals()[name]` and a formula do."""
    named, words, in_formulas = _names(function.__code__)
    is_dynamic = not words.isdisjoint(_ANY_GLOBAL)
    return {
        name: value
        for name, value in list(function.__globals__.items())
        if not name.startswith("__")
        if name in named
        or (name in in_formulas and isinstance(value, ModuleType | int | float))
        or ((is_dynamic or name in in_formulas) and _is_part_of_a_program(name, value))
    }


def _is_part_of_a_program(name: str, value: object) -> bool:
    """A notebook's other globals include its history and its results."""
    is_code = inspect.isroutine(value) or isinstance(value, type) or hasattr(value, "py_func")
    return is_user_module(getattr(value, "__module__", "")) if is_code else name.isupper()


@functools.lru_cache(maxsize=4096)
def _names(code: CodeType) -> tuple[set[str], set[str], set[str]]:
    """Its globals, all its names with the attributes, and the words of its formulas."""
    steps = dis.get_instructions(code)
    named = {step.argval for step in steps if step.opname.endswith(("_GLOBAL", "_NAME"))}
    formulas = [each for each in code.co_consts if isinstance(each, str) and "~" in each]
    found = named, set(code.co_names), set(re.findall(r"\w+", " ".join(formulas)))
    for inner in (each for each in code.co_consts if isinstance(each, CodeType)):
        for ours, theirs in zip(found, _names(inner), strict=True):
            ours.update(theirs)
    return found


def _hash(texts: Iterable[str]) -> str:
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:24]


class _Walk:
    def __init__(self, modules: set[str]) -> None:
        self.compiled, self.source, self.modules = hashlib.sha256(), hashlib.sha256(), modules
        self.numbers, self._count = 0.0, 0
        self.seen: dict[int, Any] = {}  # holds each object, so that its id is not used again
        self._folders = {os.getcwd()}  # which may move

    def note(self, fact: object) -> None:
        data = fact if isinstance(fact, bytes) else ascii(fact).encode()
        self.compiled.update(data)
        self.source.update(data)

    def visit(self, value: object) -> None:
        if isinstance(value, str | os.PathLike):
            self.note(self._portable(str(value)))
        elif isinstance(value, float | complex | np.ndarray | np.generic):
            self._visit_array(np.asarray(value))
        elif value is None or isinstance(value, bytes | int | range):
            self.note(value)
        elif isinstance(value, tuple | set | frozenset):
            self.note(len(value))
            for each in value if isinstance(value, tuple) else sorted(value, key=repr):
                self.visit(each)
            if is_user_module(type(value).__module__):
                self.visit(type(value))
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            self._visit_object(value)

    def _portable(self, text: str) -> str:
        for folder in sorted(self._folders, key=len, reverse=True):
            if (text + os.sep).startswith(folder + os.sep):
                return text.removeprefix(folder)
        return text

    def _visit_array(self, array: np.ndarray) -> None:
        self.note((str(array.dtype), array.shape))
        if array.dtype.hasobject:
            self.visit(tuple(array.flat))
        elif array.dtype.kind == "c":
            self.visit((array.real, array.imag))
        elif array.dtype.kind != "f" or not array.size:
            self.note(array.tobytes())
        else:
            is_finite = np.isfinite(array)
            self.note((np.flatnonzero(~is_finite).tobytes(), array[~is_finite].tolist()))
            self._add_numbers(np.where(is_finite, array, 0).astype(float).ravel())

    def _add_numbers(self, values: np.ndarray) -> None:
        """Each by a weight of its own, on a scale that shows the small ones beside the large."""
        if largest := float(np.abs(values).max()):
            terms = np.append(np.arcsinh(values / largest * 1000), math.log(largest))
            weights = 2 + np.cos(np.arange(self._count, self._count + len(terms)))
            self.numbers += math.fsum(terms * weights)
        self._count += len(values) + 1

    def _visit_object(self, value: Any) -> None:
        if isinstance(value, list | dict):
            self.visit(tuple(value.items() if isinstance(value, dict) else value))
        elif isinstance(value, ModuleType):
            self.note(value.__name__)
        elif isinstance(value, _GENERATORS):  # each replication seeds it anew
            self.note(type(value).__name__)
        elif isinstance(value, FunctionType) and self._owns(value.__globals__.get("__name__")):
            self._visit_function(value)
        elif isinstance(value, type) and self._owns(value.__module__):
            self.visit((value.__bases__, _members(value)))
        elif isinstance(value, property | functools.cached_property):
            self.visit(value.fget if isinstance(value, property) else value.func)
        elif inspect.ismethod(value):
            self.visit((value.__func__, value.__self__))
        elif not isinstance(value, type) and callable(getattr(value, "__wrapped__", None)):
            self.visit((value.__wrapped__, dict(getattr(value, "registry", {}))))
            self.visit(getattr(value, "targetoptions", None))
        elif isinstance(value, type) or inspect.isroutine(value):
            self.note(getattr(value, "__qualname__", ""))
            self.visit(tuple(map(_contents, getattr(value, "__closure__", None) or ())))
        else:
            self.visit((type(value), _state(value)))

    def _owns(self, module: str | None) -> bool:
        if is_user_module(module):
            self.modules.add(module or "")
        return is_user_module(module)

    def _visit_function(self, function: FunctionType) -> None:
        if file := function.__globals__.get("__file__"):
            self._folders.add(os.path.dirname(os.path.abspath(file)))
        self.source.update(_source(function).encode())
        self._visit_code(function.__code__)
        cells = tuple(map(_contents, function.__closure__ or ()))
        self.visit((function.__defaults__, function.__kwdefaults__, cells, vars(function)))
        words = _names(function.__code__)[1]
        used = [value for _, value in sorted(globals_used(function).items())]
        used += cells
        for value in used:  # grows as modules give up their members
            self.visit(value)
            if isinstance(value, ModuleType) and self._owns(value.__name__):
                members = {k: v for k, v in vars(value).items() if not k.startswith("__")}
                wanted = [v for k, v in members.items() if k in words or words & _ANY_MEMBER]
                used += [each for each in wanted if not any(each is other for other in used)]

    def _visit_code(self, code: CodeType) -> None:
        """Comments, docstrings and layout leave no trace."""
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        self.compiled.update(ascii(arguments).encode())
        for step in dis.get_instructions(code):
            value = step.argval
            if isinstance(value, CodeType):
                self._visit_code(value)
            elif step.opname not in ("NOP", "EXTENDED_ARG"):
                value = sorted(map(repr, value)) if isinstance(value, frozenset) else value
                self.compiled.update(ascii((step.opname, value)).encode())


def _members(owner: type) -> dict[str, Any]:
    return {
        name: value
        for name, value in vars(owner).items()
        if name not in _BOOKKEEPING and (callable(value) or not name.startswith("__"))
    }


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _source(function: FunctionType) -> str:
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function.__code__))))
    except (OSError, SyntaxError):
        # Without its source, the user's code cannot be shown to be the same. A dataclass's can.
        return "" if function.__code__.co_filename == "<string>" else PYTHON


def _state(value: Any) -> Any:
    if type(value).__module__.startswith("scipy.stats") and hasattr(value, "rvs"):
        if hasattr(value, "kwds"):  # a frozen law
            return value.dist, value.args, value.kwds
        if hasattr(value, "name") and not hasattr(value, "xk") and not hasattr(value, "_hbins"):
            return value.name
    if type(value).__module__.startswith("statsmodels.") and hasattr(value, "cov_params"):
        model = getattr(value, "model", None)  # a fit's work arrays hold whatever was in memory
        return (
            value.params,
            [getattr(model, each, None) for each in ("endog", "exog")],
            getattr(value, "cov_type", None),
        )
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):
        columns = [each for _, each in value.items()] if value.ndim == 2 else [value]
        return [each.to_numpy() for each in columns], [list(axis) for axis in value.axes]
    if hasattr(value, "model_dump"):  # a spec
        return value.model_dump()
    try:
        reduced: list[Any] = [*value.__reduce_ex__(4), None]
    except Exception:  # an open file or a lock holds nothing that a result depends on
        return None
    _, arguments, state, *items = reduced
    if isinstance(state, dict):
        state = {k: v for k, v in state.items() if k not in _BOOKKEEPING and k != "__doc__"}
    return arguments, state, [list(each) for each in items if isinstance(each, Iterator)]
