"""What `mcsim submit` says of a job that is refused, waits or fails, against fake Slurm."""

import re
from pathlib import Path

import pytest

from mcsim.driver.status.job_end import diagnose_last_job
from mcsim.engine.store import run_notes

SUBMIT = ["submit", "study.toml", "--out", "s.zarr", "--reps", 2]
STORE = Path("s.zarr")
KILLED = "slurmstepd: error: StepId=7.batch exceeded memory limit (9 > 5), being killed\n"


@pytest.fixture
def submits(slurm, study):
    """Set the jobs that sbatch adds to the queue, and the logs that they write."""

    def set_outcome(*jobs, **logs):
        Path("new-jobs").write_text("".join(jobs))
        with open("bin/sbatch", "a") as sbatch:
            print("cat new-jobs >>queue", file=sbatch)
            for name, text in logs.items():
                log = f"s.zarr.run/logs/{name.replace('_', '-', 1)}.out"
                print(f"echo '{text}' >{log}", file=sbatch)

    return set_outcome


@pytest.mark.parametrize(
    ("refusal", "remedy"),
    [
        ("Invalid job array specification", "--array 500 or less"),
        ("Invalid account or account/partition combination specified", "Check --account"),
        ("Memory specification can not be satisfied", "less --memory"),
        ("QOSMaxWallDurationPerJobLimit\nJob violates accounting/QOS policy", "shorter --walltime"),
        ("QOSMaxSubmitJobPerUserLimit\n(job submit limit, size and/or time limits)", "some have"),
        ("Something new", "Check the site's settings"),
    ],
)
def test_a_refusal_names_the_setting_to_change(slurm, cli, study, refusal, remedy):
    Path("refusal").write_text(f"sbatch: error: {refusal}")
    Path("config").write_text("MaxArraySize   = 1001\nSchedulerParameters = max_array_tasks=500")
    assert remedy in cli(*SUBMIT, "--array", 2000, code=1).err


def test_a_stuck_job_gets_a_warning_and_stays(slurm, submits, cli):
    submits(slurm.job(7, "PENDING", "(PartitionTimeLimit)"))
    assert "may never start" in cli(*SUBMIT).err
    assert not slurm.cancelled()


def test_waiting_gives_each_reason_once_and_cancels_only_if_one_lasts(slurm, submits, cli):
    submits(slurm.job(7, "PENDING", "(PartitionConfig)"))
    worker = slurm.job(8, "PENDING", "(Resources)", "mcsim-worker")
    slurm.steps = [
        lambda reason=reason: slurm.queue(slurm.job(7, "PENDING", f"({reason})"), worker)
        for reason in ["Priority"] * 15 + ["PartitionTimeLimit"]
    ]
    printed = cli(*SUBMIT, "--wait", code=1).err
    assert printed.count("reason: Priority") == printed.count("reason: Resources") == 1
    assert "reason is PartitionTimeLimit. Ask for a shorter --walltime" in printed
    assert slurm.cancelled() == ["7 8"]


def test_waiting_outlasts_squeue_errors_and_follows_a_successor(slurm, submits, cli, run):
    submits(slurm.job(7, "RUNNING"))
    run_notes.write_note(STORE, "nodes-1", {"job": "3", "nodes": {"n9": "n9 was faulty."}})
    note = {"job": "7", "nodes": {"n2": "n2 is set aside."}}
    slurm.steps = [
        Path("fail").touch,
        lambda: run_notes.write_note(STORE, "nodes-0", note),
        Path("fail").unlink,
        lambda: slurm.queue(slurm.job(7, "FAILED"), slurm.job(9, "PENDING", "(Priority)")),
        lambda: run("study.toml", "s.zarr", reps=2),
        lambda: slurm.queue(slurm.job(7, "FAILED"), slurm.job(9, "COMPLETED")),
    ]
    printed = cli(*SUBMIT, "--wait").err
    assert not slurm.steps
    counts = [printed.count(text) for text in ("Munge", "n2 is set aside.", "n9")]
    assert counts == [1, 1, 0]


@pytest.mark.parametrize(
    ("way", "job_id", "state", "logs", "advice"),
    [
        (["--array", 2], "7_1", "FAILED", {"task_7_1": KILLED}, "more --memory"),
        (["--nodes", 1], "7", "OUT_OF_MEMORY", {"driver_7": ""}, "more --memory"),
        ([], "7", "CANCELLED", {"driver_7": KILLED}, 'driver_sbatch = ["--mem=4G"]'),
        ([], "7", "FAILED", {}, "nodes may not see"),
        ([], "7", "FAILED", {"driver_7": "Error: the study", "driver_3": KILLED}, None),
        ([], "7", "CANCELLED", {}, None),
        (["--slurm", "sbatch=--output=mine.out"], "7", "FAILED", {}, None),
    ],
)
def test_the_end_of_a_job_is_explained(slurm, submits, cli, way, job_id, state, logs, advice):
    submits(slurm.job(job_id, state), **logs)
    printed = cli(*SUBMIT, *way, "--wait", code=1).err
    diagnosis = diagnose_last_job(STORE)
    if advice:
        assert advice in diagnosis
        assert diagnosis in printed
        assert diagnosis in cli("status", STORE, code=1).err
    else:
        assert diagnosis is None


def test_status_explains_why_a_store_was_left_incomplete(slurm, submits, cli, client):
    cli("run", *SUBMIT[1:], "--share", "0/2", "--scheduler", client.scheduler.address)
    submits(slurm.job("7_1", "FAILED"), task_7_1=KILLED)
    cli(*SUBMIT, "--array", 2, "--wait", code=1)
    run_notes.write_note(STORE, "run-1", {"job": "7_1", "host": "n1", "pid": 1, "workers": 1})
    printed = cli("status", STORE).out
    assert "Slurm killed job 7_1 for lack of memory" in printed
    assert ": incomplete" in printed  # although the killed task's heartbeat is recent
    assert not re.search(r"--memory \d", printed)


def test_a_diagnosis_waits_for_the_end_and_needs_no_slurm(slurm, submits, cli):
    assert diagnose_last_job(STORE) is None
    submits(slurm.job(7, "RUNNING"), driver_7=KILLED)
    cli(*SUBMIT)
    assert diagnose_last_job(STORE) is None
    Path("fail").touch()
    assert "lack of memory" in diagnose_last_job(STORE)


@pytest.mark.parametrize(("file_system", "is_suspected"), [("tmpfs", True), ("nfs", False)])
def test_a_node_local_store_gets_a_warning(
    slurm, cli, study, monkeypatch, file_system, is_suspected
):
    monkeypatch.setattr("mcsim.engine.store.location._mounts", lambda: {Path.cwd(): file_system})
    assert ("own file system" in cli(*SUBMIT).err) == is_suspected
