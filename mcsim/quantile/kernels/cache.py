"""The cache of the kernels' machine code, in a private folder that many hosts may share.

The kernels are the solver's functions that numba compiles. This file is plain Python.

`compiling.py` uses this cache instead of numba's own, which rewrites an index file that racing
processes can corrupt. Here a file is written once, by a rename, and its name holds its checksum.
Files are found by listing the folder, which is up to date even on NFS. So correctness needs no
lock. A *lease* (a lock that expires if its holder dies) lets one process compile while the others
wait, but the lease only saves work.

The cache never stops a fit: if the disk is full or read-only, the code is simply compiled again.
"""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

import platformdirs

from mcsim.common.lease import Lease
from mcsim.common.shared_files import write_durably

# How many times a process waits for another to compile, before it compiles without the lease. The
# second wait is for the successor of a holder that died. Without a limit, processes that cannot
# save their code would all compile one after the other.
MAX_WAITS = 2


def private_folder(version: str) -> Path | None:
    """Return a writable folder for this `version` of the code, or None if there is no safe one.

    Loading machine code runs it, so a folder that another user could write to is skipped.
    """
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, a profile is private
    for find_base in _base_finders():
        with suppress(OSError):
            # engine/usercode/ownership.py recognises the folder by this name. Change both together.
            root = Path(find_base(), "mcsim-kernels" if user is None else f"mcsim-kernels-{user}")
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = root.lstat()
            others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
            if user is None or (status.st_uid == user and not others_can_write):
                (root / version).mkdir(exist_ok=True)
                if os.access(root / version, os.W_OK):
                    return root / version
    return None


def _base_finders() -> Iterator[Callable[[], str]]:
    """Yield a function for each folder that could hold the cache, best first. A call may fail."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield lambda: chosen
    if os.path.isdir(os.path.expanduser("~")):  # unchecked, root would create a missing home
        yield platformdirs.user_cache_dir
    yield tempfile.gettempdir


def load_or_make(folder: Path, name: str, make: Callable[[], bytes]) -> bytes:
    """Return the code that is cached under `name`. If there is none, call `make` and cache that.

    While one process makes the code, the others wait for it.
    """
    content = _read(folder, name)
    if content is not None:
        return content
    with _take_lease_or_wait(folder, name):
        content = _read(folder, name)
        if content is None:
            content = make()
            with suppress(OSError):  # a full disk must not stop a fit
                write_durably(folder / _file_name(name, content), [content])
    return content


def _take_lease_or_wait(folder: Path, name: str) -> AbstractContextManager[None]:
    """Return the context in which to make the code: the held lease, if this process gets it.

    Otherwise the context does nothing. Then either another process has cached the code by now, or
    this process must make it without the lease.
    """
    lease = Lease(folder / f"{name}.lease")
    with suppress(OSError):  # the folder may be read-only, full or gone
        for _ in range(MAX_WAITS):
            if lease.try_to_take():
                return lease.held()
            lease.wait_for_holder()
            if _read(folder, name) is not None:
                break
    return nullcontext()


def _file_name(name: str, content: bytes) -> str:
    return f"{name}.{hashlib.sha256(content).hexdigest()[:16]}.code"


def _read(folder: Path, name: str) -> bytes | None:
    """Return the code that is cached under `name`, or None if no file of it passes its checksum."""
    try:
        files = sorted(os.listdir(folder))
    except OSError:
        return None
    for file in files:
        if file.startswith(f"{name}.") and file.endswith(".code"):
            with suppress(OSError):
                content = (folder / file).read_bytes()
                if file == _file_name(name, content):
                    return content
    return None
