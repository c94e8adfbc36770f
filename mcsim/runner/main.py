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

from ..errors import InputError, RunError
from ..sources.neighbours import is_opened_unseen
from ..sources.ownership import library_versions
from ..sources.snapshot import SourceFile
from ..sources.watching import FileChanged
from ..stopwatch import STOPWATCH
from ..study.design import Study
from ..study.host import Host
from ..study.packing import unpack
from .computing import compute
from .processes import Channel, inherited
from .tasks import Report, Task
from .trail import Trail

_PR_SET_PDEATHSIG = 1


def serve(keeper: Channel, trail: Trail) -> None:
    """It answers each task with a report, or with the error that must end the run."""
    packed, task = keeper.recv(), keeper.recv()
    host = Host(packed.snapshot, packed.seed, is_runner=True)
    STOPWATCH.on_change = trail.set_paused
    with host.active():
        try:
            runner = _Runner(packed.pickled, host, trail)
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
    def __init__(self, pickled: bytes, host: Host, trail: Trail) -> None:
        self.host, self.trail, self._modules_seen = host, trail, 0
        self._unseen = list(filter(is_opened_unseen, host.snapshot.files.values()))
        self.study = _loaded(pickled, host)
        host.watch.on_news = self._leave_in_trail

    def _leave_in_trail(self, file: SourceFile) -> None:
        self.trail.append(replace(file, content=None))

    def report_on(self, task: Task) -> Report:
        watch = self.host.watch
        watch.begin_task()
        report = self.host.seeder.settled(lambda: self._compute(task))
        for file in self._unseen:
            if os.access(file.path, os.R_OK):
                watch.check(file)
        files = [replace(file, content=None) for file in watch.take_news()]
        return report._replace(files=files, versions=self._new_versions())

    def _compute(self, task: Task) -> Report:
        self.trail.clear()
        for file in self.host.watch.news.values():
            self._leave_in_trail(file)
        return compute(self.study, task, self.trail, self.host)

    def _new_versions(self) -> dict[str, str] | None:
        if len(sys.modules) == self._modules_seen:
            return None
        self._modules_seen = len(sys.modules)
        return {"cpu": _cpu_type()} | library_versions()


def _loaded(pickled: bytes, host: Host) -> Study:
    try:
        return unpack(pickled, host)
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
