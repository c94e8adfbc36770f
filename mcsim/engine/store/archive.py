"""The archive: a store's copies of the study's files, and the records of which files those are.

Each copy is named by its digest, and is never changed. There are two kinds of record:

- A *snapshot* lists the files that were known when a revision (a version of the study) began.
- A *list of opened files* (`opened_list` in names) adds files that replications opened later. It is
  a small JSON file. It is saved first, and the results that depend on those files afterwards.
  A compaction puts its text into the inventory too (see `inventory.py`), in case the file is lost.

A submitted Slurm job has such copies too, in a folder of its own. The job then runs the study as
it was when it was submitted. docs/glossary.md defines store, study and replication.

Stored format: do not change the file and folder names in this module, or the keys of `_FileRecord`
and `SnapshotRecord`. The files of existing stores would no longer be found.
"""

import json
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypedDict

from mcsim.common.shared_files import list_folder, read_uncached, write_durably
from mcsim.engine.store.files import INTERNAL_FOLDER
from mcsim.engine.store.inventory import Inventory, read_inventory
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile, Stamp, digest
from mcsim.errors import InputError

# An experiment that was built in Python has no file, so it is archived as a pickle of this name.
PICKLED_STUDY = "study.pickle"

# This must match the names that `_copy_name` gives, and no unfinished file.
COPY_NAME = re.compile(r"[0-9a-f]{16}-.*")
# This must match the names that `write_opened_list` gives.
_OPENED_LIST_NAME = re.compile(r"(?P<revision>\d+)-[0-9a-f]+\.json")


class _FileRecord(TypedDict):
    """A `SourceFile` as it is saved in JSON: without its content. The keys are its field names."""

    name: str  # the path from the study's folder
    path: str  # the absolute path
    role: FileRole  # code, data, output or a mere record. It is read back as a plain string
    digest: str
    stamp: Stamp  # the size and modification time. It is read back as a list
    is_late: bool  # first used during a replication, and not when the study was imported
    opened_as: str  # the path from the working folder, if the study opened the file by that path


class SnapshotRecord(TypedDict):
    """A `Snapshot` as it is saved in JSON: only the files that were used, without contents."""

    home: str  # the study's folder
    cwd: str  # the working folder in which the study runs
    folders: list[str]  # the folders from which the study's modules are imported
    files: list[_FileRecord]


def copies_folder(store: Path) -> Path:
    """Return the folder that holds a store's copies of files."""
    return store / INTERNAL_FOLDER / "files"


def archived_path(store: Path, file: SourceFile) -> Path:
    """Return the path of a store's copy of `file`. The copy need not exist."""
    return copies_folder(store) / _copy_name(file)


def _copy_name(file: SourceFile) -> str:
    # Do not change this name, not even its lengths: a saved copy is found only by recomputing it.
    name = f"{file.digest[:16]}-{os.path.basename(file.name)[-80:]}"
    return re.sub(r"[^A-Za-z0-9_.-]", "_", name)


def save_copies(folder: Path, files: Iterable[SourceFile]) -> None:
    """Save a copy of each file whose `content` is set, unless `folder` has an intact copy."""
    folder.mkdir(parents=True, exist_ok=True)
    saved = set(list_folder(folder))
    for file in files:
        if file.content is None:
            continue
        if _copy_name(file) not in saved or with_content(folder, file).content is None:
            write_durably(folder / _copy_name(file), [file.content])


def with_content(folder: Path, file: SourceFile) -> SourceFile:
    """Return `file` with the content of its copy in `folder`.

    The content is None if the copy is missing or damaged.
    """
    try:
        content = read_uncached(folder / _copy_name(file))
    except OSError:
        return replace(file, content=None)
    return replace(file, content=content if digest(content) == file.digest else None)


def with_code(store: Path, files: Iterable[SourceFile]) -> list[SourceFile]:
    """Return recorded files, giving each file of source code the content of the store's copy."""
    folder = copies_folder(store)
    return [with_content(folder, file) if file.role is FileRole.CODE else file for file in files]


def is_intact_copy(path: Path) -> bool:
    """Return whether a copy exists, and has the digest with which its name starts."""
    try:
        return path.name.startswith(digest(read_uncached(path))[:16])
    except FileNotFoundError:
        return False


def snapshot_to_json(snapshot: Snapshot) -> SnapshotRecord:
    """Return a snapshot in the form in which it is saved."""
    return {
        "home": snapshot.home,
        "cwd": snapshot.cwd,
        "folders": snapshot.folders,
        "files": list(map(_file_to_json, snapshot.files.values())),
    }


def snapshot_from_json(record: SnapshotRecord) -> Snapshot:
    """Rebuild a saved snapshot. Its files have no content yet."""
    files = {file.path: file for file in map(_file_from_json, record["files"])}
    return Snapshot(record["home"], record["cwd"], record["folders"], files)


def _file_to_json(file: SourceFile) -> _FileRecord:
    return {
        "name": file.name,
        "path": file.path,
        "role": file.role,
        "digest": file.digest,
        "stamp": file.stamp,
        "is_late": file.is_late,
        "opened_as": file.opened_as,
    }


def _file_from_json(record: _FileRecord) -> SourceFile:
    size, written_at = record["stamp"]
    return replace(SourceFile(**record), role=FileRole(record["role"]), stamp=(size, written_at))


def opened_lists_folder(store: Path) -> Path:
    """Return the folder that holds a store's lists of opened files."""
    return store / INTERNAL_FOLDER / "opened"


def write_opened_list(store: Path, revision: int, files: list[SourceFile]) -> None:
    """Archive files that the replications of a revision have opened, and save a list of them.

    The list is sorted, and named by its digest. So the jobs of a Slurm array that have opened the
    same files share one list.
    """
    save_copies(copies_folder(store), files)
    records = sorted(map(_file_to_json, files), key=lambda record: record["name"])
    content = json.dumps(records).encode()
    folder = opened_lists_folder(store)
    folder.mkdir(exist_ok=True)
    write_durably(folder / f"{revision}-{digest(content)[:16]}.json", [content])


def opened_list_names(store: Path, revision: int) -> list[str]:
    """Return the names of the lists of opened files, for this revision and all earlier ones."""
    names = {*list_folder(opened_lists_folder(store)), *_opened_lists_in_inventory(store)}
    matches = map(_OPENED_LIST_NAME.fullmatch, names)
    return sorted(match[0] for match in matches if match and int(match["revision"]) <= revision)


def read_opened_list(store: Path, name: str) -> list[SourceFile]:
    """Read one list of opened files. The files are returned without their contents."""
    path = opened_lists_folder(store) / name
    try:
        text = _intact_opened_list(path) or _opened_lists_in_inventory(store)[name]
        return list(map(_file_from_json, json.loads(text)))
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path}: this list of the study's files is damaged. Restore the list from a backup. "
            "If none of the study's files has been edited, you can delete the list instead"
        ) from None


def _intact_opened_list(path: Path) -> str | None:
    """Return a list's text, or None if it is missing or lacks the digest in its name."""
    try:
        content = read_uncached(path)
    except FileNotFoundError:
        return None
    return content.decode() if path.stem.endswith(digest(content)[:16]) else None


def _opened_lists_in_inventory(store: Path) -> dict[str, str]:
    return (read_inventory(store) or Inventory()).opened_lists


def opened_list_texts(store: Path, revision: int) -> dict[str, str]:
    """Return the text of each intact list of opened files up to a revision, by the list's name."""
    folder = opened_lists_folder(store)
    texts = {
        name: _intact_opened_list(folder / name) for name in opened_list_names(store, revision)
    }
    return {name: text for name, text in texts.items() if text}


def lost_opened_lists(store: Path, inventory: Inventory) -> dict[Path, str]:
    """Return the inventory's text of each list of opened files that is missing or spoilt."""
    folder = opened_lists_folder(store)
    return {
        folder / name: text
        for name, text in inventory.opened_lists.items()
        if _OPENED_LIST_NAME.fullmatch(name) and not _intact_opened_list(folder / name)
    }


def save_submitted(folder: Path, snapshot: Snapshot) -> None:
    """Save the files that a submitted job needs.

    These are the files that the study has used, and its *candidates*: files that it may use later.
    """
    everything = replace(snapshot, files=snapshot.candidates | snapshot.files)
    save_copies(folder, everything.files.values())
    write_durably(folder / "index.json", [json.dumps(snapshot_to_json(everything)).encode()])


def load_submitted(folder: Path) -> Snapshot:
    """Load what `save_submitted` saved.

    Every file but the study's outputs is returned among the snapshot's `candidates`, so it counts
    as part of the study only once the job uses it.
    """
    try:
        saved = snapshot_from_json(json.loads(read_uncached(folder / "index.json")))
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder}: the submitted files are gone. Submit the job again") from None
    outputs = {path: file for path, file in saved.files.items() if file.role is FileRole.OUTPUT}
    candidates = {
        path: with_content(folder, file)
        for path, file in saved.files.items()
        if path not in outputs
    }
    return Snapshot(saved.home, saved.cwd, [], outputs, candidates)
