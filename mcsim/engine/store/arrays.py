"""Reading and encoding the chunks of a store's zarr arrays.

A store has an array for each result, and two more: `status` and `message`. A *block* is some
consecutive replications of one cell, and is one chunk file in each array. It is identified by its
`cell` and its `number` within that cell. `compaction.py` writes the status chunk last, so a block's
results count only if that chunk exists. They also count only if all its chunks are those that the
block's *record* lists (see `block_records.py`). The *root* is the store's top zarr.json.

Stored format: do not change the chunks' little-endian bytes. Existing stores have them, and plain
zarr reads them by what `metadata.py` declares.

docs/glossary.md defines store, result, cell, replication and revision.
"""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from numcodecs import VLenUTF8

from mcsim.common.shared_files import exists, list_folder, open_uncached
from mcsim.engine.store.array_names import ArrayNames
from mcsim.engine.store.block_records import (
    RECORDS_FOLDER,
    BlockRecord,
    Checksums,
    RecordFile,
    read_record,
)
from mcsim.engine.store.files import (
    DamagedFile,
    ResultsMoved,
    checksum_of,
    compress,
    decompress,
    read_checksum,
)
from mcsim.engine.store.inventory import (
    inventory_from_records,
    inventory_path,
    read_inventory,
    root_digest,
    study_digest,
)
from mcsim.engine.store.manifest import Manifest, damaged_description_error, root_attributes
from mcsim.engine.study.results import FAILED, NOT_RUN, WARNED, ResultBlock

BlockId = tuple[int, int]  # a cell's number, and a block's number within that cell
_FIRST_FORMAT_WITH_RECORDS = 3


class StoredArrays:
    """A reader of a store's arrays, as they were laid out when this object was created.

    The root describes the arrays, and `manifest` is its parsed form. If another process later
    replaces that file, reading raises `ResultsMoved`.

    Attributes
    ----------
    revision : the revision under which the arrays were laid out.
    inventory : see `inventory.py`. If `has_lost_inventory`, it was rebuilt from the records.
    states : the inventory's states whose blocks suit the root. Empty in formats 1 and 2.
    is_mismatched : whether the root, the inventory and the revisions come from different stores, or
        from different states of one. Nothing in the arrays can then be trusted.
    checked_blocks : the blocks that have been read without damage, with or without their values.
    fully_read_blocks : those of them of which all values have been read.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        list_folder(path)  # this makes NFS forget a root zarr.json that has since been replaced
        # Take the stamps before reading, so that a change during the reads is noticed.
        self._root_stamp = _stamp(path / "zarr.json")
        self._inventory_stamp = _stamp(inventory_path(path))
        self.attributes = root_attributes(path)
        self.manifest = Manifest.of(self.attributes, path / "zarr.json")
        self.names = ArrayNames(self.manifest, self.attributes["mcsim_format"])
        self._clashes = self.names.clashes_in(path)

        root = root_digest(self.attributes)
        saved_inventory = read_inventory(path)
        self.has_lost_inventory = saved_inventory is None
        self.inventory = saved_inventory or inventory_from_records(path, self.manifest, root)
        if self.has_lost_inventory and self._inventory_stamp and not self.inventory.states:
            raise damaged_description_error(inventory_path(path))
        self.revision = self.inventory.revision
        self.states = self.inventory.states_up_to(root)
        self.is_mismatched = bool(self.manifest.block) and not self._do_descriptions_agree()

        self._record_names = set(list_folder(path / RECORDS_FOLDER))
        self._block_names: set[str] = set()  # their status chunks', once `list_blocks` has run
        self.checked_blocks: set[BlockId] = set()
        self.fully_read_blocks: set[BlockId] = set()

    def _do_descriptions_agree(self) -> bool:
        """Return whether the inventory was written for this root, and for these revisions."""
        if self.states:
            state = self.states[-1]
            study = study_digest(self.path, state.revision)
            return not (study and state.study) or study == state.study
        # The revision 0 marks arrays that were there before the folder `__mcsim`.
        needs_states = (
            self.attributes["mcsim_format"] >= _FIRST_FORMAT_WITH_RECORDS and self.revision > 0
        )
        return not (needs_states or self.inventory.states)

    @property
    def is_usable(self) -> bool:
        """Whether there are arrays, and their description can be trusted."""
        return bool(self.manifest.block) and not self.is_mismatched  # 0 means "no arrays"

    def list_blocks(self, has_pieces: bool) -> None:
        """Find out which blocks have been written. `has_block` needs this.

        `has_pieces` says whether the store had pieces after this object was created. If it had
        none, no block was half written, so a block with a record has lost its status chunk.
        """
        if self.is_usable:
            self._block_names = set() if has_pieces else set(self._record_names)
            for folder in self.names.folders_to_search("status"):
                self._block_names.update(list_folder(self.path / folder))

    def check_unmoved(self) -> None:
        """Raise `ResultsMoved` if the arrays' description has been replaced since it was read."""
        if _stamp(self.path / "zarr.json") != self._root_stamp:
            raise ResultsMoved

    def check_unchanged(self) -> None:
        """Raise `ResultsMoved` if the root or the inventory has been replaced since it was read."""
        self.check_unmoved()
        list_folder(inventory_path(self.path).parent)  # for NFS, as in `__init__`
        if _stamp(inventory_path(self.path)) != self._inventory_stamp:
            raise ResultsMoved

    def has_block(self, cell: int, number: int) -> bool:
        """Return whether a block had been written when `list_blocks` was called."""
        if not self._block_names:
            return False
        return self.names.block_chunk("status", cell, number) in self._block_names

    def written_blocks(self) -> Iterator[BlockId]:
        """Yield each block that had been written when `list_blocks` was called."""
        if self._block_names:
            for cell in range(len(self.manifest.cells)):
                for number in range(self.manifest.blocks_per_cell):
                    if self.has_block(cell, number):
                        yield cell, number

    def chunk_path(self, array: str, cell: int, number: int) -> Path:
        """Return where a block's chunk in an array belongs."""
        return self.path / array / self.names.block_chunk(array, cell, number)

    def record_path(self, cell: int, number: int) -> Path:
        """Return where a block's record belongs."""
        return self.path / RECORDS_FOLDER / self.names.block_chunk("status", cell, number)

    def read_block(self, cell: int, number: int, results: Collection[str]) -> ResultBlock:
        """Read a block, with the values of only the named `results`.

        Raises `DamagedFile` if a chunk is missing, spoilt or not the block's own. But if the arrays
        have changed meanwhile, that would explain any failure, and `ResultsMoved` is raised.
        """
        record = None
        try:
            seconds, record = self._read_record(cell, number)
            block = self._read_chunks(cell, number, results, record)
        except DamagedFile:
            self.check_unchanged()
            # A compaction that adds to a block replaces the record first, and then the chunks.
            list_folder(self.path / RECORDS_FOLDER)  # for NFS, as in `__init__`
            if record != self._read_record(cell, number).record:
                raise ResultsMoved from None
            raise
        self.check_unmoved()
        block.seconds[...] = seconds
        self.checked_blocks.add((cell, number))
        if len(block.values) == len(self.manifest.layout.result_dims):
            self.fully_read_blocks.add((cell, number))
        return block

    def _read_record(self, cell: int, number: int) -> RecordFile:
        """Read a block's times and record. Raises `DamagedFile` unless they suit these arrays."""
        path = self.record_path(cell, number)
        try:
            saved = read_record(path, self.manifest)
        except DamagedFile:
            if self.states:
                raise
            return RecordFile(np.array(np.nan), None)  # the older formats can do without the file
        record = saved.record
        if record and record.revision != self.revision:
            raise DamagedFile(path)
        if self.states and not (record and record.token in (state.token for state in self.states)):
            raise DamagedFile(path)
        return saved

    def _read_chunks(
        self, cell: int, number: int, results: Collection[str], record: BlockRecord | None
    ) -> ResultBlock:
        manifest = self.manifest
        sizes = {name: size for name, size in manifest.layout.sizes.items() if name in results}
        block = ResultBlock.empty(manifest.block_reps(number), len(manifest.methods), sizes)
        chunks = _BlockChunks(self, cell, number, record)
        chunks.read_into(block.status, "status")
        if self._clashes and not record:  # nothing says which array a shared chunk belongs to
            raise DamagedFile(self.path / self._clashes[0][-1])
        for name in manifest.layout.result_dims:
            if name in block.values:
                chunks.read_into(block.values[name], name)
            elif (cell, number) not in self.checked_blocks:
                chunks.check(name)  # any wrong chunk makes the block damaged, even an unwanted one
        for values in block.values.values():
            # Trust the status: a killed compaction can have written the values but not the status.
            values[(block.status == NOT_RUN) | (block.status == FAILED)] = np.nan
        if with_message := np.argwhere(block.status >= WARNED).tolist():  # warned or failed
            messages = VLenUTF8().decode(chunks.read("message")).reshape(block.status.shape)
            for row, method in with_message:
                block.messages[row, method] = messages[row, method]
        return block

    def open_chunk(self, array: str, cell: int, number: int) -> IO[bytes]:
        """Open a block's chunk in an array. Raises `DamagedFile` if there is none."""
        name = self.names.block_chunk(array, cell, number)
        for folder in self.names.folders_to_search(array):
            with suppress(FileNotFoundError):
                return open_uncached(self.path.joinpath(folder, name))
        raise DamagedFile(self.chunk_path(array, cell, number))

    def checksums_on_disk(self, cell: int, number: int) -> Checksums:
        """Return the checksums of the chunks that a block has now."""
        checksums = {}
        for array in self.names.with_blocks:
            with suppress(DamagedFile), self.open_chunk(array, cell, number) as file:
                checksums[array] = read_checksum(file)
        return checksums

    def damaged_chunks(self, cell: int, number: int) -> list[Path]:
        """Return all damaged files of a block, whereas `read_block` stops at the first."""
        damaged: list[Path] = []
        try:
            record = self._read_record(cell, number).record
        except DamagedFile as damage:
            damaged.append(damage.args[0])
            record = None
        arrays = ["status", *self.manifest.layout.result_dims]
        if record:
            has_messages = "message" in record.checksums
        else:
            has_messages = exists(self.chunk_path("message", cell, number))
        chunks = _BlockChunks(self, cell, number, record)
        for array in [*arrays, "message"] if has_messages else arrays:
            try:
                chunks.read(array)
            except DamagedFile as damage:
                damaged.append(damage.args[0])
        return damaged


class _BlockChunks:
    """Reads the chunks of one block, and compares them with its record. Read the status first.

    Each method raises `DamagedFile` for a chunk that is missing, spoilt or not in the record.
    """

    def __init__(
        self, arrays: StoredArrays, cell: int, number: int, record: BlockRecord | None
    ) -> None:
        self._arrays = arrays
        self._block = cell, number
        self._record = record
        self._status_checksum = ""

    def check(self, array: str) -> None:
        """Check a chunk by its last bytes alone, which are its checksum."""
        with self._arrays.open_chunk(array, *self._block) as file:
            self._compare(array, read_checksum(file))

    def read(self, array: str) -> bytes:
        """Return a chunk's decompressed content."""
        with self._arrays.open_chunk(array, *self._block) as file:
            stored = file.read()
        if array == "status":
            self._status_checksum = checksum_of(stored)
        self._compare(array, checksum_of(stored))
        return decompress(stored, self._path(array))

    def read_into(self, target: np.ndarray, array: str) -> None:
        """Fill `target` with a chunk's numbers."""
        data = self.read(array)
        if len(data) != target.nbytes:
            raise DamagedFile(self._path(array))
        target[...] = np.frombuffer(data, target.dtype.newbyteorder("<")).reshape(target.shape)

    def _compare(self, array: str, checksum: str) -> None:
        if self._record and not self._record.allows(array, checksum, self._status_checksum):
            raise DamagedFile(self._path(array))

    def _path(self, array: str) -> Path:
        return self._arrays.chunk_path(array, *self._block)


def _stamp(path: Path) -> tuple[int, ...]:
    """Return numbers that change whenever a file is replaced, or none if it does not exist."""
    try:
        with open_uncached(path) as file:
            stat = os.fstat(file.fileno())
    except (FileNotFoundError, NotADirectoryError):
        return ()
    return stat.st_ino, stat.st_mtime_ns, stat.st_size


def encode_chunk(block: ResultBlock, array: str) -> bytes | None:
    """Return the bytes of a block's chunk in one array. An empty `message` chunk is None."""
    if array == "message":
        if not block.messages:
            return None
        messages = np.full(block.status.shape, "", object)
        for position, message in block.messages.items():
            messages[position] = message
        return compress(bytes(VLenUTF8().encode(messages.ravel())))
    values = block.status if array == "status" else block.values[array]
    return compress(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())
