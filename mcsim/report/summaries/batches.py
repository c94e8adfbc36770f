"""Reading a cell's results in bounded memory."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Protocol

import numpy as np

from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.results import ResultBlock
from mcsim.report.summaries.operands import AlignedOperands

# Slabs do not depend on the store's blocks, so neither does the rounding of any figure.
SLAB_BYTES = 8_000_000
HELD_BYTES = 200_000_000


class Results(Protocol):
    """A store, or a dataset that came of one."""

    manifest: Manifest

    def read(
        self, cell: int, reps: range, results: Collection[str] | None = None
    ) -> ResultBlock: ...

    def runs(self, cell: int) -> list[bool]: ...


def slabs(
    results: Results, cell: int, reps: int, names: Collection[str] | None = None
) -> Iterator[ResultBlock]:
    size = max(SLAB_BYTES // results.manifest.layout.replication_bytes, 1)
    for start in range(0, reps, size):
        block = results.read(cell, range(start, min(start + size, reps)), names)
        if block.status.any():
            yield block


def held(
    results: Results,
    reading: AlignedOperands,
    terms: Callable[[ResultBlock], Sequence[np.ndarray]],
    reps: int,
    most: int = 0,
) -> Iterator[np.ndarray]:
    """Each entry's (terms, replications), up to the last that has run.

    It holds only as many entries at a time as fit, if each had `most` replications.
    """
    count = len(terms(reading.cell.nothing))
    width = max(HELD_BYTES // (8 * count * max(reps, most, 1)), 1)
    for first in range(0, reading.size, width):
        values, filled = np.empty((min(width, reading.size - first), count, reps)), 0
        for block in slabs(results, reading.cell.number, reps, reading.results):
            values[..., filled : block.start] = np.nan
            filled = block.start + len(block.status)
            for place, term in enumerate(reading.flat(terms(block), block)):
                values[:, place, block.start : filled] = term[:, first : first + width].T
        yield from values[..., :filled]
