"""On a real Slurm."""

import json
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from helpers import ROOT, contents, done, wait_for
from probes import assert_closed, dashboard_tasks

import mcsim
from mcsim.cluster.site import walltime_seconds

SUBMIT = ["submit", "study.toml", "--out", "s.zarr"]
AWKWARD = """it's "a" $(touch hacked) %j #1;.zarr"""


def logs(store="s.zarr"):
    return "".join(path.read_text() for path in Path(f"{store}.run/logs").glob("*"))


def processes_here():
    """Those of the jobs that this test submitted."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            ours = process.environ().get("SLURM_SUBMIT_DIR") == os.getcwd()
            found += [process] if ours and "python" in process.name() else []
    return found


def test_a_driver_with_worker_jobs(slurm, cli, undisturbed, monkeypatch):
    monkeypatch.setenv("PAUSE", "0.05")
    monkeypatch.setenv("GATE", str(gate := Path("gate").absolute()))
    Path("site.toml").write_text('workers = 9\nsetup = ["echo set up $SLURM_JOB_NAME"]')
    job = cli(*SUBMIT, "--site", "site.toml", "--workers", 2).out.strip()
    assert "already works on this store" in cli(*SUBMIT, code=2).err
    wait_for(lambda: done("s.zarr") > 4)
    gate.touch()
    wait_for(lambda: json.loads(cli("status", "s.zarr", "--json").out)["workers"] == 2)
    status = json.loads(cli("status", "s.zarr", "--json").out)
    assert [each["state"] for each in status["jobs"]] == ["RUNNING"] * 3
    assert re.fullmatch(r"ssh -N -L (\d+):127.0.0.1:\1 -J \S+ \S+@(one|two)", status["ssh"])
    assert "n=5" in dashboard_tasks(status["dashboard"])
    assert_closed(processes_here(), Path("s.zarr.run"))
    slurm("scancel", *(each["id"] for each in status["jobs"] if each["id"] != job))
    gate.unlink()
    wait_for(lambda: not slurm("squeue", "-h"))
    assert contents("s.zarr") == undisturbed
    assert logs().count("set up mcsim-worker") > 2  # the lost workers were replaced
    assert not list(Path().rglob("*.pem"))


@pytest.mark.parametrize("way", [["--workers", 1], ["--nodes", 2], ["--array", 2]], ids=str)
def test_each_way_with_an_awkward_name(slurm, cli, undisturbed, way):
    cli("submit", "study.toml", "--out", AWKWARD, *way, "--wait")
    assert contents(AWKWARD) == undisturbed
    assert "replications done" in logs(AWKWARD)
    assert not Path("hacked").exists()


@pytest.mark.parametrize(
    ("script", "options", "more"),
    [
        ("driver", [], ["--workers", "1"]),
        ("allocation", ["-N2", "-n2"], []),
        ("array", ["-a1-2"], []),
    ],
)
def test_the_plain_scripts(slurm, undisturbed, monkeypatch, script, options, more):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    slurm("sbatch", *options, ROOT / f"slurm/{script}.sbatch", *SUBMIT[1:], *more)
    wait_for(lambda: not slurm("squeue", "-h"))
    assert contents("s.zarr") == undisturbed


def test_scancel_and_resubmission(slurm, cli, undisturbed, monkeypatch):
    monkeypatch.setenv("PAUSE", "0.1")
    job = cli(*SUBMIT, "--workers", 1).out.strip()
    wait_for(lambda: done("s.zarr") > 4)
    slurm("scancel", job)
    wait_for(lambda: not slurm("squeue", "-h"), 30)
    assert done("s.zarr") < 80
    monkeypatch.delenv("PAUSE")
    cli(*SUBMIT, "--nodes", 1, "--wait")
    assert contents("s.zarr") == undisturbed


def test_slurms_own_walltime_signal_requeues_the_job(slurm, cli, undisturbed, monkeypatch):
    """With a walltime of a minute, the signal comes at Slurm's first look after the start."""
    monkeypatch.setenv("PAUSE", "0.02")
    monkeypatch.setenv("GATE", str(gate := Path("gate").absolute()))
    job = cli(*SUBMIT, "--array", 1, "--walltime", 1).out.strip()
    wait_for(lambda: done("s.zarr") > 4 or "walltime is ending" in logs())
    gate.touch()
    wait_for(lambda: "Restarts=1" in slurm("scontrol", "show", "job", job))
    assert "walltime is ending" in logs()
    gate.unlink()
    wait_for(lambda: not slurm("squeue", "-h"), 200)
    assert contents("s.zarr") == undisturbed


def test_workers_retire_before_their_walltime_and_are_replaced(
    slurm, cli, undisturbed, monkeypatch
):
    monkeypatch.setenv("PAUSE", "0.02")
    monkeypatch.setenv("GATE", str(gate := Path("gate").absolute()))
    cli(*SUBMIT, "--workers", 1, "--walltime", 1, "--slurm", "driver_walltime=10")
    wait_for(lambda: done("s.zarr") > 4)
    gate.touch()
    wait_for(lambda: "lifetime-reached" in logs())
    gate.unlink()
    wait_for(lambda: not slurm("squeue", "-h"))
    assert len(list(Path("s.zarr.run/logs").glob("worker-*"))) > 1
    assert "TIME LIMIT" not in logs()
    assert contents("s.zarr") == undisturbed


def test_requeues_without_progress_are_capped(slurm, cli, study):
    """Its workers wait in a closed partition, which is told apart from failing to connect."""
    script = cli(*SUBMIT, "--partition", "closed", "--workers", 1, "--dry-run").out
    Path("s.zarr.run/logs").mkdir(parents=True)
    Path("job.sh").write_text(script)
    job = slurm("sbatch", "--parsable", "--partition=debug", "job.sh").strip()
    for attempt in (1, 2, 3):
        wait_for(lambda attempt=attempt: logs().count("waiting in the queue") >= attempt)
        slurm("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: not slurm("squeue", "-h"))
    assert "no block was finished in 3 walltimes" in logs()


def test_workers_that_never_connect_are_diagnosed(slurm, cli, study):
    failure = cli(*SUBMIT, "--workers", 3, "--slurm", "worker_interface=ib9", "--wait", code=1).err
    assert "never connect" in failure
    assert "ib9" in failure


def test_sbatchs_refusal_is_passed_on(slurm, cli, study):
    assert "Invalid partition" in cli(*SUBMIT, "--partition", "nowhere", code=1).err


def test_a_dry_run_prints_the_script_and_the_size_that_the_store_gets(cli, run, study):
    script = cli(*SUBMIT, "--site", "example", "--account", "my lab", "--dry-run").out
    assert not list(Path().glob("s.zarr*"))
    for line in ('--account="my lab"', "--qos=normal", "--time=1-00:00:00", "\nmodule load"):
        assert line in script
    size = sum(run(study, "s.zarr")[name].nbytes for name in ("estimate", "ends", "status"))
    assert f"20 blocks of 4 replications, {len(contents('s.zarr'))} files, and {size:,}" in script
    assert mcsim.load("s.zarr")["status"].all()


@pytest.mark.parametrize("flags", [["--walltime", "2h"], ["--account", "a\nb"], ["--memory", "x"]])
def test_a_bad_site_is_refused(cli, study, flags):
    assert flags[0][2:] in cli(*SUBMIT, *flags, "--dry-run", code=2).err


def test_walltimes_are_read_as_slurm_does():
    forms = {"90": 90, "1:30": 2, "2:00:00": 120, "1-2": 1560, "1-0:30": 1470, "0-00:01:00": 1}
    assert {text: walltime_seconds(text) / 60 for text in forms} == forms
