"""Find the *time columns*, which say what period each row belongs to.

A table may have one column of dates. Or it may have a column of years, followed by the year's
*parts*: a column of months or quarters, and perhaps one of days. It may also have no time columns.
Other modules receive the time columns' names, in that order, as `time_names`.
"""

import re

from mcsim.common.types import LogFunction
from mcsim.empirical.readers.dates import DATE_NAMES, looks_like_dates, period_kind
from mcsim.empirical.readers.fields import FieldValue, FileColumn, as_string, normalise
from mcsim.empirical.readers.table import DataTable

# The usual names of the columns that hold the parts of a date.
_YEAR_NAMES = ("year", "yr", "yyyy")
_MONTH_NAMES = ("month", "mon", "mo", "mm")
_QUARTER_NAMES = ("quarter", "qtr", "qrt")

# Matches the name of a column that says when a value was published, such as "realtime_start".
_PUBLICATION_NAME = re.compile("realtime|release|vintage|update")


def find_time_columns(table: DataTable, requested: str | None, log: LogFunction) -> list[str]:
    """Return the names of the time columns. `requested` is --date, which takes precedence.

    Without --date, the first choice is a year and its parts. The second is a column with a name
    such as "date", and the last is any column whose values look like dates.
    """
    if requested is not None:
        return [] if requested.lower() == "none" else [table.find(requested)]
    names = {normalise(name): name for name in table.columns}  # by normalised name
    date_like = [name for name, column in table.columns.items() if looks_like_dates(column)]
    # Dates of publication are the last choice.
    date_like.sort(key=lambda name: bool(_PUBLICATION_NAME.search(normalise(name))))

    if year_and_parts := _find_year_and_parts(table, names):
        # A column called "date" is better if it is finer, say daily when the parts are monthly.
        if "date" in names and names["date"] in date_like:
            date_count = _count_periods(table, [names["date"]])
            if date_count > _count_periods(table, year_and_parts):
                return [names["date"]]
        return year_and_parts

    named_as_dates = [name for normalised, name in names.items() if normalised in DATE_NAMES]
    # Of the columns that are named as dates, those that also look like dates come first.
    candidates = sorted(named_as_dates, key=lambda name: name not in date_like) or date_like
    if not candidates:
        return []
    best = candidates[0]
    if _has_repeated_years(table.columns[best]):  # then another column may have finer dates
        finer = (name for name in date_like if not _has_repeated_years(table.columns[name]))
        return [next(finer, best)]
    if len(date_like) > 1 and not named_as_dates:
        log(f"Several columns hold dates, and those of {best!r} are used (see --date).")
    return [best]


def _count_periods(table: DataTable, time_names: list[str]) -> int:
    return len(set(join_time_columns(table, time_names).values()))


def _has_repeated_years(column: FileColumn) -> bool:
    distinct = set(column.values())
    return len(distinct) < len(column) and all(period_kind(field) == "year" for field in distinct)


def _find_year_and_parts(table: DataTable, names: dict[str, str]) -> list[str]:
    """Return the columns of the year, the month or quarter, and any day, or else an empty list.

    `names` maps each column's normalised name to its name in the table.
    """
    year = next((names[usual] for usual in _YEAR_NAMES if usual in names), None)
    if year is None:
        return []
    parts = [names[usual] for usual in ("month", "quarter") if usual in names]
    # Weaker signs, such as the name "mo", count only if years repeat, and so need a finer part.
    if _has_repeated_years(_fill_down(table.columns[year])):
        parts += [names[usual] for usual in (*_MONTH_NAMES, *_QUARTER_NAMES) if usual in names]
        parts += [name for name, column in table.columns.items() if _has_prefixed_parts(column)]
    if not parts:
        return []
    return [year, parts[0], names["day"]] if "day" in names else [year, parts[0]]


def _has_prefixed_parts(column: FileColumn) -> bool:
    """Return whether every field is a month or a quarter with its letter, such as M01 or Q4."""
    return all(re.fullmatch(r"[mq]\d\d?", normalise(field)) for field in column.values())


def join_time_columns(table: DataTable, time_names: list[str]) -> FileColumn:
    """Return the time columns as one: a year and its part become "2001-4" or "2001q2"."""
    first, *parts = (table.columns[name] for name in time_names)
    if not parts:
        return first
    has_quarter_name = normalise(time_names[1]) in _QUARTER_NAMES
    has_quarter_prefix = normalise(parts[0][table.rows[0]]).startswith("q")
    separator = "q" if has_quarter_name or has_quarter_prefix else "-"
    joined: FileColumn = {}
    for row, year in _fill_down(first).items():
        fields = [year, *(part[row] for part in parts)]
        joined[row] = separator.join(map(_strip_part, fields))
    return joined


def _fill_down(years: FileColumn) -> FileColumn:
    """Copy each year into the empty fields below it, for files that write a year only once."""
    filled = {}
    current_year: FieldValue = ""
    for row, field in years.items():
        if field != "":
            current_year = field
        filled[row] = current_year
    return filled


def _strip_part(field: FieldValue) -> str:
    """Remove a letter before a number and zero decimals after it: "M04" and "4.0" give "4"."""
    return re.sub(r"^[qQmM]0?(?=\d)|[.,]0+$", "", as_string(field))
