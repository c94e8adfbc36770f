"""Split the missing replications (the backlog) into tasks, sized by each cell's measured cost.

A cell's *cost* is the seconds that one replication takes. Nothing is timed in advance: a cell
starts with tasks of one replication, and its later tasks grow as its cost becomes known.

The constants below are rules of thumb, and are safe to tune: a replication's random numbers do not
depend on the task that it is in. docs/glossary.md defines cell, task, driver and worker.
"""

import math
import time

import numpy as np

from mcsim.driver.backlog import Backlog
from mcsim.engine.cluster.dispatcher import FinishedTask
from mcsim.engine.runner.tasks import Task

# A task is planned to last long enough for the driver to keep up with all workers, and no longer.
USUAL_TASK_SECONDS = 3
SECONDS_PER_WORKER = 0.1  # with many workers, a task lasts this time multiplied by their number
MAX_TASK_SECONDS = 30
MIN_TASK_SECONDS = 0.1  # towards the end of a run, tasks shrink down to this
OVERRUN_RATIO = 1.5  # at this multiple of its planned time, a task returns unfinished

MAX_TASK_RESULTS = 50_000  # replications times methods, unless the spec gives `block`
MAX_TASK_BYTES = 4_000_000  # a task ends early once its results are this large
# A task has at most this many times the replications from which its cell's cost was measured.
MAX_EXTRAPOLATION = 8

_TINY_SECONDS = 1e-7  # a floor under any time by which another is divided


class TaskPlanner:
    """Chooses the cell and the size of each task, and learns the cells' costs from the results."""

    def __init__(self, backlog: Backlog) -> None:
        manifest = backlog.store.manifest
        self.backlog = backlog
        default_max_reps = max(MAX_TASK_RESULTS // len(manifest.methods), 1)
        self._max_task_reps = int(manifest.spec.get("block") or default_max_reps)

        # By cell: the replications that this run has finished, the seconds that they took, and when
        # the first task was handed out.
        cell_count = len(manifest.cells)
        self._timed_reps = np.zeros(cell_count, np.int64)
        self._seconds = np.zeros(cell_count)
        self._first_task_times = np.full(cell_count, np.nan)

    def _costs(self) -> np.ndarray:
        """Estimate each cell's cost.

        Until a cell has finished a replication, use the time since its first task was sent, as a
        lower bound. The cost is NaN if the cell has had no task.
        """
        measured = self._seconds / np.maximum(self._timed_reps, 1)
        lower_bound = time.monotonic() - self._first_task_times
        return np.maximum(np.where(self._timed_reps > 0, measured, lower_bound), _TINY_SECONDS)

    @property
    def useful_workers(self) -> int:
        """How many workers the remaining replications could keep busy for a usual task's time."""
        # A replication fills at most one task, and is assumed to fill one until its cell is timed.
        tasks_per_rep = np.minimum(self._costs() / USUAL_TASK_SECONDS, 1)
        tasks_per_rep = np.where(self._timed_reps > 0, tasks_per_rep, 1)
        return int(np.ceil((self.backlog.total - self.backlog.done) * tasks_per_rep).sum())

    def next_task(self, workers: int, preferred_cell: int | None = None) -> Task | None:
        """Take the next task from the backlog. Returns None if no replication is waiting."""
        if not self.backlog.waiting.any():
            return None
        workers = max(workers, 1)
        costs = self._costs()
        seconds_left = max(np.nansum(self.backlog.waiting * costs) / workers, _TINY_SECONDS)
        cell = self._choose_cell(costs, seconds_left, preferred_cell)
        seconds = _planned_seconds(workers, seconds_left)

        reps = 1
        if self._timed_reps[cell]:
            trusted_reps = MAX_EXTRAPOLATION * int(self._timed_reps[cell])
            reps = min(int(seconds / costs[cell]), trusted_reps, self._max_task_reps)
        elif math.isnan(costs[cell]):  # this is the cell's first task
            self._first_task_times[cell] = time.monotonic()
        task = self.backlog.take(cell, max(reps, 1))
        return task._replace(seconds=OVERRUN_RATIO * seconds, nbytes=MAX_TASK_BYTES)

    def _choose_cell(
        self, costs: np.ndarray, seconds_left: float, preferred_cell: int | None
    ) -> int:
        """Return the most urgent of the cells that have replications waiting.

        Cells that have had no task come first, and then the preferred cell. Otherwise all cells
        advance together, except that a costly cell runs ahead, so that it does not finish last.
        """
        waiting = self.backlog.waiting
        # The fraction of the cell that is waiting, plus a head start that grows with its cost.
        urgency = waiting / np.maximum(self.backlog.total, 1) + 2 * costs / seconds_left
        if preferred_cell is not None and self._timed_reps[preferred_cell]:
            urgency[preferred_cell] = np.finfo(float).max
        urgency[np.isnan(costs)] = np.inf
        return int(np.where(waiting > 0, urgency, -1).argmax())

    def record_result(self, finished: FinishedTask) -> None:
        """Pass a task's results on to the backlog, and update the cell's cost with their times."""
        task, result, retried = finished
        finished_count = self.backlog.record_results(task, result.method_results, retried)
        self._timed_reps[task.cell] += finished_count
        self._seconds[task.cell] += result.seconds


def _planned_seconds(workers: int, seconds_left: float) -> float:
    """Return how long a task should last. It is shorter towards the end of the run."""
    full_length = min(max(SECONDS_PER_WORKER * workers, USUAL_TASK_SECONDS), MAX_TASK_SECONDS)
    return min(max(seconds_left / 2, MIN_TASK_SECONDS), full_length)
