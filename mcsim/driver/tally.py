"""Count a store's results by status, together with their messages and their computing times.

A `Backlog` fills its tally as it reads the store, and again as new results arrive. `mcsim status`,
the checks for a broken study and the cost estimate all read from it.

In arrays by step, 0 is the simulation and m + 1 is method m. docs/glossary.md defines store, cell,
step and block.
"""

import re
from collections import Counter

import numpy as np

from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.results import FAILED, WARNED, MethodResults, ResultBlock

MAX_DISTINCT_MESSAGES = 200  # further distinct messages are not counted
ALL_CELLS = slice(None)
_SIMULATION_TIME, _METHOD_TIME = 0, 1  # the columns of `MethodResults.seconds`
# How mcsim, Python, R, C, C++ and torch report a lack of memory. A GPU's memory is another matter.
_OUT_OF_MEMORY = re.compile(
    r"--memory|^\w*(?<!OutOf)MemoryError|can(?:not|'t) allocate (?:memory|vector)|std::bad_alloc",
    re.IGNORECASE,
)

MessageKey = tuple[int, int, str]  # the method's number, FAILED or WARNED, and the message


class Tally:
    """Running totals of results, by cell and method.

    Each method counts once per replication, however many values it returns. Duplicates are not
    detected, so the caller must add each result only once.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        shape = len(manifest.cells), len(manifest.methods)
        # By cell, method and status. A status is a small integer, and `FAILED` is the highest.
        self.counts = np.zeros((*shape, FAILED + 1), np.int64)
        self.message_counts: Counter[MessageKey] = Counter()
        self.first_occurrences: dict[MessageKey, tuple[int, int]] = {}  # (cell, replication)
        self.out_of_memory_count = 0  # the results that have failed for lack of memory
        self.slowest_seconds = 0.0  # the longest replication in the blocks that were added
        # How many results have a time. Those from a store of format 1 (the oldest) have none.
        self._timed_counts = np.zeros(shape, np.int64)
        self._seconds = np.zeros((*shape, 2))  # by cell, method and column of `seconds`

    def add_block(self, cell: int, block: ResultBlock) -> None:
        """Count all methods' results in a block of replications that was read from the store."""
        for method, name in enumerate(self.manifest.methods):
            # With no shapes ({}), the values are left out. Counting does not need them.
            self.add(cell, block.method_results(method, name, {}, self.manifest.layout))
        seconds = np.nan_to_num(block.seconds)  # by replication, method and column
        simulation = seconds[..., _SIMULATION_TIME].max(axis=1)
        by_replication = simulation + seconds[..., _METHOD_TIME].sum(axis=1)
        self.slowest_seconds = float(by_replication.max(initial=self.slowest_seconds))

    def add(self, cell: int, results: MethodResults) -> None:
        """Count one method's results."""
        method = self.manifest.methods.index(results.method)
        self.counts[cell, method] += np.bincount(results.status, minlength=FAILED + 1)
        is_timed = ~np.isnan(results.seconds[:, _SIMULATION_TIME])
        self._timed_counts[cell, method] += np.count_nonzero(is_timed)
        self._seconds[cell, method] += np.nansum(results.seconds, axis=0, dtype=float)

        failed_reps = set(results.reps[results.status == FAILED].tolist())
        for replication, message in results.messages.items():
            status = FAILED if replication in failed_reps else WARNED
            if status == FAILED and _OUT_OF_MEMORY.search(message):
                self.out_of_memory_count += 1
            key = method, status, message
            if key in self.message_counts or len(self.message_counts) < MAX_DISTINCT_MESSAGES:
                self.message_counts[key] += 1
                self.first_occurrences.setdefault(key, (cell, replication))

    def count_with_status(self, status: int) -> int:
        """Return how many results have this status, over all cells and methods."""
        return int(self.counts[..., status].sum())

    @property
    def untimed_count(self) -> int:
        """How many results have no time on record."""
        return int(self.counts.sum() - self._timed_counts.sum())

    def total_seconds(self, cell: int | slice = ALL_CELLS) -> np.ndarray:
        """Return the total time of each step: the simulation, and then each method."""
        seconds = self._seconds[cell]
        return _sum_by_step(seconds[..., _SIMULATION_TIME], seconds[..., _METHOD_TIME])

    def mean_seconds(self, cell: int | slice = ALL_CELLS) -> np.ndarray:
        """Return each step's mean time in one replication, or NaN if it has not been timed."""
        timed_counts = _sum_by_step(self._timed_counts[cell], self._timed_counts[cell])
        with np.errstate(invalid="ignore"):
            return self.total_seconds(cell) / timed_counts


def _sum_by_step(simulation: np.ndarray, methods: np.ndarray) -> np.ndarray:
    """Sum over cells, giving a total for the simulation and then one for each method.

    Both arrays are indexed by (cell, method), or by method alone. Every method's result records the
    simulation's time too. To count the simulation only once, take the largest of those records.
    """
    return np.array([simulation.max(axis=-1).sum(), *np.atleast_2d(methods).sum(axis=0)])
