"""Rows of cells, which is what every kind of file comes down to."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

MAX_FILE_BYTES = 100_000_000
MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 10_000_000

Rows = dict[int, list[Any]]  # by the number that an editor or Excel shows; none is empty
Column = dict[int, Any]  # by that number too


class Cells(NamedTuple):
    rows: Rows
    delimiter: str = ""  # of a text file
    header_row: int | None = None  # where the format itself has names


class Unreadable(ValueError):
    """What is the matter with a file. The reader adds its path."""


class Unclear(Unreadable):
    def __init__(self, row: int, problem: str) -> None:
        super().__init__(f"row {row}: {problem}")


def check_count(counts: Iterable[int]) -> None:
    """Stop as soon as these add up to too many cells."""
    total = 0
    for count in counts:
        total += count
        if total > MAX_CELLS:
            raise Unreadable(f"more than {MAX_CELLS:,} cells. Keep only what is needed")


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        limit = MAX_UNPACKED_BYTES // 10**6
        raise Unreadable(f"it unpacks to more than {limit} MB. Keep only what is needed")


def as_rows(numbered: Iterable[tuple[int, Sequence[Any]]]) -> Rows:
    rows, total = {}, 0
    for number, row in numbered:
        total += max(len(row), 1)
        check_count([total])  # a sparse sheet's empty cells show only here
        cells = [_tidy(cell) for cell in row]
        if any(cell != "" for cell in cells):
            rows[number] = cells
    return rows


def _tidy(cell: object) -> Any:
    if isinstance(cell, str):
        return cell.strip().strip("\ufeff\u200b")
    if isinstance(cell, bool):
        return str(cell)
    return "" if cell is None else cell


def cell_at(row: list[Any], place: int) -> Any:
    return row[place] if place < len(row) else ""


def as_text(cell: Any) -> str:
    """A workbook's 10.0 is the 10 that it shows."""
    is_whole = isinstance(cell, float) and cell.is_integer()
    return str(int(cell)) if is_whole else " ".join(str(cell).split())


def fold(name: object) -> str:
    """Names match whatever their spaces and letter case."""
    return "".join(unicodedata.normalize("NFKC", as_text(name)).casefold().split())


def rows_in_words(numbers: Iterable[int]) -> str:
    rows = sorted(set(numbers))
    if len(rows) > 6:
        return f"{len(rows):,} rows from {rows[0]} to {rows[-1]}"
    return f"row{'s' if len(rows) > 1 else ''} {', '.join(map(str, rows))}"
