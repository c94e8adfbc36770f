"""The studies that a store has been meant to hold, numbered from 1 and never changed.

Every result is saved with the number of the revision that computed it, and the latest revision says
which numbers still count. So a store grows, or drops a method's results, by one small rename.
"""

import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mcsim.common.shared_files import (
    claim_name,
    exists,
    list_folder,
    read_uncached,
    sync_folder,
    unique_name,
    write_new,
)
from mcsim.engine.store import archive
from mcsim.engine.store.files import INTERNAL_FOLDER
from mcsim.engine.store.manifest import KeptChange, Manifest, damaged_description_error, group_file
from mcsim.engine.store.run_notes import run_folder
from mcsim.engine.store.study_comparison import StepIndex, StudyComparison
from mcsim.engine.study.grid import CellKey
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.usercode.identity import ABSENT, is_same_step
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile
from mcsim.errors import InputError, RunError

_KEYS = ("valid_from", "failures_from", "earlier_reps", "requests", "left_since", "idle_cells")


@dataclass(frozen=True)
class RerunRequest:
    """What a run is asked to do with results that the store has."""

    recompute: bool = False
    retry_failed: bool = False
    redo: Sequence[str] = ()
    token: str | None = None  # names the job that asks
    may_be_repeat: bool = False  # then it is not granted again, if its token has been
    keep: bool = False

    def __post_init__(self) -> None:
        if self.recompute and self.keep:
            raise InputError(
                "--recompute replaces the results of changed code, and --keep keeps them. Choose "
                "one. To keep all but one method's, give --keep with --redo METHOD"
            )


@dataclass(frozen=True)
class Revision:
    number: int
    manifest: Manifest  # without a layout, a block size or versions
    valid_from: list[list[int]]  # by cell and method: the first revision whose results count
    failures_from: int = 0  # the first revision whose failures count
    earlier_reps: list[int] = field(default_factory=list)  # through which the store has grown
    requests: list[str] = field(default_factory=list)  # the tokens of those that were granted
    # By cell and step: None or, if it is left out, the last revision of whose study it was part.
    left_since: list[list[int | None]] = field(default_factory=list)
    idle_cells: list[int] = field(default_factory=list)  # those that its run did not ask for
    snapshot: Snapshot = field(default_factory=lambda: Snapshot("", ""))
    notes: list[str] = field(default_factory=list)  # those whose files the snapshot has taken in

    @classmethod
    def first(cls, manifest: Manifest, number: int) -> "Revision":
        """One in which no earlier result counts."""
        cells, methods = len(manifest.cells), len(manifest.methods)
        bare = replace(manifest, layout=ResultLayout.unknown(cells, methods), block=0, versions=[])
        since = [[number if each == ABSENT else None for each in row] for row in manifest.steps]
        return cls(number, bare, [[number] * methods for _ in range(cells)], left_since=since)

    def counts(self, number: int, cell: CellKey, method: str) -> bool:
        """Whether results that revision `number` computed still hold."""
        place, methods = self.manifest.grid.numbers.get(cell), self.manifest.methods
        if place is None or method not in methods:
            return False
        return number >= self.valid_from[place][methods.index(method)]

    def keeps_all_of(self, number: int) -> bool:
        return number >= max(self.failures_from, *map(max, self.valid_from))

    @property
    def leaves_out(self) -> bool:
        return bool(self.idle_cells) or any(n is not None for row in self.left_since for n in row)

    def runs(self, cell: int) -> list[bool]:
        """By method, whether its run asked for it there."""
        is_asked = cell not in self.idle_cells
        return [is_asked and since is None for since in self.left_since[cell][1:]]

    def revised(
        self, path: Path, wanted: Manifest, found: StudyComparison, request: RerunRequest
    ) -> "Revision":
        """The next one. Raises `CodeChanged` unless the request says what a change means."""
        if request.may_be_repeat and request.token in self.requests:
            request = RerunRequest(request.recompute, keep=request.keep)
        found.refuse_conflicts(path)
        redone = {1 + wanted.methods.index(name) for name in request.redo}
        changed = [place for place in found.changed if place[1] not in redone]
        if changed and not (request.recompute or request.keep):
            raise found.complaint(path, changed)
        stale = set(changed if request.recompute else ())
        new = Revision.first(
            replace(wanted, steps=[row[:] for row in wanted.steps]), self.number + 1
        )
        for (cell, step), before in found.before.items():
            if not (step in redone or (cell, step) in stale or (cell, 0) in stale):
                self._carry_over(before, new, (cell, step), found)
        kept = self.manifest.kept + (new._kept(changed, found) if request.keep else [])
        outgrown = [self.manifest.reps] if wanted.reps > self.manifest.reps else []
        return replace(
            new,
            manifest=replace(new.manifest, kept=new._still_kept(kept)),
            failures_from=new.number if request.retry_failed else self.failures_from,
            earlier_reps=self.earlier_reps + outgrown,
            requests=self.requests,
        ).granting(request)

    def _carry_over(
        self, before: StepIndex, new: "Revision", place: StepIndex, found: StudyComparison
    ) -> None:
        (old_cell, old_step), (cell, step) = before, place
        if step:
            new.valid_from[cell][step - 1] = self.valid_from[old_cell][old_step - 1]
        identity = self.manifest.steps[old_cell][old_step]
        if place in found.left_out:
            since = self.left_since[old_cell][old_step]
            new.left_since[cell][step] = self.number if since is None else since
        if place in found.left_out or (place in found.unchanged and "file" not in identity["code"]):
            new.manifest.steps[cell][step] = identity

    def _kept(self, changed: list[StepIndex], found: StudyComparison) -> list[dict[str, Any]]:
        steps = {step for _, step in changed}
        names = [m for step, m in enumerate(self.manifest.methods, 1) if steps & {0, step}]
        return [{"revision": self.number, "methods": names, "changes": found.reasons(changed)}]

    def _still_kept(self, kept: list[KeptChange]) -> list[dict[str, Any]]:
        """A choice to keep results is on record for as long as any of them count."""
        methods = enumerate(self.manifest.methods)
        oldest = {name: min(row[m] for row in self.valid_from) for m, name in methods}
        left = [
            k | {"methods": [m for m in k["methods"] if oldest[m] < k["revision"]]} for k in kept
        ]
        return [each for each in left if each["methods"]]

    def granting(self, request: RerunRequest) -> "Revision":
        if request.token:
            return replace(self, requests=[*self.requests, request.token])
        return self

    def files(self, path: Path) -> list[SourceFile]:
        """Of its study, with those that were opened late. Only code has its content."""
        files = list(self.snapshot.files.values())
        for name in sorted(set(archive.note_names(path, self.number)) - set(self.notes)):
            files += archive.read_note(path, name)
        copies = archive.copies_folder(path)
        return [
            archive.with_content(copies, file) if file.role is FileRole.CODE else file
            for file in dict.fromkeys(files)
        ]

    def is_same_study(self, other: "Revision") -> bool:
        """Apart from its files."""
        return self._facts() == other._facts()

    def _facts(self) -> dict[str, Any]:
        return {"manifest": self.manifest.attributes()} | {k: getattr(self, k) for k in _KEYS}

    def _text(self) -> str:
        study = {"snapshot": archive.snapshot_to_json(self.snapshot), "notes": self.notes}
        return json.dumps(self._facts() | study)


def latest_revision(path: Path, root: Manifest) -> Revision:
    """A store of format 1 has none, and its `root` stands for revision 0."""
    numbers = [int(name) for name in list_folder(_folder(path)) if name.isdigit()]
    return read_revision(path, max(numbers)) if numbers else Revision.first(root, 0)


def read_revision(path: Path, number: int) -> Revision:
    file = _folder(path) / str(number) / "revision.json"
    try:
        found = json.loads(read_uncached(file))
        blank = Revision.first(Manifest.of(found["manifest"], file), number)
        known = {key: found[key] for key in (*_KEYS, "notes") if key in found}
        if "snapshot" in found:
            known["snapshot"] = archive.snapshot_from_json(found["snapshot"])
        return replace(blank, **known)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise damaged_description_error(file) from None


def _folder(path: Path) -> Path:
    return path / INTERNAL_FOLDER / "revisions"


def is_registered(path: Path, revision: Revision) -> bool:
    return str(revision.number) in list_folder(_folder(path))


def register(path: Path, revision: Revision) -> Revision:
    """Save a revision, in a new store if need be. Returns it, or its equal that came first."""
    if exists(path / INTERNAL_FOLDER):
        archive.save_copies(archive.copies_folder(path), revision.snapshot.files.values())
    if not is_registered(path, revision) and _claim(path, revision):
        return revision
    theirs = read_revision(path, revision.number)
    if not _computes_alike(revision, theirs):
        raise superseded_error(path)
    return theirs


def _computes_alike(ours: Revision, theirs: Revision) -> bool:
    """Whether our results may count as theirs."""
    a, b = ours.manifest, theirs.manifest
    frames = [(m.seed, m.common_random_numbers, m.cells, m.methods) for m in (a, b)]
    if frames[0] != frames[1] or a.reps > b.reps or ours.requests != theirs.requests:
        return False
    digests = {f.name: f.digest for f in theirs.snapshot.files.values() if f.is_input}
    inputs = [file for file in ours.snapshot.files.values() if file.is_input]
    steps = zip(*([step for row in m.steps for step in row] for m in (a, b)), strict=True)
    return (
        ours.valid_from == theirs.valid_from
        and all(digests.get(file.name, file.digest) == file.digest for file in inputs)
        and all(is_same_step(*pair) for pair in steps)
    )


def superseded_error(path: Path) -> RunError:
    return RunError(f"{path}: another run has changed the store's study. Let it end, and run again")


def _claim(path: Path, revision: Revision) -> bool:
    """Whatever the store lacks is made aside, and arrives whole: itself, or a folder within it."""
    own = Path(INTERNAL_FOLDER)
    target = own / "revisions" / str(revision.number)
    files = {
        Path("zarr.json"): group_file(revision.manifest.attributes()),
        own / "zarr.json": group_file({"revision": 0}),
        target / "revision.json": revision._text().encode(),
    }
    draft = run_folder(path) / f"draft-{unique_name()}"
    try:
        for name, data in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            write_new(draft / name, [data])
        if not exists(path / own):
            archive.save_copies(archive.copies_folder(draft), revision.snapshot.files.values())
        for folder in (target, *target.parents):
            sync_folder(draft / folder)
        return any(
            claim_name(draft / folder, path.resolve() / folder) for folder in (Path(), own, target)
        )
    finally:
        shutil.rmtree(draft, ignore_errors=True)
