"""Compaction: moving the results in a store's pieces into its zarr arrays.

A *piece* is a file in which a run first saves results. A *block* is consecutive replications of one
cell, and is one chunk of each array. The *root* is the store's top zarr.json, which describes the
arrays. Each block has a *record* of its chunks (see `block_records.py`), which the *inventory*
links to the root (see `inventory.py`). docs/glossary.md defines store, study, cell, driver and
revision.

The driver calls `compact` at the end of a run. `compact` runs whichever of these stages the store
needs, and reads the store again after each:

1. If the arrays no longer fit the study, copy their results into pieces and discard the arrays.
2. If there are no arrays, create empty ones.
3. If the arrays are of format 1 or 2, give each block a record.
4. If the root's attributes or the inventory are out of date, update them.
5. If the arrays' own descriptions or labels are damaged, write them again.
6. Write the pieces' results into the arrays, remove damaged blocks, and remove the pieces.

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
    unique_name,
)
from mcsim.engine.store import repair
from mcsim.engine.store.array_names import CHUNK_NAME, ArrayNames, describe_clash
from mcsim.engine.store.arrays import BlockId, StoredArrays, encode_chunk
from mcsim.engine.store.block_records import RECORDS_FOLDER, BlockRecord, encode_record
from mcsim.engine.store.damage import damaged_metadata
from mcsim.engine.store.files import INTERNAL_FOLDER, DamagedFile, ResultsMoved, checksum_of
from mcsim.engine.store.inventory import ArraysState, inventory_path, root_digest, study_digest
from mcsim.engine.store.lease import CompactionLease, hold_lease
from mcsim.engine.store.manifest import RootAttributes, group_file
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
from mcsim.errors import InputError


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
        self.names = ArrayNames(self.manifest)
        self.lease = lease
        self.on_progress = on_progress

    def run_next_stage(self) -> bool:
        """Run the stage that the store needs next, and return whether it was the last."""
        self.manifest.layout.check_names(self.manifest.grid.names)
        if not self.arrays.manifest.block:  # a block size of 0 means that there are no arrays
            self._lay_out_arrays()
        elif not self.store.arrays_fit or self.names.unprefixed != self.arrays.names.unprefixed:
            self._move_arrays_to_pieces()
        elif not self.arrays.states:
            self._add_records()
        elif self._is_description_outdated():
            self._update_description()
        elif damaged_metadata(self.arrays):
            self._restore_metadata()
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
        arrays = self.names.with_blocks + self.names.coordinates
        for name in list_folder(self.path):
            if name != INTERNAL_FOLDER and _is_array(self.path / name):
                self.lease.remove(self.path / name)
        self.lease.remove(self.path / RECORDS_FOLDER)
        for folder in [RECORDS_FOLDER, *arrays]:  # where case is ignored, two may be one folder
            self.lease.make_folder(self.path / folder)
        self._refuse_clashes()

        files = metadata_files(self.manifest, self.names.unprefixed)
        root_file = files.pop("zarr.json")
        for key, data in files.items():
            self.lease.write(self.path / key, data)
        self._write_inventory(
            self.store.revision.number, [self._new_state(self.manifest.attributes())]
        )
        self.lease.write(self.path / "zarr.json", root_file)

    def _refuse_clashes(self) -> None:
        """Raise `InputError` if arrays would overwrite each other on this file system."""
        if clashes := self.names.clashes_in(self.path):
            raise InputError(
                f"{self.path}: {describe_clash(clashes[0])}. The results are saved, and mcsim can "
                "read them, but plain xarray cannot"
            )

    def _new_state(self, attributes: RootAttributes) -> ArraysState:
        """Return a state for a root with these attributes, and for the latest revision."""
        revision = self.store.revision.number
        study = study_digest(self.path, revision)
        return ArraysState(unique_name(), root_digest(attributes), revision, study)

    def _write_inventory(self, revision: int, states: list[ArraysState]) -> None:
        inventory = replace(self.arrays.inventory, revision=revision, states=states)
        self.lease.write(inventory_path(self.path), inventory.encode())

    def _add_records(self) -> None:
        """Give each intact block a record. Write the inventory, which demands them, last."""
        state = self._new_state(self.arrays.attributes)
        self.lease.make_folder(self.path / RECORDS_FOLDER)
        for cell, number in self.arrays.written_blocks():
            if block := self._read_if_intact(cell, number):
                checksums = self.arrays.checksums_on_disk(cell, number)
                if not block.messages:
                    checksums.pop("message", None)
                record = BlockRecord(self.arrays.revision, state.token, checksums, earlier={})
                self._write_record(cell, number, block, record)
            self.on_progress(False)
        self._write_inventory(self.arrays.revision, [state])

    def _write_record(
        self, cell: int, number: int, block: ResultBlock, record: BlockRecord
    ) -> None:
        path = self.arrays.record_path(cell, number)
        self.lease.write(path, encode_record(block.seconds, record))

    def _is_description_outdated(self) -> bool:
        return (
            not self.manifest.attributes().items() <= self.arrays.attributes.items()
            or self.arrays.has_lost_inventory
            or self.arrays.states[-1].revision != self.store.revision.number
        )

    def _update_description(self) -> None:
        """Add a state to the inventory, and then save the study's description in the root.

        This must precede writing the chunks, because a reader learns from the manifest which of a
        chunk's values each method has.
        """
        attributes = self.manifest.attributes()
        states = [*self.arrays.states, self._new_state(attributes)]
        self._write_inventory(self.arrays.revision, states)
        if not attributes.items() <= self.arrays.attributes.items():
            root = json.loads(read_uncached(self.path / "zarr.json"))
            root["attributes"].pop("kept", None)  # optional, so `update` may not overwrite it
            root["attributes"].update(attributes)
            self.lease.write(self.path / "zarr.json", json.dumps(root, indent=2).encode())

    def _restore_metadata(self) -> None:
        repair.restore_metadata(self.arrays, self.lease)
        self._refuse_clashes()
        if still_damaged := damaged_metadata(StoredArrays(self.path)):
            raise DamagedFile(still_damaged[0])

    def _move_pieces_to_arrays(self) -> None:
        """Write every block that a piece overlaps. Then remove the pieces and unfinished files."""
        self._refuse_clashes()
        blocks: set[BlockId] = set()
        for key, parts in self.store.parts.items():
            cell = self.manifest.grid.numbers.get(key)
            if cell is not None:
                for part in parts:
                    blocks.update((cell, number) for number in self.manifest.blocks_over(part.reps))
        self.lease.make_folder(self.path / RECORDS_FOLDER)
        repair.return_misplaced_chunks(self.arrays, self.lease)
        for cell, number in sorted(blocks.union(self.arrays.written_blocks())):
            old_block = self._read_or_discard(cell, number)
            has_written = (cell, number) in blocks and self._write_block(cell, number, old_block)
            self.on_progress(has_written)
        repair.remove_stray_chunks(self.arrays, self.lease)
        repair.update_archive(self.arrays, self.store.revision, self.lease)
        for piece_path in self.store.pieces:
            self.lease.remove(piece_path)
        for folder in (self.path / INTERNAL_FOLDER, pieces_folder(self.path)):
            for name in list_folder(folder):
                if name.endswith(DRAFT_SUFFIX):  # if its writer is alive, it writes the file again
                    self.lease.remove(folder / name)

    def _read_or_discard(self, cell: int, number: int) -> ResultBlock | None:
        """Return a block if it is written and intact. If it is damaged, remove its status chunk.

        A damaged block must not count as written while it is half repaired. And if no run computes
        it again, as in a cell that is left out, plain xarray must not show it as done.
        """
        if not self.arrays.has_block(cell, number):
            return None
        block = self._read_if_intact(cell, number)
        if block is None:
            self.lease.remove(self.arrays.chunk_path("status", cell, number))
        return block

    def _write_block(self, cell: int, number: int, old_block: ResultBlock | None) -> bool:
        """Write a block's chunks and check them. Return False if there was nothing new to write."""
        block = self.store.read(cell, self.manifest.block_reps(number))
        # Comparing statuses is enough: a result is replaced only when a success replaces a failure.
        is_up_to_date = old_block is not None and np.array_equal(old_block.status, block.status)
        is_empty = not block.status.any()  # every status is NOT_RUN, which is 0
        if is_up_to_date or is_empty:
            return False
        chunks = {
            array: data for array in self.names.with_blocks if (data := encode_chunk(block, array))
        }
        record = BlockRecord(
            self.arrays.revision,
            self.arrays.states[-1].token,
            checksums={array: checksum_of(data) for array, data in chunks.items()},
            earlier=self.arrays.checksums_on_disk(cell, number) if old_block else {},
        )
        self._write_record(cell, number, block, record)
        for array, data in chunks.items():  # the status comes last, and makes the block count
            self.lease.write(self.arrays.chunk_path(array, cell, number), data)
        if record.earlier:
            self._write_record(cell, number, block, record._replace(earlier={}))
        read_back = self._read_if_intact(cell, number)
        if read_back is None or not _is_same_block(block, read_back):
            raise DamagedFile(self.arrays.chunk_path("status", cell, number))
        return True

    def _read_if_intact(self, cell: int, number: int) -> ResultBlock | None:
        with suppress(DamagedFile):
            return self.arrays.read_block(cell, number, self.manifest.layout.result_dims)
        return None


def _is_array(folder: Path) -> bool:
    """Return whether a folder holds a zarr array, even one that has lost its zarr.json."""
    return any(
        name == "zarr.json" or (name.startswith("c.") and CHUNK_NAME.fullmatch(name))
        for name in list_folder(folder)
    )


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
