"""The two forms in which the results of many replications are held in memory.

An object of either form covers one *cell* (a combination of the study's settings).

- `MethodResults` has the results of one method, in the shapes (dimensions and labels) that the
  method returned. Results are sent and first saved in this form.
- `ResultBlock` has the results of all methods, aligned by a `ResultLayout` as in the store's
  arrays. Summaries are computed from this form.

docs/glossary.md defines replication, method, result, summary and store.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mcsim.common.labelled import Shapes
from mcsim.engine.study.layout import ResultLayout

# The status of one method in one replication. Stores hold these numbers, so never reorder them. The
# code also relies on NOT_RUN being 0, and on `status >= WARNED` meaning that there is a message.
NOT_RUN, OK, WARNED, FAILED = range(4)


class MethodResults(NamedTuple):
    """What one method returned in some replications of a cell, all with the same shapes.

    Every array has a row for each of those replications.
    """

    method: str
    shapes: Shapes
    reps: np.ndarray  # the replications' numbers
    status: np.ndarray  # OK, WARNED or FAILED, and never NOT_RUN
    seconds: np.ndarray  # two columns: the simulation's time, and the method's
    messages: dict[int, str]  # by replication, for those that warned or failed
    values: dict[str, np.ndarray]  # by result. If read from a store, only the requested results

    @property
    def nbytes(self) -> int:
        """The approximate size in memory."""
        arrays = [self.reps, self.status, self.seconds, *self.values.values()]
        return sum(array.nbytes for array in arrays) + sum(map(len, self.messages.values()))

    @property
    def successes(self) -> np.ndarray:
        """The numbers of the replications that did not fail."""
        return self.reps[self.status != FAILED]

    def where(self, mask: np.ndarray) -> "MethodResults":
        """Return the rows that a boolean mask selects. If that is all rows, no copy is made."""
        if mask.all():
            return self
        reps = self.reps[mask]
        status = self.status[mask]
        seconds = self.seconds[mask]
        messages = {rep: self.messages[rep] for rep in reps[status >= WARNED].tolist()}
        values = {name: array[mask] for name, array in self.values.items()}
        return MethodResults(self.method, self.shapes, reps, status, seconds, messages, values)


def merge_results(results: Iterable[MethodResults]) -> list[MethodResults]:
    """Join the results that have the same method and the same shapes."""
    groups: dict[tuple[str, str], list[MethodResults]] = {}
    for part in results:
        groups.setdefault((part.method, repr(part.shapes)), []).append(part)
    return [_concatenate(parts) for parts in groups.values()]


def _concatenate(parts: list[MethodResults]) -> MethodResults:
    first = parts[0]
    return first._replace(
        reps=np.concatenate([part.reps for part in parts]),
        status=np.concatenate([part.status for part in parts]),
        seconds=np.concatenate([part.seconds for part in parts]),
        messages={rep: message for part in parts for rep, message in part.messages.items()},
        values={
            name: np.concatenate([part.values[name] for part in parts]) for name in first.values
        },
    )


class ResultBlock(NamedTuple):
    """The results of all methods in consecutive replications of one cell.

    The first two axes of every array are (replications, methods).
    """

    start: int  # the number of the replication in row 0
    status: np.ndarray
    seconds: np.ndarray  # the last axis has the simulation's time, and the method's
    messages: dict[tuple[int, int], str]  # by (row, method)
    values: dict[str, np.ndarray]  # by result

    @classmethod
    def empty(cls, reps: range, methods: int, sizes: dict[str, tuple[int, ...]]) -> "ResultBlock":
        """Return a block in which nothing has run, with room for results of these `sizes`."""
        shape = len(reps), methods
        values = {name: np.full((*shape, *size), np.nan) for name, size in sizes.items()}
        seconds = np.full((*shape, 2), np.nan, np.float32)
        status = np.zeros(shape, np.uint8)  # NOT_RUN everywhere
        return cls(reps.start, status, seconds, {}, values)

    @property
    def is_missing(self) -> np.ndarray:
        """A mask of where a method has failed or has not run."""
        return (self.status == NOT_RUN) | (self.status == FAILED)

    def add(self, results: MethodResults, method: int, layout: ResultLayout) -> None:
        """Copy in those of a method's results that fall within this block.

        Only two kinds of entry are overwritten: one that has not run, and a failure whose new
        result is a success. `method` is the method's index.
        """
        stop = self.start + len(self.status)
        new = results.where((results.reps >= self.start) & (results.reps < stop))
        old_status = self.status[new.reps - self.start, method]
        new = new.where((old_status == NOT_RUN) | ((old_status == FAILED) & (new.status != FAILED)))

        rows = new.reps - self.start
        # Drop the messages of the failures that are replaced. This must read the old statuses.
        for row in rows[self.status[rows, method] == FAILED].tolist():
            self.messages.pop((row, method), None)
        self.status[rows, method] = new.status
        self.seconds[rows, method] = new.seconds
        for rep, message in new.messages.items():
            self.messages[rep - self.start, method] = message
        for name in new.values.keys() & self.values.keys():
            spread = layout.spread(name, new.shapes[name], new.values[name])
            self.values[name][rows, method] = spread

    def method_results(
        self, method: int, name: str, shapes: Shapes, layout: ResultLayout
    ) -> MethodResults:
        """Undo `add`: return the results of the method with this index and `name`, in `shapes`."""
        rows = np.flatnonzero(self.status[:, method] != NOT_RUN)
        status = self.status[rows, method]
        seconds = self.seconds[rows, method]
        messages = {
            self.start + row: message
            for (row, column), message in self.messages.items()
            if column == method
        }
        values = {
            result: layout.take(self.values[result][rows, method], result, axes)
            for result, axes in shapes.items()
            if result in self.values
        }
        return MethodResults(name, shapes, self.start + rows, status, seconds, messages, values)
