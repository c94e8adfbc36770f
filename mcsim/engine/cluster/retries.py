"""The record of work that has failed or was lost, and is to be tried again before it is blamed.

A *task* is some replications of one cell. A task is *lost* if its Dask worker ends without
returning it. `dispatcher.py` decides when and where each `Retry` runs.
"""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.study.results import FAILED, MethodResults

LOST_TASK_PARTS = 8  # a lost task is cut into this many, to find any replication that is to blame


@dataclass(eq=False)
class Retry:
    """A task that is to be computed again."""

    task: Task
    # What is stored if no further attempt is made. It is None for a lost task, which has no result.
    failures: TaskResult | None = None
    failed_on: frozenset[str] = frozenset()  # the nodes on which it has failed or was lost
    # The methods whose failures may be a node's fault. It is empty after a loss or a kill.
    doubted_methods: set[str] = field(default_factory=set)
    first_failed_at: float = field(default_factory=time.monotonic)
    must_run_alone: bool = False
    died_on: frozenset[str] = frozenset()  # the nodes on which `losses` were counted
    losses: int = 0  # counted only once the task is a single replication
    long_losses: int = 0  # those in which it had used most of a worker's lifetime

    def overturned_by(self, result: TaskResult) -> list[MethodResults]:
        """Return those of the earlier failures that have succeeded in `result`."""
        overturned = []
        for failures in failures_in(self.failures) if self.failures else []:
            has_succeeded = np.zeros(len(failures.reps), bool)
            for results in result.method_results:
                if results.method == failures.method:
                    has_succeeded |= np.isin(failures.reps, results.successes)
            if has_succeeded.any():
                overturned.append(failures.where(has_succeeded))
        return overturned

    def split(self) -> list[Task]:
        """Return the parts into which the task is cut after a loss."""
        size = math.ceil(len(self.task.reps) / LOST_TASK_PARTS)
        starts = range(0, len(self.task.reps), size)
        return [self.task.part(slice(start, start + size)) for start in starts]


def failures_in(result: TaskResult) -> list[MethodResults]:
    """Return the failed rows of a task's results."""
    return [
        results.where(is_failed)
        for results in result.method_results
        if (is_failed := results.status == FAILED).any()
    ]


def first_message(failures: MethodResults) -> str:
    """Return the method and the message of the first failure, on one line."""
    return f"{failures.method}: {' '.join(next(iter(failures.messages.values())).split())}"
