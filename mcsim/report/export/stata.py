"""Writing an `ExportTable` as a Stata file of format 118, which Stata 14 and later read.

pandas can write this format, but only from a frame that is whole in memory. Stata describes it
under `help dta`. A file is a sequence of *sections* between tags such as <data> and </data>:

- a header with the number of rows, and a *map* with the position of each section;
- the variables' types, names, display formats and labels;
- the rows, each of the same number of bytes;
- the texts of the variables of the type *strL*, to which the rows refer by variable and row.

The header and the map are written again at the end, once their numbers are known.
"""

import shutil
import struct
import tempfile
import warnings
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa

from mcsim.errors import InputError
from mcsim.report.export.columns import FLOAT, TEXT, Column
from mcsim.report.export.stata_names import variable_label, variable_names
from mcsim.report.export.table import Batch, ExportTable

MAX_VARIABLES = 32_767
# Longer text is a strL, which is stored once and not in every row, but cannot be a key of `merge`.
MAX_FIXED_BYTES = 244
_MAX_LONG = 2_147_483_620
_MAX_EXACT_DOUBLE = 2**53
# Doubles from 2¹⁰²³ up are the codes of missing values. These are the codes ".", ".a" and ".b".
_MISSING, _MISSING_A, _MISSING_B = (2.0**1023 * (1 + k / 4096) for k in range(3))


class _Type(NamedTuple):
    """A type of Stata's."""

    code: int  # its number in the file. That of a text of fixed width is the width
    dtype: str  # numpy's name for its bytes in a row
    display_format: str


_BYTE = _Type(65530, "i1", "%8.0g")
_LONG = _Type(65528, "<i4", "%12.0g")
_DOUBLE = _Type(65526, "<f8", "%10.0g")
_STRL = _Type(32768, "<u8", "%9s")


class _StrL(NamedTuple):
    """A text that is stored after the rows, under a row and a variable that have it."""

    row: int  # counted from 1, as is the variable
    variable: int
    text: bytes

    @property
    def reference(self) -> int:
        """What a row holds in place of the text: the variable in 2 bytes, and the row in 6."""
        return self.row << 16 | self.variable if self.text else 0

    def encode(self) -> bytes:
        # The 130 marks text that ends in a zero byte, as opposed to binary data.
        head = struct.pack("<3sIQBI", b"GSO", self.variable, self.row, 130, len(self.text) + 1)
        return head + self.text + b"\0"


def write_stata(table: ExportTable, file: IO[bytes]) -> None:
    """Write the table to a new file."""
    columns = table.columns
    if len(columns) > MAX_VARIABLES:
        raise InputError(
            f"the table has {len(columns):,} columns, and a Stata file holds {MAX_VARIABLES:,}. "
            "Name fewer entries of the results with --select, or write a .parquet or .csv file"
        )
    types = list(map(_type_of, columns))
    starts = [0]  # of the sections, for the map

    def write_section(tag: str, content: bytes) -> None:
        starts.append(file.tell())
        file.write(_tagged(tag, content))

    file.write(_header(len(columns), rows=0))
    write_section("map", bytes(14 * 8))
    for tag, content in _describe_variables(columns, types).items():
        write_section(tag, content)

    # The strLs follow the rows, so they wait in a file. The system's temporary folder may be small.
    with tempfile.TemporaryFile(dir=Path(file.name).parent) as strls:
        encoder = _RowEncoder(columns, types, strls)
        starts.append(file.tell())
        file.write(b"<data>")
        for batch in table.batches():
            file.write(encoder.encode(batch).data)
        file.write(b"</data>")
        starts.append(file.tell())
        file.write(b"<strls>")
        strls.seek(0)
        shutil.copyfileobj(strls, file)
        file.write(b"</strls>")
    write_section("value_labels", b"")
    starts.append(file.tell())
    file.write(b"</stata_dta>")
    starts.append(file.tell())

    file.seek(0)
    file.write(_header(len(columns), encoder.row_count))
    file.write(_tagged("map", struct.pack("<14Q", *starts)))
    if names := list(encoder.with_infinities):
        more = f" and {len(names) - 3:,} more columns" if len(names) > 3 else ""
        warnings.warn(
            f"Stata has no infinity. In {', '.join(names[:3])}{more}, the missing value .a stands "
            "for inf and for any number above 8.9e307, and .b for -inf",
            stacklevel=1,
        )


def _type_of(column: Column) -> _Type:
    if column.dtype == FLOAT:
        return _DOUBLE
    if column.dtype.kind == "b":
        return _BYTE
    if column.largest is None:  # text of any length
        return _STRL
    width = max(column.largest, 1)
    if column.dtype != TEXT:
        if column.largest <= _MAX_LONG:
            return _LONG
        if column.largest <= _MAX_EXACT_DOUBLE:
            return _DOUBLE._replace(display_format="%17.0f")
        width = len(f"-{column.largest}")  # only text keeps all digits
    return _Type(width, f"S{width}", f"%{width}s") if width <= MAX_FIXED_BYTES else _STRL


def _tagged(tag: str, content: bytes) -> bytes:
    return f"<{tag}>".encode() + content + f"</{tag}>".encode()


def _header(variables: int, rows: int) -> bytes:
    fields = {
        "release": b"118",
        "byteorder": b"LSF",  # little-endian
        "K": struct.pack("<H", variables),
        "N": struct.pack("<Q", rows),
        "label": bytes(2),  # the length of an empty text, as is the next
        "timestamp": bytes(1),
    }
    content = b"".join(_tagged(tag, value) for tag, value in fields.items())
    return b"<stata_dta>" + _tagged("header", content)


def _describe_variables(columns: list[Column], types: list[_Type]) -> dict[str, bytes]:
    """Return the content of each section between the map and the rows, by its tag."""

    def padded(texts: list[str], width: int) -> bytes:
        return b"".join(text.encode().ljust(width, b"\0") for text in texts)

    names = [column.name for column in columns]
    return {
        "variable_types": struct.pack(f"<{len(types)}H", *(each.code for each in types)),
        "varnames": padded(variable_names(names), 129),
        "sortlist": bytes(2 * (len(names) + 1)),
        "formats": padded([each.display_format for each in types], 57),
        "value_label_names": bytes(129 * len(names)),
        "variable_labels": padded(list(map(variable_label, names)), 321),
        "characteristics": b"",
    }


class _RowEncoder:
    """Converts batches to the bytes of their rows, and writes their strLs to the file `strls`."""

    def __init__(self, columns: list[Column], types: list[_Type], strls: IO[bytes]) -> None:
        self._columns = columns
        self._types = types
        self._strls = strls
        self._row_dtype = np.dtype([("", each.dtype) for each in types])  # fields f0, f1, ...
        self.row_count = 0
        self.with_infinities: dict[str, None] = {}  # the columns' names, as an ordered set

    def encode(self, batch: Batch) -> np.ndarray:
        """Return the bytes of the next rows."""
        rows = np.empty(len(batch[0]), self._row_dtype)
        strls: list[_StrL] = []
        for index, (values, stata_type) in enumerate(zip(batch, self._types, strict=True)):
            if values.dtype == FLOAT:
                values = self._with_missing_codes(values, self._columns[index].name)
            elif stata_type is _STRL:
                values, new_strls = self._as_references(values, variable=index + 1)
                strls += new_strls
            elif values.dtype == TEXT:
                texts, codes = _distinct_texts(values)
                values = np.array(texts, stata_type.dtype)[codes]
            rows[f"f{index}"] = values
        self._strls.writelines(strl.encode() for strl in sorted(strls))  # the order is required
        self.row_count += len(rows)
        return rows.view(np.uint8)

    def _as_references(self, values: np.ndarray, variable: int) -> tuple[np.ndarray, list[_StrL]]:
        """Return each row's reference to a strL, and the strLs: one for each distinct text."""
        texts, codes = _distinct_texts(values)
        _, first_indexes = np.unique(codes, return_index=True)
        strls = [
            _StrL(self.row_count + index + 1, variable, text)
            for index, text in zip(first_indexes.tolist(), texts, strict=True)
        ]
        references = np.array([strl.reference for strl in strls], np.uint64)
        return references[codes], [strl for strl in strls if strl.text]

    def _with_missing_codes(self, values: np.ndarray, name: str) -> np.ndarray:
        is_too_large = values >= _MISSING
        is_too_small = values == -np.inf
        if is_too_large.any() or is_too_small.any():
            self.with_infinities[name] = None
        conditions = [np.isnan(values), is_too_large, is_too_small]
        return np.select(conditions, [_MISSING, _MISSING_A, _MISSING_B], values)


def _distinct_texts(values: np.ndarray) -> tuple[list[bytes], np.ndarray]:
    """Return a column's distinct texts in UTF-8, and each row's index among them. None is ""."""
    encoded = pa.array(values, pa.string()).fill_null("").dictionary_encode()
    # A zero byte would end the text.
    texts = [text.replace("\0", " ").encode() for text in encoded.dictionary.to_pylist()]
    return texts, encoded.indices.to_numpy()
