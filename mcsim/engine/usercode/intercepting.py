"""Coming between Python code and the files that it opens."""

import builtins
import functools
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, Protocol

PROGRAM_EVENTS = ("subprocess.Popen", "os.system", "os.posix_spawn")
_FILE_EVENTS = ("open", "os.rename", "os.remove", "sqlite3.connect", "ctypes.dlopen", "import")
_EVENTS = frozenset(PROGRAM_EVENTS + _FILE_EVENTS)
_SHOWERS_OF_CODE = ("linecache", "tokenize", "numba", "mcsim.quantile")  # they read no input


class Listener(Protocol):
    def hear(self, event: str, arguments: tuple[Any, ...]) -> None:
        """Of one of Python's audit events."""

    def copy_for(self, path: object) -> IO[bytes] | None:
        """What is to be read in place of a file, if anything."""


_listeners: list[Listener] = []


@contextmanager
def intercepted(listener: Listener, with_missing_files: bool) -> Iterator[None]:
    """`with_missing_files`, one that has a copy also seems to exist."""
    _add_hook()
    with ExitStack() as stack:
        opener = functools.partial(_open, builtins.open)
        stack.enter_context(patched(builtins, "open", opener))
        stack.enter_context(patched(io, "open", opener))
        if numpys := _numpys_openers():
            stack.callback(numpys.update, numpys.copy())
            numpys[None] = opener
        if with_missing_files:
            stack.enter_context(patched(os, "stat", functools.partial(_stat, os.stat)))
        _listeners.append(listener)
        stack.callback(_listeners.pop)
        yield


@contextmanager
def patched(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def _copy_for(path: object) -> IO[bytes] | None:
    return next((listener.copy_for(path) for listener in _listeners[-1:]), None)


def _open(
    plain: Callable[..., Any], file: object, mode: str = "r", *rest: object, **options: object
) -> Any:
    if isinstance(mode, str) and set(mode) <= set("rbt") and (copy := _copy_for(file)):
        copy.seek(0)
        file = f"/dev/fd/{copy.fileno()}" if os.path.isdir("/dev/fd") else os.dup(copy.fileno())
    return plain(file, mode, *rest, **options)


def _stat(plain: Callable[..., Any], path: object, **options: object) -> Any:
    try:
        return plain(path, **options)
    except FileNotFoundError:
        if copy := _copy_for(path):
            return plain(copy.fileno())
        raise


def _numpys_openers() -> dict[Any, Any]:
    """np.loadtxt keeps `open` in a table of its own."""
    openers = getattr(sys.modules.get("numpy.lib._datasource"), "_file_openers", None)
    return getattr(openers, "_file_openers", {})


@functools.cache
def _add_hook() -> None:
    """It cannot be removed, so there is one for all listeners."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event not in _EVENTS:
            return
        for listener in _listeners[-1:]:  # another thread may remove it at any moment
            caller = sys._getframe(1)
            if caller.f_code is _open.__code__ and caller.f_back:
                caller = caller.f_back
            if not str(caller.f_globals.get("__name__")).startswith(_SHOWERS_OF_CODE):
                listener.hear(event, arguments)

    sys.addaudithook(hook)
