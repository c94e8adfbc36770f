"""Opening a store as an `xarray.Dataset`, which is what `mcsim.load` and `mcsim.run` return.

xarray does not read the store's files directly. It reads a view that shows the store as if it had
just been compacted, with all results in its zarr arrays. So the dataset includes the results that
are still in pieces (the files in which a run first saves them), and leaves out damaged files.

docs/glossary.md defines store, compaction, cell, level and replication.
"""

import json
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.buffer import cpu
from zarr.storage import MemoryStore, WrapperStore

from mcsim.engine.store.array_names import ArrayNames
from mcsim.engine.store.arrays import encode_chunk
from mcsim.engine.store.doubts import doubts_about
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.store.metadata import METHODS_DIM, metadata_files
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import Grid

# A larger dataset stays on disk, and is read through Dask arrays.
IN_MEMORY_BYTES = 500_000_000

# The type of an array of Python strings. The metadata is xarray's mark for such an array. Without
# it, xarray would load a Dask array whole to find out how to save it.
_PYTHON_STRINGS = np.dtype(object, metadata={"element_type": str})


class _ChunkContents(NamedTuple):
    """Which results belong in one chunk: those of some replications of one cell."""

    array: str
    cell: int  # the number of a combination of the study's settings
    reps: range


class _CompactedView(WrapperStore[MemoryStore]):
    """A zarr store with the files that a compaction would write.

    The metadata is held in memory, and each chunk is built from `store` when zarr asks for it.
    """

    store: Store
    chunks: dict[str, _ChunkContents]  # by the chunk's path within the store

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key not in self.chunks:
            return await super().get(key, prototype, byte_range)
        array, cell, reps = self.chunks[key]
        data = encode_chunk(self.store.read(cell, reps, [array]), array)
        return None if data is None else prototype.buffer.from_bytes(data)


def open_dataset(path: Path, in_memory: bool = False) -> xarray.Dataset:
    """Return all valid results of a store. A large store is read lazily, unless `in_memory`."""
    store = Store(path)
    manifest = store.manifest
    view = _compacted_view(store)
    if store.damaged:
        message = (
            f"{store.damage_report()}. They read as not run; run the experiment to repair them"
        )
        warnings.warn(message, stacklevel=3)
    # Count every combination of levels: the arrays have room even for those that are not cells.
    replications = math.prod(manifest.grid.sizes.values()) * manifest.reps
    if in_memory or replications * manifest.layout.replication_bytes <= IN_MEMORY_BYTES:
        dataset = xarray.open_zarr(view, chunks=None).load().drop_encoding()
    else:
        dataset = xarray.open_zarr(view)
    dataset = _with_ordinary_text(dataset)
    if store.arrays and store.is_compacted:  # show the attributes as saved, even in an older format
        dataset.attrs = store.arrays.attributes
    if doubts := doubts_about(store):  # so that the tables of the dataset can note them
        dataset.attrs["doubts"] = json.dumps(doubts)
    return dataset


def _with_ordinary_text(dataset: xarray.Dataset) -> xarray.Dataset:
    """Return the dataset with its text in the types that all of xarray supports.

    zarr reads text as numpy's `StringDType`, which xarray cannot combine with NaN. So `where`,
    `reindex`, `idxmin` and other operations that fill in missing values would fail.
    """
    variables = dict(dataset.variables)
    for name, variable in variables.items():
        if not isinstance(variable.dtype, np.dtypes.StringDType):
            continue
        if name in dataset.coords:  # a fixed width, since xarray plots no other text on an axis
            labels = np.array(variable.values.tolist(), str)
            saved_as = {"dtype": variable.dtype}  # zarr warns if it must save a fixed width
            variables[name] = xarray.Variable(variable.dims, labels, variable.attrs, saved_as)
        else:  # at a fixed width, every replication would take the room of the longest message
            variables[name] = variable.astype(_PYTHON_STRINGS)
    data = {name: variables[name] for name in dataset.data_vars}
    coordinates = {name: variables[name] for name in dataset.coords}
    return xarray.Dataset(data, coordinates, dataset.attrs)


def _compacted_view(store: Store) -> _CompactedView:
    """Build the view. This reads all results once, so that `store.damaged` is complete."""
    manifest = store.manifest
    names = ArrayNames(manifest)
    metadata = metadata_files(manifest, names.unprefixed)
    files: dict[str, Buffer] = {key: cpu.Buffer.from_bytes(data) for key, data in metadata.items()}
    view = _CompactedView(MemoryStore(files, read_only=True))
    view.store = store
    view.chunks = {}
    for cell in range(len(manifest.cells)):
        for number in range(manifest.blocks_per_cell):
            reps = manifest.block_reps(number)
            # Only blocks with results have chunks. A status of 0 means "not run".
            if store.holds_any(cell, reps) and store.read(cell, reps).status.any():
                for array in names.with_blocks:
                    key = f"{array}/{names.block_chunk(array, cell, number)}"
                    view.chunks[key] = _ChunkContents(array, cell, reps)
    return view


def select_requested(dataset: xarray.Dataset, grid: Grid, methods: list[str]) -> xarray.Dataset:
    """Select the levels, replications and methods that a run asked for. A store may hold more."""
    stored = Manifest.of(dataset.attrs, Path("zarr.json"))
    selection: dict[str, slice | list[int]] = {"replication": slice(grid.most_reps)}
    if len(methods) < len(stored.methods):
        selection[METHODS_DIM] = [stored.methods.index(name) for name in methods]
    if len(grid.cells) < len(stored.cells):
        positions = [stored.grid.place(stored.grid.numbers[key]) for key in grid.numbers]
        # Along each dimension, take every index that a requested cell has, in the requested order.
        for axis, dim in enumerate(stored.grid.sizes):
            selection[dim] = list(dict.fromkeys(position[axis] for position in positions))
    return dataset.isel(selection)
