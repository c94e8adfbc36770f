"""Describe an experiment as a store records it: by a manifest, and by a snapshot of its files.

A *manifest* lists the cells, the methods, and the code and arguments of each step.
docs/glossary.md defines experiment, store, cell, step and snapshot.
"""

import os
from dataclasses import replace

from mcsim.engine.store import archive
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import Grid, cell_key
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.usercode.identity import ABSENT, UNPREPARED, StepIdentity
from mcsim.engine.usercode.snapshot import MAX_COPY_BYTES, FileRole, Snapshot, SourceFile, digest
from mcsim.experiment.checked import CheckedExperiment


def draft_manifest(experiment: CheckedExperiment, stored: Manifest | None) -> Manifest:
    """Return a manifest with the cells and methods of both the experiment and `stored`.

    The layout (the results' dimensions) is left unknown, since only the results can reveal it.
    """
    grid = experiment.grid
    methods = experiment.methods
    spec = experiment.stored_spec()
    if stored:
        grid = grid.including(stored.grid)
        if not set(stored.methods) <= set(methods):  # a dropped method keeps its index in the store
            methods = list(dict.fromkeys(stored.methods + methods))
        # A store never shrinks. If it has more replications than were asked for, record that count.
        if len(set(grid.reps)) == 1 and grid.most_reps > experiment.grid.most_reps:
            spec["reps"] = grid.most_reps
    draft = Manifest(
        name=experiment.name,
        source=experiment.source,
        spec=spec,
        seed=experiment.spec.seed,
        common_random_numbers=experiment.spec.common_random_numbers,
        grid=grid,
        methods=methods,
        block=0,  # no chunk size has been chosen yet
        steps=_step_identities(experiment, grid, methods),
        layout=ResultLayout.unknown(len(grid.cells), len(methods)),
        versions=[],
        prepared={
            key: experiment.prepared[key] for key in grid.numbers if key in experiment.prepared
        },
    )
    draft.check_size()
    return draft


def _step_identities(
    experiment: CheckedExperiment, grid: Grid, methods: list[str]
) -> list[list[StepIdentity]]:
    """Return the record of each step's code and arguments, by cell and step.

    The record is `ABSENT` for a cell or method that only the store has, and `UNPREPARED` in a cell
    that awaits the values of `prepare`.
    """
    identities = experiment.identities(experiment.study_over(grid, methods))
    for call in experiment.unprepared:
        identities[grid.numbers[cell_key(call.labels)]] = [UNPREPARED] * (1 + len(methods))
    has_step = [True, *(name in experiment.methods for name in methods)]  # the simulation is first
    return [
        [
            identities[cell][step] if cell in identities and has_step[step] else ABSENT
            for step in range(len(has_step))
        ]
        for cell in range(len(grid.cells))
    ]


def snapshot_to_archive(experiment: CheckedExperiment) -> Snapshot:
    """Return the files that the store keeps of the study, and the folders to import them from.

    An experiment that was built in Python has no spec file, so its study is archived as a pickle.
    """
    snapshot = experiment.snapshot
    files = dict(snapshot.files)
    if not experiment.path:
        study = experiment.study_over(experiment.grid, experiment.methods)
        content = experiment.pickle_study(study)
        path = os.path.join(snapshot.home, archive.PICKLED_STUDY)
        file = SourceFile(archive.PICKLED_STUDY, path, FileRole.RECORD, digest(content))
        files[path] = replace(file, content=content) if len(content) <= MAX_COPY_BYTES else file
    module_paths = [path for path in files if path.endswith(".py")]
    folders = [
        folder
        for folder in snapshot.search_path()
        if any(path.startswith(folder + os.sep) for path in module_paths)
    ]
    return Snapshot(snapshot.home, snapshot.cwd, folders, files)
