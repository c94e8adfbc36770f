"""Run `prepare` in this process, where a debugger can stop in it. Its values are not saved.

`mcsim replay` and `mcsim verify` do so for the cells whose values no store has.
docs/glossary.md defines experiment, store and cell.
"""

from mcsim.engine.runner.preparing import as_parameters, call_prepare
from mcsim.engine.study.grid import Grid, cell_key
from mcsim.engine.usercode.importing import user_traceback
from mcsim.engine.usercode.packing import pack_values, step_objects
from mcsim.errors import InputError, RunError
from mcsim.experiment.checked import CheckedExperiment
from mcsim.experiment.prepare import PrepareCall


def prepare_in_process(experiment: CheckedExperiment, grid: Grid, cells: list[int]) -> None:
    """Give the experiment any values that it lacks in these cells of `grid`.

    An exception in `prepare` becomes a `RunError` with the user's traceback, and is its cause.
    """
    for cell in cells:
        labels = grid.cells[cell]
        if experiment.prepare and cell_key(labels) not in experiment.prepared:
            _prepare_cell(experiment, experiment.prepare.call(labels, grid.values(cell)))


def _prepare_cell(experiment: CheckedExperiment, call: PrepareCall) -> None:
    assert experiment.prepare
    study = experiment.prepare.as_study([call])
    location = experiment.prepare.location(call.labels)
    context = experiment.context
    context.seeder.roots = list(step_objects(study))
    with context.active():
        context.seeder.find_generators()
        context.watcher.begin_task()
        try:
            returned = context.seeder.run_seeded(lambda: call_prepare(study, 0, context.seeder))
        except Exception as error:
            raise RunError(f"{location}: it failed:\n{user_traceback(error)}") from error
        try:
            pickled = pack_values(as_parameters(returned))
        except InputError as error:
            raise InputError(f"{location}: {error}") from None
    experiment.add_prepared(call, pickled)
