"""The steps of a replication: each gets its own arguments and random numbers."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from .design import Study, name_key
from .streams import generator


class Replicator:
    """The steps of one cell."""

    def __init__(self, study: Study, cell: int) -> None:
        self.study, self.cell = study, study.cells[cell]
        self.stream = study.stream(self.cell)
        self.keys = [name_key(name) for name in study.methods]

    def simulate(self, replication: int) -> Any:
        function, arguments, takes_rng = self.cell.simulate
        if takes_rng:
            return function(
                rng=generator(self.study.seed, replication, *self.stream), **_own(arguments)
            )
        return function(**_own(arguments))

    def analyse(self, data: Any, replication: int, method: int) -> Mapping[str, Any]:
        step = self.cell.methods[method]
        if step is None:
            return {}
        arguments = _own(step.arguments)
        if step.takes_rng:
            rng = generator(self.study.seed, replication, *self.stream, self.keys[method])
            arguments = arguments | {"rng": rng}
        results = step.function(data, **arguments)
        return results if type(results) is dict else _named(results)


def _own(arguments: dict[str, Any]) -> dict[str, Any]:
    """A function that changes a list in place must not change the next replication."""
    for value in arguments.values():
        if isinstance(value, list | dict | np.ndarray):
            return {key: _copied(value) for key, value in arguments.items()}
    return arguments


def _copied(value: Any) -> Any:
    return copy.deepcopy(value) if isinstance(value, list | dict | np.ndarray) else value


def _named(results: Any) -> Mapping[str, Any]:
    if hasattr(results, "_asdict"):
        return results._asdict()
    if isinstance(results, Mapping):
        return results
    if type(results).__name__ == "Series":
        return results.to_dict()
    if results is None:
        raise TypeError('a method returned nothing. Return named results: {"estimate": 0.5}')
    return {"result": results}
