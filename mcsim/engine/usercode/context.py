"""What a process needs to run a study's code: its files watched, and its generators seeded."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from mcsim.common.stopwatch import STOPWATCH
from mcsim.engine.usercode.file_watcher import FileChanged, FileWatcher
from mcsim.engine.usercode.importing import Importer
from mcsim.engine.usercode.intercepting import patched
from mcsim.engine.usercode.ownership import is_user_module
from mcsim.engine.usercode.seeding import Seeder
from mcsim.engine.usercode.snapshot import Snapshot
from mcsim.errors import InputError

_ONE_AT_A_TIME = threading.RLock()  # since what it changes belongs to the whole process


class UserCodeContext:
    """A runner's is active for good. In the user's own process, it leaves no trace."""

    def __init__(self, snapshot: Snapshot, seed: int = 0, is_runner: bool = False) -> None:
        self.snapshot, self.seeder = snapshot, Seeder(seed)
        self.watcher = FileWatcher(snapshot, all_threads=is_runner)
        self.importer = Importer(self.watcher, self._around_import)
        self._stack, self._has_numba = ExitStack(), False

    @contextmanager
    def active(self) -> Iterator[None]:
        with _ONE_AT_A_TIME, ExitStack() as self._stack:
            self._enter_working_folder()
            self._stack.enter_context(self.importer.active())
            self._stack.enter_context(self.seeder.active())
            self._has_numba = False
            self._adapt_numba()
            try:
                yield
            except FileChanged as change:
                raise InputError(f"{change}. Start it again") from None

    def _enter_working_folder(self) -> None:
        with suppress(OSError):
            self._stack.callback(os.chdir, os.getcwd())
        with suppress(OSError):
            os.chdir(self.snapshot.cwd)
        if os.getcwd() != self.snapshot.cwd:  # this machine has other files, so copies must serve
            self.snapshot.cwd = os.getcwd()
            self.snapshot.catch_up([f for f in self.snapshot.files.values() if f.opened_as])

    @contextmanager
    def _around_import(self, module: str, is_users: bool) -> Iterator[None]:
        with self.seeder.around_import(module, is_users):
            yield
        self._adapt_numba()

    def _adapt_numba(self) -> None:
        if self._has_numba or not hasattr(sys.modules.get("numba"), "njit"):
            return
        self._has_numba = True
        from numba.core import dispatcher, event
        from numba.np.ufunc import ufuncbuilder

        class Pausing(event.Listener):
            """Otherwise a short timeout would kill each new runner while it compiles."""

            def on_start(self, _: object) -> None:
                STOPWATCH.pause()

            def on_end(self, _: object) -> None:
                STOPWATCH.resume()

        self._stack.enter_context(event.install_listener("numba:compile", Pausing()))
        for kind in (dispatcher.Dispatcher, ufuncbuilder.UFuncDispatcher):
            self._stack.enter_context(patched(kind, "enable_caching", _for_libraries(kind)))


def _for_libraries(kind: Any) -> Any:
    """numba's cache misses an edit to a function or constant in another file."""
    enable = kind.enable_caching

    def enable_caching(dispatcher: Any) -> None:
        if not is_user_module(dispatcher.py_func.__module__):
            enable(dispatcher)

    return enable_caching
