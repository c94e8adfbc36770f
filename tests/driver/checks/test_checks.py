"""The three checks in whole runs. The causes here are ones that mcsim knows nothing about."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import edit, wait_for

import mcsim
from mcsim import InputError, RunError
from mcsim.engine.store import run_notes

pytestmark = pytest.mark.slow

CODE = """
import ctypes, os, time
import numpy as np

libc = ctypes.CDLL(None)  # its generator starts from the same seed in every process
libc.drand48.restype = ctypes.c_double
UNSEEDED_DESIGN = os.urandom(4)[0] + os.urandom(4)[1] / 256 + os.getpid()
SEEN = []

def setting(name):
    return float(os.environ.get(name, 0))

def simulate(rng):
    return rng.normal() + setting("SHIFT")

plain = lambda u: {"b": u}
shifted = lambda u: {"b": u + setting("OWN")}
rarely = lambda u: {"b": u > 9}
from_c = lambda u: {"b": libc.drand48(), "seconds": time.perf_counter()}
decision_from_c = lambda u: {"b": libc.drand48() < 0.5}
unseeded = lambda u: {"b": os.urandom(1)[0] + os.urandom(1)[0] / 256}
designed = lambda u: {"b": u * UNSEEDED_DESIGN}
timed = lambda u: {"b": u + setting("OWN"), "seconds": time.perf_counter(), "at": time.time(),
                   "brief": time.perf_counter() % 1 / 1e5}

def piling(u):
    SEEN.append(u)
    return {"b": sum(SEEN)}

def slow(u):
    time.sleep(0.3)
    return shifted(u)

def suspicious(u):
    noise = 1 + 1e-15 * setting("CPU")
    return {"b": u * noise, "decision": u > 1.64, "pi": np.pi, "sign": "+" if u > 0 else "-",
            "die": int(u * 1000) % 6 / 7, "residual": 1e-9 * (noise - 1) * 1e15, "none": np.nan}

with_host = lambda u: {"b": u, "host": os.environ.get("HOST_NAME", "first")}
"""


@pytest.fixture(autouse=True)
def _with_time_to_spare(monkeypatch):
    """On a busy machine, starting a process would not fit into the usual second."""
    monkeypatch.setattr("mcsim.driver.checks.sample.MIN_BUDGET_SECONDS", 20)


def study(*methods, reps=20):
    Path("s.py").write_text(CODE)
    table = "".join(f'{name} = "s.py:{name}"\n' for name in methods)
    Path("s.toml").write_text(f'reps = {reps}\nsimulate = "s.py:simulate"\n[methods]\n{table}')
    return "s.toml"


@pytest.fixture
def shell(cli, client):
    """`mcsim run` of the study, on the shared workers."""
    address = client.scheduler.address
    return lambda *flags, code=0: cli("run", "s.toml", "--scheduler", address, *flags, code=code)


def outcomes(cli):
    checks = json.loads(cli("status", "s.zarr", "--json").out)["checks"]
    return {(each["check"], each["method"]): each["outcome"] for each in checks}


def count():
    return int((mcsim.load("s.zarr")["status"] > 0).sum())


# Do different replications repeat each other?


def test_repeats_stop_the_run_until_they_are_kept_or_the_cause_is_removed(shell, cli):
    study("plain", "from_c", reps=10**6)
    error = shell(code=1).err
    assert "replications of method from_c repeat each other" in error
    assert "rng.integers" in error
    assert count() < 10**6
    assert "repeat each other" in shell(code=1).err
    assert "standard errors are too small" in cli("tables", "s.zarr", "--format", "latex").out
    assert outcomes(cli)["distinct", "from_c"] == "failed"

    shell("--keep", "--reps", 50)
    assert outcomes(cli)["distinct", "from_c"] == "kept"
    assert "Caution: Replications of method from_c repeat" in cli("status", "s.zarr").out


def test_the_last_task_of_an_array_finds_repeated_decisions_and_recomputing_clears_them(shell, cli):
    study("decision_from_c", reps=400)
    with warnings.catch_warnings(action="ignore"):
        cli("run", "s.toml", "--workers", 1, "--share", "1/2")
    assert "repeat each other" in cli("run", "s.toml", "--workers", 1, "--share", "0/2", code=1).err
    edit("s.py", "libc.drand48() < 0.5", "u < 0")
    shell("--recompute")
    assert set(outcomes(cli).values()) == {"passed"}
    assert "Caution" not in cli("tables", "s.zarr").out


# Does a replication give the same result again?


def test_each_method_that_is_not_reproducible_is_named_and_still_resumes(cli):
    study("plain", "unseeded", "piling", "designed", "timed")
    warning = cli("run", "s.toml", "--workers", 1).err
    assert "methods unseeded, piling, designed, timed gave other results" in warning
    assert "other results" not in cli("run", "s.toml", "--workers", 1, "--reps", 25).err
    found = outcomes(cli)
    assert (found["reproducible", "plain"], found["current", "timed"]) == ("passed", "passed")

    results = mcsim.load("s.zarr")
    note = str(mcsim.tables(results, {"b": {}}))
    assert "Method piling gave other values of 'b'" in note
    assert "Method timed" not in note  # the table does not show its timings
    assert "Method timed" in str(mcsim.tables(results, {"t": {"of": "= 2 * seconds"}}))
    assert "Caution" not in str(mcsim.tables(results.sel(methods=["plain"]), {"b": {}}))
    assert "Method piling" in str(mcsim.tables(results, {"b": {}}, against="piling"))
    with pytest.warns(UserWarning, match="cannot be reproduced"):
        mcsim.summarise("s.zarr")


# Does today's code reproduce a stored replication?


def test_an_unseen_change_is_refused_before_anything_is_mixed(run, cli, monkeypatch):
    run(study("plain", "shifted"), "s.zarr")
    monkeypatch.setenv("OWN", "100")
    for reps in (20, 40):
        with pytest.raises(InputError, match=r"method shifted would now(.*\n){2}.*--recompute"):
            run("s.toml", "s.zarr", reps=reps)
    assert count() == 40
    assert "were not those that the study's code gave" in cli("tables", "s.zarr").out

    monkeypatch.delenv("OWN")
    assert "doubts" not in run("s.toml", "s.zarr").attrs
    monkeypatch.setenv("OWN", "100")
    results = run("s.toml", "s.zarr", reps=40, recompute=True)
    assert np.allclose(results["b"].diff("methods"), 100)
    assert "doubts" not in results.attrs
    valid_from = json.loads(Path("s.zarr/__mcsim/revisions/2/revision.json").read_text())
    assert valid_from["valid_from"] == [[1, 2]]


def test_changed_data_outdate_a_method_whose_few_values_agree_by_chance(run, monkeypatch):
    run(study("plain", "rarely"), "s.zarr")
    monkeypatch.setenv("SHIFT", "1")
    with pytest.raises(InputError, match="rarely: the simulated data may have changed"):
        run("s.toml", "s.zarr", set={"methods.new": "s.py:shifted"})
    assert count() == 40


def test_kept_differences_are_noted_and_a_further_change_is_found(run, cli, monkeypatch):
    run(study("shifted"), "s.zarr")
    monkeypatch.setenv("OWN", "1")
    run("s.toml", "s.zarr", reps=30, keep=True)
    run("s.toml", "s.zarr", reps=31)
    assert "were kept with --keep" in cli("tables", "s.zarr", "--format", "markdown").out
    monkeypatch.setenv("OWN", "2")
    with pytest.raises(InputError, match="in replication 20, b was"):
        run("s.toml", "s.zarr", reps=32)


def test_an_array_task_compares_its_code_with_the_tasks_before_it(shell, monkeypatch):
    study("shifted")
    shell("--share", "0/3")
    monkeypatch.setenv("OWN", "1")
    assert "would now give other results" in shell("--share", "1/3", code=2).err
    assert count() == 7


def test_a_check_that_does_not_fit_is_skipped_and_left_to_the_first_array_task(
    shell, cli, start, monkeypatch
):
    study("slow", reps=2)
    monkeypatch.setattr("mcsim.driver.checks.sample.MIN_BUDGET_SECONDS", 0.1)
    assert "mcsim verify s.zarr" in shell().err
    assert outcomes(cli)["reproducible", "slow"] == "skipped"

    # Task 1 has no time for the check, so it must hold back its results while task 0 makes it.
    monkeypatch.setenv("OWN", "1")
    run_notes.heartbeat(Path("s.zarr"), 0, {"job": None, "checking": True})
    code = "from mcsim.driver.checks import sample; sample.MIN_BUDGET_SECONDS = 0\n"
    command = [sys.executable, "-c", code + "from mcsim.cli import main; main()"]
    flags = ["--reps", 4, "--workers", 1, "--share"]
    waiting = start("run", "s.toml", *flags, "1/2", command=command)
    wait_for(lambda: "100%" in waiting.log.read_text())
    monkeypatch.setattr("mcsim.driver.checks.sample.MIN_BUDGET_SECONDS", 1)
    cli("run", "s.toml", *flags, "0/2", code=2)
    assert "would now give other results" in waiting.finish(code=2)
    assert count() == 2


# No false alarm.


def test_discrete_and_constant_results_and_other_last_bits_raise_no_alarm(run, cli, monkeypatch):
    run(study("suspicious", "rarely", reps=600), "s.zarr")
    monkeypatch.setenv("CPU", "1")
    assert "doubts" not in run("s.toml", "s.zarr", reps=1200).attrs
    assert set(outcomes(cli).values()) == {"passed"}
    assert len(outcomes(cli)) == 6


def test_timings_and_hosts_in_a_store_without_findings_do_not_stop_a_run(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mcsim.driver.checks.sample.MIN_BUDGET_SECONDS", 0)
        run(study("timed", "with_host"), "s.zarr")
    monkeypatch.setenv("HOST_NAME", "second")
    with pytest.warns(UserWarning, match="host was 'first' the first time and 'second'"):
        run("s.toml", "s.zarr", reps=21)
    monkeypatch.setenv("OWN", "1")
    with pytest.raises(InputError, match=r"method timed would now.*\n.* b was"):
        run("s.toml", "s.zarr", reps=22)


def test_repeats_raise_a_run_error_in_python(run):
    with (
        pytest.raises(RunError, match="repeat each other"),
        warnings.catch_warnings(action="ignore"),
    ):
        run(study("from_c", reps=10**5))
