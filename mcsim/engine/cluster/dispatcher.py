"""Send tasks to workers, and keep the faults of the cluster out of the results.

A failure may be the study's own, or be caused by a node or by a replication that ran beside it. So
the dispatcher withholds a failure until it has ruled out the other causes:

- A replication that fails is tried on another node. If it succeeds there, that result counts, and a
  node where this keeps happening is set aside.
- With a single node, a failure counts once the method has succeeded there again. If it never does,
  the dispatcher asks for another node. Where none can be had, the failure counts.
- A replication that is killed, or whose worker is, runs alone before it is blamed.

A *task* is some replications of one cell. docs/glossary.md defines study, method and worker.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from mcsim.common.child_processes import KILL_PREFIXES
from mcsim.common.progress import format_count
from mcsim.common.types import LogFunction
from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.losses import LossHandler
from mcsim.engine.cluster.node_history import NodeHistory
from mcsim.engine.cluster.pool import Attempt, Outcome, TaskPool
from mcsim.engine.cluster.retries import Retry, failures_in, first_message
from mcsim.engine.cluster.slots import Slots
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.study.results import FAILED, MethodResults
from mcsim.errors import RunError

# A node gets no new tasks while this many of its tasks await a retry. A node that fails quickly
# would otherwise take all the work.
MAX_RETRIES_PER_NODE = 50


class NodeFinder(Protocol):
    """Knows whether the run can get a worker on a further node."""

    def expects_other_node(self, nodes: Set[str], may_ask: bool) -> bool:
        """Return whether a worker on a node outside `nodes` is connected, or soon may be.

        If `may_ask`, try to obtain such a worker.
        """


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
        self._history = NodeHistory()
        self._losses = LossHandler(methods, bad_nodes, lifetime)
        self._waiting: list[Retry] = []
        self._running: dict[int, Retry] = {}  # by the id of the task
        self._released: list[FinishedTask] = []  # failures that turned out to need no retry
        self._start_errors: dict[str, str] = {}  # by node, why the study cannot be loaded there
        self._awaited_methods: set[str] = set()  # the user knows that they wait for another node
        self._unverifiable_methods: set[str] = set()  # no other node could be had for them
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
        if self._waiting:
            self._release_failures(nodes, is_idle)

    def answers(self) -> Iterator[FinishedTask]:
        """Yield the tasks that have finished, waiting a moment for the first one."""
        if self._released:
            while self._released:
                yield self._released.pop(0)
            return
        for outcome in self._pool.answers():
            yield from self._judge(outcome)

    def report_doubts(self) -> None:
        """Name the nodes whose failures were overturned, although too seldom to set them aside."""
        for node, count in self._history.overturned_by_node().items():
            if node not in self._bad_nodes:
                results = format_count(count, "result")
                self._bad_nodes.report(
                    node, f"Node {node} failed to give {results} that other nodes then computed."
                )

    # Where a retry runs.

    def _place_retries(self, slots: Slots, nodes: Set[str]) -> list[Attempt]:
        attempts = []
        for retry in list(self._waiting):
            if not (slots.room or retry.must_run_alone):
                continue
            take = slots.take_alone if retry.must_run_alone else slots.take
            candidates = self._candidates(retry, nodes)
            if candidates and (placement := take(candidates)) is not None:
                self._waiting.remove(retry)
                self._running[id(retry.task)] = retry
                attempts.append(Attempt(retry.task, placement, retry.must_run_alone))
        return attempts

    def _candidates(self, retry: Retry, nodes: Set[str]) -> Set[str]:
        """Return the nodes on which a further attempt could tell the most."""
        untried = nodes - retry.failed_on
        if not retry.doubted_methods:  # it was lost or killed, so any node will do
            return untried or nodes
        promise = {
            node: sum(self._history.promise(node, method) for method in retry.doubted_methods)
            for node in untried
        }
        # A second node is always asked. A third is asked only if the method may work there.
        best = max([*promise.values(), 0 if len(retry.failed_on) == 1 else 1])
        return {node for node in untried if promise[node] == best}

    # What to do if there is no node to retry on.

    def _release_failures(self, nodes: Set[str], is_idle: bool) -> None:
        """Let those failures count that no node, present or expected, can throw more light on."""
        for retry in list(self._waiting):
            failures = retry.failures
            if not (failures and retry.doubted_methods and nodes):
                continue
            if self._candidates(retry, nodes) or self._should_wait(retry, failures, is_idle):
                continue
            self._waiting.remove(retry)
            if len(retry.failed_on) > 1:
                for results in failures_in(failures):
                    self._history.add_confirmed(results)
            self._released.append(FinishedTask(retry.task, failures))

    def _should_wait(self, retry: Retry, failures: TaskResult, is_idle: bool) -> bool:
        node = failures.node
        methods = retry.doubted_methods - self._unverifiable_methods
        if self._finder is None or not methods:
            return False
        known_nodes = retry.failed_on | self._pool.nodes
        if self._finder.expects_other_node(known_nodes, may_ask=False):
            return True
        if len(retry.failed_on) > 1:
            return False
        if not is_idle:
            return not all(self._history.has_just_succeeded(node, method) for method in methods)
        methods = {method for method in methods if not self._history.works(node, method)}
        if not methods:
            return False
        if not methods <= self._awaited_methods:
            self._awaited_methods |= methods
            self._log(
                f"On {node}, the run's only node so far, a method keeps failing. Looking for "
                f"another node to try. {first_message(failures)}"
            )
        if self._finder.expects_other_node(known_nodes, may_ask=True):
            return True
        self._unverifiable_methods |= methods
        self._log(
            f"No other node is available, so the failures count. If {node} is to blame, run again "
            "elsewhere with --retry-failed."
        )
        return False

    def _handle_start_errors(self, usable_nodes: Set[str]) -> None:
        """Set aside the nodes that cannot load the study, or raise if no node can."""
        if self._losses.productive_nodes - self._start_errors.keys():
            for node, error in self._start_errors.items():
                self._bad_nodes.add(node, f"There, {error}")
            self._start_errors.clear()
        elif not usable_nodes:
            nodes = self._start_errors.keys()
            if not (self._finder and self._finder.expects_other_node(nodes, len(nodes) == 1)):
                raise RunError(next(iter(self._start_errors.values())))

    # What an outcome means.

    def _judge(self, outcome: Outcome) -> Iterator[FinishedTask]:
        task = outcome.task
        retry = self._running.pop(id(task), None) or Retry(task)
        result = outcome.result
        if result is None:
            blame = self._losses.handle(outcome, retry, self._waiting)
            if blame is not None:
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
        """Yield the results that count, and plan a retry of the others."""
        task = outcome.task
        for results in result.method_results:
            self._history.add(outcome.node, task.cell, results, retry.failures is not None)
        if retry.failures:
            self._learn_from_retry(retry, retry.failures, result)
            # A runner reports each file only once, so the files of a dropped result must be kept.
            result = result._replace(files=[*retry.failures.files, *result.files])

        failures = failures_in(result)
        killed = [each for each in failures if outcome.had_company and _was_killed(each)]
        doubted = [each for each in failures if self._is_doubted(each, outcome.node, retry)]
        withheld_methods = {each.method for each in killed + doubted}
        if not withheld_methods:
            if retry.failed_on - {outcome.node}:
                for each in failures:
                    self._history.add_confirmed(each)
            yield FinishedTask(task, result)
            return

        withheld = result
        if not (task.is_recheck or task.is_preparation):  # these expect exactly one answer
            finished, task, withheld = self._withhold(task, result, withheld_methods)
            yield finished
        doubted_methods = set() if killed else withheld_methods
        failed_on = retry.failed_on | {outcome.node}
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

    def _is_doubted(self, failures: MethodResults, node: str, retry: Retry) -> bool:
        """Return whether the node may be to blame for one method's failures."""
        if self._finder is None and self._pool.nodes <= {node}:
            return False
        is_second_node = retry.failures is not None and bool(retry.failed_on - {node})
        if is_second_node and self._history.works(node, failures.method):
            return False
        return not self._history.are_known_as_the_studys(node, failures)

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

    def _learn_from_retry(self, retry: Retry, earlier: TaskResult, result: TaskResult) -> None:
        """Count the earlier failures that have now succeeded, and set aside a faulty node."""
        for failures in failures_in(earlier):
            is_overturned = np.zeros(len(failures.reps), bool)
            for results in result.method_results:
                if results.method == failures.method:
                    is_overturned |= np.isin(failures.reps, results.successes)
            if not is_overturned.any():
                continue
            if not retry.doubted_methods:
                self._advise_memory()
                continue
            overturned = failures.where(is_overturned)
            self._history.add_overturned(retry.failed_on, overturned)
            for node in retry.failed_on:
                if self._history.is_faulty(node, failures.method):
                    example = first_message(TaskResult([overturned], {}))
                    why = f"Replications fail there, and succeed on {result.node}. {example}"
                    self._bad_nodes.add(node, why)

    def _advise_memory(self) -> None:
        if not self._has_advised_memory:
            self._has_advised_memory = True
            self._log(
                "A replication that was killed beside others has succeeded alone. The run would be "
                "faster with more --memory, or with fewer workers on each machine."
            )


def _was_killed(failures: MethodResults) -> bool:
    return any(message.startswith(KILL_PREFIXES) for message in failures.messages.values())
