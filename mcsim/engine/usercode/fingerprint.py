"""Fingerprints of functions and objects that are given in Python, and so need not have a file.

A fingerprint lets a later session tell whether it has the same function as the one that filled a
store (a study's saved results). It is made by walking through the objects in memory that the
function uses: its defaults, closure and globals, then whatever those use, and so on. The user's own
code is hashed by its content, and a library's by its name alone. The walk gives three things:

- A digest of the bytecode and the values. Bytecode is what really ran, so it is preferred.
- A digest of the source and the values, for when the store was made by another version of Python.
- A checksum of the floating-point numbers. Computed numbers differ in their last bits between
  CPUs, so they cannot be hashed. They are summed instead, and sums are compared with a tolerance.

Stores hold fingerprints. If you change what the walk hashes, or in which order, the studies of
existing stores will look edited.
"""

import ast
import dis
import functools
import hashlib
import inspect
import math
import os
import random
import sys
import textwrap
from collections.abc import Iterable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, TypedDict

import numpy as np

from mcsim.common.types import UserValue
from mcsim.engine.usercode.ownership import is_user_module
from mcsim.engine.usercode.used_globals import globals_used, names_in_code

# Bytecode is specific to a minor version of Python.
PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"

CHECKSUM_TOLERANCE = 1e-9  # the largest difference at which two checksums count as equal

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)

# Code that uses one of these names can look up any member of a module by a string.
_REACHES_ANY_MEMBER = {"getattr", "getmembers", "vars", "__dict__"}

# Attributes that Python and libraries add for their own bookkeeping.
_IGNORED_ATTRIBUTES = {"_abc_impl", "_sklearn_version", "_field_defaults"}


class Fingerprint(TypedDict, total=False):
    """What a store records of objects that were given in Python.

    One more key, named by `PYTHON` (such as "python3.12"), holds the digest of their bytecode.
    """

    defined: str  # where the first object is defined, for messages
    source: str  # the digest of their source
    numbers: float  # the checksum of their floating-point numbers. Old stores lack it


class WalkResult(NamedTuple):
    """The parts of one object's fingerprint, and the user's modules that the object needs."""

    bytecode_digest: str
    source_digest: str
    checksum: float
    modules: set[str]


class CodeFingerprinter:
    """Computes fingerprints, and collects in `modules` the user's modules that the objects need.

    It remembers each object by its `id`, so the caller must not change the objects. `known` has
    objects that another process has walked already, each with the result.
    """

    def __init__(self, known: Iterable[tuple[UserValue, WalkResult]] = ()) -> None:
        self.modules: set[str] = set()
        # A study asks often about the same object. Keeping the object stops the reuse of its id.
        self._walks = {id(value): (value, result) for value, result in known}

    def fingerprint(self, values: list[UserValue]) -> Fingerprint:
        """Return one fingerprint for all the objects together."""
        walks = [self.walk(value) for value in values]
        self.modules.update(*(walk.modules for walk in walks))
        fingerprint: Any = {  # a TypedDict cannot declare a computed key
            "defined": _where_defined(values[0]),
            PYTHON: _combine(walk.bytecode_digest for walk in walks),
            "source": _combine(walk.source_digest for walk in walks),
            # Each object has its own weight, so that swapping two objects changes the sum.
            "numbers": sum(walk.checksum * weight for weight, walk in enumerate(walks, 1)),
        }
        return fingerprint

    def walk(self, value: object) -> WalkResult:
        """Return the parts of one object's fingerprint. This adds nothing to `modules`."""
        if id(value) not in self._walks:
            modules: set[str] = set()
            walk = _Walk(modules)
            walk.visit(value)
            digests = walk.bytecode_hash.hexdigest(), walk.source_hash.hexdigest()
            self._walks[id(value)] = value, WalkResult(*digests, walk.checksum, modules)
        _, result = self._walks[id(value)]
        return result


def _where_defined(value: object) -> str:
    """Name an object for a message, as in "study.py: fit"."""
    name = getattr(value, "__name__", type(value).__name__)
    file = getattr(value, "__globals__", {}).get("__file__")
    return f"{os.path.basename(file)}: {name}" if file else name


def _combine(digests: Iterable[str]) -> str:
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:24]


def is_same_fingerprint(stored: Fingerprint, now: Fingerprint) -> bool:
    """Compare two fingerprints: by bytecode if the same Python made both, and else by source."""
    key = PYTHON if PYTHON in stored else "source"
    is_close = abs(stored.get("numbers", 0) - now.get("numbers", 0)) <= CHECKSUM_TOLERANCE
    return stored.get(key) == now.get(key) and is_close


class _Walk:
    """A walk from one object through all that it uses, which builds the parts of a fingerprint."""

    def __init__(self, user_modules: set[str]) -> None:
        """The names of the user's modules that the walk enters are added to `user_modules`."""
        self.bytecode_hash = hashlib.sha256()
        self.source_hash = hashlib.sha256()
        self.checksum = 0.0
        self._term_count = 0  # in the checksum so far
        self._user_modules = user_modules
        self._seen: dict[int, object] = {}  # keeps each object alive, so that its id is not reused
        self._study_folders = {os.getcwd()}

    def visit(self, value: object) -> None:
        """Add a value, and everything that it refers to."""
        if isinstance(value, str | os.PathLike):
            self._hash(self._without_study_folder(str(value)))
        elif isinstance(value, float | complex | np.ndarray | np.generic):
            self._visit_array(np.asarray(value))
        elif value is None or isinstance(value, bytes | int | range):
            self._hash(value)
        elif isinstance(value, tuple | set | frozenset):
            self._hash(len(value))
            for item in value if isinstance(value, tuple) else sorted(value, key=repr):
                self.visit(item)
            if is_user_module(type(value).__module__):  # such as a named tuple of the user's
                self.visit(type(value))
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            self._visit_object(value)

    def _hash(self, value: object) -> None:
        """Add a plain value to both digests."""
        data = value if isinstance(value, bytes) else ascii(value).encode()
        self.bytecode_hash.update(data)
        self.source_hash.update(data)

    def _without_study_folder(self, string: str) -> str:
        """Cut the study's folder from the start of a path, so that the folder can be moved."""
        for folder in sorted(self._study_folders, key=len, reverse=True):
            if (string + os.sep).startswith(folder + os.sep):
                return string.removeprefix(folder)
        return string

    def _visit_array(self, array: np.ndarray) -> None:
        self._hash((str(array.dtype), array.shape))
        if array.dtype.hasobject:
            self.visit(tuple(array.flat))
        elif array.dtype.kind == "c":
            self.visit((array.real, array.imag))
        elif array.dtype.kind != "f" or not array.size:
            self._hash(array.tobytes())
        else:  # NaN and infinity are hashed with their positions, and the rest is summed
            is_finite = np.isfinite(array)
            self._hash((np.flatnonzero(~is_finite).tobytes(), array[~is_finite].tolist()))
            self._add_to_checksum(np.where(is_finite, array, 0).astype(float).ravel())

    def _add_to_checksum(self, values: np.ndarray) -> None:
        """Add numbers to the checksum, so that a change in any one of them shows.

        Each position has its own weight, so that a change of order shows too. The scale is nearly
        logarithmic, so that large values do not drown small ones.
        """
        largest = float(np.abs(values).max())
        if largest:
            # arcsinh is about linear below a thousandth of the largest value, and logarithmic
            # above. The last term records the scale that the division removes.
            terms = np.append(np.arcsinh(values / largest * 1000), math.log(largest))
            weights = 2 + np.cos(np.arange(self._term_count, self._term_count + len(terms)))
            self.checksum += math.fsum(terms * weights)
        self._term_count += len(values) + 1

    def _visit_object(self, value: UserValue) -> None:
        """Add an object that is not a plain value. The order of the branches matters."""
        if isinstance(value, list | dict):
            self.visit(tuple(value.items() if isinstance(value, dict) else value))
        elif isinstance(value, ModuleType):  # `_visit_function` adds the members that are used
            self._hash(value.__name__)
        elif isinstance(value, _GENERATORS):  # it is reseeded before use, so its state is ignored
            self._hash(type(value).__name__)
        elif isinstance(value, FunctionType) and self._collect_if_user_module(
            value.__globals__.get("__name__")
        ):
            self._visit_function(value)
        elif isinstance(value, type) and self._collect_if_user_module(value.__module__):
            self.visit((value.__bases__, _class_members(value)))
        elif isinstance(value, property | functools.cached_property):
            self.visit(value.fget if isinstance(value, property) else value.func)
        elif inspect.ismethod(value):
            self.visit((value.__func__, value.__self__))
        elif not isinstance(value, type) and callable(getattr(value, "__wrapped__", None)):
            # A decorated function. `registry` is singledispatch's, and `targetoptions` numba's.
            self.visit((value.__wrapped__, dict(getattr(value, "registry", {}))))
            self.visit(getattr(value, "targetoptions", None))
        elif isinstance(value, type) or inspect.isroutine(value):  # a library's class or function
            self._hash(getattr(value, "__qualname__", ""))
            self.visit(tuple(map(_cell_contents, getattr(value, "__closure__", None) or ())))
        else:
            self.visit((type(value), _instance_state(value)))

    def _collect_if_user_module(self, module: str | None) -> bool:
        """Return whether a module is the user's. If so, add its name to `_user_modules`."""
        if not is_user_module(module):
            return False
        self._user_modules.add(module or "")
        return True

    def _visit_function(self, function: FunctionType) -> None:
        """Add a function of the user's: its code, and the values that this code uses."""
        if file := function.__globals__.get("__file__"):
            self._study_folders.add(os.path.dirname(os.path.abspath(file)))
        self.source_hash.update(_normalised_source(function).encode())
        self._visit_bytecode(function.__code__)
        closure = tuple(map(_cell_contents, function.__closure__ or ()))
        self.visit((function.__defaults__, function.__kwdefaults__, closure, vars(function)))

        names = names_in_code(function.__code__).all_names
        used = [value for _, value in sorted(globals_used(function).items())]
        used += closure
        # `used` grows during the loop, by the members of user modules that the function may use.
        for value in used:
            self.visit(value)
            if isinstance(value, ModuleType) and self._collect_if_user_module(value.__name__):
                listed = set(map(id, used))
                used += [item for item in _members_used(value, names) if id(item) not in listed]

    def _visit_bytecode(self, code: CodeType) -> None:
        """Hash the arguments and instructions. Comments, docstrings and spacing leave no trace."""
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        self.bytecode_hash.update(ascii(arguments).encode())
        for instruction in dis.get_instructions(code):
            operand = instruction.argval
            if isinstance(operand, CodeType):
                self._visit_bytecode(operand)
            elif instruction.opname not in ("NOP", "EXTENDED_ARG"):
                if isinstance(operand, frozenset):  # its order differs between processes
                    operand = sorted(map(repr, operand))
                self.bytecode_hash.update(ascii((instruction.opname, operand)).encode())


def _members_used(module: ModuleType, names: set[str]) -> list[UserValue]:
    """Return the members of a module that code with these `names` may use."""
    may_use_any = not names.isdisjoint(_REACHES_ANY_MEMBER)
    return [
        member
        for name, member in vars(module).items()
        if not name.startswith("__") and (name in names or may_use_any)
    ]


def _class_members(cls: type) -> dict[str, UserValue]:
    """Return a class's methods and attributes, without entries such as `__doc__`."""
    return {
        name: value
        for name, value in vars(cls).items()
        if name not in _IGNORED_ATTRIBUTES and (callable(value) or not name.startswith("__"))
    }


def _cell_contents(cell: CellType) -> UserValue:
    """Return the value of a closure's variable, or None if it has not been assigned."""
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _normalised_source(function: FunctionType) -> str:
    """Return a function's source without its comments and formatting."""
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function.__code__))))
    except (OSError, SyntaxError):
        # Without its source, the user's code cannot be shown to be the same under another Python.
        # So Python's version is hashed instead, and the function looks edited under any other
        # version. A dataclass's generated methods have no source either, but need no such caution.
        is_generated = function.__code__.co_filename == "<string>"
        return "" if is_generated else PYTHON


def _instance_state(value: UserValue) -> UserValue:
    """Return the parts of an object on which a result can depend."""
    module = type(value).__module__
    if module.startswith("scipy.stats") and hasattr(value, "rvs"):
        if hasattr(value, "kwds"):  # a frozen distribution, such as norm(0, 2)
            return value.dist, value.args, value.kwds
        # A name is enough, unless the distribution is built from a table or a histogram.
        if hasattr(value, "name") and not hasattr(value, "xk") and not hasattr(value, "_hbins"):
            return value.name
    if module.startswith("statsmodels.") and hasattr(value, "cov_params"):
        # A whole fit cannot be fingerprinted, because its work arrays hold uninitialised memory.
        model = getattr(value, "model", None)
        data = [getattr(model, "endog", None), getattr(model, "exog", None)]
        return value.params, data, getattr(value, "cov_type", None)
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):  # a pandas DataFrame or Series
        columns = [column for _, column in value.items()] if value.ndim == 2 else [value]
        return [column.to_numpy() for column in columns], [list(axis) for axis in value.axes]
    if hasattr(value, "model_dump"):  # a pydantic model, such as one of mcsim's specs
        return value.model_dump()
    return _pickled_state(value)


def _pickled_state(value: object) -> UserValue:
    """Return what pickle would save of an object: its arguments, its state and its items."""
    try:
        reduced = [*value.__reduce_ex__(4), None]  # the None stands in for an absent state
    except Exception:  # an open file or a lock holds nothing that a result depends on
        return None
    _, arguments, state, *rest = reduced
    if isinstance(state, dict):
        state = {
            name: item
            for name, item in state.items()
            if name not in _IGNORED_ATTRIBUTES and name != "__doc__"
        }
    return arguments, state, [list(items) for items in rest if isinstance(items, Iterator)]
