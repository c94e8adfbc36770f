"""Run one replication in this process, with the random numbers that it has in a run.

This implements `mcsim replay` and `mcsim.replay`. Nothing here catches the exceptions of the user's
code, so a debugger can stop where one is raised.

Throughout, `levels` selects the cell, as in {"n": 100}, and `settings` is a dict of `--set`
overrides. docs/glossary.md defines experiment, study, store, cell, factor and level.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from mcsim.common.spec_files import suggestion
from mcsim.common.types import Keys, Level, UserValue
from mcsim.driver.preparation.in_process import prepare_in_process
from mcsim.driver.replay.restore import last_revision_with, restored_study
from mcsim.engine.runner.replicator import Replicator
from mcsim.engine.store.store import Store
from mcsim.engine.study.design import Study
from mcsim.engine.study.grid import Grid, cell_name
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.packing import step_objects
from mcsim.engine.usercode.r.values import as_python_data
from mcsim.errors import InputError
from mcsim.experiment.experiment import Experiment, check_experiment
from mcsim.experiment.spec import MAX_REPS

_Returned = TypeVar("_Returned")


class Replay:
    """One replication of the cell that `levels` pick out, ready to run one call at a time.

    `methods` lists the methods that the user wants: only `method` if that is given, or else all.
    """

    def __init__(
        self,
        study: Study,
        context: UserCodeContext,
        replication: int,
        levels: Mapping[str, Level],
        method: str | None,
    ) -> None:
        _check_method(method, study.methods)
        self.methods = [method] if method else study.methods
        self._study = study
        self._context = context
        self._replication = replication

        # `study.cells` is keyed by a store's cell numbers, which may have gaps. So build a grid of
        # only these cells to search in. Its one replication per cell is a placeholder.
        labels = [cell.factors for cell in study.cells.values()]
        index = _find_cell(Grid.of(labels, [1] * len(labels), {}), levels)
        self._replicator = Replicator(study, list(study.cells)[index], context.seeder)
        # The seeder searches these objects for random generators of the user's, to seed those too.
        context.seeder.roots = list(step_objects(study))

    def data(self) -> UserValue:
        """Run the simulation, and return its data."""
        data = self._run_user_code(lambda: self._replicator.simulate(self._replication))
        return as_python_data(data)

    def results(self, method: str) -> Mapping[str, UserValue]:
        """Simulate the data again, and return one method's results for those data."""
        index = self._study.methods.index(method)

        def simulate_and_analyse() -> Mapping[str, UserValue]:
            data = self._replicator.simulate(self._replication)
            return self._replicator.analyse(data, self._replication, index)

        return self._run_user_code(simulate_and_analyse)

    def _run_user_code(self, compute: Callable[[], _Returned]) -> _Returned:
        """Call `compute` as a worker would, with files watched and random generators seeded."""
        with self._context.active():
            self._context.seeder.find_generators()
            self._context.watcher.begin_task()
            return self._context.seeder.run_seeded(compute)


@contextmanager
def replaying(
    source: Experiment | str | Path,
    settings: Keys,
    replication: int,
    levels: Mapping[str, Level],
    method: str | None,
) -> Iterator[Replay]:
    """Yield a `Replay` of an experiment, or of a store.

    A store is replayed with the spec that it records. `settings` override keys of that spec.
    """
    if not 0 <= replication < MAX_REPS:
        raise InputError(f"there is no replication {replication}. They are numbered from 0")
    if isinstance(source, Experiment) or not _looks_like_store(Path(source)):
        experiment = check_experiment(source, settings)
        prepare_in_process(experiment, experiment.grid, [_find_cell(experiment.grid, levels)])
        study = experiment.study_over(experiment.grid, experiment.methods)
        yield Replay(study, experiment.context, replication, levels, method)
        return

    store = Store(Path(source))
    manifest = store.manifest
    if any(key.removeprefix("grid.") in manifest.factors for key in settings):
        # The settings change the grid, so the store may lack the wanted cell. `cell` only selects
        # the revision to restore, and `Replay` then looks up `levels` in the new grid.
        cell = 0
    else:
        _check_method(method, manifest.methods)
        cell = _find_cell(manifest.grid, levels)
        levels = manifest.cells[cell]
    revision = last_revision_with(store, cell, method)
    if revision.former_cells != store.revision.former_cells:  # it lacks some of today's factors
        levels = {name: levels[name] for name in levels if name in revision.manifest.factors}
    with restored_study(store, revision, settings, levels) as restored:
        yield Replay(restored.study, restored.context, replication, levels, method)


def _looks_like_store(path: Path) -> bool:
    return path.suffix == ".zarr" or (path / "zarr.json").exists()


def _check_method(method: str | None, methods: list[str]) -> None:
    if method is not None and method not in methods:
        raise InputError(f"there is no method {method!r}. {suggestion(method, methods)}")


def _find_cell(grid: Grid, levels: Mapping[str, Level]) -> int:
    """Return the number of the one cell with these levels, or raise an error that helps choose."""
    if unknown := levels.keys() - grid.factors.keys():
        name = min(unknown)
        raise InputError(f"there is no factor {name!r}. {suggestion(name, grid.factors)}")
    matches = grid.find(levels.items())
    # Cells may differ in the factors that they have. Prefer those with no factor beyond `levels`.
    exact_matches = [cell for cell in matches if grid.cells[cell].keys() == levels.keys()]
    matches = exact_matches or matches
    if len(matches) == 1:
        return matches[0]

    # Several cells match, or none does. Name the first factor that is ambiguous or wrong.
    for name, labels in grid.factors.items():
        is_ambiguous = len({grid.cells[cell].get(name) for cell in matches}) > 1
        is_unknown_level = name in levels and not grid.find([(name, levels[name])])
        if is_ambiguous or is_unknown_level:
            raise InputError(f"name the cell with --cell {name}=VALUE, one of {labels}")
    raise InputError(f"there is no cell {cell_name(levels)}. `mcsim status` lists a store's cells")
