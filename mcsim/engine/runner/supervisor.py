"""Supervise a runner: start it, send it tasks, enforce timeouts, and record its crashes.

A *runner* is a process that runs the user's code. A Dask worker has one `RunnerSupervisor` for each
busy thread. The driver also uses one directly, for the few replications of a cost estimate or a
verification.

While the runner computes, the supervisor polls the progress log to see which step is running and
for how long. If the runner dies or is killed, the supervisor recovers the finished results from
that log.

docs/glossary.md defines task, step, replication, study and driver.
"""

import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcsim.common.child_processes import (
    MEMORY_REMEDY,
    SCRATCH_VARIABLE,
    SIGKILL_EXIT_CODE,
    describe_exit,
)
from mcsim.common.shared_files import unique_name
from mcsim.engine.runner.launching import RunnerProcess, kill_runner, start_runner
from mcsim.engine.runner.progress_log import ProgressLog, StepPosition
from mcsim.engine.runner.tasks import SIMULATION, ResultRecord, Task, TaskResult, group_records
from mcsim.engine.study.results import FAILED, MethodResults
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.engine.usercode.snapshot import SourceFile
from mcsim.errors import CannotLoadStudy

POLL_SECONDS = 0.2  # the time between two polls, unless a short timeout calls for less
# A longer gap between two polls means that the job was suspended. Only this much of such a gap
# counts against a step's timeout.
MAX_GAP_SECONDS = 2
EXIT_WAIT_SECONDS = 2  # how long to wait for the exit code of a runner whose channel has closed
MAX_FAILED_STARTS = 3  # the run ends if, within a task, this many runners die outside any step

# A runner's number of threads is set by the study alone, since it decides the order of BLAS's sums,
# and so the last bits of results.
THREAD_VARIABLES = [
    f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
]
# A fixed hash seed makes the order of a set of strings reproducible.
FIXED_HASH_ENV = {"PYTHONHASHSEED": "0"}

# The words in which Python, the system, C++, R and torch say that an allocation has failed.
_ALLOCATION_FAILURE = re.compile(
    r"MemoryError|can(?:not|'t) allocate|bad_alloc|out of memory|memory exhausted", re.IGNORECASE
)

# A function that is called at each poll, with the running step (if any) and its seconds so far.
StepObserver = Callable[[StepPosition | None, float], None]


class _TaskInterrupted(Exception):
    """The task is cut short: the runner has died, a step has timed out, or `stop` was set."""

    def __init__(self, failure: str = "", timed_out_step: StepPosition | None = None) -> None:
        self.failure = failure  # the message of the death or timeout; empty if `stop` was set
        self.timed_out_step = timed_out_step


class RunnerSupervisor:
    """Runs tasks in one runner process, which it starts when needed and replaces after a death.

    The runner lives on between tasks, but Linux kills it when the thread that started it ends.
    Once the event `stop` is set, `run` returns at once with whatever is finished. Each runner gets
    the environment `variables`.
    """

    def __init__(
        self, study: PackedStudy, stop: threading.Event, variables: dict[str, str] | None = None
    ) -> None:
        # The runner must be able to import whatever this process can.
        snapshot = replace(study.snapshot, folders=[*study.snapshot.folders, *sys.path])
        self.study = study._replace(snapshot=snapshot)
        self.stop = stop
        self.runner_name = ""  # it is new for each process
        self._process: RunnerProcess | None = None
        self._progress_log = ProgressLog()
        self._variables = dict.fromkeys(THREAD_VARIABLES, str(study.threads)) | (variables or {})
        self._hopeless_allocations: set[str] = set()  # messages that a new runner has given too
        self._step_seconds = 0.0  # how long the current step has run

    def run(self, task: Task, on_poll: StepObserver = lambda position, seconds: None) -> TaskResult:
        """Have the runner compute a task, and return the results that it finished.

        A step that times out is recorded as failed. A step that ends its process, or cannot
        allocate memory, is tried once more in a new runner, and is recorded as failed the second
        time. After any of these events, later replications may be left uncomputed.
        """
        result = self._run_until_answered(task, on_poll)
        suspects = [
            replication
            for message, replication in _failed_allocations(result).items()
            if message not in self._hopeless_allocations
        ]
        if not suspects:
            return result
        # Earlier replications may have filled the runner's memory, which can cause any failure.
        self._kill()
        successes = [each.where(each.status != FAILED) for each in result.method_results]
        successes = [each for each in successes if len(each.reps)]
        rest = task.without(successes, self.study.methods)
        again = self._run_until_answered(rest.part(np.equal(rest.reps, min(suspects))), on_poll)
        self._hopeless_allocations.update(_failed_allocations(again))
        return again._replace(
            method_results=successes + again.method_results,
            files=[*result.files, *again.files],
            peak_bytes=max(result.peak_bytes, again.peak_bytes),
        )

    def _run_until_answered(self, task: Task, on_poll: StepObserver) -> TaskResult:
        """Do the work of `run`, except for failed allocations."""
        results: list[MethodResults] = []
        new_files: list[SourceFile] = []
        # The step in which each runner died, or None for a death outside any step.
        deaths: list[StepPosition | None] = []
        if task.may_restart and self.runner_name == task.avoided_runner:
            self._kill()
        while len(task.reps) and not self.stop.is_set():
            try:
                answer = self._run_once(task, on_poll)
                return answer._replace(
                    method_results=results + answer.method_results,
                    files=[*new_files, *answer.files],
                )
            except _TaskInterrupted as interruption:
                self._kill()  # the log's records can be read only once the runner is dead
                failure = interruption.failure
                position = interruption.timed_out_step or self._progress_log.position
                recovered_results, recovered_files = self._recover_from_log()
                results += recovered_results
                new_files += recovered_files
                # Keep only the first unfinished replication. The caller sends out the rest again.
                task = task.without(recovered_results, self.study.methods).part(slice(1))

                was_stopped = not failure
                is_second_death = not was_stopped and position in deaths
                if position and (interruption.timed_out_step or is_second_death):
                    records = failure_records(task, position, failure, self._step_seconds)
                    results += group_records(records, self.study.methods)
                    break
                deaths.append(position)
                if not was_stopped and deaths.count(None) >= MAX_FAILED_STARTS:
                    raise CannotLoadStudy(f"a worker cannot start the study. {failure}") from None
        return TaskResult(results, {}, new_files, runner=self.runner_name)

    def close(self) -> None:
        """Kill the runner and free the progress log."""
        self._kill()
        self._progress_log.close()

    def _run_once(self, task: Task, on_poll: StepObserver) -> TaskResult:
        """Send a task to the runner, and return its answer or raise `_TaskInterrupted`."""
        self._progress_log.clear()
        memory_kills_before = _count_memory_kills()
        self._step_seconds = 0.0
        is_new_runner = self._process is None
        started = time.monotonic()
        if self._process is None:
            self._process = self._start()
        process = self._process
        try:
            if is_new_runner:
                self._channel.send(self.study)
            self._channel.send(task)
            self._wait_for_answer(process, on_poll)
            answer = self._channel.recv()
        except (EOFError, ConnectionError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(EXIT_WAIT_SECONDS)
            memory_ran_out = _count_memory_kills() > memory_kills_before
            failure = _describe_death(process.returncode or 0, memory_ran_out)
            raise _TaskInterrupted(failure) from None
        if isinstance(answer, Exception):  # the runner reports an error that ends the run
            self._kill()
            raise answer
        start_seconds = time.monotonic() - started if is_new_runner else 0.0
        return answer._replace(runner=self.runner_name, start_seconds=start_seconds)

    def _wait_for_answer(self, process: RunnerProcess, on_poll: StepObserver) -> None:
        """Wait until the channel has an answer, and meanwhile time each step of the runner.

        Raise `EOFError` if the runner dies, and `_TaskInterrupted` after a timeout or a stop.
        """
        # Steps are timed by polling, so poll at least ten times within the shortest timeout.
        interval = min(POLL_SECONDS, min(self.study.timeouts) / 10)
        position = None
        polled_at = time.monotonic()
        while not self._channel.poll(interval):
            previous_position = position
            position = self._progress_log.position
            gap = time.monotonic() - polled_at
            polled_at = time.monotonic()
            if position != previous_position:
                self._step_seconds = 0.0
            elif not self._progress_log.is_paused:
                self._step_seconds += min(gap, MAX_GAP_SECONDS)
            on_poll(position, self._step_seconds)

            if process.poll() is not None:  # a dead runner's children may hold the channel open
                raise EOFError
            if self.stop.is_set():
                raise _TaskInterrupted
            if position:
                self._check_timeout(position)

    def _check_timeout(self, position: StepPosition) -> None:
        timeout = self.study.timeouts[position.step]
        if self._step_seconds > timeout:
            step = "the simulation" if position.step == SIMULATION else "the method"
            failure = f"Timeout: {step} took more than {timeout:g} s"
            raise _TaskInterrupted(failure, timed_out_step=position)

    def _recover_from_log(self) -> tuple[list[MethodResults], list[SourceFile]]:
        """Return the results and the newly used files that a dead runner left in the log."""
        logged = list(self._progress_log.records())
        records = [item for item in logged if isinstance(item, tuple)]  # each a `ResultRecord`
        files = [item for item in logged if isinstance(item, SourceFile)]
        return group_records(records, self.study.methods), files

    def _start(self) -> RunnerProcess:
        """Start a runner, and set `_channel` to a new pipe to that runner."""
        self.runner_name = unique_name()
        self._channel, runner_end = multiprocessing.Pipe()
        # -P keeps the working folder off `sys.path`. A study there may be called random.py, and
        # would hide the standard library's module.
        command = [sys.executable, "-P", "-m", f"{__package__}.main", str(os.getpid())]
        # The order matters: the user's environment can override the hash seed, but not the threads.
        env = FIXED_HASH_ENV | os.environ | self._variables
        env[SCRATCH_VARIABLE] = self._scratch_folder
        with runner_end:
            return start_runner(command, env, runner_end.fileno(), self._progress_log)

    @property
    def _scratch_folder(self) -> str:
        return os.path.join(tempfile.gettempdir(), f"mcsim-runner-{self.runner_name}")

    def _kill(self) -> None:
        if self._process:
            kill_runner(self._process)
            self._channel.close()
            shutil.rmtree(self._scratch_folder, ignore_errors=True)
        self._process = None


def failure_records(
    task: Task, position: StepPosition, message: str, seconds: float
) -> list[ResultRecord]:
    """Return records that mark the step at `position` as failed after `seconds`.

    A failed simulation fails every method that was to run. The list is empty unless `position`
    is in the task's first replication, and the task has yet to do that step.
    """
    if not len(task.reps) or task.reps[0] != position.replication:
        return []
    methods = np.flatnonzero(task.todo[0]).tolist()
    if position.step == SIMULATION:
        simulation_seconds = seconds
        method_seconds = 0.0
    else:  # step m + 1 is method m
        methods = [method for method in methods if method + 1 == position.step]
        simulation_seconds = 0.0
        method_seconds = seconds
    return [  # in the order of `ResultRecord`. A failure has no shapes and no values
        (position.replication, method, (), FAILED, message, simulation_seconds, method_seconds, b"")
        for method in methods
    ]


def _failed_allocations(result: TaskResult) -> dict[str, int]:
    """Return each message of a step that could not allocate memory, with its first replication."""
    first_replications: dict[str, int] = {}
    for results in result.method_results:
        for replication in results.reps[results.status == FAILED].tolist():
            first_replications.setdefault(results.messages[replication], replication)
    return {
        message: replication
        for message, replication in first_replications.items()
        if _ALLOCATION_FAILURE.search(message)
    }


def _describe_death(exit_code: int, memory_ran_out: bool) -> str:
    """Return the failure message for a runner that died. A negative exit code is a signal."""
    if exit_code == SIGKILL_EXIT_CODE and memory_ran_out:
        return f"OutOfMemory: the system killed the process for lack of memory. {MEMORY_REMEDY}"
    if exit_code == SIGKILL_EXIT_CODE:
        return f"Killed: the process was killed, most likely for lack of memory. {MEMORY_REMEDY}"
    return f"Crash: the replication ended its process ({describe_exit(exit_code)})"


def _count_memory_kills() -> int:
    """Return Linux's count of out-of-memory kills, including those in cgroups, or 0 if unknown."""
    with suppress(OSError, IndexError):
        return int(re.findall(r"oom_kill (\d+)", Path("/proc/vmstat").read_text())[0])
    return 0
