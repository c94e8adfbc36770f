"""Counts of what a store holds: outcomes, messages and seconds."""

from collections import Counter

import numpy as np

from ..store.manifest import Manifest
from ..study.results import FAILED, WARNED, Block, Outcomes

MESSAGES_KEPT = 200


class Tally:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest, shape = manifest, (len(manifest.cells), len(manifest.methods))
        self.counts = np.zeros((*shape, FAILED + 1), np.int64)  # by status
        self.timed = np.zeros(shape, np.int64)  # results of format 1 have no times
        self.seconds = np.zeros((*shape, 2))  # a method's share of the simulation, and its own
        # By method, status and text: how often, and the first (cell, replication).
        self.messages: Counter[tuple[int, int, str]] = Counter()
        self.examples: dict[tuple[int, int, str], tuple[int, int]] = {}

    def add_block(self, cell: int, block: Block) -> None:
        for method, name in enumerate(self.manifest.methods):
            self.add(cell, block.outcomes(method, name, {}, self.manifest.layout))

    def add(self, cell: int, outcomes: Outcomes) -> None:
        method = self.manifest.methods.index(outcomes.method)
        self.counts[cell, method] += np.bincount(outcomes.status, minlength=FAILED + 1)
        self.timed[cell, method] += np.count_nonzero(~np.isnan(outcomes.seconds[:, 0]))
        self.seconds[cell, method] += np.nansum(outcomes.seconds, axis=0, dtype=float)
        failed = set(outcomes.reps[outcomes.status == FAILED].tolist())
        for replication, text in outcomes.messages.items():
            key = method, FAILED if replication in failed else WARNED, text
            if key in self.messages or len(self.messages) < MESSAGES_KEPT:
                self.messages[key] += 1
                self.examples.setdefault(key, (cell, replication))

    def total_of(self, status: int) -> int:
        return int(self.counts[..., status].sum())

    def step_seconds(self, cell: int | slice = slice(None)) -> np.ndarray:
        """The mean of the simulation and then of each method. NaN for what has not been timed."""
        methods = len(self.manifest.methods)
        seconds = self.seconds[cell].reshape(-1, methods, 2).sum(axis=0)
        timed = self.timed[cell].reshape(-1, methods).sum(axis=0)
        with np.errstate(invalid="ignore"):
            return np.array([seconds[:, 0].sum() / timed.max(), *(seconds[:, 1] / timed)])
