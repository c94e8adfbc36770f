"""Results in their two forms: as methods gave them, and lined up in a block of a layout."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcsim.common.labelled import Shapes
from mcsim.engine.study.layout import ResultLayout

NOT_RUN, OK, WARNED, FAILED = range(4)


class MethodResults(NamedTuple):
    """What one method gave in some replications of a cell, all with the same shapes."""

    method: str
    shapes: Shapes
    reps: np.ndarray
    status: np.ndarray
    seconds: np.ndarray  # (replications, 2): the simulation's time, and its own
    messages: dict[int, str]  # by replication
    values: dict[str, np.ndarray]  # only those results that were asked for

    @property
    def nbytes(self) -> int:
        arrays = self.reps, self.status, self.seconds, *self.values.values()
        return sum(each.nbytes for each in arrays) + sum(map(len, self.messages.values()))

    @property
    def successes(self) -> np.ndarray:
        return self.reps[self.status != FAILED]

    def where(self, chosen: np.ndarray) -> "MethodResults":
        if chosen.all():
            return self
        reps, status = self.reps[chosen], self.status[chosen]
        messages = {rep: self.messages[rep] for rep in reps[status >= WARNED].tolist()}
        values = {name: each[chosen] for name, each in self.values.items()}
        seconds = self.seconds[chosen]
        return MethodResults(self.method, self.shapes, reps, status, seconds, messages, values)


def merge_results(every: Iterable[MethodResults]) -> list[MethodResults]:
    """As few as can hold them all."""
    alike: dict[tuple[str, str], list[MethodResults]] = {}
    for method_results in every:
        alike.setdefault((method_results.method, repr(method_results.shapes)), []).append(
            method_results
        )
    return [
        group[0]._replace(
            reps=np.concatenate([each.reps for each in group]),
            status=np.concatenate([each.status for each in group]),
            seconds=np.concatenate([each.seconds for each in group]),
            messages={rep: text for each in group for rep, text in each.messages.items()},
            values={n: np.concatenate([each.values[n] for each in group]) for n in group[0].values},
        )
        for group in alike.values()
    ]


class ResultBlock(NamedTuple):
    """Consecutive replications of one cell. All arrays start with (replications, methods)."""

    start: int
    status: np.ndarray
    seconds: np.ndarray
    messages: dict[tuple[int, int], str]
    values: dict[str, np.ndarray]

    @classmethod
    def empty(cls, reps: range, methods: int, sizes: dict[str, tuple[int, ...]]) -> "ResultBlock":
        shape = len(reps), methods
        values = {name: np.full((*shape, *size), np.nan) for name, size in sizes.items()}
        seconds = np.full((*shape, 2), np.nan, np.float32)
        return cls(reps.start, np.zeros(shape, np.uint8), seconds, {}, values)

    @property
    def is_missing(self) -> np.ndarray:
        """Where a method has failed, or has not run."""
        return (self.status == NOT_RUN) | (self.status == FAILED)

    def add(self, method_results: MethodResults, method: int, layout: ResultLayout) -> None:
        """Take those that fall here. What is here stays, unless it failed and they did not."""
        new = method_results.where(
            (method_results.reps >= self.start)
            & (method_results.reps < self.start + len(self.status))
        )
        held = self.status[new.reps - self.start, method]
        new = new.where((held == NOT_RUN) | ((held == FAILED) & (new.status != FAILED)))
        rows = new.reps - self.start
        for row in rows[self.status[rows, method] == FAILED].tolist():
            self.messages.pop((row, method), None)
        self.status[rows, method], self.seconds[rows, method] = new.status, new.seconds
        self.messages.update({(rep - self.start, method): t for rep, t in new.messages.items()})
        for name in new.values.keys() & self.values.keys():
            spread = layout.spread(name, new.shapes[name], new.values[name])
            self.values[name][rows, method] = spread

    def method_results(
        self, method: int, name: str, shapes: Shapes, layout: ResultLayout
    ) -> MethodResults:
        """The inverse of `add`."""
        rows = np.flatnonzero(self.status[:, method])
        status, seconds = self.status[rows, method], self.seconds[rows, method]
        messages = {self.start + row: t for (row, m), t in self.messages.items() if m == method}
        values = {
            result: layout.take(self.values[result][rows, method], result, axes)
            for result, axes in shapes.items()
            if result in self.values
        }
        return MethodResults(name, shapes, self.start + rows, status, seconds, messages, values)
