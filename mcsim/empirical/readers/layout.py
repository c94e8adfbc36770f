"""Cut the table out of a file that also has titles, rows of codes, notes and other tables.

    Industrial output                     <- a title
    date,    y,  x,  ,  year, z           <- the header, with a second table beside the first
    tcode,   5,  2                        <- a subheader: codes, tickers or units
    2001-01, 1,  2,  ,  2001, 7           <- the body
    2001-02, 3,  4,  ,  2002, 8
    Source: made up                       <- a note

The column of dates is the main guide, since a row of the body has a date and other rows do not.
Whatever is left out is logged.

- A *field* is one value in the file.
- A *datum* is a number or a date. A *word* is any other text, except "NA" and the like.
- A row's *number* is the one that an editor shows, whereas a column's *position* counts from 0.

The limits on how many rows are examined are rules of thumb.
"""

import itertools
import re

from mcsim.common.types import LogFunction
from mcsim.empirical.readers.dates import (
    DATE_NAMES,
    could_be_a_date,
    interpret_dates,
    is_clearly_a_date,
    looks_like_dates,
)
from mcsim.empirical.readers.fields import (
    FieldValue,
    FileColumn,
    FileContents,
    FileRow,
    FileRows,
    UnreadableRow,
    as_string,
    field_at,
    normalise,
)
from mcsim.empirical.readers.header import (
    count_data,
    find_header,
    has_only_words,
    is_datum,
    name_columns,
    refuse_transposed_table,
    words_in,
)
from mcsim.empirical.readers.numbers import looks_numeric
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.table import DataTable, could_be_row_numbers
from mcsim.empirical.readers.wording import format_rows

# How many fields at the top of a column are examined to judge what it holds.
TOP_ROWS = 12

# How many rows above the header are searched for headings (more labels for the columns), and how
# many rows below it for the row of transformation codes.
HEADING_ROWS = 4


def find_table(
    contents: FileContents, options: ReadOptions, expected_names: list[str], log: LogFunction
) -> DataTable:
    """Return the table in a file's rows.

    `expected_names` are the columns that the user asked for. They help to find the header, and to
    choose between tables.
    """
    rows = {number: row for number, row in contents.rows.items() if number not in options.skip_rows}
    header_row = options.header_row or contents.header_row
    if header_row is None:
        refuse_transposed_table(rows)
        header_row = find_header(rows, expected_names)
    if header_row not in rows:
        raise UnreadableRow(header_row, "it is empty. Give the row of the names as --header-row")
    cutter = _TableCutter(rows, header_row, contents.delimiter, log)
    # The order matters: each step works on the header and the body that the earlier steps leave.
    cutter.align_header()
    cutter.drop_tables_beside(expected_names)
    cutter.drop_subheaders()
    cutter.drop_notes_and_tables_below()
    cutter.check_row_widths()
    return cutter.build_table(expected_names)


class _TableCutter:
    """A file's rows, while `find_table` narrows them down to one table, step by step."""

    def __init__(self, rows: FileRows, header_row: int, delimiter: str, log: LogFunction) -> None:
        self.delimiter = delimiter  # empty unless the file is text
        self.log = log
        self.header_row = header_row  # the header's row number
        self.header = rows[header_row]
        self.above_header = {number: row for number, row in rows.items() if number < header_row}
        # At first the body is all the rows below the header. The steps remove what is not data.
        self.body = {number: row for number, row in rows.items() if number > header_row}
        self.subheaders: FileRows = {}
        self.note_rows = list(self.above_header)  # the numbers of the rows with titles or notes
        self.date_position = self._find_date_position()  # None if no column holds dates

    # What the columns hold.

    def _column(self, position: int) -> FileColumn:
        return {number: field_at(row, position) for number, row in self.body.items()}

    def _top_fields(self, position: int) -> FileColumn:
        """Return a column's first few fields that contain a digit, skipping rows of only words."""
        rows_and_fields = []
        for number, row in itertools.islice(self.body.items(), 3 * TOP_ROWS):
            field = field_at(row, position)
            if not has_only_words(row) and _has_digit(field):
                rows_and_fields.append((number, field))
        return dict(rows_and_fields[:TOP_ROWS])

    def _find_date_position(self) -> int | None:
        for position in range(len(self.header)):
            if self._holds_dates(position) and self._is_mostly_filled(position):
                return position
        return None

    def _holds_dates(self, position: int) -> bool:
        """Return whether a column's name, or its top fields, show it to be a column of dates."""
        top = self._top_fields(position)
        has_date_name = normalise(field_at(self.header, position)) in DATE_NAMES
        fields = top.values()
        # Mixed dates, such as 2001, 2002, 2001Q1 and 200101, do not fit any single spelling.
        has_mixed_dates = any(map(is_clearly_a_date, fields)) and all(map(could_be_a_date, fields))
        return len(top) > 2 and (has_date_name or has_mixed_dates or looks_like_dates(top))

    def _is_mostly_filled(self, position: int) -> bool:
        """Return whether most top rows are filled, unlike in a column with a few events' dates.

        Call this only if `_holds_dates` is true, since it fails on a column without top fields.
        """
        top = self._top_fields(position)
        first, last = min(top), max(top)
        numbers = itertools.islice(self.body, 3 * TOP_ROWS)
        return len(top) > sum(first <= number <= last for number in numbers) / 2

    def _are_named_alike(self, position: int, other_position: int) -> bool:
        """Return whether two columns have one name, apart from a suffix as in Date and Date.1."""
        stem = _name_stem(field_at(self.header, position))
        return stem != "" and stem == _name_stem(field_at(self.header, other_position))

    def _has_same_dates(self, position: int, date_position: int) -> bool:
        """Return whether a column repeats the table's dates, in any spelling."""
        if position == date_position + 1:
            return True  # adjacent date columns are assumed to be a date's code and its label
        column = self._column(position)
        date_column = self._column(date_position)
        differing = [row for row in column if column[row] != date_column[row]]
        if any(_has_digit(column[row]) != _has_digit(date_column[row]) for row in differing):
            return False
        # Where the two columns are spelled differently, see whether they can mean the same dates.
        to_compare = [row for row in differing if _has_digit(column[row])]
        try:
            candidates = interpret_dates({row: column[row] for row in to_compare}, day_first=None)
            references = interpret_dates(
                {row: date_column[row] for row in to_compare}, day_first=None
            )
        except UnreadableRow:
            return False
        return any(a.dates == b.dates for a, b in itertools.product(candidates, references))

    # Step 1: a header that lacks its first name.

    def align_header(self) -> None:
        """Move the names one column to the right if the header has no field for the first column.

        Files with spaces as delimiters often have no name for the dates, and files from R have none
        for the row numbers. The header may then be "y x" for rows like "200101 1.5 2.5".
        """
        rows = [self.body[number] for number in self._top_fields(0)]
        lacks_a_name = rows and all(_width(row) == _width(self.header) + 1 for row in rows)
        if (
            self.delimiter
            and lacks_a_name
            and self.header[0] != ""
            and self._is_first_column_unnamed()
        ):
            self.header = ["", *self.header]
            self.date_position = self._find_date_position()

    def _is_first_column_unnamed(self) -> bool:
        """Return whether the column that lacks a name is the first: row numbers, or dates.

        If commas are the delimiter, the extra field may instead come from a number such as 1,5. So
        in such a file the first column must hold row numbers, and the second must hold dates.
        """
        first_column = self._top_fields(0)
        if could_be_row_numbers(first_column) and not looks_like_dates(first_column):
            return self.delimiter != "," or looks_like_dates(self._top_fields(1))
        begins_with_dates = self.date_position == 0
        return self.delimiter != "," and begins_with_dates and not _suggests_dates(self.header[0])

    # Step 2: tables side by side.

    def drop_tables_beside(self, expected_names: list[str]) -> None:
        """If several tables are side by side, keep the one with most of the expected names."""
        if self.date_position is None:
            return
        starts = [0]  # the position at which each table begins
        for position in range(self.date_position + 1, len(self.header)):
            if self._begins_a_table(position, self.date_position):
                starts.append(position)
        if len(starts) == 1:
            self._log_other_dates(self.date_position)
            return

        expected = set(map(normalise, expected_names))

        def count_expected(span: tuple[int, int]) -> int:
            names = {normalise(field_at(self.header, position)) for position in range(*span)}
            numbered = {normalise(f"column {position + 1}") for position in range(*span)}
            return len(expected & (names | numbered))

        width = max(map(len, [self.header, *self.body.values()]))
        start, stop = max(itertools.pairwise([*starts, width]), key=count_expected)
        self.log(
            f"Tables with different dates are side by side, and columns {start + 1} to {stop} "
            "are read. To use the others too, join them by date. To read another instead, name its "
            "target, if necessary as 'column N'."
        )
        padding: FileRow = [""] * start  # so that the columns keep their positions
        self.header = padding + self.header[start:stop]
        cut_rows = {number: padding + row[start:stop] for number, row in self.body.items()}
        self.body = {number: row for number, row in cut_rows.items() if _width(row)}
        self.date_position = self._find_date_position()

    def _begins_a_table(self, position: int, date_position: int) -> bool:
        """Return whether a column holds the dates of another table.

        Such a column follows an empty column, or is named like the first column of dates. Its
        dates differ from those at `date_position`.
        """
        name = self.header[position]
        previous = position - 1
        follows_empty_column = self.header[previous] == "" and not self._top_fields(previous)
        is_named_alike = (
            self._are_named_alike(position, date_position) or name == self.header[date_position]
        )
        if not ((is_named_alike or follows_empty_column) and self._holds_dates(position)):
            return False
        if is_named_alike or normalise(name) in DATE_NAMES | {""}:
            return not self._has_same_dates(position, date_position)
        # A date column with another name may hold each row's release date. So it begins another
        # table only if it fills different rows than the first date column.
        return self._is_filled_by_row(position) != self._is_filled_by_row(date_position)

    def _is_filled_by_row(self, position: int) -> list[bool]:
        return [bool(field) for field in self._column(position).values()]

    def _log_other_dates(self, date_position: int) -> None:
        """Tell the user of a column inside the table whose dates might belong to another table."""
        for position in range(date_position + 2, len(self.header) - 1):
            fields = self._top_fields(position).values()
            holds_dates = fields and all(map(is_clearly_a_date, fields))
            if holds_dates and not self._has_same_dates(position, date_position):
                self.log(
                    f"Column {position + 1} holds other dates. If the columns after it use those "
                    "dates, join the tables by date first: values are paired by row, not by date."
                )
                return

    # Step 3: rows between the header and the data.

    def drop_subheaders(self) -> None:
        """Move rows of codes, tickers or units from the top of the body into `subheaders`."""
        top_rows = list(itertools.islice(self.body.items(), 2 * TOP_ROWS))
        code_rows = (number for number, row in top_rows[:HEADING_ROWS] if _has_transform_codes(row))
        codes_row_number = next(code_rows, 0)  # 0, for none, is above every row of the body
        for number, row in top_rows:
            # All the rows down to the transformation codes are subheaders, whatever they hold.
            is_up_to_codes = number <= codes_row_number
            is_subheader = is_up_to_codes or has_only_words(row) or self._lacks_a_date(row)
            if not is_subheader:
                break
            self.subheaders[number] = self.body.pop(number)
        if self.subheaders:
            rows = format_rows(self.subheaders)
            self.log(f"Left out as codes or labels under the names: {rows}.")

    def _lacks_a_date(self, row: FileRow) -> bool:
        """Return whether the table has dates, but this row has something else in their column."""
        if self.date_position is None:
            return False
        field = field_at(row, self.date_position)
        if not _has_digit(field):
            return True
        # A label may contain digits, as "Index (2015=100)" does, but so does a date in an unknown
        # spelling. The field counts as a label only if a later row's date can be parsed.
        later_field = list(self._top_fields(self.date_position).values())[-1]
        is_label = bool(words_in([field])) and not could_be_a_date(field)
        return is_label and could_be_a_date(later_field)

    # Step 4: notes within and below the data, and further tables.

    def drop_notes_and_tables_below(self) -> None:
        """Remove the rows of words from the body, and any table that follows them.

        Rows of words end the table, unless its dates continue after them, as they do after a remark
        such as "Break in series".
        """
        groups = itertools.groupby(self.body.items(), lambda item: self._is_interruption(item[1]))
        runs = [dict(run) for _, run in groups]
        if runs and self._is_interruption(next(iter(runs[0].values()))):
            self.note_rows.extend(runs.pop(0))
        # The runs now alternate: data, an interruption, data, and so on.
        table: FileRows = runs[0] if runs else {}
        for interruption, more_data in itertools.zip_longest(runs[1::2], runs[2::2]):
            if more_data and not self._continues_table(table, interruption, more_data):
                self._log_table_below(interruption | more_data)
                break
            self.note_rows.extend(interruption)
            table.update(more_data or {})
        # Rows of only words at the table's end are notes, even if `_is_interruption` missed them.
        for number in reversed(list(table)):
            if not has_only_words(table[number]):
                break
            self.note_rows.append(number)
            del table[number]
        self.body = table

    def _is_interruption(self, row: FileRow) -> bool:
        """Return whether a row of the body is a note, a title or a header, and not data."""
        if self.date_position is None:
            return has_only_words(row) and len(set(words_in(row))) > 1
        date_field = field_at(row, self.date_position)
        if _has_digit(date_field):  # probably a date, but it may be a note like "Copyright 2007"
            return not is_datum(date_field) and has_only_words(row)
        is_mostly_words = len(words_in(row)) > count_data(row)
        repeats_header = _filled_strings(row) == _filled_strings(self.header)
        is_beside_table = all(field == "" for field in row[: _width(self.header)])
        return is_mostly_words or repeats_header or is_beside_table

    def _continues_table(
        self, table: FileRows, interruption: FileRows, more_data: FileRows
    ) -> bool:
        """Return whether the data after an interruption belong to the table before it.

        They do if the interruption has no header with other names, and the dates stay in order.
        """
        if self.date_position is None:
            return False
        names = _filled_strings(self.header)
        possible_headers = [
            strings
            for strings in map(_filled_strings, interruption.values())
            if len(strings) == len(names)
        ]
        if possible_headers and possible_headers[-1] != names:
            return False
        nearby_rows = list(table)[-2 * TOP_ROWS :] + list(more_data)[: 2 * TOP_ROWS]
        fields = {number: field_at(self.body[number], self.date_position) for number in nearby_rows}
        try:
            interpretations = interpret_dates(fields, day_first=None)
        except UnreadableRow:
            return False
        for interpretation in interpretations:
            rising = sorted(interpretation.dates)
            if interpretation.dates in (rising, rising[::-1]):
                return True
        return False

    def _log_table_below(self, rows: FileRows) -> None:
        """Tell the user that these rows and all later ones are left out, and how to read them."""
        first, last = min(rows), max(self.body)
        possible_headers = [
            number
            for number, row in rows.items()
            if has_only_words(row) and len(_filled_strings(row)) > 1
        ]
        advice = ""
        if possible_headers:
            advice = f" To read them instead, give --header-row {possible_headers[-1]}."
        self.log(f"Rows {first} to {last} are left out: they do not continue the table.{advice}")

    # Step 5: rows that do not match the header.

    def check_row_widths(self) -> None:
        """Refuse a table that has hardly any rows, or a text file with more fields than names.

        An extra field may be part of a number that was split at the delimiter, such as 2,500. So it
        is accepted only if it is clearly a note.
        """
        if len(self.body) < 2:
            problem = "fewer than two rows of data follow the names. Check the file"
            raise UnreadableRow(self.header_row, problem)
        if not self.delimiter:  # only a text file's fields can be split in the wrong place
            return
        if self.delimiter == " " and self._may_have_split_names():
            problem = "a name may hold a space. Put the names in quotes, or join their words by _"
            raise UnreadableRow(self.header_row, problem)
        width = len(self.header)
        last_column = self._top_fields(width - 1)
        ends_in_numbers = bool(last_column) and all(map(looks_numeric, last_column.values()))
        for number, row in self.body.items():
            if _width(row) > width and not _is_note(row[width:], ends_in_numbers):
                raise UnreadableRow(
                    number,
                    f"it has {len(row)} fields, and the names in row {self.header_row} only "
                    f"{width}. Give each column a name, and quote numbers that hold the separator. "
                    f"Or leave the row out with --skip-row {number}",
                )

    def _may_have_split_names(self) -> bool:
        """Return whether splitting the header at its spaces may have cut a name in two.

        One sign is that there are more names than fields. But the counts agree if the dates have
        no name, as with "Lo 30 y" above "200101 1.5 2.5". So a second sign is a number among the
        names, together with a first name that does not suggest a column of dates.
        """
        if max(map(_width, self.body.values())) < _width(self.header):
            return True
        has_numbers = any(map(looks_numeric, self.header))
        mixes_words_and_numbers = has_numbers and len(words_in(self.header)) > 1
        first_name = self.header[0]
        first_name_fits_dates = normalise(first_name) == "" or _suggests_dates(first_name)
        return self.date_position == 0 and mixes_words_and_numbers and not first_name_fits_dates

    # Step 6: the result.

    def build_table(self, expected_names: list[str]) -> DataTable:
        """Return the remaining body as named columns."""
        if self.note_rows:
            self.log(f"Left out as titles or notes: {format_rows(self.note_rows)}.")
        columns = self._data_columns(expected_names)
        just_above = list(self.above_header.values())[-HEADING_ROWS:]
        heading_rows = [
            *filter(self._is_heading, just_above),
            self.header,
            *filter(has_only_words, self.subheaders.values()),
        ]
        names = name_columns(list(columns), self.header, heading_rows)
        renamed = [name.unique for name in names.values() if name.unique != name.in_header]
        if renamed:
            self.log(f"Columns that share a name are called {', '.join(map(repr, renamed))}.")
        codes = {}
        if codes_row := next(filter(_has_transform_codes, self.subheaders.values()), None):
            codes = {name.unique: field_at(codes_row, position) for position, name in names.items()}
        return DataTable(
            columns={name.unique: columns[position] for position, name in names.items()},
            aliases={name.unique: name.aliases for name in names.values()},
            transform_codes=codes,
        )

    def _is_heading(self, row: FileRow) -> bool:
        """Return whether a row above the header labels columns, unlike a one-field title."""
        return _width(row) > 1 and self.delimiter != " " and has_only_words(row)

    def _data_columns(self, expected_names: list[str]) -> dict[int, FileColumn]:
        """Return the columns by position, without notes and without copies of the dates.

        A column holds notes if it has no name and is mostly empty.
        """
        expected = set(map(normalise, expected_names))
        columns = {}
        rows_with_notes = []
        for position in range(max(map(_width, [self.header, *self.body.values()]))):
            column = self._column(position)
            filled_rows = [number for number, field in column.items() if field != ""]
            has_name = field_at(self.header, position) != ""
            is_expected = normalise(f"column {position + 1}") in expected
            if not (has_name or is_expected or len(filled_rows) > len(column) / 2):
                rows_with_notes += filled_rows
            elif not self._repeats_the_dates(position):
                columns[position] = column
        if rows_with_notes:
            rows = format_rows(rows_with_notes)
            self.log(f"Left out as notes beside the table: cells in {rows}.")
        return columns

    def _repeats_the_dates(self, position: int) -> bool:
        if self.date_position is None or position <= self.date_position:
            return False
        return (
            self._are_named_alike(position, self.date_position)
            and self._holds_dates(position)
            and self._has_same_dates(position, self.date_position)
        )


def _is_note(extra_fields: FileRow, follows_numbers: bool) -> bool:
    """Return whether the fields of a row that extend beyond the header are clearly a note.

    A note has a word. It is set apart by an empty field, as in "1.5,,mean,0.3", or it directly
    follows a column of numbers, as in "1.5,revised".
    """
    if extra_fields[0] == "":
        return bool(words_in(extra_fields))
    return follows_numbers and bool(words_in(extra_fields[:1]))


def _has_transform_codes(row: FileRow) -> bool:
    """Return whether a row begins with a label such as "Transform:" (as in FRED-MD) or "tcode"."""
    label = normalise(_filled_strings(row)[0])
    return bool(re.fullmatch(r"(transform(ation)?|t-?code)s?(codes?)?:?", label))


def _suggests_dates(name: FieldValue) -> bool:
    return normalise(name) in DATE_NAMES or "date" in normalise(name)


def _name_stem(name: FieldValue) -> str:
    return normalise(name).rstrip("._0123456789")


def _has_digit(field: FieldValue) -> bool:
    return bool(re.search(r"\d", str(field)))


def _width(row: FileRow) -> int:
    """Return the length of a row without the empty fields at its end."""
    return next((length for length in range(len(row), 0, -1) if row[length - 1] != ""), 0)


def _filled_strings(row: FileRow) -> list[str]:
    return [as_string(field) for field in row if field != ""]
