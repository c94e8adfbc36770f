"""Folding pieces into the arrays. Every step leaves each result readable in at least one place.

If the arrays do not fit, their results first become pieces again, and new arrays are laid out.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcsim.common.shared_files import (
    DRAFT_SUFFIX,
    list_folder,
    read_uncached,
    sync_folder,
    write_new,
)
from mcsim.engine.store.arrays import SECONDS, chunk_keys, encode_chunk
from mcsim.engine.store.files import INTERNAL_FOLDER, DamagedFile, ResultsMoved
from mcsim.engine.store.lease import Lease, leased
from mcsim.engine.store.manifest import group_file
from mcsim.engine.store.metadata import metadata_files
from mcsim.engine.store.pieces import (
    WHOLE_RUN,
    PiecePart,
    new_piece_name,
    pieces_folder,
    read_back,
    write_piece,
)
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.study.results import MethodResults, ResultBlock

Between = Callable[[bool], None]  # is told whether anything was written, and may raise to stop


def compact(path: Path, between_steps: Between = lambda has_written: None) -> None:
    """It may be killed, paused or run twice at any point. A later fold goes on where it ended."""
    while True:
        try:
            with leased(path, lambda: between_steps(False)) as lease:
                while not _Folder(Store(path, follows=False), lease, between_steps).advance():
                    pass
            return
        except ResultsMoved:
            between_steps(False)
        except DamagedFile as damage:
            raise damage.as_write_error() from None


class _Folder:
    def __init__(self, store: Store, lease: Lease, between_steps: Between) -> None:
        assert store.arrays
        self.store, self.arrays, self.lease, self.path = store, store.arrays, lease, store.path
        self.manifest, self.between_steps = store.manifest, between_steps

    def advance(self) -> bool:
        """One stage, after which the store must be looked at again. True after the last."""
        self.manifest.layout.check_names(self.manifest.grid.names)
        if not self.arrays.manifest.block:
            self._lay_out()
        elif not self.store.arrays_fit:
            self._unfold()
        elif not self.manifest.attributes().items() <= self.arrays.attributes.items():
            self._describe()
        else:
            self._fill()
            return True
        return False

    def _unfold(self) -> None:
        old = self.arrays.manifest
        for cell in map(cell_key, old.cells):
            for reps in map(old.block_reps, range(old.blocks_per_cell)):
                method_results = list(self.store.in_arrays(cell, reps, old.layout.dims))
                copied = list(self.store.in_pieces(cell, reps, old.layout.dims))
                is_needed = not all(_is_among(each, copied) for each in method_results)
                if is_needed:
                    name = new_piece_name(self.path, self.arrays.revision, WHOLE_RUN)
                    part = PiecePart(cell, method_results, self.store.compacted_shapes(cell))
                    write_piece(name, [part], [], self.lease.folder)
                    read_back(name)
                self.between_steps(is_needed)
        bare = replace(old, layout=ResultLayout.unknown(len(old.cells), len(old.methods)), block=0)
        self.lease.write(self.path / "zarr.json", group_file(bare.attributes()))

    def _lay_out(self) -> None:
        for name in list_folder(self.path):
            if name != INTERNAL_FOLDER and "zarr.json" in list_folder(self.path / name):
                self.lease.remove(self.path / name)
        self.lease.remove(self.path / SECONDS)
        files = metadata_files(self.manifest)
        root, folders = files.pop("zarr.json"), dict[str, dict[str, bytes]]({SECONDS: {}})
        for key, data in files.items():
            array, name = key.split("/")
            folders.setdefault(array, {})[name] = data
        draft = self.lease.folder / "array"
        for array, contents in folders.items():
            draft.mkdir()
            for name, data in contents.items():
                write_new(draft / name, [data])
            sync_folder(draft)
            draft.rename(self.path / array)
        own = group_file({"revision": self.store.revision.number})
        self.lease.write(self.path / INTERNAL_FOLDER / "zarr.json", own)
        sync_folder(self.path)
        self.lease.write(self.path / "zarr.json", root)

    def _describe(self) -> None:
        """Before the chunks, since it says which of their values each method has."""
        root = json.loads(read_uncached(self.path / "zarr.json"))
        root["attributes"].pop("kept", None)
        root["attributes"] |= self.manifest.attributes()
        self.lease.write(self.path / "zarr.json", json.dumps(root, indent=2).encode())

    def _fill(self) -> None:
        manifest, blocks = self.manifest, set()
        for key, parts in self.store.parts.items():
            if (cell := manifest.grid.numbers.get(key)) is not None:
                blocks |= {(cell, n) for part in parts for n in manifest.blocks_over(part.reps)}
        (self.path / SECONDS).mkdir(exist_ok=True)  # format 1 has none
        for cell, number in sorted(blocks):
            self.between_steps(self._fill_block(cell, number))
        for piece in self.store.pieces:
            self.lease.remove(piece)
        for folder in (self.path / INTERNAL_FOLDER, pieces_folder(self.path)):
            for name in list_folder(folder):
                if name.endswith(DRAFT_SUFFIX):  # a writer that is still alive starts again
                    self.lease.remove(folder / name)

    def _fill_block(self, cell: int, number: int) -> bool:
        block = self.store.read(cell, self.manifest.block_reps(number))
        held = self._read_back(cell, number) if self.arrays.has(cell, number) else None
        if not block.status.any() or (held and np.array_equal(held.status, block.status)):
            return False
        keys = chunk_keys(self.manifest, cell, number)
        if self.arrays.has(cell, number) and held is None:
            self.lease.remove(
                self.path / keys["status"]
            )  # it must not vouch for a half-mended block
        for array, key in keys.items():
            if (data := encode_chunk(block, array)) is not None:
                self.lease.write(self.path / key, data)
        if not block.messages and self.arrays.has(cell, number):
            self.lease.remove(self.path / keys["message"])
        if not _is_same(block, self._read_back(cell, number)):
            raise DamagedFile(self.path / keys["status"])
        return True

    def _read_back(self, cell: int, number: int) -> ResultBlock | None:
        with suppress(DamagedFile):
            return self.arrays.read_block(cell, number, self.manifest.layout.dims)
        return None


def _is_among(method_results: MethodResults, others: list[MethodResults]) -> bool:
    """Only success counts as a copy of success."""
    alike = [each for each in others if each.method == method_results.method]
    if not alike:
        return False
    reps = np.concatenate([each.reps for each in alike])
    successes = np.concatenate([each.successes for each in alike])
    return bool(
        np.isin(method_results.reps, reps).all()
        and np.isin(method_results.successes, successes).all()
    )


def _is_same(block: ResultBlock, other: ResultBlock | None) -> bool:
    return (
        other is not None
        and np.array_equal(block.status, other.status)
        and block.messages == other.messages
        and all(np.array_equal(v, other.values[n], equal_nan=True) for n, v in block.values.items())
    )
