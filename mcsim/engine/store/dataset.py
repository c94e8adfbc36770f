"""A store as an `xarray.Dataset`."""

import math
import warnings
from pathlib import Path
from typing import Any

import xarray
from zarr.buffer.cpu import Buffer
from zarr.storage import MemoryStore, WrapperStore

from mcsim.engine.store.arrays import chunk_keys, encode_chunk
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.store.metadata import METHODS, metadata_files
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import Grid

# Beyond this a dataset stays on disk, as Dask arrays.
IN_MEMORY_BYTES = 500_000_000


class _AsIfFolded(WrapperStore[MemoryStore]):
    """Shows zarr the chunks that a fold would write, so pieces count and damage does not."""

    results: Store
    chunks: dict[str, tuple[str, int, range]]  # by key: its array, cell and replications

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if key not in self.chunks:
            return await super().get(key, prototype, byte_range)
        array, cell, reps = self.chunks[key]
        data = encode_chunk(self.results.read(cell, reps, [array]), array)
        return None if data is None else prototype.buffer.from_bytes(data)


def select_requested(dataset: xarray.Dataset, grid: Grid, methods: list[str]) -> xarray.Dataset:
    """The levels, replications and methods that a run has asked for."""
    stored = Manifest.of(dataset.attrs, Path("zarr.json"))
    wanted: dict[str, Any] = {"replication": slice(grid.most_reps)}
    if len(methods) < len(stored.methods):
        wanted[METHODS] = [stored.methods.index(name) for name in methods]
    if len(grid.cells) < len(stored.cells):
        places = [stored.grid.place(stored.grid.numbers[key]) for key in grid.numbers]
        for dim, along in zip(stored.grid.sizes, zip(*places, strict=True), strict=True):
            wanted[dim] = list(dict.fromkeys(along))
    return dataset.isel(wanted)


def open_dataset(path: Path, in_memory: bool = False) -> xarray.Dataset:
    store = Store(path)
    manifest = store.manifest
    files: Any = {key: Buffer.from_bytes(data) for key, data in metadata_files(manifest).items()}
    view: Any = _AsIfFolded(MemoryStore(files, read_only=True))
    view.results, view.chunks = store, {}
    for cell in range(len(manifest.cells)):
        for number in range(manifest.blocks_per_cell):
            reps = manifest.block_reps(number)
            if store.holds_any(cell, reps) and store.read(cell, reps).status.any():
                keys = chunk_keys(manifest, cell, number)
                view.chunks |= {key: (array, cell, reps) for array, key in keys.items()}
    if store.damaged:
        message = f"{store.damage_report()}. They read as not run; run the experiment to mend them"
        warnings.warn(message, stacklevel=3)
    places = math.prod(manifest.grid.sizes.values()) * manifest.reps  # the empty ones too
    if in_memory or places * manifest.layout.replication_bytes <= IN_MEMORY_BYTES:
        dataset = xarray.open_zarr(view, chunks=None).load().drop_encoding()
    else:
        dataset = xarray.open_zarr(view)
    if store.arrays and store.is_compacted:  # as they stand, in an earlier format too
        dataset.attrs = store.arrays.attributes
    return dataset
