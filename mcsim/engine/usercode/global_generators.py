"""The Mersenne twisters that code draws from without naming one: seeding, saving and restoring.

They are those of np.random, which scipy uses too, of `random`, and numba's two. Each gets 128 bits
or more, since among a million seeds of 32 bits about a hundred would repeat.
"""

import ctypes
import functools
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

_KEY_BYTES = 624 * 4
_BATCH = 32  # replications

# np.random.seed costs as much as a cheap step, so the state is written whole: it is
# 624 words, and then the position among them.
_twister = np.random.MT19937(0)
_state = (ctypes.c_char * (_KEY_BYTES + 4)).from_address(_twister.ctypes.state_address)
_AT_END = (624).to_bytes(4, sys.byteorder)


def seed_twisters(
    seed: int, replication: int, stream: tuple[int, ...], with_pythons: bool = True
) -> bytes:
    """Those of np.random and `random`. Returns 128 further bits."""
    key, pythons, further = _batch(seed, replication // _BATCH, stream)[replication % _BATCH]
    _state.raw = key
    set_bit_generator(_twister)  # which also drops a normal that was drawn ahead
    if with_pythons:
        random.seed(pythons)
    return further


@functools.lru_cache(maxsize=64)
def _batch(seed: int, number: int, stream: tuple[int, ...]) -> list[tuple[bytes, int, bytes]]:
    source = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(number, *stream)))
    rows = [row.tobytes() for row in source.random_raw((_BATCH, (_KEY_BYTES + 32) // 8))]
    return [(row[:-32] + _AT_END, int.from_bytes(row[-32:-16]), row[-16:]) for row in rows]


def _numbas() -> list[tuple[Any, int]]:
    helper: Any = sys.modules.get("numba._helperlib")
    pointers = (helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr()) if helper else ()
    return [(helper, pointer) for pointer in pointers]


def seed_numba(bits: bytes) -> None:
    """With 256 of them. It does nothing unless numba has been imported."""
    for (helper, pointer), half in zip(_numbas(), (bits[:16], bits[16:]), strict=False):
        helper.rnd_seed(pointer, half)


@contextmanager
def twisters_restored() -> Iterator[None]:
    twister, numpys = get_bit_generator(), np.random.get_state(legacy=False)
    pythons = random.getstate()
    numbas = [(helper, pointer, helper.rnd_get_state(pointer)) for helper, pointer in _numbas()]
    try:
        yield
    finally:
        set_bit_generator(twister)
        np.random.set_state(numpys)
        random.setstate(pythons)
        for helper, pointer, state in numbas:
            helper.rnd_set_state(pointer, state)
