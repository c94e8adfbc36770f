"""The values that a study's `prepare` function has returned, in one file for each cell.

The file also records the code and arguments that made the values, so that a later run can tell
whether they still hold. It depends on no revision, because a revision can be made only once all
cells are prepared. The values are a pickle, which only the commands that run the study load.

    a line of JSON    the fields of `PreparedCell`, except the last
    the pickle

Both are compressed together, with a checksum. A damaged file counts as missing, so `prepare` runs
again for its cell.

Stored format: do not change the folder's name, the files' names, or the JSON's keys.
docs/glossary.md defines store, study, cell, revision and snapshot.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mcsim.common.shared_files import list_folder, read_uncached, write_durably
from mcsim.engine.store import archive
from mcsim.engine.store.files import INTERNAL_FOLDER, DamagedFile, compress, decompress
from mcsim.engine.study.design import labels_as_text
from mcsim.engine.study.grid import CellLabels
from mcsim.engine.usercode.identity import StepIdentity
from mcsim.engine.usercode.snapshot import Snapshot, digest

_NAME_LENGTH = 24


class PreparedCell(NamedTuple):
    """What `prepare` has returned in one cell, and how it was called."""

    labels: CellLabels
    seeds: list[int]  # the study's seed, and whatever sets this cell's random numbers apart
    identity: StepIdentity  # the function and its arguments
    snapshot: Snapshot  # the study's files at the time
    watch: list[str]  # the patterns of the study's key `watch` at the time
    request: str | None  # the token of the Slurm job's `RerunRequest`, if it had one
    pickled: bytes  # the returned dict


def _folder(store: Path) -> Path:
    return store / INTERNAL_FOLDER / "prepared"


def file_name(labels: CellLabels) -> str:
    """Return the name of a cell's file."""
    return digest(labels_as_text(labels).encode())[:_NAME_LENGTH]


def save_prepared(store: Path, cell: PreparedCell) -> None:
    """Save a cell's values, in place of any earlier ones. The store must have a revision."""
    archive.save_copies(archive.copies_folder(store), cell.snapshot.files.values())
    header = cell._asdict() | {"snapshot": archive.snapshot_to_json(cell.snapshot)}
    del header["pickled"]
    content = compress(json.dumps(header).encode() + b"\n" + cell.pickled)
    _folder(store).mkdir(exist_ok=True)
    write_durably(_folder(store) / file_name(cell.labels), [content])


def read_all_prepared(store: Path) -> list[PreparedCell]:
    """Return the intact values of all cells."""
    names = [name for name in list_folder(_folder(store)) if len(name) == _NAME_LENGTH]
    return list(filter(None, (_read(_folder(store) / name) for name in names)))


def read_prepared(store: Path, labels: CellLabels) -> PreparedCell | None:
    """Return one cell's values, or None if they are missing or damaged."""
    name = file_name(labels)
    return _read(_folder(store) / name) if name in list_folder(_folder(store)) else None


def _read(path: Path) -> PreparedCell | None:
    with suppress(FileNotFoundError, DamagedFile):
        header_line, _, pickled = decompress(read_uncached(path), path).partition(b"\n")
        header = json.loads(header_line)
        header["snapshot"] = archive.snapshot_from_json(header["snapshot"])
        return PreparedCell(**header, pickled=pickled)
    return None
