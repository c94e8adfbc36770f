"""Excel's files, new and old."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any

from mcsim.common.spec_files import suggestion
from mcsim.empirical.readers.cells import Cells, Unreadable, as_rows, check_count, check_unpacked

_CELL_TAG = re.compile(rb"<(?:\w+:)?c[ >]")


def read_xlsx(stream: IO[bytes], sheet: str | None) -> Cells:
    import openpyxl

    archive = zipfile.ZipFile(stream)
    check_unpacked(sum(each.file_size for each in archive.infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, headers and footers
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        titles = [each.title for each in book.worksheets]
        chosen = book[_choose(titles, sheet, lambda name: book[name].iter_rows(values_only=True))]
        with archive.open(chosen._worksheet_path) as xml:  # openpyxl would take minutes to count
            check_count(len(_CELL_TAG.findall(piece)) for piece in _pieces(xml))
        chosen.reset_dimensions()  # some programs write wrong ones
        return Cells(as_rows(enumerate(chosen.iter_rows(values_only=True), 1)))


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    return iter(lambda: stream.read(1 << 20), b"")


def read_xls(stream: IO[bytes], sheet: str | None) -> Cells:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(stream)

    def rows(name: str) -> list[Any]:
        chosen = book.get_sheet_by_name(name)
        check_count([chosen.height * chosen.width])
        return chosen.to_python(skip_empty_area=False)

    return Cells(as_rows(enumerate(rows(_choose(book.sheet_names, sheet, rows)), 1)))


def _choose(
    titles: list[str], name: str | None, rows: Callable[[str], Iterable[Sequence[Any]]]
) -> str:
    if name is not None:
        named = [title for title in titles if title.strip().casefold() == name.casefold()]
        if not named and len(titles) > 1:
            raise Unreadable(f"--sheet: there is no {name!r}. {suggestion(name, titles)}")
        return (named or titles)[0]
    filled = [title for title in titles if _has_numbers(rows(title))]
    if len(filled) > 1:
        raise Unreadable(f"it has the sheets {titles}. Choose one with --sheet")
    return (filled or titles)[0]


def _has_numbers(rows: Iterable[Sequence[Any]]) -> bool:
    top = itertools.islice(rows, 200)
    return sum(any(re.match(r"\s*-?\d", str(cell)) for cell in row) for row in top) > 5
