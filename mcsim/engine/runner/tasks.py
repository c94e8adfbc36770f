"""What a runner is asked to do, and what it answers."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcsim.engine.study.results import WARNED, MethodResults
from mcsim.engine.usercode.snapshot import SourceFile

SIMULATION = 0  # the number of that step. Method m is step m + 1

# Shapes in a form that can be hashed: for each result its name, or its name and axes.
Form = tuple[Any, ...]
# One method in one replication: (replication, method, form, status, message, the
# simulation's seconds, its own seconds, its values as doubles). A plain tuple is the cheapest.
ResultRecord = tuple[int, int, Form, int, str, float, float, bytes]


class Task(NamedTuple):
    """A runner stops early, after a whole replication, once it is past `seconds` or `nbytes`."""

    cell: int
    reps: range | np.ndarray  # ascending
    todo: np.ndarray  # (replications, methods): which to run
    seconds: float = math.inf
    nbytes: float = math.inf

    def part(self, rows: slice) -> "Task":
        return self._replace(reps=self.reps[rows], todo=self.todo[rows])

    def without(self, done: Iterable[MethodResults], methods: list[str]) -> "Task":
        reps, todo = self.reps, self.todo.copy()
        reps = np.arange(reps.start, reps.stop) if isinstance(reps, range) else reps
        for method_results in done:
            todo[
                np.searchsorted(reps, method_results.reps), methods.index(method_results.method)
            ] = False
        is_left = todo.any(axis=1)
        return self._replace(reps=reps[is_left], todo=todo[is_left])


class TaskResult(NamedTuple):
    method_results: list[MethodResults]
    tracebacks: dict[str, str]  # by method, of its first exception
    files: Sequence[SourceFile] = ()  # that the runner has used for the first time
    versions: dict[str, str] | None = None  # of its libraries and CPU, when there are new ones


def group_records(records: Iterable[ResultRecord], methods: list[str]) -> list[MethodResults]:
    alike: dict[tuple[int, Form], list[ResultRecord]] = {}
    for record in records:
        alike.setdefault(record[1:3], []).append(record)
    return [_outcomes(methods[method], form, group) for (method, form), group in alike.items()]


def _outcomes(method: str, form: Form, records: list[ResultRecord]) -> MethodResults:
    reps, _, _, status, messages, simulating, analysing, data = zip(*records, strict=True)
    table = np.frombuffer(b"".join(data)).reshape(len(reps), len(data[0]) // 8)
    shapes, values, column = {}, {}, 0
    for entry in form:
        name, axes = (entry, ()) if isinstance(entry, str) else entry
        shapes[name] = {dim: list(labels) for dim, labels in axes}
        size = [len(labels) for _, labels in axes]
        values[name] = table[:, column : column + math.prod(size)].reshape(len(reps), *size)
        column += math.prod(size)
    return MethodResults(
        method,
        shapes,
        np.array(reps, np.int64),
        np.array(status, np.uint8),
        np.array([simulating, analysing], np.float32).T,
        {rep: m for rep, s, m in zip(reps, status, messages, strict=True) if s >= WARNED},
        values,
    )
