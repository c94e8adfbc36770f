"""Send tasks to workers, and keep the faults of the cluster out of the results.

A failure may be the study's own, or be caused by a node or by a replication that ran beside it. So
the dispatcher withholds a failure, and tries it again, until those causes are ruled out:

- `second_opinion.py` has the rules for a failure that a node may have caused.
- `losses.py` has the rules for a task whose Dask worker has ended.
- A replication that is killed beside others, as for lack of memory, runs once more alone.
- A node that cannot load the study is set aside, if another node can.

A *task* is some replications of one cell. docs/glossary.md defines study, method and worker.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcsim.common.child_processes import KILL_PREFIXES
from mcsim.common.types import LogFunction
from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.losses import LossHandler
from mcsim.engine.cluster.pool import Attempt, Outcome, TaskPool
from mcsim.engine.cluster.retries import Retry, failures_in
from mcsim.engine.cluster.second_opinion import NodeFinder, SecondOpinions
from mcsim.engine.cluster.slots import Slots
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.study.results import FAILED, MethodResults
from mcsim.errors import RunError

# A node gets no new tasks while this many of its tasks await a retry. A node that fails quickly
# would otherwise take all the work.
MAX_RETRIES_PER_NODE = 20


class FinishedTask(NamedTuple):
    """A task with the results that count.

    The replications in `retried` are unfinished, and will come back later as another task. The
    caller must send any other unfinished ones again.
    """

    task: Task
    result: TaskResult
    retried: Sequence[int] | np.ndarray = ()


class Dispatcher:
    """Sends tasks through `pool`, and passes on each result once it can be trusted.

    `finder` is None if the run cannot get further nodes. Each worker stays for `lifetime` seconds.
    """

    def __init__(
        self,
        pool: TaskPool,
        methods: list[str],
        bad_nodes: BadNodes,
        log: LogFunction,
        finder: NodeFinder | None = None,
        lifetime: float = math.inf,
    ) -> None:
        self._pool = pool
        self._methods = methods
        self._bad_nodes = bad_nodes
        self._log = log
        self._finder = finder
        self._opinions = SecondOpinions(bad_nodes, finder)
        self._losses = LossHandler(methods, bad_nodes, lifetime, finder)
        self._waiting: list[Retry] = []
        self._running: dict[int, Retry] = {}  # by the id of the task
        self._released: list[FinishedTask] = []  # failures that turned out to need no retry
        self._start_errors: dict[str, str] = {}  # by node, why the study cannot be loaded there
        self._has_advised_memory = False

    @property
    def has_room(self) -> bool:
        """Whether a new task could be sent now, unless a retry takes its place."""
        return bool(self._pool.slots().room)

    def send(self, next_task: Callable[[], Task | None], labels: list[str]) -> None:
        """Fill the free workers: first with retries, and then with what `next_task` gives.

        `labels` holds each cell's name for the dashboard.
        """
        slots = self._pool.slots()
        nodes = self._pool.nodes - self._start_errors.keys()
        attempts = self._place_retries(slots, nodes)
        backlogs = Counter(retry.failures.node for retry in self._waiting if retry.failures)
        open_nodes = {node for node in nodes if backlogs[node] < MAX_RETRIES_PER_NODE}
        while (placement := slots.take(open_nodes)) is not None and (task := next_task()):
            attempts.append(Attempt(task, placement))
        if attempts:
            self._pool.submit(attempts, labels)
        is_idle = bool(self._pool.nodes) and not self._pool.in_flight
        if self._start_errors:
            self._handle_start_errors(nodes)
        self._release_settled_failures(nodes, is_idle)

    def answers(self) -> Iterator[FinishedTask]:
        """Yield the tasks that have finished, waiting a moment for the first one."""
        if self._released:
            while self._released:
                yield self._released.pop(0)
            return
        for outcome in self._pool.answers():
            yield from self._judge(outcome)

    def report_doubts(self) -> None:
        """At the end of a run, name the nodes that have failed at times."""
        self._opinions.report_doubts()

    def _place_retries(self, slots: Slots, nodes: Set[str]) -> list[Attempt]:
        attempts = []
        for retry in list(self._waiting):
            if not (slots.room or retry.must_run_alone):
                continue
            take = slots.take_alone if retry.must_run_alone else slots.take
            if retry.doubted_methods:
                candidates = self._opinions.candidates(retry, nodes)
            else:  # it was lost or killed, so any node will do, and another one is better
                candidates = nodes - retry.failed_on or nodes
            if candidates and (placement := take(candidates)) is not None:
                self._waiting.remove(retry)
                self._running[id(retry.task)] = retry
                attempts.append(Attempt(retry.task, placement, retry.must_run_alone))
        return attempts

    def _release_settled_failures(self, nodes: Set[str], is_idle: bool) -> None:
        for retry in list(self._waiting):
            is_doubted = bool(retry.doubted_methods and nodes)
            if retry.failures and is_doubted and self._opinions.is_settled(retry, nodes, is_idle):
                self._waiting.remove(retry)
                self._opinions.add_settled(retry)
                self._released.append(FinishedTask(retry.task, retry.failures))

    def _handle_start_errors(self, usable_nodes: Set[str]) -> None:
        """Set aside the nodes that cannot load the study, or raise if no node can."""
        if self._losses.productive_nodes - {*self._start_errors, *self._bad_nodes}:
            for node, error in self._start_errors.items():
                self._bad_nodes.add(node, f"There, {error}")
            self._start_errors.clear()
        elif not usable_nodes:
            nodes = self._start_errors.keys()
            if not (self._finder and self._finder.expects_other_node(nodes, len(nodes) == 1)):
                raise RunError(next(iter(self._start_errors.values())))

    def _judge(self, outcome: Outcome) -> Iterator[FinishedTask]:
        """Yield whatever of an outcome counts, and plan a retry of the rest."""
        task = outcome.task
        retry = self._running.pop(id(task), None) or Retry(task)
        result = outcome.result
        if result is None:
            blame = self._losses.handle(outcome, retry, self._waiting)
            if blame and len(retry.died_on) == 1 and not task.is_recheck:
                yield from self._judge_result(outcome, blame, retry)  # that node may be to blame
            elif blame:
                yield FinishedTask(task, blame)
        elif result.start_error:
            self._start_errors.setdefault(outcome.node, result.start_error)
            self._waiting.append(retry)
        else:
            self._losses.record_return(outcome.node)
            yield from self._judge_result(outcome, result, retry)

    def _judge_result(
        self, outcome: Outcome, result: TaskResult, retry: Retry
    ) -> Iterator[FinishedTask]:
        task = outcome.task
        self._opinions.learn(retry, result)
        if retry.failures:
            if not retry.doubted_methods and retry.overturned_by(result):
                self._advise_memory()
            # A runner reports each file only once, so the files of a dropped result must be kept.
            result = result._replace(files=[*retry.failures.files, *result.files])

        failures = failures_in(result)
        killed = [each for each in failures if outcome.had_company and _was_killed(each)]
        nodes = self._pool.nodes
        doubted = [
            each for each in failures if self._opinions.is_needed(each, outcome.node, retry, nodes)
        ]
        withheld_methods = {each.method for each in killed + doubted}
        if not withheld_methods:
            yield FinishedTask(task, result)
            return

        withheld = result
        if not (task.is_recheck or task.is_preparation):  # these expect exactly one answer
            finished, task, withheld = self._withhold(task, result, withheld_methods)
            yield finished
        doubted_methods = set() if killed else withheld_methods
        failed_on = frozenset({outcome.node})
        if retry.doubted_methods:  # a node where the task was only lost has given no opinion
            failed_on |= retry.failed_on
        self._waiting.append(
            replace(
                retry,
                task=task,
                failures=withheld,
                failed_on=failed_on,
                doubted_methods=doubted_methods,
                must_run_alone=bool(killed) or retry.must_run_alone,
            )
        )

    def _withhold(
        self, task: Task, result: TaskResult, methods: Set[str]
    ) -> tuple[FinishedTask, Task, TaskResult]:
        """Split off these methods' failures. Return the rest, a task to retry, and them."""
        kept = [
            results.where(results.status != FAILED) if results.method in methods else results
            for results in result.method_results
        ]
        kept = [results for results in kept if len(results.reps)]
        failures = [results for results in failures_in(result) if results.method in methods]
        retried = np.unique(np.concatenate([results.reps for results in failures]))
        unfinished = task.without(kept, self._methods)
        finished = FinishedTask(task, result._replace(method_results=kept), retried)
        withheld = TaskResult(failures, result.tracebacks, runner=result.runner, node=result.node)
        return finished, unfinished.part(np.isin(unfinished.reps, retried)), withheld

    def _advise_memory(self) -> None:
        if not self._has_advised_memory:
            self._has_advised_memory = True
            self._log(
                "A replication that was killed beside others has succeeded alone. The run would be "
                "faster with more --memory, or with fewer workers on each machine."
            )


def _was_killed(failures: MethodResults) -> bool:
    return any(message.startswith(KILL_PREFIXES) for message in failures.messages.values())
