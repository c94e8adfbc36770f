"""A table's rows in time order."""

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from mcsim.common.progress import format_count
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import Unclear, Unreadable
from mcsim.empirical.readers.dates import parse_dates
from mcsim.empirical.readers.numbers import looks_numeric
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.periods import TRADING_DAYS, Periods, as_periods
from mcsim.empirical.readers.stacked import advice_on, series_keys
from mcsim.empirical.readers.table import DataTable, whole_numbers
from mcsim.empirical.readers.time_columns import time_cells
from mcsim.errors import InputError


class Timeline:
    """`periods` is by row, in time order and without repeats: an ordinal, a label and a date."""

    def __init__(
        self, table: DataTable, names: list[str], reading: ReadOptions, log: LogFunction
    ) -> None:
        self._table, self._names, self._reading, self._say = table, names, reading, log
        periods, dates = self._read()
        self.step, self.frequency = periods.step, periods.frequency
        frame = pd.DataFrame({"ordinal": periods.ordinals, "label": periods.labels}, table.rows)
        frame["date"] = pd.Series(dates, table.rows, object)
        self.periods = self._without_repeats(frame)
        if not self.periods["ordinal"].is_monotonic_increasing:
            log("The rows are put in the order of their dates.")
            self.periods = self.periods.sort_values("ordinal", kind="stable")

    def _read(self) -> tuple[Periods, list[Any]]:
        count = len(self._table.rows)
        if not self._names:
            self._say(f"No dates were found, so the first row counts as the oldest{self._hint()}.")
            return _numbered(list(range(1, count + 1)), "undated"), [None] * count
        cells = time_cells(self._table, self._names)
        numbers = whole_numbers(cells)
        if numbers and 0 <= min(numbers) < 1000 and max(numbers) >= len(set(numbers)) / 2:
            return _numbered(numbers, "numbered"), [None] * count
        dates = parse_dates(cells, self._reading.day_first, self._say)
        return as_periods(dates), dates

    def _hint(self) -> str:
        for name, cells in self._table.columns.items():
            first, last = (str(cells[self._table.rows[end]]) for end in (0, -1))
            if not looks_numeric(first) and re.search(r"\d\d", first) and first != last:
                return f". Check that: {name!r} runs from {first!r:.30} to {last!r:.30}"
        return " (see --date)"

    def _without_repeats(self, periods: pd.DataFrame) -> pd.DataFrame:
        repeats = periods.index[periods["ordinal"].duplicated()]
        if not len(repeats):
            return periods
        label = periods["label"][repeats[0]]
        problem = f"the date {label} is repeated from row {(periods['label'] == label).idxmax()}"
        kept = periods.drop_duplicates("ordinal", keep=self._reading.repeated or "first")
        keys = series_keys(self._table, self._names, periods["ordinal"].tolist())
        # A few repeats beside a column such as "provisional" are revisions of one series.
        are_many = len(repeats) > len(kept) / 10
        is_spliced = any(len({self._table.columns[k][row] for row in kept.index}) > 1 for k in keys)
        if keys and (self._reading.repeated is None or (are_many and is_spliced)):
            raise Unclear(repeats[0], f"{problem}. {advice_on(self._table, keys)}")
        if self._reading.repeated is None:
            raise Unclear(repeats[0], f"{problem}. {_advice_on_repeats(len(repeats), are_many)}")
        self._say(f"Left out: {format_count(len(repeats), 'row')} with a repeated date.")
        return kept

    def within_range(self) -> pd.Index:
        """The rows from --start to --end."""
        periods = self.periods
        for flag, text in (("--start", self._reading.start), ("--end", self._reading.end)):
            if text is None:
                continue
            try:
                is_counted = periods["date"].iloc[0] is None
                at = periods["label"].astype(int) if is_counted else periods["date"]
                limit = int(text) if is_counted else _limit(text, is_end=flag == "--end")
            except ValueError:
                example = self.periods["label"].iloc[0]
                raise InputError(f"{flag} {text}: write a period such as {example}") from None
            periods = periods[at >= limit if flag == "--start" else at <= limit]
            if periods.empty:
                raise Unreadable(f"{flag} {text} leaves no rows. Widen the range")
        return periods.index

    def follows_on(self) -> pd.Series:
        """By row, whether the row before it counts as the period before it."""
        return (self.periods["ordinal"].diff() == self.step) | self._reading.allow_gaps

    def check_gaps(self, rows: pd.Index) -> None:
        breaks = np.flatnonzero(~self.follows_on()[rows[1:]])
        if len(breaks):
            before, after = self.periods["label"][rows[breaks[0] : breaks[0] + 2]]
            more = f" (the first of {len(breaks):,})" if len(breaks) > 1 else ""
            last = self.periods["label"][rows[breaks[-1] + 1]]
            raise Unclear(
                rows[breaks[0] + 1],
                f"there is a gap in the dates, which are {self.frequency}: {after} follows "
                f"{before}{more}. Add the rows, or begin later with --start {last}. If no period "
                "is lacking, take the rows as consecutive with --allow-gaps",
            )

    def takes_off(self, rows: pd.Index) -> bool:
        """Leave these rows out, if the others are trading days."""
        if self.frequency not in ("daily", TRADING_DAYS) or not 0 < len(rows) < len(self.periods):
            return False
        others = self.periods.drop(rows)
        periods = as_periods(others["date"].tolist())
        if periods.frequency != TRADING_DAYS:
            return False
        self.periods, self.frequency = others.assign(ordinal=periods.ordinals), TRADING_DAYS
        return True


def _numbered(numbers: list[int], frequency: str) -> Periods:
    return Periods(np.array(numbers), 1, list(map(str, numbers)), frequency)


def _advice_on_repeats(count: int, are_many: bool) -> str:
    if are_many:
        return (
            f"So are {count - 1:,} others. If a column has finer dates, name it with --date. If "
            "the file stacks several series, keep one with --where COLUMN=VALUE. Only if the rows "
            "are versions of one series, give --repeated first or last"
        )
    return "Remove one, or keep the file's first or last by --repeated first or --repeated last"


def _limit(text: str, is_end: bool) -> datetime:
    """The first or last moment of a year, quarter, month or day."""
    period = pd.Period(re.sub(r"^(\d{4})(\d{2})$", r"\1-\2", text))
    return (period.end_time if is_end else period.start_time).floor("s").to_pydatetime()
