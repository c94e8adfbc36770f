"""Read Stata and parquet files, through pandas.

These formats name their columns themselves. The names become row 0, so that messages count the
rows of data from 1. A *field* is one value in the file.
"""

import warnings
from datetime import date
from decimal import Decimal
from typing import IO

import pandas as pd

from mcsim.empirical.readers.fields import (
    FieldValue,
    FileContents,
    check_field_count,
    check_unpacked_size,
    collect_rows,
)

# About how many fields of a Stata file are in memory at once while they are counted.
_FIELDS_PER_CHUNK = 200_000


def is_stata(head: bytes) -> bool:
    """Return whether a file's first bytes are those of a Stata file.

    Before Stata 13, a file began with its format's number, its byte order, a 1 and a 0.
    """
    is_old = len(head) > 3 and 102 <= head[0] <= 115 and head[1] <= 2 and head[2:4] == b"\1\0"
    return is_old or head.startswith(b"<stata_dta>")


def read_stata(stream: IO[bytes]) -> FileContents:
    """Return the rows of a Stata file.

    A first pass in chunks counts the fields, to refuse a huge file before it fills the memory.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns about the encoding of labels
        with pd.read_stata(
            stream, convert_dates=False, convert_categoricals=False, iterator=True
        ) as header:
            column_count = len(header.variable_labels())
        rows_per_chunk = 1 + _FIELDS_PER_CHUNK // column_count
        stream.seek(0)
        with pd.read_stata(stream, convert_categoricals=False, chunksize=rows_per_chunk) as chunks:
            check_field_count(chunk.size for chunk in chunks)
        stream.seek(0)
        return _frame_contents(pd.read_stata(stream, convert_categoricals=False))


def read_parquet(stream: IO[bytes]) -> FileContents:
    """Return the rows of a parquet file. Its index becomes a column, unless it numbers the rows."""
    from pyarrow import parquet

    metadata = parquet.read_metadata(stream)
    check_field_count([metadata.num_rows * metadata.num_columns])
    row_groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_unpacked_size(sum(group.total_byte_size for group in row_groups))
    frame = pd.read_parquet(stream, use_threads=False)  # unlike pyarrow, pandas restores periods
    # An unnamed integer index only numbers the rows, unless its values are large enough for years.
    has_integer_index = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    if has_integer_index and (frame.empty or frame.index.min() < 1000):
        return _frame_contents(frame)
    return _frame_contents(frame.reset_index(allow_duplicates=True))


def _frame_contents(frame: pd.DataFrame) -> FileContents:
    # A name with several levels, such as ("Close", "AAPL"), becomes "Close AAPL".
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame]
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = (list(map(_as_field, row)) for row in values)
    return FileContents(collect_rows(enumerate([names, *rows])), header_row=0)


def _as_field(value: object) -> FieldValue | None:
    """Convert whatever a data frame holds into a number, a date, a string or None (missing)."""
    if isinstance(value, bool | Decimal):
        return float(value)
    if isinstance(value, pd.Period):
        return value.start_time
    if value is None or isinstance(value, int | float | date):
        return value
    return str(value)
