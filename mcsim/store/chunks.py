"""Chunk files, written so that a crash of the process or the machine leaves the old or the new.

zarr's own writes are not made durable, and cost several times as much, so it only reads these.
"""

import os
import uuid
from contextlib import suppress
from pathlib import Path

import google_crc32c
from numcodecs import Zstd

ZSTD_LEVEL = 1
PARTIAL = ".partial"

_zstd = Zstd(level=ZSTD_LEVEL)


class Damaged(Exception):
    """A chunk is missing or fails its checksum. The argument is its path."""


def write_chunk(path: Path, data: bytes) -> None:
    packed = bytes(_zstd.encode(data))
    write_durably(path, packed + _checksum(packed))


def read_chunk(path: Path) -> bytes:
    try:
        stored = path.read_bytes()
    except FileNotFoundError:
        raise Damaged(path) from None
    if len(stored) <= 4 or _checksum(stored[:-4]) != stored[-4:]:
        raise Damaged(path)
    return bytes(_zstd.decode(stored[:-4]))


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(4, "little")


def write_durably(path: Path, data: bytes) -> None:
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL}")
    try:
        with open(partial, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise
    sync(path.parent)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with suppress(OSError):  # some network file systems cannot sync a folder
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
