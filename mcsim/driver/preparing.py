"""Getting a store ready for an experiment: trying what is new, then creating or extending it."""

import functools
import platform
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from .. import __version__
from ..errors import InputError, RunError
from ..experiment.resolved import Resolved
from ..labelled import Shapes
from ..report.summaries import series_of
from ..specs.model import Invalid, located
from ..store import building, growing
from ..store.manifest import Manifest, block_size
from ..store.store import Store
from ..study.design import Study, cell_name
from ..study.replicate import TRIAL_REPLICATIONS, Trial
from ..study.results import Layout

Trials = dict[tuple[int, int], Trial]  # by cell and method
TryCells = Callable[[dict[int, list[int]]], Trials]


def draft_manifest(experiment: Resolved) -> Manifest:
    """All but the shapes of the results, which only a trial can tell."""
    study, spec = experiment.study, experiment.spec
    draft = Manifest(
        name=experiment.name,
        source=experiment.source,
        spec=experiment.record(),
        seed=study.seed,
        common_random_numbers=study.common_random_numbers,
        factors=study.factors,
        methods=study.methods,
        reps=spec.reps,
        block=spec.block or 1,
        steps=experiment.steps,
        layout=Layout([[{"": {}}] * len(study.methods)] * len(study.cells)),
        versions=[],
    )
    draft.check_size()
    return draft


def existing_store(path: Path) -> Store | None:
    """An empty folder is as good as none."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return None
    return Store(path)


def prepare_store(
    path: Path, experiment: Resolved, recompute: bool, workers: int, try_cells: TryCells
) -> Store:
    building.recover(path)
    wanted, old = draft_manifest(experiment), existing_store(path)
    kept = growing.still_valid(old, wanted, recompute) if old else {}
    new: dict[int, list[int]] = {}
    for cell in range(len(wanted.cells)):
        if methods := [m for m in range(len(wanted.methods)) if (cell, m) not in kept]:
            new[cell] = methods
    known = {k: old.manifest.layout.shapes[c][m] for k, (c, m) in kept.items()} if old else {}
    reps = max(wanted.reps, old.manifest.reps if old else 0)
    must_build = old is None or bool(new) or reps > old.manifest.reps or _reordered(old, wanted)
    timed = {len(wanted.cells) - 1: list(range(len(wanted.methods)))}  # often the slowest cell
    trials = try_cells(new | timed) if must_build else {}
    layout = layout_from(experiment, known, {k: t for k, t in trials.items() if k not in known})
    block = min(experiment.spec.block or block_size(reps, layout, workers, seconds(trials)), reps)
    versions = old.manifest.versions if old else []
    spec = wanted.spec | {"reps": reps}
    wanted = replace(wanted, layout=layout, reps=reps, block=block, versions=versions, spec=spec)
    wanted.check_size()
    _check_truths(experiment, wanted, trials)
    if old is None:
        return building.build(path, wanted)
    if must_build:
        fill = functools.partial(growing.carry_over, old, kept)
        store = building.build(path, wanted, fill)
        if old.damaged:
            warnings.warn(f"{old.damage_report()}. They are computed again", stacklevel=2)
        return store
    building.update_attributes(old, replace(wanted, block=old.manifest.block))
    return old


def _check_truths(experiment: Resolved, wanted: Manifest, trials: Trials) -> None:
    """In the first cell, and where all methods just ran. Elsewhere a shape may be a guess."""
    with_truth = {k: s for k, s in experiment.spec.summaries.items() if s.truth is not None}
    ran = Counter(cell for (cell, _), trial in trials.items() if trial.shapes is not None)
    for cell in range(len(wanted.cells)):
        if cell == 0 or ran[cell] == len(wanted.methods):
            series_of(wanted, cell, with_truth)


def _reordered(old: Store, wanted: Manifest) -> bool:
    before = old.manifest
    return [*before.factors.items(), before.methods] != [*wanted.factors.items(), wanted.methods]


def seconds(trials: Trials) -> float:
    """What a replication of the slowest cell takes."""
    by_cell: dict[int, float] = {}
    for (cell, _), trial in trials.items():
        by_cell[cell] = by_cell.get(cell, 0.0) + trial.seconds
    return max(by_cell.values(), default=0.0)


def layout_from(
    experiment: Resolved, known: dict[tuple[int, int], Shapes], trials: Trials
) -> Layout:
    """Where a method failed all its trials, it is expected to return what it does elsewhere."""
    study = experiment.study
    known = known | {key: t.shapes for key, t in trials.items() if t.shapes is not None}
    failed = {key: trial for key, trial in sorted(trials.items()) if trial.shapes is None}
    if failed and not any(known.values()):
        raise RunError(f"the study fails everywhere. {_failure(study, failed)}")
    if not any(known.values()):
        raise InputError('the methods return no results. Return named ones: {"estimate": 0.5}')
    if any(trial.used_global_generator for trial in trials.values()):
        message = "the study draws from np.random, so it cannot be reproduced. Draw from `rng`"
        warnings.warn(message, stacklevel=2)
    first = {method: shapes for (_, method), shapes in sorted(known.items())[::-1] if shapes}
    methods, anyones = range(len(study.methods)), first[min(first)]
    cells = range(len(study.cells))
    layout = Layout([[known.get((c, m), first.get(m, anyones)) for m in methods] for c in cells])
    layout.check_names(study.factors)
    try:
        experiment.spec.check_results(list(study.factors), layout.dims)
    except Invalid as problem:
        if failed:  # the result is missing for that reason
            raise RunError(_failure(study, failed)) from None
        raise located(problem, experiment.table, experiment.file) from None
    if failed:
        warnings.warn(_failure(study, failed), stacklevel=2)
    return layout


def _failure(study: Study, failed: Trials) -> str:
    (cell, method), trial = next(iter(failed.items()))
    where = f" at {cell_name(study.cells[cell].factors)}" if study.factors else ""
    return (
        f"The first {TRIAL_REPLICATIONS} replications all failed for method "
        f"{study.methods[method]}{where}:\n{trial.traceback}"
    )


def record_versions(store: Store) -> None:
    packages = ("numpy", "scipy", "numba", "dask", "zarr", "xarray", "scikit-learn")
    now = {"mcsim": __version__, "python": platform.python_version(), "machine": platform.machine()}
    now |= {package: version(package) for package in packages}
    earlier = store.manifest.versions
    if now not in earlier:
        building.update_attributes(store, replace(store.manifest, versions=[*earlier, now]))
        if earlier:
            changed = [
                f"{k} {v} to {now.get(k)}" for k, v in earlier[-1].items() if v != now.get(k)
            ]
            message = f"since {store.path} was last written, versions changed: {', '.join(changed)}"
            warnings.warn(message, stacklevel=2)
