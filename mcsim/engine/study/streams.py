"""Making the generator that the simulation or a method receives as `rng`, quickly.

`generator(seed, replication, *stream)` gives exactly the numbers of

    np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replication, *stream)))

`stream` is a few integers that make one function's random numbers independent of the others'.

numpy takes 20 µs to hash one such spawn key, which is most of what a cheap replication costs. numpy
never changes that hash, so this module reimplements it, vectorised over a batch of replications.
The constants are named as in numpy/random/bit_generator.pyx, and must keep numpy's values.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

_BATCH = 256  # the keys of this many replications are hashed at once. It affects only speed

_POOL_SIZE = 4  # a `SeedSequence` mixes its input into this many words of 32 bits
_INIT_A = 0x43B0D7E5
_MULT_A = 0x931E8875
_INIT_B = 0x8B51F9DD
_MULT_B = 0x58F38DED
_MIX_MULT_L = 0xCA01F9DD
_MIX_MULT_R = 0x4973F715


def generator(seed: int, replication: int, *stream: int) -> np.random.Generator:
    """Return a new generator for one stream of one replication.

    The numbers equal numpy's only for a seed below 2**128, a replication below 2**32, and stream
    integers below 2**64. These limits are not checked.
    """
    batch, index = divmod(int(replication), _BATCH)
    state = _batch_of_states(seed, batch, stream)[index]
    seeds: Any = Seeds(seed, (replication, *stream), state)  # PCG64's stubs want a `SeedSequence`
    return np.random.Generator(np.random.PCG64(seeds))


class Seeds(ISpawnableSeedSequence):
    """A stand-in for a `SeedSequence` that already has the state which PCG64 will ask for.

    Any other request is passed to a real `SeedSequence`. Do not rename the attributes: stores (the
    saved results of studies) can hold pickles of this class.
    """

    def __init__(self, seed: int, key: tuple[int, ...], state: np.ndarray) -> None:
        self.entropy = seed
        self.spawn_key = key
        self._state = state

    @functools.cached_property
    def _real(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy, spawn_key=self.spawn_key)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        """Return words to seed a bit generator with, as `SeedSequence.generate_state` does."""
        is_precomputed = n_words == len(self._state) and dtype is np.uint64
        return self._state.copy() if is_precomputed else self._real.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> list[Any]:
        """Return independent child sequences, which are real `SeedSequence`s."""
        return self._real.spawn(n_children)


@functools.lru_cache(maxsize=64)
def _batch_of_states(seed: int, batch: int, stream: tuple[int, ...]) -> np.ndarray:
    """Return the four 64-bit words that seed PCG64, with a row for each replication of a batch."""
    # Split the spawn key into 32-bit words. Each is an array with an entry for each replication.
    key_words = [batch * _BATCH + np.arange(_BATCH, dtype=np.uint32)]
    for key in stream:
        # Like numpy, use one word for an integer that fits, and otherwise put the low word first.
        halves = [key % 2**32, key >> 32] if key >> 32 else [key]
        key_words += [np.full(_BATCH, half, np.uint32) for half in halves]

    # Mix those words into the seed's pool. numpy has used the first `_POOL_SIZE**2` constants to
    # make that pool, so they are skipped. The uint32 arithmetic is meant to overflow.
    pool = [np.full(_BATCH, word, np.uint32) for word in np.random.SeedSequence(seed).pool]
    constants = _hash_constants(_INIT_A, _MULT_A, skip=_POOL_SIZE**2)
    for word, i in itertools.product(key_words, range(_POOL_SIZE)):
        hashed = _hash(word, *next(constants))
        pool[i] = _xorshift(_MIX_MULT_L * pool[i] - _MIX_MULT_R * hashed)

    # Hash each word of the pool twice to make eight 32-bit words, and join them in pairs.
    constants = _hash_constants(_INIT_B, _MULT_B, skip=0)
    state = np.column_stack([_hash(word, *next(constants)) for word in pool * 2])
    return state.astype("<u4").view("<u8").astype(np.uint64)


def _hash_constants(first: int, multiplier: int, skip: int) -> Iterator[tuple[int, int]]:
    """Yield each call's constants for `_hash`: neighbours in a geometric sequence modulo 2³²."""
    return itertools.pairwise(first * multiplier**i % 2**32 for i in itertools.count(skip))


def _hash(words: np.ndarray, mask: int, multiplier: int) -> np.ndarray:
    return _xorshift((words ^ mask) * multiplier)


def _xorshift(words: np.ndarray) -> np.ndarray:
    return words ^ (words >> 16)
