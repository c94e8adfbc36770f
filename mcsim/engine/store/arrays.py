"""Reading and encoding the chunks of a store's zarr arrays.

A store has an array for each result, and three more: `status`, `message` and the computing times.
A *block* is some consecutive replications of one cell, and is one chunk file in each array. It is
identified by its `cell` and its `number` within that cell. `compaction.py` writes the status chunk
last, so a block counts as written only if that chunk exists.

Stored format: do not change the names of the arrays and chunks, or the chunks' little-endian bytes.
Existing stores have them, and plain zarr reads them by what `metadata.py` declares.

docs/glossary.md defines store, result, cell and replication.
"""

import json
import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import numpy as np
from numcodecs import VLenUTF8

from mcsim.common.shared_files import list_folder, open_uncached, read_uncached
from mcsim.engine.store.files import (
    INTERNAL_FOLDER,
    DamagedFile,
    ResultsMoved,
    compress,
    decompress,
)
from mcsim.engine.store.manifest import Manifest, damaged_description_error, root_attributes
from mcsim.engine.study.results import FAILED, NOT_RUN, WARNED, ResultBlock

SECONDS_ARRAY = f"{INTERNAL_FOLDER}/seconds"  # the path, within a store, of the array of times


class StoredArrays:
    """A reader of a store's arrays, as they were laid out when this object was created.

    The root zarr.json describes the arrays, and `manifest` is its parsed form. If another process
    later replaces that file, reading raises `ResultsMoved`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._listings: dict[Path, set[str]] = {}  # by folder, so that each is listed only once
        list_folder(path)  # this makes NFS forget a root zarr.json that has since been replaced
        # Take the stamp before reading, so that `check_unmoved` notices a change during the reads.
        self._root_stamp = _root_stamp(path)
        self.attributes = root_attributes(path)
        self.manifest = Manifest.of(self.attributes, path / "zarr.json")
        self.revision = _layout_revision(path)
        self.status_chunks: set[str] = set()  # their names, once `list_blocks` has been called

    def list_blocks(self) -> None:
        """Record in `status_chunks` which blocks have been written. `has_block` needs this."""
        if self.manifest.block:  # a block size of 0 means that the store has no arrays
            self.status_chunks = set(list_folder(self.path / "status")) - {"zarr.json"}

    def check_unmoved(self) -> None:
        """Raise `ResultsMoved` if the arrays' description has been replaced since it was read."""
        if _root_stamp(self.path) != self._root_stamp:
            raise ResultsMoved

    def has_block(self, cell: int, number: int) -> bool:
        """Return whether a block had been written when `list_blocks` was called."""
        return _status_chunk_name(self.manifest, cell, number) in self.status_chunks

    def read_block(self, cell: int, number: int, results: Collection[str]) -> ResultBlock:
        """Read a block, with the values of only the named `results`.

        Raises `DamagedFile` if a chunk is missing or damaged. But if the arrays have changed
        meanwhile, that would explain any failure, and `ResultsMoved` is raised instead.
        """
        try:
            block = self._read_chunks(cell, number, results)
        except FileNotFoundError as error:
            self.check_unmoved()
            raise DamagedFile(Path(error.filename)) from None
        except DamagedFile:
            self.check_unmoved()
            raise
        self.check_unmoved()
        return block

    def _read_chunks(self, cell: int, number: int, results: Collection[str]) -> ResultBlock:
        manifest = self.manifest
        keys = chunk_keys(manifest, cell, number)
        paths = {array: self.path / key for array, key in keys.items()}
        sizes = {name: size for name, size in manifest.layout.sizes.items() if name in results}
        block = ResultBlock.empty(manifest.block_reps(number), len(manifest.methods), sizes)
        _read_into(block.status, paths["status"])
        # A missing chunk makes the block damaged, even if the caller did not ask for that result.
        for name in manifest.layout.result_dims:
            if not (self._is_listed(paths[name]) or paths[name].exists()):
                raise DamagedFile(paths[name])
        for name, values in block.values.items():
            _read_into(values, paths[name])
            # Trust the status: a killed compaction can have written the values but not the status.
            values[(block.status == NOT_RUN) | (block.status == FAILED)] = np.nan
        if with_message := np.argwhere(block.status >= WARNED).tolist():  # warned or failed
            messages = VLenUTF8().decode(_read_chunk(paths["message"])).reshape(block.status.shape)
            for row, method in with_message:
                block.messages[row, method] = messages[row, method]
        if self._is_listed(paths[SECONDS_ARRAY]):
            with suppress(DamagedFile, FileNotFoundError):  # results are valid without their times
                _read_into(block.seconds, paths[SECONDS_ARRAY])
        return block

    def _is_listed(self, path: Path) -> bool:
        """Return whether a file existed when this reader first listed its folder."""
        if path.parent not in self._listings:
            self._listings[path.parent] = set(list_folder(path.parent))
        return path.name in self._listings[path.parent]


def _root_stamp(store: Path) -> tuple[int, ...]:
    """Return numbers that change whenever the store's root zarr.json is replaced."""
    try:
        with open_uncached(store / "zarr.json") as file:
            stat = os.fstat(file.fileno())
    except (FileNotFoundError, NotADirectoryError):
        return ()
    return stat.st_ino, stat.st_mtime_ns, stat.st_size


def _layout_revision(store: Path) -> int:
    """Return the number of the revision (version of the study) for which the arrays were made."""
    file = store / INTERNAL_FOLDER / "zarr.json"
    if file.name not in list_folder(file.parent):
        return 0  # a store of format 1, which has no revisions
    try:
        return int(json.loads(read_uncached(file))["attributes"]["revision"])
    except (ValueError, KeyError, TypeError):
        raise damaged_description_error(file) from None


def _read_chunk(path: Path) -> bytes:
    return decompress(read_uncached(path), path)


def _read_into(target: np.ndarray, path: Path) -> None:
    data = _read_chunk(path)
    if len(data) != target.nbytes:
        raise DamagedFile(path)
    target[...] = np.frombuffer(data, target.dtype.newbyteorder("<")).reshape(target.shape)


def _status_chunk_name(manifest: Manifest, cell: int, number: int) -> str:
    """Return zarr's name for a block's status chunk, such as "c.1.3.0".

    The numbers are the cell's position, the block's number, and 0 for the one chunk of methods.
    """
    return ".".join(map(str, ["c", *manifest.grid.place(cell), number, 0]))


def chunk_keys(manifest: Manifest, cell: int, number: int) -> dict[str, str]:
    """Return the *key* (zarr's word for a path within the store) of a block's chunk in each array.

    The keys are in the order in which the chunks must be written, with the status last.
    """
    stem = _status_chunk_name(manifest, cell, number)
    result_dims: dict[str, list[str]] = {
        **manifest.layout.result_dims,
        SECONDS_ARRAY: [],
        "message": [],
        "status": [],
    }
    # A chunk spans the whole of each dimension of a result, so each of those adds ".0".
    return {array: f"{array}/{stem}{'.0' * len(dims)}" for array, dims in result_dims.items()}


def encode_chunk(block: ResultBlock, array: str) -> bytes | None:
    """Return the bytes of a block's chunk in one array. An empty `message` chunk is None."""
    if array == "message":
        if not block.messages:
            return None
        messages = np.full(block.status.shape, "", object)
        for position, message in block.messages.items():
            messages[position] = message
        return compress(bytes(VLenUTF8().encode(messages.ravel())))
    numeric_arrays = {**block.values, "status": block.status, SECONDS_ARRAY: block.seconds}
    values = numeric_arrays[array]
    return compress(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
