"""The steps of a replication: each gets its own arguments and random numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.engine.study.design import Step, Study, name_key
from mcsim.engine.study.returned import named_results
from mcsim.engine.study.streams import generator
from mcsim.engine.usercode.seeding import Seeder

_MUTABLE = (list, dict, np.ndarray)


class Replicator:
    """The steps of one cell."""

    def __init__(self, study: Study, cell: int, seeder: Seeder) -> None:
        self.study, self.cell, self.seeder = study, study.cells[cell], seeder
        self.stream = study.stream(self.cell)
        self.streams = [(*self.stream, name_key(name)) for name in study.methods]

    def simulate(self, replication: int) -> Any:
        step = self.cell.simulate
        return step.function(**self._prepare(step, replication, self.stream))

    def analyse(self, data: object, replication: int, method: int) -> Mapping[str, Any]:
        step = self.cell.methods[method]
        if step is None:
            return {}
        results = step.function(data, **self._prepare(step, replication, self.streams[method]))
        return results if type(results) is dict else named_results(results)

    def _prepare(self, step: Step, replication: int, stream: tuple[int, ...]) -> dict[str, Any]:
        """Its arguments. A list that it changes in place must not change the next replication."""
        if not step.is_bundled:
            self.seeder.start(replication, stream, self.study.may_use_random)
        arguments = step.arguments.copy()
        for key, value in step.arguments.items():
            if isinstance(value, _MUTABLE):
                arguments[key] = self.seeder.deep_copy(value)
        if step.takes_rng:
            arguments["rng"] = generator(self.study.seed, replication, *stream)
        return arguments
