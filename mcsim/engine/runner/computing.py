"""Computing a task. Whatever the user's functions raise or warn of becomes a result."""

import signal
import struct
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mcsim.common.stopwatch import STOPWATCH
from mcsim.engine.runner.progress_log import ProgressLog
from mcsim.engine.runner.replicator import Replicator
from mcsim.engine.runner.tasks import (
    SIMULATION,
    Form,
    ResultRecord,
    Task,
    TaskResult,
    group_records,
)
from mcsim.engine.study.design import Study
from mcsim.engine.study.results import FAILED, OK, WARNED
from mcsim.engine.study.returned import arrays_of
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.file_watcher import FileChanged
from mcsim.engine.usercode.importing import user_traceback

MAX_MESSAGE = 500

_double = struct.Struct("d").pack


def compute(
    study: Study, task: Task, progress_log: ProgressLog, context: UserCodeContext
) -> TaskResult:
    replicator, watcher = Replicator(study, task.cell, context.seeder), context.watcher
    records: list[ResultRecord] = []
    tracebacks: dict[str, str] = {}
    deadline, nbytes = STOPWATCH.seconds() + task.seconds, 0

    def analyse(data: object, replication: int, method: int, is_shared: bool) -> tuple[Form, bytes]:
        data = (
            context.seeder.deep_copy(data) if is_shared else data
        )  # a method may sort it in place
        return _flattened(replicator.analyse(data, replication, method))

    with _warnings_heard() as heard:
        for replication, wanted in zip(map(int, task.reps), task.todo.tolist(), strict=True):
            methods = [method for method, is_wanted in enumerate(wanted) if is_wanted]
            progress_log.enter(replication, SIMULATION)
            data, no_data, simulating = _attempt(replicator.simulate, replication)
            of_data = heard[:]
            for method in methods:
                heard[:] = of_data
                results, error, seconds = None, no_data, 0.0
                if no_data is None:
                    progress_log.enter(replication, method + 1)
                    is_shared = method != methods[-1]
                    results, error, seconds = _attempt(
                        analyse, data, replication, method, is_shared
                    )
                if watcher.problem:  # which the user's code may have caught
                    raise FileChanged(watcher.problem)
                if error is not None and study.methods[method] not in tracebacks:
                    tracebacks[study.methods[method]] = user_traceback(error)
                form, values = results or ((), b"")
                status, message = _verdict(error, heard)
                record = replication, method, form, status, message, simulating, seconds, values
                records.append(record)
                progress_log.append(record)
                nbytes += len(values) + len(message)
            heard.clear()
            if nbytes >= task.nbytes or STOPWATCH.seconds() > deadline:
                break
    progress_log.leave()
    return TaskResult(group_records(records, study.methods), tracebacks)


def _attempt(
    step: Callable[..., Any], *arguments: object
) -> tuple[Any, BaseException | None, float]:
    """Its value or its exception, and its seconds."""
    started = STOPWATCH.seconds()
    try:
        try:
            value = step(*arguments)
        finally:
            if hasattr(signal, "alarm"):
                signal.alarm(0)  # one that the user left set must not ring in another step
    except BaseException as error:  # sys.exit() in a library must not end the runner
        return None, error, STOPWATCH.seconds() - started
    return value, None, STOPWATCH.seconds() - started


def _flattened(results: Mapping[Any, Any]) -> tuple[Form, bytes]:
    form: list[Any] = []
    data = []
    for key, value in results.items():
        if isinstance(value, float):
            form.append(str(key))
            data.append(_double(value))
            continue
        for name, (values, axes) in arrays_of(str(key), value):
            form.append((name, tuple((dim, tuple(labels)) for dim, labels in axes.items())))
            data.append(values.astype(float, copy=False).tobytes())
    return tuple(form), b"".join(data)


def _verdict(error: BaseException | None, heard: list[str]) -> tuple[int, str]:
    if error is not None:
        return FAILED, _storable(f"{type(error).__name__}: {error}".removesuffix(": "))
    if heard:
        return WARNED, _storable("; ".join(dict.fromkeys(heard)))
    return OK, ""


def _storable(message: str) -> str:
    return message[:MAX_MESSAGE].encode(errors="replace").decode()


@contextmanager
def _warnings_heard() -> Iterator[list[str]]:
    heard: list[str] = []
    thread = threading.get_ident()

    def hear(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if threading.get_ident() == thread:
            heard.append(f"{category.__name__}: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)  # it comes when the collector pleases
        warnings.showwarning = hear
        yield heard
