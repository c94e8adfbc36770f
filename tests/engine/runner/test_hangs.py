"""Steps that time out, hang, crash or fail, and running them again."""

import itertools
import json
import signal
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import contents, done, edit, is_alive, wait_for

import mcsim
from mcsim import InputError
from mcsim.engine.runner import supervisor

RUN = ["run", "study.toml", "--out", "s.zarr", "--workers", 1]


def in_replication_3(run, statement, where='note("mean")'):
    """Make `mean` run a statement in replication 3 of n = 5. Return the results without that."""
    usual = run("study.toml", reps=8)
    value = usual["estimate"].sel(n=5, methods="mean")[3].item()
    edit("study.py", where, f"{where}\n    if data.mean() == {value!r}:\n        {statement}")
    return usual


def failed(results):
    """Return the [cell, replication, method] of each failed result."""
    return np.argwhere(results["status"].values == 3).tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "hang",
    ["while True: pass", "sum(range(10**18))", "__import__('ctypes').PyDLL(None).pause()"],
    ids=["python", "c", "system-call"],
)
def test_a_step_that_times_out_fails_alone_and_nothing_is_computed_twice(run, study, calls, hang):
    usual = in_replication_3(run, hang)
    calls()
    results = run(study, reps=8, set={"timeout": 2})
    assert failed(results) == [[0, 3, 0]]
    assert results["message"][0, 3, 0] == "Timeout: the method took more than 2 s"
    assert results["estimate"].equals(usual["estimate"].where(results["status"] == 1))
    assert calls() == {"mean": 16, "bootstrap": 16}


@pytest.mark.slow
def test_a_timeout_by_method_and_for_the_simulation(run, study):
    in_replication_3(run, "time.sleep(2)")
    assert failed(run(study, reps=4, set={"timeout.bootstrap": 1, "timeout.mean": 60})) == []
    assert failed(run(study, reps=4, set={"timeout.mean": 1})) == [[0, 3, 0]]
    edit("study.py", "    meet()\n", "    time.sleep(100 * (n == 20))\n")
    with pytest.warns(UserWarning, match="the simulation took more than 1 s"):
        results = run(study, reps=1, set={"timeout.simulate": 1})
    assert failed(results) == [[1, 0, 0], [1, 0, 1]]


@pytest.mark.slow
def test_a_timeout_ends_the_processes_that_the_step_started(run, study):
    child = "__import__('subprocess').Popen(['sleep', '999'])"
    in_replication_3(run, f"open('pid', 'w').write(str({child}.pid)), time.sleep(999)")
    run(study, reps=4, set={"timeout": 2})
    pid = int(Path("pid").read_text())
    wait_for(lambda: not (psutil.pid_exists(pid) and is_alive(psutil.Process(pid))), 10)


@pytest.mark.parametrize("timeout", [0, "1 min", True, {"men": 1}, {"mean": -1}], ids=str)
def test_a_bad_timeout_is_refused(run, study, timeout):
    with pytest.raises(InputError, match=r"timeout.*(seconds above 0|Did you mean 'mean')"):
        run(study, set={"timeout": timeout})


@pytest.mark.slow
def test_importing_and_compiling_count_against_no_timeout(run, study):
    Path("heavy.py").write_text("import time\ntime.sleep(2)")
    slow_to_compile = """
import numba

def slowly():
    pass

@numba.extending.overload(slowly)
def compile_slowly():
    time.sleep(2)
    return lambda: None
"""
    Path("kernel.py").write_text(f"import time{slow_to_compile}\nf = numba.njit(lambda: slowly())")
    edit("study.py", 'note("mean")', "import heavy, kernel; kernel.f()")
    assert failed(run(study, "s.zarr", reps=2, set={"timeout": 1})) == []


@pytest.mark.slow
def test_a_job_that_is_suspended_does_not_time_out(start, study):
    gate = Path("gate").absolute()
    gate.touch()
    Path("met").mkdir()
    driver = start(*RUN, "--reps", 1, "--set", "timeout=6", GATE=gate, MEET=1)
    wait_for(lambda: list(Path("met").iterdir()))
    driver.suspend()
    time.sleep(7)
    driver.resume()
    time.sleep(0.5)
    gate.unlink()
    driver.finish()
    assert failed(mcsim.load("s.zarr")) == []


@pytest.mark.slow
def test_without_a_timeout_a_hang_is_named_and_what_came_before_it_is_saved(start, cli, run, study):
    in_replication_3(run, "time.sleep(999)")
    driver = start(*RUN, "--set", "block=40", "--set", "n=5")
    wait_for(lambda: "s in replication 3 of n=5 (usually" in driver.log.read_text())
    (slow,) = json.loads(cli("status", "s.zarr", "--json").out)["slow"]
    assert (slow["factors"], slow["replication"], slow["method"]) == ({"n": 5}, 3, "mean")
    assert "Slow: mean has run for" in cli("status", "s.zarr").out
    assert done("s.zarr") < 3
    driver.send_signal(signal.SIGINT)
    driver.finish(130)
    assert done("s.zarr") == 3
    assert "Slow when the last run ended: mean has run for" in cli("status", "s.zarr").out


@pytest.mark.slow
def test_a_slow_block_is_saved_as_it_goes(start, study):
    """The first replication is quick, so the driver sends out a large task of slow ones."""
    edit("study.py", "    meet()\n", "    os.path.exists('calls') and time.sleep(2)\n")
    driver = start(*RUN, "--set", "block=40", "--set", "n=5", CALLS="calls")
    wait_for(lambda: done("s.zarr") > 1)
    assert done("s.zarr") < 9
    driver.kill()


ALARM = """
import signal

class TooLong(Exception):
    pass

def ring(*_):
    raise TooLong

def simulate(rng):
    return rng.random()

def analyse(u):
    {inside}
    signal.setitimer(signal.ITIMER_REAL, 0.1 if u > 0.5 else 1.5)  # and never cancelled
    try:
        while u > 0.5:
            pass
    except TooLong:
        return {{"u": u, "gave_up": 1}}
    return {{"u": u, "gave_up": 0}}

def next_method(u):
    __import__("time").sleep(2 * (u < 0.3))
    return {{"u": u}}

{outside}
"""


@pytest.mark.slow
@pytest.mark.parametrize("where", ["inside", "outside"])
def test_the_users_own_alarm_works(start, where):
    lines = {"inside": "", "outside": "", where: "signal.signal(signal.SIGALRM, ring)"}
    Path("s.py").write_text(ALARM.format(**lines))
    Path("study.toml").write_text(
        'simulate = "s.py:simulate"\nmethods = { a = "s.py:analyse", b = "s.py:next_method" }'
    )
    start(*RUN, "--reps", 8).finish()
    results = mcsim.load("s.zarr")
    with_alarm = results.sel(methods="a")
    assert (results["status"] == 1).all()
    assert with_alarm["gave_up"].values.tolist() == (with_alarm["u"] > 0.5).values.tolist()
    assert with_alarm["u"].min() < 0.3 < 0.5 < with_alarm["u"].max()


@pytest.mark.slow
@pytest.mark.parametrize(("kills", "words"), [(1, "OutOfMemory: the"), (0, "Killed: the")])
def test_a_kill_for_memory_says_so(run, study, monkeypatch, kills, words):
    in_replication_3(run, "os.kill(os.getpid(), 9)")
    counter = itertools.count(step=kills)
    monkeypatch.setattr(supervisor, "_count_memory_kills", lambda: next(counter))
    results = run(study, reps=4)
    assert failed(results) == [[0, 3, 0]]
    assert results["message"].values[0, 3, 0].startswith(words)
    assert "--retry-failed" in results["message"].values[0, 3, 0]


@pytest.mark.slow
def test_retrying_runs_the_failures_alone(run, cli, client, study, calls):
    in_replication_3(run, "assert not os.path.exists('short')")
    run(study, "fresh.zarr")
    Path("short").touch()
    run(study, "s.zarr")
    calls()
    assert failed(run(study, "s.zarr")) == [[0, 3, 0]]
    assert failed(run(study, "s.zarr", retry_failed=True)) == [[0, 3, 0]]
    Path("short").unlink()
    cli(*RUN[:4], "--scheduler", client.scheduler.address, "--retry-failed")
    assert calls() == {"mean": 2}
    assert contents("s.zarr") == contents("fresh.zarr")


@pytest.mark.slow
def test_redoing_replaces_one_methods_results(run, cli, client, study, calls, monkeypatch):
    edit("study.py", '"estimate": data.mean()', '"estimate": float(os.environ["VALUE"])')
    for value, redo in ((1, []), (2, "mean"), (3, ["bootstrap"])):
        monkeypatch.setenv("VALUE", str(value))
        results = run(study, "s.zarr", redo=redo, keep=True)
    assert (results["estimate"].sel(methods="mean") == 2).all()
    assert calls() == {"mean": 160, "bootstrap": 160}
    cli(*RUN[:4], "--scheduler", client.scheduler.address, "--redo", "mean")
    assert calls() == Counter(mean=80)
    run(study, "fresh.zarr")
    assert contents("s.zarr") == contents("fresh.zarr")
    assert "Did you mean 'mean'" in cli(*RUN, "--redo", "men", code=2).err
    assert "without --share" in cli(*RUN, "--redo", "mean", "--share", "0/2", code=2).err


@pytest.mark.slow
def test_an_edit_that_fails_everywhere_costs_no_stored_result(run, study, calls):
    run(study, "s.zarr")
    edit("study.py", "SHIFT + rng", "1 / 0 + rng")
    with pytest.raises(mcsim.RunError, match="fails everywhere"):
        run(study, "s.zarr", recompute=True)
    edit("study.py", "1 / 0 + rng", "SHIFT + rng")
    calls()
    assert (run(study, "s.zarr")["status"] == 1).all()
    assert not calls()


@pytest.mark.slow
def test_retrying_a_run_to_a_precision_leaves_no_selected_sample(run, study):
    """Once the failures succeed, fewer replications would reach the precision. All must stay."""
    edit("study.py", 'note("mean")', 'assert data[0] < 0.5 or not os.path.exists("short")')
    settings = {
        "n": 5,
        "reps": 2000,
        "block": 100,
        "precision.summary": "ends",
        "precision.mcse": 0.06,
    }
    Path("short").touch()
    before = run(study, "s.zarr", set=settings)["status"]
    Path("short").unlink()
    after = run(study, "s.zarr", set=settings, retry_failed=True)["status"]
    assert run(study, set=settings)["status"].sum() < after.sum()
    assert after.equals((before > 0).astype("uint8"))


def test_failures_whose_messages_all_differ_are_totalled(cli, run, study):
    edit("study.py", 'note("mean")', "assert data[0] < 1, data[0]")
    failures = len(failed(run(study, "s.zarr")))
    assert f"In all, mean failed in {failures}." in cli("status", "s.zarr").out
