"""Running replications. Whatever the user's functions raise or warn of becomes a result."""

import copy
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..labelled import Shapes, labelled
from ..specs.code import users_traceback
from .design import Study, name_key
from .results import FAILED, OK, WARNED, Block, Layout
from .streams import generator

MAX_MESSAGE = 500
TRIAL_REPLICATIONS = 20
QUICK_SECONDS = 0.1

_hearing = threading.Lock()  # the warnings module has one state for all threads


class Task(NamedTuple):
    cell: int
    start: int
    todo: np.ndarray  # (replications, methods): which to run


class Trial(NamedTuple):
    """What a method's first success in a cell returned, or else why it failed."""

    shapes: Shapes | None
    traceback: str = ""
    used_global_generator: bool = False
    seconds: float = 0.0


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


def run_block(study: Study, layout: Layout, task: Task) -> Block:
    replicator, shapes, reps = (
        Replicator(study, task.cell),
        layout.shapes[task.cell],
        len(task.todo),
    )
    block = Block.empty(reps, len(shapes), layout.sizes)
    kept = [
        {name: np.full((reps, *map(len, axes.values())), np.nan) for name, axes in each.items()}
        for each in shapes
    ]

    def analyse(data: Any, row: int, method: int, shared: bool) -> None:
        data = copy.deepcopy(data) if shared else data  # a method may sort it in place
        results = replicator.analyse(data, task.start + row, method)
        _keep(results, shapes[method], kept[method], row)

    with _warnings_heard() as heard:
        for row, wanted in enumerate(task.todo.tolist()):
            methods = [method for method, is_wanted in enumerate(wanted) if is_wanted]
            if not methods:
                continue
            data, no_data = _attempt(replicator.simulate, task.start + row)
            of_data = heard[:]
            for method in methods:
                heard[:] = of_data
                error = no_data or _attempt(analyse, data, row, method, method != methods[-1])[1]
                block.status[row, method] = FAILED if error else WARNED if heard else OK
                if error or heard:
                    message = describe(error[0]) if error else "; ".join(dict.fromkeys(heard))
                    block.messages[row, method] = _storable(message)
            heard.clear()
    for method, results in enumerate(kept):
        for name, values in results.items():
            values[block.status[:, method] == FAILED] = np.nan
            layout.put(block.values[name][:, method], name, shapes[method][name], values)
    return block


def _attempt(function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[BaseException]]:
    try:
        return function(*arguments), []
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # sys.exit() in a library must not end the worker
        return None, [error]


def _keep(
    results: Mapping[str, Any], shapes: Shapes, kept: dict[str, np.ndarray], row: int
) -> None:
    for key, value in results.items():
        name = str(key)
        if name not in shapes:
            raise ValueError(
                f"the result {name!r} was not in the first replication. Return the same results "
                "every time, with NaN where there is none"
            )
        if isinstance(value, float) and not shapes[name]:
            kept[name][row] = value
            continue
        values, axes = labelled(name, value)
        same = list(axes.items()) == list(shapes[name].items())
        if not (same or (values.ndim == 0 and np.isnan(values))):
            raise ValueError(
                f"the result {name!r} has the labels {axes!r:.150}, but had {shapes[name]!r:.150} "
                "in the first replication. Return the same labels every time"
            )
        kept[name][row] = values


def try_method(study: Study, cell: int, method: int, replications: range) -> Trial:
    """Run a method until it first succeeds, to learn what it returns."""
    replicator, first_error = Replicator(study, cell), ""

    def shapes_of(replication: int) -> Shapes:
        results = replicator.analyse(replicator.simulate(replication), replication, method)
        return {str(key): labelled(str(key), value).axes for key, value in results.items()}

    with _warnings_heard():
        for replication in replications:
            before, started = _global_generator(), time.perf_counter()
            shapes, error = _attempt(shapes_of, replication)
            if not error:
                if time.perf_counter() - started > QUICK_SECONDS:  # perhaps it was compiling
                    started = time.perf_counter()
                    _attempt(shapes_of, replication)
                seconds = time.perf_counter() - started
                return Trial(shapes, "", before != _global_generator(), seconds)
            first_error = first_error or users_traceback(error[0])
    return Trial(None, first_error)


def try_cell(study: Study, cell: int, methods: list[int]) -> list[Trial]:
    return [try_method(study, cell, method, range(TRIAL_REPLICATIONS)) for method in methods]


def _global_generator() -> Any:
    state: Any = np.random.get_state()
    return state[1].tobytes(), state[2]


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def _storable(message: str) -> str:
    return message[:MAX_MESSAGE].encode(errors="replace").decode()


@contextmanager
def _warnings_heard() -> Iterator[list[str]]:
    heard: list[str] = []
    thread = threading.get_ident()

    def hear(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if threading.get_ident() == thread:
            heard.append(f"{category.__name__}: {message}")

    with _hearing, warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)  # it comes when the collector pleases
        warnings.showwarning = hear
        yield heard
