"""Reading a cell's results in bounded memory.

A *cell* is one combination of the study's settings, and an *entry* is one element of a result.
`read_batches` gives all entries of a few replications at a time, which suits running sums.
`read_by_entry` gives all replications of one entry at a time, which a quantile needs.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Protocol

import numpy as np

from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.results import ResultBlock
from mcsim.report.summaries.operands import AlignedOperands

# The size of a batch. Running sums are added batch by batch, so changing the size changes the last
# bits of estimates. The size is independent of the store's chunks, so chunking cannot change them.
BATCH_BYTES = 8_000_000
# The most that `read_by_entry` holds in memory, unless a single entry needs more. This affects only
# memory use and speed.
HELD_BYTES = 200_000_000


class ResultSource(Protocol):
    """Where results are read from: a store, or a dataset that was loaded from one."""

    manifest: Manifest

    def read(self, cell: int, reps: range, results: Collection[str] | None = None) -> ResultBlock:
        """Return the named results, by default all, of some replications of a cell."""

    def runs(self, cell: int) -> list[bool]:
        """Return, for each method, whether the last run asked for it in this cell."""


def read_batches(
    results: ResultSource, cell: int, reps: int, names: Collection[str] | None = None
) -> Iterator[ResultBlock]:
    """Yield a cell's first `reps` replications in batches. Skip a batch if none of it has run."""
    size = max(BATCH_BYTES // results.manifest.layout.replication_bytes, 1)
    for start in range(0, reps, size):
        batch = results.read(cell, range(start, min(start + size, reps)), names)
        if batch.status.any():  # the status 0 means "not run"
            yield batch


def read_by_entry(
    results: ResultSource,
    operands: AlignedOperands,
    terms_of: Callable[[ResultBlock], Sequence[np.ndarray]],
    reps: int,
    budget_reps: int = 0,
) -> Iterator[np.ndarray]:
    """Yield an array (terms, replications) for each entry of the operands.

    The *terms* are what each replication contributes to an estimate, and `terms_of` computes them
    for a batch. The arrays end with the last batch in which anything has run, so they may be
    shorter than `reps`.

    The cell is read in several passes, each for as many entries as fit in `HELD_BYTES`. For that
    purpose, an entry counts as having the larger of `reps` and `budget_reps` replications.
    """
    term_count = len(terms_of(operands.cell.empty_batch))
    entries_per_pass = max(HELD_BYTES // (8 * term_count * max(reps, budget_reps, 1)), 1)
    for first in range(0, operands.size, entries_per_pass):
        stop = min(first + entries_per_pass, operands.size)
        values = np.empty((stop - first, term_count, reps))
        filled = 0
        for batch in read_batches(results, operands.cell.number, reps, operands.result_names):
            values[..., filled : batch.start] = np.nan  # the batches that were skipped
            filled = batch.start + len(batch.status)
            for number, term in enumerate(operands.flatten(terms_of(batch), batch)):
                values[:, number, batch.start : filled] = term[:, first:stop].T
        yield from values[..., :filled]
