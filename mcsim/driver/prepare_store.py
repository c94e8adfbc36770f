"""What a store must become to hold an experiment, and whether it may."""

import functools
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from mcsim.common.spec_files import suggestion
from mcsim.driver.run.checker import check_summaries
from mcsim.driver.verify import replayed_differently
from mcsim.engine.store import archive
from mcsim.engine.store.manifest import Manifest, root_attributes
from mcsim.engine.store.pieces import WHOLE_RUN, Share
from mcsim.engine.store.revisions import RerunRequest, Revision, latest_revision, read_revision
from mcsim.engine.store.store import Store, store_exists
from mcsim.engine.store.study_comparison import (
    ChangeEvidence,
    StepIndex,
    StudyComparison,
    incompatibilities,
    raise_if_incompatible,
)
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.usercode.changes import SourceChanges
from mcsim.engine.usercode.identity import ABSENT
from mcsim.engine.usercode.snapshot import MAX_COPY_BYTES, FileRole, Snapshot, SourceFile, digest
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment


def prepare_store(
    experiment: CheckedExperiment,
    path: Path,
    request: RerunRequest,
    share: Share = WHOLE_RUN,
    may_compute: bool = True,
) -> Store:
    """The store as this experiment would see it. Nothing is written.

    Unless it `may_compute`, the study of a store of format 1 is taken to be unchanged.
    """
    for name in request.redo:
        if name not in experiment.methods:
            raise InputError(
                f"--redo: there is no method {name!r}. {suggestion(name, experiment.methods)}"
            )
    if not store_exists(path):
        return Store(path, _afresh(experiment, 1, request), share)
    latest = latest_revision(path, Manifest.of(root_attributes(path), path / "zarr.json"))
    revision = None
    try:
        revision = next_revision(experiment, path, latest, request, may_compute)
    except InputError:
        if _is_worth_keeping(path):
            raise
    if revision is None or (revision.leaves_out and not _is_worth_keeping(path)):
        revision = _afresh(experiment, latest.number + 1, request)
    store = Store(path, revision, share)
    store.manifest.check_size()
    is_known = all(map(all, store.manifest.layout.observed_shapes))
    if is_known and revision.manifest.spec != latest.manifest.spec:
        check_summaries(experiment, store.manifest)
    return store


def _is_worth_keeping(path: Path) -> bool:
    """Failures alone are not."""
    old = Store(path)
    return old.manifest.layout.has_successes or bool(old.damaged)


def _afresh(experiment: CheckedExperiment, number: int, request: RerunRequest) -> Revision:
    first = Revision.first(_draft(experiment, None), number).granting(request)
    return replace(first, snapshot=_carried(experiment))


def next_revision(
    experiment: CheckedExperiment,
    path: Path,
    latest: Revision,
    request: RerunRequest,
    may_compute: bool,
) -> Revision:
    """The `latest` itself, if nothing differs."""
    notes, recorded = archive.note_names(path, latest.number), latest.files(path)
    frame = experiment.spec.seed, experiment.spec.common_random_numbers, experiment.grid.factors
    raise_if_incompatible(path, list(incompatibilities(latest.manifest, *frame)))
    wanted = _draft(experiment, latest.manifest)
    current = SourceChanges(recorded, experiment.snapshot)

    @functools.cache
    def since(number: int | None) -> SourceChanges:
        if not number:  # format 1 has no files
            return current
        return SourceChanges(read_revision(path, number).files(path), experiment.snapshot)

    def changes(place: StepIndex) -> SourceChanges:
        return since(latest.left_since[place[0]][place[1]])

    differing = replayed_differently(experiment, path, latest) if may_compute else set()
    found = StudyComparison(latest.manifest, wanted, ChangeEvidence(changes, differing))
    idle = [cell for cell, reps in enumerate(experiment.reps_in(wanted.grid)) if not reps]
    new = latest.revised(path, wanted, found, request)
    new = replace(new, idle_cells=idle, snapshot=_carried(experiment), notes=notes)
    has_same_files = _contents(recorded) == _contents(new.snapshot.files.values())
    if latest.number and has_same_files and new.is_same_study(latest):
        return replace(latest, snapshot=new.snapshot)
    return new


def _contents(files: Iterable[SourceFile]) -> set[tuple[str, str]]:
    lasting = (
        f for f in files if f.role is not FileRole.OUTPUT and f.name != archive.PICKLED_STUDY
    )
    return {(file.name, file.digest) for file in lasting}


def _draft(experiment: CheckedExperiment, old: Manifest | None) -> Manifest:
    """With a place for all that the `old` one has. The shapes of results show as they come."""
    grid, methods, spec = experiment.grid, experiment.methods, experiment.record()
    if old:
        grid = grid.including(old.grid)
        if not set(old.methods) <= set(methods):
            methods = list(dict.fromkeys(old.methods + methods))
        if len(set(grid.reps)) == 1 and grid.most_reps > experiment.grid.most_reps:
            spec["reps"] = grid.most_reps
    identities = experiment.identities(experiment.study_over(grid, methods))
    is_here = [True, *(name in experiment.methods for name in methods)]
    steps = [
        [
            identities[cell][s] if cell in identities and here else ABSENT
            for s, here in enumerate(is_here)
        ]
        for cell in range(len(grid.cells))
    ]
    draft = Manifest(
        name=experiment.name,
        source=experiment.source,
        spec=spec,
        seed=experiment.spec.seed,
        common_random_numbers=experiment.spec.common_random_numbers,
        grid=grid,
        methods=methods,
        block=0,
        steps=steps,
        layout=ResultLayout.unknown(len(grid.cells), len(methods)),
        versions=[],
    )
    draft.check_size()
    return draft


def _carried(experiment: CheckedExperiment) -> Snapshot:
    """What the store keeps of the study. One that was built in Python goes in pickled."""
    snapshot = experiment.snapshot
    files = dict(snapshot.files)
    if not experiment.path:
        content = experiment.pickled(experiment.study_over(experiment.grid, experiment.methods))
        path = os.path.join(snapshot.home, archive.PICKLED_STUDY)
        file = SourceFile(archive.PICKLED_STUDY, path, FileRole.RECORD, digest(content))
        files[path] = replace(file, content=content) if len(content) <= MAX_COPY_BYTES else file
    searched = snapshot.search_path()
    modules = [path for path in files if path.endswith(".py")]
    folders = [each for each in searched if any(path.startswith(each + os.sep) for path in modules)]
    return Snapshot(snapshot.home, snapshot.cwd, folders, files)
