"""Decide what follows when a task is *lost*: its Dask worker has ended without returning it.

Workers end for many harmless reasons, such as their walltime. So a lost task is cut into parts and
tried again, preferably on another node. Repeated losses have one of three causes:

- A replication takes its worker down, as by exceeding the job's memory. It is recorded as failed,
  but only after it has done so with no other task beside it.
- A replication takes longer than a worker stays. The run stops, since it could never finish.
- A node takes its workers down, whatever they compute. It is set aside.

A *task* is some replications of one cell. docs/glossary.md defines replication and worker.
"""

from collections import defaultdict
from dataclasses import replace

from mcsim.common.progress import format_duration
from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.pool import Outcome
from mcsim.engine.cluster.retries import Retry
from mcsim.engine.cluster.second_opinion import NodeFinder
from mcsim.engine.runner.progress_log import StepPosition
from mcsim.engine.runner.supervisor import failure_records
from mcsim.engine.runner.tasks import SIMULATION, Task, TaskResult, group_records
from mcsim.errors import RunError

LOSSES_BEFORE_ALONE = 2  # after this many, a replication has a Dask worker to itself
MAX_LOSSES = 4  # after this many, it is recorded as failed
LONG_SHARE = 0.6  # a loss is long if the replication has run for this share of a worker's lifetime
MAX_LONG_LOSSES = 3
MAX_FRUITLESS_DEATHS = 4  # a node is set aside once this many workers in a row die without a result


class LossHandler:
    """Counts the losses of a run whose workers each stay for `lifetime` seconds."""

    def __init__(
        self, methods: list[str], bad_nodes: BadNodes, lifetime: float, finder: NodeFinder | None
    ) -> None:
        self.productive_nodes: set[str] = set()  # those that have returned a task
        self._methods = methods
        self._bad_nodes = bad_nodes
        self._lifetime = lifetime
        self._finder = finder
        # By node, the addresses of the workers that have died since it last returned a task.
        self._dead_workers: defaultdict[str, set[str]] = defaultdict(set)

    def record_return(self, node: str) -> None:
        """Record that a node has returned a task."""
        self.productive_nodes.add(node)
        self._dead_workers.pop(node, None)

    def handle(self, outcome: Outcome, retry: Retry, waiting: list[Retry]) -> TaskResult | None:
        """Add the retries of a lost task to `waiting`, or else return a result for the task.

        This updates `retry`.
        """
        task = retry.task
        if outcome.has_worker_died and not retry.failed_on:  # otherwise the task is a suspect too
            self._record_death(outcome)
        if task.is_recheck:  # the checks on the results can do without it
            return TaskResult([], {}, retry.failures.files if retry.failures else ())
        # Any failures that were withheld are forgotten. If they recur, they are doubted afresh.
        retry.failures = None
        retry.doubted_methods = set()
        retry.failed_on = frozenset({outcome.node})
        if len(task.reps) > 1:
            waiting += [replace(retry, task=part) for part in retry.split()]
            return None

        if outcome.seconds > LONG_SHARE * self._lifetime:
            retry.long_losses += 1
        elif outcome.has_worker_died:  # a worker that retires is no evidence against a replication
            retry.losses += 1
            retry.died_on |= {outcome.node}
        if retry.long_losses >= MAX_LONG_LOSSES:
            raise self._too_short_error(task)
        if retry.losses >= MAX_LOSSES:
            return self._blame(task, outcome.node)
        retry.must_run_alone |= retry.losses >= LOSSES_BEFORE_ALONE
        waiting.append(retry)
        return None

    def _record_death(self, outcome: Outcome) -> None:
        dead = self._dead_workers[outcome.node]
        dead.add(outcome.worker)
        if len(dead) < MAX_FRUITLESS_DEATHS:
            return
        # Another node must be free of deaths, or the study is the likelier cause.
        if any(not self._dead_workers.get(node) for node in self.productive_nodes):
            why = f"{len(dead)} workers in a row have died there without a result."
            self._bad_nodes.add(outcome.node, why)
        elif self._finder and len(self._dead_workers) == 1:
            self._finder.expects_other_node({outcome.node}, may_ask=True)

    def _too_short_error(self, task: Task) -> RunError:
        what = "`prepare`" if task.is_preparation else "a replication"
        return RunError(
            f"{what} takes longer than a worker job lasts. It was begun {MAX_LONG_LOSSES} times, "
            f"and each job ends after about {format_duration(self._lifetime)}. Ask for a longer "
            "--walltime, or set `timeout` in the experiment"
        )

    def _blame(self, task: Task, node: str) -> TaskResult:
        message = (
            f"Killed: its worker was lost {MAX_LOSSES} times, most likely for lack of memory or "
            "time. Ask for more --memory or --walltime, and add --retry-failed"
        )
        records = failure_records(task, StepPosition(int(task.reps[0]), SIMULATION), message, 0.0)
        return TaskResult(group_records(records, self._methods), {}, node=node)
