"""Seeing which files Python code opens, and letting it read a copy instead.

This module has the two mechanisms, and `file_watcher.py` decides how to use them:

- An audit hook (`sys.addaudithook`) tells a listener whenever Python opens, renames or removes a
  file, or starts a program. A hook can observe such a call, but cannot redirect it.
- A patch of `open` does the redirecting: the listener may offer a copy in place of a file.
"""

import builtins
import functools
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, Protocol

AuditArguments = tuple[Any, ...]  # their types depend on the event
_Open = Callable[..., IO[Any]]

# The audit events that a listener receives: those that start a program, and those on files.
PROGRAM_EVENTS = ("subprocess.Popen", "os.system", "os.posix_spawn")
_FILE_EVENTS = ("open", "os.rename", "os.remove", "sqlite3.connect", "ctypes.dlopen", "import")
_EVENTS = frozenset(PROGRAM_EVENTS + _FILE_EVENTS)

# These modules open files only to show or compile code, so the files are not inputs to results.
_IGNORED_CALLERS = ("linecache", "tokenize", "numba", "mcsim.quantile")


class FileListener(Protocol):
    """What `intercepted` reports to."""

    def handle_event(self, event: str, arguments: AuditArguments) -> None:
        """Handle one of Python's audit events."""

    def copy_for(self, target: object) -> IO[bytes] | None:
        """Return an open copy to read in place of `target`, or None to read the file itself."""


_listeners: list[FileListener] = []  # a stack, of which only the last is active


@contextmanager
def intercepted(listener: FileListener, with_missing_files: bool) -> Iterator[None]:
    """Report to `listener` within this block, and read the copies that it offers.

    `with_missing_files` patches `os.stat` too, so that a deleted file with a copy seems to exist.
    """
    _install_audit_hook()
    with ExitStack() as stack:
        patched_open = functools.partial(_open, builtins.open)
        stack.enter_context(patched(builtins, "open", patched_open))
        stack.enter_context(patched(io, "open", patched_open))
        if numpy_openers := _numpy_openers():  # np.loadtxt would bypass the two patches above
            stack.callback(numpy_openers.update, numpy_openers.copy())
            numpy_openers[None] = patched_open
        if with_missing_files:
            stack.enter_context(patched(os, "stat", functools.partial(_stat, os.stat)))
        _listeners.append(listener)
        stack.callback(_listeners.pop)
        yield


@contextmanager
def patched(owner: object, name: str, value: object) -> Iterator[None]:
    """Set an attribute within this block, and restore it afterwards."""
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _current_listener() -> FileListener | None:
    last = _listeners[-1:]  # one atomic read, since another thread may pop it at any moment
    return last[0] if last else None


def _copy_for(target: object) -> IO[bytes] | None:
    listener = _current_listener()
    return listener.copy_for(target) if listener else None


def _open(
    real_open: _Open, file: object, mode: str = "r", *rest: object, **options: object
) -> IO[Any]:
    """Open a file as `open` does. If it is only to be read, open the listener's copy, if any."""
    is_read_only = isinstance(mode, str) and set(mode) <= set("rbt")
    if is_read_only and (copy := _copy_for(file)):
        copy.seek(0)
        # The copy has no path. Both branches give the caller a descriptor of its own, so the copy
        # stays open for the next read when the caller closes its file.
        file = f"/dev/fd/{copy.fileno()}" if os.path.isdir("/dev/fd") else os.dup(copy.fileno())
    return real_open(file, mode, *rest, **options)


def _stat(
    real_stat: Callable[..., os.stat_result], path: object, **options: object
) -> os.stat_result:
    """Do what `os.stat` does, but describe the listener's copy of a file that is missing."""
    try:
        return real_stat(path, **options)
    except FileNotFoundError:
        if copy := _copy_for(path):
            return real_stat(copy.fileno())
        raise


def _numpy_openers() -> dict[str | None, _Open]:
    """Return the table in which np.loadtxt keeps its own reference to `open`, under the key None.

    The table is private to numpy. If it is not found, an empty dict is returned.
    """
    openers = getattr(sys.modules.get("numpy.lib._datasource"), "_file_openers", None)
    return getattr(openers, "_file_openers", {})


@functools.cache
def _install_audit_hook() -> None:
    """Install one hook for all listeners, once, because an audit hook cannot be removed."""

    def hook(event: str, arguments: AuditArguments) -> None:
        if event not in _EVENTS:
            return
        listener = _current_listener()
        if listener is None:
            return
        caller = sys._getframe(1)  # the code that caused the event
        if caller.f_code is _open.__code__ and caller.f_back:  # look past `_open`
            caller = caller.f_back
        if not str(caller.f_globals.get("__name__")).startswith(_IGNORED_CALLERS):
            listener.handle_event(event, arguments)

    sys.addaudithook(hook)
