"""Block records: for each block of a store, a file that says which chunks belong to the block.

A *block* is consecutive replications of one cell, and is one chunk in each array. A chunk's own
checksum shows that it is whole, but not that it is the right chunk: a copy that was cut off can
leave chunks of an earlier state of the store. So the block's record lists its chunks' checksums.

The file also holds the block's computing times, to keep the number of files down. It has the times'
bytes and then the record as JSON, compressed together. Format 2 has only the times.

Stored format: do not change this structure, `RECORDS_FOLDER`, or the fields of `BlockRecord`, which
are the JSON's keys. docs/glossary.md defines store, cell, revision and compaction.
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcsim.common.shared_files import read_uncached
from mcsim.engine.store.files import INTERNAL_FOLDER, DamagedFile, compress, decompress
from mcsim.engine.store.manifest import TIMING_BYTES, Manifest

RECORDS_FOLDER = f"{INTERNAL_FOLDER}/seconds"  # a record has the name of its block's status chunk

Checksums = dict[str, str]  # by array. A block without messages has no entry for `message`


class BlockRecord(NamedTuple):
    """Which chunks make up a block, and which state of the store they were written for."""

    revision: int  # the revision under which the arrays were laid out
    token: str  # that of the `ArraysState` (see `inventory.py`) in which the block was written
    checksums: Checksums
    earlier: Checksums  # while a compaction adds to the block, the chunks that it is replacing

    def allows(self, array: str, checksum: str, status_checksum: str) -> bool:
        """Return whether a chunk belongs to the block, given the block's status chunk.

        New chunks hold all the results of the earlier ones, so they suit the earlier status too.
        Earlier chunks do not suit the new status.
        """
        if checksum == self.checksums.get(array):
            return True
        return status_checksum == self.earlier.get("status") and checksum == self.earlier.get(array)


class RecordFile(NamedTuple):
    """The content of a block's file in `RECORDS_FOLDER`."""

    seconds: np.ndarray  # as in `ResultBlock`
    record: BlockRecord | None  # None in format 2


def encode_record(seconds: np.ndarray, record: BlockRecord) -> bytes:
    """Return the bytes of a block's file."""
    return compress(seconds.astype("<f4").tobytes() + json.dumps(record._asdict()).encode())


def read_record(path: Path, manifest: Manifest) -> RecordFile:
    """Read a block's file. Raises `DamagedFile` if it is missing, spoilt or of other arrays."""
    shape = manifest.block, len(manifest.methods), 2
    times_end = manifest.block * len(manifest.methods) * TIMING_BYTES
    try:
        data = decompress(read_uncached(path), path)
        seconds = np.frombuffer(data[:times_end], "<f4").reshape(shape)
        record = BlockRecord(**json.loads(data[times_end:])) if data[times_end:] else None
    except (FileNotFoundError, ValueError, TypeError):
        raise DamagedFile(path) from None
    return RecordFile(seconds, record)
