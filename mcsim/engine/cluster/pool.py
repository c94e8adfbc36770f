"""Send tasks to a Dask cluster, and collect their results as they finish.

A *task* is mcsim's `Task`: some replications of one cell. Each is sent as one *Dask task*, a call
of `run_task`, which Dask identifies by a unique string: its *key*. A Dask worker runs one task on
each of its threads. docs/glossary.md defines driver, study, cell and replication.

The driver's loop calls `TaskPool` from its own thread. The waiting and fetching happen on the Dask
client's event loop, in another thread, which passes each outcome back through a queue.

To bound the driver's memory, only a limited number of results are fetched before the driver takes
them. The others wait on their workers. A semaphore enforces that limit, which adapts to the size of
the results.
"""

import asyncio
import functools
import operator
import queue
import time
import uuid
from collections import Counter
from collections.abc import Callable, Container, Iterator
from contextlib import nullcontext, suppress
from typing import NamedTuple

import dask
from distributed import Client, Future, KilledWorker
from distributed.comm import get_address_host

from mcsim.engine.cluster.runner_plugin import (
    LongStepMessage,
    ReturnedTask,
    RunnerPlugin,
    run_task,
    stop_tasks,
)
from mcsim.engine.cluster.slots import OwnSlots, Placement, SharedSlots, Slots, WorkerInfo
from mcsim.engine.runner.progress_log import StepPosition
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.errors import InputError, RunError

RECOUNT_SECONDS = 0.25  # how often the scheduler is asked which workers are connected

# The limit on fetched results is as many as fit into FETCH_BYTES, but within the two bounds below.
# All three affect only speed and the driver's memory.
FETCH_BYTES = 32_000_000
MIN_FETCH_LIMIT = 2
MAX_FETCH_LIMIT = 32

# What a Dask future gave: its value, or the exception that it raised.
_FutureOutcome = ReturnedTask | BaseException


class Attempt(NamedTuple):
    """A task to send, and where it may run."""

    task: Task
    placement: Placement = ()
    is_alone: bool = False  # whether its Dask worker must get no other task meanwhile


class Outcome(NamedTuple):
    """What has become of an attempt."""

    task: Task
    result: TaskResult | None  # None if its Dask worker has died, or has left in good order
    node: str
    worker: str = ""  # the Dask worker's address
    seconds: float = 0.0  # since the task was sent
    has_worker_died: bool = False
    had_company: bool = False  # whether other tasks may have run beside it, and could be kept away


class LongStep(NamedTuple):
    """A call of the simulation or of a method that has lasted some seconds, and may be hanging."""

    cell: int
    position: StepPosition
    started: float  # on this process's monotonic clock


class _SentTask(NamedTuple):
    """A task that has been sent, and whose result the driver has not taken yet."""

    attempt: Attempt
    future: Future
    sent_at: float
    worker: WorkerInfo | None  # None unless the task is tied to one worker


def task_key_prefix(cell_label: str) -> str:
    """Return the start of the Dask keys of a cell's tasks. It names the cell's dashboard bar.

    The dashboard groups keys by their part before a hyphen, so hyphens become minus signs.
    """
    return cell_label.replace("-", "−")  # the second is U+2212, and not a hyphen


class TaskPool:
    """The tasks that a run has in flight on a Dask cluster.

    `list_workers` returns the Dask workers by address. It is given only for a cluster that mcsim
    has started. Workers on `bad_nodes` are treated as if they had left.
    """

    def __init__(
        self,
        client: Client,
        study: PackedStudy,
        list_workers: Callable[[], dict[str, WorkerInfo]] | None = None,
        bad_nodes: Container[str] = (),
    ) -> None:
        self.client = client
        self.is_ours = list_workers is not None
        self._list_workers = list_workers or self._list_users_workers
        self._bad_nodes = bad_nodes
        assert client.loop is not None
        self._event_loop = client.loop

        # These are keyed by a task's Dask key.
        self.long_steps: dict[str, LongStep] = {}
        self._sent: dict[str, _SentTask] = {}
        self._cancelled: set[str] = set()  # the tasks whose workers have left

        # These are keyed by a Dask worker's address.
        self._workers: dict[str, WorkerInfo] = {}
        self._busy_threads: Counter[str] = Counter()
        self._occupied: set[str] = set()  # the workers that run a task which must stay alone

        self.nodes: set[str] = set()  # those with workers, except the bad ones
        self.workers = 0  # the threads of their Dask workers. Flags and messages call these workers
        self._all_nodes: set[str] = set()
        self._counted_at = 0.0  # when the workers were last listed; 0.0 forces a recount

        self._fetched: queue.SimpleQueue[tuple[str, _FutureOutcome]] = queue.SimpleQueue()
        self._fetch_limit = MIN_FETCH_LIMIT
        self._fetch_permits = asyncio.Semaphore(MIN_FETCH_LIMIT)
        self._largest_result_bytes = 1  # not 0, since it is a divisor

        # The plugin's name is also the topic under which workers report long steps.
        self._plugin_name = f"mcsim-{uuid.uuid4().hex}"
        client.register_plugin(
            RunnerPlugin(study, divides_gpus=self.is_ours), name=self._plugin_name
        )
        client.subscribe_topic(self._plugin_name, self._on_long_step)

    @property
    def in_flight(self) -> int:
        """The number of tasks that have been sent, and whose results have not been taken."""
        return len(self._sent)

    def slots(self) -> Slots:
        """Return the present room for further tasks."""
        if self.is_ours:
            return OwnSlots(self._workers, self._busy_threads, self._occupied)
        return SharedSlots(self._workers, self._all_nodes, self.in_flight)

    def submit(self, attempts: list[Attempt], labels: list[str]) -> None:
        """Send tasks that `slots` has placed. `labels` holds each cell's name for the dashboard.

        All tasks are sent in one message, since the scheduler handles only one message at a time.
        """
        by_key = {
            f"{task_key_prefix(labels[attempt.task.cell])}-{uuid.uuid4().hex}": attempt
            for attempt in attempts
        }
        calls = [
            functools.partial(run_task, self._plugin_name, key, attempt.task)
            for key, attempt in by_key.items()
        ]
        placements = {key: list(each.placement) for key, each in by_key.items() if each.placement}
        # Dask calls the annotation with each key, to learn which workers may run that Dask task.
        with dask.annotate(workers=placements.get) if placements else nullcontext():
            futures = self.client.map(operator.call, calls, key=list(by_key))
        for (key, attempt), future in zip(by_key.items(), futures, strict=True):
            worker = self._workers[attempt.placement[0]] if self.is_ours else None
            self._sent[key] = _SentTask(attempt, future, time.monotonic(), worker)
            if worker:
                self._busy_threads[attempt.placement[0]] += 1
                if attempt.is_alone:
                    self._occupied.add(attempt.placement[0])
            self._event_loop.add_callback(self._fetch_when_done, key, future)

    def answers(self) -> Iterator[Outcome]:
        """Yield the outcomes of the tasks that have ended, waiting a moment for the first one.

        This also recounts the workers from time to time. If a recount finds a new worker, nothing
        is yielded, so that the caller can send it tasks at once.
        """
        if time.monotonic() - self._counted_at > RECOUNT_SECONDS or not self._workers:
            known = self._workers.keys()
            self._recount_workers()
            if not self._workers.keys() <= known:
                return
        wait_seconds = RECOUNT_SECONDS if self._workers else RECOUNT_SECONDS / 5
        with suppress(queue.Empty):
            for _ in range(self._fetch_limit):
                key, outcome = self._fetched.get(timeout=wait_seconds)
                yield self._finish_task(key, outcome)
                wait_seconds = 0

    def request_stop(self) -> None:
        """Ask every running task to return its results so far. This does not wait for them."""

        async def tell_all_workers() -> None:
            with suppress(Exception):
                await self.client.run(stop_tasks, self._plugin_name, on_error="ignore")

        self._event_loop.add_callback(tell_all_workers)

    def close(self) -> None:
        """Unblock the waiting fetches. On a user's cluster, remove this run's tasks and plugin."""
        for _ in self._sent:
            self._event_loop.add_callback(self._fetch_permits.release)
        if not self.is_ours and self.client.status == "running":
            with suppress(Exception):
                self.client.cancel([sent.future for sent in self._sent.values()])
                self.client.unsubscribe_topic(self._plugin_name)
                self.client.unregister_worker_plugin(self._plugin_name)

    async def _fetch_when_done(self, key: str, future: Future) -> None:
        """On the event loop, wait for a Dask task and a permit, and then queue the outcome."""
        with suppress(BaseException):  # this only waits. Any error is raised again below
            await future.exception()
        await self._fetch_permits.acquire()  # it is released when the driver takes the outcome
        try:
            self._fetched.put((key, await future))
        except BaseException as error:
            self._fetched.put((key, error))

    def _on_long_step(self, event: tuple[float, LongStepMessage]) -> None:
        """On the event loop, update `long_steps` from a worker's timestamped message."""
        key, position, seconds = event[1]  # an empty position means that the step has ended
        self.long_steps.pop(key, None)
        sent = self._sent.get(key)
        if position and sent:
            started = time.monotonic() - seconds
            self.long_steps[key] = LongStep(
                sent.attempt.task.cell, StepPosition(*position), started
            )

    def _finish_task(self, key: str, outcome: _FutureOutcome) -> Outcome:
        """Free a task's thread and interpret its outcome. Raise if an error must end the run."""
        self._release_permits(outcome)
        (task, placement, is_alone), _, sent_at, worker = self._sent.pop(key)
        self.long_steps.pop(key, None)
        if worker:
            self._busy_threads[placement[0]] -= 1
            self._occupied.discard(placement[0])

        result = None
        if isinstance(outcome, ReturnedTask):
            result, address = outcome
        elif isinstance(outcome, KilledWorker):
            address = outcome.last_worker.address
            self._workers.pop(address, None)
            self._counted_at = 0.0  # recount at the next opportunity
        elif key in self._cancelled:
            address = placement[0]
        elif isinstance(outcome, InputError | RunError):
            raise type(outcome)(str(outcome))
        else:
            raise RunError(
                f"the cluster could not run a task: {outcome!r}. Check that its workers are alive "
                "and have the same packages as here, then run again"
            )
        node = worker.node if worker else get_address_host(address)
        return Outcome(
            task,
            result._replace(node=node) if result else None,
            node,
            address,
            seconds=time.monotonic() - sent_at,
            has_worker_died=isinstance(outcome, KilledWorker),
            had_company=bool(worker and worker.threads > 1 and not is_alone),
        )

    def _release_permits(self, taken: _FutureOutcome) -> None:
        """Let another result be fetched in place of `taken`, and adapt the fetch limit.

        The limit moves by one toward the number that the largest result so far allows.
        Releasing two permits raises the limit, and releasing none lowers it.
        """
        if isinstance(taken, ReturnedTask):
            nbytes = sum(results.nbytes for results in taken.result.method_results)
            self._largest_result_bytes = max(self._largest_result_bytes, nbytes)
        results_that_fit = FETCH_BYTES // self._largest_result_bytes
        target_limit = min(max(results_that_fit, MIN_FETCH_LIMIT), MAX_FETCH_LIMIT)
        change = min(max(target_limit - self._fetch_limit, -1), 1)
        self._fetch_limit += change
        for _ in range(1 + change):
            self._event_loop.add_callback(self._fetch_permits.release)

    def _list_users_workers(self) -> dict[str, WorkerInfo]:
        """Ask the user's scheduler for its workers. Their nodes go by their IP addresses."""
        threads = self.client.nthreads()
        return {
            address: WorkerInfo(get_address_host(address), threads[address]) for address in threads
        }

    def _recount_workers(self) -> None:
        """List the workers again, and cancel the tasks of workers that have left."""
        try:
            listed = self._list_workers()
        except Exception as error:
            raise RunError(f"the Dask scheduler is gone ({error}). Run again to resume") from error
        self._all_nodes = {worker.node for worker in listed.values()}
        self.nodes = {node for node in self._all_nodes if node not in self._bad_nodes}
        self._workers = {
            address: each for address, each in listed.items() if each.node in self.nodes
        }
        self.workers = sum(worker.threads for worker in self._workers.values())
        self._counted_at = time.monotonic()
        self._cancelled &= self._sent.keys()
        for key, sent in self._sent.items():
            # A Dask task that is tied to workers which have left would wait for ever.
            placement = sent.attempt.placement
            if placement and self._workers.keys().isdisjoint(placement) and not sent.future.done():
                self._cancelled.add(key)
                sent.future.cancel()
