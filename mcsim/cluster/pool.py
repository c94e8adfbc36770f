"""Sending tasks to a Dask cluster, and collecting each answer as it comes."""

import asyncio
import functools
import queue
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from distributed import KilledWorker

from ..errors import RunError
from ..runner.tasks import Report, Task
from ..runner.trail import Position
from ..study.design import PackedStudy
from .crew import Crew, hand_in, work

COUNT_SECONDS = 0.25
FETCHED_AT_ONCE = 8  # the other answers wait on their workers, which bounds the driver's memory


class Answer(NamedTuple):
    task: Task
    report: Report | None  # None if its worker died


class LongStep(NamedTuple):
    cell: int
    position: Position
    started: float  # on this process's monotonic clock


def task_name(label: str) -> str:
    """The dashboard groups tasks by the part of their key before a hyphen."""
    return label.replace("-", "−")


class Pool:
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
        self._fetching = asyncio.Semaphore(FETCHED_AT_ONCE)
        self._crew, self._counted = f"mcsim-{uuid.uuid4().hex}", 0.0
        client.register_plugin(Crew(study), name=self._crew)
        client.subscribe_topic(self._crew, self._hear)

    @property
    def workers(self) -> int:
        """Threads, each with its runner."""
        return self._threads.total()

    @property
    def in_flight(self) -> int:
        return len(self._sent)

    @property
    def has_room(self) -> bool:
        return bool(self._free) if self.is_ours else self.in_flight < 2 * max(self.workers, 1)

    def submit(self, task: Task, label: str) -> None:
        key, worker = f"{task_name(label)}-{uuid.uuid4().hex}", None
        if self.is_ours:
            worker = next(iter(self._free))
            self._free[worker] -= 1
            if not self._free[worker]:
                del self._free[worker]
        future = self.client.submit(
            functools.partial(work, self._crew, key, task), key=key, workers=worker and [worker]
        )
        self._sent[key] = task, worker, future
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
            self.long_steps[key] = LongStep(sent[0].cell, Position(*position), started)

    def answers(self) -> Iterator[Answer]:
        """Those that are here or come within a moment. Workers are counted anew meanwhile."""
        if time.monotonic() - self._counted > COUNT_SECONDS or not self._threads:
            had_room = self.has_room
            self._count_threads()
            if self.has_room and not had_room:
                return
        wait = COUNT_SECONDS if self._threads else COUNT_SECONDS / 5
        with suppress(queue.Empty):
            for _ in range(FETCHED_AT_ONCE):
                yield self._answer(*self._events.get(timeout=wait))
                wait = 0

    def _answer(self, key: str, outcome: Any) -> Answer:
        self.client.loop.add_callback(self._fetching.release)
        task, worker, _ = self._sent.pop(key)
        self.long_steps.pop(key, None)
        if worker and worker in self._threads:
            self._free[worker] += 1
        if isinstance(outcome, KilledWorker):
            self._counted = 0.0
            self._free.pop(worker or "", None)
            return Answer(task, None)
        if key in self._withdrawn and isinstance(outcome, BaseException):
            return Answer(task, Report([], {}))
        if isinstance(outcome, RunError):
            raise RunError(str(outcome))
        if isinstance(outcome, BaseException):
            raise RunError(
                f"the cluster could not run a task: {outcome!r}. Check that its workers are alive "
                "and have the same packages as here, then run again"
            )
        return Answer(task, outcome)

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

    def call_in(self) -> None:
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
