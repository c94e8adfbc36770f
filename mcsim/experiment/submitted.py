"""Hand an experiment to a Slurm job, through a folder of copies that the job reads.

The folder always has the study's files. If keys were given in Python, it also has a pickle of those
keys, with the user's functions and objects by value. So the job never runs the user's script.

An unpickled function does what the original does, but its fingerprint may differ, and its source
may be gone with the notebook. The job must record the study as `mcsim.run` would, so the pickle
also has the fingerprints of the originals, and the files of their modules.

docs/glossary.md defines experiment, study, store and snapshot.
"""

import os
import pickle
import signal
import sys
from pathlib import Path
from types import FunctionType
from typing import NamedTuple

from mcsim.common.shared_files import read_uncached, write_durably
from mcsim.common.types import Keys, UserValue
from mcsim.engine.store.archive import load_submitted, save_submitted
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.fingerprint import PYTHON, CodeFingerprinter, WalkResult
from mcsim.engine.usercode.identity import opaque_parts
from mcsim.engine.usercode.nearby_files import add_candidates
from mcsim.engine.usercode.ownership import is_user_file, module_path
from mcsim.engine.usercode.packing import user_alarm_handler
from mcsim.engine.usercode.pickled_keys import pack_keys, unpack_keys
from mcsim.engine.usercode.snapshot import FileRole, Snapshot
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment, read_experiment
from mcsim.experiment.keys import read_table

# The job's script names this file of the folder in place of an experiment.
PICKLED_KEYS = "experiment.pickle"


class _Header(NamedTuple):
    """What a job must know before it unpickles the keys."""

    python: str | None  # the version whose bytecode the pickle holds; None if it holds none
    import_folders: list[str]  # the user's own folders on `sys.path`
    module_paths: dict[str, str]  # by name, the files of the modules that are pickled by value


class _PythonKeys(NamedTuple):
    """The arguments of a `CheckedExperiment`, and what it takes from the user's process."""

    table: Keys | None  # None if the keys are in the file `path`
    path: Path | None
    settings: Keys
    walks: list[tuple[UserValue, WalkResult]]  # for each object in `table` and `settings`
    alarm_handler: FunctionType | None


def save_for_job(folder: Path, experiment: CheckedExperiment, pickles_keys: bool) -> None:
    """Copy the study's files into `folder`. With `pickles_keys`, save its keys there too."""
    pickled = _pickle_keys(experiment) if pickles_keys else None  # this adds to the snapshot
    save_submitted(folder, experiment.with_candidates)
    if pickled:
        write_durably(folder / PICKLED_KEYS, [pickled])


def _pickle_keys(experiment: CheckedExperiment) -> bytes:
    table = None if experiment.path else experiment.table_before_settings
    objects = opaque_parts([table, experiment.settings])
    walks = [(value, experiment.fingerprinter.walk(value)) for value in objects]
    modules = {module for _, walk in walks for module in walk.modules}
    module_paths = {name: module_path(sys.modules.get(name)) for name in [*modules, "__main__"]}
    for name in modules:  # with `prepare`, the cells that would add these files are not built yet
        experiment.add_for_the_record(module_paths[name])

    alarm_handler = user_alarm_handler() if modules else None
    if alarm_handler:
        modules.add(alarm_handler.__module__)
    keys = _PythonKeys(table, experiment.path, experiment.settings, walks, alarm_handler)
    packed = pack_keys(keys, modules, [*(table or {}).items(), *experiment.settings.items()])
    # A notebook has no source file in which `with_candidates` could find these names.
    add_candidates(experiment.snapshot, packed.file_names)
    # The job's Python has libraries of its own. `is_user_file` judges files, so make up a name.
    folders = [
        folder
        for folder in experiment.snapshot.search_path()
        if is_user_file(os.path.join(folder, "-"))
    ]
    header = _Header(PYTHON if modules else None, folders, module_paths)
    return pickle.dumps((header, packed.pickled))


def read_for_run(name: str, settings: Keys, copies_folder: Path | None) -> CheckedExperiment:
    """Return the experiment of `mcsim run`. A submitted job passes its `copies_folder`."""
    if copies_folder is None:
        return read_experiment(name, settings)
    snapshot = load_submitted(copies_folder)
    if Path(name) != copies_folder / PICKLED_KEYS:
        return read_experiment(name, settings, snapshot)
    try:
        header, payload = pickle.loads(read_uncached(Path(name)))
    except Exception as error:
        raise InputError(f"{name} cannot be read: {error}. Submit the job again") from None
    if header.python not in (None, PYTHON):
        raise InputError(
            f"the experiment was submitted from {header.python}, and the job runs {PYTHON}. Let "
            "the site's `python` and `setup` start the same version"
        )
    return _UnpickledExperiment(header, payload, snapshot, settings)


class _UnpickledExperiment(CheckedExperiment):
    """An experiment in a job, which describes its code as the submitting process would."""

    def __init__(self, header: _Header, payload: bytes, snapshot: Snapshot, settings: Keys) -> None:
        self._module_paths = header.module_paths
        # Hold these files back until a step needs them. As candidates, they would be searched for
        # the names of data files earlier than `mcsim.run` searches them, and so add further inputs.
        self._module_files = {
            path: snapshot.candidates.pop(path)
            for path, file in list(snapshot.candidates.items())
            if file.role is FileRole.RECORD and path in header.module_paths.values()
        }
        snapshot.folders = header.import_folders
        context = UserCodeContext(snapshot)
        keys = _unpickle_keys(payload, context)
        if keys.alarm_handler and hasattr(signal, "SIGALRM"):  # `pack` passes it to the runners
            signal.signal(signal.SIGALRM, keys.alarm_handler)
        table = keys.table or {}
        if keys.path:
            with context.active():
                table = read_table(keys.path)
        fingerprinter = CodeFingerprinter(keys.walks)
        super().__init__(table, keys.path, keys.settings | settings, context, fingerprinter)

    def add_for_the_record(self, path: str) -> None:
        if path in self._module_files:
            self.snapshot.candidates[path] = self._module_files.pop(path)
        super().add_for_the_record(path)

    def _module_path(self, module: str) -> str:
        if module in self._module_paths:
            return self._module_paths[module]
        return super()._module_path(module)


def _unpickle_keys(payload: bytes, context: UserCodeContext) -> _PythonKeys:
    try:
        # Only the importer is active. The whole context would wrap the user's cached functions in
        # its seeder, and they could then not be pickled for the runners.
        with context.importer.active():
            keys: _PythonKeys = unpack_keys(payload)
    except Exception as error:
        raise InputError(
            f"the job cannot load the experiment: {type(error).__name__}: {error}. Check that the "
            "site's `python` and `setup` give it the libraries that the experiment uses"
        ) from None
    return keys
