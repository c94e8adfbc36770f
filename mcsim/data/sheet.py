"""Rows of cells as named columns."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

from .cells import Rows
from .numbers import MISSING, Unclear, looks_numeric

Columns = dict[str, dict[int, Any]]  # by name, then by row

TITLE_ROWS = 100


def fold(name: str) -> str:
    """Names match whatever their spaces and letter case."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def named_columns(
    rows: Rows, header_row: int | None, expected: list[str], say: Callable[[str], None]
) -> Columns:
    """A column without a name is called after its place. Raises `Unclear`."""
    header_row = _header_row(rows, expected) if header_row is None else header_row
    if header_row not in rows:
        raise Unclear(header_row, "it is empty. Give the row of the names as --header-row")
    header, body = rows[header_row], {n: row for n, row in rows.items() if n > header_row}
    notes = [n for n in rows if n < header_row]
    while body and _is_remark(body[last := next(reversed(body))]):
        notes.append(last)
        del body[last]
    if notes:
        say(f"Left out as titles or notes: row {', '.join(map(str, sorted(notes)))}.")
    if len(body) < 2:
        raise Unclear(header_row, "fewer than two rows of data follow the names. Check the file")
    for number, row in body.items():
        if any(cell != "" for cell in row[len(header) :]):
            raise Unclear(
                number,
                f"it has {len(row)} fields, and the names in row {header_row} only {len(header)}. "
                f"Quote numbers that hold the separator, or give --skip-row {number}",
            )
    columns: Columns = {}
    for j, cell in enumerate(header):
        cells = {number: row[j] if j < len(row) else "" for number, row in body.items()}
        name = " ".join(str(cell).split()) or f"column {j + 1}"
        if fold(name) in map(fold, columns):
            raise Unclear(header_row, f"two columns are called {name!r}. Rename one")
        if cell != "" or any(each != "" for each in cells.values()):
            columns[name] = cells
    return columns


def _is_datum(cell: Any) -> bool:
    return looks_numeric(cell) or bool(re.fullmatch(r"[\d:./ -]+|\d{4}.?[qQmM]\d+", cell))


def _is_remark(row: list[Any]) -> bool:
    return not any(_is_datum(cell) for cell in row if cell != "") and bool(_words(row))


def _words(row: list[Any]) -> list[str]:
    return [
        c for c in row if isinstance(c, str) and c.casefold() not in MISSING and not _is_datum(c)
    ]


def _header_row(rows: Rows, expected: list[str]) -> int:
    """Of the rows of words, the one with most of the expected names, and then the widest."""
    wanted, ranks = set(map(fold, expected)), {}
    for number, row in list(rows.items())[:TITLE_ROWS]:
        words = _words(row)
        found = len(wanted & set(map(fold, words)))
        if found or (words and _is_remark(row)):
            ranks[number] = found, len(words)
    if not ranks:
        problem = "no row of column names was found. Add one, or point to it with --header-row"
        raise Unclear(next(iter(rows), 1), problem)
    return max(ranks, key=ranks.__getitem__)
