"""Finding the random generators that the user's code keeps from one replication to the next.

A module that says `rng = np.random.default_rng(42)` would give the same numbers to every process
that runs the study. To reseed such a generator, `seeding.py` has to find it first. The search
starts from the modules' globals and from the functions and arguments of the *steps* (the simulation
and the methods). It follows containers, attributes, closures and defaults.

A generator is named after the path that leads to it, such as "study.rng" or "study.MODELS[0].rng".
That name is part of its seed. So a change to these names, or to the order of the search, changes
the results of existing studies.

The search also finds *counters*: sources that advance with each use but cannot be reseeded, such as
a `SeedSequence` that spawns, a quasi-Monte Carlo engine, or an integer that serves as a seed.

docs/glossary.md defines study, replication and store.
"""

import gc
import itertools
import random
import re
from collections.abc import Iterable, Iterator
from types import FunctionType, GeneratorType, ModuleType

import numpy as np

from mcsim.common.types import UserValue
from mcsim.engine.study.streams import Seeds
from mcsim.engine.usercode.importing import short_name
from mcsim.engine.usercode.ownership import is_user_module
from mcsim.engine.usercode.torch_generator import TorchGenerator, is_own_torch_generator
from mcsim.engine.usercode.used_globals import globals_used

# The generators that can be reseeded. A numpy `Generator` is reseeded through its `BitGenerator`.
Reseedable = np.random.RandomState | np.random.BitGenerator | random.Random | TorchGenerator

NamedValue = tuple[str, UserValue]
CounterPosition = int | str | None  # None for a value that is not a counter

# The search follows at most this many references from a global or an argument. The limit affects
# results, since a generator beyond it is not reseeded.
MAX_DEPTH = 8

# The generators behind the functions of np.random and `random`. See `global_generators.py`.
# Keep their order: the pickles in stores refer to them by index (see `packing.py`).
GLOBAL_GENERATORS = (np.random.mtrand._rand, random._inst)

# If a function uses one of these names, any integer global that it reads may be a seed.
_SEEDING_NAMES = {"seed", "default_rng", "RandomState", "Random", "SeedSequence", "PCG64"}
_NAMED_AS_SEED = re.compile(r"(?i)seed[^.]*$")

_SCALARS = (str, int, float, bool, type(None))

# The objects of these libraries refer to a great many others, so the search does not enter them.
_LARGE_LIBRARIES = ("numba", "logging", "pandas", "pydantic", "mcsim", "matplotlib", "threading")


def find_generators_and_counters(roots: Iterable[NamedValue]) -> dict[str, UserValue]:
    """Return the generators and counters that can be reached from the roots, by their names."""
    found: dict[str, UserValue] = {}
    # These are collected apart, because the size of `found` is part of some names.
    from_torch: dict[str, TorchGenerator] = {}
    # The objects are kept alive here, so that their ids are not reused.
    seen: dict[int, object] = {id(generator): generator for generator in GLOBAL_GENERATORS}

    def visit(name: str, value: object, depth: int, may_be_seed: bool = False) -> None:
        if type(value) in (int, itertools.count):
            # An integer is taken for a seed only if a function that sets seeds reads it, or if it
            # is itself a global or an argument (depth 0) and has "seed" in its name.
            if may_be_seed or (depth == 0 and _NAMED_AS_SEED.search(name)):
                found[name] = value
            return
        if isinstance(value, _SCALARS) or id(value) in seen or depth > MAX_DEPTH:
            return
        seen[id(value)] = value
        if isinstance(value, np.random.Generator):
            visit(name, value.bit_generator, depth)
        elif isinstance(value, Reseedable) or counter_position(value) is not None:
            unique_name = f"{name} ({len(found)})" if name in found else name
            found[unique_name] = value
        elif is_own_torch_generator(value):
            torch_name = f"{name} (torch)"
            while torch_name in from_torch:
                torch_name += "'"
            from_torch[torch_name] = TorchGenerator(value)
        else:
            if isinstance(value, FunctionType) and is_user_module(value.__module__):
                module = short_name(str(value.__module__))
                sets_seed = not _SEEDING_NAMES.isdisjoint(value.__code__.co_names)
                for global_name, global_value in sorted(globals_used(value).items()):
                    visit(f"{module}.{global_name}", global_value, 0, may_be_seed=sets_seed)
            for suffix, part in _parts(value):
                visit(name + suffix, part, depth + 1)

    for name, value in roots:
        visit(name, value, 0)
    return found | from_torch


def counter_position(value: object) -> CounterPosition:
    """Return how far a counter has advanced, or None if the value is not a counter."""
    if isinstance(value, np.random.SeedSequence):
        return value.n_children_spawned
    if type(value).__module__ == "scipy.stats._qmc":
        return getattr(value, "num_generated", None)
    return repr(value) if type(value) in (int, itertools.count) else None


def is_step_rng(value: object) -> bool:
    """Return whether a generator is an earlier step's `rng`, which the user's code has kept."""
    return isinstance(value, np.random.BitGenerator) and isinstance(value.seed_seq, Seeds)


def _parts(value: object) -> Iterator[NamedValue]:
    """Yield each object that a value refers to, with the suffix that it adds to the name."""
    definition = value if isinstance(value, type | FunctionType) else type(value)
    module = str(definition.__module__)
    if isinstance(value, dict):
        for index, (key, item) in enumerate(value.items()):
            if not isinstance(item, _SCALARS):
                # The repr of another kind of key may hold an address, which differs between runs.
                is_plain_key = isinstance(key, (*_SCALARS, tuple))
                yield (f"[{key!r}]" if is_plain_key else f"[{index}]"), item
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            if not isinstance(item, _SCALARS):
                yield f"[{index}]", item
    elif isinstance(value, FunctionType):
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            for contents in gc.get_referents(cell):  # none if the variable is unassigned
                yield f".{name}", contents
        yield ".defaults", (value.__defaults__, value.__kwdefaults__)
        yield from _attributes(value)
    elif isinstance(value, ModuleType):
        if is_user_module(value.__name__):
            yield from _attributes(value)
    elif isinstance(value, type):
        if is_user_module(module):
            yield from _attributes(value)
    elif isinstance(value, GeneratorType):  # a suspended function that uses `yield`
        if value.gi_frame:
            yield "", dict(value.gi_frame.f_locals)
    elif not module.startswith(_LARGE_LIBRARIES):
        yield from _attributes(value)
        # The garbage collector also knows what slots and compiled objects refer to.
        for index, referent in enumerate(gc.get_referents(value)):
            yield f"<{index}>", referent


def _attributes(value: object) -> Iterator[NamedValue]:
    """Yield the entries of an object's `__dict__`, without running any of the object's code."""
    try:
        members = object.__getattribute__(value, "__dict__")
    except AttributeError:
        return
    for name, member in list(members.items()):
        if name in ("__wrapped__", "__call__", "__init__") or not str(name).startswith("__"):
            yield f".{name}", member
