"""A store's study, ready to run again: from the user's files, or else from the store's copy."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mcsim.common.spec_files import experiment_path, locate, with_origins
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
from mcsim.experiment.keys import locate_experiment, read_table, resolve_keys, spec_record


@contextmanager
def restored_study(
    store: Store, cell: int, method: str | None, settings: dict[str, Any]
) -> Iterator[tuple[Study, UserCodeContext]]:
    """As it was when that cell and method were last part of it."""
    revision, steps = store.revision, [None, *store.manifest.methods]
    since = revision.left_since[cell][steps.index(method)]
    if since and revision.manifest.steps[cell][steps.index(method)] != ABSENT:
        revision = read_revision(store.path, since)
    manifest, files = revision.manifest, revision.files(store.path)
    if manifest.source and (not files or _are_all_here(revision, files)):
        experiment = _of_spec(revision, locate(manifest.source, "experiments"), settings, None)
        _warn_if_changed(experiment, store)
        yield _study(experiment, revision), experiment.context
        return
    with extracted_archive(store, revision) as snapshot:
        context = UserCodeContext(snapshot, manifest.seed)
        if manifest.source:
            path = Path(context.snapshot.home, f"{manifest.name}.toml")
            experiment = _of_spec(revision, path, settings, context)
            yield _study(experiment, revision), context
        else:
            yield _unpickled(store.path, files, settings, context), context


def _are_all_here(revision: Revision, files: list[SourceFile]) -> bool:
    needed = [str(experiment_path(revision.manifest.source))]
    return all(
        map(os.path.isfile, needed + [f.path for f in files if f.role is not FileRole.OUTPUT])
    )


def _of_spec(
    revision: Revision, path: Path, settings: dict[str, Any], context: UserCodeContext | None
) -> CheckedExperiment:
    context = context or UserCodeContext(
        Snapshot(str(path.parent.resolve()), revision.snapshot.cwd or os.getcwd())
    )
    context.snapshot.folders = context.snapshot.folders or revision.snapshot.folders[:]
    return CheckedExperiment(with_origins(revision.manifest.spec, path), path, settings, context)


def _study(experiment: CheckedExperiment, revision: Revision) -> Study:
    grid = experiment.grid.including(revision.manifest.grid)
    return experiment.study_over(grid, experiment.methods)


def _warn_if_changed(experiment: CheckedExperiment, store: Store) -> None:
    try:
        next_revision(experiment, store.path, store.revision, RerunRequest(), may_compute=False)
    except InputError:
        message = f"the study has changed since {store.path} was written, so results may differ"
        warnings.warn(f"{message} from it", stacklevel=2)


def _unpickled(
    store: Path, files: list[SourceFile], settings: dict[str, Any], context: UserCodeContext
) -> Study:
    remedy = "Call mcsim.replay on the experiment itself"
    copies = [f for f in files if f.name == archive.PICKLED_STUDY]
    content = copies and archive.with_content(archive.copies_folder(store), copies[0]).content
    if not content or settings:
        why = "takes no settings" if content else "the store has no copy of it"
        raise InputError(f"{store}: its experiment was built in Python, and {why}. {remedy}")
    try:
        with context.active():
            return unpack(content, context)
    except Exception as error:
        raise InputError(f"{store}: its study cannot be loaded: {error}. {remedy}") from None


def design_mismatch_warning(store: Store) -> str:
    """A caution, if any: reference figures are for the experiment's file, which `--set` alters."""
    with suppress(InputError):  # the file may be gone
        path = locate_experiment(store.manifest.source)
        spec = spec_record(resolve_keys(read_table(path), path, {}), path)
        keys = ("dgp", "forecast", "parameters", "methods")
        if changed := [key for key in keys if spec.get(key) != store.manifest.spec.get(key)]:
            return (
                f"{store.path} differs from {store.manifest.source} in {', '.join(changed)}, so "
                "the reference figures may belong to another design"
            )
    return ""
