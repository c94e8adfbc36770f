"""The runner: it unpacks a study, and computes each task that it is sent in its main thread."""

import ctypes
import os
import platform
import re
import signal
import sys
import traceback
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mcsim.common.stopwatch import STOPWATCH
from mcsim.engine.runner.computing import compute
from mcsim.engine.runner.launching import Channel, inherited
from mcsim.engine.runner.progress_log import ProgressLog
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.study.design import Study
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.file_watcher import FileChanged
from mcsim.engine.usercode.nearby_files import is_opened_unseen
from mcsim.engine.usercode.ownership import library_versions
from mcsim.engine.usercode.packing import unpack
from mcsim.engine.usercode.snapshot import SourceFile
from mcsim.errors import InputError, RunError

_PR_SET_PDEATHSIG = 1


def serve(keeper: Channel, progress_log: ProgressLog) -> None:
    """It answers each task with a report, or with the error that must end the run."""
    packed, task = keeper.recv(), keeper.recv()
    context = UserCodeContext(packed.snapshot, packed.seed, is_runner=True)
    STOPWATCH.on_change = progress_log.set_paused
    with context.active():
        try:
            runner = _Runner(packed.pickled, context, progress_log)
            while True:
                report = runner.report_on(task)
                sys.stdout.flush()  # a runner ends by being killed
                keeper.send(report)
                task = keeper.recv()
        except FileChanged as change:
            keeper.send(RunError(f"{change}. What was computed before is saved. Run again"))
        except (InputError, RunError) as error:
            keeper.send(error)


class _Runner:
    def __init__(self, pickled: bytes, context: UserCodeContext, progress_log: ProgressLog) -> None:
        self.context, self.progress_log, self._modules_seen = context, progress_log, 0
        self._unseen = list(filter(is_opened_unseen, context.snapshot.files.values()))
        self.study = _loaded(pickled, context)
        context.watcher.on_new_file = self._leave_in_trail

    def _leave_in_trail(self, file: SourceFile) -> None:
        self.progress_log.append(replace(file, content=None))

    def report_on(self, task: Task) -> TaskResult:
        watcher = self.context.watcher
        watcher.begin_task()
        report = self.context.seeder.run_seeded(lambda: self._compute(task))
        for file in self._unseen:
            if os.access(file.path, os.R_OK):
                watcher.check(file)
        files = [replace(file, content=None) for file in watcher.take_new_files()]
        return report._replace(files=files, versions=self._new_versions())

    def _compute(self, task: Task) -> TaskResult:
        self.progress_log.clear()
        for file in self.context.watcher.new_files.values():
            self._leave_in_trail(file)
        return compute(self.study, task, self.progress_log, self.context)

    def _new_versions(self) -> dict[str, str] | None:
        if len(sys.modules) == self._modules_seen:
            return None
        self._modules_seen = len(sys.modules)
        return {"cpu": _cpu_type()} | library_versions()


def _loaded(pickled: bytes, context: UserCodeContext) -> Study:
    try:
        return unpack(pickled, context)
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else traceback.format_exc()
        raise RunError(
            "a worker cannot load the study. Check that it has the same packages as here, "
            f"then run again:\n{reason}"
        ) from None


def _cpu_type() -> str:
    with suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.machine()


def _die_with(parent: int) -> None:
    """Linux sees to it, in the middle of C code too. Elsewhere a runner ends with its task."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            sys.exit()


if __name__ == "__main__":
    parent, channel, shared = map(int, sys.argv[1:])
    _die_with(parent)
    with suppress(EOFError, ConnectionError):  # the keeper is gone
        serve(*inherited(channel, shared))
