"""Run a study's `prepare` function for one cell, inside a runner or in the user's own process.

`prepare` returns further parameters for the cell's replications. It is sent to a runner as a study
of its own, in which it takes the simulation's place. That study has one method, which only gives a
name to any failure, and no timeouts. So a crash is handled like that of any other step.

docs/glossary.md defines runner, study, cell, step and task.
"""

import math
from collections.abc import Mapping

import numpy as np

from mcsim.common.types import UserValue
from mcsim.engine.runner.computing import collect_warnings
from mcsim.engine.runner.progress_log import ProgressLog
from mcsim.engine.runner.replicator import Replicator
from mcsim.engine.runner.tasks import SIMULATION, Preparation, Task, TaskResult, group_records
from mcsim.engine.study.design import Arguments, Study, name_key
from mcsim.engine.study.results import FAILED, OK, MethodResults
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.importing import user_traceback
from mcsim.engine.usercode.packing import pack_values
from mcsim.engine.usercode.r.functions import RFunction
from mcsim.engine.usercode.seeding import Seeder
from mcsim.errors import InputError

# Sets the random numbers of `prepare` apart from those of all replications. Never change it.
_PREPARE_KEY = name_key("mcsim: prepare")


def preparation_task(cell: int) -> Task:
    """Return the task that prepares a cell."""
    return Task(cell, range(1), np.ones((1, 1), bool), math.inf, is_preparation=True)


def prepare_in_runner(
    study: Study, task: Task, progress_log: ProgressLog, context: UserCodeContext
) -> TaskResult:
    """Carry out a task from `preparation_task`. An exception in `prepare` is returned as text."""
    progress_log.enter(0, SIMULATION)
    with collect_warnings() as warning_messages:
        try:
            returned = call_prepare(study, task.cell, context.seeder)
        except (Exception, SystemExit) as error:
            message = f"{type(error).__name__}: {error}"
            return TaskResult(
                _status(study, FAILED, message), {study.methods[0]: user_traceback(error)}
            )
        finally:
            progress_log.leave()
    try:
        preparation = Preparation(pack_values(as_parameters(returned)), warning_messages, "")
    except InputError as error:
        preparation = Preparation(b"", [], str(error))
    return TaskResult(_status(study, OK, ""), {}, preparation=preparation)


def _status(study: Study, status: int, message: str) -> list[MethodResults]:
    """Return a result without values, so that a failure is tried again like any other."""
    return group_records([(0, 0, (), status, message, 0.0, 0.0, b"")], study.methods)


def call_prepare(study: Study, cell: int, seeder: Seeder) -> UserValue:
    """Call `prepare` with a cell's arguments and with random numbers of its own."""
    returned = Replicator(study, cell, seeder, (_PREPARE_KEY,)).simulate(0)
    function = study.cells[cell].simulate.function
    return function.parameters_in(returned) if isinstance(function, RFunction) else returned


def as_parameters(returned: UserValue) -> Arguments:
    """Return what `prepare` has returned as a dict. Raises `InputError` if it is not one."""
    if not (isinstance(returned, Mapping) and all(isinstance(key, str) for key in returned)):
        what = "nothing" if returned is None else f"a value of the type {type(returned).__name__}"
        raise InputError(
            f'it returned {what}. Return a dict of parameters by name, as in {{"truth": 0.5}}, or '
            "in R a named list"
        )
    return dict(returned)
