"""Array tasks on three hosts are killed, paused and duplicated while they make and grow a store.

MCSIM_FAULT_SEEDS=200 runs that many seeds. A seed fixes the faults, but not their timing.
"""

import multiprocessing
import os
import random
import signal
import time
from contextlib import suppress
from pathlib import Path

import faulty_task
import numpy as np
import psutil
import pytest
from bed import ADDRESSES, GLOBAL_LOCKS, LOCAL_LOCKS, USER_ID, cached
from faulty_task import Fault
from helpers import contents

from mcsim.engine.store.store import Store, store_exists

pytestmark = pytest.mark.slow

SEEDS = range(int(os.environ.get("MCSIM_FAULT_SEEDS", 6)))
LOCKS = ("global", "local", "none")
FAULT_SIGNALS = [signal.SIGKILL, signal.SIGSTOP]
TASKS = 3  # in the array

STUDY_PY = """
import time
import warnings


def simulate(rng, n):
    time.sleep(0.02)
    return rng.random(n)


def ends(data):
    if data[0] < 0.15:
        raise ValueError("too low")
    return {"first": data[0], "high": data[data > 0.7]} | ({"rare": 1} if data[1] > 0.9 else {})


def total(data):
    if data[0] > 0.8:
        warnings.warn("rather high")
    return {"first": data.sum()}
"""
SMALL = 'reps = 9\nblock = 6\nsimulate = "study.py:simulate"\ngrid.n = [3]\n'
SMALL += 'methods.ends = "study.py:ends"\n'
GROWN = SMALL.replace("9", "16").replace("[3]", "[2, 3]") + 'methods.total = "study.py:total"\n'


def saved_results(path):
    """Return the status and one value of each saved result, by (n, replication, method)."""
    if not store_exists(path):
        return {}
    store = Store(path)
    results = {}
    for cell, factors in enumerate(store.manifest.cells):
        block = store.read(cell, range(store.manifest.reps))
        for row, method in np.argwhere(block.status).tolist():
            value = block.values["first"][row, method] if block.values else np.nan
            key = factors["n"], row, store.manifest.methods[method]
            results[key] = block.status[row, method], str(value)
    assert not store.damaged
    return results


def random_fault(rng):
    if rng.random() < 0.2:
        return None
    # The task is hit while it creates the store, saves a piece, or compacts under the lease.
    targets = [("draft-", 12), ("pieces", 6), ("folding", 20), ("folding", 120)]
    path_part, max_count = rng.choice(targets)
    return Fault(rng.choice(FAULT_SIGNALS), path_part, rng.randint(1, max_count))


class FaultyArray:
    """The processes that play an array's tasks, each on a random host of the test bed."""

    def __init__(self, bed, rng, has_locks):
        self.bed = bed
        self.rng = rng
        self.has_locks = has_locks
        self.context = multiprocessing.get_context("forkserver")
        self.context.set_forkserver_preload(faulty_task.PRELOADED)
        self.tasks = []
        self.saved = {}  # the store's results when they were last read

    def start(self, spec, share, fault):
        host_pid = self.bed.hosts[self.rng.choice(list(ADDRESSES))].pid
        command = ["run", spec, "--out", "s.zarr", "--workers", "1", "--share", f"{share}/{TASKS}"]
        place = host_pid, USER_ID, self.bed.environment, os.getcwd()
        arguments = *place, command, self.has_locks, fault
        self.tasks.append(self.context.Process(target=faulty_task.main, args=arguments))
        self.tasks[-1].start()

    def live_tasks(self, paused):
        tasks = []
        for task in self.tasks:
            with suppress(psutil.NoSuchProcess):
                if task.is_alive() and (psutil.Process(task.pid).status() == "stopped") == paused:
                    tasks.append(task)
        return tasks

    def watch(self, disturb):
        """Wait until no task is running, and check meanwhile that no saved result is ever lost.

        With `disturb`, tasks are also killed, paused and woken at random.
        """
        deadline = time.monotonic() + 200
        while True:
            running = self.live_tasks(paused=False)
            saved_now = saved_results(Path("s.zarr"))
            assert self.saved.items() <= saved_now.items()
            self.saved = saved_now
            if not running:
                return
            assert time.monotonic() < deadline
            if disturb and self.rng.random() < 0.03:
                self.send(self.rng.choice(running), self.rng.choice(FAULT_SIGNALS))
            if disturb and self.rng.random() < 0.03:
                self.wake(0.5)
            time.sleep(0.1)

    def wake(self, chance):
        """Resume each paused task with this probability."""
        for task in self.live_tasks(paused=True):
            if self.rng.random() < chance:
                self.send(task, signal.SIGCONT)

    def send(self, task, signal_number):
        with suppress(ProcessLookupError):
            os.kill(task.pid, signal_number)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_result_is_lost_and_submitting_again_gives_the_undisturbed_bits(bed, run, seed):
    rng = random.Random(seed)
    locks = LOCKS[seed % 3]
    bed.mount((GLOBAL_LOCKS if locks == "global" else LOCAL_LOCKS) + cached(seed // 3 % 2))
    for name, text in {"study.py": STUDY_PY, "small.toml": SMALL, "grown.toml": GROWN}.items():
        Path(name).write_text(text)
    run("grown.toml", "undisturbed.zarr")
    os.chown(".", USER_ID, USER_ID)
    array = FaultyArray(bed, rng, has_locks=locks != "none")
    try:
        for spec in ("small.toml", "small.toml", "grown.toml", "grown.toml"):
            if rng.random() < 0.2:
                continue
            for share in [*range(TASKS), *rng.choices(range(TASKS), k=rng.randint(0, 2))]:
                array.start(spec, share, random_fault(rng))
            array.wake(0.3)
            array.watch(disturb=True)
        while array.live_tasks(paused=True):
            array.wake(1)
            array.watch(disturb=False)
        for share in range(TASKS):
            array.start("grown.toml", share, None)
        array.watch(disturb=False)
    finally:
        for task in array.tasks:
            task.kill()
    log = "".join(path.read_text() for path in Path().glob("task-*.log"))
    assert [task.exitcode for task in array.tasks[-TASKS:]] == [0] * TASKS, log
    assert "mcsim/" not in log  # no traceback, though a task of the smaller study may be refused
    assert array.saved == saved_results(Path("undisturbed.zarr"))
    assert contents("s.zarr") == contents("undisturbed.zarr")
    killed = sum(task.exitcode == -signal.SIGKILL for task in array.tasks)
    print(f"FAULTS {len(array.tasks)} tasks, {killed} killed, {log.count('Paused')} paused")
