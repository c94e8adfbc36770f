"""Telling whether a step is still the one whose results a store holds.

A step is its arguments, which a message can name, and a digest of the user's code that it reaches:
its function, and through it the helpers, constants and data. Libraries count by name alone.
"""

import ast
import dis
import functools
import hashlib
import inspect
import re
import site
import sys
import sysconfig
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from ..specs.model import Spec
from .design import Step

PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"

_LIBRARIES = (
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parent.parent),
)


def is_users(module_name: str | None) -> bool:
    module = sys.modules.get(module_name or "")
    if module is None or module.__name__.startswith(("__main__", "_mcsim_study_")):
        return True
    file = getattr(module, "__file__", None)
    if not file or str(file).startswith(tuple(f"{each}/" for each in _LIBRARIES)):
        return False
    return not _is_installed(str(file))


@functools.cache
def _is_installed(file: str) -> bool:
    """Whether an installer has recorded it, wherever: `module load` puts libraries on the path."""
    homes = (home for home in Path(file).parents if str(home) in sys.path)
    return any(Path(file).relative_to(home).parts[0] in _installed_in(home) for home in homes)


@functools.cache
def _installed_in(folder: Path) -> set[str]:
    records = (record.read_text("utf-8", "replace") for record in folder.glob("*.dist-info/RECORD"))
    return {re.split("[/,]", line)[0] for record in records for line in record.splitlines()}


def as_json(value: Any) -> Any:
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


class Identities:
    """Describes steps, and notes which of the user's modules they need."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self._digests: dict[int, tuple[str, str]] = {}  # cells share most of their code

    def of(self, step: Step | None) -> dict[str, Any]:
        if step is None:
            return {"arguments": {"when": False}, "code": {}}
        if isinstance(step.function, Spec):
            return {"arguments": as_json(step.function), "code": {}}
        parts = [self._digest(each) for each in _opaque([step.function, step.arguments])]
        hashes = [_hash("".join(each)) for each in zip(*parts, strict=True)]
        code = dict(zip((PYTHON, "source"), hashes, strict=False))
        return {"arguments": as_json(step.arguments), "code": code}

    def _digest(self, value: Any) -> tuple[str, str]:
        if id(value) not in self._digests:
            walk = _Walk(self.modules)
            walk.visit(value)
            self._digests[id(value)] = walk.compiled.hexdigest(), walk.source.hexdigest()
        return self._digests[id(value)]


def same_code(stored: dict[str, str], now: dict[str, str]) -> bool:
    """Bytecode is what ran, but only the source compares across versions of Python."""
    key = PYTHON if PYTHON in stored else "source"
    return stored.get(key) == now.get(key)


def _opaque(value: Any) -> Iterator[Any]:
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


def _is_ours(value: Any) -> bool:
    return isinstance(value, FunctionType) and str(value.__module__).startswith("mcsim.")


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class _Walk:
    def __init__(self, modules: set[str]) -> None:
        self.compiled, self.source, self.modules = hashlib.sha256(), hashlib.sha256(), modules
        self.seen: dict[int, Any] = {}  # holds each object, so that its id is not used again

    def note(self, fact: Any) -> None:
        data = fact if isinstance(fact, bytes) else ascii(fact).encode()
        self.compiled.update(data)
        self.source.update(data)

    def visit(self, value: Any) -> None:
        if value is None or isinstance(value, str | bytes | int | float | complex | range | Path):
            self.note(value)
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self.note((str(value.dtype), value.shape))
            self.note(value.tobytes())
        elif isinstance(value, tuple | set | frozenset):
            self.note(len(value))
            for each in value if isinstance(value, tuple) else sorted(value, key=repr):
                self.visit(each)
        elif id(value) not in self.seen:
            self.seen[id(value)] = value
            self._visit_object(value)

    def _visit_object(self, value: Any) -> None:
        if isinstance(value, list | dict):
            self.visit(tuple(value.items() if isinstance(value, dict) else value))
        elif isinstance(value, ModuleType):
            self.note(value.__name__)
        elif isinstance(value, FunctionType) and self._owns(value.__globals__.get("__name__")):
            self._visit_function(value)
        elif isinstance(value, type) and self._owns(value.__module__):
            members = {k: v for k, v in vars(value).items() if callable(v) or k[0] != "_"}
            self.visit((value.__bases__, members))
        elif isinstance(value, property | functools.cached_property):
            self.visit(value.fget if isinstance(value, property) else value.func)
        elif inspect.ismethod(value):
            self.visit((value.__func__, value.__self__))
        elif not isinstance(value, type) and callable(getattr(value, "__wrapped__", None)):
            self.visit(value.__wrapped__)
        elif isinstance(value, type) or inspect.isroutine(value):
            self.note(getattr(value, "__qualname__", ""))
        else:
            self.visit((type(value), _state(value)))

    def _owns(self, module: str | None) -> bool:
        if is_users(module):
            self.modules.add(module or "")
        return is_users(module)

    def _visit_function(self, function: FunctionType) -> None:
        self.source.update(_source(function).encode())
        names = list(dict.fromkeys(self._visit_code(function.__code__)))
        cells = [_contents(cell) for cell in function.__closure__ or ()]
        self.visit((function.__defaults__, function.__kwdefaults__, tuple(cells)))
        used = [function.__globals__[name] for name in names if name in function.__globals__]
        for value in used:  # grows as modules give up their attributes
            is_new = id(value) not in self.seen
            self.visit(value)
            if is_new and isinstance(value, ModuleType) and self._owns(value.__name__):
                used += [vars(value)[name] for name in names if name in vars(value)]
        for value in used:
            if isinstance(value, ModuleType):
                self.seen.pop(id(value), None)  # the next function may use other attributes
        self._visit_imports(function)

    def _visit_code(self, code: CodeType) -> Iterator[str]:
        """Yields the names that the code uses. Comments, docstrings and layout leave no trace."""
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        self.compiled.update(ascii(arguments).encode())
        for step in dis.get_instructions(code):
            value = step.argval
            if isinstance(value, CodeType):
                yield from self._visit_code(value)
            elif step.opname not in ("NOP", "EXTENDED_ARG"):
                value = sorted(map(repr, value)) if isinstance(value, frozenset) else value
                self.compiled.update(ascii((step.opname, value)).encode())
        yield from (name for name in code.co_names if not name.startswith("__"))

    def _visit_imports(self, function: FunctionType) -> None:
        """A neighbouring file that is imported inside the function counts as a whole."""
        folder = Path(function.__code__.co_filename).parent
        for step in dis.get_instructions(function):
            file = folder / f"{str(step.argval).replace('.', '/')}.py"
            if step.opname == "IMPORT_NAME" and file.is_file():
                self.note(file.read_bytes())


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _source(function: FunctionType) -> str:
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function.__code__))))
    except (OSError, SyntaxError):
        return PYTHON  # without its source, code cannot be shown to be the same


def _state(value: Any) -> Any:
    if hasattr(value, "get_params") and not is_users(type(value).__module__):
        return value.get_params(deep=False)
    if hasattr(value, "to_numpy") and hasattr(value, "axes"):
        return value.to_numpy(), [list(axis) for axis in value.axes]
    if isinstance(value, Spec):
        return value.model_dump()
    try:
        return value.__reduce_ex__(4)[1:3]
    except Exception:  # an open file or a lock holds nothing that a result depends on
        return None
