"""How kernels are compiled, and where the machine code is kept."""

import fcntl
import functools
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from ...stopwatch import untimed

F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so they can do without numba's reference counts (`_nrt`), which would
# cost more than a pivot. Without the GIL, a worker's heartbeat goes on during a long fit.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that only other kernels call."""
    return cast(F, numba.njit(**_INNER)(function))


def inlined(function: F) -> F:
    """Compile a step of the pivot loop, where passing the records would cost more than the step."""
    return cast(F, numba.njit(forceinline=True, **_INNER)(function))


def entry(function: F) -> F:
    """Compile a function that Python calls: on first use, and once per node."""
    compiled = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with untimed():
                compiled = _load_or_compile(function, arguments)
        return compiled(*arguments)

    return cast(F, call)


def _load_or_compile(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    dispatcher = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    folder = cache_folder()
    if folder is None:
        return dispatcher
    config: Any = numba.config
    with open(folder / f"{function.__name__}.lock", "w") as lock:
        with suppress(OSError):  # without locks each compiles, and numba saves by renaming
            fcntl.flock(lock, fcntl.LOCK_EX)  # one process compiles, the others wait and load
        users_choice, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            config.CACHE_DIR = users_choice
        try:
            dispatcher.compile(tuple(map(numba.typeof, arguments)))
        except OSError:  # a full disk must not stop a fit
            return numba.njit(**_OPTIONS)(function)
    return dispatcher


def cache_folder() -> Path | None:
    """A private, node-local folder for this version of the kernels, or None if there is none.

    numba notices a change to a cached function's own file but not to the files that it calls into,
    so the folder is named after all of them.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    version = hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]
    try:
        base = Path(os.environ.get("NUMBA_CACHE_DIR") or tempfile.gettempdir())
        root = base / f"mcsim-kernels-{os.getuid()}"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = root.lstat()
        # Loading a cache runs it, so it must be one that nobody else could have written.
        if found.st_uid != os.getuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return None
        (root / version).mkdir(exist_ok=True)
        (root / version / "writable").touch()
    except OSError:
        return None
    return root / version
