"""The one reader of users' series. It stops at an ambiguity, and says what it leaves out."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..progress import counted
from ..specs.files import suggestion
from .cells import read_cells
from .dates import DATE_NAMES, Periods, as_periods, parse_dates
from .numbers import MISSING, Unclear, decimal_mark, looks_numeric, to_number
from .sheet import fold, named_columns


@dataclass(frozen=True)
class Reading:
    """The flags that settle what a file leaves open."""

    sheet: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    skip_rows: list[int] = field(default_factory=list)
    date: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    na: list[str] = field(default_factory=list)
    start: str | None = None
    end: str | None = None
    missing: str | None = None  # "drop" or "previous"
    repeated: str | None = None  # "first" or "last"
    allow_gaps: bool = False


class Reader:
    """`numbers` gives columns in time order, and `sample` the stretch of them that can be used."""

    def __init__(
        self, path: Path, reading: Reading, expected: list[str], say: Callable[[str], None]
    ) -> None:
        self.path, self.reading, self.say = path, reading, say
        rows, self._delimiter = read_cells(path, reading.sheet, reading.encoding, say)
        rows = {number: row for number, row in rows.items() if number not in reading.skip_rows}
        with self._located():
            self._columns = named_columns(rows, reading.header_row, expected, say)
            self._time_names = self._find_time()
            self._periods = self._read_time()

    @contextmanager
    def _located(self) -> Iterator[None]:
        try:
            yield
        except Unclear as unclear:
            raise InputError(f"{self.path}: row {unclear.args[0]}: {unclear.args[1]}") from None

    def find(self, *spellings: str) -> str:
        """The file's own name for a column."""
        known = {fold(name): name for name in self._columns}
        for spelling in spellings:
            if fold(spelling) in known:
                return known[fold(spelling)]
        advice = suggestion(spellings[0], self._columns)
        raise InputError(f"{self.path}: there is no column {spellings[0]!r}. {advice}")

    def series_names(self) -> list[str]:
        """The columns that hold numbers, other than dates and row numbers."""
        names = []
        for name, cells in self._columns.items():
            if name in self._time_names:
                continue
            if name.startswith(("column ", "Unnamed: ")) and _counts_rows(cells):
                self.say(f"{name!r} only numbers the rows, and is left out.")
            elif any(map(looks_numeric, cells.values())):
                names.append(name)
            else:
                self.say(f"{name!r} holds no numbers, and is left out.")
        return names

    def _find_time(self) -> list[str]:
        if self.reading.date is not None:
            return [] if self.reading.date.lower() == "none" else [self.find(self.reading.date)]
        known = {fold(name): name for name in self._columns}
        if "year" in known and (part := next((k for k in ("month", "quarter") if k in known), "")):
            return [known["year"], known[part], *([known["day"]] if "day" in known else [])]
        named = [name for key, name in known.items() if key in DATE_NAMES]
        alike = [name for name, cells in self._columns.items() if _looks_like_dates(cells)]
        return sorted(named, key=lambda name: name not in alike)[:1] or alike[:1]

    def _read_time(self) -> pd.DataFrame:
        """By row, in time order and without repeats: each period's ordinal, label and date."""
        rows = list(next(iter(self._columns.values())))
        cells = self._time_cells()
        dates: list[Any] = [None] * len(rows)
        if cells is None:
            self.say("No dates were found, so the first row counts as the oldest (see --date).")
            periods = Periods(np.arange(len(rows)), 1, [str(n + 1) for n in range(len(rows))])
        elif _counts_periods(cells):
            counts = np.array([int(float(cell)) for cell in cells.values()])
            periods = Periods(counts, 1, list(map(str, counts)))
        else:
            dates = parse_dates(cells, self.reading.day_first, self.say)
            periods = as_periods(dates)
        self._step = periods.step
        frame = pd.DataFrame({"ordinal": periods.ordinals, "label": periods.labels}, rows)
        frame["date"] = pd.Series(dates, rows, object)
        if not frame["ordinal"].is_monotonic_increasing:
            self.say("The rows are put in the order of their dates.")
        return self._without_repeats(frame.sort_values("ordinal", kind="stable"))

    def _time_cells(self) -> dict[int, Any] | None:
        parts = [self._columns[name] for name in self._time_names]
        if len(parts) < 2:
            return parts[0] if parts else None
        joint = "q" if fold(self._time_names[1]) == "quarter" else "-"
        return {
            row: joint.join(re.sub(r"^[qQ]|[.,]0+$", "", str(part[row])) for part in parts)
            for row in parts[0]
        }

    def _without_repeats(self, periods: pd.DataFrame) -> pd.DataFrame:
        repeats = periods.index[periods["ordinal"].duplicated()]
        if len(repeats) and self.reading.repeated is None:
            label = periods["label"][repeats[0]]
            raise Unclear(
                repeats[0],
                f"the date {label} is repeated from row {(periods['label'] == label).idxmax()}. "
                "Remove one, or keep one by --repeated first or --repeated last",
            )
        if len(repeats):
            self.say(f"{len(repeats)} rows with a repeated date are left out.")
        return periods.drop_duplicates("ordinal", keep=self.reading.repeated or "first")

    def numbers(self, names: list[str]) -> pd.DataFrame:
        """By row, with NaN for what is missing. Text counts as missing outside the range."""
        missing, rows = MISSING | {each.casefold() for each in self.reading.na}, self._periods.index
        others = [name for name in self._columns if name not in [*names, *self._time_names]]
        every = (item for name in names + others for item in self._columns[name].items())
        values, wanted = {}, set(self._within_range())
        with self._located():
            mark = self.reading.decimal or decimal_mark(every, self._delimiter)
            for name in names:
                cells = self._columns[name]
                values[name] = [to_number(cells[row], mark, missing) for row in rows]
                for row, value in zip(rows, values[name], strict=True):
                    if value is None and row in wanted:
                        raise Unclear(row, _not_a_number(name, cells[row], row, mark))
        return pd.DataFrame(values, rows, dtype=float)

    def _within_range(self) -> pd.Index:
        periods = self._periods
        for flag, text in (("--start", self.reading.start), ("--end", self.reading.end)):
            if text is None:
                continue
            try:
                is_counted = periods["date"].iloc[0] is None
                at = periods["label"].astype(int) if is_counted else periods["date"]
                limit = int(text) if is_counted else _limit(text, is_end=flag == "--end")
            except ValueError:
                example = self._periods["label"].iloc[0]
                raise InputError(f"{flag} {text}: write a period such as {example}") from None
            periods = periods[at >= limit if flag == "--start" else at <= limit]
            if periods.empty:
                raise InputError(f"{self.path}: {flag} {text} leaves no rows. Widen the range")
        return periods.index

    def sample(self, values: pd.DataFrame) -> pd.DataFrame:
        """From the first complete row to the last, by label. Only --missing drop leaves NaN."""
        values = values.loc[self._within_range()].replace([np.inf, -np.inf], np.nan)
        labels, complete = self._periods["label"], np.flatnonzero(values.notna().all(axis=1))
        if len(complete) < 2:
            emptiest = values.isna().sum().idxmax()
            raise InputError(
                f"{self.path}: hardly a row has all its values, and {emptiest!r} has the fewest. "
                "Leave it out with --exclude"
            )
        for end in (values.iloc[: complete[0]], values.iloc[complete[-1] + 1 :]):
            if len(end):
                lacking = ", ".join(end.columns[end.isna().any()])
                span = " to ".join(dict.fromkeys(labels[end.index[[0, -1]]]))
                self.say(f"Left out for lack of {lacking}: {span} ({counted(len(end), 'row')}).")
        values = values.iloc[complete[0] : complete[-1] + 1]
        with self._located():
            self._check_gaps(self._periods.loc[values.index])
            values = self._with_holes_settled(values)
        return values.set_axis(labels[values.index].tolist())

    def _check_gaps(self, periods: pd.DataFrame) -> None:
        breaks = np.flatnonzero(np.diff(periods["ordinal"]) != self._step)
        if len(breaks) and not self.reading.allow_gaps:
            before, after = periods["label"].iloc[breaks[0] : breaks[0] + 2]
            raise Unclear(
                periods.index[breaks[0] + 1],
                f"there is a gap in the dates: {after} follows {before}. Add the rows, begin after "
                f"it with --start {after}, or take the rows as consecutive with --allow-gaps",
            )

    def _with_holes_settled(self, values: pd.DataFrame) -> pd.DataFrame:
        holes = np.argwhere(values.isna().to_numpy())
        if len(holes) and self.reading.missing is None:
            row, name = values.index[holes[0, 0]], values.columns[holes[0, 1]]
            period = self._periods["label"][row]
            raise Unclear(
                row,
                f"{name!r} has a missing value inside the sample, at {period}. "
                "Give --missing drop or --missing previous, or narrow it with --start or --end",
            )
        if len(holes):
            fate = "left out" if self.reading.missing == "drop" else "set to the previous value"
            self.say(f"{len(holes)} missing values are {fate}.")
        return values.ffill() if self.reading.missing == "previous" else values


def _not_a_number(name: str, cell: Any, row: int, mark: str) -> str:
    if looks_numeric(cell) and isinstance(cell, str):
        return (
            f"{name!r} holds {cell!r}, but the decimal mark is {mark!r}. Correct it, or --decimal"
        )
    return (
        f"{name!r} holds the text {str(cell)!r:.40}, which is no number. Correct it, call it "
        f"missing with --na, or give --skip-row {row} or --exclude"
    )


def _limit(text: str, is_end: bool) -> datetime:
    """The first or last moment of a year, quarter, month or day."""
    period = pd.Period(re.sub(r"^(\d{4})(\d{2})$", r"\1-\2", text))
    return (period.end_time if is_end else period.start_time).floor("s").to_pydatetime()


def _whole_numbers(cells: dict[int, Any]) -> np.ndarray | None:
    values = [to_number(cell, ".", set()) for cell in cells.values()]
    whole = all(value is not None and math.isfinite(value) and value % 1 == 0 for value in values)
    return np.array(values) if whole else None


def _counts_rows(cells: dict[int, Any]) -> bool:
    values = _whole_numbers(cells)
    return values is not None and bool((np.abs(np.diff(values)) == 1).all())


def _counts_periods(cells: dict[int, Any]) -> bool:
    values = _whole_numbers(cells)
    return values is not None and 0 <= values.min() < 1000 and values.max() >= len(values) / 2


def _looks_like_dates(cells: dict[int, Any]) -> bool:
    """Plain numbers count only if they are years, quarters or months that mostly follow on."""
    some = dict(list(cells.items())[:24])
    try:
        periods = as_periods(parse_dates(some, True, lambda _: None))
    except Unclear:
        return sum(bool(re.match(r"\d\d?([./-])\d\d?\1\d\d", str(c))) for c in some.values()) > 5
    if not any(isinstance(cell, int | float) or str(cell).isdigit() for cell in some.values()):
        return True
    return (
        periods.step in (1, 3, 7, 12)
        and np.mean(np.abs(np.diff(periods.ordinals)) == periods.step) > 0.8
    )
