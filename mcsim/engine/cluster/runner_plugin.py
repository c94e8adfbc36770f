"""The code that runs inside a Dask worker, and passes each task on to a runner process.

A *task* is mcsim's `Task`: some replications of one cell. It arrives as one *Dask task*, whose
unique name is `task_key`. A *runner* is a process that runs the user's code, and a *step* is one
call of the simulation or of a method. docs/glossary.md defines study, cell and driver.

`TaskPool` registers a `RunnerPlugin` with the cluster, and then submits calls of `run_task`. The
worker's threads run no user code themselves. Each supervises the runner that computes its task.
"""

import threading
from typing import NamedTuple

from distributed import Worker, WorkerPlugin, get_worker

from mcsim.engine.cluster.resources import gpu_environment
from mcsim.engine.runner.progress_log import StepPosition
from mcsim.engine.runner.supervisor import RunnerSupervisor, StepObserver
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.errors import CannotLoadStudy

LONG_STEP_SECONDS = 3  # the driver is told of each step that lasts longer than this

# A worker's report of a long step: the task's key, the step's position, and its seconds so far.
# The position is [replication, step], or empty when the long step has ended.
LongStepMessage = tuple[str, list[int], float]


class ReturnedTask(NamedTuple):
    """The value of a Dask task."""

    result: TaskResult
    worker: str  # the address of the Dask worker that has computed it


class RunnerPlugin(WorkerPlugin):
    """Holds the study and the runners of one run within a Dask worker.

    Dask sends a copy of the plugin to every worker, including those that connect later. A runner
    is started only when a task finds no idle one. If `divides_gpus`, each runner sees only its
    share of the GPUs of the worker's Slurm job.
    """

    def __init__(self, study: PackedStudy, divides_gpus: bool) -> None:
        self.study = study
        self.divides_gpus = divides_gpus

    def setup(self, worker: Worker) -> None:
        """Create the state that cannot be pickled. Dask calls this on each worker."""
        self.stop = threading.Event()  # once it is set, every task returns its results so far
        self._lock = threading.Lock()  # it guards the two attributes below
        self._idle_supervisors: list[RunnerSupervisor] = []
        self._supervisor_count = 0
        self._threads = worker.state.nthreads

    def run(self, task: Task, on_poll: StepObserver) -> TaskResult:
        """Compute a task in an idle runner, or in a new one if all are busy."""
        with self._lock:
            if self._idle_supervisors:
                # The last of the list is taken, so the runner that the task avoids goes first.
                self._idle_supervisors.sort(
                    key=lambda idle: idle.runner_name != task.avoided_runner
                )
                supervisor = self._idle_supervisors.pop()
            else:
                gpus = gpu_environment(self._supervisor_count, self._threads)
                supervisor = RunnerSupervisor(
                    self.study, self.stop, gpus if self.divides_gpus else {}
                )
                self._supervisor_count += 1
        try:
            return supervisor.run(task, on_poll)
        except CannotLoadStudy as error:  # the driver finds out whether other nodes can
            return TaskResult([], {}, start_error=str(error))
        finally:
            with self._lock:
                self._idle_supervisors.append(supervisor)
            if self.stop.is_set():  # `teardown` may have run while this runner was busy
                self.teardown(None)

    def teardown(self, worker: Worker | None) -> None:
        """Stop the running tasks and kill the idle runners. Dask calls this when the run ends."""
        self.stop.set()
        with self._lock:
            while self._idle_supervisors:
                self._idle_supervisors.pop().close()


class _LongStepReporter:
    """A `StepObserver` that tells the driver when a step has become long, and when it has ended."""

    def __init__(self, topic: str, task_key: str) -> None:
        self._topic = topic
        self._task_key = task_key
        self._worker = get_worker()
        self._reported_step: StepPosition | None = None

    def __call__(self, position: StepPosition | None, seconds: float) -> None:
        # This is called repeatedly while a task runs, so only a change is reported.
        long_step = position if seconds > LONG_STEP_SECONDS else None
        if long_step != self._reported_step:
            self._reported_step = long_step
            message: LongStepMessage = (self._task_key, list(long_step or ()), seconds)
            self._worker.log_event(self._topic, message)


def run_task(plugin_name: str, task_key: str, task: Task) -> ReturnedTask:
    """Compute a task on this Dask worker. Every Dask task of a run is a call of this function."""
    plugin = _find_plugin(get_worker(), plugin_name)
    topic = plugin_name  # `TaskPool` subscribes to the Dask event topic of this name
    return ReturnedTask(plugin.run(task, _LongStepReporter(topic, task_key)), get_worker().address)


def stop_tasks(plugin_name: str, dask_worker: Worker) -> None:
    """Make a worker's tasks return at once. Dask fills in the argument named `dask_worker`."""
    _find_plugin(dask_worker, plugin_name).stop.set()


def _find_plugin(worker: Worker, name: str) -> RunnerPlugin:
    plugin = worker.plugins[name]
    assert isinstance(plugin, RunnerPlugin)
    return plugin
