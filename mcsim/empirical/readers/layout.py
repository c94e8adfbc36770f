"""Where the table lies among titles, rows of codes, notes and other tables."""

import itertools
import re
from typing import Any

from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import (
    Cells,
    Column,
    Rows,
    Unclear,
    as_text,
    cell_at,
    fold,
    rows_in_words,
)
from mcsim.empirical.readers.dates import (
    DATE_NAMES,
    date_readings,
    has_date_shape,
    is_a_date,
    looks_like_dates,
)
from mcsim.empirical.readers.header import (
    find_header,
    is_datum,
    is_prose,
    name_columns,
    refuse_periods_across,
    words_in,
)
from mcsim.empirical.readers.numbers import looks_numeric
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.table import DataTable, numbers_rows

TOP_ROWS = 12  # by which a column is judged
HEADING_ROWS = 4  # above or below the names


def find_table(
    cells: Cells, reading: ReadOptions, expected: list[str], log: LogFunction
) -> DataTable:
    rows = {number: row for number, row in cells.rows.items() if number not in reading.skip_rows}
    header_row = reading.header_row or cells.header_row
    if header_row is None:
        refuse_periods_across(rows)
        header_row = find_header(rows, expected)
    if header_row not in rows:
        raise Unclear(header_row, "it is empty. Give the row of the names as --header-row")
    layout = _Layout(rows, header_row, cells.delimiter, log)
    layout.name_the_corner()
    layout.leave_tables_beside(expected)
    layout.leave_rows_under_the_names()
    layout.leave_what_follows()
    layout.check_widths()
    return layout.table(expected)


class _Layout:
    def __init__(self, rows: Rows, header_row: int, delimiter: str, log: LogFunction) -> None:
        self.header_row, self.names = header_row, rows[header_row]
        self.above = {number: row for number, row in rows.items() if number < header_row}
        self.body = {number: row for number, row in rows.items() if number > header_row}
        self.under: Rows = {}
        self.notes = list(self.above)
        self.delimiter, self.log = delimiter, log
        self.time_place = self._find_time_place()

    def _column(self, place: int) -> Column:
        return {number: cell_at(row, place) for number, row in self.body.items()}

    def _top(self, place: int) -> Column:
        """A column's first cells that have a digit."""
        rows = itertools.islice(self.body.items(), 3 * TOP_ROWS)
        cells = ((number, cell_at(row, place)) for number, row in rows if not is_prose(row))
        return dict([item for item in cells if _has_digit(item[1])][:TOP_ROWS])

    def _holds_dates(self, place: int) -> bool:
        top = self._top(place)
        is_named = fold(cell_at(self.names, place)) in DATE_NAMES
        is_mixed = any(map(has_date_shape, top.values())) and all(map(is_a_date, top.values()))
        return len(top) > 2 and (is_named or is_mixed or looks_like_dates(top))

    def _find_time_place(self) -> int | None:
        places = filter(self._holds_dates, range(len(self.names)))
        return next(filter(self._is_dense, places), None)

    def _is_dense(self, place: int) -> bool:
        """As against the dates of a few events."""
        top = self._top(place)
        rows = itertools.islice(self.body, 3 * TOP_ROWS)
        return len(top) > sum(min(top) <= number <= max(top) for number in rows) / 2

    def name_the_corner(self) -> None:
        """Between spaces, and in R's files, nothing at all stands over the dates or row numbers."""
        rows = [self.body[number] for number in self._top(0)]
        lacks_one = rows and all(_width(row) == _width(self.names) + 1 for row in rows)
        if self.delimiter and lacks_one and self.names[0] != "" and self._is_unnamed():
            self.names = ["", *self.names]
            self.time_place = self._find_time_place()

    def _is_unnamed(self) -> bool:
        """Whether it is the first column that lacks a name, and no number is split at a comma."""
        first, name = self._top(0), fold(self.names[0])
        if numbers_rows(first) and not looks_like_dates(first):
            return self.delimiter != "," or looks_like_dates(self._top(1))
        names_dates = name in DATE_NAMES or "date" in name
        return self.delimiter != "," and self.time_place == 0 and not names_dates

    def leave_tables_beside(self, expected: list[str]) -> None:
        """Another table begins at dates of its own, after an empty column or by the same name."""
        if self.time_place is None:
            return
        width = max(map(len, [self.names, *self.body.values()]))
        later = range(self.time_place + 1, len(self.names))
        starts = [0, *(place for place in later if self._begins_a_table(place, self.time_place))]
        if len(starts) == 1:
            self._remark_on_other_dates(self.time_place)
            return
        spans, wanted = list(itertools.pairwise([*starts, width])), set(map(fold, expected))
        called = [{fold(cell_at(self.names, j)), f"column{j + 1}"} for j in range(width)]
        start, stop = max(spans, key=lambda s: len(wanted & set().union(*called[slice(*s)])))
        self.log(
            f"Tables with different dates stand side by side, and columns {start + 1} to {stop} "
            "are read. To use the others too, join them by date. For another alone, name its "
            "target, if need be as 'column N'."
        )
        self.names = [""] * start + self.names[start:stop]
        cut = {number: [""] * start + row[start:stop] for number, row in self.body.items()}
        self.body = {number: row for number, row in cut.items() if _width(row)}
        self.time_place = self._find_time_place()

    def _remark_on_other_dates(self, time_place: int) -> None:
        for place in range(time_place + 2, len(self.names) - 1):
            top = self._top(place).values()
            if (
                top
                and all(map(has_date_shape, top))
                and not self._has_same_dates(place, time_place)
            ):
                self.log(
                    f"Column {place + 1} holds other dates. If the columns after it go by those, "
                    "join the tables by date first: rows are paired as they stand."
                )
                return

    def _begins_a_table(self, place: int, time_place: int) -> bool:
        is_apart = self.names[place - 1] == "" and not self._top(place - 1)
        is_twin = self._is_twin(place, time_place) or self.names[place] == self.names[time_place]
        if not ((is_twin or is_apart) and self._holds_dates(place)):
            return False
        if is_twin or fold(self.names[place]) in DATE_NAMES | {""}:
            return not self._has_same_dates(place, time_place)
        own, main = ([*map(bool, self._column(j).values())] for j in (place, time_place))
        return own != main  # dates that fill the same rows may be those of each row's release

    def _is_twin(self, place: int, time_place: int) -> bool:
        """Named alike, as are Date and Date.1."""
        own, main = (
            fold(cell_at(self.names, j)).rstrip("._0123456789") for j in (place, time_place)
        )
        return own == main != ""

    def _has_same_dates(self, place: int, time_place: int) -> bool:
        own, main = self._column(place), self._column(time_place)
        if place == time_place + 1:  # a code and its label
            return True
        differing = [row for row in own if own[row] != main[row]]
        if any(_has_digit(own[row]) != _has_digit(main[row]) for row in differing):
            return False
        try:
            a, b = ({row: x[row] for row in differing if _has_digit(x[row])} for x in (own, main))
            return any(
                p.dates == q.dates for p in date_readings(a, None) for q in date_readings(b, None)
            )
        except Unclear:
            return False

    def leave_rows_under_the_names(self) -> None:
        """Codes, tickers or units, which have no date."""
        top = list(itertools.islice(self.body.items(), 2 * TOP_ROWS))
        codes_row = next((number for number, row in top[:HEADING_ROWS] if _has_codes(row)), 0)
        for number, row in top:
            if not (number <= codes_row or is_prose(row) or self._is_undated(row)):
                break
            self.under[number] = self.body.pop(number)
        if self.under:
            self.log(f"Left out as codes or labels under the names: {rows_in_words(self.under)}.")

    def _is_undated(self, row: list[Any]) -> bool:
        if self.time_place is None:
            return False
        cell = cell_at(row, self.time_place)
        if not _has_digit(cell):
            return True
        later = list(self._top(self.time_place).values())[-1]
        return bool(words_in([cell])) and not is_a_date(cell) and is_a_date(later)

    def leave_what_follows(self) -> None:
        """Rows of words end the table, unless its dates go on after them."""
        runs = [dict(run) for _, run in itertools.groupby(self.body.items(), self._interrupts)]
        if runs and self._interrupts(next(iter(runs[0].items()))):
            self.notes += runs.pop(0)
        table: Rows = runs[0] if runs else {}
        for words, more in itertools.zip_longest(runs[1::2], runs[2::2]):
            if more and not self._goes_on(table, words, more):
                self._say_of_other_table(words | more)
                break
            self.notes += words
            table |= more or {}
        while table and is_prose(table[last := next(reversed(table))]):
            self.notes.append(last)
            del table[last]
        self.body = table

    def _interrupts(self, item: tuple[int, list[Any]]) -> bool:
        row = item[1]
        if self.time_place is None:
            return is_prose(row) and len(set(words_in(row))) > 1
        if _has_digit(time := cell_at(row, self.time_place)):
            return not is_datum(time) and is_prose(row)
        data = sum(is_datum(cell) for cell in row if cell != "")
        return len(words_in(row)) > data or _texts(row) == _texts(self.names) or self._is_aside(row)

    def _is_aside(self, row: list[Any]) -> bool:
        return all(cell == "" for cell in row[: _width(self.names)])

    def _goes_on(self, table: Rows, words: Rows, more: Rows) -> bool:
        heads = [row for row in words.values() if len(_texts(row)) == len(_texts(self.names))]
        if self.time_place is None or (heads and _texts(heads[-1]) != _texts(self.names)):
            return False
        before, after = list(table)[-2 * TOP_ROWS :], list(more)[: 2 * TOP_ROWS]
        cells = {number: cell_at(self.body[number], self.time_place) for number in before + after}
        try:
            readings = date_readings(cells, None)
        except Unclear:
            return False
        return any(
            each.dates in (sorted(each.dates), sorted(each.dates)[::-1]) for each in readings
        )

    def _say_of_other_table(self, rows: Rows) -> None:
        first, last = min(rows), max(self.body)
        heads = [n for n, row in rows.items() if is_prose(row) and len(_texts(row)) > 1]
        advice = f" To read on from there, give --header-row {heads[-1]}." if heads else ""
        self.log(f"Rows {first} to {last} are left out: they do not continue the table.{advice}")

    def check_widths(self) -> None:
        """A text file's field too many may be part of a number. A note is set apart, or text."""
        width = len(self.names)
        if len(self.body) < 2:
            problem = "fewer than two rows of data follow the names. Check the file"
            raise Unclear(self.header_row, problem)
        if not self.delimiter:
            return
        if self.delimiter == " " and self._may_have_split_names():
            problem = "a name may hold a space. Put the names in quotes, or join their words by _"
            raise Unclear(self.header_row, problem)
        ends_in_numbers = all(map(looks_numeric, self._top(width - 1).values() or [""]))
        for number, row in self.body.items():
            extra = cell_at(row, width)
            is_a_note = extra == "" or (ends_in_numbers and words_in([extra]))
            if not is_a_note or (extra == "" and not words_in(row[width:]) and _width(row) > width):
                raise Unclear(
                    number,
                    f"it has {len(row)} fields, and the names in row {self.header_row} only "
                    f"{width}. Give each column a name, and quote numbers that hold the separator. "
                    f"Or leave the row out with --skip-row {number}",
                )

    def _may_have_split_names(self) -> bool:
        """There are more of them than fields, or "Lo 30" makes up for the dates' lack of one."""
        if max(map(_width, self.body.values())) < _width(self.names):
            return True
        words, first = words_in(self.names), fold(self.names[0])
        has_numbers = any(map(looks_numeric, self.names))
        is_named = first == "" or first in DATE_NAMES or "date" in first
        return self.time_place == 0 and len(words) > 1 and has_numbers and not is_named

    def table(self, expected: list[str]) -> DataTable:
        if self.notes:
            self.log(f"Left out as titles or notes: {rows_in_words(self.notes)}.")
        columns = self._columns(set(map(fold, expected)))
        above = [row for row in list(self.above.values())[-HEADING_ROWS:] if self._is_heading(row)]
        stack = [*above, self.names, *filter(is_prose, self.under.values())]
        names = name_columns({j: [cell_at(row, j) for row in stack] for j in columns}, self.names)
        if told := [own for own, plain, *_ in names.values() if own != plain]:
            self.log(f"Columns that share a name are called {', '.join(map(repr, told))}.")
        codes = next(filter(_has_codes, self.under.values()), None)
        return DataTable(
            {names[j][0]: cells for j, cells in columns.items()},
            {own: others for own, *others in names.values()},
            {names[j][0]: cell_at(codes, j) for j in columns} if codes else {},
        )

    def _is_heading(self, row: list[Any]) -> bool:
        """As against a title, which has the first cell alone."""
        return _width(row) > 1 and self.delimiter != " " and is_prose(row)

    def _columns(self, wanted: set[str]) -> dict[int, Column]:
        """By place. One without a name that is mostly empty holds notes."""
        columns, asides = {}, []
        for j in range(max(map(_width, [self.names, *self.body.values()]))):
            cells = self._column(j)
            filled = [number for number, cell in cells.items() if cell != ""]
            is_named = cell_at(self.names, j) != "" or fold(f"column {j + 1}") in wanted
            if is_named or len(filled) > len(cells) / 2:
                if not self._repeats_the_dates(j):
                    columns[j] = cells
            else:
                asides += filled
        if asides:
            self.log(f"Left out as notes beside the table: cells in {rows_in_words(asides)}.")
        return columns

    def _repeats_the_dates(self, place: int) -> bool:
        if self.time_place is None or place <= self.time_place:
            return False
        is_twin = self._is_twin(place, self.time_place) and self._holds_dates(place)
        return is_twin and self._has_same_dates(place, self.time_place)


def _has_codes(row: list[Any]) -> bool:
    """As FRED-MD's row of transformations."""
    return bool(re.fullmatch(r"(transform(ation)?|t-?code)s?(codes?)?:?", fold(_texts(row)[0])))


def _has_digit(cell: object) -> bool:
    return bool(re.search(r"\d", str(cell)))


def _width(row: list[Any]) -> int:
    """Up to the last cell that is filled."""
    return next((j for j in range(len(row), 0, -1) if row[j - 1] != ""), 0)


def _texts(row: list[Any]) -> list[str]:
    return [as_text(cell) for cell in row if cell != ""]
