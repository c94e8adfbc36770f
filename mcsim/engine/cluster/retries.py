"""The record of work that has failed or was lost, and is to be tried again before it is blamed.

A *task* is some replications of one cell. A task is *lost* if its Dask worker ends without
returning it. `dispatcher.py` decides when and where each `Retry` runs.
"""

import math
from dataclasses import dataclass, field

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
    must_run_alone: bool = False
    losses: int = 0  # counted only once the task is a single replication
    long_losses: int = 0  # those in which it had used most of a worker's lifetime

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


def first_message(result: TaskResult) -> str:
    """Return a failure's method and message, on one line."""
    failures = failures_in(result)[0]
    return f"{failures.method}: {' '.join(next(iter(failures.messages.values())).split())}"
