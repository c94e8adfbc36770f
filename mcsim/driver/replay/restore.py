"""Rebuild the study that a store holds, so that `replay` and `verify` can run its replications.

The keys come from the spec that the store records. The code comes from one of three places:

- the user's own files, if they all still exist;
- otherwise the store's copies of those files (its archive);
- a pickle in the archive, if the experiment was built in Python and so has no TOML file.

docs/glossary.md defines store, study, experiment, spec, cell, step, revision and snapshot.
"""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from mcsim.common.spec_files import experiment_path, locate, with_origins
from mcsim.common.types import Keys, Level
from mcsim.driver.preparation.in_process import prepare_in_process
from mcsim.driver.preparation.stored import StoredPreparations
from mcsim.driver.store_plan import next_revision
from mcsim.engine.store import archive
from mcsim.engine.store.extraction import extracted_archive
from mcsim.engine.store.revisions import RerunRequest, Revision, read_revision
from mcsim.engine.store.store import Store
from mcsim.engine.study.design import Study
from mcsim.engine.study.grid import CellKey, cell_key
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.identity import ABSENT
from mcsim.engine.usercode.packing import PackedStudy, unpack
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment

_STORED_COPY = "the store's copy of the study"


class RestoredStudy(NamedTuple):
    """A store's study. Its cells and methods may have other numbers than they have in the store."""

    study: Study
    context: UserCodeContext  # in which to run its code in this process
    pack: Callable[[], PackedStudy]  # returns the study in the form that a runner takes
    origin: str  # where the code comes from, in words


@contextmanager
def restored_study(
    store: Store, revision: Revision, settings: Keys, levels: Mapping[str, Level] | None = None
) -> Iterator[RestoredStudy]:
    """Yield the study of one of a store's revisions. `settings` is a dict of `--set` overrides.

    If the store lacks a cell's values of `prepare`, they are computed here. With `levels`, that is
    done only in the cells that have those levels.
    """
    manifest = revision.manifest  # the store's description of the study
    has_toml_file = bool(manifest.source)  # `source` is that file's path or bundled name
    files = revision.files(store.path)
    # The oldest stores have no archive, so for them the user's own files are the only choice.
    if has_toml_file and (not files or _are_all_on_disk(manifest.source, files)):
        path = locate(manifest.source, "experiments")
        study_folder = str(path.parent.resolve())
        import_folders = revision.snapshot.folders[:]
        snapshot = Snapshot(study_folder, revision.snapshot.cwd or os.getcwd(), import_folders)
        context = UserCodeContext(snapshot)
        experiment = _experiment_from_stored_spec(revision, path, settings, context)
        origin = f"the study's files in {study_folder}"
        restored = _with_stored_cells(experiment, store, revision, levels, origin)
        if revision.former_cells == store.revision.former_cells:  # else its spec lacks a factor
            _warn_if_changed(experiment, store)
        yield restored
        return

    with extracted_archive(store, revision) as snapshot:
        # Only a pickled study needs the seed here. `CheckedExperiment` sets it from the spec.
        context = UserCodeContext(snapshot, manifest.seed)
        if has_toml_file:
            path = Path(snapshot.home, f"{manifest.name}.toml")  # in the extracted study's folder
            experiment = _experiment_from_stored_spec(revision, path, settings, context)
            yield _with_stored_cells(experiment, store, revision, levels, _STORED_COPY)
        else:
            threads = int(manifest.spec.get("threads", 1))
            yield _unpickle_study(store.path, files, settings, context, threads)


def last_revision_with(store: Store, cell: int, method: str | None) -> Revision:
    """Return the last revision that ran `method` in `cell`. None stands for the simulation."""
    step = [None, *store.manifest.methods].index(method)  # step 0 is the simulation
    # `last_ran_in` is None if the latest revision still runs the step. It is 0 if only a store of
    # the oldest format ran the step, and then there is no revision to read.
    last_ran_in = store.revision.left_since[cell][step]
    has_ever_run = store.revision.manifest.steps[cell][step] != ABSENT
    revision = store.revision
    if last_ran_in and has_ever_run:
        revision = read_revision(store.path, last_ran_in)
    # A spec's keys can be evaluated for a cell that its run left out, but a pickle lacks that cell.
    key = cell_key(store.manifest.cells[cell])
    while (
        not revision.manifest.source and revision.number > 1 and _leaves_out(revision, key, store)
    ):
        revision = read_revision(store.path, revision.number - 1)
    return revision


def _leaves_out(revision: Revision, cell: CellKey, store: Store) -> bool:
    idle_keys = (cell_key(revision.manifest.cells[number]) for number in revision.idle_cells)
    return cell in map(store.revision.present_key, idle_keys)


def _are_all_on_disk(source: str, files: list[SourceFile]) -> bool:
    """Return whether the TOML file `source` and the study's `files`, except outputs, all exist."""
    paths = [file.path for file in files if file.role is not FileRole.OUTPUT]
    return all(map(os.path.isfile, [str(experiment_path(source)), *paths]))


def _experiment_from_stored_spec(
    revision: Revision, path: Path, settings: Keys, context: UserCodeContext
) -> CheckedExperiment:
    """Build the experiment from a revision's spec, and import its code into `context`."""
    # Mark the keys as read from the file `path`, so that their relative paths start at its folder.
    keys = with_origins(revision.manifest.spec, path)
    return CheckedExperiment(keys, path, settings, context)


def _with_stored_cells(
    experiment: CheckedExperiment,
    store: Store,
    revision: Revision,
    levels: Mapping[str, Level] | None,
    origin: str,
) -> RestoredStudy:
    grid = experiment.grid.including(revision.manifest.grid)
    StoredPreparations(experiment, store.path, RerunRequest()).load_as_stored(grid)
    known_levels = [item for item in (levels or {}).items() if item[0] in grid.factors]
    # A cell that was dropped before the study gained `prepare` has no need of its values.
    with_values = experiment.grid.numbers.keys() | revision.manifest.prepared.keys()
    cells = [cell for cell in grid.find(known_levels) if cell_key(grid.cells[cell]) in with_values]
    prepare_in_process(experiment, grid, cells)
    study = experiment.study_over(grid, experiment.methods)
    return RestoredStudy(study, experiment.context, lambda: experiment.packed(grid), origin)


def _warn_if_changed(experiment: CheckedExperiment, store: Store) -> None:
    """Warn if the store would refuse a plain `mcsim run` of this experiment. Nothing is written."""
    try:
        next_revision(experiment, store.path, store.revision, RerunRequest())
    except InputError as error:
        # The error lists the changes on indented lines. The rest of it is advice for a run.
        changes = [line for line in str(error).splitlines() if line.startswith("  ")]
        notice = f"the study has changed since {store.path} was written, so results may differ"
        warnings.warn("\n".join([f"{notice} from it", *changes]), stacklevel=2)


def _unpickle_study(
    store_path: Path,
    files: list[SourceFile],
    settings: Keys,
    context: UserCodeContext,
    threads: int,
) -> RestoredStudy:
    remedy = "Call mcsim.replay or mcsim.run on the experiment itself"
    file = next((file for file in files if file.name == archive.PICKLED_STUDY), None)
    copies_folder = archive.copies_folder(store_path)
    content = archive.with_content(copies_folder, file).content if file else None
    if not content or settings:
        why = "takes no settings" if content else "the store has no copy of it"
        raise InputError(f"{store_path}: its experiment was built in Python, and {why}. {remedy}")
    try:
        with context.active():
            study = unpack(content, context)
    except Exception as error:
        raise InputError(f"{store_path}: its study cannot be loaded: {error}. {remedy}") from None
    packed = PackedStudy(
        content, context.snapshot, study.seed, study.methods, study.timeouts, threads
    )
    return RestoredStudy(study, context, lambda: packed, _STORED_COPY)
