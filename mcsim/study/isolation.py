"""Running replications in throw-away processes, to find the one that crashes its own.

A worker has threads, so it cannot fork safely. It starts a fresh interpreter, which forks.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .design import Study
from .replicate import TRIAL_REPLICATIONS, Task, Trial, run_block, try_method
from .results import FAILED, Block, Layout

T = TypeVar("T")


class Crashed(Exception):
    pass


def in_fresh_process(call: Callable[[], T], timeout: float | None = None) -> T:
    """`call` must pickle. The process reads it from its input, and answers in a private file."""
    with tempfile.TemporaryFile() as answer:
        command = [sys.executable, "-P", "-m", __name__, str(answer.fileno())]
        request = pickle.dumps(call)
        ended = subprocess.run(
            command, input=request, stdout=2, pass_fds=[answer.fileno()], timeout=timeout
        )
        return _answer(answer, ended.returncode)


def _forked(function: Callable[..., T], *arguments: Any) -> T:
    with tempfile.TemporaryFile() as answer:
        child = os.fork()
        if child == 0:
            try:
                pickle.dump(function(*arguments), answer)
                answer.flush()
            except BaseException:
                traceback.print_exc()
            os._exit(0)
        return _answer(answer, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))


def _answer(answer: Any, code: int) -> Any:
    if code or not answer.seek(0, os.SEEK_END):
        how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        raise Crashed(f"Crash: the replication ended its process ({how})")
    answer.seek(0)
    return pickle.load(answer)


def run_block_apart(study: Study, layout: Layout, task: Task) -> Block:
    """Halve the work until the crash is one method's in one replication, and happens twice."""
    wanted = np.flatnonzero(task.todo)
    for _ in range(2 if len(wanted) == 1 else 1):
        try:
            return _forked(run_block, study, layout, task)
        except Crashed as crash:
            message = str(crash)
    block = Block.empty(len(task.todo), len(study.methods), layout.sizes)
    if len(wanted) == 1:
        row, method = divmod(int(wanted[0]), len(study.methods))
        block.status[row, method], block.messages[row, method] = FAILED, message
        return block
    for half in np.array_split(wanted, 2):
        todo = np.zeros_like(task.todo)
        todo.flat[half] = True
        block.absorb(run_block_apart(study, layout, task._replace(todo=todo)))
    return block


def try_cell_apart(study: Study, cell: int, methods: list[int]) -> list[Trial]:
    return [_try_method_apart(study, cell, method) for method in methods]


def _try_method_apart(study: Study, cell: int, method: int) -> Trial:
    failures = []
    for replication in range(TRIAL_REPLICATIONS):
        try:
            trial = _forked(try_method, study, cell, method, range(replication, replication + 1))
        except Crashed as crash:
            trial = Trial(None, str(crash))
        if trial.shapes is not None:
            return trial
        failures.append(trial)
    return failures[0]


if __name__ == "__main__":
    with open(int(sys.argv[1]), "wb") as file:
        pickle.dump(pickle.load(sys.stdin.buffer)(), file)
