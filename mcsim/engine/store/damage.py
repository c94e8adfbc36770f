"""Finding a store's damaged and missing files. Nothing is written here.

Reading results finds the damage in the chunks and pieces that are read (see `Store.damaged`). This
module also looks at the others, and at the files that only plain xarray or a replay would miss.
`repair.py` puts right whatever needs no computing.

The *root* is the store's top zarr.json, which also has a copy of each array's zarr.json.
docs/glossary.md defines store, block, piece, compaction, revision and archive.
"""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mcsim.common.shared_files import list_folder, read_uncached
from mcsim.engine.store import archive
from mcsim.engine.store.array_names import CHUNK_NAME
from mcsim.engine.store.arrays import StoredArrays
from mcsim.engine.store.block_records import RECORDS_FOLDER
from mcsim.engine.store.files import DamagedFile, ResultsMoved
from mcsim.engine.store.inventory import inventory_path, revision_path
from mcsim.engine.store.metadata import coordinate_labels, holds_labels
from mcsim.engine.store.pieces import list_pieces
from mcsim.engine.store.revisions import read_revision
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.engine.usercode.snapshot import FileRole, SourceFile
from mcsim.errors import InputError


def damaged_files(store: Store) -> list[Path]:
    """Read every file of a store, and return those that are damaged, missing or out of place.

    The next run repairs them all, except an earlier revision and the copies that only it lists.
    """
    while True:
        fresh = Store(store.path, follows_moves=False)  # `store` may have read files long ago
        with suppress(ResultsMoved):
            found = _repairable_files(fresh, reads_all=True)
            found += _all_chunks_of_damaged_blocks(fresh)
            found += _damage_in_revisions(fresh)
            return sorted(set(found))


def repairable_files(store: Store, reads_all: bool = False) -> list[Path]:
    """Return the damaged or missing files that the next run puts right, one for each block.

    Unless `reads_all`, the chunks of values, the pieces and the archive's copies are not read, so a
    spoilt one may be missed. Blocks that `store` has read already are not read again.
    """
    while True:
        try:
            return list(dict.fromkeys(_repairable_files(store, reads_all)))
        except ResultsMoved:
            store = Store(store.path)


def _repairable_files(store: Store, reads_all: bool) -> list[Path]:
    arrays = store.arrays
    if arrays is None:
        return []
    _read_unchecked_blocks(store, arrays, reads_all)
    if reads_all:
        _read_pieces(store)
    found = list(store.damaged.values())
    if arrays.has_lost_inventory:
        found.append(inventory_path(store.path))
    if arrays.is_usable:
        found += damaged_metadata(arrays)
        found += misplaced_chunks(arrays).values()
        if not list_pieces(store.path):  # else a compaction may be between a block's chunks
            found += _settled_stray_chunks(arrays)
    found += _damage_in_archive(arrays, reads_all)
    arrays.check_unchanged()
    return found


def _read_unchecked_blocks(store: Store, arrays: StoredArrays, with_values: bool) -> None:
    """Read the blocks that `store` has not read yet, so that it records their damage."""
    manifest = arrays.manifest
    already_read = arrays.fully_read_blocks if with_values else arrays.checked_blocks
    results = manifest.layout.result_dims if with_values else ()
    for cell, number in arrays.written_blocks():
        if (cell, number) not in already_read:
            key = cell_key(manifest.cells[cell])
            list(store.results_in_arrays(key, manifest.block_reps(number), results))


def _read_pieces(store: Store) -> None:
    """Read all pieces, and record their damage in `store`."""
    for piece in store.pieces.values():
        for part in piece.parts:
            try:
                part.verify()
            except DamagedFile:
                store.damaged[part.path, part.offsets] = part.path


def _all_chunks_of_damaged_blocks(store: Store) -> list[Path]:
    arrays = store.arrays
    assert arrays
    damaged = [block for block in arrays.written_blocks() if block not in arrays.fully_read_blocks]
    return [path for block in damaged for path in arrays.damaged_chunks(*block)]


def damaged_metadata(arrays: StoredArrays) -> list[Path]:
    """Return the wrong or missing files among the arrays' zarr.json and the chunks of labels."""
    root = arrays.path / "zarr.json"
    names = arrays.names
    try:
        described = json.loads(read_uncached(root))["consolidated_metadata"]["metadata"]
        descriptions = {name: described[name] for name in names.with_blocks + names.coordinates}
    except (ValueError, KeyError, TypeError):
        return [root]
    damaged = []
    for name in descriptions:
        path = arrays.path / name / "zarr.json"
        # Arrays that share a folder also share this file, which can describe only one of them.
        allowed = [descriptions[other] for other in names.in_folder_of(name, arrays.path)]
        try:
            if json.loads(read_uncached(path)) not in allowed:
                damaged.append(path)
        except (FileNotFoundError, ValueError):
            damaged.append(path)
    for name, (_, labels) in coordinate_labels(arrays.manifest).items():
        path = arrays.path / name / names.coordinate_chunk(name)
        if labels and not holds_labels(path, descriptions[name].get("data_type"), labels):
            damaged.append(path)
    return damaged


def misplaced_chunks(arrays: StoredArrays) -> dict[Path, Path]:
    """Map each block's chunk that lies in another array's folder to where it belongs.

    That happens when a store is copied from a file system that ignores case to one that does not.
    """
    misplaced = {}
    for array in arrays.names.with_blocks:
        other_folders = arrays.names.folders_to_search(array)[1:]
        if not other_folders:
            continue
        absent = {arrays.names.block_chunk(array, *block) for block in arrays.written_blocks()}
        absent -= set(list_folder(arrays.path / array))
        for folder in other_folders:
            for name in sorted(absent.intersection(list_folder(arrays.path / folder))):
                misplaced[arrays.path / folder / name] = arrays.path / array / name
    # On a file system that ignores case, a chunk that is new since the first listing looks so too.
    return {found: right for found, right in misplaced.items() if not right.exists()}


def stray_chunks(arrays: StoredArrays) -> list[Path]:
    """Return the chunks and records that belong to no written block, but that xarray might read.

    A copy over an earlier state of the store leaves them, and so does a killed compaction.
    """
    names = arrays.names
    blocks = list(arrays.written_blocks())
    expected = {name: {names.coordinate_chunk(name)} for name in names.coordinates}
    for array in names.with_blocks:
        expected[array] = {names.block_chunk(array, *block) for block in blocks}
    message_files = set(list_folder(arrays.path / "message"))
    for block in blocks:
        name = names.block_chunk("message", *block)
        with suppress(DamagedFile):
            if name in message_files and not arrays.read_block(*block, ()).messages:
                expected["message"].remove(name)

    expected_in_folder = {RECORDS_FOLDER: expected["status"]}
    for array in expected:
        sharing = names.in_folder_of(array, arrays.path)
        expected_in_folder[array] = {name for other in sharing for name in expected[other]}
    return [
        arrays.path / folder / name
        for folder, expected_names in expected_in_folder.items()
        for name in sorted(list_folder(arrays.path / folder))
        if name not in expected_names and CHUNK_NAME.fullmatch(name)
    ]


def _settled_stray_chunks(arrays: StoredArrays) -> list[Path]:
    """Return the stray chunks, unless a run has written them since the blocks were listed."""
    strays = stray_chunks(arrays)
    if not strays or list_pieces(arrays.path):
        return []
    relisted = StoredArrays(arrays.path)
    relisted.list_blocks(has_pieces=False)
    if list(relisted.written_blocks()) != list(arrays.written_blocks()):
        raise ResultsMoved
    return strays


def _damage_in_archive(arrays: StoredArrays, reads_copies: bool) -> list[Path]:
    """Return the copies and the lists of opened files that the inventory has, but the store not."""
    folder = archive.copies_folder(arrays.path)
    present = set(list_folder(folder))
    copies = [
        folder / name
        for name in arrays.inventory.copies
        if name not in present or (reads_copies and not archive.is_intact_copy(folder / name))
    ]
    return copies + list(archive.lost_opened_lists(arrays.path, arrays.inventory))


def _damage_in_revisions(store: Store) -> Iterator[Path]:
    """Yield the revisions that cannot be read, and the lost or spoilt files of the archive."""
    folder = archive.copies_folder(store.path)
    for name in list_folder(folder):
        if archive.COPY_NAME.fullmatch(name) and not archive.is_intact_copy(folder / name):
            yield folder / name
    files: list[SourceFile] = []
    for number in range(1, store.latest.number + 1):
        try:
            files += read_revision(store.path, number).snapshot.files.values()
        except InputError:
            yield revision_path(store.path, number)
    for name in archive.opened_list_names(store.path, store.latest.number):
        try:
            files += archive.read_opened_list(store.path, name)
        except InputError:
            yield archive.opened_lists_folder(store.path) / name
    present = set(list_folder(folder))
    for file in files:
        path = archive.archived_path(store.path, file)
        if file.role is FileRole.CODE and path.name not in present:  # only code always has a copy
            yield path
