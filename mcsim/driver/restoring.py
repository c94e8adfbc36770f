"""A store's study, ready to run again: from the user's files, or else from the store's copy."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..experiment.checked import CheckedExperiment
from ..experiment.tables import completed, locate_experiment, read_table, recorded
from ..sources.snapshot import Role, Snapshot, SourceFile
from ..specs.files import file_of, locate, with_origins
from ..store import carried
from ..store.revisions import Request, Revision, read_revision
from ..store.store import Store
from ..study.design import Study
from ..study.host import Host
from ..study.identity import ABSENT
from ..study.packing import unpack
from .preparing import next_revision


@contextmanager
def restored(
    store: Store, cell: int, method: str | None, settings: dict[str, Any]
) -> Iterator[tuple[Study, Host]]:
    """As it was when that cell and method were last part of it."""
    revision, steps = store.revision, [None, *store.manifest.methods]
    since = revision.left_since[cell][steps.index(method)]
    if since and revision.manifest.steps[cell][steps.index(method)] != ABSENT:
        revision = read_revision(store.path, since)
    manifest, files = revision.manifest, revision.files(store.path)
    if manifest.source and (not files or _are_all_here(revision, files)):
        experiment = _of_spec(revision, locate(manifest.source, "experiments"), settings, None)
        _warn_if_changed(experiment, store)
        yield _study(experiment, revision), experiment.host
        return
    with copies_laid_out(store, revision) as snapshot:
        host = Host(snapshot, manifest.seed)
        if manifest.source:
            path = Path(host.snapshot.home, f"{manifest.name}.toml")
            experiment = _of_spec(revision, path, settings, host)
            yield _study(experiment, revision), host
        else:
            yield _unpickled(store.path, files, settings, host), host


def _are_all_here(revision: Revision, files: list[SourceFile]) -> bool:
    needed = [str(file_of(revision.manifest.source))]
    return all(map(os.path.isfile, needed + [f.path for f in files if f.role is not Role.OUTPUT]))


def _of_spec(
    revision: Revision, path: Path, settings: dict[str, Any], host: Host | None
) -> CheckedExperiment:
    host = host or Host(Snapshot(str(path.parent.resolve()), revision.snapshot.cwd or os.getcwd()))
    host.snapshot.folders = host.snapshot.folders or revision.snapshot.folders[:]
    return CheckedExperiment(with_origins(revision.manifest.spec, path), path, settings, host)


def _study(experiment: CheckedExperiment, revision: Revision) -> Study:
    grid = experiment.grid.including(revision.manifest.grid)
    return experiment.study_over(grid, experiment.methods)


def _warn_if_changed(experiment: CheckedExperiment, store: Store) -> None:
    try:
        next_revision(experiment, store.path, store.revision, Request(), may_compute=False)
    except InputError:
        message = f"the study has changed since {store.path} was written, so results may differ"
        warnings.warn(f"{message} from it", stacklevel=2)


@contextmanager
def copies_laid_out(store: Store, revision: Revision) -> Iterator[Snapshot]:
    with tempfile.TemporaryDirectory(prefix="mcsim-") as folder:
        yield _laid_out(store.path, revision, revision.files(store.path), os.path.realpath(folder))


def _laid_out(store: Path, revision: Revision, files: list[SourceFile], folder: str) -> Snapshot:
    """The copies under `folder`, as they lay under /. They also stand in at their own paths."""

    def within(path: str) -> str:
        rest = os.path.splitdrive(path)[1].lstrip(f"/{os.sep}")
        return os.path.normpath(folder + os.path.normpath(os.sep + rest))

    old, spares = revision.snapshot, {}
    for each in (old.home, old.cwd):
        os.makedirs(within(each), exist_ok=True)
    for file in (carried.with_content(carried.copies_folder(store), f) for f in files):
        target = Path(within(file.path))
        target.parent.mkdir(parents=True, exist_ok=True)
        if file.content is not None:
            target.unlink(missing_ok=True)  # never through a link
            target.write_bytes(file.content)
            spares[file.path] = file
        elif file.is_input and not target.exists():
            _link_to_original(store, file, target)
    return Snapshot(within(old.home), within(old.cwd), list(map(within, old.folders)), {}, spares)


def _link_to_original(store: Path, file: SourceFile, target: Path) -> None:
    for path in (file.path, file.name, os.path.basename(file.name)):
        if replace(file, path=os.path.abspath(path)).is_as_on_disk():
            try:
                target.symlink_to(os.path.abspath(path))
            except OSError:  # on Windows a link takes a privilege
                shutil.copyfile(path, target)
            return
    message = f"{store} has no copy of {file.name}, but only its digest. Put it in this folder"
    warnings.warn(message, stacklevel=2)


def _unpickled(store: Path, files: list[SourceFile], settings: dict[str, Any], host: Host) -> Study:
    remedy = "Call mcsim.replay on the experiment itself"
    copies = [f for f in files if f.name == carried.PICKLED_STUDY]
    content = copies and carried.with_content(carried.copies_folder(store), copies[0]).content
    if not content or settings:
        why = "takes no settings" if content else "the store has no copy of it"
        raise InputError(f"{store}: its experiment was built in Python, and {why}. {remedy}")
    try:
        with host.active():
            return unpack(content, host)
    except Exception as error:
        raise InputError(f"{store}: its study cannot be loaded: {error}. {remedy}") from None


def another_design(store: Store) -> str:
    """A caution, if any: reference figures are for the experiment's file, which `--set` alters."""
    with suppress(InputError):  # the file may be gone
        path = locate_experiment(store.manifest.source)
        spec = recorded(completed(read_table(path), path, {}), path)
        keys = ("dgp", "forecast", "parameters", "methods")
        if changed := [key for key in keys if spec.get(key) != store.manifest.spec.get(key)]:
            return (
                f"{store.path} differs from {store.manifest.source} in {', '.join(changed)}, so "
                "the reference figures may belong to another design"
            )
    return ""
