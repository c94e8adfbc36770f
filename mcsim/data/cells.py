"""A text file or a workbook as rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError
from ..specs.files import decode, read_bytes, suggestion

MAX_FILE_BYTES = 100_000_000
MAX_CELLS = 10_000_000

Rows = dict[int, list[Any]]  # by the number that an editor or Excel shows; none is empty


class Cells(NamedTuple):
    rows: Rows
    delimiter: str  # empty for a workbook


def read_cells(
    path: Path, sheet: str | None, encoding: str | None, say: Callable[[str], None]
) -> Cells:
    data = read_bytes(path, MAX_FILE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old or encrypted Excel file. Save it as .xlsx or CSV")
    if data.startswith(b"PK\x03\x04"):
        return Cells(_workbook(path, data, sheet), "")
    try:
        text = data.decode(encoding).lstrip("\ufeff") if encoding else decode(data)
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{path}: --encoding {encoding} does not fit: {error}") from None
    if "\0" in text:
        raise InputError(f"{path}: this is neither text nor a workbook. Save it as CSV or .xlsx")
    if (
        not encoding
        and not text.isascii()
        and text.strip().encode("cp1252", "replace")[:999] in data
    ):
        say(
            f"{path} is read as Windows-1252. If names look wrong, give --encoding, such as cp1250."
        )
    return _delimited(path, text)


def _delimited(path: Path, text: str) -> Cells:
    declared = re.match(r'"?sep=(.)"?\r?\n', text)
    delimiter = declared[1] if declared else _delimiter(text)
    text = "\n" + text[declared.end() :] if declared else text
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        return Cells(_kept(path, ((reader.line_num, row) for row in reader)), delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: row {reader.line_num}: {error}. Close its quote") from None


def _delimiter(text: str) -> str:
    """The comma comes last, because decimal commas split rows evenly too."""
    lines = [line for line in text[:1_000_000].splitlines() if line.strip()][:300]
    unquoted = [re.sub(r'"[^"]*"', "", line) for line in lines]
    for mark in "\t;|,":
        if Counter(mark in line for line in unquoted)[True] > len(lines) / 2:
            return mark
    return " " if sum(" " in line.strip() for line in unquoted) > len(lines) / 2 else ","


def _kept(path: Path, numbered: Any) -> Rows:
    rows, count = {}, 0
    for number, row in numbered:
        if (count := count + max(len(row), 1)) > MAX_CELLS:
            raise InputError(f"{path}: more than {MAX_CELLS:,} cells. Keep only what is needed")
        cells = [_tidy(cell) for cell in row]
        if any(cell != "" for cell in cells):
            rows[number] = cells
    return rows


def _tidy(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip().strip("\ufeff\u200b")
    return "" if cell is None else str(cell) if isinstance(cell, bool) else cell


def _workbook(path: Path, data: bytes, sheet: str | None) -> Rows:
    import openpyxl

    try:
        if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist()) > 5e8:
            raise InputError(f"{path}: it unpacks to more than 500 MB. Keep only what is needed")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, headers and footers
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _sheet(path, book.worksheets, sheet)
            chosen.reset_dimensions()  # some programs write wrong ones
            return _kept(path, enumerate(chosen.iter_rows(values_only=True), 1))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: not a readable workbook ({error}). Save it again") from None


def _sheet(path: Path, sheets: list[Any], name: str | None) -> Any:
    titles = [each.title for each in sheets]
    if name is not None:
        named = [each for each in sheets if each.title.strip().casefold() == name.casefold()]
        if not named and len(sheets) > 1:
            raise InputError(f"{path}: --sheet: there is no {name!r}. {suggestion(name, titles)}")
        return (named or sheets)[0]
    filled = [each for each in sheets if _has_numbers(each)]
    if len(filled) > 1:
        raise InputError(f"{path}: it has the sheets {titles}. Choose one with --sheet")
    return (filled or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(any(re.match(r"\s*-?\d", str(cell)) for cell in row) for row in rows) > 5
