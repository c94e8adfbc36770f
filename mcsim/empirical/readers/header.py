"""Find the row that holds the columns' names, and give each column a unique name.

A *field* is one value in the file. Here and in `layout.py`, a field that is not empty is one of
three things: a *datum* (a number or a date), a mark for a missing value (such as "NA"), or a *word*
(any other string, however long).
"""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from mcsim.empirical.readers.dates import DATE_NAMES, is_clearly_a_date, looks_like_dates
from mcsim.empirical.readers.fields import (
    FieldValue,
    FileRow,
    FileRows,
    UnreadableRow,
    as_string,
    field_at,
    normalise,
)
from mcsim.empirical.readers.numbers import MISSING_STRINGS, looks_numeric

# How many rows at the top of a file are searched for the header.
SEARCHED_ROWS = 100

# A few rows of data may precede the header. After this many, the first table has begun.
FEW_DATA_ROWS = 10


def is_datum(field: FieldValue) -> bool:
    """Return whether a field is a number, a date, or digits with separators such as "09:30"."""
    if not isinstance(field, str):
        return True
    if looks_numeric(field) or is_clearly_a_date(field):
        return True
    return bool(re.fullmatch(r"[\d:./ -]+", field))


def count_data(row: FileRow) -> int:
    """Return how many of a row's fields are numbers or dates."""
    return sum(is_datum(field) for field in row if field != "")


def words_in(row: FileRow) -> list[str]:
    """Return the fields of a row that are neither numbers, nor dates, nor missing values."""
    return [
        field
        for field in row
        if isinstance(field, str)
        and field.casefold() not in MISSING_STRINGS
        and not is_datum(field)
    ]


def has_only_words(row: FileRow) -> bool:
    """Return whether a row has words and no data, as a title, a note or a header usually does."""
    return not any(is_datum(field) for field in row if field != "") and bool(words_in(row))


class _HeaderScore(NamedTuple):
    """How much a row looks like the header. Scores compare as tuples, so the order matters."""

    expected_names: int  # how many of the columns that the user named are in the row
    is_above_first_table: bool  # whether fewer than `FEW_DATA_ROWS` rows of data precede the row
    fits_the_table: bool  # false for a title that was split into more words than there are columns
    word_count: int
    names_the_dates: bool  # whether a field is "date", "year" or the like


def find_header(rows: FileRows, expected_names: list[str]) -> int:
    """Return the number of the row that holds the columns' names.

    That is the row with most of `expected_names`, the columns that the user asked for. In a tie, it
    is the row with most words above the first table. `_HeaderScore` has the full ranking.
    """
    top_rows = list(rows.items())[:SEARCHED_ROWS]
    if not top_rows:
        raise UnreadableRow(1, "the file is empty. Check it")
    expected = set(map(normalise, expected_names))
    # How many columns the table has, to judge by the rows without words. It is 0 if there are none.
    data_width = max((len(row) for _, row in top_rows if not words_in(row)), default=0)
    scores = {}
    data_rows_above = 0
    # The added empty row gives the last row a `row_below`.
    for (number, row), (_, row_below) in itertools.pairwise([*top_rows, (0, [])]):
        if _is_data_row(row, row_below):
            data_rows_above += 1
            continue
        words = words_in(row)
        # A number can be a column's name only in a row that has no data above it.
        names = set(map(normalise, words if data_rows_above else row))
        if has_only_words(row) or expected & names or not data_rows_above:
            names_the_dates = bool(names & DATE_NAMES)
            is_a_sentence = len(words) > data_width > 0 and not names_the_dates
            scores[number] = _HeaderScore(
                expected_names=len(expected & names),
                is_above_first_table=data_rows_above < FEW_DATA_ROWS,
                fits_the_table=not is_a_sentence,
                word_count=len(words),
                names_the_dates=names_the_dates,
            )
    if not scores:
        problem = "no row of column names was found. Add one, or point to it with --header-row"
        raise UnreadableRow(top_rows[0][0], problem)
    return max(scores, key=lambda number: scores[number])


def _is_data_row(row: FileRow, row_below: FileRow) -> bool:
    """Return whether a row holds data, and so cannot be the header.

    Names may be numbers, such as maturities. "Maturity,1,10" and ",1,10" are not data, because
    their first field, in the column of the dates, is a word or empty.
    """
    if has_only_words(row):
        return False
    if len(words_in(row)) > count_data(row):
        # Rows that are mostly words, such as "USA,GDP,index,2001,1.5", are data in a file that
        # stacks several series. There the next row begins with the same field.
        return row[0] != "" and row[0] == field_at(row_below, 0)
    if any(map(is_clearly_a_date, row)):
        return True
    # `corner` is this row's field above the first filled field of the row below. In a header it is
    # a word or empty, and differs from the field below it.
    first_column = next((position for position, field in enumerate(row_below) if field != ""), 0)
    corner = field_at(row, first_column)
    if corner == field_at(row_below, first_column):
        return True
    return corner != "" and not words_in([corner])


def refuse_transposed_table(rows: FileRows) -> None:
    """Raise an error if the periods form the columns, as in "Country,1990,1991,1992,…"."""
    top_rows = list(rows.items())[:SEARCHED_ROWS]
    for index, (number, row) in enumerate(top_rows):
        strings = map(as_string, row)
        periods = [string.partition(" [")[0] for string in strings if _is_period(string)]
        # As a rule of thumb, a transposed table has more than ten periods in a row.
        if len(periods) <= 10 or not looks_like_dates(dict(enumerate(periods))):
            continue
        # If the next rows begin with periods too, then the table is not transposed.
        next_rows = top_rows[index + 1 :][:5]
        first_fields = (field for _, next_row in next_rows for field in next_row[:3])
        if not any(_is_period(as_string(field)) for field in first_fields):
            raise UnreadableRow(
                number,
                f"the periods form the columns, from {periods[0]} to {periods[-1]}. Transpose the "
                "table, so that each period has a row",
            )


def _is_period(string: str) -> bool:
    """Return whether a string is clearly a date, or is like "1990", "199001" or "1990 [YR1990]"."""
    return is_clearly_a_date(string) or bool(re.fullmatch(r"(1[89]|20)\d{2,6}( \[.*)?", string))


class ColumnNames(NamedTuple):
    """The names of one column."""

    unique: str  # the name that mcsim uses, which no other column has
    in_header: str  # the name in the header row, or "column 3" if that is empty
    aliases: list[str]  # all the other names by which the user may ask for the column


def name_columns(
    positions: list[int], header: FileRow, heading_rows: list[FileRow]
) -> dict[int, ColumnNames]:
    """Return the names of the columns at these positions.

    `heading_rows` are the header and the rows of words just above and below it. They tell apart
    columns that share a name: "Price" under "Real" becomes "Real Price". If that is not unique
    either, the column is called "Price (column 5)".
    """
    short_names = {}
    long_names = {}
    for position in positions:
        short_names[position] = as_string(field_at(header, position)) or f"column {position + 1}"
        headings = [as_string(field_at(row, position)) for row in heading_rows]
        long_names[position] = " ".join(filter(None, headings))
    short_counts = Counter(map(normalise, short_names.values()))
    long_counts = Counter(map(normalise, long_names.values()))

    names = {}
    for position, short_name in short_names.items():
        long_name = long_names[position]
        if short_counts[normalise(short_name)] == 1:
            unique = short_name
        elif long_counts[normalise(long_name)] == 1 and normalise(long_name) not in short_counts:
            unique = long_name
        else:
            unique = f"{short_name} (column {position + 1})"
        aliases = [short_name, short_name.removesuffix(".0"), long_name, f"column {position + 1}"]
        names[position] = ColumnNames(unique, short_name, aliases)
    return names
