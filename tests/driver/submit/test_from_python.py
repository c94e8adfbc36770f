"""`mcsim.submit`, whose job is run here without Slurm, and `mcsim.run` within a Slurm job."""

import os
import runpy
import signal
import sys
import threading
from pathlib import Path

import pytest
from helpers import contents, done

import mcsim

HELPERS = """
import functools
import numpy as np

RNG = np.random.default_rng(1)
LATER = "report.parquet"

@functools.cache
def offset(n):
    return np.random.rand(n).sum()

class Rival:
    def scale(self, x):
        return 2 * x
    def __call__(self, data):
        return {"b": self.scale(data.y.mean()) + RNG.normal() + offset(3)}
"""

SCRIPT = """
import numpy as np
from sklearn.base import BaseEstimator

import mcsim
import my_helpers
from mcsim.processes import DGP, VAR, Response

open("script-ran", "a").write("x")

class Shifted(BaseEstimator):
    def __init__(self, quantile=0.5, shift=0):
        self.quantile = quantile
        self.shift = shift
    def predict(self, x):
        return np.full(len(x), self.shift)
    def fit(self, x, y):
        return self

def scaled(k):
    def late(data):
        import late_module
        return {"b": k * data.y[0] + float(open(f"shift-{k}.txt").read()) + late_module.VALUE}
    return late

study = mcsim.Experiment(
    prepare=lambda rng: {"truth": rng.normal()},
    dgp=DGP(n=30, blocks={"x": VAR(lags=[0.5], size=1)}, response=Response(beta=[1])),
    forecast={"taus": [0.5], "forecasts": 2},
    methods={
        "object": my_helpers.Rival(),
        "closure": scaled(3),
        "regressor": {"regressor": Shifted(), "shift": "= truth"},
    },
    summaries={"mine": {"of": "b", "function": lambda b: b.mean()}},
)
"""
FILES = {
    "code/my_helpers.py": HELPERS,
    "code/late_module.py": "VALUE = 10",
    "code/script.py": SCRIPT,
    "shift-3.txt": "100",
    "report.parquet": "no input",
}


def job_arguments():
    (keys,) = Path("s.zarr.run").glob("*/experiment.pickle")
    return keys, "--submitted", keys.parent, "--out", "s.zarr"


def write_files():
    Path("code").mkdir(exist_ok=True)
    for name, text in FILES.items():
        Path(name).write_text(text)


@pytest.mark.slow
def test_a_job_gives_the_bits_of_a_run_without_the_script_or_its_files(slurm, run, monkeypatch):
    write_files()
    monkeypatch.syspath_prepend("code")
    # As in a notebook, the file of `__main__` is then unknown.
    study = runpy.run_path("code/script.py", run_name="__main__")["study"]
    try:
        assert mcsim.submit(study, "s.zarr", reps=3, seed=5, array=1, progress=False) == "7"
        for name in FILES:
            Path(name).write_text("raise ValueError")
        slurm.run_job()
        assert Path("script-ran").read_text() == "x"

        write_files()
        Path("report.parquet").write_text("edited")
        expected = run(study, "local.zarr", reps=3, seed=5)
        assert contents("s.zarr") == contents("local.zarr")
        assert (expected["status"] == 1).all()
        assert mcsim.submit(study, "s.zarr", reps=3, seed=5, progress=False) is None
        assert mcsim.submit(study, "s.zarr", reps=3, seed=5, wait=True).equals(expected)
        _, results = mcsim.replay("s.zarr", 2)
        assert results["object"]["b"] == expected["b"].sel(methods="object")[2]
    finally:
        del sys.modules["my_helpers"]


def test_a_file_takes_settings_that_toml_cannot_express(slurm, study, cli, client):
    settings = {"methods.mean": lambda data: {"estimate": 42.0}, "n": range(3, 5)}
    mcsim.submit(study, "s.zarr", reps=1, set=settings, array=1, progress=False)
    Path(study).unlink()
    cli("run", *job_arguments(), "--scheduler", client.scheduler.address)
    assert mcsim.load("s.zarr")["estimate"].sel(methods="mean", n=[3, 4]).mean() == 42


def test_the_arguments_reach_the_script(slurm, study):
    Path("site.toml").write_text('account = "lab"\npartition = "slow"')
    rerun = {"recompute": True, "retry_failed": True, "redo": "mean"}
    mcsim.submit(study, "s.zarr", site=Path("site.toml"), partition="fast", nodes=2, **rerun)
    mcsim.submit(study, "t.zarr", keep=True, array=3, setup=["echo ready"])
    script = Path("s.zarr.run/job.sbatch").read_text() + Path("t.zarr.run/job.sbatch").read_text()
    expected = ["--account=lab", "--partition=fast", "--nodes=2", "--array=0-2", "\necho ready"]
    expected += ["--recompute", "--retry-failed", "--redo=mean", "--keep"]
    assert [word for word in expected if word not in script] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"waltime": "1"}, "Did you mean 'walltime'"),
        ({"rep": 1}, "Did you mean 'reps'"),
        ({"walltime": "2h"}, "not a walltime"),
        ({"array": 0}, "array: give"),
        ({"array": 2, "workers": 2}, "Choose one"),
        ({"threads": 0}, "threads"),
        ({"out": None}, "out: name the folder"),
        ({"set": {"summaries.s.function": threading.Lock().acquire}}, "because of summaries.s"),
    ],
)
def test_bad_arguments_are_refused(slurm, study, arguments, message):
    with pytest.raises(mcsim.InputError, match=message):
        mcsim.submit(study, **{"out": "s.zarr"} | arguments)
    assert not list(Path().glob("s.zarr.run/*"))


def test_a_job_under_another_python_says_so(slurm, cli, monkeypatch):
    mcsim.submit(mcsim.Experiment(simulate=lambda: 0, analyse=lambda x: x), "s.zarr")
    monkeypatch.setattr("mcsim.experiment.submitted.PYTHON", "python3.99")
    assert "the job runs python3.99" in cli("run", *job_arguments(), code=2).err


@pytest.mark.parametrize("name", ["study.py", "s.zarr"])
def test_the_command_points_to_the_function(cli, study, name):
    Path("s.zarr").mkdir()
    Path("s.zarr/zarr.json").touch()
    assert "mcsim.submit(" in cli("submit", name, code=2).err


def signalling_study(pid):
    def simulate(rng, replication):
        if replication == 3:
            os.kill(pid, signal.SIGUSR1)
        return rng.normal()

    return mcsim.Experiment(simulate=simulate, analyse=lambda x: x, block=2)


def test_a_run_in_a_job_saves_its_results_at_the_walltime_signal(run, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "5")
    with pytest.raises(mcsim.RunError, match=r"saved in s\.zarr\. Call mcsim\.submit"):
        run(signalling_study(os.getpid()), "s.zarr", reps=10_000)
    assert 0 < done("s.zarr") < 10_000
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


def test_the_users_own_handler_keeps_the_signal(run, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "5")
    received = []
    signal.signal(signal.SIGUSR1, lambda *_: received.append(True))
    try:
        run(signalling_study(os.getpid()), reps=6)
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)
    assert received
