"""What mcsim adds to a Dask worker: a runner for each of its threads that has work."""

import threading
from typing import Any

from distributed import Worker, WorkerPlugin, get_worker

from mcsim.engine.runner.progress_log import StepPosition
from mcsim.engine.runner.supervisor import RunnerSupervisor
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.usercode.packing import PackedStudy

LONG_STEP_SECONDS = 3  # the driver hears of each step that lasts longer


class RunnerPlugin(WorkerPlugin):
    """Dask brings it to every worker, also to those that start later."""

    def __init__(self, study: PackedStudy) -> None:
        self.study = study

    def setup(self, worker: Worker) -> None:
        self.stop, self._lock = threading.Event(), threading.Lock()
        self._idle: list[RunnerSupervisor] = []

    def run(self, task: Task, watch: "_Teller") -> TaskResult:
        with self._lock:
            keeper = self._idle.pop() if self._idle else RunnerSupervisor(self.study, self.stop)
        try:
            return keeper.run(task, watch)
        finally:
            with self._lock:
                self._idle.append(keeper)
            if self.stop.is_set():
                self.teardown(None)

    def teardown(self, worker: Worker | None) -> None:
        self.stop.set()
        with self._lock:
            while self._idle:
                self._idle.pop().close()


class _Teller:
    """Tells the driver when a step has become long, and when that step is over."""

    def __init__(self, topic: str, key: str) -> None:
        self.topic, self.key, self.worker = topic, key, get_worker()
        self.told: StepPosition | None = None

    def __call__(self, position: StepPosition | None, seconds: float) -> None:
        long_step = position if seconds > LONG_STEP_SECONDS else None
        if long_step != self.told:
            self.told = long_step
            self.worker.log_event(self.topic, [self.key, list(long_step or ()), seconds])


def work(crew: str, key: str, task: Task) -> TaskResult:
    """The function of every Dask task."""
    plugin: Any = get_worker().plugins[crew]
    return plugin.run(task, _Teller(crew, key))


def hand_in(crew: str, dask_worker: Any) -> None:
    dask_worker.plugins[crew].stop.set()
