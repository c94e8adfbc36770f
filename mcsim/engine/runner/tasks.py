"""The messages between the driver and a runner: a `Task`, and its `TaskResult`.

The *driver* is the process that the user starts, and a *runner* is a process that runs the user's
code.

While a runner computes, it holds each method's results of each replication as a cheap
`ResultRecord`. When the task ends, `group_records` turns those records into arrays.

docs/glossary.md defines cell, replication, method and step.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mcsim.common.labelled import Shapes
from mcsim.common.types import Label, Versions
from mcsim.engine.study.results import WARNED, MethodResults
from mcsim.engine.usercode.snapshot import SourceFile

# The steps of a replication are numbered. The simulation is step 0, and method m is step m + 1.
SIMULATION = 0

_BYTES_PER_DOUBLE = 8

# `Axes` and `Shapes` as tuples, so that they can be dict keys.
HashableAxes = tuple[tuple[str, tuple[Label, ...]], ...]  # each dimension's name and labels
HashableShape = str | tuple[str, HashableAxes]  # a result's name and axes; a float's name alone
HashableShapes = tuple[HashableShape, ...]

# What one method returned in one replication. A runner makes millions of these records, and a plain
# tuple is the cheapest kind to make and to pickle. `computing.py` and `supervisor.py` build them
# by position, and this file reads them by position, so change the order in all three files or none.
ResultRecord = tuple[
    int,  # the replication
    int,  # the method's index
    HashableShapes,
    int,  # the status: OK, WARNED or FAILED
    str,  # the message of the warnings or the failure
    float,  # the simulation's seconds
    float,  # the method's seconds
    bytes,  # the values of all results as doubles, in the order of the shapes
]


class Task(NamedTuple):
    """Some replications of one cell, for a runner to compute.

    The runner stops early once it has worked for `seconds` or has `nbytes` of results. It always
    finishes the current replication first.
    """

    cell: int
    reps: range | np.ndarray  # the numbers of the replications, ascending
    todo: np.ndarray  # of shape (replications, methods), and True where a method is to run
    seconds: float = math.inf
    nbytes: float = math.inf
    # A recheck computes replications again, to compare them. Its results are not saved.
    is_recheck: bool = False
    # The name of a runner that should not compute the task. If no other is idle, that runner is
    # replaced with a new one if `may_restart`, and otherwise computes the task after all.
    avoided_runner: str = ""
    may_restart: bool = False
    is_preparation: bool = False  # it runs the study's `prepare` function (see `preparing.py`)

    def part(self, rows: slice | np.ndarray) -> "Task":
        """Return a task with only some rows: a slice, or those that a boolean mask selects."""
        reps = self.reps[rows] if isinstance(rows, slice) else np.asarray(self.reps)[rows]
        return self._replace(reps=reps, todo=self.todo[rows])

    def without(self, done: Iterable[MethodResults], methods: list[str]) -> "Task":
        """Return what is left of this task after `done`. `methods` names the columns of `todo`.

        Every replication in `done` must belong to this task, or a wrong row may be cleared.
        """
        reps = self.reps
        if isinstance(reps, range):
            reps = np.arange(reps.start, reps.stop)
        todo = self.todo.copy()
        for results in done:
            rows = np.searchsorted(reps, results.reps)
            todo[rows, methods.index(results.method)] = False
        is_left = todo.any(axis=1)
        return self._replace(reps=reps[is_left], todo=todo[is_left])


class Preparation(NamedTuple):
    """What the study's `prepare` function has returned in one cell."""

    pickled: bytes  # a dict of parameters
    warnings: list[str]
    problem: str  # why the returned value cannot be used; empty if it can


class TaskResult(NamedTuple):
    """What a runner finished of a task. The driver sends out any other replications again."""

    method_results: list[MethodResults]
    tracebacks: dict[str, str]  # for each method that raised, the traceback of its first exception
    files: Sequence[SourceFile] = ()  # the user's newly used files, without their content
    versions: Versions | None = None  # None if no module was imported since the last report
    runner: str = ""  # the name of the runner, which no other process has
    start_seconds: float = 0.0  # if the runner was started for this task, the whole task's time
    preparation: Preparation | None = None  # only for a task that `is_preparation`
    node: str = ""  # the name of the machine that computed the task
    peak_bytes: int = 0  # the most memory that the runner and its children have held; 0 if unknown
    start_error: str = ""  # why no runner could load the study. There are then no results

    @property
    def seconds(self) -> float:
        """The time that all steps took together."""
        by_method: dict[str, np.ndarray] = {}  # the simulation's seconds, and the method's
        for results in self.method_results:
            earlier = by_method.get(results.method, 0)
            by_method[results.method] = earlier + results.seconds.sum(axis=0, dtype=float)
        # Every method records the simulation's time, which must count only once.
        simulation = max((seconds[0] for seconds in by_method.values()), default=0)
        return float(simulation + sum(seconds[1] for seconds in by_method.values()))


def group_records(records: Iterable[ResultRecord], methods: list[str]) -> list[MethodResults]:
    """Combine the records that have the same method and shapes into one `MethodResults` each."""
    groups: dict[tuple[int, HashableShapes], list[ResultRecord]] = {}
    for record in records:
        method_and_shapes = record[1:3]
        groups.setdefault(method_and_shapes, []).append(record)
    return [
        _stack_records(methods[method], shapes, group) for (method, shapes), group in groups.items()
    ]


def _stack_records(
    method: str, hashable_shapes: HashableShapes, records: list[ResultRecord]
) -> MethodResults:
    """Turn records of one method and the same shapes into arrays, with a row for each record."""
    reps, _, _, statuses, messages, simulation_seconds, method_seconds, value_bytes = zip(
        *records, strict=True
    )
    n_columns = len(value_bytes[0]) // _BYTES_PER_DOUBLE
    table = np.frombuffer(b"".join(value_bytes)).reshape(len(reps), n_columns)

    # The results occupy consecutive columns of the table, in the order of their shapes.
    shapes: Shapes = {}
    values = {}
    start = 0
    for shape in hashable_shapes:
        name, axes = (shape, ()) if isinstance(shape, str) else shape
        shapes[name] = {dim: list(labels) for dim, labels in axes}
        lengths = [len(labels) for _, labels in axes]
        stop = start + math.prod(lengths)
        values[name] = table[:, start:stop].reshape(len(reps), *lengths)
        start = stop

    message_by_rep = {
        rep: message
        for rep, status, message in zip(reps, statuses, messages, strict=True)
        if status >= WARNED
    }
    return MethodResults(
        method,
        shapes,
        np.array(reps, np.int64),
        np.array(statuses, np.uint8),
        np.array([simulation_seconds, method_seconds], np.float32).T,
        message_by_rep,
        values,
    )
