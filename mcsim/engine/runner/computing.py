"""Compute a task: the loop over its replications and methods, inside a runner.

Each replication simulates one data set, and then applies each method that the task asks for.

An exception or a warning from the user's functions does not end the task. It becomes the status
and the message of that replication's result.

The loop's overhead is paid in every replication, and a replication may take only microseconds.
So the loop uses plain tuples, and makes few calls.

docs/glossary.md defines runner, task, study, step and replication.
"""

import signal
import struct
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar, TypeVarTuple

from mcsim.common.stopwatch import STOPWATCH
from mcsim.common.types import UserValue
from mcsim.engine.runner.progress_log import ProgressLog
from mcsim.engine.runner.replicator import Replicator
from mcsim.engine.runner.tasks import (
    SIMULATION,
    HashableShape,
    HashableShapes,
    ResultRecord,
    Task,
    TaskResult,
    group_records,
)
from mcsim.engine.study.design import Study
from mcsim.engine.study.results import FAILED, OK, WARNED
from mcsim.engine.study.returned import arrays_of, check_result_names
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.file_watcher import FileChanged
from mcsim.engine.usercode.importing import user_traceback

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

MAX_MESSAGE_LENGTH = 500  # a longer warning or error message is cut to this many characters

_pack_double = struct.Struct("d").pack


def compute(
    study: Study, task: Task, progress_log: ProgressLog, context: UserCodeContext
) -> TaskResult:
    """Run the task's replications until all are done, or its limit of time or bytes is reached.

    Each step and each result is also written to `progress_log`, in case this process dies.
    """
    replicator = Replicator(study, task.cell, context.seeder)
    watcher = context.watcher
    records: list[ResultRecord] = []
    tracebacks: dict[str, str] = {}
    deadline = STOPWATCH.seconds() + task.seconds
    nbytes = 0

    def analyse(
        data: UserValue, replication: int, method: int, needs_copy: bool
    ) -> tuple[HashableShapes, bytes]:
        # Copying and encoding are part of the step, so an error in either fails only this method.
        if needs_copy:
            data = context.seeder.deep_copy(data)
        return _encode_results(replicator.analyse(data, replication, method))

    with collect_warnings() as warning_messages:
        for replication, todo_row in zip(map(int, task.reps), task.todo.tolist(), strict=True):
            methods = [method for method, is_wanted in enumerate(todo_row) if is_wanted]
            progress_log.enter(replication, SIMULATION)
            data, simulation_error, simulation_seconds = _run_step(replicator.simulate, replication)
            simulation_warnings = warning_messages[:]

            for method in methods:
                # Every method inherits the simulation's warnings, and its failure. The list must be
                # changed in place, because `collect_warnings` appends to that very list.
                warning_messages[:] = simulation_warnings
                if simulation_error is None:
                    progress_log.enter(replication, method + 1)  # step 0 is the simulation
                    # A method may sort the data in place, so all but the last receive a copy.
                    needs_copy = method != methods[-1]
                    encoded, error, method_seconds = _run_step(
                        analyse, data, replication, method, needs_copy
                    )
                else:
                    encoded = None
                    error = simulation_error
                    method_seconds = 0.0
                if watcher.change_message:  # the step may have swallowed the first `FileChanged`
                    raise FileChanged(watcher.change_message)
                if error is not None and study.methods[method] not in tracebacks:
                    tracebacks[study.methods[method]] = user_traceback(error)

                shapes, value_bytes = encoded or ((), b"")  # `encoded` is None after a failure
                status, message = _status_and_message(error, warning_messages)
                record = (  # in the order of `ResultRecord`
                    replication,
                    method,
                    shapes,
                    status,
                    message,
                    simulation_seconds,
                    method_seconds,
                    value_bytes,
                )
                records.append(record)
                progress_log.append(record)
                nbytes += len(value_bytes) + len(message)

            warning_messages.clear()
            if nbytes >= task.nbytes or STOPWATCH.seconds() > deadline:
                break
    progress_log.leave()
    return TaskResult(group_records(records, study.methods), tracebacks)


def _run_step(
    step: Callable[[*Ts], T], *arguments: *Ts
) -> tuple[T | None, BaseException | None, float]:
    """Call `step`. Return (value, None, seconds), or (None, exception, seconds) if it raises."""
    started = STOPWATCH.seconds()
    try:
        try:
            value = step(*arguments)
        finally:
            if hasattr(signal, "alarm"):
                signal.alarm(0)  # an alarm that the user left set must not fire in another step
    except BaseException as error:  # sys.exit() in a library must not end the runner
        return None, error, STOPWATCH.seconds() - started
    return value, None, STOPWATCH.seconds() - started


def _encode_results(results: Mapping[str, UserValue]) -> tuple[HashableShapes, bytes]:
    """Return the shapes of a method's results, and all their values as consecutive doubles."""
    shapes: list[HashableShape] = []
    value_bytes = []
    has_new_names = False  # the keys are distinct, but names that are made from them may not be
    for key, value in results.items():
        if type(key) is not str:
            key = str(key)
            has_new_names = True
        if isinstance(value, float):  # the common case, which needs no array
            shapes.append(key)  # a name without axes stands for a float
            value_bytes.append(_pack_double(value))
            continue
        for name, (array, axes) in arrays_of(key, value):
            if name != key:
                has_new_names = True
            hashable_axes = tuple((dim, tuple(labels)) for dim, labels in axes.items())
            shapes.append((name, hashable_axes))
            value_bytes.append(array.astype(float, copy=False).tobytes())
    if has_new_names:
        check_result_names([shape if isinstance(shape, str) else shape[0] for shape in shapes])
    return tuple(shapes), b"".join(value_bytes)


def _status_and_message(
    error: BaseException | None, warning_messages: list[str]
) -> tuple[int, str]:
    if error is not None:
        return FAILED, _make_storable(f"{type(error).__name__}: {error}".removesuffix(": "))
    if warning_messages:
        distinct_messages = dict.fromkeys(warning_messages)
        return WARNED, _make_storable("; ".join(distinct_messages))
    return OK, ""


def _make_storable(message: str) -> str:
    """Shorten a message, and replace the characters that UTF-8 cannot encode."""
    return message[:MAX_MESSAGE_LENGTH].encode(errors="replace").decode()


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list to which this thread's warnings are appended. No warning is printed."""
    messages: list[str] = []
    thread = threading.get_ident()

    def collect(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if threading.get_ident() == thread:
            messages.append(f"{category.__name__}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        # The garbage collector raises this warning at any time, so it belongs to no one step.
        warnings.simplefilter("ignore", ResourceWarning)
        warnings.showwarning = collect
        yield messages
