"""`mcsim cancel`, and the guard against a second job on a store, against fake Slurm."""

import os
from pathlib import Path

import pytest

from mcsim.driver.status.store_jobs import jobs_for_store
from mcsim.engine.store import run_notes

SUBMIT = ["submit", "study.toml", "--out", "s.zarr"]
STORE = Path("s.zarr")


@pytest.fixture
def become_second_user(monkeypatch):
    uid = os.getuid()
    return lambda: monkeypatch.setattr(os, "getuid", lambda: uid + 1)


def copies():
    return set(Path("s.zarr.run").glob("submitted-*"))


def test_workers_are_cancelled_after_their_driver_even_if_they_are_new(slurm, cli):
    others = [slurm.job(1, "RUNNING", store="t.zarr"), slurm.job(2, "RUNNING", store=None)]
    running = slurm.job(4, "RUNNING", name="mcsim-worker")
    waiting = slurm.job(5, "PENDING", name="mcsim-worker")
    slurm.queue(*others, slurm.job(3, "RUNNING"), running, waiting)
    late = slurm.job(6, "RUNNING", name="mcsim-worker")
    slurm.steps = [
        lambda: slurm.queue(*others, slurm.job(3, "COMPLETING"), running),
        lambda: slurm.queue(*others, running, late),
    ]
    Path("here").symlink_to(".")
    printed = cli("cancel", "here/s.zarr/").out
    assert slurm.cancelled() == ["3 5", "4 6"]
    assert "Cancelled job 3 " in printed
    assert "3 worker jobs" in printed


def test_an_array_is_cancelled_whole(slurm, cli):
    slurm.queue(slurm.job("3_0", "RUNNING"), slurm.job("3_[1-9%1]", "PENDING"))
    cli("cancel", STORE)
    assert slurm.cancelled() == ["3"]


@pytest.mark.parametrize(("share", "cancelled"), [(0, "3_1"), (1, "3")])
def test_the_users_own_array_is_cancelled_whole_only_if_it_shares_the_store(
    slurm, cli, share, cancelled
):
    slurm.queue(*(slurm.job(id, "RUNNING", store=None) for id in ("3_1", "3_2", "4")))
    run_notes.heartbeat(STORE, share, {"job": "3_1"})
    cli("cancel", STORE)
    assert slurm.cancelled() == [cancelled]


def test_cancel_says_what_it_cannot_end(slurm, cli, study, monkeypatch):
    assert "no such store" in cli("cancel", STORE, code=2).err
    assert "not an mcsim store" in cli("cancel", study, code=2).err
    cli(*SUBMIT)
    assert "nothing was cancelled" in cli("cancel", STORE).out

    monkeypatch.setenv("SLURM_JOB_ID", "9")
    slurm.queue(slurm.job(7, "PENDING", user="ada"), slurm.job(9, "RUNNING", store=None))
    run_notes.heartbeat(STORE, 0, {"job": None})
    run_notes.heartbeat(STORE, 1, {"job": "9"})
    printed = cli("cancel", STORE, code=1).err
    for words in (
        "ada has job 7",
        f"outside Slurm is active: process {os.getpid()}",
        "present job",
    ):
        assert words in printed
    assert not slurm.cancelled()


def test_a_refusal_of_scancel_is_passed_on(slurm, cli):
    slurm.queue(slurm.job(4, "RUNNING", name="mcsim-worker"))
    Path("refusal").write_text("Access denied")
    assert "job 4 could not be cancelled" in cli("cancel", STORE, code=1).err


def test_a_second_user_sees_the_first_ones_job(slurm, cli, study, become_second_user):
    cli(*SUBMIT)
    slurm.queue(slurm.job(7, "PENDING"))
    become_second_user()
    assert "job 7 of the user me already works" in cli(*SUBMIT, code=2).err
    assert [job.id for job in jobs_for_store(STORE)] == ["7"]


def test_a_hidden_job_keeps_its_copies(slurm, cli, study, become_second_user):
    Path("config").write_text("PrivateData             = accounts,jobs")
    cli(*SUBMIT)
    first = copies()
    become_second_user()
    assert "hides other users' jobs" in cli(*SUBMIT).err
    assert copies() > first
    run_notes.heartbeat(STORE, 0, {"job": "7"})
    assert "job 7 of another user already works" in cli(*SUBMIT, code=2).err
    assert "Another user has job 7" in cli("cancel", STORE, code=1).err


def test_own_copies_are_deleted_unless_their_job_may_be_requeued(slurm, cli, study):
    cli(*SUBMIT)
    slurm.queue(slurm.job(7, "COMPLETING"))
    cli(*SUBMIT)
    earlier = copies()
    assert len(earlier) == 2
    slurm.queue()
    cli(*SUBMIT)
    assert len(copies()) == 1
    assert not copies() & earlier


def test_a_run_folder_that_only_its_owner_can_write_is_explained(slurm, cli, study, monkeypatch):
    cli(*SUBMIT)
    access = os.access
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK and access(path, mode))
    assert "chmod -R g+rwX s.zarr s.zarr.run" in cli(*SUBMIT, code=2).err
