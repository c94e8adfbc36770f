"""Writing an `ExportTable` to a CSV, Parquet or Stata file, one batch of rows at a time."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from mcsim.common.shared_files import DRAFT_SUFFIX, unique_name
from mcsim.errors import InputError
from mcsim.report.export.columns import FLOAT
from mcsim.report.export.stata import write_stata
from mcsim.report.export.table import ExportTable
from mcsim.report.tables.formats import escape_formula


def _write_csv(table: ExportTable, file: BinaryIO) -> None:
    """Write UTF-8, with each float in the fewest digits that identify it."""
    schema = pa.schema(field.with_name(escape_formula(field.name)) for field in table.schema)
    with pyarrow.csv.CSVWriter(file, schema) as writer:
        for batch in table.record_batches():
            writer.write(pa.record_batch(list(map(_escape_formulas, batch.columns)), schema))


def _escape_formulas(column: pa.Array) -> pa.Array:
    """Return a column in which a spreadsheet would run no text as a formula."""
    if column.type != pa.string():
        return column
    encoded = column.dictionary_encode()  # so that each distinct text is examined once
    escaped = pa.array(map(escape_formula, encoded.dictionary.to_pylist()), pa.string())
    return escaped.take(encoded.indices)


def _write_parquet(table: ExportTable, file: BinaryIO) -> None:
    # Floats seldom repeat, so a dictionary or statistics of them would only cost time and memory.
    repeating = [column.name for column in table.columns if column.dtype != FLOAT]
    with pyarrow.parquet.ParquetWriter(
        file, table.schema, use_dictionary=repeating, write_statistics=repeating
    ) as writer:
        for batch in table.record_batches():
            writer.write_batch(batch)


_WRITERS: dict[str, Callable[[ExportTable, BinaryIO], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".dta": write_stata,
}


def check_destination(path: Path) -> None:
    """Raise `InputError` unless a path has a known suffix, and lies in a folder that exists."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"{path}: the file's suffix chooses the format. End it in .csv, .parquet or .dta, as "
            "in `mcsim export study.zarr study.csv`"
        )
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Create it, or name another")


def write_file(table: ExportTable, path: Path) -> None:
    """Write the table under a temporary name and rename it, so a failure keeps any old file."""
    target = Path(os.path.realpath(path))  # write through a link, as other programs do
    draft = target.with_name(f"mcsim-{unique_name()}{DRAFT_SUFFIX}")
    try:
        with open(draft, "xb") as file:
            _WRITERS[path.suffix.lower()](table, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno and error.filename in (
            None,
            str(draft),
        ):  # name the file that the user knows
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        if draft.exists():
            draft.unlink()
