"""Handle long-format files, which stack several series on top of each other.

    country, date,    value
    USA,     2001-01, 1.5
    USA,     2001-02, 1.6
    CAN,     2001-01, 0.9

A *key column*, here `country`, says which series a row belongs to. The user picks one series with
--where, or gives each series a column with --series-in. This module does both. It also finds the
key columns, so that an error about repeated dates can suggest the right flags.

`time_names` are the names of the columns that hold the dates. A *run* is a stretch of consecutive
rows that are alike. The thresholds, such as a tenth of the rows, are rules of thumb.
"""

import itertools
import shlex
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

from mcsim.common.spec_files import suggestion
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.dates import is_clearly_a_date, period_kind
from mcsim.empirical.readers.fields import (
    FieldValue,
    FileColumn,
    UnreadableFile,
    UnreadableRow,
    as_string,
    normalise,
)
from mcsim.empirical.readers.numbers import looks_numeric
from mcsim.empirical.readers.table import DataTable, whole_numbers
from mcsim.empirical.readers.wording import format_rows


def filter_rows(table: DataTable, conditions: list[str]) -> DataTable:
    """Keep the rows that meet every condition of --where, each written as COLUMN=VALUE.

    VALUE may be a list with commas. Columns that are constant in the remaining rows are dropped,
    since they only describe the chosen series.
    """
    if not conditions:
        return table
    for condition in conditions:
        typed_name, equals_sign, value = condition.partition("=")
        if not equals_sign:
            raise UnreadableFile(f"--where {condition}: write it as COLUMN=VALUE")
        column = table.columns[table.find(typed_name)]
        if normalise(value) in map(normalise, _distinct_strings(column)):
            wanted = {normalise(value)}  # one value, even if it contains commas
        else:
            wanted = set(map(normalise, value.split(",")))
        rows = [row for row, field in column.items() if normalise(field) in wanted]
        if len(rows) < 2:
            advice = suggestion(value, _distinct_strings(column)[:30])
            raise UnreadableFile(f"--where {condition} leaves fewer than two rows. {advice}")
        table = _keep_rows(table, rows)
    varying = {
        name: column for name, column in table.columns.items() if len(set(column.values())) > 1
    }
    if not varying:
        return table
    aliases = {name: table.aliases[name] for name in table.aliases if name in varying}
    return replace(table, columns=varying, aliases=aliases)


def _keep_rows(table: DataTable, rows: list[int]) -> DataTable:
    columns = {name: {row: column[row] for row in rows} for name, column in table.columns.items()}
    return replace(table, columns=columns)


def _distinct_strings(column: FileColumn) -> list[str]:
    """Return a column's different values, in the order of their first appearance."""
    return list(dict.fromkeys(map(as_string, column.values())))


def keep_one_frequency(table: DataTable, date_name: str, log: LogFunction) -> DataTable:
    """If the dates come in runs of different frequencies, keep only the longest run.

    An example is a file that lists years, then quarters and then months. If another column
    identifies the frequencies, an error asks the user to choose with --where.
    """
    kinds = {row: period_kind(field) for row, field in table.columns[date_name].items()}
    kind_counts = Counter(kinds.values())
    if len(kind_counts) == 1 or min(kind_counts.values()) == 1:  # one odd row is not a frequency
        return table
    for name, column in table.columns.items():
        pairs = set(zip(kinds.values(), column.values(), strict=True))
        has_one_value_per_kind = len(pairs) == len(kind_counts) == len(set(column.values()))
        if has_one_value_per_kind:
            choices = " or ".join(_where_flag(name, value) for value in _distinct_strings(column))
            raise UnreadableFile(f"it has several frequencies. Choose one with {choices}")
    runs = [list(run) for _, run in itertools.groupby(kinds, kinds.get)]
    if len(runs) > len(kind_counts):  # the kinds are interleaved
        return table
    longest_run = max(runs, key=len)
    log(f"Left out, as they have another frequency: {format_rows(kinds.keys() - longest_run)}.")
    return _keep_rows(table, longest_run)


def log_possible_long_format(table: DataTable, time_names: list[str], log: LogFunction) -> None:
    """Warn about a text column whose values form a few long runs: A, A, …, B, B, ….

    Stacked series that have no date in common look like one series. Such a column is the only sign.
    """
    for name, column in table.columns.items():
        if name in time_names:
            continue
        if any(field == "" or looks_numeric(field) for field in column.values()):
            continue
        run_starts = [next(run) for _, run in itertools.groupby(column, column.get)]
        has_one_run_per_value = len(run_starts) == len(set(column.values()))
        if has_one_run_per_value and 1 < len(run_starts) <= len(column) / 10:
            log(
                f"{name!r} changes in row {run_starts[1]}. If another series begins there, choose "
                f"one, as in {_flags_for_first_series(table, [name])}."
            )


def pivot_series(table: DataTable, series_in: str, time_names: list[str]) -> DataTable:
    """Return a table with a row for each date and a column for each series, for --series-in.

    A new row takes the number of the first row in the file that has its date. A new column is
    named after its series, such as "USA", or "gdp USA" if the file has several columns of values.
    """
    key = table.find(series_in)
    if not time_names:
        raise UnreadableFile("--series-in needs dates. Name their column with --date")
    dates = {row: tuple(table.columns[name][row] for name in time_names) for row in table.rows}

    new_row_of_date: dict[tuple[FieldValue, ...], int] = {}
    rows_by_series: dict[str, dict[int, int]] = {}  # for each series, new row → row in the file
    for row, date in dates.items():
        new_row = new_row_of_date.setdefault(date, row)
        source_rows = rows_by_series.setdefault(as_string(table.columns[key][row]), {})
        if new_row in source_rows:
            problem = f"its date and its {key} are those of row {source_rows[new_row]}"
            remedy = "Remove one"
            if more_keys := find_key_columns(table, time_names, list(dates.values()), [key]):
                remedy = f"Choose one with {_flags_for_first_series(table, more_keys)}"
            raise UnreadableRow(row, f"{problem}. {remedy}")
        source_rows[new_row] = row

    new_rows = sorted(new_row_of_date.values())
    columns = {name: {row: table.columns[name][row] for row in new_rows} for name in time_names}
    value_names = [
        name
        for name, column in table.columns.items()
        if name not in (key, *time_names) and _varies_within_a_series(column, rows_by_series)
    ]
    source_rows_by_column = {}
    for series, source_rows in rows_by_series.items():
        for value_name in value_names:
            is_unambiguous = len(value_names) == 1 and series not in columns
            name = series if is_unambiguous else f"{value_name} {series}"
            values = table.columns[value_name]
            columns[name] = {
                row: values[source_rows[row]] if row in source_rows else "" for row in new_rows
            }
            source_rows_by_column[name] = source_rows
    return DataTable(columns, source_rows=source_rows_by_column)


def _varies_within_a_series(column: FileColumn, rows_by_series: dict[str, dict[int, int]]) -> bool:
    """Return whether a column's numbers vary within some series, as an ID's would not."""
    for source_rows in rows_by_series.values():
        distinct = {column[row] for row in source_rows.values()}
        if sum(map(looks_numeric, distinct)) > 1:
            return True
    return False


def find_key_columns(
    table: DataTable,
    time_names: list[str],
    periods: Sequence[Hashable],
    known_keys: Sequence[str] = (),
) -> list[str]:
    """Return the columns, beyond `known_keys`, that tell apart the rows that share a period.

    `periods` has an entry for each row. A *repeat* is a row with the same period and keys as an
    earlier row. The search is greedy: it adds the column that leaves the fewest repeats.
    The list is empty unless the columns together remove 90% of the repeats.
    """
    candidates = [
        name
        for name, column in table.columns.items()
        if name not in time_names and _could_be_key(column)
    ]
    fields = {name: list(table.columns[name].values()) for name in {*candidates, *known_keys}}

    def count_repeats(keys: Sequence[str]) -> int:
        distinct = set(zip(periods, *(fields[key] for key in keys), strict=True))
        return len(periods) - len(distinct)

    keys = list(known_keys)
    while candidates and (repeats := count_repeats(keys)):
        # In a tie, the column with the fewest different values wins.
        best = min(
            candidates, key=lambda name: (count_repeats([*keys, name]), len(set(fields[name])))
        )
        if count_repeats([*keys, best]) == repeats:
            break
        keys.append(best)
    if count_repeats(keys) > count_repeats(known_keys) / 10:
        return []
    return keys[len(known_keys) :]


def _could_be_key(column: FileColumn) -> bool:
    """Return whether a column has a few different words or whole numbers, and no dates.

    Dates in such a column would mark successive releases of one series, and not different series.
    """
    filled = {row: field for row, field in column.items() if field != ""}
    distinct = set(filled.values())
    if not 1 < len(distinct) <= len(column) / 3 or any(map(is_clearly_a_date, distinct)):
        return False
    return bool(whole_numbers(filled)) or not all(map(looks_numeric, distinct))


def advice_on_stacked_series(table: DataTable, keys: list[str]) -> str:
    """Return the sentences that tell the user how to read a file with these key columns."""
    series = _distinct_strings(table.columns[keys[0]])
    examples = ", ".join(series[:5]) + (", …" if len(series) > 5 else "")
    other_flags = f" {_flags_for_first_series(table, keys[1:])}" if keys[1:] else ""
    return (
        f"The file stacks several series, told apart by {' and '.join(map(repr, keys))} "
        f"({examples}). Choose one, as in {_flags_for_first_series(table, keys)}, or give each a "
        f"column with --series-in {shlex.quote(keys[0])}{other_flags}"
    )


def _flags_for_first_series(table: DataTable, keys: list[str]) -> str:
    """Return the --where flags that select the series to which the first row belongs."""
    first_row = table.rows[0]
    return " ".join(_where_flag(key, as_string(table.columns[key][first_row])) for key in keys)


def _where_flag(name: str, value: str) -> str:
    return "--where " + shlex.quote(f"{name}={value}")
