"""Files on a shared file system: written whole or not at all, and read despite stale caches.

NFS and similar file systems cache a name's absence, and a file's size, for up to a minute. A
folder's listing is always up to date, so the functions here trust the listing.

A *draft* is a file or folder that is written under a temporary name, and renamed once complete.
"""

import ctypes
import errno
import os
import sys
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, TypeVar

T = TypeVar("T")

DRAFT_SUFFIX = ".partial"  # `engine/store/compaction.py` deletes leftover drafts by this suffix
CACHE_SECONDS = 65  # the longest that a cache is expected to report an existing file as absent
READER_SECONDS = 5  # on Windows, how long a writer waits for readers to close the old file

# Linux's statx call, or None if it is unavailable. The flags make it ask the file server about an
# open file. Their values come from Linux's headers.
_statx = getattr(ctypes.CDLL(None), "statx", None) if sys.platform == "linux" else None
_AT_EMPTY_PATH = 0x1000
_AT_STATX_FORCE_SYNC = 0x2000
_STATX_BASIC_STATS = 0x7FF


def unique_name() -> str:
    """Return a random name that no other process will choose."""
    return uuid.uuid4().hex[:12]


def write_durably(path: Path, data: Iterable[bytes], draft_folder: Path | None = None) -> None:
    """Write a file so that a crash of the process or machine leaves the old file or the new one.

    The draft is written in `draft_folder`, by default the file's own folder.
    """
    draft = (draft_folder or path.parent) / f"{unique_name()}{DRAFT_SUFFIX}"
    try:
        write_new(draft, data)
        _replace(draft, path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
    sync_folder(path.parent)


def _replace(draft: Path, path: Path) -> None:
    """Rename `draft` to `path`. Windows refuses while a reader has the old file open, so retry."""
    deadline = time.monotonic() + (READER_SECONDS if sys.platform == "win32" else 0)
    while True:
        try:
            return os.replace(draft, path)
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
        time.sleep(0.05)


def write_new(path: Path, data: Iterable[bytes]) -> None:
    """Create a file that must not exist yet, and wait until its content is on the disk."""
    with open(path, "xb") as file:
        file.writelines(data)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    """Wait until the names in a folder are on the disk."""
    with suppress(OSError):  # some network file systems cannot sync a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def claim_name(draft: Path, path: Path) -> bool:
    """Rename the folder `draft` to `path`. Return False if that name is already taken.

    The draft must not be empty. A rename cannot replace a folder that has contents, so if several
    processes claim one name, exactly one of them succeeds.
    """
    try:
        draft.rename(path)
    except OSError as error:
        if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
            return False
        raise
    sync_folder(path.parent)
    return True


def list_folder(folder: Path) -> list[str]:
    """Return the names in a folder, or an empty list if there is no such folder."""
    try:
        return _with_retries(os.listdir, folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def exists(path: Path) -> bool:
    """Return whether a path exists, even if a cache still says that it does not."""
    try:
        return bool(_with_retries(os.stat, path))
    except (FileNotFoundError, NotADirectoryError):
        return False


def open_uncached(path: Path) -> IO[bytes]:
    """Open a file for reading as it is on the file server, whatever this host has cached."""
    file = _with_retries(lambda target: target.open("rb"), path)
    if _statx:  # called only for its side effect: the host asks the server for the file's size
        flags = _AT_EMPTY_PATH | _AT_STATX_FORCE_SYNC
        unused_answer = ctypes.create_string_buffer(256)
        _statx(file.fileno(), b"", flags, _STATX_BASIC_STATS, unused_answer)
    return file


def read_uncached(path: Path) -> bytes:
    """Return a file's content as it is on the file server."""
    with open_uncached(path) as file:
        return file.read()


def _with_retries(action: Callable[[Path], T], path: Path) -> T:
    """Return `action(path)`, and retry for as long as the path is listed but not found.

    If the path's folder lists it, then "no such file" can only come from an outdated cache. A
    symbolic link is not retried, because its target may really be missing.
    """
    deadline = time.monotonic() + CACHE_SECONDS
    while True:
        try:
            return action(path)
        except OSError as error:
            is_absent = error.errno in (errno.ENOENT, errno.ESTALE)
            if not is_absent or time.monotonic() > deadline or os.path.islink(path):
                raise
            if not _is_listed(path):
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), path) from None
        time.sleep(0.05)


def _is_listed(path: Path) -> bool:
    try:
        return path.name in list_folder(path.absolute().parent)
    except PermissionError:
        return False
