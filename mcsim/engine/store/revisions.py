"""Revisions: the successive versions of a store's study, and which results each still accepts.

Revisions are numbered from 1, and a saved one is never changed. Every result is saved with the
number of the revision that computed it, and the latest revision says which of those numbers are
still *valid*. So a store grows, or discards a method's results, by adding one small file. No
results have to be rewritten for that.

A cell's *steps* are numbered: 0 is the simulation, and m + 1 is method m. `valid_from` is indexed
by method, whereas `left_since` and the manifest's `steps` are indexed by step.

`revising.py` builds a run's revision, and `journal.py` saves it with `register`.
A *manifest* describes the study. docs/glossary.md defines store, study, cell and snapshot.

Stored format: do not change the path revisions/NUMBER/revision.json, or the keys that
`_encode_revision` writes. Existing stores would be misread.
"""

import errno
import json
import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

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
from mcsim.engine.store.location import mounted_store_error
from mcsim.engine.store.manifest import Manifest, damaged_description_error, group_file
from mcsim.engine.store.run_notes import run_folder
from mcsim.engine.study.grid import CellKey, CellLabels, CellLevels, Grid, cell_key
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.usercode.identity import ABSENT, NOT_APPLICABLE, is_same_step
from mcsim.engine.usercode.snapshot import Snapshot, SourceFile
from mcsim.errors import InputError, RunError

# The fields of `Revision` that are saved as they are. Their names are keys of revision.json.
# Do not rename one: old stores would silently get its default, which can discard their results.
_PLAIN_FIELDS = (
    "valid_from",
    "failures_from",
    "earlier_reps",
    "requests",
    "left_since",
    "idle_cells",
    "outdated",
    "outdated_by",
    "former_cells",
)


@dataclass(frozen=True)
class RerunRequest:
    """What the user has asked a run to do with the results that the store already has."""

    recompute: bool = False  # discard the results of code that has changed
    retry_failed: bool = False  # discard the failures
    redo: Sequence[str] = ()  # discard the results of these methods
    # Identifies a Slurm job's request, which arrives again with each array task and each requeue.
    token: str | None = None
    may_be_repeat: bool = False  # whether to look for `token` in the store. See `has_granted`
    keep: bool = False  # keep the results of code that has changed

    def __post_init__(self) -> None:
        if self.recompute and self.keep:
            raise InputError(
                "--recompute replaces the results of changed code, and --keep keeps them. Choose "
                "one. To keep all but one method's, give --keep with --redo METHOD"
            )


@dataclass(frozen=True)
class Revision:
    """One version of a store's study.

    Its manifest includes the cells and methods of the earlier revisions too. Any that this
    revision's run did not ask for are *left out*: their results are kept, but no more are computed.
    """

    number: int
    manifest: Manifest  # without a layout, a block size or versions, which the results decide
    valid_from: list[list[int]]  # by cell and method: the first revision whose results are valid
    # By cell and method: the first revision whose failures are valid, and so are not retried.
    failures_from: list[list[int]]
    # The earlier, smaller values of `reps`. A Slurm array splits each addition among its jobs.
    earlier_reps: list[int] = field(default_factory=list)
    requests: list[str] = field(default_factory=list)  # the token of each applied `RerunRequest`
    # By cell and step. For a step that is left out, the last revision that ran it. Otherwise None.
    left_since: list[list[int | None]] = field(default_factory=list)
    idle_cells: list[int] = field(default_factory=list)  # the cells that are left out
    # Each [cell, method] whose results a change affects, but which the run that made the change
    # left out, and what has changed. Those results are still valid.
    outdated: list[list[int]] = field(default_factory=list)
    outdated_by: list[str] = field(default_factory=list)
    # Each [labels before, labels now] of a cell that has gained a factor. The results that earlier
    # revisions have saved still have the labels from before.
    former_cells: list[list[CellLabels]] = field(default_factory=list)
    snapshot: Snapshot = field(default_factory=lambda: Snapshot("", ""))  # the study's files
    # The names of the lists of opened files (see `archive.py`) that `snapshot` already includes.
    notes: list[str] = field(default_factory=list)

    @classmethod
    def first(cls, manifest: Manifest, number: int) -> "Revision":
        """Return a revision that starts afresh: no result of an earlier one is valid in it."""
        cells = len(manifest.cells)
        methods = len(manifest.methods)
        no_layout = ResultLayout.unknown(cells, methods)
        return cls(
            number,
            replace(manifest, layout=no_layout, block=0, versions=[]),
            valid_from=[[number] * methods for _ in range(cells)],
            failures_from=[[number] * methods for _ in range(cells)],
            left_since=[
                [number if step == ABSENT else None for step in row] for row in manifest.steps
            ],
        )

    def with_levels(self, levels: list[CellLevels]) -> "Revision":
        """Return this revision with further factors. `levels` has all the levels of each cell."""
        manifest = self.manifest
        grid = Grid.of(levels, manifest.grid.reps, manifest.factors)
        labels_now = dict(zip(manifest.grid.numbers, grid.cells, strict=True))
        former_cells = [[before, labels_now[cell_key(then)]] for before, then in self.former_cells]
        former_cells += map(list, zip(manifest.cells, grid.cells, strict=True))
        prepared = {cell_key(labels_now[key]): values for key, values in manifest.prepared.items()}
        manifest = replace(manifest, grid=grid, prepared=prepared)
        return replace(self, manifest=manifest, former_cells=former_cells)

    def present_key(self, cell: CellKey) -> CellKey:
        """Return the key that a cell of this or an earlier revision has in this revision."""
        return self._present_keys.get(cell, cell)

    @cached_property
    def _present_keys(self) -> dict[CellKey, CellKey]:
        return {cell_key(before): cell_key(now) for before, now in self.former_cells}

    def accepts(self, computed_in: int, cell: CellKey, method: str) -> bool:
        """Return whether a method's results from the revision `computed_in` are valid in a cell."""
        return computed_in >= self._look_up(self.valid_from, cell, method)

    def accepts_failures(self, computed_in: int, cell: CellKey, method: str) -> bool:
        """Return whether `--retry-failed` has left a method's failures from `computed_in` valid."""
        return computed_in >= self._look_up(self.failures_from, cell, method)

    def _look_up(self, table: list[list[int]], cell: CellKey, method: str) -> float:
        """Return a table's entry, or infinity if this revision lacks the cell or the method."""
        cell_number = self.manifest.grid.numbers.get(self.present_key(cell))
        methods = self.manifest.methods
        if cell_number is None or method not in methods:
            return math.inf
        return table[cell_number][methods.index(method)]

    def accepts_all(self, computed_in: int) -> bool:
        """Return whether all results and failures from the revision `computed_in` are valid."""
        return computed_in >= max(map(max, self.valid_from + self.failures_from))

    @property
    def leaves_out(self) -> bool:
        """Whether any cell or step is left out."""
        has_left_out_step = any(since is not None for row in self.left_since for since in row)
        return bool(self.idle_cells) or has_left_out_step

    @cached_property
    def _idle_set(self) -> set[int]:
        return set(self.idle_cells)

    def runs(self, cell: int) -> list[bool]:
        """Return, for each method, whether this revision's run asked for it in the cell."""
        is_cell_run = cell not in self._idle_set
        return [is_cell_run and since is None for since in self.left_since[cell][1:]]

    def applies(self, cell: int, method: int) -> bool:
        """Return whether this revision's run computes results of a method in a cell."""
        is_run = cell not in self._idle_set and self.left_since[cell][1 + method] is None
        return is_run and self.manifest.steps[cell][1 + method] != NOT_APPLICABLE

    def has_granted(self, request: RerunRequest) -> bool:
        """Return whether another task or an earlier start of the same job has made this request."""
        return request.may_be_repeat and request.token in self.requests

    def granting(self, request: RerunRequest) -> "Revision":
        """Return this revision with the request's token, if any, added to `requests`."""
        if request.token:
            return replace(self, requests=[*self.requests, request.token])
        return self

    def files(self, path: Path) -> list[SourceFile]:
        """Return the study's files, including those that its replications have opened.

        `path` is the store. Only source code is returned with its content.
        """
        files = list(self.snapshot.files.values())
        for name in archive.opened_list_names(path, self.number):
            if name not in self.notes:
                files += archive.read_opened_list(path, name)
        return archive.with_code(path, dict.fromkeys(files))

    def is_same_study(self, other: "Revision") -> bool:
        """Return whether two revisions agree in everything but their numbers and their files."""
        return self.manifest.attributes() == other.manifest.attributes() and all(
            getattr(self, name) == getattr(other, name) for name in _PLAIN_FIELDS
        )


def _revisions_folder(store: Path) -> Path:
    return store / INTERNAL_FOLDER / "revisions"


def _encode_revision(revision: Revision) -> bytes:
    saved = {
        "manifest": revision.manifest.attributes(),
        **{name: getattr(revision, name) for name in _PLAIN_FIELDS},
        "snapshot": archive.snapshot_to_json(revision.snapshot),
        "notes": revision.notes,
    }
    return json.dumps(saved).encode()


def read_revision(path: Path, number: int) -> Revision:
    """Read a revision of the store at `path`. Keys that an older file lacks get their defaults."""
    file = _revisions_folder(path) / str(number) / "revision.json"
    try:
        saved = json.loads(read_uncached(file))
        revision = Revision.first(Manifest.of(saved["manifest"], file), number)
        plain_fields = {name: saved[name] for name in _PLAIN_FIELDS if name in saved}
        if isinstance(number_for_all := plain_fields.get("failures_from", 0), int):  # format 2
            plain_fields["failures_from"] = [
                [number_for_all] * len(row) for row in revision.valid_from
            ]
        revision = replace(revision, notes=saved.get("notes", []), **plain_fields)
        if "snapshot" in saved:
            revision = replace(revision, snapshot=archive.snapshot_from_json(saved["snapshot"]))
        return revision
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise damaged_description_error(file) from None


def latest_revision(path: Path, root: Manifest) -> Revision:
    """Read the latest revision of the store at `path`.

    A store of format 1 has no revisions. Its `root` manifest is then returned as revision 0.
    """
    numbers = [int(name) for name in list_folder(_revisions_folder(path)) if name.isdigit()]
    return read_revision(path, max(numbers)) if numbers else Revision.first(root, 0)


def is_registered(path: Path, revision: Revision) -> bool:
    """Return whether the store at `path` has a revision of this number."""
    return str(revision.number) in list_folder(_revisions_folder(path))


def register(path: Path, revision: Revision) -> Revision:
    """Save a revision and archive its files. Create the store if it does not exist.

    Another process, such as another task of the same Slurm array, may have saved a revision of this
    number first. If that revision computes the same results, it is returned in place of `revision`.
    Otherwise this raises `RunError`.
    """
    # Save the copies before the revision that lists them. In a new store, `_try_to_save` does so.
    if exists(path / INTERNAL_FOLDER):
        archive.save_copies(archive.copies_folder(path), revision.snapshot.files.values())
    if not is_registered(path, revision) and _try_to_save(path, revision):
        return revision
    saved = read_revision(path, revision.number)
    if not _can_compute_for(revision, saved):
        raise superseded_error(path)
    return saved


def create_store(path: Path, revision: Revision) -> None:
    """Create a store with a first revision, unless another process has just created it."""
    _try_to_save(path, revision)


def superseded_error(path: Path) -> RunError:
    """Return the error for a run whose revision another run has superseded."""
    return RunError(f"{path}: another run has changed the store's study. Let it end, and run again")


def _can_compute_for(unsaved: Revision, saved: Revision) -> bool:
    """Return whether results that `unsaved` computes may count as results of `saved`."""
    manifest = unsaved.manifest
    saved_manifest = saved.manifest
    if (
        manifest.seed != saved_manifest.seed
        or manifest.common_random_numbers != saved_manifest.common_random_numbers
        or manifest.cells != saved_manifest.cells
        or manifest.methods != saved_manifest.methods
        or manifest.reps > saved_manifest.reps
        or unsaved.requests != saved.requests
        or unsaved.valid_from != saved.valid_from
    ):
        return False
    saved_digests = {
        file.name: file.digest for file in saved.snapshot.files.values() if file.is_input
    }
    for file in unsaved.snapshot.files.values():
        if file.is_input and saved_digests.get(file.name, file.digest) != file.digest:
            return False
    steps = [step for row in manifest.steps for step in row]
    saved_steps = [step for row in saved_manifest.steps for step in row]
    return all(is_same_step(*pair) for pair in zip(steps, saved_steps, strict=True))


def _try_to_save(path: Path, revision: Revision) -> bool:
    """Add a revision to the store by one rename. Return False if its number is already taken.

    A whole new store is drafted in the run folder (STORE.run). Then the outermost folder that is
    missing is renamed into place: the store itself, its internal folder, or the revision's folder.
    """
    internal_folder = Path(INTERNAL_FOLDER)
    revision_folder = internal_folder / "revisions" / str(revision.number)
    files = {
        Path("zarr.json"): group_file(revision.manifest.attributes()),
        internal_folder / "zarr.json": group_file({"revision": 0}),  # the arrays' revision
        revision_folder / "revision.json": _encode_revision(revision),
    }
    draft = run_folder(path) / f"draft-{unique_name()}"
    try:
        for name, data in files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            write_new(draft / name, [data])
        if not exists(path / internal_folder):
            archive.save_copies(archive.copies_folder(draft), revision.snapshot.files.values())
        for folder in (revision_folder, *revision_folder.parents):
            sync_folder(draft / folder)
        outermost_first = Path(), internal_folder, revision_folder
        return any(  # this must stay lazy, so that it stops at the first rename that succeeds
            claim_name(draft / folder, path.resolve() / folder) for folder in outermost_first
        )
    except OSError as error:
        if error.errno in (errno.EXDEV, errno.EBUSY):
            raise mounted_store_error(path) from None
        raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)
