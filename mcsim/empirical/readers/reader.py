"""From a file to columns of numbers in time order."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from mcsim.common.progress import format_count
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import Column, Unclear, Unreadable
from mcsim.empirical.readers.files import read_cells
from mcsim.empirical.readers.layout import find_table
from mcsim.empirical.readers.numbers import (
    MISSING,
    decimal_mark,
    looks_numeric,
    sentinels,
    to_number,
)
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.periods import TRADING_DAYS
from mcsim.empirical.readers.sample import some_of, usable_sample
from mcsim.empirical.readers.stacked import at_one_frequency, filtered, remark_on_stretches, spread
from mcsim.empirical.readers.table import numbers_rows, whole_numbers
from mcsim.empirical.readers.time_columns import find_time
from mcsim.empirical.readers.timeline import Timeline
from mcsim.empirical.readers.transforms import TRANSFORMS, chosen_transforms
from mcsim.errors import InputError


@contextmanager
def located(path: Path) -> Iterator[None]:
    """Whatever is wrong with the file meanwhile is reported under its name."""
    try:
        yield
    except Unreadable as problem:
        raise InputError(f"{path}: {problem}") from None


class Reader:
    """`numbers` gives columns in time order, and `sample` the stretch of them that can be used."""

    def __init__(
        self, path: Path, reading: ReadOptions, expected: list[str], log: LogFunction
    ) -> None:
        self.path, self.reading, self.log = path, reading, log
        cells = read_cells(path, reading, log)
        self._delimiter = cells.delimiter
        keys = [condition.partition("=")[0] for condition in reading.where]
        keys += [reading.series_in] if reading.series_in else expected
        table = filtered(find_table(cells, reading, keys, log), reading.where)
        self.time_names = find_time(table, reading.date, log)
        if len(self.time_names) == 1:
            table = at_one_frequency(table, self.time_names[0], log)
        if reading.series_in:
            table = spread(table, reading.series_in, self.time_names)
        self.table, self.timeline = table, Timeline(table, self.time_names, reading, log)
        remark_on_stretches(table, self.time_names, log)

    def series_names(self) -> list[str]:
        """The columns that hold numbers, other than dates and row numbers."""
        names, texts = [], []
        for name, cells in self.table.columns.items():
            if name in self.time_names:
                continue
            if re.fullmatch(r"index|column \d+|Unnamed: \d+", name) and _only_counts(name, cells):
                self.log(f"{name!r} only numbers the rows, and is left out.")
            elif any(map(looks_numeric, cells.values())):
                names.append(name)
            else:
                texts.append(repr(name))
        if texts:
            self.log(f"Left out, as they hold no numbers: {some_of(texts)}.")
        return names

    def numbers(self, names: list[str]) -> pd.DataFrame:
        """By row, with NaN for what is missing. Text counts as missing outside the range."""
        columns = self.table.columns
        others = [name for name in columns if name not in [*names, *self.time_names]]
        every = (item for name in names + others for item in columns[name].items())
        mark = self.reading.decimal or decimal_mark(every, self._delimiter)
        rows, wanted = self.timeline.periods.index.tolist(), set(self.timeline.within_range())
        missing = MISSING | {each.casefold() for each in self.reading.na}
        values = {}
        for name in names:
            values[name] = [to_number(columns[name][row], mark, missing) for row in rows]
            for row, value in zip(rows, values[name], strict=True):
                if value is None and row in wanted:
                    raise _not_a_number(
                        name, columns[name][row], self.table.row_in_file(name, row), mark
                    )
        return self._without_holidays(
            self._without_sentinels(pd.DataFrame(values, rows, dtype=float))
        )

    def _without_sentinels(self, values: pd.DataFrame) -> pd.DataFrame:
        named = [to_number(text.replace(",", "."), ".", set()) for text in self.reading.na]
        values = values.mask(values.isin([number for number in named if number is not None]))
        if "none" in map(str.casefold, self.reading.na):
            return values
        found = {name: codes for name in values if (codes := sentinels(values[name].to_numpy()))}
        if not found:
            return values
        coded, codes = values.isin(found), sorted(set().union(*found.values()))
        self.log(
            f"{' and '.join(f'{code:.12g}' for code in codes)} is taken as missing, in "
            f"{format_count(int(coded.to_numpy().sum()), 'cell')} of {some_of(list(found))}. If it is a "
            "real value, give --na none."
        )
        return values.mask(coded)

    def _without_holidays(self, values: pd.DataFrame) -> pd.DataFrame:
        """Some files of trading days keep an empty row for each holiday or weekend."""
        empty = values.index[values.isna().all(axis=1)]
        if self.reading.missing in ("drop", "previous") or not self.timeline.takes_off(empty):
            return values
        self.log(f"Left out as days off: {format_count(len(empty), 'row')} without values.")
        return values.drop(empty)

    def transformed(self, values: pd.DataFrame) -> pd.DataFrame:
        if not self.reading.transforms:
            if self.table.codes:
                self.log("The series are taken as they stand. --transform codes applies the codes.")
            return values
        kinds = chosen_transforms(self.table, self.reading.transforms, list(values))
        follows_on, result = self.timeline.follows_on(), {}
        for name, kind in kinds.items():
            own = values[name]
            if TRANSFORMS[kind].first == "log" and self.reading.missing != "exclude":
                self._check_positive(name, own)
            if self.reading.missing == "previous" and kind != "level":
                own = self._filled(name, own)
            result[name] = TRANSFORMS[kind].of(own, follows_on)
        by_kind = {kind: [k for k in kinds if kinds[k] == kind] for kind in kinds.values()}
        each = (f"{kind} of {some_of(names, 2)}" for kind, names in by_kind.items())
        self.log(f"Taken as {'; '.join(each)}.")
        return pd.DataFrame(result)

    def _filled(self, name: str, values: pd.Series) -> pd.Series:
        """A level is carried on, and not a change."""
        filled = values.ffill(limit_area="inside")
        if count := filled.count() - values.count():
            self.log(
                f"Set to the previous level: {format_count(count, 'missing value')} of {name}."
            )
        return filled

    def _check_positive(self, name: str, values: pd.Series) -> None:
        values = values[self.timeline.within_range()]
        if (values <= 0).any():
            row, value = next(iter(values[values <= 0].items()))
            raise Unclear(
                self.table.row_in_file(name, row),
                f"{name!r} is {value:g}, which has no logarithm. Give --transform '{name}=diff' or "
                f"'{name}=level', or leave it out with --exclude",
            )

    def sample(self, values: pd.DataFrame, needed: list[str]) -> pd.DataFrame:
        """See `usable_sample`."""
        frame = usable_sample(values, needed, self.timeline, self.reading.missing, self.log)
        first, last, frequency = frame.index[0], frame.index[-1], self.timeline.frequency
        if frequency == TRADING_DAYS:
            absent = np.busday_count(first, last) + 1 - np.is_busday(list(frame.index)).sum()
            frequency += f", with {format_count(int(absent), 'weekday')} off" if absent > 0 else ""
        self.log(
            f"Read {format_count(len(frame), 'row')} of {frame.shape[1]:,} series from "
            f"{self.path.name}: {first} to {last}, {frequency}."
        )
        return frame


def _only_counts(name: str, cells: Column) -> bool:
    """Only in the first column may some numbers be left out."""
    if not numbers_rows(cells):
        return False
    values = whole_numbers(cells)
    return name in ("column 1", "Unnamed: 0") or abs(values[-1] - values[0]) == len(values) - 1


def _not_a_number(name: str, cell: object, row: int, mark: str) -> Unclear:
    if looks_numeric(cell) and isinstance(cell, str):
        problem = f"{name!r} holds {cell!r}, but the decimal mark is {mark!r}"
        return Unclear(row, f"{problem}. Correct it, or give --decimal")
    return Unclear(
        row,
        f"{name!r} holds the text {str(cell)!r:.40}, which is no number. Correct it, call it "
        f"missing with --na, or give --skip-row {row} or --exclude",
    )
