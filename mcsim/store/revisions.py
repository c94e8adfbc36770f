"""The studies that a store has been meant to hold, numbered from 1 and never changed.

Every result is saved with the number of the revision that computed it, and the latest revision says
which numbers still count. So a store grows, or drops a method's results, by one small rename.
"""

import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import InputError, RunError
from ..study.design import CellKey
from ..study.layout import Layout
from .files import OWN_FOLDER, claim_name, listing, read_afresh, sync_folder, unique_name, write_new
from .growing import still_valid
from .manifest import Manifest, damaged_description, group_file
from .runs import run_folder

_KEYS = ("valid_from", "failures_from", "earlier_reps", "requests")


@dataclass(frozen=True)
class Request:
    """What a run is asked to compute again."""

    recompute: bool = False
    retry_failed: bool = False
    redo: Sequence[str] = ()
    token: str | None = None  # names the job that asks
    may_be_repeat: bool = False  # then it is not granted again, if its token has been


@dataclass(frozen=True)
class Revision:
    number: int
    manifest: Manifest  # without a layout, a block size or versions
    valid_from: list[list[int]]  # by cell and method: the first revision whose results count
    failures_from: int  # the first revision whose failures count
    earlier_reps: list[int]  # the sizes through which the store has grown
    requests: list[str]  # the tokens of those that were granted

    @classmethod
    def first(cls, manifest: Manifest, number: int) -> "Revision":
        """One in which no earlier result counts."""
        cells, methods = len(manifest.cells), len(manifest.methods)
        bare = replace(manifest, layout=Layout.unknown(cells, methods), block=0, versions=[])
        return cls(number, bare, [[number] * methods for _ in range(cells)], 0, [], [])

    def counts(self, number: int, cell: CellKey, method: str) -> bool:
        """Whether results that revision `number` computed still hold."""
        place, methods = self.manifest.cell_numbers.get(cell), self.manifest.methods
        if place is None or method not in methods:
            return False
        return number >= self.valid_from[place][methods.index(method)]

    def keeps_all_of(self, number: int) -> bool:
        return number >= max(self.failures_from, *map(max, self.valid_from))

    def revised(self, path: Path, wanted: Manifest, request: Request) -> "Revision":
        """The revision that holds `wanted` too: the next one, or this one if nothing differs."""
        old, number = self.manifest, self.number + 1
        kept = still_valid(path, old, wanted, request.recompute)
        if request.may_be_repeat and request.token in self.requests:
            request = Request()
        reps = max(wanted.reps, old.reps)
        new = Revision.first(replace(wanted, reps=reps, spec=wanted.spec | {"reps": reps}), number)
        for (cell, method), (old_cell, old_method) in kept.items():
            if wanted.methods[method] not in request.redo:
                new.valid_from[cell][method] = self.valid_from[old_cell][old_method]
        new = replace(
            new,
            failures_from=number if request.retry_failed else self.failures_from,
            earlier_reps=self.earlier_reps + ([old.reps] if reps > old.reps else []),
            requests=self.requests,
        ).granting(request)
        return self if new._text() == self._text() else new

    def granting(self, request: Request) -> "Revision":
        if request.token:
            return replace(self, requests=[*self.requests, request.token])
        return self

    def _text(self) -> str:
        own = {key: getattr(self, key) for key in _KEYS}
        return json.dumps({"manifest": self.manifest.attributes()} | own)


def latest_revision(path: Path, root: Manifest) -> Revision:
    """A store of format 1 has none, and its `root` stands for revision 0."""
    numbers = [int(name) for name in listing(_folder(path)) if name.isdigit()]
    return _read(path, max(numbers)) if numbers else Revision.first(root, 0)


def _read(path: Path, number: int) -> Revision:
    file = _folder(path) / str(number) / "revision.json"
    try:
        found = json.loads(read_afresh(file))
        return Revision(
            number, Manifest.of(found["manifest"], file), *map(found.__getitem__, _KEYS)
        )
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise damaged_description(file) from None


def _folder(path: Path) -> Path:
    return path / OWN_FOLDER / "revisions"


def register(path: Path, revision: Revision) -> Revision:
    """Save a revision, in a new store if need be. Returns it, or its equal that came first."""
    if str(revision.number) not in listing(_folder(path)) and _claim(path, revision):
        return revision
    theirs = _read(path, revision.number)
    try:
        still_valid(path, revision.manifest, theirs.manifest, recompute=False)
        is_covered = theirs.manifest.reps >= revision.manifest.reps
    except InputError:
        is_covered = False
    if not is_covered or theirs.requests != revision.requests:
        raise superseded(path)
    return theirs


def superseded(path: Path) -> RunError:
    return RunError(f"{path}: another run has changed the store's study. Let it end, and run again")


def _claim(path: Path, revision: Revision) -> bool:
    """Whatever the store lacks is made aside, and arrives whole: itself, or a folder within it."""
    own = Path(OWN_FOLDER)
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
        for folder in (target, *target.parents):
            sync_folder(draft / folder)
        return any(
            claim_name(draft / folder, path.resolve() / folder) for folder in (Path(), own, target)
        )
    finally:
        shutil.rmtree(draft, ignore_errors=True)
