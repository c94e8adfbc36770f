"""Files on a shared file system: written whole or not at all, and read past its caches.

NFS and its kin remember for up to a minute that a name was absent, and how long a file was. A
folder's listing is always fresh, so here it has the last word.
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

import google_crc32c
from numcodecs import Zstd

from mcsim.errors import RunError

T = TypeVar("T")

OWN_FOLDER = "__mcsim"  # in a store: all that is no array. No result may have such a name
PARTIAL = ".partial"
ZSTD_LEVEL = 1
CACHE_SECONDS = 65
READER_SECONDS = 5

_zstd = Zstd(level=ZSTD_LEVEL)
_statx = getattr(ctypes.CDLL(None), "statx", None) if sys.platform == "linux" else None
_AT_EMPTY_PATH, _AT_STATX_FORCE_SYNC, _STATX_BASIC_STATS = 0x1000, 0x2000, 0x7FF


class DamagedFile(Exception):
    """A file is missing or fails its checksum. The argument is its path."""

    def just_written(self) -> RunError:
        return RunError(f"{self}: it does not read back. Check the disk, and run again")


class ResultsMoved(Exception):
    """Another process has moved results since this one looked where they are."""


def encoded(data: bytes) -> bytes:
    """As zarr's codecs zstd and crc32c would have it. zarr's own writes are not made durable."""
    packed = bytes(_zstd.encode(data))
    return packed + _checksum(packed)


def decoded(stored: bytes, path: Path) -> bytes:
    if len(stored) <= 4 or _checksum(stored[:-4]) != stored[-4:]:
        raise DamagedFile(path)
    return b"" if stored == _NOTHING else bytes(_zstd.decode(stored[:-4]))


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")


_NOTHING = encoded(b"")  # which numcodecs writes, but refuses to read


def unique_name() -> str:
    return uuid.uuid4().hex[:12]


def write_durably(path: Path, data: Iterable[bytes], drafts: Path | None = None) -> None:
    """A crash of the process or the machine leaves the old file or the new one."""
    partial = (drafts or path.parent) / f"{unique_name()}{PARTIAL}"
    try:
        write_new(partial, data)
        _replace(partial, path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise
    sync_folder(path.parent)


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while a reader has the old file open."""
    deadline = time.monotonic() + (READER_SECONDS if sys.platform == "win32" else 0)
    while True:
        try:
            return os.replace(partial, path)
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
        time.sleep(0.05)


def write_new(path: Path, data: Iterable[bytes]) -> None:
    with open(path, "xb") as file:
        file.writelines(data)
        file.flush()
        os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    with suppress(OSError):  # some network file systems cannot
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def claim_name(draft: Path, path: Path) -> bool:
    """Rename a folder that is not empty. Of all who try for one name, exactly one succeeds."""
    try:
        draft.rename(path)
    except OSError as error:
        if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
            return False
        raise
    sync_folder(path.parent)
    return True


def list_folder(folder: Path) -> list[str]:
    """Empty if there is no such folder."""
    try:
        return _patiently(os.listdir, folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def exists(path: Path) -> bool:
    try:
        return bool(_patiently(os.stat, path))
    except (FileNotFoundError, NotADirectoryError):
        return False


def open_uncached(path: Path) -> IO[bytes]:
    file = _patiently(lambda each: each.open("rb"), path)
    if _statx:  # asks the server for the file's size
        flags, answer = _AT_EMPTY_PATH | _AT_STATX_FORCE_SYNC, ctypes.create_string_buffer(256)
        _statx(file.fileno(), b"", flags, _STATX_BASIC_STATS, answer)
    return file


def read_uncached(path: Path) -> bytes:
    with open_uncached(path) as file:
        return file.read()


def _patiently(action: Callable[[Path], T], path: Path) -> T:
    """While its folder lists the path, only a cache can deny that it is there."""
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
