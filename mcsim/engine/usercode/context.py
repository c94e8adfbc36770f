"""The context in which the user's code runs: its files are watched, and its generators seeded.

The *driver* (the process that the user starts) enters this context to import a study or to replay
a replication. A *runner* (a process that computes replications) enters it to compute its tasks.
The context imports the user's modules from the *snapshot*, which has copies of the study's files.

docs/glossary.md defines study, replication and task.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

from mcsim.common.stopwatch import STOPWATCH
from mcsim.engine.usercode.file_watcher import FileChanged, FileWatcher
from mcsim.engine.usercode.importing import Importer
from mcsim.engine.usercode.intercepting import patched
from mcsim.engine.usercode.ownership import is_user_module
from mcsim.engine.usercode.r.functions import RSessions
from mcsim.engine.usercode.seeding import Seeder
from mcsim.engine.usercode.snapshot import Snapshot
from mcsim.errors import InputError

if TYPE_CHECKING:
    from numba.core.dispatcher import Dispatcher

# A context patches the whole process, so only one thread at a time may be in one.
_CONTEXT_LOCK = threading.RLock()


class UserCodeContext:
    """The file watcher, importer, seeder and R processes that serve the user's code.

    A runner stays in its context until the process ends. The driver enters a context briefly, and
    all patches are undone when the driver leaves.
    """

    def __init__(self, snapshot: Snapshot, seed: int = 0, is_runner: bool = False) -> None:
        self.snapshot = snapshot
        self.seeder = Seeder(seed)
        self.watcher = FileWatcher(snapshot, all_threads=is_runner)
        self.importer = Importer(self.watcher, self._around_import)
        self.r_sessions = RSessions(
            self.watcher, self.seeder.bits_for_r_call, self.seeder.bits_for_r_file
        )
        self._cleanup = ExitStack()  # undoes the patches when `active` ends
        self._is_numba_patched = False

    @contextmanager
    def active(self) -> Iterator[None]:
        """Run the code within this block in the context, and in the study's working folder."""
        with _CONTEXT_LOCK, ExitStack() as self._cleanup:
            self._enter_working_folder()
            self._cleanup.enter_context(self.importer.active())
            self._cleanup.enter_context(self.seeder.active())
            self._cleanup.enter_context(self.r_sessions.active())
            self._is_numba_patched = False
            self._patch_numba_if_imported()
            try:
                yield
            except FileChanged as change:
                raise InputError(f"{change}. Start it again") from None

    def _enter_working_folder(self) -> None:
        """Change to the study's working folder, if possible, until `active` ends."""
        with suppress(OSError):
            self._cleanup.callback(os.chdir, os.getcwd())
        with suppress(OSError):
            os.chdir(self.snapshot.cwd)
        if os.getcwd() != self.snapshot.cwd:
            # This machine lacks the study's working folder, so relative paths start from the
            # current folder instead. Register the files that are opened by such paths there too.
            self.snapshot.cwd = os.getcwd()
            relative = [file for file in self.snapshot.files.values() if file.opened_as]
            self.snapshot.add_recorded(relative)

    @contextmanager
    def _around_import(self, module: str, is_user_code: bool) -> Iterator[None]:
        with self.seeder.around_import(module, is_user_code):
            yield
        self._patch_numba_if_imported()

    def _patch_numba_if_imported(self) -> None:
        """Keep numba's compiling out of the timings, and the user's functions out of its cache."""
        if self._is_numba_patched or not hasattr(sys.modules.get("numba"), "njit"):
            return
        self._is_numba_patched = True
        from numba.core import dispatcher, event
        from numba.np.ufunc import ufuncbuilder

        class PauseWhileCompiling(event.Listener):
            """Stops the clock. Otherwise a short timeout would kill each runner as it compiles."""

            def on_start(self, _: object) -> None:
                STOPWATCH.pause()

            def on_end(self, _: object) -> None:
                STOPWATCH.resume()

        self._cleanup.enter_context(event.install_listener("numba:compile", PauseWhileCompiling()))
        for cls in (dispatcher.Dispatcher, ufuncbuilder.UFuncDispatcher):
            restricted = _only_for_libraries(cls.enable_caching)
            self._cleanup.enter_context(patched(cls, "enable_caching", restricted))


def _only_for_libraries(
    real_enable_caching: Callable[["Dispatcher"], None],
) -> Callable[["Dispatcher"], None]:
    """Wrap numba's `enable_caching` so that it ignores `cache=True` on the user's functions.

    numba's cache would miss an edit to a function or constant in another file.
    """

    def enable_caching(dispatcher: "Dispatcher") -> None:
        if not is_user_module(dispatcher.py_func.__module__):
            real_enable_caching(dispatcher)

    return enable_caching
