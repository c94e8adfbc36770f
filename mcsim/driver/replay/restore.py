"""Rebuild a store's study, so that one of its replications can be replayed.

The code comes from the user's own files if they are all still there, and otherwise from the store's
*archive*, its copies of those files. An experiment that was built in Python is loaded from its
pickle in the archive.

A *revision* is one version of the store's study. Its manifest's `source` names the experiment's
TOML file (the spec), and is empty for an experiment that was built in Python.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mcsim.common.spec_files import experiment_path, locate, with_origins
from mcsim.common.types import Keys
from mcsim.driver.prepare_store import next_revision
from mcsim.engine.store import archive
from mcsim.engine.store.extraction import extracted_archive
from mcsim.engine.store.revisions import RerunRequest, Revision, read_revision
from mcsim.engine.store.store import Store
from mcsim.engine.study.design import Study
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.identity import ABSENT
from mcsim.engine.usercode.packing import unpack
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment


@contextmanager
def restored_study(
    store: Store, cell: int, method: str | None, settings: Keys
) -> Iterator[tuple[Study, UserCodeContext]]:
    """Yield the store's study, and the context in which to run its code.

    `cell` is the store's number for one combination of the study's settings.
    If later runs have left out `cell` or `method`, this is the last study that still had them.
    """
    revision = _last_revision_with(store, cell, method)
    manifest = revision.manifest
    files = revision.files(store.path)
    # The oldest stores have no archive, so for them the user's own files are the only choice.
    if manifest.source and (not files or _are_all_on_disk(manifest.source, files)):
        path = locate(manifest.source, "experiments")
        snapshot = Snapshot(str(path.parent.resolve()), revision.snapshot.cwd or os.getcwd())
        context = UserCodeContext(snapshot)
        experiment = _check_stored_spec(revision, path, settings, context)
        _warn_if_changed(experiment, store)
        yield _study_with_stored_cells(experiment, revision), context
        return

    with extracted_archive(store, revision) as snapshot:
        context = UserCodeContext(snapshot, manifest.seed)
        if manifest.source:
            path = Path(snapshot.home, f"{manifest.name}.toml")
            experiment = _check_stored_spec(revision, path, settings, context)
            yield _study_with_stored_cells(experiment, revision), context
        else:
            yield _unpickle_study(store.path, files, settings, context), context


def _last_revision_with(store: Store, cell: int, method: str | None) -> Revision:
    """Return the last revision that ran `method` in `cell`, or the simulation if it is None."""
    step = [None, *store.manifest.methods].index(method)
    last_number = store.revision.left_since[cell][step]  # None unless the step is now left out
    # Revision 0 (of the oldest stores) has no file to read, and an `ABSENT` step has never run.
    if last_number and store.revision.manifest.steps[cell][step] != ABSENT:
        return read_revision(store.path, last_number)
    return store.revision


def _are_all_on_disk(source: str, files: list[SourceFile]) -> bool:
    """Return whether the spec and the study's other files, apart from its outputs, still exist."""
    paths = [file.path for file in files if file.role is not FileRole.OUTPUT]
    return all(map(os.path.isfile, [str(experiment_path(source)), *paths]))


def _check_stored_spec(
    revision: Revision, path: Path, settings: Keys, context: UserCodeContext
) -> CheckedExperiment:
    """Check the spec that a revision records, as if it had been read from the file at `path`."""
    if not context.snapshot.folders:
        context.snapshot.folders = revision.snapshot.folders[:]
    return CheckedExperiment(with_origins(revision.manifest.spec, path), path, settings, context)


def _study_with_stored_cells(experiment: CheckedExperiment, revision: Revision) -> Study:
    grid = experiment.grid.including(revision.manifest.grid)
    return experiment.study_over(grid, experiment.methods)


def _warn_if_changed(experiment: CheckedExperiment, store: Store) -> None:
    """Warn if a run of this experiment would be refused by the store."""
    try:
        next_revision(experiment, store.path, store.revision, RerunRequest(), may_compute=False)
    except InputError:
        warnings.warn(
            f"the study has changed since {store.path} was written, so results may differ from it",
            stacklevel=2,
        )


def _unpickle_study(
    store_path: Path, files: list[SourceFile], settings: Keys, context: UserCodeContext
) -> Study:
    remedy = "Call mcsim.replay on the experiment itself"
    file = next((file for file in files if file.name == archive.PICKLED_STUDY), None)
    copies_folder = archive.copies_folder(store_path)
    content = archive.with_content(copies_folder, file).content if file else None
    if not content or settings:
        why = "takes no settings" if content else "the store has no copy of it"
        raise InputError(f"{store_path}: its experiment was built in Python, and {why}. {remedy}")
    try:
        with context.active():
            return unpack(content, context)
    except Exception as error:
        raise InputError(f"{store_path}: its study cannot be loaded: {error}. {remedy}") from None
