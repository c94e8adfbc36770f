"""The study's files that a store carries, and those that wait with a job.

Each copy is named by its digest, and never changed. A revision lists the files that were known when
it began, and notes list those that its replications have opened since.
"""

import json
import os
import re
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mcsim.common.shared_files import list_folder, read_uncached, write_durably
from mcsim.engine.store.files import INTERNAL_FOLDER
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile, digest
from mcsim.errors import InputError

PICKLED_STUDY = "study.pickle"  # of an experiment that was built in Python

_NOTE = re.compile(r"(\d+)-[0-9a-f]+\.json")


def copies_folder(store: Path) -> Path:
    return store / INTERNAL_FOLDER / "files"


def archived_path(store: Path, file: SourceFile) -> Path:
    return copies_folder(store) / _copy_name(file)


def _copy_name(file: SourceFile) -> str:
    return re.sub(
        r"[^A-Za-z0-9_.-]", "_", f"{file.digest[:16]}-{os.path.basename(file.name)[-80:]}"
    )


def save_copies(folder: Path, files: Iterable[SourceFile]) -> None:
    """A damaged one is written anew."""
    folder.mkdir(parents=True, exist_ok=True)
    saved = set(list_folder(folder))
    for file in files:
        if file.content is None:
            continue
        if _copy_name(file) not in saved or with_content(folder, file).content is None:
            write_durably(folder / _copy_name(file), [file.content])


def with_content(folder: Path, file: SourceFile) -> SourceFile:
    """Without, if there is no sound copy."""
    try:
        content = read_uncached(folder / _copy_name(file))
    except OSError:
        return replace(file, content=None)
    return replace(file, content=content if digest(content) == file.digest else None)


def snapshot_to_json(snapshot: Snapshot) -> dict[str, Any]:
    places = {"home": snapshot.home, "cwd": snapshot.cwd, "folders": snapshot.folders}
    return places | {"files": list(map(_entry, snapshot.files.values()))}


def snapshot_from_json(found: dict[str, Any]) -> Snapshot:
    files = {file.path: file for file in map(_file, found["files"])}
    return Snapshot(found["home"], found["cwd"], found["folders"], files)


def _entry(file: SourceFile) -> dict[str, Any]:
    return {key: value for key, value in asdict(file).items() if key != "content"}


def _file(entry: dict[str, Any]) -> SourceFile:
    return replace(SourceFile(**entry), role=FileRole(entry["role"]), stamp=tuple(entry["stamp"]))


def _notes_folder(store: Path) -> Path:
    return store / INTERNAL_FOLDER / "opened"


def write_note(store: Path, revision: int, files: list[SourceFile]) -> None:
    """The tasks of an array that have opened the same files write the same note."""
    save_copies(copies_folder(store), files)
    text = json.dumps(sorted(map(_entry, files), key=lambda entry: entry["name"])).encode()
    _notes_folder(store).mkdir(exist_ok=True)
    write_durably(_notes_folder(store) / f"{revision}-{digest(text)[:16]}.json", [text])


def note_names(store: Path, revision: int) -> list[str]:
    """Up to that revision's."""
    found = filter(None, map(_NOTE.fullmatch, list_folder(_notes_folder(store))))
    return sorted(match[0] for match in found if int(match[1]) <= revision)


def read_note(store: Path, name: str) -> list[SourceFile]:
    path = _notes_folder(store) / name
    try:
        return list(map(_file, json.loads(read_uncached(path))))
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path}: this list of the study's files is damaged. Restore it, or remove it if none "
            "of them has been edited"
        ) from None


def save_submitted(folder: Path, snapshot: Snapshot) -> None:
    everything = replace(snapshot, files=snapshot.candidates | snapshot.files)
    save_copies(folder, everything.files.values())
    write_durably(folder / "index.json", [json.dumps(snapshot_to_json(everything)).encode()])


def load_submitted(folder: Path) -> Snapshot:
    """With all its inputs as spares, from which the study takes what it uses."""
    try:
        saved = snapshot_from_json(json.loads(read_uncached(folder / "index.json")))
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder}: the submitted files are gone. Submit the job again") from None
    outputs = {path: file for path, file in saved.files.items() if file.role is FileRole.OUTPUT}
    candidates = {p: with_content(folder, f) for p, f in saved.files.items() if p not in outputs}
    return Snapshot(saved.home, saved.cwd, [], outputs, candidates)
