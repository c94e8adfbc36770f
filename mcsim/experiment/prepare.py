"""An experiment's key `prepare`: a function that returns further parameters, once for each cell.

This module works out how the function is called in a cell, and checks what it has returned.
`mcsim.driver.preparation` runs it. docs/glossary.md defines experiment, cell, factor and step.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from mcsim.common.spec_files import key_location
from mcsim.common.types import Json
from mcsim.engine.study.design import Arguments, Cell, Step, Study, cell_stream
from mcsim.engine.study.grid import CellLabels, CellLevels, cell_name
from mcsim.engine.usercode.fingerprint import CodeFingerprinter
from mcsim.engine.usercode.identity import StepIdentity, as_json, is_plain
from mcsim.engine.usercode.r.values import as_python_data
from mcsim.errors import InputError
from mcsim.experiment.cells import CellBuilder, default_arguments
from mcsim.experiment.keys import series_as_table
from mcsim.experiment.spec import ExperimentSpec

PREPARE = "prepare"


class PrepareCall(NamedTuple):
    """The call of `prepare` in one cell."""

    labels: CellLabels
    levels: CellLevels
    step: Step
    identity: StepIdentity  # what a store records of `step`
    seeds: list[int]  # the integers that decide its random numbers

    @property
    def defaults(self) -> dict[str, Json]:
        """The defaults of the function's arguments."""
        return default_arguments(self.step)


class PrepareFunction:
    """The function that an experiment names as `prepare`. Its code must be imported already."""

    def __init__(
        self, spec: ExperimentSpec, builder: CellBuilder, identify: Callable[[Step], StepIdentity]
    ) -> None:
        self._spec = spec
        self._builder = builder
        self._identify = identify

    def call(self, labels: CellLabels, levels: CellLevels) -> PrepareCall:
        """Return the call in one cell. Raises `InputError` if an argument has no value there."""
        step = self._builder.prepare_step(levels)
        if step.takes_replication:
            raise InputError(
                f"{self.location({})}: it runs once for each cell, so it has no replication. "
                "Remove the argument 'replication'"
            )
        seeds = [self._spec.seed, *cell_stream(labels, self._spec.common_random_numbers)]
        return PrepareCall(labels, levels, step, self._identify(step), seeds)

    def as_study(self, calls: list[PrepareCall]) -> Study:
        """Return a study whose cell i makes `calls[i]` in place of a simulation, untimed."""
        cells = {number: Cell(call.labels, call.step, [None]) for number, call in enumerate(calls)}
        spec = self._spec
        return Study([PREPARE], cells, spec.seed, spec.common_random_numbers, [math.inf] * 2)

    def check_names(self, call: PrepareCall, values: Arguments) -> None:
        """Raise `InputError` if a returned value has a name that is taken."""
        owners = dict.fromkeys(["rng", "params", "replication"], "mcsim")
        owners |= dict.fromkeys(self._spec.parameters, "a parameter")
        owners |= dict.fromkeys(call.levels, "a factor")
        for name in values:
            if name in owners:
                raise InputError(
                    f"{self.location(call.labels)}: it returns {name!r}, a name that is taken by "
                    f"{owners[name]}. Return only further parameters"
                )

    def location(self, labels: CellLabels) -> str:
        """Name the key and a cell for a message, as in "study.toml: prepare, at n=100"."""
        key = key_location(self._builder.table, [PREPARE], self._builder.source)
        return f"{key}, at {cell_name(labels)}" if labels else key


def prepared_to_json(values: Arguments) -> dict[str, Json]:
    """Convert the values that `prepare` has returned to the JSON that a store records.

    Summaries read that JSON. An object becomes a placeholder, which changes if the object does.
    """
    converted: dict[str, Json] = {}
    for name, value in values.items():
        value = as_python_data(value)
        if isinstance(value, float):  # `as_json` would write NaN as text
            converted[name] = float(value)
        elif table := series_as_table(value):
            converted[name] = table
        elif is_plain(value):
            converted[name] = as_json(value)
        else:
            fingerprint = CodeFingerprinter().fingerprint([value])
            digits = f"{fingerprint['source'][:8]} {fingerprint['numbers']:.9g}"
            converted[name] = f"<{type(value).__name__} {digits}>"
    return converted
