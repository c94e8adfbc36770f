"""The fixtures that all tests share."""

import gc
import itertools
import os
import signal
import sys
import warnings
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from distributed import Client
from helpers import STUDY_PY, STUDY_TOML, Background

import mcsim
from mcsim.cli import main

# Idle BLAS threads spin for a while in each process that a test starts, and take the others' CPU.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# Without these, an idle cluster's monitors take 5% of a core.
QUIET = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.work-stealing": False,
    "distributed.worker.memory.monitor-interval": "10s",
    "distributed.worker.profile.enabled": False,
}


@pytest.hookimpl(trylast=True)  # after `-m` and `-k` have removed tests
def pytest_collection_modifyitems(items):
    """Order the tests so that xdist's workers keep every core busy from start to end.

    Each worker begins with an equal, consecutive part of the tests. Those on the Slurm cluster
    mostly wait, so they go first in two of the parts, while the other workers compute. The docs'
    examples are the longest tests, so they go first in a third.
    """
    workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    on_cluster = [item for item in items if "bed" in item.fixturenames]
    examples = [item for item in items if item.name.startswith("test_the_examples_run")]
    half = len(on_cluster) // 2
    heads = [on_cluster[:half], on_cluster[half:], examples]
    if workers < len(heads):
        return
    moved = {*on_cluster, *examples}
    others = (item for item in items if item not in moved)
    ordered = []
    for worker, head in enumerate(heads):
        part_size = (len(items) - len(ordered)) // (workers - worker)
        ordered += [*head, *itertools.islice(others, max(part_size - len(head), 0))]
    items[:] = [*ordered, *others]


def pytest_collection_finish():
    """Spares the collector the libraries' objects, in every test."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def client():
    """Workers in this process, for tests that are not about processes."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with dask.config.set(QUIET):
        made = Client(n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", **options)
    with made:
        yield made


@pytest.fixture
def run(client):
    return lambda *a, **k: mcsim.run(*a, client=client, progress=False, **k)


@pytest.fixture
def study():
    Path("study.py").write_text(STUDY_PY)
    Path("study.toml").write_text(STUDY_TOML)
    return "study.toml"


@pytest.fixture
def without_rechecks(monkeypatch):
    """Leaves runs in this process no time to compute a replication again."""
    monkeypatch.setattr("mcsim.driver.checks.sample.MIN_BUDGET_SECONDS", 0)
    monkeypatch.setattr("mcsim.driver.checks.sample.BUDGET_SHARE", 0)


@pytest.fixture
def calls(monkeypatch, tmp_path):
    """How often each method ran since the last look."""
    monkeypatch.setenv("CALLS", str(log := tmp_path / "calls"))

    def since():
        log.touch()
        counts = Counter(log.read_text().split())
        log.unlink()
        return counts

    return since


@pytest.fixture
def cli(monkeypatch, capsys):
    """The command line, in this process. An uncaught exception fails the test."""

    def call(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["mcsim", *map(str, arguments)])
        handlers = {s: signal.getsignal(s) for s in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)}
        with warnings.catch_warnings(action="always"), pytest.raises(SystemExit) as ended:
            main()
        for item in handlers.items():
            signal.signal(*item)
        out, err = capsys.readouterr()
        assert ended.value.code == code, err
        return SimpleNamespace(out=out, err=err)

    return call


@pytest.fixture
def start():
    """The command line as a process of its own, which is ended with the test."""
    started = []

    def call(*arguments, **options):
        started.append(Background(arguments, len(started), **options))
        return started[-1]

    yield call
    for each in started:
        each.end()
