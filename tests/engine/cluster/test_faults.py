"""Faults in the processes of a local run, after which the store must equal an undisturbed one."""

import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import MCSIM, contents, done, edit, wait_for

import mcsim

pytestmark = pytest.mark.slow

RUN = ["run", "study.toml", "--out", "s.zarr", "--workers", 1]

# The command line, patched to kill itself halfway through its write number FATAL_WRITE.
DIES_IN_A_WRITE = """
import itertools, os, signal
from mcsim.cli import main
from mcsim.common import shared_files

writes = itertools.count(1)
write = shared_files.write_new

def write_or_die(path, data):
    if path.suffix == ".partial" and next(writes) == int(os.environ["FATAL_WRITE"]):
        data = b"".join(data)
        path.write_bytes(data[: len(data) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    write(path, data)

shared_files.write_new = write_or_die
main()
"""


def test_any_number_of_workers_gives_the_same_bits(start, run):
    expected = run("paper-correlated", reps=6, set={"scenario": 3, "rho": 0.9})
    settings = ["--reps", 6, "--set", "scenario=3", "--set", "rho=0.9"]
    log = start("run", "paper-correlated", "--workers", 3, *settings).finish()
    assert mcsim.load("paper-correlated.zarr").equals(expected)
    assert "100%" in log


def test_a_killed_runner(start, undisturbed):
    driver = start(*RUN, PAUSE=0.02)
    wait_for(lambda: done("s.zarr") > 8)
    (runner,) = driver.runners()
    runner.kill()
    assert "Traceback" not in driver.finish()
    assert contents("s.zarr") == undisturbed


@pytest.mark.parametrize(("stop_signal", "code"), [(signal.SIGINT, 130), (signal.SIGUSR1, 75)])
def test_a_run_that_is_told_to_stop_leaves_no_process(start, run, undisturbed, stop_signal, code):
    driver = start(*RUN, PAUSE=0.05)
    wait_for(lambda: done("s.zarr") > 4)
    assert driver.descendants()
    driver.send_signal(stop_signal)
    assert "Traceback" not in driver.finish(code)
    wait_for(lambda: not driver.descendants(), 5)
    assert done("s.zarr") < 80
    assert not Path("s.zarr.run").exists()
    run("study.toml", "s.zarr")
    assert contents("s.zarr") == undisturbed


def test_a_redo_that_is_stopped_before_it_takes_effect_says_so(start, run, study):
    before = run(study, "s.zarr")
    Path("gate").touch()
    driver = start(*RUN, "--redo", "mean", GATE=Path("gate").absolute())
    wait_for(lambda: "Dashboard" in driver.log.read_text())
    driver.send_signal(signal.SIGTERM)
    assert "Stopped before any result was saved or discarded" in driver.finish(130)
    assert mcsim.load("s.zarr").equals(before)


def test_a_driver_killed_again_and_again(start, cli, undisturbed):
    rng = random.Random(1)
    saved = 0
    drivers = []
    for _ in range(2):
        drivers.append(start(*RUN, PAUSE=0.05))
        wait_for(lambda saved=saved: done("s.zarr") > saved)
        time.sleep(rng.uniform(0, 0.4))
        drivers[-1].descendants()  # remember them, for the check at the end
        drivers[-1].kill()
        drivers[-1].finish(-9)
        dying = [sys.executable, "-c", DIES_IN_A_WRITE]
        start(*RUN, command=dying, FATAL_WRITE=rng.randint(2, 3), PAUSE=0.02).finish(-9)
        saved = done("s.zarr")
    assert list(Path("s.zarr").rglob("*.partial"))
    assert "No run is active" in cli("status", "s.zarr").out
    start(*RUN, CALLS="calls").finish()
    assert Path("calls").read_text().count("mean") == 80 - saved
    assert contents("s.zarr") == undisturbed
    assert not list(Path("s.zarr").rglob("*.partial"))
    assert not Path("s.zarr.run").exists()
    wait_for(lambda: not any(driver.descendants() for driver in drivers), 60)


def test_a_second_run_is_refused_while_the_first_lives(start, cli, undisturbed):
    Path("gate").touch()
    first = start(*RUN, GATE=Path("gate").absolute())
    wait_for(lambda: "Dashboard" in first.log.read_text())
    assert f"another run is writing to this store (process {first.pid}" in cli(*RUN, code=2).err
    Path("gate").unlink()
    first.finish()
    assert contents("s.zarr") == undisturbed


def test_a_full_disk(run, undisturbed):
    """The store is on a small file system that only this test's shell can see."""
    private = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    Path("disk").mkdir()
    script = "mount -t tmpfs -o size=200k none disk"
    if (
        sys.platform != "linux"
        or subprocess.run([*private, script], capture_output=True).returncode
    ):
        pytest.skip("no private file system can be mounted here")
    script += '; "$@" --out disk/s.zarr --workers 1 || echo "exit $?"; cp -r disk/s.zarr .'
    command = [*private, script, "sh", *MCSIM, "run", "study.toml"]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert ended.stdout == "exit 1\n", ended.stderr
    assert "No space left on device. What was saved is intact" in ended.stderr
    assert "Traceback" not in ended.stderr
    assert done("s.zarr") > 0
    run("study.toml", "s.zarr")
    assert contents("s.zarr") == undisturbed


def test_a_replication_that_always_crashes_its_worker_is_recorded_as_failed(start, run, study):
    expected = run(study, reps=12)
    fatal = expected["estimate"].sel(n=5, methods="mean")[[0, 6]].values.tolist()
    edit("study.py", 'note("mean")', f"data.mean() in {fatal} and os.kill(os.getpid(), 11)")
    assert "Segmentation fault" in start(*RUN, "--reps", 12).finish()
    results = mcsim.load("s.zarr")
    assert np.argwhere(results["status"].values == 3).tolist() == [[0, 0, 0], [0, 6, 0]]
    assert results["estimate"].equals(expected["estimate"].where(results["status"] == 1))


def test_a_script_needs_no_main_guard_and_may_shadow_a_library(start):
    Path("script.py").write_text(
        "import mcsim\n"
        "study = mcsim.Experiment(simulate=lambda rng: 2.0, analyse=lambda x: {'x': x})\n"
        "open('random.py', 'w').write('1 / 0')\n"
        "print('sum', mcsim.run(study, reps=5, workers=1).x.sum().item())\n"
    )
    assert "sum 10.0" in start("script.py", command=[sys.executable, "-P"]).finish()


def test_a_cached_function_reaches_the_workers(start, study):
    edit("study.py", "def note(", "import functools\n@functools.cache\ndef note(")
    start(*RUN).finish()
    assert (mcsim.load("s.zarr")["status"] == 1).all()
