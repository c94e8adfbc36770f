"""The zarr arrays of a store. A block is one chunk of every array, and its status comes last."""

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

SECONDS = f"{INTERNAL_FOLDER}/seconds"


class Arrays:
    """As they were when this was made. Once they are laid out anew, reading raises `ResultsMoved`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._listings: dict[Path, set[str]] = {}
        list_folder(path)  # on NFS, this forgets a root that has been replaced
        self._stamp = _stamp(path)
        self.attributes = root_attributes(path)
        self.manifest = Manifest.of(self.attributes, path / "zarr.json")
        self.revision = _revision(path)
        self.written: set[str] = set()

    def list_blocks(self) -> None:
        if self.manifest.block:
            self.written = set(list_folder(self.path / "status")) - {"zarr.json"}

    def check_unmoved(self) -> None:
        if _stamp(self.path) != self._stamp:
            raise ResultsMoved

    def has(self, cell: int, number: int) -> bool:
        return chunk_name(self.manifest, cell, number) in self.written

    def read_block(self, cell: int, number: int, results: Collection[str]) -> ResultBlock:
        """With the values of `results` alone. Raises `DamagedFile`."""
        try:
            block = self._read(cell, number, results)
        except FileNotFoundError as error:
            self.check_unmoved()
            raise DamagedFile(Path(error.filename)) from None
        except DamagedFile:
            self.check_unmoved()
            raise
        self.check_unmoved()
        return block

    def _read(self, cell: int, number: int, results: Collection[str]) -> ResultBlock:
        manifest = self.manifest
        paths = {n: self.path / key for n, key in chunk_keys(manifest, cell, number).items()}
        sizes = {name: size for name, size in manifest.layout.sizes.items() if name in results}
        block = ResultBlock.empty(manifest.block_reps(number), len(manifest.methods), sizes)
        _read_into(block.status, paths["status"])
        for name in manifest.layout.dims:
            if not (self._is_listed(paths[name]) or paths[name].exists()):
                raise DamagedFile(paths[name])
        for name, values in block.values.items():
            _read_into(values, paths[name])
            values[(block.status == NOT_RUN) | (block.status == FAILED)] = np.nan
        if noted := np.argwhere(block.status >= WARNED).tolist():
            texts = VLenUTF8().decode(_read_chunk(paths["message"])).reshape(block.status.shape)
            block.messages.update({(row, method): texts[row, method] for row, method in noted})
        if self._is_listed(paths[SECONDS]):
            with suppress(DamagedFile, FileNotFoundError):  # no result is given up for its time
                _read_into(block.seconds, paths[SECONDS])
        return block

    def _is_listed(self, path: Path) -> bool:
        if path.parent not in self._listings:
            self._listings[path.parent] = set(list_folder(path.parent))
        return path.name in self._listings[path.parent]


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        with open_uncached(path / "zarr.json") as file:
            found = os.fstat(file.fileno())
    except (FileNotFoundError, NotADirectoryError):
        return ()
    return found.st_ino, found.st_mtime_ns, found.st_size


def _revision(path: Path) -> int:
    """The one under which the arrays were laid out."""
    file = path / INTERNAL_FOLDER / "zarr.json"
    if file.name not in list_folder(file.parent):
        return 0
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


def chunk_name(manifest: Manifest, cell: int, number: int) -> str:
    return ".".join(map(str, ["c", *manifest.grid.place(cell), number, 0]))


def chunk_keys(manifest: Manifest, cell: int, number: int) -> dict[str, str]:
    """Each array's chunk of one block, as a path within the store, in the order of writing."""
    stem = chunk_name(manifest, cell, number)
    dims: dict[str, list[str]] = manifest.layout.dims | {SECONDS: [], "message": [], "status": []}
    return {name: f"{name}/{stem}{'.0' * len(each)}" for name, each in dims.items()}


def encode_chunk(block: ResultBlock, array: str) -> bytes | None:
    """None if the block needs no such chunk."""
    if array == "message":
        if not block.messages:
            return None
        texts = np.full(block.status.shape, "", object)
        for place, text in block.messages.items():
            texts[place] = text
        return compress(bytes(VLenUTF8().encode(texts.ravel())))
    values = (block.values | {"status": block.status, SECONDS: block.seconds})[array]
    return compress(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
