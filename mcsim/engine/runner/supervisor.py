"""Keeping a runner: starting it, timing its steps, and making a result of its death."""

import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcsim.engine.runner import launching
from mcsim.engine.runner.progress_log import ProgressLog, StepPosition
from mcsim.engine.runner.tasks import SIMULATION, ResultRecord, Task, TaskResult, group_records
from mcsim.engine.study.results import FAILED, MethodResults
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.engine.usercode.snapshot import SourceFile
from mcsim.errors import RunError

LOOK_SECONDS = 0.2
MAX_GAP_SECONDS = 2  # a longer gap between two looks means that the job was suspended
MAX_FAILED_STARTS = 3
KILLED = -9  # the return code after SIGKILL

# Threads would change the order of BLAS's sums, and so the last bits.
ONE_THREAD = {f"{each}_NUM_THREADS": "1" for each in ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")}
SAME_HASHES = {"PYTHONHASHSEED": "0"}  # so that a loop over a set of texts has one order

Watcher = Callable[[StepPosition | None, float], None]  # a step in hand, and its seconds so far


class _Ended(Exception):
    """The runner died, or must die since a step `overran`. Without a message, it is to stop."""

    def __init__(self, message: str = "", overran: StepPosition | None = None) -> None:
        self.message, self.overran = message, overran


class RunnerSupervisor:
    """Its runner lives on between tasks, but not beyond the thread that started it.

    Once `stop` is set, a task ends at once with what it has finished.
    """

    def __init__(self, study: PackedStudy, stop: threading.Event) -> None:
        snapshot = replace(study.snapshot, folders=[*study.snapshot.folders, *sys.path])
        self.study, self.stop = study._replace(snapshot=snapshot), stop
        self._process: launching.Process | None = None
        self._trail, self._seconds = ProgressLog(), 0.0

    def run(self, task: Task, watch: Watcher = lambda position, seconds: None) -> TaskResult:
        """A step that ends its process is tried once more, since the cause may have passed."""
        saved: list[MethodResults] = []
        files: list[SourceFile] = []
        deaths: list[StepPosition | None] = []
        while len(task.reps) and not self.stop.is_set():
            try:
                report = self._serve(task, watch)
                return report._replace(
                    method_results=saved + report.method_results, files=[*files, *report.files]
                )
            except _Ended as end:
                self._kill()
                position = end.overran or self._trail.position
                left = list(self._trail.records())
                files += [each for each in left if isinstance(each, SourceFile)]
                finished = self._gathered(each for each in left if isinstance(each, tuple))
                saved += finished
                task = task.without(finished, self.study.methods).part(slice(1))
                if position and (end.overran or (end.message and position in deaths)):
                    saved += self._gathered(
                        failure_records(task, position, end.message, self._seconds)
                    )
                    break
                deaths.append(position)
                if end.message and deaths.count(None) >= MAX_FAILED_STARTS:
                    raise RunError(f"a worker cannot start the study. {end.message}") from None
        return TaskResult(saved, {}, files)

    def _gathered(self, records: Iterable[ResultRecord]) -> list[MethodResults]:
        return group_records(records, self.study.methods)

    def _serve(self, task: Task, watch: Watcher) -> TaskResult:
        self._trail.clear()
        kills = _memory_kills()
        self._seconds = 0.0
        is_new = self._process is None
        process = self._process = self._process or self._start()
        try:
            if is_new:
                self._channel.send(self.study)
            self._channel.send(task)
            self._wait(process, watch)
            answer = self._channel.recv()
        except (EOFError, ConnectionError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(MAX_GAP_SECONDS)
            cause = _cause_of_death(process.returncode or 0, _memory_kills() > kills)
            raise _Ended(cause) from None
        if isinstance(answer, Exception):
            self._kill()
            raise answer
        return answer

    def _wait(self, process: launching.Process, watch: Watcher) -> None:
        """Until there is an answer. `_seconds` follows the time of the step in hand."""
        interval = min(LOOK_SECONDS, min(self.study.timeouts) / 10)
        position, looked = None, time.monotonic()
        while not self._channel.poll(interval):
            before, position = position, self._trail.position
            gap, looked = time.monotonic() - looked, time.monotonic()
            if position != before:
                self._seconds = 0.0
            elif not self._trail.is_paused:
                self._seconds += min(gap, MAX_GAP_SECONDS)
            watch(position, self._seconds)
            if process.poll() is not None:  # its children may hold the channel open
                raise EOFError
            if self.stop.is_set():
                raise _Ended
            if position and self._seconds > (limit := self.study.timeouts[position.step]):
                step = "the simulation" if position.step == SIMULATION else "the method"
                message = f"Timeout: {step} took more than {limit:g} s"
                raise _Ended(message, overran=position)

    def _start(self) -> launching.Process:
        self._channel, theirs = multiprocessing.Pipe()
        module = [sys.executable, "-P", "-m", f"{__package__}.main"]  # -P: a study may be random.py
        command, env = [*module, str(os.getpid())], SAME_HASHES | os.environ | ONE_THREAD
        with theirs:
            return launching.start(command, env, theirs.fileno(), self._trail)

    def _kill(self) -> None:
        if self._process:
            launching.kill(self._process)
            self._channel.close()
        self._process = None

    def close(self) -> None:
        self._kill()
        self._trail.close()


def failure_records(
    task: Task, position: StepPosition, message: str, seconds: float
) -> list[ResultRecord]:
    """The step at `position` as failed, if it is still to do in the task's first replication."""
    if not len(task.reps) or task.reps[0] != position.replication:
        return []
    methods = np.flatnonzero(task.todo[0]).tolist()
    if position.step == SIMULATION:
        times = seconds, 0.0
    else:
        methods, times = [m for m in methods if m + 1 == position.step], (0.0, seconds)
    return [(position.replication, m, (), FAILED, message, *times, b"") for m in methods]


def _cause_of_death(code: int, memory_ran_out: bool) -> str:
    remedy = "Ask for more --memory, and add --retry-failed"
    if code == KILLED and memory_ran_out:
        return f"OutOfMemory: the system killed the process for want of memory. {remedy}"
    if code == KILLED:
        return f"Killed: the process was killed, most likely for want of memory. {remedy}"
    how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
    return f"Crash: the replication ended its process ({how})"


def _memory_kills() -> int:
    """How many processes the kernel has killed for memory, within cgroups too."""
    with suppress(OSError, IndexError):
        return int(re.findall(r"oom_kill (\d+)", Path("/proc/vmstat").read_text())[0])
    return 0
