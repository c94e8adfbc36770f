"""Run the stages that turn a data file into columns of numbers in time order.

`series.py` and `welch_goyal.py` decide which columns are wanted, and use a `Reader` to get them.
`__init__.py` lists the stages. A *field* is one value in the file.

Rows are keyed by their numbers in the file. A *long-format* file lists several series one below
another, and --series-in pivots it, so that one row merges several of the file's rows. An error
about a field should therefore take its row number from `DataTable.row_in_file`.

`options.missing` is the user's --missing: None (refuse missing values), "drop" (keep them as NaN),
"previous" (fill them forward) or "exclude" (leave out incomplete predictors).
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from mcsim.common.progress import format_count
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.fields import FieldValue, FileColumn, UnreadableFile, UnreadableRow
from mcsim.empirical.readers.files import read_contents
from mcsim.empirical.readers.layout import find_table
from mcsim.empirical.readers.numbers import (
    MISSING_STRINGS,
    find_decimal_mark,
    find_sentinels,
    looks_numeric,
    to_number,
)
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.periods import TRADING_DAYS
from mcsim.empirical.readers.sample import usable_sample
from mcsim.empirical.readers.stacked import (
    filter_rows,
    keep_one_frequency,
    log_possible_long_format,
    pivot_series,
)
from mcsim.empirical.readers.table import could_be_row_numbers, whole_numbers
from mcsim.empirical.readers.time_columns import find_time_columns
from mcsim.empirical.readers.timeline import Timeline
from mcsim.empirical.readers.transforms import TRANSFORMS, choose_transforms
from mcsim.empirical.readers.wording import format_names
from mcsim.errors import InputError


@contextmanager
def errors_with_path(path: Path) -> Iterator[None]:
    """Turn an `UnreadableFile` into an `InputError` whose message begins with the file's path."""
    try:
        yield
    except UnreadableFile as problem:
        raise InputError(f"{path}: {problem}") from None


class Reader:
    """One data file, from which the caller takes the series that it wants.

    The constructor finds the table and its dates. `expected_names` are the columns that the user
    asked for, which help to find the header. The caller then chooses columns, and passes them
    through `parse_numbers`, `transform` and `select_sample`, in that order.
    """

    def __init__(
        self, path: Path, options: ReadOptions, expected_names: list[str], log: LogFunction
    ) -> None:
        self.path = path
        self.options = options
        self.log = log
        contents = read_contents(path, options, log)
        self._delimiter = contents.delimiter
        # The names that the header row should contain. Each --where is COLUMN=VALUE.
        header_names = [condition.partition("=")[0] for condition in options.where]
        # --series-in names the column that says which series a row belongs to. The expected names
        # are then values in that column, so they are not in the header.
        header_names += [options.series_in] if options.series_in else expected_names
        table = find_table(contents, options, header_names, log)
        table = filter_rows(table, options.where)
        # The columns that hold the dates: none, one, or a year and its parts.
        self.time_names = find_time_columns(table, options.date, log)
        if len(self.time_names) == 1:
            table = keep_one_frequency(table, self.time_names[0], log)
        if options.series_in:
            table = pivot_series(table, options.series_in, self.time_names)
        self.table = table
        self.timeline = Timeline(table, self.time_names, options, log)
        log_possible_long_format(table, self.time_names, log)

    def series_names(self) -> list[str]:
        """Return the names of the columns that hold numbers, other than dates and row numbers."""
        names = []
        without_numbers = []
        for name, column in self.table.columns.items():
            if name in self.time_names:
                continue
            if _holds_row_numbers(name, column):
                self.log(f"{name!r} only numbers the rows, and is left out.")
            elif any(map(looks_numeric, column.values())):
                names.append(name)
            else:
                without_numbers.append(repr(name))
        if without_numbers:
            self.log(f"Left out, as they hold no numbers: {format_names(without_numbers)}.")
        return names

    def parse_numbers(self, names: list[str]) -> pd.DataFrame:
        """Return these columns as numbers, in time order and indexed by the file's row numbers.

        Missing values are NaN. A field that is not a number is an error between --start and --end,
        and counts as missing elsewhere. Empty rows that are holidays or weekends may be dropped,
        both from the result and from `self.timeline`.
        """
        decimal_mark = self.options.decimal or self._find_decimal_mark(names)
        rows = self.timeline.periods.index.tolist()
        rows_in_range = set(self.timeline.rows_in_range())
        missing = MISSING_STRINGS | {string.casefold() for string in self.options.na}
        numbers = {}
        for name in names:
            column = self.table.columns[name]
            numbers[name] = [to_number(column[row], decimal_mark, missing) for row in rows]
            for row, number in zip(rows, numbers[name], strict=True):
                if number is None and row in rows_in_range:
                    row_in_file = self.table.row_in_file(name, row)
                    raise _not_a_number(name, column[row], row_in_file, decimal_mark)
        values = pd.DataFrame(numbers, rows, dtype=float)
        return self._drop_days_off(self._mask_sentinels(values))

    def _find_decimal_mark(self, names: list[str]) -> str:
        """Look for the decimal mark in the named columns first, and then in the other series."""
        columns = self.table.columns
        others = [name for name in columns if name not in [*names, *self.time_names]]
        rows_and_fields = (item for name in names + others for item in columns[name].items())
        return find_decimal_mark(rows_and_fields, self._delimiter)

    def _mask_sentinels(self, values: pd.DataFrame) -> pd.DataFrame:
        """Set to NaN the numbers that --na names, and those like -99.99 that mean "no value"."""
        named = [to_number(string.replace(",", "."), ".", set()) for string in self.options.na]
        values = values.mask(values.isin([number for number in named if number is not None]))
        if "none" in map(str.casefold, self.options.na):  # --na none turns the guessing off
            return values
        sentinels_by_column = {}
        for name in values:
            if sentinels := find_sentinels(values[name].to_numpy()):
                sentinels_by_column[name] = sentinels
        if not sentinels_by_column:
            return values
        is_sentinel = values.isin(sentinels_by_column)
        distinct = sorted(set().union(*sentinels_by_column.values()))
        listed = " and ".join(f"{sentinel:.12g}" for sentinel in distinct)
        count = format_count(int(is_sentinel.to_numpy().sum()), "cell")  # users' word for a field
        self.log(
            f"{listed} is taken as missing, in {count} of "
            f"{format_names(list(sentinels_by_column))}. If it is a real value, give --na none."
        )
        return values.mask(is_sentinel)

    def _drop_days_off(self, values: pd.DataFrame) -> pd.DataFrame:
        """Drop the empty rows that some files of trading days keep for holidays and weekends."""
        if self.options.missing in ("drop", "previous"):  # then they count as missing values
            return values
        empty_rows = values.index[values.isna().all(axis=1)]
        if not self.timeline.drop_if_days_off(empty_rows):
            return values
        self.log(f"Left out as days off: {format_count(len(empty_rows), 'row')} without values.")
        return values.drop(empty_rows)

    def transform(self, values: pd.DataFrame) -> pd.DataFrame:
        """Return the columns with the differences and logarithms that --transform asks for."""
        if not self.options.transforms:
            if self.table.transform_codes:
                self.log(
                    "The file has a row of transformation codes, which is ignored. To apply it, "
                    "give --transform codes."
                )
            return values
        # By column, the name of its transformation, such as "logdiff".
        kinds = choose_transforms(self.table, self.options.transforms, list(values))
        is_consecutive = self.timeline.is_consecutive()
        transformed = {}
        names_by_kind: dict[str, list[str]] = {}
        for name, kind in kinds.items():
            series = values[name]
            # With --missing exclude, a value that has no logarithm just becomes a missing value.
            if TRANSFORMS[kind].base == "log" and self.options.missing != "exclude":
                self._check_positive(name, series)
            if self.options.missing == "previous" and kind != "level":
                series = self._fill_levels(name, series)
            transformed[name] = TRANSFORMS[kind].apply(series, is_consecutive)
            names_by_kind.setdefault(kind, []).append(name)
        phrases = (f"{kind} of {format_names(names, 2)}" for kind, names in names_by_kind.items())
        self.log(f"Taken as {'; '.join(phrases)}.")
        return pd.DataFrame(transformed)

    def _fill_levels(self, name: str, series: pd.Series) -> pd.Series:
        """Replace missing values with the previous one, before the series is transformed.

        Filling them afterwards would repeat the previous change instead of the previous level.
        """
        filled = series.ffill(limit_area="inside")
        if count := filled.count() - series.count():
            how_many = format_count(count, "missing value")
            self.log(f"Set to the previous level: {how_many} of {name}.")
        return filled

    def _check_positive(self, name: str, series: pd.Series) -> None:
        """Raise an error if a value between --start and --end has no logarithm."""
        series = series[self.timeline.rows_in_range()]
        if (series <= 0).any():
            row, value = next(iter(series[series <= 0].items()))
            raise UnreadableRow(
                self.table.row_in_file(name, row),
                f"{name!r} is {value:g}, which has no logarithm. Give --transform '{name}=diff' or "
                f"'{name}=level', or leave it out with --exclude",
            )

    def select_sample(self, values: pd.DataFrame, target_if_any: list[str]) -> pd.DataFrame:
        """Return the `usable_sample` of the values, and log a summary of what was read."""
        sample = usable_sample(values, target_if_any, self.timeline, self.options.missing, self.log)
        first, last = sample.index[0], sample.index[-1]
        frequency = self.timeline.frequency
        if frequency == TRADING_DAYS:
            weekdays = np.busday_count(first, last) + 1
            weekdays_off = weekdays - np.is_busday(list(sample.index)).sum()
            if weekdays_off > 0:
                frequency += f", with {format_count(int(weekdays_off), 'weekday')} off"
        self.log(
            f"Read {format_count(len(sample), 'row')} of {sample.shape[1]:,} series from "
            f"{self.path.name}: {first} to {last}, {frequency}."
        )
        return sample


def _holds_row_numbers(name: str, column: FileColumn) -> bool:
    """Return whether a column has no real name, and only numbers the rows.

    Its numbers must rise or fall in steps of 1. An unnamed first column may also skip numbers, as
    the index of a filtered data frame does.
    """
    # pandas makes up the names "index" and "Unnamed: 0", and `name_columns` makes up "column 1".
    has_made_up_name = re.fullmatch(r"index|column \d+|Unnamed: \d+", name)
    if not has_made_up_name or not could_be_row_numbers(column):
        return False
    numbers = whole_numbers(column)
    has_steps_of_one = abs(numbers[-1] - numbers[0]) == len(numbers) - 1
    return name in ("column 1", "Unnamed: 0") or has_steps_of_one


def _not_a_number(name: str, field: FieldValue, row: int, decimal_mark: str) -> UnreadableRow:
    """Return the error for a field that could not be parsed as a number."""
    if isinstance(field, str) and looks_numeric(field):
        problem = f"{name!r} holds {field!r}, but the decimal mark is {decimal_mark!r}"
        return UnreadableRow(row, f"{problem}. Correct it, or give --decimal")
    return UnreadableRow(
        row,
        f"{name!r} holds the text {str(field)!r:.40}, which is not a number. Correct it, mark it "
        f"as missing with --na, or give --skip-row {row} or --exclude",
    )
