"""Seeding the global generators of R and torch, from the moment that either library is loaded.

A study may load them at any time, even in the middle of a *step* (one call of its simulation or of
a method). The library is then seeded at once, just as it would have been at the start of that step.
So a step draws the same numbers whether or not it is the first in its process.

`seeding.py` decides when to seed, and with which bits.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from mcsim.engine.usercode.r_generator import RGenerator, calling_after_r_starts, can_start_r
from mcsim.engine.usercode.torch_generator import TorchGenerator, default_torch_generator


class LibraryGenerators:
    """The global generators of R and torch. `bits_for` gives the present step's bits by name."""

    def __init__(self, bits_for: Callable[[str], bytes]) -> None:
        # The names are part of the seeds. Do not change them.
        self.loaded: dict[str, RGenerator | TorchGenerator] = {}
        self._bits_for = bits_for
        self._r = RGenerator()
        self._is_r_start_patched = False
        self._cleanup = ExitStack()  # restores the caller's states when `active` ends

    @contextmanager
    def active(self) -> Iterator[None]:
        """Track the libraries within this block, and leave their states as they were found."""
        try:
            with ExitStack() as self._cleanup:
                self._add_new()
                yield
        finally:
            self.loaded = {}
            self._is_r_start_patched = False

    def seed(self) -> None:
        """Seed the loaded libraries for the present step."""
        for name, generator in self.loaded.items():
            generator.seed(self._bits_for(name))

    def seed_new(self) -> None:
        """Seed any library that has been loaded just now, for the present step."""
        if "R" not in self.loaded and self._r.is_loaded():
            self._r.note_start()
        for name in self._add_new():
            self.loaded[name].seed(self._bits_for(name))

    def _add_new(self) -> list[str]:
        """Add the libraries that have been loaded since the last call, and return their names."""
        new: dict[str, RGenerator | TorchGenerator] = {}
        if "torch" not in self.loaded and (default := default_torch_generator()):
            new["torch"] = TorchGenerator(default)
        if "R" not in self.loaded and self._r.is_loaded():
            new["R"] = self._r
        elif "R" not in self.loaded and can_start_r() and not self._is_r_start_patched:
            self._is_r_start_patched = True
            self._cleanup.enter_context(calling_after_r_starts(self.seed_new))
        for generator in new.values():
            self._cleanup.callback(generator.set_state, generator.get_state())
        self.loaded = self.loaded | new  # a new dict, since another thread may be reading it
        return list(new)

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Restore the states after this block. A library that the block loads is seeded instead."""
        states = {name: generator.get_state() for name, generator in self.loaded.items()}
        try:
            yield
        finally:
            for name, generator in self.loaded.items():
                if name in states:
                    generator.set_state(states[name])
                else:
                    generator.seed(self._bits_for(name))

    def adopt_r_kind(self) -> bool:
        """Keep R's present `RNGkind` for all later steps. Return whether it has changed."""
        return "R" in self.loaded and self._r.adopt_kind()
