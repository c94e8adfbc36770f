"""Put a data file's rows in time order, and handle repeated dates, gaps, --start and --end."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from mcsim.common.progress import format_count
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.dates import parse_dates
from mcsim.empirical.readers.fields import UnreadableFile, UnreadableRow
from mcsim.empirical.readers.numbers import looks_numeric
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.periods import TRADING_DAYS, Periods, as_periods
from mcsim.empirical.readers.stacked import advice_on_stacked_series, find_key_columns
from mcsim.empirical.readers.table import DataTable, whole_numbers
from mcsim.empirical.readers.time_columns import join_time_columns
from mcsim.errors import InputError


class Timeline:
    """The period that each row of a table belongs to.

    `periods` is a data frame with one row for each period, in time order, and indexed by the row
    numbers of the file. Its columns are "ordinal", "label" and "date". The dates are None if the
    file has none, or only numbers its periods.

    - An *ordinal* is a period's position in time, as a whole number. Consecutive periods' ordinals
      differ by `step`, and any other difference is a *gap*.
    - A *label* is a name such as "2001Q1", and `frequency` is a word such as "quarterly".
    - `time_names` are the table's columns of dates. The list is empty if the file has none.
    """

    def __init__(
        self, table: DataTable, time_names: list[str], options: ReadOptions, log: LogFunction
    ) -> None:
        self._table = table
        self._time_names = time_names
        self._options = options
        self._log = log
        periods, dates = self._read_periods()
        self.step = periods.step
        self.frequency = periods.frequency
        frame = pd.DataFrame({"ordinal": periods.ordinals, "label": periods.labels}, table.rows)
        frame["date"] = pd.Series(dates, index=table.rows, dtype=object)
        self.periods = self._drop_repeats(frame)
        if not self.periods["ordinal"].is_monotonic_increasing:
            log("The rows are put in the order of their dates.")
            self.periods = self.periods.sort_values("ordinal", kind="stable")

    def _read_periods(self) -> tuple[Periods, Sequence[datetime | None]]:
        """Return the rows' periods and dates, in the order of the file."""
        row_count = len(self._table.rows)
        no_dates = [None] * row_count
        if not self._time_names:
            hint = self._hint_at_unparsed_dates()
            self._log(f"No dates were found, so the first row counts as the oldest{hint}.")
            return _numbered_periods(list(range(1, row_count + 1)), "undated"), no_dates
        column = join_time_columns(self._table, self._time_names)
        # Whole numbers that begin too low for years, such as 1, 2, 3, count the periods. The test
        # of the largest number only rules out a column of zeros.
        numbers = whole_numbers(column)
        if numbers and 0 <= min(numbers) < 1000 and max(numbers) >= len(set(numbers)) / 2:
            return _numbered_periods(numbers, "numbered"), no_dates
        dates = parse_dates(column, self._options.day_first, self._log)
        return as_periods(dates), dates

    def _hint_at_unparsed_dates(self) -> str:
        """Return the end of the no-dates notice, naming any column with values like "wave 40"."""
        for name, column in self._table.columns.items():
            first = str(column[self._table.rows[0]])
            last = str(column[self._table.rows[-1]])
            if not looks_numeric(first) and re.search(r"\d\d", first) and first != last:
                return f". Check that: {name!r} runs from {first!r:.30} to {last!r:.30}"
        return " (see --date)"

    def _drop_repeats(self, periods: pd.DataFrame) -> pd.DataFrame:
        """Keep one row for each period, as --repeated says. Without that flag, raise an error."""
        repeats = periods.index[periods["ordinal"].duplicated()]
        if not len(repeats):
            return periods
        label = periods["label"][repeats[0]]
        first_row = (periods["label"] == label).idxmax()
        problem = f"the date {label} is repeated from row {first_row}"
        kept = periods.drop_duplicates("ordinal", keep=self._options.repeated or "first")
        # The columns, such as "country", that tell apart the rows with the same date.
        keys = find_key_columns(self._table, self._time_names, periods["ordinal"].tolist())
        # Even with --repeated, it is an error to splice rows of different series together. But a
        # few repeats that differ in a column such as "provisional" are updates of one series.
        are_many = len(repeats) > len(kept) / 10
        is_spliced = any(
            len({self._table.columns[key][row] for row in kept.index}) > 1 for key in keys
        )
        if keys and (self._options.repeated is None or (are_many and is_spliced)):
            advice = advice_on_stacked_series(self._table, keys)
            raise UnreadableRow(repeats[0], f"{problem}. {advice}")
        if self._options.repeated is None:
            advice = _advice_on_repeats(len(repeats), are_many)
            raise UnreadableRow(repeats[0], f"{problem}. {advice}")
        self._log(f"Left out: {format_count(len(repeats), 'row')} with a repeated date.")
        return kept

    def rows_in_range(self) -> pd.Index:
        """Return the numbers of the rows from --start to --end, in time order."""
        periods = self.periods
        for flag, value in (("--start", self._options.start), ("--end", self._options.end)):
            if value is None:
                continue
            limit: int | datetime
            try:
                if periods["date"].iloc[0] is None:  # the periods are only numbered
                    times = periods["label"].astype(int)
                    limit = int(value)
                else:
                    times = periods["date"]
                    limit = _parse_limit(value, is_end=flag == "--end")
            except ValueError:
                example = self.periods["label"].iloc[0]
                raise InputError(f"{flag} {value}: write a period such as {example}") from None
            periods = periods[times >= limit if flag == "--start" else times <= limit]
            if periods.empty:
                raise UnreadableFile(f"{flag} {value} leaves no rows. Widen the range")
        return periods.index

    def is_consecutive(self) -> pd.Series:
        """Return for each row whether no gap precedes it. With --allow-gaps, all are true."""
        return (self.periods["ordinal"].diff() == self.step) | self._options.allow_gaps

    def check_gaps(self, rows: pd.Index) -> None:
        """Raise an error if a period is absent between the first and the last of these rows."""
        gaps = np.flatnonzero(~self.is_consecutive()[rows[1:]])  # gap i follows rows[i]
        if not len(gaps):
            return
        labels = self.periods["label"]
        row_before = rows[gaps[0]]
        row_after = rows[gaps[0] + 1]
        how_many = f" (the first of {len(gaps):,})" if len(gaps) > 1 else ""
        after_last_gap = labels[rows[gaps[-1] + 1]]
        raise UnreadableRow(
            row_after,
            f"there is a gap in the dates, which are {self.frequency}: {labels[row_after]} follows "
            f"{labels[row_before]}{how_many}. Add the rows, or begin later with --start "
            f"{after_last_gap}. If no period is missing, treat the rows as consecutive with "
            "--allow-gaps",
        )

    def drop_if_days_off(self, rows: pd.Index) -> bool:
        """Remove these rows from `self.periods` if the others are trading days.

        Return whether the rows were removed. If so, the ordinals and the frequency change too.
        """
        if self.frequency not in ("daily", TRADING_DAYS) or not 0 < len(rows) < len(self.periods):
            return False
        remaining = self.periods.drop(rows)
        periods = as_periods(remaining["date"].tolist())
        if periods.frequency != TRADING_DAYS:
            return False
        self.periods = remaining.assign(ordinal=periods.ordinals)
        self.frequency = TRADING_DAYS
        return True


def _numbered_periods(numbers: list[int], frequency: str) -> Periods:
    return Periods(np.array(numbers), 1, list(map(str, numbers)), frequency)


def _advice_on_repeats(count: int, are_many: bool) -> str:
    if are_many:
        return (
            f"So are {count - 1:,} others. If a column has finer dates, name it with --date. If "
            "the file stacks several series, keep one with --where COLUMN=VALUE. Only if the rows "
            "are versions of one series, give --repeated first or last"
        )
    return "Remove one, or choose which to keep with --repeated first or --repeated last"


def _parse_limit(value: str, is_end: bool) -> datetime:
    """Return the first or the last second of a year, quarter, month or day."""
    period = pd.Period(re.sub(r"^(\d{4})(\d{2})$", r"\1-\2", value))  # 195201 → 1952-01
    return (period.end_time if is_end else period.start_time).floor("s").to_pydatetime()
