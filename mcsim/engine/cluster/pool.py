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
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import NamedTuple

import dask
from distributed import Client, Future, KilledWorker

from mcsim.engine.cluster.runner_plugin import LongStepMessage, RunnerPlugin, run_task, stop_tasks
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
_FutureOutcome = TaskResult | BaseException


class FinishedTask(NamedTuple):
    """A task that has come back from the cluster, with its result."""

    task: Task
    result: TaskResult | None  # None if the task's Dask worker died


class LongStep(NamedTuple):
    """A call of the simulation or of a method that has lasted some seconds, and may be hanging."""

    cell: int
    position: StepPosition
    started: float  # on this process's monotonic clock


class _SentTask(NamedTuple):
    """A task that has been sent, and whose result the driver has not taken yet."""

    task: Task
    worker: str | None  # the address of the Dask worker that must run it; None if any may
    future: Future


def task_key_prefix(cell_label: str) -> str:
    """Return the start of the Dask keys of a cell's tasks. It names the cell's dashboard bar.

    The dashboard groups keys by their part before a hyphen, so hyphens become minus signs.
    """
    return cell_label.replace("-", "−")  # the second is U+2212, and not a hyphen


class TaskPool:
    """The tasks that a run has in flight on a Dask cluster.

    On a cluster that mcsim has started (`is_ours`), each task is sent to a worker with a free
    thread, so it never waits behind another task. A user's cluster is sent twice as many tasks as
    it has threads, since it may be shared, or may grow when tasks are waiting.
    """

    def __init__(self, client: Client, study: PackedStudy, is_ours: bool) -> None:
        self.client = client
        self.is_ours = is_ours
        assert client.loop is not None
        self._event_loop = client.loop

        # These are keyed by a task's Dask key.
        self.long_steps: dict[str, LongStep] = {}
        self._sent: dict[str, _SentTask] = {}
        self._cancelled: set[str] = set()  # the tasks whose worker left before it ran them

        # These are keyed by a Dask worker's address.
        self._threads: Counter[str] = Counter()
        self._free_threads: Counter[str] = Counter()
        self._counted_at = 0.0  # when the threads were last counted; 0.0 forces a recount

        self._fetched: queue.SimpleQueue[tuple[str, _FutureOutcome]] = queue.SimpleQueue()
        self._fetch_limit = MIN_FETCH_LIMIT
        self._fetch_permits = asyncio.Semaphore(MIN_FETCH_LIMIT)
        self._largest_result_bytes = 1  # not 0, since it is a divisor

        # The plugin's name is also the topic under which workers report long steps.
        self._plugin_name = f"mcsim-{uuid.uuid4().hex}"
        client.register_plugin(RunnerPlugin(study), name=self._plugin_name)
        client.subscribe_topic(self._plugin_name, self._on_long_step)

    @property
    def workers(self) -> int:
        """The number of threads in all Dask workers. Flags and messages call these workers."""
        return self._threads.total()

    @property
    def in_flight(self) -> int:
        """The number of tasks that have been sent, and whose results have not been taken."""
        return len(self._sent)

    @property
    def room(self) -> int:
        """The number of further tasks that may be submitted now."""
        if self.is_ours:
            return self._free_threads.total()
        return max(2 * max(self.workers, 1) - self.in_flight, 0)

    def submit(self, tasks: list[Task], labels: list[str]) -> None:
        """Send tasks to the cluster. `labels` holds each cell's name for the dashboard.

        Pass at most `room` tasks, or the rest are sent without a free thread. Nothing checks that.
        All tasks are sent in one message, since the scheduler handles only one message at a time.
        """
        keys = [f"{task_key_prefix(labels[task.cell])}-{uuid.uuid4().hex}" for task in tasks]
        worker_by_key: dict[str, str] = {}
        if self.is_ours:
            # `elements` repeats each worker's address once for each of its free threads.
            worker_by_key = dict(zip(keys, self._free_threads.elements(), strict=False))
        calls = [
            functools.partial(run_task, self._plugin_name, key, task)
            for key, task in zip(keys, tasks, strict=True)
        ]
        # Dask calls the annotation with each key, to learn which worker must run that Dask task.
        with dask.annotate(workers=worker_by_key.get) if worker_by_key else nullcontext():
            futures = self.client.map(operator.call, calls, key=keys)
        self._free_threads -= Counter(worker_by_key.values())
        for key, task, future in zip(keys, tasks, futures, strict=True):
            self._sent[key] = _SentTask(task, worker_by_key.get(key), future)
            self._event_loop.add_callback(self._fetch_when_done, key, future)

    def answers(self) -> Iterator[FinishedTask]:
        """Yield the tasks that have finished, waiting a moment for the first one.

        This also recounts the workers from time to time. If a recount makes room for more tasks,
        nothing is yielded, so that the caller can submit them at once.
        """
        if time.monotonic() - self._counted_at > RECOUNT_SECONDS or not self._threads:
            room_before = self.room
            self._recount_threads()
            if self.room > room_before:
                return
        wait_seconds = RECOUNT_SECONDS if self._threads else RECOUNT_SECONDS / 5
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
            self.long_steps[key] = LongStep(sent.task.cell, StepPosition(*position), started)

    def _finish_task(self, key: str, outcome: _FutureOutcome) -> FinishedTask:
        """Free a task's thread and interpret its outcome. Raise if an error must end the run."""
        self._release_permits(outcome)
        task, worker, _ = self._sent.pop(key)
        self.long_steps.pop(key, None)
        if worker and worker in self._threads:
            self._free_threads[worker] += 1
        if isinstance(outcome, KilledWorker):
            self._counted_at = 0.0  # recount at the next opportunity
            if worker:
                self._free_threads.pop(worker, None)
            return FinishedTask(task, None)
        if key in self._cancelled and isinstance(outcome, BaseException):
            return FinishedTask(task, TaskResult([], {}))  # nothing done: the driver sends it again
        if isinstance(outcome, InputError | RunError):
            raise type(outcome)(str(outcome))
        if isinstance(outcome, BaseException):
            raise RunError(
                f"the cluster could not run a task: {outcome!r}. Check that its workers are alive "
                "and have the same packages as here, then run again"
            )
        return FinishedTask(task, outcome)

    def _release_permits(self, taken: _FutureOutcome) -> None:
        """Let another result be fetched in place of `taken`, and adapt the fetch limit.

        The limit moves by one toward the number that the largest result so far allows.
        Releasing two permits raises the limit, and releasing none lowers it.
        """
        if isinstance(taken, TaskResult):
            nbytes = sum(results.nbytes for results in taken.method_results)
            self._largest_result_bytes = max(self._largest_result_bytes, nbytes)
        results_that_fit = FETCH_BYTES // self._largest_result_bytes
        target_limit = min(max(results_that_fit, MIN_FETCH_LIMIT), MAX_FETCH_LIMIT)
        change = min(max(target_limit - self._fetch_limit, -1), 1)
        self._fetch_limit += change
        for _ in range(1 + change):
            self._event_loop.add_callback(self._fetch_permits.release)

    def _recount_threads(self) -> None:
        """Ask the scheduler for its workers, and cancel the tasks of workers that have left."""
        try:
            self._threads = Counter(self.client.nthreads())
        except Exception as error:
            raise RunError(f"the Dask scheduler is gone ({error}). Run again to resume") from error
        busy_threads = Counter(sent.worker for sent in self._sent.values() if sent.worker)
        self._free_threads = self._threads - busy_threads
        self._counted_at = time.monotonic()
        self._cancelled &= self._sent.keys()
        for key, (_, worker, future) in self._sent.items():
            # A Dask task that is tied to a worker which has left would wait for ever.
            if worker and worker not in self._threads and not future.done():
                self._cancelled.add(key)
                future.cancel()
