"""Stata and parquet files, whose columns have names and types. Their rows count from 1."""

import warnings
from datetime import date
from decimal import Decimal
from typing import IO, Any

import pandas as pd

from mcsim.empirical.readers.cells import Cells, as_rows, check_count, check_unpacked


def is_stata(head: bytes) -> bool:
    """Before Stata 13, a file began with its format, its byte order and a 1."""
    is_old = len(head) > 3 and 102 <= head[0] <= 115 and head[1] <= 2 and head[2:4] == b"\1\0"
    return is_old or head.startswith(b"<stata_dta>")


def read_stata(stream: IO[bytes]) -> Cells:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the encoding of labels
        raw = pd.read_stata(stream, convert_dates=False, convert_categoricals=False, iterator=True)
        with raw:
            rows = 1 + 200_000 // len(raw.variable_labels())
        stream.seek(0)
        with pd.read_stata(stream, convert_categoricals=False, chunksize=rows) as pieces:
            check_count(piece.size for piece in pieces)
        stream.seek(0)
        return _as_cells(pd.read_stata(stream, convert_categoricals=False))


def read_parquet(stream: IO[bytes]) -> Cells:
    from pyarrow import parquet

    about = parquet.read_metadata(stream)
    check_count([about.num_rows * about.num_columns])
    check_unpacked(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    frame = pd.read_parquet(stream, use_threads=False)  # unlike pyarrow, it restores periods
    is_numbered = frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index)
    if is_numbered and (frame.empty or frame.index.min() < 1000):  # else they may be years
        return _as_cells(frame)
    return _as_cells(frame.reset_index(allow_duplicates=True))


def _as_cells(frame: pd.DataFrame) -> Cells:
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame]
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    rows = (list(map(_plain, row)) for row in values)
    return Cells(as_rows(enumerate([names, *rows])), header_row=0)


def _plain(value: object) -> Any:
    if isinstance(value, bool | Decimal):
        return float(value)
    if isinstance(value, pd.Period):
        return value.start_time
    return value if value is None or isinstance(value, int | float | date) else str(value)
