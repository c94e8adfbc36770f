"""The generators of `SeedSequence(seed, spawn_key=(replication, *stream))`, made quickly.

numpy hashes one such key in 20 µs, which is most of what a cheap replication costs. That hash never
changes, so here it is applied to a run of replications at once.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

RUN = 256
_POOL = 4


def generator(seed: int, replication: int, *stream: int) -> np.random.Generator:
    run, place = divmod(int(replication), RUN)
    seeds: Any = Seeds(seed, (replication, *stream), _states(seed, run, stream)[place])
    return np.random.Generator(np.random.PCG64(seeds))


class Seeds(ISpawnableSeedSequence):
    """Knows what PCG64 asks for, and leaves all else to the real sequence."""

    def __init__(self, seed: int, key: tuple[int, ...], state: np.ndarray) -> None:
        self.entropy, self.spawn_key, self._state = seed, key, state

    @functools.cached_property
    def _real(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.entropy, spawn_key=self.spawn_key)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        is_known = n_words == len(self._state) and dtype is np.uint64
        return self._state.copy() if is_known else self._real.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._real.spawn(n_children)


@functools.lru_cache(maxsize=64)
def _states(seed: int, run: int, stream: tuple[int, ...]) -> np.ndarray:
    """PCG64's four words for each replication of a run."""
    pool = [np.full(RUN, word, np.uint32) for word in np.random.SeedSequence(seed).pool]
    words = [run * RUN + np.arange(RUN, dtype=np.uint32)]
    for key in stream:
        halves = [key % 2**32, key >> 32] if key >> 32 else [key]
        words += [np.full(RUN, half, np.uint32) for half in halves]
    constants = _constants(0x43B0D7E5, 0x931E8875, used=_POOL**2)  # the seed's pool used those
    for word, i in itertools.product(words, range(_POOL)):
        pool[i] = _fold(0xCA01F9DD * pool[i] - 0x4973F715 * _hash(word, *next(constants)))
    constants = _constants(0x8B51F9DD, 0x58F38DED, used=0)
    state = np.column_stack([_hash(word, *next(constants)) for word in pool * 2])
    return state.astype("<u4").view("<u8").astype(np.uint64)


def _constants(first: int, factor: int, used: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise(first * factor**i % 2**32 for i in itertools.count(used))


def _hash(words: np.ndarray, mask: int, factor: int) -> np.ndarray:
    return _fold((words ^ mask) * factor)


def _fold(words: np.ndarray) -> np.ndarray:
    return words ^ (words >> 16)
