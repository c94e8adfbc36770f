"""`mcsim verify`: what it reports, its exit code, and that it writes nothing."""

import shutil
from pathlib import Path

import pytest
from helpers import edit

from mcsim import Experiment

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_rechecks")]

CODE = """
import os, time

def simulate(rng, n):
    return rng.normal(size=n).mean()

plain = lambda u: {"b": u}
shifted = lambda u: {"b": u + float(os.environ.get("OWN", 0))}
timed = lambda u: {"b": u, "seconds": time.perf_counter()}
unseeded = lambda u: {"b": int.from_bytes(os.urandom(4)), "size": 1}
"""


def study(*methods):
    Path("mine").mkdir()
    Path("mine/s.py").write_text(CODE)
    table = "".join(f'{name} = "s.py:{name}"\n' for name in methods)
    spec = f'reps = 30\nsimulate = "s.py:simulate"\ngrid.n = [2, 3]\n[methods]\n{table}'
    Path("mine/s.toml").write_text(spec)
    return "mine/s.toml"


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_a_sound_store_is_verified_from_its_own_copy_and_is_not_written_to(run, cli, monkeypatch):
    run(study("plain", "shifted", "timed"), "s.zarr")
    run("mine/s.toml", "s.zarr", reps=31, set={"methods.plain.when": False, "n": [3]})
    shutil.rmtree("mine")
    before = everything()
    monkeypatch.setenv("OWN", "1e-14")
    monkeypatch.setattr("mcsim.driver.run.provenance.__version__", "9.9")
    report = cli("verify", "s.zarr", "--reps", 7).out
    assert "Computed again with the store's copy of the study" in report
    assert "plain    agrees exactly, in 14 replications of 2 cells" in report
    assert "shifted  agrees apart from rounding" in report
    assert "each computation gives other values: seconds" in report
    assert "in the store, and 9.9 now" in report
    assert everything() == before


def test_a_mixed_store_and_an_unseeded_method_are_not_verified(run, cli, monkeypatch):
    run(study("plain", "shifted", "unseeded"), "s.zarr")
    monkeypatch.setenv("OWN", "0.5")
    run("mine/s.toml", "s.zarr", reps=31)
    monkeypatch.delenv("OWN")
    report = cli("verify", "s.zarr", code=1).out
    assert "plain     agrees exactly" in report
    assert "shifted   DIFFERS in 2 cells" in report
    assert "largest difference: 0.5 in b" in report
    assert "in replication 30 of n=2, b was" in report
    assert "unseeded  CANNOT be reproduced" in report
    assert "run with --redo shifted." in report
    assert "No library version has changed" in report


def test_an_edit_and_a_damaged_file_are_not_verified(run, cli):
    run(study("plain"), "s.zarr")
    edit("mine/s.py", ".mean()", ".sum()")
    assert "DIFFERS" in cli("verify", "s.zarr", code=1).out
    edit("mine/s.py", ".sum()", ".mean()")
    Path("s.zarr/b/c.0.0.0").write_bytes(b"spoilt")
    report = cli("verify", "s.zarr", code=1).out
    assert "Damaged or missing: s.zarr/b/c.0.0.0" in report
    assert "plain  agrees exactly" in report
    assert "no such store" in cli("verify", "other.zarr", code=2).err


def test_a_study_from_python_is_verified_in_the_cells_that_its_last_run_left_out(run, cli):
    experiment = Experiment(
        simulate=lambda rng, k: k * rng.random(), analyse=abs, grid={"k": [1, 2]}
    )
    run(experiment, "s.zarr", reps=3)
    run(experiment, "s.zarr", reps=3, set={"k": [3]})
    assert "agrees exactly, in 9 replications of 3 cells" in cli("verify", "s.zarr").out
