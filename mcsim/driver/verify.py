"""Whether a study is still that of a store without its files, as those of format 1 are.

Some of the stored replications are run again, and must agree to within rounding.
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

CELLS, MOST_REPS = 4, 20  # for each method. At least one replication is run in each of these cells
SECONDS = 2  # after which a cell's trial ends with the replication in hand
TOLERANCE = 1e-6  # of a result's largest value


def replayed_differently(experiment: CheckedExperiment, path: Path, latest: Revision) -> set[str]:
    """The methods that disagree."""
    old = latest.manifest
    on_trial = np.array([[is_unverified(step) for step in row] for row in old.steps])
    on_trial = on_trial[:, 1:] | on_trial[:, :1]
    if not on_trial.any():
        return set()
    store, differing = Store(path), set()
    study = experiment.study_over(old.grid, old.methods)
    for cell, row in enumerate(on_trial):
        steps = study.cells[cell].methods if cell in study.cells else [None] * len(row)
        row &= [
            bool(step and seen)
            for step, seen in zip(steps, store.manifest.layout.observed_shapes[cell], strict=True)
        ]
    with closing(
        RunnerSupervisor(experiment.packed(old.grid, old.methods), threading.Event())
    ) as supervisor:
        for cell in _spread_over(on_trial):
            block = _first_block(store, cell)
            todo = on_trial[cell] & (block.status != NOT_RUN) & (block.status != FAILED)
            rows = np.flatnonzero(todo.any(axis=1))[:MOST_REPS]
            if len(rows):
                report = supervisor.run(Task(cell, block.start + rows, todo[rows], SECONDS))
                differing |= {
                    o.method for o in report.method_results if not _agrees(store, cell, block, o)
                }
    return differing


def _spread_over(on_trial: np.ndarray) -> list[int]:
    """For each method its first cell, its last, and some between."""
    chosen = set()
    for cells in filter(len, map(np.flatnonzero, on_trial.T)):
        chosen |= set(cells[np.linspace(0, len(cells) - 1, CELLS).astype(int)].tolist())
    return sorted(chosen)


def _first_block(store: Store, cell: int) -> ResultBlock:
    manifest = store.manifest
    blocks = list(map(manifest.block_reps, range(manifest.blocks_per_cell)))
    start = next((reps.start for reps in blocks if store.holds_any(cell, reps)), 0)
    return store.read(cell, range(start, start + max(manifest.block, MOST_REPS)))


def _agrees(store: Store, cell: int, block: ResultBlock, again: MethodResults) -> bool:
    layout, method = store.manifest.layout, store.manifest.methods.index(again.method)
    if again.shapes.keys() != layout.shapes[cell][method].keys() or FAILED in again.status:
        return False
    for name, values in again.values.items():
        stored = block.values[name][again.reps - block.start, method]
        scale = np.abs(stored[np.isfinite(stored)]).max(initial=0)
        found = layout.spread(name, again.shapes[name], values)
        # A duality gap or a residual is rounding alone.
        if not np.allclose(found, stored, 0, max(TOLERANCE * scale, 1e-12), equal_nan=True):
            return False
    return True
