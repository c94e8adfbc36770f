"""A store as an `xarray.Dataset`."""

import warnings
from pathlib import Path
from typing import Any

import xarray
from zarr.storage import LocalStore, WrapperStore

from .store import Store

# Beyond this a dataset stays on disk, as Dask arrays.
IN_MEMORY_BYTES = 500_000_000


class _Screened(WrapperStore[LocalStore]):
    """Hides the chunks of blocks that are damaged or unfinished, so that they read as not run."""

    def __init__(self, store: LocalStore, hidden: frozenset[str] = frozenset()) -> None:
        super().__init__(store)
        self.hidden = hidden

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        return None if key in self.hidden else await super().get(key, *arguments, **options)


def open_dataset(path: Path, in_memory: bool = False) -> xarray.Dataset:
    store = Store(path)
    manifest = store.manifest
    hidden: set[str] = set()
    sound = {(cell, number) for cell, number, block in store.blocks() if block.status.any()}
    for cell in range(len(manifest.cells)):
        for number in range(manifest.blocks_per_cell):
            if (cell, number) not in sound:
                hidden.update(store.chunk_keys(cell, number).values())
    if store.damaged:
        message = f"{store.damage_report()}. They read as not run; run the experiment to mend them"
        warnings.warn(message, stacklevel=3)
    screened: Any = _Screened(LocalStore(path, read_only=True), frozenset(hidden))
    if not (in_memory or manifest.size[2] <= IN_MEMORY_BYTES):
        return xarray.open_zarr(screened)
    return xarray.open_zarr(screened, chunks=None).load().drop_encoding()
