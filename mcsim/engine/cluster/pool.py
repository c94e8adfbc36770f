"""Sending tasks to a Dask cluster, and collecting each answer as it comes."""

import asyncio
import functools
import operator
import queue
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import dask
from distributed import KilledWorker

from mcsim.engine.cluster.runner_plugin import RunnerPlugin, hand_in, work
from mcsim.engine.runner.progress_log import StepPosition
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.errors import InputError, RunError

COUNT_SECONDS = 0.25
# Only so many answers are fetched at once. The others wait on their workers, to spare memory.
FETCHED_BYTES, FEWEST_FETCHED, MOST_FETCHED = 32_000_000, 2, 32


class FinishedTask(NamedTuple):
    task: Task
    report: TaskResult | None  # None if its worker died


class LongStep(NamedTuple):
    cell: int
    position: StepPosition
    started: float  # on this process's monotonic clock


def task_name(label: str) -> str:
    """The dashboard groups tasks by the part of their key before a hyphen."""
    return label.replace("-", "−")


class TaskPool:
    """On a cluster that `is_ours`, a task goes only to a free thread, and waits behind no other.

    Any other cluster gets a backlog, since it may be shared, or grow with what waits.
    """

    def __init__(self, client: Any, study: PackedStudy, is_ours: bool) -> None:
        self.client, self.is_ours = client, is_ours
        self.long_steps: dict[str, LongStep] = {}
        self._sent: dict[str, tuple[Task, str | None, Any]] = {}  # with its worker and its future
        self._withdrawn: set[str] = set()
        self._threads: Counter[str] = Counter()
        self._free: Counter[str] = Counter()
        self._events: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._fetching = asyncio.Semaphore(FEWEST_FETCHED)
        self._permits, self._largest_bytes = FEWEST_FETCHED, 1
        self._crew, self._counted = f"mcsim-{uuid.uuid4().hex}", 0.0
        client.register_plugin(RunnerPlugin(study), name=self._crew)
        client.subscribe_topic(self._crew, self._hear)

    @property
    def workers(self) -> int:
        """Threads, each with its runner."""
        return self._threads.total()

    @property
    def in_flight(self) -> int:
        return len(self._sent)

    @property
    def room(self) -> int:
        """For how many more tasks."""
        if self.is_ours:
            return self._free.total()
        return max(2 * max(self.workers, 1) - self.in_flight, 0)

    def submit(self, tasks: list[Task], labels: list[str]) -> None:
        """All in one message, since the scheduler takes one at a time. `labels` are by cell."""
        keys = [f"{task_name(labels[task.cell])}-{uuid.uuid4().hex}" for task in tasks]
        places = dict(zip(keys, self._free.elements(), strict=False)) if self.is_ours else {}
        calls = [
            functools.partial(work, self._crew, *each) for each in zip(keys, tasks, strict=True)
        ]
        with dask.annotate(workers=places.get) if places else nullcontext():
            futures = self.client.map(operator.call, calls, key=keys)
        self._free -= Counter(places.values())
        for key, task, future in zip(keys, tasks, futures, strict=True):
            self._sent[key] = task, places.get(key), future
            self.client.loop.add_callback(self._collect, key, future)

    async def _collect(self, key: str, future: Any) -> None:
        with suppress(BaseException):  # only to wait: the error comes again below
            await future.exception()
        await self._fetching.acquire()  # until the driver has taken the answer
        try:
            self._events.put((key, await future))
        except BaseException as error:
            self._events.put((key, error))

    def _hear(self, event: Any) -> None:
        key, position, seconds = event[1]
        self.long_steps.pop(key, None)
        if position and (sent := self._sent.get(key)):
            started = time.monotonic() - seconds
            self.long_steps[key] = LongStep(sent[0].cell, StepPosition(*position), started)

    def answers(self) -> Iterator[FinishedTask]:
        """Those that are here or come within a moment. Workers are counted anew meanwhile."""
        if time.monotonic() - self._counted > COUNT_SECONDS or not self._threads:
            room = self.room
            self._count_threads()
            if self.room > room:
                return
        wait = COUNT_SECONDS if self._threads else COUNT_SECONDS / 5
        with suppress(queue.Empty):
            for _ in range(self._permits):
                yield self._answer(*self._events.get(timeout=wait))
                wait = 0

    def _answer(self, key: str, outcome: Any) -> FinishedTask:
        self._fetch_next(outcome)
        task, worker, _ = self._sent.pop(key)
        self.long_steps.pop(key, None)
        if worker and worker in self._threads:
            self._free[worker] += 1
        if isinstance(outcome, KilledWorker):
            self._counted = 0.0
            self._free.pop(worker or "", None)
            return FinishedTask(task, None)
        if key in self._withdrawn and isinstance(outcome, BaseException):
            return FinishedTask(task, TaskResult([], {}))
        if isinstance(outcome, InputError | RunError):
            raise type(outcome)(str(outcome))
        if isinstance(outcome, BaseException):
            raise RunError(
                f"the cluster could not run a task: {outcome!r}. Check that its workers are alive "
                "and have the same packages as here, then run again"
            )
        return FinishedTask(task, outcome)

    def _fetch_next(self, taken: Any) -> None:
        """One in its place, or one more or fewer, as the size of the answers allows."""
        if isinstance(taken, TaskResult):
            nbytes = sum(each.nbytes for each in taken.method_results)
            self._largest_bytes = max(self._largest_bytes, nbytes)
        wanted = min(max(FETCHED_BYTES // self._largest_bytes, FEWEST_FETCHED), MOST_FETCHED)
        change = min(max(wanted - self._permits, -1), 1)
        self._permits += change
        for _ in range(1 + change):
            self.client.loop.add_callback(self._fetching.release)

    def _count_threads(self) -> None:
        try:
            self._threads = Counter(self.client.nthreads())
        except Exception as error:
            raise RunError(f"the Dask scheduler is gone ({error}). Run again to resume") from error
        busy: Counter[Any] = Counter(worker for _, worker, _ in self._sent.values())
        self._free, self._counted = self._threads - busy, time.monotonic()
        self._withdrawn &= self._sent.keys()
        for key, (_, worker, future) in self._sent.items():
            if worker and worker not in self._threads and not future.done():  # it has retired
                self._withdrawn.add(key)
                future.cancel()

    def request_stop(self) -> None:
        """Have every task end at once, with what it has finished. It does not wait."""

        async def tell_all() -> None:
            with suppress(Exception):
                await self.client.run(hand_in, self._crew, on_error="ignore")

        self.client.loop.add_callback(tell_all)

    def close(self) -> None:
        """Leave a cluster that is not ours as it was found."""
        for _ in self._sent:
            self.client.loop.add_callback(self._fetching.release)
        if not self.is_ours and self.client.status == "running":
            with suppress(Exception):
                self.client.cancel([future for _, _, future in self._sent.values()])
                self.client.unsubscribe_topic(self._crew)
                self.client.unregister_worker_plugin(self._crew)
