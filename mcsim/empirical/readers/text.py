"""Read a text file, such as a CSV, after working out its encoding and its delimiter.

A *field* is the text between two delimiters.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import IO

from mcsim.common.spec_files import decode, encoding_of
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.fields import (
    MAX_FIELDS,
    FileContents,
    UnreadableFile,
    UnreadableRow,
    check_field_count,
    collect_rows,
)
from mcsim.empirical.readers.fixed_width import split_by_alignment

# How much of a file's beginning is examined to guess its delimiter. While the fields are counted,
# longer lines are also read in parts of this size.
HEAD_BYTES = 1_000_000


def read_text(stream: IO[bytes], encoding: str | None, log: LogFunction) -> FileContents:
    """Return the rows of a text file. The encoding is guessed unless the user gave one."""
    try:
        _refuse_too_many_fields(stream, encoding)
        data = stream.read()
        text = data.decode(encoding).lstrip("\ufeff") if encoding else decode(data)
    except (LookupError, UnicodeError) as error:
        raise UnreadableFile(f"--encoding {encoding} does not fit: {error}") from None
    if "\0" in text:
        raise UnreadableFile("it is not a text, workbook, Stata or parquet file. Save it as CSV")
    if not encoding and encoding_of(data) == "cp1252":
        log("It is read as Windows-1252. If names look wrong, give --encoding, such as cp1250.")
    delimiter = _guess_delimiter(text[:HEAD_BYTES])
    # Empty a first line such as "sep=;". Its line break stays, so the rows keep their numbers.
    without_declaration = re.sub(r'\A"?sep=."?(?=\r?\n)', "", text)
    rows = collect_rows(_split_lines(io.StringIO(without_declaration, newline=""), delimiter))
    if delimiter == " " and '"' not in text:
        # Splitting at spaces is wrong for names that contain spaces, and for rows with blanks.
        rows.update(split_by_alignment(text.split("\n")))
    return FileContents(rows, delimiter)


def _refuse_too_many_fields(stream: IO[bytes], encoding: str | None) -> None:
    """Refuse a file that has too many fields, without holding it in memory. Rewind the stream."""
    stream.seek(MAX_FIELDS)
    could_have_too_many = bool(stream.read(1))  # each field takes at least one byte
    stream.seek(0)
    if not could_have_too_many:
        return
    head = stream.read(HEAD_BYTES)
    stream.seek(0)
    encoding = encoding or encoding_of(head)
    delimiter = _guess_delimiter(head.decode(encoding, "replace"))
    text_stream = io.TextIOWrapper(stream, encoding, "replace", newline="")
    numbered_rows = _split_lines(_lines_of_limited_length(text_stream), delimiter)
    check_field_count(max(len(row), 1) for _, row in numbered_rows)
    text_stream.detach().seek(0)  # without `detach`, discarding the wrapper would close `stream`


def _lines_of_limited_length(stream: IO[str]) -> Iterator[str]:
    """Yield the lines, and a very long one in parts, since one line could be the whole file."""
    return iter(lambda: stream.readline(HEAD_BYTES), "")


def _split_lines(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and its fields."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise UnreadableRow(reader.line_num, f"{error}. Close its quote") from None


def _guess_delimiter(head: str) -> str:
    """Return the first usual delimiter that most lines contain outside quotes.

    The tab, the semicolon and "|" are tried before the comma, because decimal commas occur in every
    line too, as in "2001;1,5;2,5".
    """
    # Excel's convention lets a first line such as "sep=;" declare the delimiter.
    if declaration := re.match(r'\ufeff?"?sep=(.)"?\r?\n', head):
        return declaration[1]
    lines = [line for line in head.splitlines() if line.strip()][:300]
    outside_quotes = [re.sub(r'"[^"]*"', "", line) for line in lines]
    for delimiter in "\t;|,":
        if sum(delimiter in line for line in outside_quotes) > len(lines) / 2:
            return delimiter
    if sum(" " in line.strip() for line in outside_quotes) > len(lines) / 2:
        return " "
    return ","
