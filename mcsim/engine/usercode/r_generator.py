"""Seeding R's random generator. For an R within rpy2, also saving and restoring its state.

R keeps its generator's state in the integer vector `.Random.seed`, and reads that vector whenever
it draws. The first integer is the *kind*: a code for the algorithms that `RNGkind` has selected.
`set.seed` takes only 32 bits, of which about a hundred would repeat among a million replications.
So this module writes the whole vector instead. See `?.Random.seed` in R.

rpy2 is never imported here: it is used only if the user's code has imported it.
Do not change how bits become a state: stored results could not be reproduced.
"""

import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import NamedTuple

import numpy as np

from mcsim.engine.usercode.intercepting import patched

_STATE_NAME = ".Random.seed"
_EMPTY_MODULE = ModuleType("empty")

# A kind is the uniform generator's number, plus 100 times that of the normal generator, plus 10,000
# times that of the sampler.
DEFAULT_KIND = 10403  # Mersenne-Twister, Inversion and Rejection
_BOX_MULLER = 2  # a normal generator


class _StateFormat(NamedTuple):
    """What follows the kind in `.Random.seed`, for one uniform generator."""

    words: int
    bits: int = 32  # of each word
    # A position among the words, if the state has one. At the end, the next draw renews them all.
    before: tuple[int, ...] = ()
    after: tuple[int, ...] = ()


_FORMATS = {
    0: _StateFormat(3),  # Wichmann-Hill
    1: _StateFormat(2),  # Marsaglia-Multicarry
    2: _StateFormat(2),  # Super-Duper
    3: _StateFormat(624, before=(624,)),  # Mersenne-Twister
    4: _StateFormat(100, bits=30, after=(100,)),  # Knuth-TAOCP
    6: _StateFormat(100, bits=30, after=(100,)),  # Knuth-TAOCP-2002
    7: _StateFormat(6, bits=31),  # L'Ecuyer-CMRG. R seeds from the clock if a word is too large
}


def state_of(bits: bytes, kind: int) -> np.ndarray | None:
    """Return a whole `.Random.seed` of this kind, or None if the kind is "user-supplied"."""
    state_format = _FORMATS.get(kind % 100)
    if state_format is None:
        return None
    words = np.frombuffer(hashlib.shake_128(bits).digest(4 * state_format.words), "<u4")
    start = np.array((kind, *state_format.before), np.uint32)
    end = np.array(state_format.after, np.uint32)
    return np.concatenate([start, words >> (32 - state_format.bits), end]).view(np.int32)


def seed_of(bits: bytes) -> int:
    """Return an argument for `set.seed`, which must do for a generator that has no known state."""
    return int.from_bytes(bits[:4]) >> 1


class RGenerator:
    """R's global generator. Its methods do nothing in a thread other than R's own."""

    # A process has only one R. These are assumptions, unless `note_start` has seen it start.
    _thread = threading.main_thread()
    _kind_at_start = DEFAULT_KIND

    def __init__(self) -> None:
        self._adopted_kind: int | None = None

    @property
    def kind(self) -> int:
        """The kind that `seed` selects, whichever one R has at the time."""
        return self._kind_at_start if self._adopted_kind is None else self._adopted_kind

    @staticmethod
    def is_loaded() -> bool:
        """Return whether this process has a running R."""
        embedded = sys.modules.get("rpy2.rinterface_lib.embedded")
        return hasattr(_rinterface(), "initr") and embedded is not None and embedded.isready()

    def note_start(self) -> None:
        """Record that this thread has just started R, perhaps with a kind from `.Rprofile`."""
        RGenerator._thread = threading.current_thread()
        RGenerator._kind_at_start = int(self.get_state()[0])

    def _is_usable(self) -> bool:
        return threading.current_thread() is self._thread and self.is_loaded()

    def seed(self, bits: bytes) -> None:
        """Fill the generator's whole state from `bits`."""
        if not self._is_usable():
            return
        kind = self.kind
        state = state_of(bits, kind)
        # `set.seed` also discards a normal variate that Box-Muller keeps outside the state.
        if state is None or kind // 100 % 100 == _BOX_MULLER:
            _rinterface().baseenv["set.seed"](seed_of(bits))
        if state is not None:
            _assign_state(state)

    def get_state(self) -> np.ndarray:
        """Return a copy of `.Random.seed`. It is empty in a thread other than R's."""
        if not self._is_usable():
            return np.empty(0, np.int32)
        rinterface = _rinterface()
        if _STATE_NAME not in rinterface.globalenv:
            # R would do the same at its next draw. Only a state shows which kind R has.
            rinterface.baseenv["set.seed"](rinterface.NULL)
        return np.array(rinterface.globalenv[_STATE_NAME].memoryview(), np.int32)

    def set_state(self, state: np.ndarray) -> None:
        """Restore a state that `get_state` has returned."""
        if len(state) and self._is_usable():
            _assign_state(state)

    def adopt_kind(self) -> bool:
        """Make R's present kind the one that `seed` selects. Return whether that is a change."""
        state = self.get_state()
        if not len(state) or state[0] == self.kind:
            return False
        self._adopted_kind = int(state[0])
        return True


def can_start_r() -> bool:
    """Return whether rpy2 is imported far enough for `calling_after_r_starts`."""
    return hasattr(_rinterface(), "_post_initr_setup")


@contextmanager
def calling_after_r_starts(callback: Callable[[], None]) -> Iterator[None]:
    """Within this block, call `callback` at the end of each call of rpy2's `initr`.

    A private helper of `initr` is patched, since the user's code may hold `initr` itself already.
    """
    real_setup = _rinterface()._post_initr_setup

    def setup() -> None:
        real_setup()
        callback()

    with patched(_rinterface(), "_post_initr_setup", setup):
        yield


def _rinterface() -> ModuleType:
    """Return the module `rpy2.rinterface`, or an empty module if it has not been imported."""
    return sys.modules.get("rpy2.rinterface") or _EMPTY_MODULE


def _assign_state(state: np.ndarray) -> None:
    rinterface = _rinterface()
    rinterface.globalenv[_STATE_NAME] = rinterface.IntSexpVector.from_memoryview(state.data)
