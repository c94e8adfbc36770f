"""Compression and checksums for a store's files of results, and the errors in reading them.

mcsim encodes and writes zarr's chunks itself, because zarr does not wait until what it writes is
on the disk. `mcsim.common.shared_files` does the writing and reading.

Stored format: do not change `INTERNAL_FOLDER` or the encoding of `compress`, or existing stores
will not open. The encoding must also agree with the codecs that `metadata.py` declares to zarr.
"""

import os
from pathlib import Path
from typing import IO

import google_crc32c
from numcodecs import Zstd

from mcsim.errors import RunError

# The folder in a store that holds everything but the arrays. No result's array can collide with it,
# because a result's name may not start with two underscores.
INTERNAL_FOLDER = "__mcsim"
ZSTD_LEVEL = 1  # the compression level, which each array's zarr.json records too
_CHECKSUM_BYTES = 4

_zstd = Zstd(level=ZSTD_LEVEL)


class DamagedFile(Exception):
    """A file is missing, spoilt or not the right one. The exception's argument is its path."""

    def as_write_error(self) -> RunError:
        """Return the error to raise if the run itself has just written the damaged file."""
        return RunError(f"{self}: it does not read back. Check the disk, and run again")


class ResultsMoved(Exception):
    """Another process has moved results since the reader listed them. List them again."""


def compress(data: bytes) -> bytes:
    """Compress `data` and append a checksum, exactly as zarr's codecs zstd and crc32c do."""
    compressed = bytes(_zstd.encode(data))
    return compressed + _checksum(compressed)


def decompress(stored: bytes, path: Path) -> bytes:
    """Undo `compress`. Raises `DamagedFile(path)` if the checksum is wrong."""
    compressed = stored[:-_CHECKSUM_BYTES]
    if not compressed or _checksum(compressed) != stored[-_CHECKSUM_BYTES:]:
        raise DamagedFile(path)
    return b"" if stored == _COMPRESSED_EMPTY else bytes(_zstd.decode(compressed))


def checksum_of(stored: bytes) -> str:
    """Return the checksum that `compress` has appended, in hexadecimal. It is not verified."""
    return stored[-_CHECKSUM_BYTES:].hex()


def read_checksum(file: IO[bytes]) -> str:
    """Return `checksum_of` an open file's content, without reading the rest."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - _CHECKSUM_BYTES, 0))
    return checksum_of(file.read())


def _checksum(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(_CHECKSUM_BYTES, "little")


_COMPRESSED_EMPTY = compress(b"")  # numcodecs can write this, but refuses to read it
