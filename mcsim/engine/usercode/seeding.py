"""Seeding every source of random numbers besides `rng`, so that no result depends on another.

A *step* is one call of the simulation or of a method. It is meant to draw from its argument `rng`,
but much code draws from elsewhere. Before each step, the `Seeder` therefore derives seeds from the
study's seed, the replication and the step's *stream* (integers that identify the step). It seeds:

- the global generators, as behind `np.random.rand()` (see `global_generators.py`);
- those of R and torch, if the study has loaded them (see `library_generators.py`);
- that of the R process which runs a step written in R (see `r/functions.py`);
- the *kept* generators, such as a module's `rng = default_rng(42)` (see `generators.py`);
- any generator that the step makes without a seed, as with `default_rng()`.

Some code runs only once in a process, in whichever replication needs it first: an import, or a
function under `functools.cache`. Such code is *isolated*: its seeds depend on no
replication, and the interrupted step then continues as if nothing had been drawn.

Never change the strings that this file hashes into seeds: stored results could not be reproduced.

docs/glossary.md defines study, replication and method.
"""

import copy
import functools
import hashlib
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from mcsim.common.types import UserFunction, UserValue
from mcsim.engine.study.design import name_key
from mcsim.engine.usercode.generators import (
    GLOBAL_GENERATORS,
    CounterPosition,
    NamedValue,
    Reseedable,
    counter_position,
    find_generators_and_counters,
    is_step_rng,
)
from mcsim.engine.usercode.global_generators import (
    global_generators_restored,
    seed_global_generators,
    seed_numba,
)
from mcsim.engine.usercode.importing import short_name
from mcsim.engine.usercode.intercepting import patched
from mcsim.engine.usercode.library_generators import LibraryGenerators
from mcsim.engine.usercode.ownership import is_user_module
from mcsim.engine.usercode.torch_generator import TorchGenerator
from mcsim.errors import InputError

# These hashes become part of streams. The first sets the seeder's numbers apart from those of a
# step's `rng`, and the second sets isolated code apart from every step.
_SEEDER_KEY = name_key("mcsim: shared generators")
_ISOLATED_KEY = name_key("mcsim: no replication")

_Result = TypeVar("_Result")
_Decorator = Callable[[UserFunction], UserFunction]
_GeneratorState = Any  # its form depends on the kind of generator


class Seeder:
    """Seeds the global generators, and those that the study keeps or makes without a seed."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        # Where to look for kept generators: in the steps' functions and arguments, and in the
        # user's modules, which are listed in the order in which their imports ended.
        self.roots: list[NamedValue] = []
        self.modules: list[str] = []

        self._libraries = LibraryGenerators(self._bits_for)
        self._kept: dict[str, Reseedable] = {}  # by name
        self._ignored_containers: set[str] = set()  # see `run_seeded`
        self._counter_positions: dict[str, CounterPosition] = {}  # by name
        self._step_entropy = b""  # the source of the present step's seeds. Empty before any step
        self._unseeded_count = 0  # how many generators the step has made without a seed
        self._is_isolated = False
        self._must_repeat = False  # see `run_seeded`

    @property
    def _has_seeded_a_step(self) -> bool:
        return bool(self._step_entropy)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Patch numpy's source of entropy and `functools.lru_cache` within this block.

        Afterwards the caller's own random numbers continue as if nothing had been drawn.
        """
        isolating_cache = functools.partial(self._lru_cache, functools.lru_cache)
        with (
            self._generators_restored(),
            self._libraries.active(),
            patched(np.random.bit_generator, "randbits", self._bits_for_unseeded),
            patched(functools, "lru_cache", isolating_cache),
        ):
            yield

    def seed_step(
        self, replication: int, stream: tuple[int, ...], with_random_module: bool = True
    ) -> None:
        """Seed all generators for the step that has this `stream` in this replication."""
        self._step_entropy = seed_global_generators(
            self.seed, replication, (*stream, _SEEDER_KEY), with_random_module
        )
        self._unseeded_count = 0
        if "numba" in sys.modules:
            seed_numba(self._bits_for("numba"))
        if self._libraries.loaded:
            self._libraries.seed()
        for name, generator in self._kept.items():
            self._reseed(name, generator)

    def _bits_for(self, purpose: str) -> bytes:
        """Return 256 bits that depend on the present step and on `purpose`."""
        return hashlib.sha256(self._step_entropy + purpose.encode()).digest()

    def _bits_for_unseeded(self, count: int) -> int:
        """Return `count` bits in place of those that `default_rng()` would take from the system."""
        self._unseeded_count += 1
        return int.from_bytes(self._bits_for(f"unseeded {self._unseeded_count}")) % 2**count

    def bits_for_r_call(self) -> bytes:
        """Return 256 bits to seed an R process with. Each call within a step gives other bits."""
        return self._bits_for_unseeded(256).to_bytes(32)

    def bits_for_r_file(self, name: str) -> bytes:
        """Return the bits for the top level of an R file, which depend on no replication."""
        return hashlib.sha256(f"R file {name}, seed {self.seed}".encode()).digest()

    def _reseed(self, name: str, generator: Reseedable) -> None:
        bits = self._bits_for(name)
        seed = int.from_bytes(bits)
        if isinstance(generator, TorchGenerator):
            generator.seed(bits)
        elif isinstance(generator, random.Random):
            generator.seed(seed)
        elif isinstance(generator, np.random.RandomState):
            state: _GeneratorState = type(generator._bit_generator)(seed).state
            generator.set_state(state)
        else:  # unlike setting the state, `__init__` also renews what `spawn` gives
            type(generator).__init__(generator, seed)

    def find_generators(self) -> list[str]:
        """Find and register the study's kept generators, and return the names of the new ones.

        `seed_step` reseeds the generators that the latest search has registered.
        Raises `InputError` if a counter has advanced since the last search. A counter is a source
        that cannot be reseeded, such as an integer seed that the user's code increments.
        """
        module_globals = [
            (f"{short_name(module)}.{name}", value)
            for module in self.modules
            for name, value in list(getattr(sys.modules.get(module), "__dict__", {}).items())
            if not name.startswith("__")
        ]
        found = find_generators_and_counters([*module_globals, *self.roots])
        kept = {
            name: value
            for name, value in found.items()
            if isinstance(value, Reseedable)
            and not is_step_rng(value)
            and _container_name(name) not in self._ignored_containers
        }
        new_names = [name for name in kept if name not in self._kept]
        self._kept = kept
        for name, value in found.items():
            if name not in kept:
                self._track_counter(name, counter_position(value))
        return new_names

    def _track_counter(self, name: str, position: CounterPosition) -> None:
        """Record a new counter's position. Raise `InputError` if a known counter has advanced."""
        first_position = self._counter_positions.setdefault(name, position)
        if position != first_position:
            raise InputError(
                f"{name} counts on from one replication to the next, so every worker would "
                "repeat the same random numbers. Draw from the argument `rng` instead, or "
                "make it from `rng` within the function"
            )

    def run_seeded(self, compute: Callable[[], _Result]) -> _Result:
        """Call `compute`, and call it again if it has created a generator that the study keeps.

        Such a generator was unknown during the first call, and so was not seeded. The call is also
        repeated if an import or a cached function has selected another kind of generator in R.
        """
        self._must_repeat = False
        result = compute()
        if self.find_generators() or self._must_repeat:
            result = compute()
            # If a list or dict has gained generators in the second call too, it merely collects
            # those that each replication makes for itself. Such generators need no seeding.
            self._ignored_containers.update(map(_container_name, self.find_generators()))
        return result

    def deep_copy(self, value: UserValue) -> UserValue:
        """Copy a value deeply, except for the generators that are seeded here.

        A copy of a scipy distribution thus still draws from a seeded generator.
        """
        generators: list[object] = [*GLOBAL_GENERATORS]
        for seeded in (*self._kept.values(), *self._libraries.loaded.values()):
            generators.append(seeded.generator if isinstance(seeded, TorchGenerator) else seeded)
        # `deepcopy` treats the objects in its second argument as already copied.
        return copy.deepcopy(value, {id(generator): generator for generator in generators})

    @contextmanager
    def around_import(self, module: str, is_user_code: bool) -> Iterator[None]:
        """Isolate an import, so that it draws the same numbers whichever step causes it."""
        had_numba = "numba" in sys.modules
        is_outermost = not self._is_isolated
        # The interrupted step may have made a new generator. The search after the import would
        # register it, and `run_seeded` would not see it as new. So search first, and set a flag.
        if is_user_code and is_outermost and self._has_seeded_a_step and self.find_generators():
            self._must_repeat = True

        with self._isolated(f"import {short_name(module)}", reseed_kept=False):
            try:
                yield
            finally:  # even a module that fails may have loaded R or torch
                self._libraries.seed_new()

        if not had_numba:  # this module may have imported numba
            seed_numba(self._bits_for("numba"))
        if is_user_code:
            self.modules.append(module)
            self._counter_positions.clear()  # an import may advance a counter, but no step may
            if is_outermost:
                new_names = self.find_generators()
                if self._has_seeded_a_step:  # the interrupted step may draw from the new generators
                    for name in new_names:
                        self._reseed(name, self._kept[name])

    @contextmanager
    def _isolated(self, purpose: str, reseed_kept: bool) -> Iterator[None]:
        """Within this block, draw numbers that depend only on the study's seed and `purpose`.

        Without `reseed_kept` the kept generators are not reseeded, and so keep the user's seeds.
        Code that is isolated already is not isolated again.
        """
        if self._is_isolated:
            yield
            return
        with (  # `_kept` is replaced first, since it decides which generators are restored
            patched(self, "_kept", self._kept if reseed_kept else {}),
            patched(self, "_is_isolated", True),
            self._libraries.restored(),  # this ends last, since it needs the step's own entropy
            self._generators_restored(),
        ):
            self.seed_step(replication=0, stream=(_ISOLATED_KEY, name_key(purpose)))
            yield
            # The block does not run again, so its call of `RNGkind` must outlast the restoring.
            if self._libraries.adopt_r_kind():
                self._must_repeat = True

    @contextmanager
    def _generators_restored(self) -> Iterator[None]:
        """Save the states of the global and kept generators, and restore them after this block."""
        states = [(generator, _get_state(generator)) for generator in self._kept.values()]
        step_entropy = self._step_entropy
        unseeded_count = self._unseeded_count
        try:
            with global_generators_restored():
                yield
        finally:
            self._step_entropy = step_entropy
            self._unseeded_count = unseeded_count
            for generator, state in states:
                _set_state(generator, state)

    def _lru_cache(
        self,
        real_lru_cache: Callable[[int | None, bool], _Decorator],
        maxsize: int | UserFunction | None = 128,
        typed: bool = False,
    ) -> UserFunction:
        """Replace `functools.lru_cache`, and isolate each cached function of the user's.

        What such a function draws must not depend on which replication calls it first.
        """
        if callable(maxsize):  # it is used as `@lru_cache`, without parentheses
            return self._lru_cache(real_lru_cache, 128, typed)(maxsize)
        add_cache = real_lru_cache(maxsize, typed)

        # Do not rename `function`. The search for generators passes through the closure of
        # `isolated`, so this name is part of the seed of a generator that is a default argument.
        def decorate(function: UserFunction) -> UserFunction:
            if not (hasattr(function, "__code__") and is_user_module(function.__module__)):
                return add_cache(function)

            @functools.wraps(function)
            def isolated(*arguments: UserValue, **options: UserValue) -> UserValue:
                # A repr that holds an address differs between processes, so it cannot seed.
                values = [*arguments, *options.values()]
                stable_values = [value for value in values if " at 0x" not in repr(value)]
                with self._isolated(f"{function.__qualname__}{stable_values}", reseed_kept=True):
                    return function(*arguments, **options)

            return add_cache(isolated)

        return decorate


def _container_name(name: str) -> str:
    """Return "study.RNGS" for the generator "study.RNGS[3]"."""
    return name.partition("[")[0]


def _get_state(generator: Reseedable) -> _GeneratorState:
    if isinstance(generator, TorchGenerator):
        return generator.get_state()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    if isinstance(generator, random.SystemRandom):  # it has no state
        return None
    return generator.getstate() if isinstance(generator, random.Random) else generator.state


def _set_state(generator: Reseedable, state: _GeneratorState) -> None:
    if isinstance(generator, np.random.RandomState | TorchGenerator):
        generator.set_state(state)
    elif isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif state is not None:
        generator.setstate(state)
