"""Call the steps of a replication, each with its own arguments and random numbers.

A *step* is one call of the simulation or of a method. Its function and arguments depend on the
*cell* (one combination of the study's settings).

A run and `mcsim replay` both use `Replicator`, so they draw the same random numbers. This code
runs once for every step of every replication, so it must stay cheap.
"""

from collections.abc import Mapping

import numpy as np

from mcsim.common.types import UserValue
from mcsim.engine.study.design import Step, Study, name_key
from mcsim.engine.study.returned import named_results
from mcsim.engine.study.streams import generator
from mcsim.engine.usercode.r.functions import RFunction
from mcsim.engine.usercode.r.values import RValue
from mcsim.engine.usercode.seeding import Seeder

# Arguments of these types are copied for each call. Otherwise a function that changes one in
# place would change the next replication.
_MUTABLE_TYPES = (list, dict, np.ndarray)


class Replicator:
    """Runs the simulation or a method of one cell, for any replication. It catches no exception.

    `purpose` is added to the seeds, for calls that must not draw the numbers of a replication.
    """

    def __init__(
        self, study: Study, cell: int, seeder: Seeder, purpose: tuple[int, ...] = ()
    ) -> None:
        self.study = study
        self.cell = study.cells[cell]
        self.seeder = seeder
        # A stream is a tuple of integers that, with the seed and the replication, picks the random
        # numbers. A change to how these tuples are built changes the results of existing studies.
        self._simulation_stream = (*study.stream(self.cell), *purpose)
        self._method_streams = [
            (*self._simulation_stream, name_key(name)) for name in study.methods
        ]

    def simulate(self, replication: int) -> UserValue:
        """Return the simulated data of a replication."""
        step = self.cell.simulate
        return step.function(**self._prepare_call(step, replication, self._simulation_stream))

    def analyse(self, data: UserValue, replication: int, method: int) -> Mapping[str, UserValue]:
        """Apply the method with this index to `data`, and return its results by name."""
        step = self.cell.methods[method]
        if step is None:  # the method does not apply to this cell
            return {}
        arguments = self._prepare_call(step, replication, self._method_streams[method])
        if type(data) is RValue and type(step.function) is not RFunction:
            data = data.as_data()
        results = step.function(data, **arguments)
        if type(results) is RValue:
            return results.as_results()
        # A plain dict needs no conversion. Any other value is converted, even a subclass of dict
        # such as scipy's `OptimizeResult`, which has fields that must be renamed or dropped.
        return results if type(results) is dict else named_results(results)

    def _prepare_call(
        self, step: Step, replication: int, stream: tuple[int, ...]
    ) -> dict[str, UserValue]:
        """Seed the generators that the step may draw from, and return its keyword arguments."""
        if not step.is_bundled:  # a bundled step is mcsim's own, and draws from `rng` alone
            self.seeder.seed_step(replication, stream, self.study.may_use_random)
        arguments = step.arguments.copy()
        for key, value in step.arguments.items():
            if isinstance(value, _MUTABLE_TYPES):
                arguments[key] = self.seeder.deep_copy(value)
        if step.takes_rng:
            arguments["rng"] = generator(self.study.seed, replication, *stream)
        if step.takes_replication:
            arguments["replication"] = replication
        return arguments
