"""Open a data file, unpack it if it is an archive, and pass it to the reader of its format.

The first bytes determine the format, not the file's name. Each format's reader counts the file's
values (its *fields*) before it keeps them, so that a file that is too large is refused before it
fills the memory.
"""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from mcsim.common.types import LogFunction
from mcsim.empirical.readers import stata_parquet, workbooks
from mcsim.empirical.readers.fields import MAX_FILE_BYTES, FileContents, UnreadableFile
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.text import read_text

# The bytes with which the files of each format begin.
_GZIP_SIGNATURE = b"\x1f\x8b"
_ZIP_SIGNATURE = b"PK\x03\x04"  # an .xlsx workbook is a zip archive too
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"  # an encrypted .xlsx workbook begins like this too
_PARQUET_SIGNATURE = b"PAR1"

# A zip archive that has one of these members is itself a workbook.
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}


def read_contents(path: Path, options: ReadOptions, log: LogFunction) -> FileContents:
    """Return the rows of a file in any of the supported formats."""
    try:
        with _open_unpacked(path) as stream:
            return _read_stream(stream, options, log)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise UnreadableFile(f"it is damaged ({error}). Download or save it again") from None
    except OSError as error:
        raise UnreadableFile(f"cannot be read: {error.strerror}. Check the path") from None


def _read_stream(stream: IO[bytes], options: ReadOptions, log: LogFunction) -> FileContents:
    head = _first_bytes(stream)
    if head.startswith(_ZIP_SIGNATURE):
        with _report_library_errors("workbook"):
            return workbooks.read_xlsx(stream, options.sheet)
    if head.startswith(_XLS_SIGNATURE):
        with _report_library_errors("workbook, or it is encrypted"):
            return workbooks.read_xls(stream, options.sheet)
    # A text file could begin with a name such as PAR10.
    if head.startswith(_PARQUET_SIGNATURE) and not head[4:5].isalnum():
        with _report_library_errors("parquet file"):
            return stata_parquet.read_parquet(stream)
    if stata_parquet.is_stata(head):
        with _report_library_errors("Stata file"):
            return stata_parquet.read_stata(stream)
    return read_text(stream, options.encoding, log)


@contextmanager
def _report_library_errors(format_name: str) -> Iterator[None]:
    """Turn whatever a library raises about a broken file into an `UnreadableFile`."""
    try:
        yield
    except (UnreadableFile, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in a Rust library does not derive from Exception
        problem = f"not a readable {format_name} ({error!s:.200}). Save it again, as CSV or .xlsx"
        raise UnreadableFile(problem) from None


def _first_bytes(stream: IO[bytes]) -> bytes:
    head = stream.read(16)
    stream.seek(0)
    return head


@contextmanager
def _open_unpacked(path: Path) -> Iterator[IO[bytes]]:
    """Open a file as a seekable stream. If it is a gzip or zip archive, open the file inside."""
    with ExitStack() as stack:
        # The type is `Any`, because mypy does not accept a GzipFile as an IO[bytes].
        stream: Any = stack.enter_context(path.open("rb"))
        if not stream.seekable():  # a pipe. The extra byte lets the size check see an excess.
            stream = io.BytesIO(stream.read(MAX_FILE_BYTES + 1))
        _check_size_and_rewind(stream)
        if _first_bytes(stream).startswith(_GZIP_SIGNATURE):
            stream = stack.enter_context(gzip.open(stream))
        elif _first_bytes(stream).startswith(_ZIP_SIGNATURE):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            if _WORKBOOK_MEMBERS.isdisjoint(archive.namelist()):
                stream = stack.enter_context(_open_only_member(archive))
        _check_size_and_rewind(stream)  # again, because the unpacked file may be far larger
        yield stream


def _check_size_and_rewind(stream: IO[bytes]) -> None:
    """Refuse a stream that has a byte beyond the limit, and otherwise rewind it."""
    stream.seek(MAX_FILE_BYTES)
    if stream.read(1):
        limit = MAX_FILE_BYTES // 10**6
        raise UnreadableFile(f"the file exceeds the limit of {limit} MB. Keep only what is needed")
    stream.seek(0)


def _open_only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    """Open the one file in a zip archive. Folders and macOS's metadata do not count."""
    names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise UnreadableFile(f"it holds the files {names!s:.200}. Unpack it, and name one of them")
    try:
        return archive.open(names[0])
    except (RuntimeError, NotImplementedError) as error:
        raise UnreadableFile(f"it cannot be unpacked ({error}). Unpack it yourself") from None
