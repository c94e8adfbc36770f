"""Pickling a study, so that a runner process can compute it and a store can keep it.

The user's code is pickled in one of two ways:

- Code that the spec names, as in "study.py:fit", is pickled as that name. The runner imports the
  code from the snapshot, which has copies of the study's files.
- Code that was given in Python is pickled by value, through cloudpickle, so that nobody has to
  install it on the workers.

docs/glossary.md defines study, spec, snapshot, store, runner and driver.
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
import numpy as np

from mcsim.common import old_names
from mcsim.common.types import UserFunction, UserValue
from mcsim.engine.study.design import Arguments, Study
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.fingerprint import PYTHON
from mcsim.engine.usercode.generators import GLOBAL_GENERATORS, NamedValue, Reseedable
from mcsim.engine.usercode.importing import CodeReference
from mcsim.engine.usercode.ownership import is_user_module
from mcsim.engine.usercode.snapshot import Snapshot
from mcsim.engine.usercode.torch_generator import default_torch_generator
from mcsim.engine.usercode.used_globals import globals_used
from mcsim.errors import InputError

# A function and its arguments, which pickle calls to make an object again.
Reconstruction = tuple[Callable[..., UserValue], tuple[UserValue, ...]]

_CACHED_FUNCTION = type(functools.cache(len))  # functools has no public name for this type


class PackedStudy(NamedTuple):
    """A pickled study, with what Dask workers must know about it without unpickling it."""

    pickled: bytes
    snapshot: Snapshot
    seed: int
    methods: list[str]
    timeouts: list[float]  # in seconds: the simulation's, then each method's
    threads: int = 1  # that BLAS, OpenMP and numba may use in each runner


def pack(
    study: Study,
    references: list[CodeReference],
    reconstructions: dict[int, Reconstruction],
    modules: Iterable[str],
) -> bytes:
    """Pickle a study. Raises `InputError`, naming the object, if a part cannot be pickled.

    `references` has the code that the spec names, in the order in which it was imported.
    `reconstructions` says, by `id`, how a runner gets the objects that come from that code.
    `modules` names the user's modules whose code is pickled by value.
    """
    modules = set(modules)
    alarm_handler = user_alarm_handler() if modules else None
    if alarm_handler:
        modules.add(alarm_handler.__module__)
    with pickled_by_value(modules):
        try:
            # The pickles are nested, so that `unpack` can check Python's version and import the
            # modules before it loads the study. Do not change either tuple: stores hold both.
            payload = _dumps((study, alarm_handler), reconstructions)
            return pickle.dumps((PYTHON, references, payload))
        except Exception as error:
            raise unpicklable_error(error, list(step_objects(study)), reconstructions) from None


def user_alarm_handler() -> FunctionType | None:
    """Return the handler that the user's script has set for its own timeouts, if any.

    A runner does not run that script, so code that is pickled by value takes the handler along.
    """
    handler = signal.getsignal(signal.SIGALRM) if hasattr(signal, "SIGALRM") else None
    if isinstance(handler, FunctionType) and is_user_module(handler.__module__):
        return handler
    return None


def unpicklable_error(
    error: Exception, parts: list[NamedValue], reconstructions: dict[int, Reconstruction]
) -> InputError:
    """Turn pickle's `error` into one that names the culprit, which is in one of `parts`."""
    culprit = _path_to_unpicklable(parts, reconstructions)
    return InputError(
        f"the study cannot be sent to its workers because of {culprit}: "
        f"{error}. Create open files, locks and connections inside its functions, or "
        'put the study in a file and name it as "file.py:function"'
    )


def unpack(pickled: bytes, context: UserCodeContext) -> Study:
    """Load a study that `pack` has pickled. `context` must be active.

    This also installs the user's alarm handler, and registers the study's generators for seeding.
    """
    python, references, payload = old_names.loads(pickled)
    if python != PYTHON:
        raise InputError(f"it was packed by {python}, and this is {PYTHON}")
    for reference in references:  # import the modules in the same order as the driver did
        reference.load()
    study, alarm_handler = old_names.loads(payload)
    if alarm_handler and hasattr(signal, "SIGALRM"):
        signal.signal(signal.SIGALRM, alarm_handler)
    context.seeder.roots = list(step_objects(study))
    context.seeder.find_generators()
    return study


def pack_values(values: Arguments) -> bytes:
    """Pickle the values that `prepare` has returned. Raises `InputError` if that fails."""
    for name, value in values.items():
        if not isinstance(value, np.ndarray | float):  # this spares pickling a large array twice
            try:
                _dumps(value, {})
            except Exception as error:
                raise InputError(
                    f"its value {name!r} cannot be saved: {error}. Return numbers, texts, arrays "
                    "and pandas objects"
                ) from None
    return _dumps(values, {})


def step_objects(study: Study) -> Iterator[NamedValue]:
    """Yield each distinct function and argument of the simulation and the methods, with its name.

    A generator that is found in one of these objects is seeded by that name. So a change to the
    names or to their order changes the random numbers of existing studies.
    """
    step_names = ["simulate", *study.methods]
    seen = set()
    for cell in study.cells.values():
        for step_name, step in zip(step_names, [cell.simulate, *cell.methods], strict=True):
            if step is None:
                continue
            for name, value in {step_name: step.function, **step.arguments}.items():
                if id(value) not in seen:
                    seen.add(id(value))
                    yield name, value


def _dumps(value: object, reconstructions: dict[int, Reconstruction]) -> bytes:
    buffer = io.BytesIO()
    StudyPickler(buffer, reconstructions).dump(value)
    return buffer.getvalue()


class StudyPickler(cloudpickle.Pickler):
    """cloudpickle's pickler, extended to the objects that it would get wrong or refuse."""

    def __init__(self, file: io.BytesIO, reconstructions: dict[int, Reconstruction]) -> None:
        super().__init__(file)
        self._reconstructions = dict(reconstructions)
        # A global generator must unpickle as the runner's own, since a copy would not be seeded.
        for index, generator in enumerate(GLOBAL_GENERATORS):
            self._reconstructions[id(generator)] = _global, (index,)
        if default := default_torch_generator():
            torch_attribute = sys.modules["torch"], "default_generator"
            self._reconstructions[id(default)] = getattr, torch_attribute

    def reducer_override(self, value: object) -> Any:
        """Tell pickle how to make an object again, in the form that `__reduce__` returns."""
        if id(value) in self._reconstructions:
            return self._reconstructions[id(value)]
        if isinstance(value, CodeType):  # cloudpickle would drop the file that a traceback shows
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, _CACHED_FUNCTION) and is_user_module(value.__module__):
            # pickle would save only its name, which the runner cannot import.
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, functools.cached_property):  # it holds a lock, which pickle refuses
            return _cached_property, (value.func, value.attrname)
        if not isinstance(value, FunctionType):
            return super().reducer_override(value)

        if hasattr(value, "registry") and hasattr(value, "dispatch"):  # from `singledispatch`
            return _dispatching, (dict(value.registry),)
        reduced = super().reducer_override(value)
        if reduced is not NotImplemented and is_user_module(value.__module__):
            # cloudpickle misses the globals that the function looks up by a string. Add them to the
            # state that it will save, whose form is private to cloudpickle.
            _, slot_state = reduced[2]
            slot_state["__globals__"] |= globals_used(value)
        return reduced


# Unpickling calls the next four functions. The pickles in existing stores refer to them by name,
# so they must keep their names and arguments (see mcsim/common/old_names.py).


def _global(index: int) -> Reseedable:
    """Return one of this process's global generators."""
    return GLOBAL_GENERATORS[index]


def _cached(function: UserFunction, options: dict[str, Any]) -> UserFunction:
    """Rebuild a function under `functools.lru_cache`, with an empty cache."""
    return functools.lru_cache(**options)(function)


def _cached_property(function: UserFunction, name: str) -> functools.cached_property[UserValue]:
    """Rebuild a `functools.cached_property`."""
    descriptor = functools.cached_property(function)
    descriptor.attrname = name
    return descriptor


def _dispatching(registry: dict[type, UserFunction]) -> UserFunction:
    """Rebuild a `functools.singledispatch` function from its implementations."""
    dispatcher = functools.singledispatch(registry[object])
    for cls, function in registry.items():
        dispatcher.register(cls, function)
    return dispatcher


@contextmanager
def pickled_by_value(module_names: set[str]) -> Iterator[None]:
    """Within this block, have cloudpickle save these modules' code by value, and not by name."""
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [
        sys.modules[name] for name in module_names if name in sys.modules and name not in registered
    ]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def _path_to_unpicklable(
    parts: list[NamedValue], reconstructions: dict[int, Reconstruction]
) -> str:
    """Name the innermost object that cannot be pickled, as in "analyse → log → lock"."""
    seen: set[int] = set()

    def first_unpicklable(parts: list[NamedValue]) -> NamedValue | None:
        for name, value in parts:
            if id(value) not in seen:
                try:
                    _dumps(value, reconstructions)
                except Exception:
                    return name, value
        return None

    path = []
    while culprit := first_unpicklable(parts):
        name, value = culprit
        path.append(name)
        seen.add(id(value))
        parts = list(_named_parts(value).items())
    return " → ".join(path) or "an object"


def _named_parts(value: object) -> dict[str, UserValue]:
    """Return the objects that a function, a container or an object of the user's refers to."""
    if isinstance(value, FunctionType):
        closure = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        return globals_used(value) | {name: variable.cell_contents for name, variable in closure}
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {f"[{key!r}]": item for key, item in items}
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    members = getattr(value, "__dict__", {}) if module and is_user_module(module) else {}
    return {name: member for name, member in members.items() if not name.startswith("__")}
