"""The types, errors and size limits that all the readers share.

Every file format is first turned into rows of fields. A *field* is one spreadsheet cell, or the
text between two delimiters. Messages to the user call it a cell, as a spreadsheet does.
"""

import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date, time, timedelta
from typing import NamedTuple, TypeAlias

# A file is refused if it exceeds one of these limits, because it is read whole into memory.
MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 500_000_000  # for the compressed contents of a workbook or a parquet file
MAX_FIELDS = 10_000_000

# The content of one field. An empty field is "", and a text file has only strings.
FieldValue: TypeAlias = str | int | float | date | time | timedelta

# The fields of one row, from left to right. Rows may differ in length.
FileRow: TypeAlias = list[FieldValue]

# Rows by the number that an editor or Excel shows beside them. Empty rows are left out.
FileRows: TypeAlias = dict[int, FileRow]

# The fields of one column, by the same row numbers.
FileColumn: TypeAlias = dict[int, FieldValue]

# A row as a library returns it, in which an empty field may be None.
RawRow: TypeAlias = Sequence[FieldValue | None]


class FileContents(NamedTuple):
    """All the rows of a file, with what its format reveals about their layout."""

    rows: FileRows
    delimiter: str = ""  # empty unless the file is text
    # The header's row number if the format itself names the columns, as Stata's does. It may be 0.
    header_row: int | None = None


class UnreadableFile(ValueError):
    """A problem with a data file, or with a flag that says how to read it.

    Raise it only within `reader.errors_with_path`, which turns it into an error for the user and
    puts the path before the message.
    """


class UnreadableRow(UnreadableFile):
    """A problem with a data file that occurs in one particular row."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(f"row {row}: {problem}")


def check_field_count(counts: Iterable[int]) -> None:
    """Add up counts of fields, and refuse the file as soon as the sum exceeds the limit."""
    total = 0
    for count in counts:
        total += count
        if total > MAX_FIELDS:
            raise UnreadableFile(f"more than {MAX_FIELDS:,} cells. Keep only what is needed")


def check_unpacked_size(size: int) -> None:
    """Refuse a compressed file whose contents take too many bytes."""
    if size > MAX_UNPACKED_BYTES:
        limit = MAX_UNPACKED_BYTES // 10**6
        raise UnreadableFile(f"it unpacks to more than {limit} MB. Keep only what is needed")


def collect_rows(numbered_rows: Iterable[tuple[int, RawRow]]) -> FileRows:
    """Return the rows that are not empty, by their numbers and with their fields cleaned."""
    rows = {}
    field_count = 0
    for number, raw_row in numbered_rows:
        # Each format's reader has counted the fields already, but such a count misses the empty
        # fields of a sparse sheet.
        field_count += max(len(raw_row), 1)
        check_field_count([field_count])
        row = [_clean(field) for field in raw_row]
        if any(field != "" for field in row):
            rows[number] = row
    return rows


def _clean(field: FieldValue | None) -> FieldValue:
    if isinstance(field, str):
        return field.strip().strip("\ufeff\u200b")  # byte order marks and zero-width spaces
    if isinstance(field, bool):  # a bool is an int, and would otherwise be read as a number
        return str(field)
    return "" if field is None else field


def field_at(row: FileRow, position: int) -> FieldValue:
    """Return the row's field at a position, or an empty field if the row is too short."""
    return row[position] if position < len(row) else ""


def as_string(field: FieldValue) -> str:
    """Return a field as a spreadsheet shows it, so 10.0 as "10". Runs of spaces become one."""
    if isinstance(field, float) and field.is_integer():
        return str(int(field))
    return " ".join(str(field).split())


def normalise(name: FieldValue) -> str:
    """Return the form in which names are compared: "Real GDP" becomes "realgdp"."""
    return "".join(unicodedata.normalize("NFKC", as_string(name)).casefold().split())
