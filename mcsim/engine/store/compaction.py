"""Compaction: moving the results in a store's pieces into its zarr arrays.

A *piece* is a file in which a run first saves results. A *block* is consecutive replications of one
cell, and is one chunk of each array. The *root* is the store's top zarr.json, which describes the
arrays. docs/glossary.md defines store, study, cell, driver and revision.

The driver calls `compact` at the end of a run. `compact` runs whichever of these stages the store
needs, and reads the store again after each:

1. If the arrays no longer fit the study, copy their results into pieces and discard the arrays.
2. If there are no arrays, create empty ones.
3. If the root's attributes are out of date, update them.
4. Write the pieces' results into the arrays, and remove the pieces.

At every moment, each result can be read in at least one place. So a compaction may be killed,
paused or run twice at any point, and a later one resumes it. To preserve this, keep the order of
the writes and removals below, and make them all through the lease (see `lease.py`).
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
from mcsim.engine.store.arrays import SECONDS_ARRAY, chunk_keys, encode_chunk
from mcsim.engine.store.files import INTERNAL_FOLDER, DamagedFile, ResultsMoved
from mcsim.engine.store.lease import CompactionLease, hold_lease
from mcsim.engine.store.manifest import group_file
from mcsim.engine.store.metadata import metadata_files
from mcsim.engine.store.pieces import (
    WHOLE_RUN,
    PiecePart,
    new_piece_name,
    pieces_folder,
    verify_piece,
    write_piece,
)
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.study.results import MethodResults, ResultBlock


def compact(path: Path, on_progress: Callable[[bool], None] = lambda has_written: None) -> None:
    """Move all results of the store at `path` into its arrays.

    `on_progress` is called after each block, and while waiting for the lease (the right to
    compact). Its argument says whether any results were written since the last call. The callback
    may raise to stop the compaction.
    """
    while True:
        try:
            with hold_lease(path, lambda: on_progress(False)) as lease:
                is_finished = False
                while not is_finished:
                    store = Store(path, follows_moves=False)
                    is_finished = _Compactor(store, lease, on_progress).run_next_stage()
            return
        except ResultsMoved:  # for example, this process has lost the lease. Start again
            on_progress(False)
        except DamagedFile as damage:
            raise damage.as_write_error() from None


class _Compactor:
    """Runs one stage of a compaction. Its `store` is out of date afterwards."""

    def __init__(
        self, store: Store, lease: CompactionLease, on_progress: Callable[[bool], None]
    ) -> None:
        assert store.arrays
        self.store = store
        self.path = store.path
        self.arrays = store.arrays
        self.manifest = store.manifest  # the goal. `arrays.manifest` is what is on disk now
        self.lease = lease
        self.on_progress = on_progress

    def run_next_stage(self) -> bool:
        """Run the stage that the store needs next, and return whether it was the last."""
        self.manifest.layout.check_names(self.manifest.grid.names)
        if not self.arrays.manifest.block:  # a block size of 0 means that there are no arrays
            self._lay_out_arrays()
        elif not self.store.arrays_fit:
            self._move_arrays_to_pieces()
        elif not self.manifest.attributes().items() <= self.arrays.attributes.items():
            self._update_attributes()  # the root lacks an attribute, or has another value for it
        else:
            self._move_pieces_to_arrays()
            return True
        return False

    def _move_arrays_to_pieces(self) -> None:
        """Copy each block into a piece, and then declare that the store has no arrays."""
        old = self.arrays.manifest
        for cell in map(cell_key, old.cells):
            for reps in map(old.block_reps, range(old.blocks_per_cell)):
                in_arrays = list(self.store.results_in_arrays(cell, reps, old.layout.result_dims))
                in_pieces = list(self.store.results_in_pieces(cell, reps, old.layout.result_dims))
                needs_copy = not all(_is_covered(results, in_pieces) for results in in_arrays)
                if needs_copy:
                    # The piece takes the arrays' revision, which decides how long its results stay
                    # valid. It needs no library versions, because the root keeps those.
                    name = new_piece_name(self.path, self.arrays.revision, WHOLE_RUN)
                    part = PiecePart(cell, in_arrays, self.store.shapes_in_arrays(cell))
                    write_piece(name, [part], versions=[], draft_folder=self.lease.folder)
                    verify_piece(name)
                self.on_progress(needs_copy)
        no_layout = ResultLayout.unknown(len(old.cells), len(old.methods))
        without_arrays = replace(old, layout=no_layout, block=0)
        self.lease.write(self.path / "zarr.json", group_file(without_arrays.attributes()))

    def _lay_out_arrays(self) -> None:
        """Replace any old arrays with empty ones. Write the root, which declares them, last."""
        for name in list_folder(self.path):
            if name != INTERNAL_FOLDER and "zarr.json" in list_folder(self.path / name):
                self.lease.remove(self.path / name)
        self.lease.remove(self.path / SECONDS_ARRAY)  # it has no zarr.json, so the loop misses it

        files = metadata_files(self.manifest)
        root_file = files.pop("zarr.json")
        files_by_array: dict[str, dict[str, bytes]] = {SECONDS_ARRAY: {}}
        for key, data in files.items():
            array, name = key.split("/")
            files_by_array.setdefault(array, {})[name] = data
        draft = self.lease.folder / "array"
        for array, array_files in files_by_array.items():
            draft.mkdir()
            for name, data in array_files.items():
                write_new(draft / name, [data])
            sync_folder(draft)
            draft.rename(self.path / array)

        # Stored format: keep this path and the key "revision", which `arrays.py` reads.
        revision_file = group_file({"revision": self.store.revision.number})
        self.lease.write(self.path / INTERNAL_FOLDER / "zarr.json", revision_file)
        sync_folder(self.path)
        self.lease.write(self.path / "zarr.json", root_file)

    def _update_attributes(self) -> None:
        """Save the manifest (the store's description of its study) in the root.

        This must precede writing the chunks, because a reader learns from the manifest which of a
        chunk's values each method has.
        """
        root = json.loads(read_uncached(self.path / "zarr.json"))
        root["attributes"].pop("kept", None)  # optional, so `update` may not overwrite it
        root["attributes"].update(self.manifest.attributes())
        self.lease.write(self.path / "zarr.json", json.dumps(root, indent=2).encode())

    def _move_pieces_to_arrays(self) -> None:
        """Write every block that a piece overlaps. Then remove the pieces and unfinished files."""
        blocks: set[tuple[int, int]] = set()  # each is a cell's number and a block's number in it
        for key, parts in self.store.parts.items():
            cell = self.manifest.grid.numbers.get(key)
            if cell is not None:
                for part in parts:
                    blocks.update((cell, number) for number in self.manifest.blocks_over(part.reps))
        (self.path / SECONDS_ARRAY).mkdir(exist_ok=True)  # a store of format 1 lacks this folder
        for cell, number in sorted(blocks):
            has_written = self._write_block(cell, number)
            self.on_progress(has_written)
        for piece_path in self.store.pieces:
            self.lease.remove(piece_path)
        for folder in (self.path / INTERNAL_FOLDER, pieces_folder(self.path)):
            for name in list_folder(folder):
                if name.endswith(DRAFT_SUFFIX):  # if its writer is alive, it writes the file again
                    self.lease.remove(folder / name)

    def _write_block(self, cell: int, number: int) -> bool:
        """Write a block's chunks and check them. Return False if there was nothing new to write."""
        block = self.store.read(cell, self.manifest.block_reps(number))
        was_written = self.arrays.has_block(cell, number)
        old_block = self._read_if_intact(cell, number) if was_written else None
        # Comparing statuses is enough: a result is replaced only when a success replaces a failure.
        is_up_to_date = old_block is not None and np.array_equal(old_block.status, block.status)
        is_empty = not block.status.any()  # every status is NOT_RUN, which is 0
        if is_up_to_date or is_empty:
            return False
        keys = chunk_keys(self.manifest, cell, number)
        if was_written and old_block is None:
            # The block is damaged. It must not count as written while it is only half repaired.
            self.lease.remove(self.path / keys["status"])
        for array, key in keys.items():  # the status comes last, and makes the block count
            data = encode_chunk(block, array)
            if data is not None:
                self.lease.write(self.path / key, data)
        if was_written and not block.messages:
            self.lease.remove(self.path / keys["message"])
        read_back = self._read_if_intact(cell, number)
        if read_back is None or not _is_same_block(block, read_back):
            raise DamagedFile(self.path / keys["status"])
        return True

    def _read_if_intact(self, cell: int, number: int) -> ResultBlock | None:
        with suppress(DamagedFile):
            return self.arrays.read_block(cell, number, self.manifest.layout.result_dims)
        return None


def _is_covered(results: MethodResults, others: list[MethodResults]) -> bool:
    """Return whether `others` hold every replication of `results`, for the same method.

    A success in `results` is covered only by a success, and not by a failure.
    """
    same_method = [other for other in others if other.method == results.method]
    if not same_method:
        return False
    reps = np.concatenate([other.reps for other in same_method])
    successes = np.concatenate([other.successes for other in same_method])
    return bool(np.isin(results.reps, reps).all() and np.isin(results.successes, successes).all())


def _is_same_block(block: ResultBlock, other: ResultBlock) -> bool:
    """Return whether two blocks have the same statuses, messages and values. Times may differ."""
    return (
        np.array_equal(block.status, other.status)
        and block.messages == other.messages
        and all(
            np.array_equal(values, other.values[name], equal_nan=True)
            for name, values in block.values.items()
        )
    )
