"""The CPU and memory that a Dask worker reports: its own, and those of all processes below it."""

import subprocess
import sys
from contextlib import contextmanager

import pytest
from helpers import wait_for

from mcsim.engine.cluster import dask_worker, process_usage
from mcsim.engine.cluster.scheduler import start_scheduler

HOLD = "import sys; held = b'x' * 200_000_000; print(flush=True); sys.stdin.read()"
SPIN = "import time\nwhile time.process_time() < 0.4: pass"


@contextmanager
def grandchild(code):
    """Run Python code under a shell, as R runs under a runner. It ends when its input does."""
    command = ["sh", "-c", '"$@"; echo; cat', "sh", sys.executable, "-c", code]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as shell:
        shell.stdout.readline()
        yield


@pytest.mark.parametrize("has_lists_of_children", [True, False])
def test_the_memory_of_a_grandchild_counts(monkeypatch, has_lists_of_children):
    if not has_lists_of_children:
        monkeypatch.setattr("pathlib.Path.exists", lambda *_, **__: False)
    _, before = process_usage._measure_tree()
    with grandchild(HOLD):
        _, after = process_usage._measure_tree()
    assert after - before == pytest.approx(210e6, abs=40e6)


def test_the_time_of_a_grandchild_that_has_ended_counts():
    before, _ = process_usage._measure_tree()
    with grandchild(SPIN):
        after, _ = process_usage._measure_tree()
    assert after - before > 0.37


def test_a_costly_measurement_is_repeated_later(monkeypatch):
    clocks = {"monotonic": 100.0, "thread_time": 0.0}
    measurements = iter([(5.0, 1), (25.0, 2)])

    def measure():
        clocks["thread_time"] += 0.03
        return next(measurements)

    class Clocks:
        def __getattr__(self, name):
            return lambda: clocks[name]

    monkeypatch.setattr(process_usage, "time", Clocks())
    monkeypatch.setattr(process_usage, "_measure_tree", measure)
    usage = process_usage.ProcessTreeUsage()
    seen = []
    for clocks["monotonic"] in (100.0, 102.0, 120.0):
        usage.update()
        seen.append((usage.cpu_percent, usage.memory_bytes))
    assert seen == [(0, 1), (0, 1), (100, 2)]


@pytest.mark.slow
def test_the_scheduler_learns_the_usage_and_the_jobs_memory(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")  # below the usage, yet nothing may pause
    with start_scheduler("127.0.0.1", tmp_path) as scheduler, scheduler.local_worker(1):
        (worker,) = scheduler._dask_scheduler.workers.values()
        before = worker.memory.process
        with grandchild(HOLD):
            wait_for(lambda: worker.memory.process > before + 150e6)
            assert scheduler.client.submit(abs, -1).result(60) == 1
        assert worker.memory_limit == 100 * 2**20


def test_memory_for_each_cpu_is_multiplied(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "500")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert dask_worker._available_memory() == 2000 * 2**20
