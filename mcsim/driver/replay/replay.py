"""One replication in the foreground, where nothing is caught."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mcsim.common.spec_files import suggestion
from mcsim.driver.replay.restore import restored_study
from mcsim.engine.runner.replicator import Replicator
from mcsim.engine.store.store import Store
from mcsim.engine.study.design import Study
from mcsim.engine.study.grid import CellLevels, Grid, cell_name
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.packing import step_objects
from mcsim.errors import InputError
from mcsim.experiment.experiment import Experiment, resolve
from mcsim.experiment.spec import MAX_REPS


@contextmanager
def replaying(
    source: Experiment | str | Path,
    settings: dict[str, Any],
    replication: int,
    cell: CellLevels,
    method: str | None,
) -> Iterator["Replay"]:
    """Of an experiment, or of a store with the settings of its run."""
    if not 0 <= replication < MAX_REPS:
        raise InputError(f"there is no replication {replication}. They are numbered from 0")
    if isinstance(source, Experiment) or not _names_a_store(Path(source)):
        experiment = resolve(source, settings)
        study = experiment.study_over(experiment.grid, experiment.methods)
        yield Replay(study, experiment.context, replication, cell, method)
        return
    store = Store(Path(source))
    manifest = store.manifest
    if any(key.removeprefix("grid.") in manifest.factors for key in settings):
        number, factors = 0, cell  # of another grid than the store's
    else:
        number = _find(manifest.grid, cell, manifest.methods, method)
        factors = manifest.cells[number]
    with restored_study(store, number, method, settings) as (study, context):
        yield Replay(study, context, replication, factors, method)


def _names_a_store(path: Path) -> bool:
    return path.suffix == ".zarr" or (path / "zarr.json").exists()


def _find(grid: Grid, given: CellLevels, methods: list[str], method: str | None) -> int:
    if method is not None and method not in methods:
        raise InputError(f"there is no method {method!r}. {suggestion(method, methods)}")
    if unknown := given.keys() - grid.factors.keys():
        name = min(unknown)
        raise InputError(f"there is no factor {name!r}. {suggestion(name, grid.factors)}")
    found = grid.find(given.items())
    found = [cell for cell in found if grid.cells[cell].keys() == given.keys()] or found
    if len(found) == 1:
        return found[0]
    for name, labels in grid.factors.items():
        is_open = len({grid.cells[cell].get(name) for cell in found}) > 1
        if is_open or (name in given and not grid.find([(name, given[name])])):
            raise InputError(f"name the cell with --cell {name}=VALUE, one of {labels}")
    raise InputError(f"there is no cell {cell_name(given)}. `mcsim status` lists a store's cells")


class Replay:
    def __init__(
        self,
        study: Study,
        context: UserCodeContext,
        replication: int,
        cell: CellLevels,
        method: str | None,
    ) -> None:
        numbers, cells = list(study.cells), [each.factors for each in study.cells.values()]
        number = _find(Grid.of(cells, [1] * len(cells), {}), cell, study.methods, method)
        self.study, self.context, self.replication = study, context, replication
        self.methods = [method] if method else study.methods
        self._replicator = Replicator(study, numbers[number], context.seeder)
        context.seeder.roots = list(step_objects(study))

    def data(self) -> Any:
        return self._hosted(lambda: self._replicator.simulate(self.replication))

    def results(self, method: str) -> Mapping[str, Any]:
        replicator, index = self._replicator, self.study.methods.index(method)
        return self._hosted(
            lambda: replicator.analyse(
                replicator.simulate(self.replication), self.replication, index
            )
        )

    def _hosted(self, compute: Any) -> Any:
        with self.context.active():
            self.context.seeder.find_generators()
            self.context.watcher.begin_task()
            return self.context.seeder.run_seeded(compute)
