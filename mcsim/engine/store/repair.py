"""Repairs of a store that need no computing. A compaction makes them, through its lease.

`damage.py` finds the files. Each repair may be killed at any point, and is then made again by the
next compaction. The *root* is the store's top zarr.json, which describes the arrays.

docs/glossary.md defines store, block, compaction, revision and archive.
"""

import json
from dataclasses import replace

from mcsim.common.shared_files import read_uncached
from mcsim.engine.store import archive
from mcsim.engine.store.arrays import StoredArrays
from mcsim.engine.store.block_records import RECORDS_FOLDER
from mcsim.engine.store.damage import misplaced_chunks, stray_chunks
from mcsim.engine.store.inventory import inventory_path
from mcsim.engine.store.lease import CompactionLease
from mcsim.engine.store.metadata import metadata_files
from mcsim.engine.store.revisions import Revision


def restore_metadata(arrays: StoredArrays, lease: CompactionLease) -> None:
    """Write the arrays' zarr.json and their labels again.

    All are written, since another version of zarr may describe the same arrays in other words.
    """
    files = metadata_files(arrays.manifest, arrays.names.unprefixed)
    described = json.loads(files.pop("zarr.json"))["consolidated_metadata"]
    for key, data in files.items():
        lease.make_folder((arrays.path / key).parent)
        lease.write(arrays.path / key, data)
    root = json.loads(read_uncached(arrays.path / "zarr.json"))
    if root.get("consolidated_metadata") != described:
        root["consolidated_metadata"] = described
        lease.write(arrays.path / "zarr.json", json.dumps(root, indent=2).encode())


def return_misplaced_chunks(arrays: StoredArrays, lease: CompactionLease) -> None:
    """Move each chunk that lies in another array's folder into its own."""
    for found, right in misplaced_chunks(arrays).items():
        lease.write(right, read_uncached(found))
        lease.remove(found)


def remove_stray_chunks(arrays: StoredArrays, lease: CompactionLease) -> None:
    """Remove the chunks and records of all blocks that have no status chunk now."""
    relisted = StoredArrays(arrays.path)
    relisted.list_blocks(has_pieces=True)  # so that a record alone does not count as a block
    strays = stray_chunks(relisted)
    # The records go last, so that a block is reported as damaged until all of it is gone.
    for path in sorted(strays, key=lambda path: path.parent == arrays.path / RECORDS_FOLDER):
        lease.remove(path)


def update_archive(arrays: StoredArrays, revision: Revision, lease: CompactionLease) -> None:
    """Write lost lists of opened files again, and note in the inventory what the archive has.

    A lost copy is not restored here. The run has done so if it could, when it saved its revision.
    """
    store = arrays.path
    for path, text in archive.lost_opened_lists(store, arrays.inventory).items():
        lease.make_folder(path.parent)
        lease.write(path, text.encode())
    copies = {archive.archived_path(store, file) for file in revision.files(store)}
    inventory = replace(
        arrays.inventory,
        copies=sorted(path.name for path in copies if archive.is_intact_copy(path)),
        opened_lists=archive.opened_list_texts(store, revision.number),
    )
    if inventory != arrays.inventory:
        lease.write(inventory_path(store), inventory.encode())
