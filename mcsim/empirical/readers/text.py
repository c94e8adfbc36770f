"""Text files, with any separator and encoding."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import IO

from mcsim.common.spec_files import decode, encoding_of
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import (
    MAX_CELLS,
    Cells,
    Unclear,
    Unreadable,
    as_rows,
    check_count,
)
from mcsim.empirical.readers.fixed_width import aligned_rows

HEAD_BYTES = 1_000_000


def read_text(stream: IO[bytes], encoding: str | None, log: LogFunction) -> Cells:
    try:
        _count(stream, encoding)
        data = stream.read()
        text = data.decode(encoding).lstrip("\ufeff") if encoding else decode(data)
    except (LookupError, UnicodeError) as error:
        raise Unreadable(f"--encoding {encoding} does not fit: {error}") from None
    if "\0" in text:
        raise Unreadable("it is no text, workbook, Stata or parquet file. Save it as CSV")
    if not encoding and encoding_of(data) == "cp1252":
        log("It is read as Windows-1252. If names look wrong, give --encoding, such as cp1250.")
    delimiter = _delimiter(text[:HEAD_BYTES])
    lines = io.StringIO(re.sub(r'\A"?sep=."?(?=\r?\n)', "", text), newline="")
    rows = as_rows(_numbered(lines, delimiter))
    if delimiter == " " and '"' not in text:
        rows |= aligned_rows(text.split("\n"))
    return Cells(rows, delimiter)


def _count(stream: IO[bytes], encoding: str | None) -> None:
    """Go through a file that could have too many cells, and keep nothing."""
    stream.seek(MAX_CELLS)
    is_large = bool(stream.read(1))
    stream.seek(0)
    if is_large:
        head = stream.read(HEAD_BYTES)
        stream.seek(0)
        encoding = encoding or encoding_of(head)
        delimiter = _delimiter(head.decode(encoding, "replace"))
        lines = io.TextIOWrapper(stream, encoding, "replace", newline="")
        check_count(max(len(row), 1) for _, row in _numbered(_bounded(lines), delimiter))
        lines.detach().seek(0)


def _bounded(lines: IO[str]) -> Iterator[str]:
    """One line could hold the whole file."""
    return iter(lambda: lines.readline(HEAD_BYTES), "")


def _numbered(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise Unclear(reader.line_num, f"{error}. Close its quote") from None


def _delimiter(head: str) -> str:
    """The comma comes last, because decimal commas split rows evenly too."""
    if declared := re.match(r'\ufeff?"?sep=(.)"?\r?\n', head):
        return declared[1]
    lines = [line for line in head.splitlines() if line.strip()][:300]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    for mark in "\t;|,":
        if sum(mark in line for line in unquoted) > len(lines) / 2:
            return mark
    return " " if sum(" " in line.strip() for line in unquoted) > len(lines) / 2 else ","
