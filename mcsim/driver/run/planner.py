"""Cutting a backlog into tasks, by what each cell has been seen to cost."""

import math
import time
from collections import Counter

import numpy as np

from mcsim.driver.backlog import Backlog
from mcsim.engine.runner.progress_log import StepPosition
from mcsim.engine.runner.supervisor import failure_records
from mcsim.engine.runner.tasks import SIMULATION, Task, TaskResult, group_records

# A task lasts long enough that the driver keeps up with all workers, and no longer.
SHORTEST_SECONDS, USUAL_SECONDS, LONGEST_SECONDS = 0.1, 3, 30
SECONDS_PER_WORKER = 0.1
OVERRUN = 1.5  # at this multiple of its planned time, a task hands back the rest
MAX_TASK_RESULTS, MAX_TASK_BYTES = 50_000, 4_000_000
TRUST = 8  # a task is at most this many times the replications on which its cost rests
MAX_LOSSES = 4


class TaskPlanner:
    def __init__(self, backlog: Backlog) -> None:
        self.backlog, manifest = backlog, backlog.store.manifest
        self.methods, cells = manifest.methods, len(manifest.cells)
        self.most = int(manifest.spec.get("block") or max(MAX_TASK_RESULTS // len(self.methods), 1))
        self._seconds, self._timed = np.zeros(cells), np.zeros(cells, np.int64)
        self._first_dealt = np.full(cells, np.nan)
        self._losses: Counter[tuple[int, int]] = Counter()

    def _costs(self) -> np.ndarray:
        """Of a replication: at least its time so far if none is back, and NaN if none is out."""
        so_far = time.monotonic() - self._first_dealt
        costs = np.where(self._timed > 0, self._seconds / np.maximum(self._timed, 1), so_far)
        return np.maximum(costs, 1e-7)

    @property
    def useful_workers(self) -> int:
        """How many the work that is left could keep busy for a while."""
        share = np.where(self._timed > 0, np.minimum(self._costs() / USUAL_SECONDS, 1), 1)
        return int(np.ceil((self.backlog.total - self.backlog.done) * share).sum())

    def next_task(self, workers: int, favourite: int | None = None) -> Task | None:
        """All cells advance together, and a costly one so far ahead that it does not end last."""
        waiting, costs, workers = self.backlog.waiting, self._costs(), max(workers, 1)
        if not waiting.any():
            return None
        time_left = max(np.nansum(waiting * costs) / workers, 1e-7)
        urgency = waiting / np.maximum(self.backlog.total, 1) + 2 * costs / time_left
        if favourite is not None and self._timed[favourite]:
            urgency[favourite] = np.finfo(float).max
        urgency[np.isnan(costs)] = np.inf
        cell = int(np.where(waiting > 0, urgency, -1).argmax())
        usual = min(max(SECONDS_PER_WORKER * workers, USUAL_SECONDS), LONGEST_SECONDS)
        seconds = min(max(time_left / 2, SHORTEST_SECONDS), usual)  # shorter toward the end
        size = 1
        if self._timed[cell]:
            size = min(int(seconds / costs[cell]), TRUST * int(self._timed[cell]), self.most)
        elif math.isnan(costs[cell]):
            self._first_dealt[cell] = time.monotonic()
        task = self.backlog.take(cell, max(size, 1))
        return task._replace(seconds=OVERRUN * seconds, nbytes=MAX_TASK_BYTES)

    def settle(self, task: Task, report: TaskResult) -> None:
        self._timed[task.cell] += self.backlog.settle(task, report.method_results)
        by_method = np.zeros((len(self.methods), 2))
        for each in report.method_results:
            by_method[self.methods.index(each.method)] += each.seconds.sum(axis=0)
        self._seconds[task.cell] += by_method[:, 0].max() + by_method[:, 1].sum()

    def lose(self, task: Task) -> TaskResult | None:
        """Its worker died. It waits again in smaller parts, until one replication is to blame."""
        if len(task.reps) == 1:
            first = int(task.reps[0])
            self._losses[task.cell, first] += 1
            if self._losses[task.cell, first] >= MAX_LOSSES:
                message = (
                    f"Killed: its worker was lost {MAX_LOSSES} times, most likely for want of "
                    "memory or time. Ask for more --memory or --walltime, and add --retry-failed"
                )
                records = failure_records(task, StepPosition(first, SIMULATION), message, 0.0)
                return TaskResult(group_records(records, self.methods), {})
        size = math.ceil(len(task.reps) / TRUST)
        for start in reversed(range(0, len(task.reps), size)):
            self.backlog.put_back(task.part(slice(start, start + size)))
        return None
