"""What `mcsim submit --dry-run` prints. These tests need no Slurm."""

import re
from pathlib import Path

import pytest
from helpers import edit, script

import mcsim
from mcsim.engine.cluster.site import walltime_seconds

SUBMIT = ["submit", "study.toml", "--out", "s.zarr"]


@pytest.mark.slow
def test_a_dry_run_prints_the_script_and_the_size_that_the_store_gets(cli, run, study):
    script = cli(*SUBMIT, "--site", "example", "--account", "my lab", "--dry-run").out
    assert not list(Path().glob("s.zarr*"))
    for line in ('--account="my lab"', "--qos=normal", "--time=1-00:00:00", "\nmodule load"):
        assert line in script
    size = sum(run(study, "s.zarr")[name].nbytes for name in ("estimate", "ends", "status"))
    files = sum(path.is_file() and "checks" not in path.parts for path in Path("s.zarr").rglob("*"))
    assert f"20 blocks of 4 replications, {files} files, and {size:,}" in script
    assert mcsim.load("s.zarr")["status"].all()


@pytest.mark.parametrize("flags", [["--walltime", "2h"], ["--account", "a\nb"], ["--memory", "x"]])
def test_a_bad_site_is_refused(cli, study, flags):
    assert flags[0][2:] in cli(*SUBMIT, *flags, "--dry-run", code=2).err


def test_walltimes_are_read_as_slurm_does():
    minutes = {"90": 90, "1:30": 2, "2:00:00": 120, "1-2": 1560, "1-0:30": 1470, "0-00:01:00": 1}
    assert {walltime: walltime_seconds(walltime) / 60 for walltime in minutes} == minutes


def cpu_hours(text):
    return float(re.search(r"([\d,.]+) CPU hours", text)[1].replace(",", ""))


def test_a_dry_run_estimates_cpu_hours_from_a_few_replications(cli, study, calls):
    edit("study.py", "    meet()\n", "    time.sleep(n / 50)\n")
    printed = cli(*SUBMIT, "--reps", 36_000, "--dry-run").out
    assert 5 <= cpu_hours(printed) < 10  # 36,000 × (0.1 + 0.4) s, and no sleep is ever short
    assert "About" in printed
    assert calls()["mean"] <= 6


@pytest.mark.slow
def test_a_dry_run_takes_the_stores_times_for_what_is_left(cli, run, study, calls):
    edit("study.py", 'note("bootstrap")', 'note("bootstrap"), time.sleep(0.1)')
    run(study, "s.zarr", reps=4)
    calls()
    printed = cli(*SUBMIT, "--reps", 36_004, "--dry-run").out
    assert 2 <= cpu_hours(printed) < 6
    assert "for 72,000 replications, by the times in the store" in printed
    assert "Nothing is left" in cli(*SUBMIT, "--reps", 4, "--dry-run").out
    assert not calls()


@pytest.mark.slow
def test_a_dry_run_does_not_wait_for_a_slow_replication(cli, study, monkeypatch):
    monkeypatch.setenv("PAUSE", "100000")
    printed = cli(*SUBMIT, "--reps", 36_000, "--dry-run").out
    assert "At least" in printed
    assert "--reps 2" in printed


def test_a_dry_run_names_a_method_that_fails_and_stays_a_script(cli, study):
    edit("study.py", 'note("mean")', 'raise ValueError("no\\ntouch hacked")')
    last = cli(*SUBMIT, "--dry-run").out.splitlines()[-1]
    assert last == "# Here mean failed in replication 1 of n=5: ValueError: no touch hacked"


def test_a_dry_run_shows_the_traceback_of_a_study_that_fails_everywhere(cli, study):
    edit("study.py", "SHIFT + rng", "1 / 0 + rng")
    assert "in simulate" in cli(*SUBMIT, "--dry-run", code=1).err


@pytest.mark.slow
def test_no_job_is_queued_for_a_complete_store(cli, run, study, monkeypatch):
    for command in ("squeue", "sbatch"):
        script(f"bin/{command}", "" if command == "squeue" else "echo job >> jobs; echo 7")
    monkeypatch.setenv("PATH", str(Path("bin").absolute()), prepend=":")
    run(study, "s.zarr", reps=4)
    submit = [*SUBMIT, "--reps", 4]

    printed = cli(*submit, "--wait", "--set", "title=Renamed")
    assert (printed.out, Path("jobs").exists()) == ("", False)
    assert "s.zarr is complete, so no job is submitted" in printed.err
    assert cli("tables", "s.zarr").out.startswith("Renamed")

    for flags in (["--reps", 5], ["--redo", "mean"], ["--recompute"]):
        assert cli(*submit, *flags).out == "7\n"
    next(Path("s.zarr/estimate").glob("c.*")).unlink()
    assert cli(*submit).out == "7\n"
