"""Finding the generators that a study keeps between replications, each under a lasting name."""

import gc
import itertools
import random
import re
from collections.abc import Iterable, Iterator
from types import FunctionType, GeneratorType, ModuleType
from typing import Any

import numpy as np

from mcsim.engine.study.streams import Seeds
from mcsim.engine.usercode.fingerprint import globals_used
from mcsim.engine.usercode.importing import short_name
from mcsim.engine.usercode.ownership import is_user_module

MAX_DEPTH = 8

RESEEDABLE = (np.random.RandomState, np.random.BitGenerator, random.Random)
GLOBAL = (np.random.mtrand._rand, random._inst)
_SEEDING = {"seed", "default_rng", "RandomState", "Random", "SeedSequence", "PCG64"}
_PLAIN = (str, int, float, bool, type(None))
_LARGE_LIBRARIES = ("numba", "logging", "pandas", "pydantic", "mcsim", "matplotlib", "threading")


def kept_by(roots: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """By name: what can be seeded, and what counts up from draw to draw and cannot."""
    found: dict[str, Any] = {}
    seen: dict[int, Any] = {id(each): each for each in GLOBAL}

    def visit(name: str, value: object, depth: int, may_be_seed: bool = False) -> None:
        if type(value) in (int, itertools.count):
            if may_be_seed or (depth == 0 and re.search(r"(?i)seed[^.]*$", name)):
                found[name] = value
            return
        if isinstance(value, _PLAIN) or id(value) in seen or depth > MAX_DEPTH:
            return
        seen[id(value)] = value
        if isinstance(value, np.random.Generator):
            visit(name, value.bit_generator, depth)
        elif isinstance(value, RESEEDABLE) or position_of(value) is not None:
            found[name if name not in found else f"{name} ({len(found)})"] = value
        else:
            if isinstance(value, FunctionType) and is_user_module(value.__module__):
                seeds = not _SEEDING.isdisjoint(value.__code__.co_names)
                for key, each in sorted(globals_used(value).items()):
                    visit(f"{short_name(str(value.__module__))}.{key}", each, 0, seeds)
            for part, each in _parts(value):
                visit(name + part, each, depth + 1)

    for name, value in roots:
        visit(name, value, 0)
    return found


def position_of(value: object) -> Any:
    """How far it has counted. None for what does not count."""
    if isinstance(value, np.random.SeedSequence):
        return value.n_children_spawned
    if type(value).__module__ == "scipy.stats._qmc":
        return getattr(value, "num_generated", None)
    return repr(value) if type(value) in (int, itertools.count) else None


def is_a_steps_own(value: object) -> bool:
    """The `rng` of an earlier step, which the study has merely put aside."""
    return isinstance(value, np.random.BitGenerator) and isinstance(value.seed_seq, Seeds)


def _parts(value: object) -> Iterator[tuple[str, Any]]:
    owner = str((value if isinstance(value, type | FunctionType) else type(value)).__module__)
    if isinstance(value, dict):
        for i, (key, each) in enumerate(value.items()):
            if not isinstance(each, _PLAIN):
                yield f"[{key!r}]" if isinstance(key, (*_PLAIN, tuple)) else f"[{i}]", each
    elif isinstance(value, list | tuple):
        yield from ((f"[{i}]", v) for i, v in enumerate(value) if not isinstance(v, _PLAIN))
    elif isinstance(value, FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        yield from ((f".{name}", each) for name, cell in cells for each in gc.get_referents(cell))
        yield ".defaults", (value.__defaults__, value.__kwdefaults__)
        yield from _attributes(value)
    elif isinstance(value, ModuleType):
        yield from _attributes(value) if is_user_module(value.__name__) else ()
    elif isinstance(value, type):
        yield from _attributes(value) if is_user_module(owner) else ()
    elif isinstance(value, GeneratorType):
        yield "", dict(value.gi_frame.f_locals) if value.gi_frame else None
    elif not owner.startswith(_LARGE_LIBRARIES):
        yield from _attributes(value)
        yield from ((f"<{i}>", each) for i, each in enumerate(gc.get_referents(value)))


def _attributes(value: object) -> Iterator[tuple[str, Any]]:
    try:
        members = object.__getattribute__(value, "__dict__")
    except AttributeError:
        return
    for name, each in list(members.items()):
        if (
            name == "__wrapped__"
            or name in ("__call__", "__init__")
            or not str(name).startswith("__")
        ):
            yield f".{name}", each
