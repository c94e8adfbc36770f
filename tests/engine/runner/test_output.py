"""What a step has printed reaches the log, however its process ends."""

import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import needs

from mcsim.engine.runner.supervisor import RunnerSupervisor
from mcsim.engine.runner.tasks import Task
from mcsim.experiment.checked import read_experiment

STUDY = """
import ctypes, os, time

def simulate(how):
    end = "" if how == "return" else "\\n"
    print("Python will", how, end=end)
    ctypes.CDLL(None).printf(f"C will {how}{end}".encode())
    if how == "crash":
        os._exit(3)
    if how == "hang":
        time.sleep(60)
    return 1.0

def analyse(data):
    return {"x": data}
"""


@pytest.fixture
def log_of(capfd, monkeypatch):
    """Compute one replication in a runner whose output goes to a file, and return that output."""
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    Path("s.py").write_text(STUDY)

    def compute(keys):
        Path("s.toml").write_text(f'reps = 1\nanalyse = "s.py:analyse"\n{keys}')
        packed = read_experiment("s.toml", {}).packed()
        with closing(RunnerSupervisor(packed, threading.Event())) as supervisor:
            supervisor.run(Task(0, range(1), np.ones((1, 1), bool)))
        return capfd.readouterr().err

    return compute


@pytest.mark.parametrize("how", ["crash", "hang", "return"])
def test_python_and_c(log_of, how):
    log = log_of(f'simulate = "s.py:simulate"\ntimeout = 1\n[parameters]\nhow = "{how}"')
    assert f"Python will {how}" in log
    assert f"C will {how}" in log


@pytest.mark.slow
def test_r(log_of):
    needs("Rscript")
    Path("s.R").write_text(
        'simulate <- function() { print(42); cat("no end"); tools::pskill(Sys.getpid(), 9) }'
    )
    assert "[1] 42\nno end" in log_of('simulate = "s.R:simulate"')
