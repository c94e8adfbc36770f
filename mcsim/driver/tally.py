"""Counts of what a store holds: outcomes, messages and seconds."""

from collections import Counter

import numpy as np

from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.results import FAILED, WARNED, MethodResults, ResultBlock

MESSAGES_KEPT = 200


class Tally:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest, shape = manifest, (len(manifest.cells), len(manifest.methods))
        self.counts = np.zeros((*shape, FAILED + 1), np.int64)  # by status
        self._timed = np.zeros(shape, np.int64)  # results of format 1 have no times
        self._seconds = np.zeros((*shape, 2))  # the simulation's, and the method's own
        # By method, status and text: how often, and the first (cell, replication).
        self.messages: Counter[tuple[int, int, str]] = Counter()
        self.examples: dict[tuple[int, int, str], tuple[int, int]] = {}

    def add_block(self, cell: int, block: ResultBlock) -> None:
        for method, name in enumerate(self.manifest.methods):
            self.add(cell, block.method_results(method, name, {}, self.manifest.layout))

    def add(self, cell: int, method_results: MethodResults) -> None:
        method = self.manifest.methods.index(method_results.method)
        self.counts[cell, method] += np.bincount(method_results.status, minlength=FAILED + 1)
        self._timed[cell, method] += np.count_nonzero(~np.isnan(method_results.seconds[:, 0]))
        self._seconds[cell, method] += np.nansum(method_results.seconds, axis=0, dtype=float)
        failed = set(method_results.reps[method_results.status == FAILED].tolist())
        for replication, text in method_results.messages.items():
            key = method, FAILED if replication in failed else WARNED, text
            if key in self.messages or len(self.messages) < MESSAGES_KEPT:
                self.messages[key] += 1
                self.examples.setdefault(key, (cell, replication))

    def total_of(self, status: int) -> int:
        return int(self.counts[..., status].sum())

    @property
    def untimed(self) -> int:
        return int(self.counts.sum() - self._timed.sum())

    def total_seconds(self, cell: int | slice = slice(None)) -> np.ndarray:
        """Of the simulation and then of each method."""
        return _by_step(self._seconds[cell, :, 0], self._seconds[cell, :, 1])

    def mean_seconds(self, cell: int | slice = slice(None)) -> np.ndarray:
        """Likewise. NaN for what has not been timed."""
        with np.errstate(invalid="ignore"):
            return self.total_seconds(cell) / _by_step(self._timed[cell], self._timed[cell])


def _by_step(simulation: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Sums over cells. Every method records the simulation, which counts once."""
    return np.array([simulation.max(axis=-1).sum(), *np.atleast_2d(own).sum(axis=0)])
