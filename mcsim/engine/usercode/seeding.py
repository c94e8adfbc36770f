"""Seeding what a study may draw from besides `rng`, so that no result depends on an earlier one."""

import copy
import functools
import hashlib
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mcsim.engine.study.design import name_key
from mcsim.engine.usercode.generators import (
    GLOBAL,
    RESEEDABLE,
    is_a_steps_own,
    kept_by,
    position_of,
)
from mcsim.engine.usercode.global_generators import seed_numba, seed_twisters, twisters_restored
from mcsim.engine.usercode.importing import short_name
from mcsim.engine.usercode.intercepting import patched
from mcsim.engine.usercode.ownership import is_user_module
from mcsim.errors import InputError

_SHARED, _ASIDE = name_key("mcsim: shared generators"), name_key("mcsim: no replication")


class Seeder:
    """Seeds the global generators, and those that the study keeps or makes without a seed."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.roots: list[tuple[str, Any]] = []  # what may hold generators, besides modules
        self.modules: list[str] = []  # the user's, in the order in which their imports ended
        self._own: dict[str, Any] = {}
        self._positions: dict[str, Any] = {}
        self._ignored: set[str] = set()
        self._entropy, self._unseeded = b"", 0
        self._is_aside = self._has_latecomers = False

    @contextmanager
    def active(self) -> Iterator[None]:
        """The caller's own random numbers go on afterwards as if nothing had been drawn."""
        with (
            self._restoring(),
            patched(np.random.bit_generator, "randbits", self._fresh_bits),
            patched(functools, "lru_cache", functools.partial(self._cache, functools.lru_cache)),
        ):
            yield

    def start(self, replication: int, stream: tuple[int, ...], with_pythons: bool = True) -> None:
        self._entropy = seed_twisters(self.seed, replication, (*stream, _SHARED), with_pythons)
        self._unseeded = 0
        if "numba" in sys.modules:
            seed_numba(self._bits("numba"))
        for name, generator in self._own.items():
            self._reseed(name, generator)

    def _bits(self, purpose: str) -> bytes:
        return hashlib.sha256(self._entropy + purpose.encode()).digest()

    def _fresh_bits(self, count: int) -> int:
        """What `default_rng()` would take from the system."""
        self._unseeded += 1
        return int.from_bytes(self._bits(f"unseeded {self._unseeded}")) % 2**count

    def _reseed(self, name: str, generator: Any) -> None:
        seed = int.from_bytes(self._bits(name))
        if isinstance(generator, random.Random):
            generator.seed(seed)
        elif isinstance(generator, np.random.RandomState):
            kind: Any = type(generator._bit_generator)
            generator.set_state(kind(seed).state)
        else:
            generator.__init__(seed)  # unlike a new state, this renews what `spawn` gives too

    def find_generators(self) -> list[str]:
        """Look for the study's own generators. Returns the names of the new ones."""
        members = (
            (f"{short_name(name)}.{key}", value)
            for name in self.modules
            for key, value in list(getattr(sys.modules.get(name), "__dict__", {}).items())
            if not key.startswith("__")
        )
        found = kept_by([*members, *self.roots])
        own = {
            name: each
            for name, each in found.items()
            if isinstance(each, RESEEDABLE) and not is_a_steps_own(each)
            if name.partition("[")[0] not in self._ignored
        }
        new, self._own = [name for name in own if name not in self._own], own
        self._check_counters({k: position_of(v) for k, v in found.items() if k not in own})
        return new

    def _check_counters(self, positions: dict[str, Any]) -> None:
        for name, position in positions.items():
            if self._positions.setdefault(name, position) != position:
                raise InputError(
                    f"{name} counts on from one replication to the next, so every worker would "
                    "repeat the same random numbers. Draw from the argument `rng` instead, or "
                    "make it from `rng` within the function"
                )

    def run_seeded(self, compute: Callable[[], Any]) -> Any:
        """A generator that `compute` creates and keeps was not seeded yet, so it runs once more."""
        self._has_latecomers = False
        result = compute()
        if self.find_generators() or self._has_latecomers:
            result = compute()
            # Those are made anew in every replication, and merely collected.
            self._ignored |= {name.partition("[")[0] for name in self.find_generators()}
        return result

    def deep_copy(self, value: object) -> Any:
        """Deeply, but a law from scipy still draws from the generator that is seeded."""
        return copy.deepcopy(value, {id(each): each for each in (*GLOBAL, *self._own.values())})

    @contextmanager
    def around_import(self, module: str, is_users: bool) -> Iterator[None]:
        """An import draws the same numbers in every process, whichever step causes it."""
        had_numba, is_outermost = "numba" in sys.modules, not self._is_aside
        if is_users and is_outermost and self._entropy:  # within a step
            self._has_latecomers |= bool(self.find_generators())
        with self._aside(f"import {short_name(module)}", with_own=False):
            yield
        if not had_numba:
            seed_numba(self._bits("numba"))
        if is_users:
            self.modules.append(module)
            self._positions.clear()  # an import may count on, as long as no replication does
            if is_outermost:
                for name in self.find_generators():
                    if name in self._own and self._entropy:
                        self._reseed(name, self._own[name])

    @contextmanager
    def _aside(self, purpose: str, with_own: bool) -> Iterator[None]:
        if self._is_aside:
            yield
            return
        own = self._own if with_own else {}
        with patched(self, "_own", own), patched(self, "_is_aside", True), self._restoring():
            self.start(0, (_ASIDE, name_key(purpose)))
            yield

    @contextmanager
    def _restoring(self) -> Iterator[None]:
        states = [(each, _state_of(each)) for each in self._own.values()]
        before = self._entropy, self._unseeded
        try:
            with twisters_restored():
                yield
        finally:
            self._entropy, self._unseeded = before
            for generator, state in states:
                _restore(generator, state)

    def _cache(self, lru_cache: Any, maxsize: Any = 128, typed: bool = False) -> Any:
        """What a cached function draws must not depend on which replication calls it first."""
        if callable(maxsize):
            return self._cache(lru_cache, 128, typed)(maxsize)
        decorate = lru_cache(maxsize, typed)

        def cached(function: Any) -> Any:
            if not (hasattr(function, "__code__") and is_user_module(function.__module__)):
                return decorate(function)

            @functools.wraps(function)
            def fixed(*arguments: Any, **options: Any) -> Any:
                given = [*arguments, *options.values()]
                plain = [each for each in given if " at 0x" not in repr(each)]
                with self._aside(f"{function.__qualname__}{plain}", with_own=True):
                    return function(*arguments, **options)

            return decorate(fixed)

        return cached


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    if isinstance(generator, random.SystemRandom):
        return None
    return generator.getstate() if isinstance(generator, random.Random) else generator.state


def _restore(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    elif isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif state is not None:
        generator.setstate(state)
