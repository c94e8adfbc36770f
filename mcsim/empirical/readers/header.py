"""Which row holds the columns' names, and what each column is called."""

import itertools
import re
from collections import Counter
from typing import Any

from mcsim.empirical.readers.cells import Rows, Unclear, as_text, cell_at, fold
from mcsim.empirical.readers.dates import DATE_NAMES, has_date_shape, looks_like_dates
from mcsim.empirical.readers.numbers import MISSING, looks_numeric

TITLE_ROWS = 100
FEW_ROWS = 10  # of data, which may stand above the table


def is_datum(cell: Any) -> bool:
    return looks_numeric(cell) or has_date_shape(cell) or bool(re.fullmatch(r"[\d:./ -]+", cell))


def words_in(row: list[Any]) -> list[str]:
    texts = (cell for cell in row if isinstance(cell, str))
    return [text for text in texts if text.casefold() not in MISSING and not is_datum(text)]


def is_prose(row: list[Any]) -> bool:
    return not any(is_datum(cell) for cell in row if cell != "") and bool(words_in(row))


def find_header(rows: Rows, expected: list[str]) -> int:
    """The row with most of the expected names, or else the first table's that has most names."""
    top, wanted = list(rows.items())[:TITLE_ROWS], set(map(fold, expected))
    if not top:
        raise Unclear(1, "the file is empty. Check it")
    width = max((len(row) for _, row in top if not words_in(row)), default=0)
    ranks, data_rows = {}, 0
    for (number, row), (_, below) in itertools.pairwise([*top, (0, [])]):
        is_data = _is_data(row, below)
        words = words_in(row)
        names = set(map(fold, words if data_rows else row))
        if not is_data and (is_prose(row) or wanted & names or not data_rows):
            is_dated = bool(names & DATE_NAMES)
            is_a_sentence = len(words) > width > 0 and not is_dated
            ranks[number] = (
                len(wanted & names),
                data_rows < FEW_ROWS,
                not is_a_sentence,
                len(words),
                is_dated,
            )
        data_rows += is_data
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


def refuse_periods_across(rows: Rows) -> None:
    top = list(rows.items())[:TITLE_ROWS]
    for place, (number, row) in enumerate(top):
        periods = [text.partition(" [")[0] for text in map(as_text, row) if _is_period(text)]
        below = (cell for _, other in top[place + 1 :][:5] for cell in other[:3])
        is_a_run = len(periods) > 10 and looks_like_dates(dict(enumerate(periods)))
        if is_a_run and not any(_is_period(as_text(cell)) for cell in below):
            raise Unclear(
                number,
                f"the periods run across, from {periods[0]} to {periods[-1]}. Transpose the table, "
                "so that each period has a row",
            )


def _is_period(text: str) -> bool:
    return has_date_shape(text) or bool(re.fullmatch(r"(1[89]|20)\d{2,6}( \[.*)?", text))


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
        result[j] = [own, name, name.removesuffix(".0"), stacked[j], f"column {j + 1}"]
    return result
