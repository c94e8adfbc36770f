"""Read one sheet of an Excel workbook, in the .xlsx or the older .xls format.

A *field* is one spreadsheet cell, and a *title* is the name of a sheet.
"""

import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

from mcsim.common.spec_files import suggestion
from mcsim.empirical.readers.fields import (
    FileContents,
    RawRow,
    UnreadableFile,
    check_field_count,
    check_unpacked_size,
    collect_rows,
)

# The XML tag that opens a spreadsheet cell: <c>, <c r="A1">, or with a namespace <x:c r="A1">.
_FIELD_TAG = re.compile(rb"<(?:\w+:)?c[ >]")


def read_xlsx(stream: IO[bytes], sheet_name: str | None) -> FileContents:
    """Return the rows of one sheet of an .xlsx workbook. Formulas yield their saved values."""
    import openpyxl

    archive = zipfile.ZipFile(stream)
    check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns about styles, headers and footers
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)

        def rows_of(title: str) -> Iterator[RawRow]:
            return book[title].iter_rows(values_only=True)

        titles = [sheet.title for sheet in book.worksheets]
        sheet = book[_choose_sheet(titles, sheet_name, rows_of)]
        # The fields are counted in the raw XML, because openpyxl would take minutes to count them.
        # `_worksheet_path` is private to openpyxl, so a new release may change it.
        with archive.open(sheet._worksheet_path) as xml:
            check_field_count(len(_FIELD_TAG.findall(chunk)) for chunk in _chunks(xml))
        sheet.reset_dimensions()  # some programs record the sheet's size wrongly
        return FileContents(collect_rows(enumerate(sheet.iter_rows(values_only=True), 1)))


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: stream.read(1 << 20), b"")


def read_xls(stream: IO[bytes], sheet_name: str | None) -> FileContents:
    """Return the rows of one sheet of an .xls workbook."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(stream)

    def rows_of(title: str) -> Sequence[RawRow]:
        sheet = book.get_sheet_by_name(title)
        check_field_count([sheet.height * sheet.width])
        return sheet.to_python(skip_empty_area=False)  # so the rows keep Excel's numbers

    title = _choose_sheet(book.sheet_names, sheet_name, rows_of)
    return FileContents(collect_rows(enumerate(rows_of(title), 1)))


def _choose_sheet(
    titles: list[str], requested: str | None, rows_of: Callable[[str], Iterable[RawRow]]
) -> str:
    """Return the title of the sheet that the user requested, or else of the one with numbers.

    If the workbook has a single sheet, that sheet is read even if another name was requested.
    """
    if requested is not None:
        matching = [title for title in titles if title.strip().casefold() == requested.casefold()]
        if not matching and len(titles) > 1:
            advice = suggestion(requested, titles)
            raise UnreadableFile(f"--sheet: there is no {requested!r}. {advice}")
        return (matching or titles)[0]
    with_numbers = [title for title in titles if _has_numbers(rows_of(title))]
    if len(with_numbers) > 1:
        raise UnreadableFile(f"it has the sheets {titles}. Choose one with --sheet")
    return (with_numbers or titles)[0]


def _has_numbers(rows: Iterable[RawRow]) -> bool:
    """Return whether more than five of the top rows have a field that begins like a number."""
    top_rows = itertools.islice(rows, 200)
    return sum(any(re.match(r"\s*-?\d", str(field)) for field in row) for row in top_rows) > 5
