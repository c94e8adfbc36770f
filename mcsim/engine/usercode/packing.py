"""A study packed for another process. Code that a spec names is imported there, from its copy.

All other code of the user's travels inside, so that nobody has to install it.
"""

import functools
import io
import marshal
import pickle
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from mcsim.common import old_names
from mcsim.engine.study.design import Study
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.fingerprint import PYTHON, globals_used
from mcsim.engine.usercode.generators import GLOBAL
from mcsim.engine.usercode.importing import CodeReference
from mcsim.engine.usercode.ownership import is_user_module
from mcsim.engine.usercode.snapshot import Snapshot
from mcsim.errors import InputError

Reconstruction = tuple[Callable[..., Any], tuple[Any, ...]]  # a call that makes an object again

_CACHED = type(functools.cache(len))


class PackedStudy(NamedTuple):
    """A pickled study, with what those who pass it on must know without unpacking it."""

    pickled: bytes
    snapshot: Snapshot
    seed: int
    methods: list[str]
    timeouts: list[float]


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, recipes: dict[int, Reconstruction]) -> None:
        super().__init__(file)
        self.recipes = recipes | {id(each): (_global, (i,)) for i, each in enumerate(GLOBAL)}

    def reducer_override(self, value: object) -> Any:
        if id(value) in self.recipes:
            return self.recipes[id(value)]
        if isinstance(value, CodeType):  # cloudpickle would drop the file that a traceback shows
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, _CACHED) and is_user_module(value.__module__):  # else it goes by name
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):  # which holds a lock
            return _cached_property, (value.func, value.attrname)
        if (
            isinstance(value, FunctionType)
            and hasattr(value, "registry")
            and hasattr(value, "dispatch")
        ):
            return _dispatching, (dict(value.registry),)
        reduced = super().reducer_override(value)
        if (
            isinstance(value, FunctionType)
            and reduced is not NotImplemented
            and is_user_module(value.__module__)
        ):
            reduced[2][1]["__globals__"] |= globals_used(value)  # cloudpickle sees only some
        return reduced


def _global(number: int) -> Any:
    return GLOBAL[number]


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)


def _cached_property(function: Callable[..., Any], name: str) -> Any:
    made = functools.cached_property(function)
    made.attrname = name
    return made


def _dispatching(registry: dict[type, Callable[..., Any]]) -> Callable[..., Any]:
    made = functools.singledispatch(registry[object])
    for kind, function in registry.items():
        made.register(kind, function)
    return made


def pack(
    study: Study,
    named: list[CodeReference],
    recipes: dict[int, Reconstruction],
    modules: Iterable[str],
) -> bytes:
    """`modules` are the user's that travel by value."""
    modules = set(modules)
    on_alarm = signal.getsignal(signal.SIGALRM) if hasattr(signal, "SIGALRM") else None
    if modules and isinstance(on_alarm, FunctionType) and is_user_module(on_alarm.__module__):
        modules.add(on_alarm.__module__)  # set by code that a runner does not repeat
    else:
        on_alarm = None
    with _by_value(modules):
        try:
            return pickle.dumps((PYTHON, named, _dumps((study, on_alarm), recipes)))
        except Exception as error:
            raise InputError(
                f"the study cannot be sent to its workers because of {_culprit(study, recipes)}: "
                f"{error}. Create open files, locks and connections inside its functions, or "
                'put the study in a file and name it as "file.py:function"'
            ) from None


def unpack(pickled: bytes, context: UserCodeContext) -> Study:
    """Within an active host. Modules are imported in the order in which the driver did it."""
    python, named, rest = old_names.loads(pickled)
    if python != PYTHON:
        raise InputError(f"it was packed by {python}, and this is {PYTHON}")
    for each in named:
        each.load()
    study, on_alarm = old_names.loads(rest)
    if on_alarm and hasattr(signal, "SIGALRM"):
        signal.signal(signal.SIGALRM, on_alarm)
    context.seeder.roots = list(step_objects(study))
    context.seeder.find_generators()
    return study


def step_objects(study: Study) -> Iterator[tuple[str, Any]]:
    seen = set()
    for cell in study.cells.values():
        for name, step in zip(
            ["simulate", *study.methods], [cell.simulate, *cell.methods], strict=True
        ):
            if step is None:
                continue
            for key, value in {name: step.function, **step.arguments}.items():
                if id(value) not in seen:
                    seen.add(id(value))
                    yield key, value


def _dumps(value: object, recipes: dict[int, Reconstruction]) -> bytes:
    _Pickler(buffer := io.BytesIO(), recipes).dump(value)
    return buffer.getvalue()


@contextmanager
def _by_value(modules: set[str]) -> Iterator[None]:
    known = cloudpickle.list_registry_pickle_by_value()
    added = [sys.modules[m] for m in modules if m in sys.modules and m not in known]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def _culprit(study: Study, recipes: dict[int, Reconstruction]) -> str:
    """The way from a step to the innermost object that cannot be pickled."""

    def fails(value: object) -> bool:
        try:
            return not _dumps(value, recipes)
        except Exception:
            return True

    way, seen, parts = [], set(), list(step_objects(study))
    while found := next(((k, v) for k, v in parts if id(v) not in seen and fails(v)), None):
        way.append(found[0])
        seen.add(id(found[1]))
        parts = list(_named_parts(found[1]).items())
    return " → ".join(way) or "an object"


def _named_parts(value: object) -> dict[str, Any]:
    if isinstance(value, FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        return globals_used(value) | {name: cell.cell_contents for name, cell in cells}
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {f"[{key!r}]": each for key, each in items}
    owner = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    members = getattr(value, "__dict__", {}) if owner and is_user_module(owner) else {}
    return {name: each for name, each in members.items() if not name.startswith("__")}
