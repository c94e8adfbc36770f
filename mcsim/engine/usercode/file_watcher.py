"""Recording each file that a study uses, and shielding a run from edits to those files.

`intercepting.py` tells the watcher whenever the user's code opens a file or starts a program.
The watcher keeps its record in the snapshot, which has digests and copies of the study's files.

- A file that is read is added to the snapshot as an input, unless the study has written the file.
- If an input has been edited since the snapshot was taken, the code reads the snapshot's copy.
- If no copy can be used, as for a large file, `FileChanged` stops the run.

Python cannot see what other programs and compiled code do. The watcher guesses which files those
use, from the words of a command and from the times at which files were written.

A *candidate* is a file that was copied in advance, in case the study opens it. A *stamp* is a
file's size and modification time. `snapshot.py` explains both, and the roles of files.

docs/glossary.md defines study, snapshot, task and replication.
"""

import os
import re
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO

from mcsim.engine.usercode.intercepting import PROGRAM_EVENTS, AuditArguments, intercepted
from mcsim.engine.usercode.ownership import is_user_file
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile, Stamp, stamp_of

_CLOCK_LAG_SECONDS = 0.02  # a file's modification time may lag the clock by this much
_WRITE_FLAGS = os.O_WRONLY | os.O_TRUNC | os.O_CREAT

# Commands that libraries run to learn about the machine. They use none of the study's files.
_SYSTEM_QUERY = re.compile(r"(/bin/sh -c )?(/\S*/)?(ldconfig|lscpu|uname|fc-list|sysctl)\b")

# A change to a script is always taken as an edit, and never as the study's own output.
_SCRIPT_SUFFIXES = (".sh", ".py", ".m")

# One of these modules is imported as soon as multiprocessing or joblib starts a process.
_PROCESS_STARTERS = ("multiprocessing.popen_fork", "joblib.externals.loky.backend.popen_loky_posix")


class FileChanged(BaseException):
    """An input has changed during a run, and no copy can be read in its place.

    This is not an `Exception`, so that the user's code does not mistake it for a failed fit.
    """


class _ThreadState(threading.local):
    """Whether a thread is watched. Each thread sees its own value."""

    is_watched: bool | None = None  # None in a thread that has not called `watched`


class FileWatcher:
    """Adds the files that the user's code opens to a snapshot, and serves copies of edited ones."""

    def __init__(self, snapshot: Snapshot, all_threads: bool) -> None:
        """Without `all_threads`, only the thread that enters `active` is watched."""
        self.snapshot = snapshot
        # How a file is recorded if it is opened now. The role is DATA while the user's code runs.
        self.role = FileRole.RECORD
        self.is_late = False  # True once the study is imported and replications have begun
        self.new_files: dict[str, SourceFile] = {}  # by path, since the last `take_new_files`
        self.on_new_file: Callable[[SourceFile], None] = lambda file: None
        # The message of a raised `FileChanged`, in case the user's code catches it. Empty if none.
        self.change_message = ""

        self._all_threads = all_threads
        self._thread = _ThreadState()
        self._written_paths: set[str] = set()
        self._has_run_programs = False
        # Whether files may be written without an audit event: by another program, by SQLite, or
        # through a file that is open for both reading and writing.
        self._has_unseen_writers = False
        self._task_started = float("inf")  # a `time.time()`, or infinite before the first task
        self._open_copies: dict[str, IO[bytes]] = {}  # temporary files, by the original's path
        # By path, a stamp at which the file was found to match the snapshot. While the file keeps
        # that stamp, its digest need not be computed again.
        self._verified_stamps: dict[str, Stamp] = {}
        self._initial_stamps = {  # None for a file that is missing or unreadable
            path: stamp_of(path) for path in snapshot.candidates | snapshot.files
        }

    @contextmanager
    def active(self) -> Iterator[None]:
        """Watch files within this block."""
        has_missing_files = None in self._initial_stamps.values()
        with intercepted(self, has_missing_files), self.watched(True):
            yield

    @contextmanager
    def watched(self, is_watched: bool) -> Iterator[None]:
        """Turn watching on or off in this thread. It is off while the watcher itself reads."""
        was_watched = self._thread.is_watched
        self._thread.is_watched = is_watched
        try:
            yield
        finally:
            self._thread.is_watched = was_watched

    @property
    def is_watching(self) -> bool:
        """Whether the current thread is being watched."""
        is_watched = self._thread.is_watched
        return self._all_threads if is_watched is None else is_watched

    def begin_task(self) -> None:
        """Record the files that are opened from now on as data that replications read."""
        self.role = FileRole.DATA
        self.is_late = True
        self._task_started = time.time() - _CLOCK_LAG_SECONDS

    def take_new_files(self) -> list[SourceFile]:
        """Return the files that were first used since the last call, and forget them."""
        with self.watched(False):
            if self._has_run_programs or not sys.modules.keys().isdisjoint(_PROCESS_STARTERS):
                self._use_all_candidates()
            for file in list(self.new_files.values()):
                if self._was_rewritten_by_study(file):
                    self._report_output(file.path, file.opened_as)
        new_files = list(self.new_files.values())
        self.new_files = {}
        return new_files

    def _use_all_candidates(self) -> None:
        """Count the candidate files as inputs, since other processes may have read them unseen."""
        for path, candidate in list(self.snapshot.candidates.items()):
            is_written = path in self._written_paths or stamp_of(path) != self._initial_stamps[path]
            if path not in self.snapshot.files and not is_written:
                self.use(path, candidate.role)

    def use(self, path: str, role: FileRole, opened_as: str = "") -> SourceFile | None:
        """Record that the study uses a file in this role. Return it, or None if it is missing.

        Code and outputs keep their role when they are opened again, and no file is demoted to
        `RECORD`. `opened_as` is the relative path by which the study opens the file, if any.
        """
        known = self.snapshot.files.get(path)
        if known and (known.role is role or known.role in (FileRole.CODE, FileRole.OUTPUT)):
            return known
        if known and role is FileRole.RECORD:
            return known
        with self.watched(False):
            if self._initial_stamps.get(path) != stamp_of(path) and role is FileRole.DATA:
                # The study itself may have written the file, so discard the candidate's copy.
                self.snapshot.candidates.pop(path, None)
            file = self.snapshot.add_file(path, role, self.is_late, opened_as)
        if file is None:
            return None
        _, modified_ns = file.stamp
        modified = modified_ns / 1e9  # in seconds
        if role is FileRole.DATA and self._task_started < modified <= time.time():
            # The file was written during this task, unseen, so presumably by compiled code.
            return self._report_output(path, opened_as)
        return self._report(file)

    def handle_if_changed(self, file: SourceFile) -> None:
        """Raise `FileChanged` if a data file on disk is not the one that the study started with.

        If the study itself seems to have rewritten the file, record the file as an output instead.
        """
        with self.watched(False):
            if file.role is not FileRole.DATA or self._is_intact(file):
                return
            if self._was_rewritten_by_study(file):
                self._report_output(file.path, file.opened_as)
                return
        self.change_message = f"{file.path} has changed since the run was started or submitted"
        raise FileChanged(self.change_message)

    def _was_rewritten_by_study(self, file: SourceFile) -> bool:
        """Guess whether the study itself has changed a data file, without the watcher seeing it.

        Return True only if the file changed within the task that first used it.
        """
        is_new_data = file.role is FileRole.DATA and file.path in self.new_files
        if not (self._has_unseen_writers and is_new_data):
            return False
        first_stamp = self._initial_stamps.get(file.path, file.stamp)
        return stamp_of(file.path) != first_stamp and not file.path.endswith(_SCRIPT_SUFFIXES)

    def _is_intact(self, file: SourceFile) -> bool:
        """Return whether the file on disk is still the snapshot's version."""
        stamp = stamp_of(file.path)
        if stamp and stamp != self._verified_stamps.get(file.path) and file.is_as_on_disk():
            self._verified_stamps[file.path] = stamp
        return stamp is not None and stamp == self._verified_stamps.get(file.path)

    def _report(self, file: SourceFile) -> SourceFile:
        self.new_files[file.path] = file
        self.on_new_file(file)
        return file

    def _report_output(self, path: str, opened_as: str) -> SourceFile:
        return self._report(self.snapshot.mark_as_output(path, opened_as))

    def handle_event(self, event: str, arguments: AuditArguments) -> None:
        """Record the files that an audit event reads or writes, if this thread is watched."""
        if self.is_watching:
            with self.watched(False):
                self._dispatch(event, arguments)

    def _dispatch(self, event: str, arguments: AuditArguments) -> None:
        # Python's "Audit events table" lists the arguments of each event.
        if event in PROGRAM_EVENTS:
            command = arguments[0] if event == "os.system" else arguments[1]
            words = command if isinstance(command, list | tuple) else [command]
            self._on_program([os.fsdecode(word) for word in words])
        elif event == "os.remove":
            self._written_paths.discard(_user_path(arguments[0]))
        elif event == "os.rename":
            source, destination = arguments[:2]
            self._written_paths.discard(_user_path(source))
            self._on_write(destination)
        elif event == "open":
            target, _mode, flags = arguments[:3]
            if flags & _WRITE_FLAGS:
                self._on_write(target)
            else:
                if flags & os.O_RDWR:
                    self._has_unseen_writers = True
                self._on_read(target)
        elif event == "import":
            self._on_read(arguments[1])  # the file of a compiled module, or else None
        else:  # a database or a shared library is opened
            if event == "sqlite3.connect":
                self._has_unseen_writers = True
            self._on_read(arguments[0])

    def _on_program(self, command: list[str]) -> None:
        """Count every file that a command names as read, as fit.R is by "Rscript fit.R"."""
        if not _SYSTEM_QUERY.match(" ".join(command)):
            self._has_run_programs = True
            self._has_unseen_writers = True
        for word in command:
            parts = re.split(r"""[\s'"<=();]+""", word)  # a word may be a whole line for a shell
            for possible_path in dict.fromkeys([word, *parts]):
                self._on_read(possible_path)

    def _on_read(self, target: object) -> None:
        path = _user_path(target)
        if not path or path in self._written_paths:
            return
        if file := self.use(path, self.role, self._path_from_cwd(target)):
            self.handle_if_changed(file)

    def _on_write(self, target: object) -> None:
        """Remember a written path. Record it as an output if it was data or an import writes it."""
        path = _user_path(target)
        if not path or path in self._written_paths:
            return
        self._written_paths.add(path)
        known = self.snapshot.files.get(path)
        was_input = known and known.role is FileRole.DATA
        is_importing = self.role is FileRole.DATA and not self.is_late
        if was_input or is_importing:
            self._report_output(path, self._path_from_cwd(target))

    def _path_from_cwd(self, target: object) -> str:
        """Return the path as given if it is relative to the study's working folder, or else ""."""
        path = _as_path(target)
        is_relative = not os.path.isabs(path) and os.getcwd() == self.snapshot.cwd
        return os.path.normpath(path) if is_relative else ""

    def copy_for(self, target: object) -> IO[bytes] | None:
        """Return the snapshot's copy of a file that has been edited or deleted, or else None.

        No copy is returned if the study may have written the file itself.
        """
        path = _user_path(target) if self.is_watching else ""
        if not self.snapshot.find(path) or path in self._written_paths or self._has_unseen_writers:
            return None
        with self.watched(False):
            known = self.snapshot.find(path)
            if known is None or known.content is None or self._is_intact(known):
                return None
            # `use` may drop a candidate and read the file afresh, so the test is repeated.
            file = self.use(path, self.role, self._path_from_cwd(target))
            if file is None or file.content is None or self._is_intact(file):
                return None
            if path not in self._open_copies:
                self._open_copies[path] = tempfile.TemporaryFile()  # noqa: SIM115
                self._open_copies[path].write(file.content)
                self._open_copies[path].flush()
        return self._open_copies[path]


def _as_path(target: object) -> str:
    """Return an argument of `open` as a string, or "" for a descriptor or other non-path."""
    return os.fsdecode(target) if isinstance(target, str | bytes | os.PathLike) else ""


def _user_path(target: object) -> str:
    """Return the absolute path of an argument of `open`, or "" unless it is a user's file."""
    if not isinstance(target, str | bytes | os.PathLike):
        return ""
    path = os.path.abspath(os.fsdecode(target))
    return path if "\0" not in path and is_user_file(path) else ""
