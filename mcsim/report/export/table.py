"""`ExportTable`, which reads results as rows: one for each cell, replication and method.

A *batch* is some consecutive rows, held as one array for each column. A *block* is the results of
some replications of one cell, as a store returns them. docs/glossary.md defines the other terms.
"""

import warnings
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from mcsim.common.progress import format_count
from mcsim.engine.store.from_dataset import DatasetResults
from mcsim.engine.store.run_notes import live_runs
from mcsim.engine.store.store import Store
from mcsim.engine.study.results import NOT_RUN, WARNED, ResultBlock
from mcsim.errors import InputError
from mcsim.report.export.columns import (
    TEXT,
    Column,
    ResultColumns,
    cell_columns,
    text_column,
    with_unique_names,
)
from mcsim.report.selection import EVERYTHING, Selection, doubts_within

if TYPE_CHECKING:
    import pandas

# About the size of a batch once it is written out. An export needs a few times as much memory.
BATCH_BYTES = 64_000_000
_READ_BYTES = 8_000_000  # about the size of a block
_MESSAGE_BYTES = 500  # what those two sizes allow for each message
# The word for each status, at the index of its code. A replication that has not run has no row.
_STATUS_WORDS = np.array(["", "ok", "warned", "failed"], TEXT)

_REPAIR = "Run the experiment to repair them"

Batch = list[np.ndarray]


class _Rows(NamedTuple):
    """The rows of the table that come from one block."""

    cell: int
    block: ResultBlock
    reps: np.ndarray  # each row's index along the block's replications
    methods: np.ndarray  # and along its methods

    def of(self, result: ResultColumns) -> tuple[np.ndarray, np.ndarray]:
        """Return a result's values, and whether each row's method returns categories."""
        values = self.block.values[result.name][self.reps, self.methods]
        return values, result.has_categories(self.cell)[self.methods]


class ExportTable:
    """The selected results as a table. `row_count` and the warnings are known once it is read."""

    def __init__(self, results: Store | DatasetResults, selection: Selection = EVERYTHING) -> None:
        manifest = results.manifest
        self._results = results
        self._selection = selection
        self._cells = selection.cells(manifest.grid)
        self._methods = np.array(selection.positions("method", manifest.methods))
        self._cell_columns = cell_columns(manifest)
        self._result_columns = [
            ResultColumns(name, manifest, selection) for name in manifest.layout.result_dims
        ]
        self._replication_numbers = (
            results.replication_numbers() if isinstance(results, DatasetResults) else None
        )
        self._row_counts = np.zeros((len(manifest.cells), len(manifest.methods)), np.int64)
        self._inspect_categories()
        self.columns = with_unique_names(
            [
                *(each.column for each in self._cell_columns),
                text_column("method", manifest.methods),
                Column("replication", np.dtype(np.int64), manifest.reps),
                text_column("status", _STATUS_WORDS),
                Column("message", TEXT),
                *(column for result in self._result_columns for column in result.columns()),
            ]
        )
        self._batch_rows = max(BATCH_BYTES // sum(map(_bytes_in_row, self.columns)), 1)
        self.schema = pa.schema([(column.name, _arrow_type(column)) for column in self.columns])

    @property
    def row_count(self) -> int:
        """The number of rows that `batches` has yielded."""
        return int(self._row_counts.sum())

    def _inspect_categories(self) -> None:
        """Read the results that have categories, since only their values tell sets from texts."""
        undecided = {result.name: result for result in self._result_columns if result.categories}
        if undecided:
            for rows in self._read(undecided):
                for result in undecided.values():
                    result.inspect(*rows.of(result))

    def _read(self, names: Collection[str] | None = None) -> Iterator[_Rows]:
        """Yield the rows of each block, with the values of the named results, by default of all."""
        manifest = self._results.manifest
        # Read whole chunks of the store, so that none is read twice, and several if they are small.
        chunk_reps = manifest.block or manifest.best_block
        replication_bytes = manifest.layout.replication_bytes + _MESSAGE_BYTES * len(
            manifest.methods
        )
        size = chunk_reps * max(_READ_BYTES // (chunk_reps * replication_bytes), 1)
        for cell in self._cells:
            stop = manifest.grid.reps[cell]
            for start in range(0, stop, size):
                block = self._results.read(cell, range(start, min(start + size, stop)), names)
                reps, methods = np.nonzero(block.status[:, self._methods] != NOT_RUN)
                if len(reps):
                    yield _Rows(cell, block, reps, self._methods[methods])

    def batches(self) -> Iterator[Batch]:
        """Yield all rows in batches. Raises `InputError` if there is no row."""
        self._row_counts[:] = 0
        # Small cells share a batch, since each batch costs time and space for every column.
        parts: list[list[np.ndarray]] = []
        room = self._batch_rows
        for rows in self._read():
            np.add.at(self._row_counts[rows.cell], rows.methods, 1)
            while len(rows.reps):
                first = rows._replace(reps=rows.reps[:room], methods=rows.methods[:room])
                rows = rows._replace(reps=rows.reps[room:], methods=rows.methods[room:])
                parts.append(self._arrays(first))
                room -= len(first.reps)
                if not room:
                    yield _take_batch(parts)
                    room = self._batch_rows
        if parts:
            yield _take_batch(parts)
        if not self.row_count:
            raise self._no_rows_error()

    def _arrays(self, rows: _Rows) -> list[np.ndarray]:
        """Return the values of all columns, in arrays (rows, some columns) from left to right."""
        block = rows.block
        status = block.status[rows.reps, rows.methods]
        messages = np.full(len(status), None, TEXT)
        for row in np.flatnonzero(status >= WARNED).tolist():  # warned or failed
            messages[row] = block.messages.get((rows.reps[row], rows.methods[row]))
        replications = block.start + rows.reps
        if self._replication_numbers is not None:
            replications = self._replication_numbers[replications].astype(np.int64)
        cells = np.full(len(rows.reps), rows.cell)
        leading = [
            *(each.values[cells] for each in self._cell_columns),
            np.array(self._results.manifest.methods, TEXT)[rows.methods],
            replications,
            _STATUS_WORDS[status],
            messages,
        ]
        return [values[:, None] for values in leading] + [
            array for result in self._result_columns for array in result.arrays(*rows.of(result))
        ]

    def record_batches(self) -> Iterator[pa.RecordBatch]:
        """Yield the batches in Arrow's form, in which a missing value is null."""
        for batch in self.batches():
            arrays = [
                pa.array(values, arrow_type, from_pandas=True)
                for values, arrow_type in zip(batch, self.schema.types, strict=True)
            ]
            yield pa.record_batch(arrays, self.schema)

    def to_frame(self) -> "pandas.DataFrame":
        """Return the whole table."""
        return pa.Table.from_batches(list(self.record_batches()), self.schema).to_pandas()

    def _no_rows_error(self) -> InputError:
        if not isinstance(self._results, Store):
            return InputError("the dataset holds no replication that has run. Select more of it")
        path = self._results.path
        if self._results.damaged:
            report = self._results.damage_report()
            return InputError(f"{path}: no result can be read, because of {report}. {_REPAIR}")
        if self._selection:
            return InputError(
                f"--select: {path} holds no results for {self._selection}. Select more, or see "
                "`mcsim status`"
            )
        return InputError(f"{path}: the store holds no results yet. See `mcsim status`")

    def warn_of_problems(self) -> None:
        """Warn of doubts about the rows that were read, and of the rows that are missing."""
        results = self._results
        methods = {results.manifest.methods[method] for method in self._methods}
        if isinstance(results, Store):
            doubts = doubts_within(results, set(self._cells), methods)
            problems = [doubt["text"] for doubt in doubts] + self._why_incomplete(results)
        else:
            problems = [
                doubt["text"] for doubt in results.doubts if methods.intersection(doubt["methods"])
            ]
        for problem in problems:
            warnings.warn(problem, stacklevel=3)  # the user's call of `mcsim.to_frame`

    def _why_incomplete(self, store: Store) -> list[str]:
        """Return a sentence for each reason why the table lacks rows."""
        reasons = []
        if store.damaged:
            reasons.append(f"{store.damage_report()}. They are left out. {_REPAIR}")
        missing = sum(
            store.manifest.grid.reps[cell] - int(self._row_counts[cell, method])
            for cell in self._cells
            for method in self._methods
            if store.runs(cell)[method]
        )
        # A run to a precision may stop a cell before its planned replications.
        may_stop_early = store.is_compacted and store.manifest.spec.get("precision")
        if missing and live_runs(store.path):
            reasons.append(f"{store.path} is still being run. This is what it has saved so far")
        elif missing and not (may_stop_early or store.damaged):
            reasons.append(
                f"{store.path} is incomplete, so the table lacks {format_count(missing, 'row')}. "
                "See `mcsim status`"
            )
        return reasons


def _take_batch(parts: list[list[np.ndarray]]) -> Batch:
    """Join the results of several calls of `_arrays`, and empty `parts` to free their memory."""
    # Transposing first makes each column contiguous, so Arrow can use it without a copy.
    joined = [np.ascontiguousarray(np.concatenate(arrays).T) for arrays in zip(*parts, strict=True)]
    parts.clear()
    return [column for columns in joined for column in columns]


def _bytes_in_row(column: Column) -> int:
    if column.dtype != TEXT:
        return column.dtype.itemsize
    return TEXT.itemsize + (_MESSAGE_BYTES if column.largest is None else column.largest)


def _arrow_type(column: Column) -> pa.DataType:
    return pa.string() if column.dtype == TEXT else pa.from_numpy_dtype(column.dtype)
