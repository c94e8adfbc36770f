"""Seeding, saving and restoring the global random generators.

The user's code draws from a global generator when it calls a function such as `np.random.rand()`.
There are four, all Mersenne twisters: that of np.random (which scipy uses too), that of `random`,
and numba's own version of each.

Each is seeded with at least 128 bits, because among a million seeds of 32 bits about a hundred
would repeat. Seeding also has to be fast, because `seeding.py` does it before every *step* (one
call of the user's simulation or method within a replication).
"""

import ctypes
import functools
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import numpy as np
from numpy.random.mtrand import get_bit_generator, set_bit_generator

# A twister's state is 624 words of 32 bits, followed by its position among them.
_KEY_BYTES = 624 * 4
_POSITION_AT_END = (624).to_bytes(4, sys.byteorder)  # the next draw then renews all the words

# The seeds of this many replications are drawn at once. Do not tune it: the batch's number is
# part of the seeds, so another size would change the random numbers of existing studies.
_BATCH = 32

_SEED_BYTES = 16  # the size of the seed for `random`, and of the extra bits for the caller

# Calling np.random.seed would double the time of a cheap step. So np.random is given this twister,
# whose state is overwritten directly in memory. That relies on numpy's private C struct being laid
# out as described above. A mismatch could corrupt memory, and only a test checks for one (in
# tests/engine/usercode/test_random_numbers.py).
_twister = np.random.MT19937(0)
_twister_memory = (ctypes.c_char * (_KEY_BYTES + 4)).from_address(_twister.ctypes.state_address)


def seed_global_generators(
    seed: int, replication: int, stream: tuple[int, ...], with_random_module: bool = True
) -> bytes:
    """Seed np.random and `random` for one step.

    `stream` has the integers that set this step's random numbers apart from other steps'.
    Return 128 further random bits, from which the caller derives the seeds of other generators.
    """
    batch = _batch_of_seeds(seed, replication // _BATCH, stream)
    numpy_state, random_seed, extra_bits = batch[replication % _BATCH]
    _twister_memory.raw = numpy_state
    set_bit_generator(_twister)  # this also discards a normal variate that was drawn in advance
    if with_random_module:
        random.seed(random_seed)
    return extra_bits


@functools.lru_cache(maxsize=64)
def _batch_of_seeds(
    seed: int, batch: int, stream: tuple[int, ...]
) -> list[tuple[bytes, int, bytes]]:
    """Return for each replication: np.random's state, a seed for `random`, and 16 more bytes.

    Any change to how these bytes are drawn or split changes the random numbers of existing studies.
    """
    source = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(batch, *stream)))
    # A row has the twister's words, the seed for `random`, and the caller's extra bits.
    draws_per_row = (_KEY_BYTES + 2 * _SEED_BYTES) // 8  # each raw draw gives 8 bytes
    rows = [row.tobytes() for row in source.random_raw((_BATCH, draws_per_row))]
    return [
        (
            row[:_KEY_BYTES] + _POSITION_AT_END,
            int.from_bytes(row[_KEY_BYTES:-_SEED_BYTES]),
            row[-_SEED_BYTES:],
        )
        for row in rows
    ]


def _numba_generators() -> list[tuple[ModuleType, int]]:
    """Return numba's C helper module with the address of each generator, if numba is imported."""
    helper = sys.modules.get("numba._helperlib")
    if not helper:
        return []
    return [(helper, helper.rnd_get_np_state_ptr()), (helper, helper.rnd_get_py_state_ptr())]


def seed_numba(bits: bytes) -> None:
    """Seed numba's two generators from 256 bits. Do nothing unless numba has been imported.

    `seeding.py` makes those bits by hashing the 128 that `seed_global_generators` returns.
    """
    for (helper, address), half in zip(_numba_generators(), (bits[:16], bits[16:]), strict=False):
        helper.rnd_seed(address, half)


@contextmanager
def global_generators_restored() -> Iterator[None]:
    """Save the states of all four generators, and restore them when this block ends."""
    bit_generator = get_bit_generator()
    numpy_state = np.random.get_state(legacy=False)
    random_state = random.getstate()
    numba_states = [
        (helper, address, helper.rnd_get_state(address)) for helper, address in _numba_generators()
    ]
    try:
        yield
    finally:
        set_bit_generator(bit_generator)
        np.random.set_state(numpy_state)
        random.setstate(random_state)
        for helper, address, state in numba_states:
            helper.rnd_set_state(address, state)
