"""The inventory, `__mcsim/zarr.json`, which says what else belongs to a store.

Files get lost, and a copy that is cut off mixes the files of two states of a store. To show both,
the inventory links the other files together:

    a block's chunks  <-  its record  ->  a state in the inventory  ->  the root and a revision

A block's *record* (see `block_records.py`) has its chunks' checksums, and the token of a state. The
*root* is the store's top zarr.json, which describes the arrays. Only a compaction writes the
inventory, and it adds a state before it writes the root or any block of that state.

Stored format: do not change the file's path, the fields of `Inventory` and `ArraysState`, or what
the two digests cover. All results of existing stores would count as damaged.

docs/glossary.md defines store, block, compaction, revision and archive.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from mcsim.common.shared_files import list_folder, read_uncached
from mcsim.engine.store.block_records import RECORDS_FOLDER, BlockRecord, read_record
from mcsim.engine.store.files import INTERNAL_FOLDER, DamagedFile
from mcsim.engine.store.manifest import Manifest, group_file
from mcsim.engine.usercode.snapshot import FileRole, digest

_DIGEST_LENGTH = 16


class ArraysState(NamedTuple):
    """A root and a revision, for which a compaction has written blocks."""

    token: str  # random, so that no other store has it
    root: str  # the `root_digest`
    revision: int
    study: str  # that revision's `study_digest`. Empty if it is unknown


@dataclass(frozen=True)
class Inventory:
    """The content of `__mcsim/zarr.json`. Before format 3, it has only `revision`."""

    revision: int = 0  # the revision under which the arrays were laid out
    states: list[ArraysState] = field(default_factory=list)  # since then, with the oldest first
    copies: list[str] = field(default_factory=list)  # the archive's, for the latest revision
    # The text of each of the archive's lists of opened files, by its name. Nothing else could
    # replace a lost list, and without it an edit of those files would go unnoticed.
    opened_lists: dict[str, str] = field(default_factory=dict)

    def states_up_to(self, root: str) -> list[ArraysState]:
        """Return the states up to the last that has this root digest, or none if none has it."""
        ends = [end for end, state in enumerate(self.states, 1) if state.root == root]
        return self.states[: max(ends, default=0)]

    def encode(self) -> bytes:
        """Return the content of the file."""
        return group_file(vars(self) | {"states": [state._asdict() for state in self.states]})


def inventory_path(store: Path) -> Path:
    """Return the path of a store's inventory."""
    return store / INTERNAL_FOLDER / "zarr.json"


def read_inventory(store: Path) -> Inventory | None:
    """Return a store's inventory, or None if it is lost or spoilt."""
    path = inventory_path(store)
    if not {path.name, "revisions"} & set(list_folder(path.parent)):
        return Inventory()  # a store of format 1, or one that was copied without this folder
    try:
        saved = json.loads(read_uncached(path))["attributes"]
        return Inventory(
            revision=int(saved["revision"]),
            states=[ArraysState(**state) for state in saved.get("states", [])],
            copies=list(saved.get("copies", [])),
            opened_lists=dict(saved.get("opened_lists", {})),
        )
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def inventory_from_records(store: Path, manifest: Manifest, root: str) -> Inventory:
    """Return a replacement for a lost inventory, from the records of the newest blocks."""
    folder = store / RECORDS_FOLDER
    records: list[BlockRecord] = []
    for name in list_folder(folder):
        with suppress(DamagedFile):
            if record := read_record(folder / name, manifest).record:
                records.append(record)
    revision = max((record.revision for record in records), default=0)
    tokens = sorted({record.token for record in records if record.revision == revision})
    return Inventory(revision, [ArraysState(token, root, revision, "") for token in tokens])


def root_digest(attributes: Mapping[str, object]) -> str:
    """Return a digest of those attributes of the root that say what the arrays' chunks mean."""
    return _short_digest([attributes[key] for key in ("seed", "reps", "block", "design")])


def revision_path(store: Path, number: int) -> Path:
    """Return the path of the file in which `revisions.py` saves a revision."""
    return store / INTERNAL_FOLDER / "revisions" / str(number) / "revision.json"


def study_digest(store: Path, revision: int) -> str:
    """Return a digest of what decides a revision's results, or "" if its file cannot be read.

    Paths and times are left out, so that the file from another run of the same study can replace a
    lost one. The JSON is not parsed into a `Revision`, whose form may change between releases.
    """
    try:
        saved = json.loads(read_uncached(revision_path(store, revision)))
        inputs = sorted(
            file["digest"]
            for file in saved.get("snapshot", {}).get("files", [])
            if file["role"] in (FileRole.CODE, FileRole.DATA)
        )
        return _short_digest([saved["manifest"]["seed"], saved["manifest"]["design"], inputs])
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return ""


def _short_digest(values: list[object]) -> str:
    return digest(json.dumps(values).encode())[:_DIGEST_LENGTH]
