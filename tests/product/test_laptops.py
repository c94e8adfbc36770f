"""Without what Windows or macOS lack, as far as Linux can go without it.

`make lint` checks the rest: mypy reads the source as each of the two would.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from helpers import wait_for

pytestmark = pytest.mark.slow

LACKING = """
import os, signal, sys
del os.killpg, os.memfd_create, os.pread, signal.alarm, signal.SIGALRM, signal.SIGUSR1
if os.environ.get("NO_MODULES"):
    sys.modules.update(fcntl=None, resource=None)
"""
STUDY = """
import os, pathlib, subprocess, sys, time

def simulate(rng):
    return rng.random()

def fine(data):
    return {"value": data}

def crashes(data):
    os._exit(3)

def hangs(data):
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    pathlib.Path(f"child-{child.pid}").touch()
    time.sleep(600)
"""
SPEC = """
reps = 2
timeout = {hangs = 2}
simulate = "study.py:simulate"
methods = {fine = "study.py:fine", crashes = "study.py:crashes", hangs = "study.py:hangs"}
"""


def python(*arguments, **variables):
    Path("lacking").mkdir(exist_ok=True)
    Path("lacking/sitecustomize.py").write_text(LACKING)
    environment = os.environ | {"PYTHONPATH": os.path.abspath("lacking")} | variables
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_the_estimators_and_forecast():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 2)), columns=["y", "x"])
    table.to_csv("data.csv", index=False)
    code = "from mcsim.estimators import ALQR; print(ALQR().fit([[1], [2], [4]], [1, 2, 4]).coef_)"
    assert python("-c", code, NO_MODULES="1").stdout == "[1.]\n"
    flags = ["data.csv", "--target", "y", "--forecasts", "5"]
    assert "ALQR" in python("-m", "mcsim", "forecast", *flags, NO_MODULES="1").stdout


def test_a_local_run_survives_a_crash_and_ends_a_hang_with_its_children():
    Path("study.py").write_text(STUDY)
    Path("study.toml").write_text(SPEC)
    ended = python("-m", "mcsim", "run", "study.toml", "--workers", "1")
    assert "Timeout" in ended.stderr + ended.stdout
    assert "exit code 3" in ended.stderr + ended.stdout
    assert xr.open_zarr("study.zarr")["value"].sel(methods="fine").notnull().all()
    children = [int(path.name[6:]) for path in Path().glob("child-*")]
    assert len(children) == 2
    wait_for(lambda: not any(map(is_running, children)))


def is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
