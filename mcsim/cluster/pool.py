"""Sending calls to a Dask cluster, and collecting each answer as it comes."""

import functools
import os
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

from distributed import KilledWorker, WorkerPlugin, get_worker
from threadpoolctl import threadpool_limits

from ..errors import RunError
from ..study.isolation import in_fresh_process
from ..study.parcel import Parcel

TEND_SECONDS = 1.0
SAVING_THREADS = 8  # saving mostly waits for the disk


class Call(NamedTuple):
    label: str
    function: Callable[..., Any]
    fallback: Callable[..., Any]  # does the same in a fresh process, after a worker has died of it
    arguments: tuple[Any, ...]
    save: Callable[[Any], None] | None = None  # gets the value first, in a thread of the driver


class Answer(NamedTuple):
    call: Call
    value: Any
    seconds: float


def task_name(label: str) -> str:
    """The dashboard groups tasks by the part of their key before a hyphen."""
    return label.replace("-", "−")


class _Delivery(WorkerPlugin):
    """Brings the parcel to every worker, also to those that start later."""

    def __init__(self, parcel: Parcel) -> None:
        self.parcel = parcel


def _work(
    name: str, function: Callable[..., Any], arguments: Any, apart: bool
) -> tuple[Any, float]:
    started, delivery = time.perf_counter(), get_worker().plugins[name]
    call = functools.partial(delivery.parcel.call, function, *arguments)  # type: ignore[attr-defined]
    # Threads would change the order of BLAS's sums, and so the last bits.
    limited = os.environ.get("OMP_NUM_THREADS") == os.environ.get("OPENBLAS_NUM_THREADS") == "1"
    with nullcontext() if limited else threadpool_limits(1):
        return in_fresh_process(call) if apart else call(), time.perf_counter() - started


class Pool:
    """`tend` is told how many calls are left, and keeps workers coming if they are ours."""

    def __init__(
        self,
        client: Any,
        tend: Callable[[int], None] | None = None,
        show_progress: Callable[[dict[str, tuple[int, int]]], None] = lambda _: None,
    ) -> None:
        self.client, self.tend, self.show_progress = client, tend, show_progress
        self.workers = self.in_flight = 0
        self._answers: queue.SimpleQueue[Answer | Call | Exception] = queue.SimpleQueue()
        self._futures: dict[Any, Any] = {}
        self._delivery, self._tended = "", 0.0
        self._savers = ThreadPoolExecutor(SAVING_THREADS)

    @property
    def has_room(self) -> bool:
        """Enough calls wait that no worker idles, and few enough that memory stays flat."""
        return self.in_flight < 3 * self.workers + 2

    def deliver(self, parcel: Parcel) -> None:
        self._withdraw()
        self._delivery = f"mcsim-{uuid.uuid4().hex}"
        self.client.register_plugin(_Delivery(parcel), name=self._delivery)

    def submit(self, call: Call, apart: bool = False) -> None:
        key = f"{task_name(call.label)}-{uuid.uuid4().hex}"
        function = call.fallback if apart else call.function
        work = functools.partial(_work, self._delivery, function, call.arguments, apart)
        self._futures[key] = self.client.submit(work, key=key)
        self.client.loop.add_callback(self._collect, key, call)
        self.in_flight += 1

    async def _collect(self, key: str, call: Call) -> None:
        try:
            value, seconds = await self._futures[key]
            self._savers.submit(self._save, Answer(call, value, seconds))
        except KilledWorker:
            self._answers.put(call)
        except BaseException as error:
            message = (
                f"the cluster could not run a block ({call.label}): {error!r}. Check that its "
                "workers are alive and have the same packages as here, then run again"
            )
            self._answers.put(RunError(message))
        self._futures.pop(key, None)

    def _save(self, answer: Answer) -> None:
        try:
            if answer.call.save:
                answer.call.save(answer.value)
            self._answers.put(answer)
        except Exception as error:
            self._answers.put(error)

    def answers(self, left: int) -> Iterator[Answer]:
        """The next answer, if one comes within a moment."""
        if time.monotonic() - self._tended > (TEND_SECONDS if self.workers else 0.05):
            if self.tend:
                self.tend(left)
            self.workers, self._tended = self._count_workers(), time.monotonic()
        try:
            outcome = self._answers.get(timeout=TEND_SECONDS if self.workers else 0.05)
        except queue.Empty:
            return
        self.in_flight -= 1
        if isinstance(outcome, Exception):
            raise outcome
        if isinstance(outcome, Call):
            self.submit(outcome, apart=True)
        else:
            yield outcome

    def _count_workers(self) -> int:
        try:
            return sum(self.client.nthreads().values())
        except Exception as error:
            raise RunError(f"the Dask scheduler is gone ({error}). Run again to resume") from error

    def close(self) -> None:
        """Finish saving, and leave a cluster that is not ours as it was found."""
        self._savers.shutdown()
        if self.tend is None:
            self._withdraw()

    def _withdraw(self) -> None:
        if self._delivery and self.client.status == "running":
            with suppress(Exception):
                self.client.cancel(list(self._futures.values()))
                self.client.unregister_worker_plugin(self._delivery)
        self._delivery = ""
