"""Long files, which stack several series and say in some column which one each row belongs to."""

import itertools
import shlex
from collections import Counter
from dataclasses import replace
from typing import Any

from mcsim.common.spec_files import suggestion
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import Column, Unclear, Unreadable, as_text, fold, rows_in_words
from mcsim.empirical.readers.dates import has_date_shape, length_of
from mcsim.empirical.readers.numbers import looks_numeric
from mcsim.empirical.readers.table import DataTable, whole_numbers


def filtered(table: DataTable, conditions: list[str]) -> DataTable:
    """The rows that meet each COLUMN=VALUE. The columns that are then constant only name them."""
    if not conditions:
        return table
    for condition in conditions:
        spelling, equals, text = condition.partition("=")
        if not equals:
            raise Unreadable(f"--where {condition}: write it as COLUMN=VALUE")
        cells = table.columns[table.find(spelling)]
        is_one = fold(text) in map(fold, _levels(cells))
        wanted = {fold(text)} if is_one else set(map(fold, text.split(",")))
        rows = [row for row, cell in cells.items() if fold(cell) in wanted]
        if len(rows) < 2:
            advice = suggestion(text, _levels(cells)[:30])
            raise Unreadable(f"--where {condition} leaves fewer than two rows. {advice}")
        table = _with_rows(table, rows)
    varying = {name: cells for name, cells in table.columns.items() if len(set(cells.values())) > 1}
    if not varying:
        return table
    others = {name: own for name, own in table.other_names.items() if name in varying}
    return replace(table, columns=varying, other_names=others)


def _with_rows(table: DataTable, rows: list[int]) -> DataTable:
    columns = {name: {row: cells[row] for row in rows} for name, cells in table.columns.items()}
    return replace(table, columns=columns)


def at_one_frequency(table: DataTable, time_name: str, log: LogFunction) -> DataTable:
    """Some files have years, quarters and months in one column."""
    lengths = {row: length_of(cell) for row, cell in table.columns[time_name].items()}
    counts = Counter(lengths.values())
    if len(counts) == 1 or min(counts.values()) == 1:
        return table
    for name, cells in table.columns.items():
        pairs = set(zip(lengths.values(), cells.values(), strict=True))
        if len(pairs) == len(counts) == len(set(cells.values())):
            choices = " or ".join(f"--where {shlex.quote(f'{name}={x}')}" for x in _levels(cells))
            raise Unreadable(f"it has several frequencies. Choose one with {choices}")
    runs = [list(run) for _, run in itertools.groupby(lengths, lengths.get)]
    if len(runs) > len(counts):
        return table
    kept = max(runs, key=len)
    log(f"Left out as of another frequency: {rows_in_words(lengths.keys() - kept)}.")
    return _with_rows(table, kept)


def remark_on_stretches(table: DataTable, time_names: list[str], log: LogFunction) -> None:
    """Series that are stacked without a date in common look like one."""
    for name, cells in table.columns.items():
        if name in time_names or any(cell == "" or looks_numeric(cell) for cell in cells.values()):
            continue
        runs = [next(run) for _, run in itertools.groupby(cells, cells.get)]
        if 1 < len(runs) == len(set(cells.values())) <= len(cells) / 10:
            log(
                f"{name!r} changes in row {runs[1]}. If another series begins there, choose one, "
                f"as in {filter_flags(table, [name])}."
            )


def _levels(cells: Column) -> list[str]:
    return list(dict.fromkeys(map(as_text, cells.values())))


def spread(table: DataTable, spelling: str, time_names: list[str]) -> DataTable:
    """A row for each date, and a column for each of the series that one column names."""
    key = table.find(spelling)
    if not time_names:
        raise Unreadable("--series-in needs dates. Name their column with --date")
    dates = {row: tuple(table.columns[name][row] for name in time_names) for row in table.rows}
    first_rows = {when: row for row, when in reversed(dates.items())}
    rows_of: dict[str, dict[int, int]] = {level: {} for level in _levels(table.columns[key])}
    for row, when in dates.items():
        own = rows_of[as_text(table.columns[key][row])]
        if own.setdefault(first_rows[when], row) != row:
            others = series_keys(table, time_names, list(dates.values()), [key])
            remedy = f"Choose one with {filter_flags(table, others)}" if others else "Remove one"
            problem = f"its date and its {key} are those of row {own[first_rows[when]]}"
            raise Unclear(row, f"{problem}. {remedy}")
    kept = sorted(first_rows.values())
    columns = {name: {row: table.columns[name][row] for row in kept} for name in time_names}
    values, moved = _value_names(table, [key, *time_names], rows_of), {}
    for level, own in rows_of.items():
        for value in values:
            name = level if len(values) == 1 and level not in columns else f"{value} {level}"
            columns[name] = {row: table.columns[value].get(own.get(row, -1), "") for row in kept}
            moved[name] = own
    return DataTable(columns, moved=moved)


def _value_names(
    table: DataTable, taken: list[str], rows_of: dict[str, dict[int, int]]
) -> list[str]:
    """The columns with numbers that vary within a series."""

    def varies(cells: Column) -> bool:
        each = ({cells[row] for row in own.values()} for own in rows_of.values())
        return any(sum(map(looks_numeric, found)) > 1 for found in each)

    return [name for name, cells in table.columns.items() if name not in taken and varies(cells)]


def series_keys(
    table: DataTable, time_names: list[str], periods: list[Any], given: list[str] | None = None
) -> list[str]:
    """The columns that, with any `given`, tell apart most of the rows that share a period."""
    given = given or []
    names = [k for k, v in table.columns.items() if k not in time_names and _could_be_key(v)]
    cells = {name: list(table.columns[name].values()) for name in {*names, *given}}

    def repeats(keys: list[str]) -> int:
        return len(periods) - len(set(zip(periods, *(cells[key] for key in keys), strict=True)))

    keys, before = list(given), repeats(given)
    while names and (left := repeats(keys)):
        best = min(names, key=lambda name: (repeats([*keys, name]), len(set(cells[name]))))
        if repeats([*keys, best]) == left:
            break
        keys.append(best)
    return keys[len(given) :] if repeats(keys) <= before / 10 else []


def _could_be_key(cells: Column) -> bool:
    """Few texts or whole numbers. Dates there are vintages of one series."""
    filled = {row: cell for row, cell in cells.items() if cell != ""}
    levels = set(filled.values())
    if not 1 < len(levels) <= len(cells) / 3 or any(map(has_date_shape, levels)):
        return False
    return bool(whole_numbers(filled)) or not all(map(looks_numeric, levels))


def filter_flags(table: DataTable, keys: list[str]) -> str:
    """For the series of the first row."""
    firsts = (f"{key}={as_text(table.columns[key][table.rows[0]])}" for key in keys)
    return " ".join(f"--where {shlex.quote(each)}" for each in firsts)


def advice_on(table: DataTable, keys: list[str]) -> str:
    levels = _levels(table.columns[keys[0]])
    examples = ", ".join(levels[:5]) + (", …" if len(levels) > 5 else "")
    rest = f" {filter_flags(table, keys[1:])}" if keys[1:] else ""
    return (
        f"The file stacks several series, told apart by {' and '.join(map(repr, keys))} "
        f"({examples}). Choose one, as in {filter_flags(table, keys)}, or give each a column with "
        f"--series-in {shlex.quote(keys[0])}{rest}"
    )
