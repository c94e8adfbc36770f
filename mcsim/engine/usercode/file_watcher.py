"""Noting each file that a study opens, and giving it the copy of one that has been edited since."""

import os
import re
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from mcsim.engine.usercode.intercepting import PROGRAM_EVENTS, intercepted
from mcsim.engine.usercode.ownership import is_user_file
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile, stamp_of

_TICK_SECONDS = 0.02  # by which a file's time may lag the clock
# With these, libraries ask about the machine.
_PROBE = re.compile(r"(/bin/sh -c )?(/\S*/)?(ldconfig|lscpu|uname|fc-list|sysctl)\b")
_SCRIPTS = (".sh", ".py", ".m")
_WRITES = os.O_WRONLY | os.O_TRUNC | os.O_CREAT
_PROCESS_STARTERS = ("multiprocessing.popen_fork", "joblib.externals.loky.backend.popen_loky_posix")


class FileChanged(BaseException):
    """Not an `Exception`, so that the user's code does not take it for a failed fit."""


class _Thread(threading.local):
    is_watched: bool | None = None  # None leaves it to the watch


class FileWatcher:
    """`role` and `is_late` say what a file counts as if it is opened now."""

    def __init__(self, snapshot: Snapshot, all_threads: bool) -> None:
        self.snapshot, self.role, self.is_late = snapshot, FileRole.RECORD, False
        self.new_files: dict[str, SourceFile] = {}
        self.on_new_file: Callable[[SourceFile], None] = lambda file: None
        self.problem = ""
        self._all_threads, self._thread = all_threads, _Thread()
        self._written: set[str] = set()
        self._has_programs = False
        self._has_unseen_writers = False  # other programs, or a file opened for both
        self._since = float("inf")
        self._copies: dict[str, IO[bytes]] = {}
        self._same: dict[str, object] = {}  # by path, a stamp that has the copy's content
        self._stamps = {path: stamp_of(path) for path in snapshot.candidates | snapshot.files}

    @contextmanager
    def active(self) -> Iterator[None]:
        has_missing_files = None in self._stamps.values()
        with intercepted(self, has_missing_files), self.watched(True):
            yield

    @contextmanager
    def watched(self, is_watched: bool) -> Iterator[None]:
        before, self._thread.is_watched = self._thread.is_watched, is_watched
        try:
            yield
        finally:
            self._thread.is_watched = before

    @property
    def is_on(self) -> bool:
        own = self._thread.is_watched
        return self._all_threads if own is None else own

    def begin_task(self) -> None:
        self.role, self.is_late, self._since = FileRole.DATA, True, time.time() - _TICK_SECONDS

    def take_new_files(self) -> list[SourceFile]:
        """The files that have been used for the first time."""
        with self.watched(False):
            if self._has_programs or not sys.modules.keys().isdisjoint(_PROCESS_STARTERS):
                self._use_spares()
            for file in filter(self._was_rewritten, list(self.new_files.values())):
                self._note_output(file.path, file.opened_as)
        new_files, self.new_files = self.new_files, {}
        return list(new_files.values())

    def _use_spares(self) -> None:
        """Other processes are not watched, so whatever the code names may be their input."""
        for path, spare in list(self.snapshot.candidates.items()):
            is_written = path in self._written or stamp_of(path) != self._stamps[path]
            if path not in self.snapshot.files and not is_written:
                self.use(path, spare.role)

    def use(self, path: str, role: FileRole, opened_as: str = "") -> SourceFile | None:
        known = self.snapshot.files.get(path)
        if known and (known.role is role or known.role in (FileRole.CODE, FileRole.OUTPUT)):
            return known
        if known and role is FileRole.RECORD:
            return known
        with self.watched(False):
            if self._stamps.get(path) != stamp_of(path) and role is FileRole.DATA:
                self.snapshot.candidates.pop(path, None)  # the study itself may have written it
            file = self.snapshot.take(path, role, self.is_late, opened_as)
        if file and role is FileRole.DATA and self._since < file.stamp[1] / 1e9 <= time.time():
            return self._note_output(path, opened_as)  # compiled code has just written it
        return file and self._note(file)

    def check(self, file: SourceFile) -> None:
        """Raises `FileChanged` if what is about to be read is not what the study started with."""
        with self.watched(False):
            if file.role is not FileRole.DATA or self._is_intact(file):
                return
            if self._was_rewritten(file):
                self._note_output(file.path, file.opened_as)
                return
        self.problem = f"{file.path} has changed since the run was started or submitted"
        raise FileChanged(self.problem)

    def _was_rewritten(self, file: SourceFile) -> bool:
        """By the study, as it seems: unseen, within the task that first used it."""
        if not (
            self._has_unseen_writers and file.role is FileRole.DATA and file.path in self.new_files
        ):
            return False
        before = self._stamps.get(file.path, file.stamp)
        return stamp_of(file.path) != before and not file.path.endswith(_SCRIPTS)

    def _is_intact(self, file: SourceFile) -> bool:
        stamp = stamp_of(file.path)
        if stamp and stamp != self._same.get(file.path) and file.is_as_on_disk():
            self._same[file.path] = stamp
        return stamp is not None and stamp == self._same.get(file.path)

    def _note(self, file: SourceFile) -> SourceFile:
        self.new_files[file.path] = file
        self.on_new_file(file)
        return file

    def _note_output(self, path: str, opened_as: str) -> SourceFile:
        return self._note(self.snapshot.mark_as_output(path, opened_as))

    def hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if self.is_on:
            with self.watched(False):
                self._hear(event, arguments)

    def _hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event in PROGRAM_EVENTS:
            command = arguments[0] if event == "os.system" else arguments[1]
            words = command if isinstance(command, list | tuple) else [command]
            if not _PROBE.match(" ".join(map(os.fsdecode, words))):
                self._has_programs = self._has_unseen_writers = True
            for word in map(os.fsdecode, words):
                for part in dict.fromkeys([word, *re.split(r"""[\s'"<=();]+""", word)]):
                    self._reading(part)
        elif event == "os.remove":
            self._written.discard(_users_path(arguments[0]))
        elif event == "os.rename":
            self._written.discard(_users_path(arguments[0]))
            self._writing(arguments[1])
        elif event == "open" and arguments[2] & _WRITES:
            self._writing(arguments[0])
        elif event == "import":
            self._reading(arguments[1])  # a compiled module's file
        else:
            may_write = arguments[2] & os.O_RDWR if event == "open" else event == "sqlite3.connect"
            self._has_unseen_writers |= bool(may_write)
            self._reading(arguments[0])

    def _reading(self, given: object) -> None:
        if not (path := _users_path(given)) or path in self._written:
            return
        if file := self.use(path, self.role, self._from_cwd(given)):
            self.check(file)

    def _writing(self, given: object) -> None:
        if not (path := _users_path(given)) or path in self._written:
            return
        self._written.add(path)
        known = self.snapshot.files.get(path)
        if (known and known.role is FileRole.DATA) or (
            self.role is FileRole.DATA and not self.is_late
        ):
            self._note_output(path, self._from_cwd(given))

    def _from_cwd(self, given: Any) -> str:
        is_relative = not os.path.isabs(given) and os.getcwd() == self.snapshot.cwd
        return os.path.normpath(os.fsdecode(given)) if is_relative else ""

    def copy_for(self, given: object) -> IO[bytes] | None:
        """To be read in place of a file that is no longer as it was."""
        path = _users_path(given) if self.is_on else ""
        if not self.snapshot.find(path) or path in self._written or self._has_unseen_writers:
            return None
        with self.watched(False):
            known = self.snapshot.find(path)
            if known is None or known.content is None or self._is_intact(known):
                return None
            file = self.use(path, self.role, self._from_cwd(given))
            if file is None or file.content is None or self._is_intact(file):
                return None
            if path not in self._copies:
                self._copies[path] = tempfile.TemporaryFile()  # noqa: SIM115
                self._copies[path].write(file.content)
                self._copies[path].flush()
        return self._copies[path]


def _users_path(given: object) -> str:
    """Absolute. Empty for a descriptor, and for a file that is not the user's."""
    if not isinstance(given, str | bytes | os.PathLike):
        return ""
    path = os.path.abspath(os.fsdecode(given))
    return path if "\0" not in path and is_user_file(path) else ""
