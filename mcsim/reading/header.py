"""Which row holds the columns' names, and what each column is called."""

import itertools
import re
from collections import Counter
from typing import Any

from .cells import Rows, Unclear, as_text, cell_at, fold
from .dates import DATE_NAMES, has_date_shape
from .numbers import MISSING, looks_numeric

TITLE_ROWS = 100


def is_datum(cell: Any) -> bool:
    return looks_numeric(cell) or has_date_shape(cell) or bool(re.fullmatch(r"[\d:./ -]+", cell))


def words_in(row: list[Any]) -> list[str]:
    texts = (cell for cell in row if isinstance(cell, str))
    return [text for text in texts if text.casefold() not in MISSING and not is_datum(text)]


def is_prose(row: list[Any]) -> bool:
    return not any(is_datum(cell) for cell in row if cell != "") and bool(words_in(row))


def find_header(rows: Rows, expected: list[str]) -> int:
    """The row with most of the expected names, and then the one that names most columns."""
    top, wanted = list(rows.items())[:TITLE_ROWS], set(map(fold, expected))
    if not top:
        raise Unclear(1, "the file is empty. Check it")
    width = max((len(row) for _, row in top if not words_in(row)), default=0)
    ranks, has_data_begun = {}, False
    for (number, row), (_, below) in itertools.pairwise([*top, (0, [])]):
        is_data = _is_data(row, below)
        words = words_in(row)
        names = set(map(fold, words if has_data_begun else row))
        if not is_data and (is_prose(row) or wanted & names or not has_data_begun):
            is_dated = bool(names & DATE_NAMES)
            is_a_sentence = len(words) > width > 0 and not is_dated
            ranks[number] = len(wanted & names), not is_a_sentence, len(words), is_dated
        has_data_begun |= is_data
    if not ranks:
        problem = "no row of column names was found. Add one, or point to it with --header-row"
        raise Unclear(top[0][0], problem)
    return max(ranks, key=ranks.__getitem__)


def _is_data(row: list[Any], below: list[Any]) -> bool:
    """Names may be numbers, such as maturities, if a word or nothing stands over the dates."""
    if is_prose(row):
        return False
    if len(words_in(row)) > sum(is_datum(cell) for cell in row if cell != ""):
        return row[0] == cell_at(below, 0) != ""  # as in a file that stacks several series
    if any(map(has_date_shape, row)):
        return True
    first = next((j for j, cell in enumerate(below) if cell != ""), 0)
    corner = cell_at(row, first)
    return corner == cell_at(below, first) or (corner != "" and not words_in([corner]))


def name_columns(headings: dict[int, list[Any]], names: list[Any]) -> dict[int, list[str]]:
    """By place: a name that no other column has, and then what else the column answers to.

    `headings` has the cells above and below each of `names`, that one included.
    """
    plain = {j: as_text(cell_at(names, j)) or f"column {j + 1}" for j in headings}
    stacked = {j: " ".join(filter(None, map(as_text, cells))) for j, cells in headings.items()}
    plain_counts, stacked_counts = (Counter(map(fold, x.values())) for x in (plain, stacked))
    result = {}
    for j, name in plain.items():
        if plain_counts[fold(name)] == 1:
            own = name
        elif stacked_counts[fold(stacked[j])] == 1 and fold(stacked[j]) not in plain_counts:
            own = stacked[j]
        else:
            own = f"{name} (column {j + 1})"
        result[j] = [own, name, stacked[j], f"column {j + 1}"]
    return result
