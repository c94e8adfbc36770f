"""The program of a runner process: it loads a study, and computes each task that it is sent.

    python -m mcsim.engine.runner.main PARENT_PID CHANNEL PROGRESS_LOG

A `RunnerSupervisor` starts this program. Over the *channel* (a two-way pipe), the supervisor sends
the pickled study and then one task at a time. The runner writes each finished result to the
*progress log*, so that the result survives a crash. The user's code runs in the main thread, where
it can use signals.

docs/glossary.md defines runner, study, task and snapshot.
"""

import os
import platform
import re
import sys
import traceback
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mcsim.common.child_processes import die_with_parent
from mcsim.common.process_memory import family_peak_bytes
from mcsim.common.stopwatch import STOPWATCH
from mcsim.common.types import Versions
from mcsim.engine.runner.computing import compute
from mcsim.engine.runner.launching import Channel, open_inherited
from mcsim.engine.runner.output import flush_output, write_lines_at_once
from mcsim.engine.runner.preparing import prepare_in_runner
from mcsim.engine.runner.progress_log import ProgressLog
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.study.design import Study
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.file_watcher import FileChanged
from mcsim.engine.usercode.nearby_files import is_opened_unseen
from mcsim.engine.usercode.ownership import library_versions
from mcsim.engine.usercode.packing import unpack
from mcsim.engine.usercode.snapshot import SourceFile
from mcsim.errors import CannotLoadStudy, InputError, RunError


def serve(channel: Channel, progress_log: ProgressLog) -> None:
    """Answer each task with a `TaskResult`. On an error that ends the run, send it and return."""
    packed = channel.recv()  # a `PackedStudy`
    task = channel.recv()
    context = UserCodeContext(packed.snapshot, packed.seed, is_runner=True)
    STOPWATCH.on_change = progress_log.set_paused  # so that the supervisor pauses its timeouts too
    with context.active():
        try:
            runner = _Runner(packed.pickled, context, progress_log)
            while True:
                result = runner.run_task(task)
                flush_output()
                channel.send(result)
                task = channel.recv()
        except FileChanged as change:
            channel.send(RunError(f"{change}. What was computed before is saved. Run again"))
        except (InputError, RunError) as error:
            channel.send(error)


class _Runner:
    """The loaded study, and whatever else a runner keeps from one task to the next."""

    def __init__(self, pickled: bytes, context: UserCodeContext, progress_log: ProgressLog) -> None:
        self.context = context
        self.progress_log = progress_log
        self._module_count = 0  # of Python's modules and R's packages, at the last report
        # The file watcher cannot see compiled code or other programs open these data files, so the
        # files are checked for changes after each task.
        self._unseen_paths = [
            path
            for path, file in context.snapshot.files.items()
            if is_opened_unseen(file) or path in context.snapshot.watched
        ]
        self.study = _load_study(pickled, context)
        context.watcher.on_new_file = self._log_new_file

    def run_task(self, task: Task) -> TaskResult:
        """Compute a task. Its result also reports the memory, and any new files and versions."""
        watcher = self.context.watcher
        watcher.begin_task()
        result = self.context.seeder.run_seeded(lambda: self._compute_from_start(task))
        for path in self._unseen_paths:
            if os.access(path, os.R_OK):
                watcher.handle_if_changed(self.context.snapshot.files[path])
        new_files = [_without_content(file) for file in watcher.take_new_files()]
        return result._replace(
            files=new_files, versions=self._new_versions(), peak_bytes=family_peak_bytes()
        )

    def _compute_from_start(self, task: Task) -> TaskResult:
        """Empty the progress log and compute a task.

        `run_seeded` calls this method again if the first call created a generator that needs
        seeding. The files that the first call used are not reported yet, so they are logged again.
        """
        self.progress_log.clear()
        for file in self.context.watcher.new_files.values():
            self._log_new_file(file)
        carry_out = prepare_in_runner if task.is_preparation else compute
        return carry_out(self.study, task, self.progress_log, self.context)

    def _log_new_file(self, file: SourceFile) -> None:
        self.progress_log.append(_without_content(file))

    def _new_versions(self) -> Versions | None:
        """Return the CPU type and library versions, or None if they were already reported.

        They are reported again whenever the number of imported modules has changed.
        """
        r_versions = self.context.r_sessions.versions
        module_count = len(sys.modules) + len(r_versions)
        if module_count == self._module_count:
            return None
        self._module_count = module_count
        return {"cpu": _cpu_type()} | library_versions() | r_versions


def _without_content(file: SourceFile) -> SourceFile:
    """Drop a file's copy before reporting it. The driver adds its own (`Snapshot.with_copy`)."""
    return replace(file, content=None)


def _load_study(pickled: bytes, context: UserCodeContext) -> Study:
    try:
        return unpack(pickled, context)
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else traceback.format_exc()
        raise CannotLoadStudy(
            "a worker cannot load the study. Check that it has the same packages as here, "
            f"then run again:\n{reason}"
        ) from None


def _cpu_type() -> str:
    """Return the CPU's model name where Linux gives one, and otherwise its architecture."""
    with suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.machine()


if __name__ == "__main__":
    parent_pid, channel_handle, log_handle = map(int, sys.argv[1:])
    die_with_parent(parent_pid)
    write_lines_at_once()
    try:
        serve(*open_inherited(channel_handle, log_handle))
    except (EOFError, ConnectionError):  # the supervisor is gone
        pass
    except MemoryError:  # the user's code has left none. The supervisor starts a new runner
        sys.exit("A worker's process has run out of memory, and is replaced.")
