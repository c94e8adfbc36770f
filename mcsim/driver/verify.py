"""Check that an experiment still gives the results in an old store, by recomputing a few of them.

mcsim normally detects changed code by comparing the study's files with the store's copies. A store
of format 1 (the oldest) has no copies, so its steps are *unverified*. A few replications in a few
cells are then computed again, and must match the stored results to within rounding error.

docs/glossary.md defines experiment, store, cell, step, block and revision.
"""

import threading
from contextlib import closing
from pathlib import Path

import numpy as np

from mcsim.engine.runner.supervisor import RunnerSupervisor
from mcsim.engine.runner.tasks import Task
from mcsim.engine.store.revisions import Revision
from mcsim.engine.store.store import Store
from mcsim.engine.study.results import FAILED, NOT_RUN, MethodResults, ResultBlock
from mcsim.engine.usercode.identity import is_unverified
from mcsim.experiment.checked import CheckedExperiment

# Raising these three makes the check more thorough, and delays the start of the run.
CELLS_PER_METHOD = 4  # how many cells are tried. At least one replication runs in each
MAX_REPS_PER_CELL = 20
SECONDS_PER_CELL = 2  # after this time, no further replication of the cell is started
RELATIVE_TOLERANCE = 1e-6  # as a fraction of a result's largest value
# Some results consist of rounding error alone, such as a duality gap or a residual.
MIN_TOLERANCE = 1e-12


def methods_that_replay_differently(
    experiment: CheckedExperiment, path: Path, latest: Revision
) -> set[str]:
    """Return the unverified methods whose results now differ from those in the store."""
    manifest = latest.manifest
    unverified_steps = np.array([[is_unverified(step) for step in row] for row in manifest.steps])
    unverified_simulation = unverified_steps[:, :1]  # step 0, whose data every method uses
    unverified_methods = unverified_steps[:, 1:]
    needs_check = unverified_methods | unverified_simulation  # by cell and method
    if not needs_check.any():
        return set()

    # A method can be checked only where it still applies, and where it has a stored success.
    store = Store(path)
    study = experiment.study_over(manifest.grid, manifest.methods)
    for cell in range(len(manifest.cells)):
        if cell not in study.cells:
            needs_check[cell] = False
            continue
        still_applies = [step is not None for step in study.cells[cell].methods]
        has_success = list(map(bool, store.manifest.layout.observed_shapes[cell]))
        needs_check[cell] &= still_applies
        needs_check[cell] &= has_success

    differing = set()
    packed_study = experiment.packed(manifest.grid, manifest.methods)
    with closing(RunnerSupervisor(packed_study, threading.Event())) as supervisor:
        for cell in _choose_cells(needs_check):
            block = _read_first_results(store, cell)
            todo = needs_check[cell] & (block.status != NOT_RUN) & (block.status != FAILED)
            rows = np.flatnonzero(todo.any(axis=1))[:MAX_REPS_PER_CELL]
            if not len(rows):
                continue
            task = Task(cell, block.start + rows, todo[rows], SECONDS_PER_CELL)
            for replayed in supervisor.run(task).method_results:
                if not _agrees(store, cell, block, replayed):
                    differing.add(replayed.method)
    return differing


def _choose_cells(needs_check: np.ndarray) -> list[int]:
    """Choose, for each method, the first and last cells that need a check, and some between."""
    chosen = set()
    for by_cell in needs_check.T:
        cells = np.flatnonzero(by_cell)
        if len(cells):
            evenly_spaced = np.linspace(0, len(cells) - 1, CELLS_PER_METHOD).astype(int)
            chosen.update(cells[evenly_spaced].tolist())
    return sorted(chosen)


def _read_first_results(store: Store, cell: int) -> ResultBlock:
    """Read the first of a cell's blocks (chunks of replications) that has results.

    If the block is shorter than `MAX_REPS_PER_CELL`, read past its end to reach that number.
    """
    manifest = store.manifest
    blocks = map(manifest.block_reps, range(manifest.blocks_per_cell))
    start = next((reps.start for reps in blocks if store.holds_any(cell, reps)), 0)
    return store.read(cell, range(start, start + max(manifest.block, MAX_REPS_PER_CELL)))


def _agrees(store: Store, cell: int, block: ResultBlock, replayed: MethodResults) -> bool:
    """Return whether a method's replayed results equal those in the stored `block`."""
    layout = store.manifest.layout
    method = store.manifest.methods.index(replayed.method)
    if replayed.shapes.keys() != layout.shapes[cell][method].keys() or FAILED in replayed.status:
        return False
    for name, values in replayed.values.items():
        stored = block.values[name][replayed.reps - block.start, method]
        scale = np.abs(stored[np.isfinite(stored)]).max(initial=0)
        tolerance = max(RELATIVE_TOLERANCE * scale, MIN_TOLERANCE)
        # Give the new values the dimensions of the stored array, which all methods have in common.
        new = layout.spread(name, replayed.shapes[name], values)
        if not np.allclose(new, stored, rtol=0, atol=tolerance, equal_nan=True):
            return False
    return True
