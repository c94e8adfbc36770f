"""The kinds of file, told by their first bytes. Each is counted before it is kept in memory."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from mcsim.common.types import LogFunction
from mcsim.empirical.readers import frames, workbooks
from mcsim.empirical.readers.cells import MAX_FILE_BYTES, Cells, Unreadable
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.text import read_text

_ZIP = b"PK\x03\x04"


def read_cells(path: Path, reading: ReadOptions, log: LogFunction) -> Cells:
    try:
        with _unpacked(path) as stream:
            return _read(stream, reading, log)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise Unreadable(f"it is damaged ({error}). Download or save it again") from None
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror}. Check the path") from None


def _read(stream: IO[bytes], reading: ReadOptions, log: LogFunction) -> Cells:
    head = _head(stream)
    if head.startswith(_ZIP):
        with _read_by_a_library("workbook"):
            return workbooks.read_xlsx(stream, reading.sheet)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        with _read_by_a_library("workbook, or it is encrypted"):
            return workbooks.read_xls(stream, reading.sheet)
    if head.startswith(b"PAR1") and not head[4:5].isalnum():
        with _read_by_a_library("parquet file"):
            return frames.read_parquet(stream)
    if frames.is_stata(head):
        with _read_by_a_library("Stata file"):
            return frames.read_stata(stream)
    return read_text(stream, reading.encoding, log)


@contextmanager
def _read_by_a_library(kind: str) -> Iterator[None]:
    try:
        yield
    except (Unreadable, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in a Rust library is no Exception
        problem = f"not a readable {kind} ({error!s:.200}). Save it again, as CSV or .xlsx"
        raise Unreadable(problem) from None


def _head(stream: IO[bytes]) -> bytes:
    head = stream.read(16)
    stream.seek(0)
    return head


@contextmanager
def _unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The file itself, or the one that it holds if it is an archive."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        if not stream.seekable():  # a pipe
            stream = io.BytesIO(stream.read(MAX_FILE_BYTES + 1))
        _check_size(stream)
        if _head(stream).startswith(b"\x1f\x8b"):
            stream = stack.enter_context(gzip.open(stream))
        elif _head(stream).startswith(_ZIP):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # of a workbook
                stream = stack.enter_context(_only_member(archive))
        _check_size(stream)
        yield stream


def _check_size(stream: IO[bytes]) -> None:
    stream.seek(MAX_FILE_BYTES)
    if stream.read(1):
        limit = MAX_FILE_BYTES // 10**6
        raise Unreadable(f"the file exceeds the limit of {limit} MB. Keep only what is needed")
    stream.seek(0)


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise Unreadable(f"it holds the files {names!s:.200}. Unpack it, and name one of them")
    try:
        return archive.open(names[0])
    except (RuntimeError, NotImplementedError) as error:
        raise Unreadable(f"it cannot be unpacked ({error}). Unpack it yourself") from None
