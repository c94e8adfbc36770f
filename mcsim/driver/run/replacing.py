"""Decide how many replications a run computes when it discards more than it was asked for.

docs/glossary.md defines experiment, store, cell and revision.
"""

import numpy as np

from mcsim.common.types import LogFunction
from mcsim.engine.store.revisions import (
    Revision,
    is_registered,
)
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import CellKey
from mcsim.engine.study.results import FAILED, NOT_RUN
from mcsim.engine.usercode.identity import NOT_APPLICABLE
from mcsim.experiment.checked import CheckedExperiment


def reps_to_compute(experiment: CheckedExperiment, store: Store, log: LogFunction) -> list[int]:
    """Return how many replications a run must complete in each cell of the store.

    That is the number that the experiment asks for. But a revision discards all of a method's
    results in a cell or none, so the run also replaces any discarded ones beyond that number.
    """
    reps = experiment.reps_in(store.manifest.grid)
    grid = store.manifest.grid
    shortened = {cell for cell, count in enumerate(reps) if 0 < count < grid.reps[cell]}
    if not shortened or is_registered(store.path, store.revision):
        return reps
    before = Store(store.path)
    for key in before.manifest.grid.numbers:
        cell = grid.numbers.get(store.revision.present_key(key))
        if cell is not None and cell in shortened:
            reps[cell] = max(reps[cell], _count_up_to_last_discarded(before, key, store.revision))
    if reps != experiment.reps_in(grid):
        log(
            f"The store has up to {max(reps):,} replications in a cell, which is more than were "
            "asked for. They are computed again too, so that none is lost. To try a change on a "
            "few replications, use another --out."
        )
    return reps


def _count_up_to_last_discarded(before: Store, key: CellKey, revision: Revision) -> int:
    """Return one more than the last replication of a cell that `revision` discards, or else 0."""
    manifest = before.manifest
    cell = manifest.grid.numbers[key]
    number = before.revision.number
    loses_all = [not revision.accepts(number, key, name) for name in manifest.methods]
    loses_failures = [not revision.accepts_failures(number, key, name) for name in manifest.methods]
    has_applied = [step != NOT_APPLICABLE for step in manifest.steps[cell][1:]]
    if not any(loses_failures):
        return 0
    for reps in map(manifest.block_reps, reversed(range(manifest.blocks_per_cell))):
        if before.holds_any(cell, reps):
            status = before.read(cell, reps, ()).status
            is_lost = ((status != NOT_RUN) & loses_all) | ((status == FAILED) & loses_failures)
            rows = np.flatnonzero((is_lost & has_applied).any(axis=1))
            if len(rows):
                return reps.start + int(rows[-1]) + 1
    return 0
