"""Find the Slurm jobs that work on a store, whichever user has submitted them.

A job belongs to a store if its name ends with the store's tag, as the names of all jobs that mcsim
submits do. A job from the user's own script belongs to it while a live heartbeat names the job.

docs/glossary.md defines store, job, driver, worker job and array task.
"""

import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from mcsim.engine.cluster.slurm import (
    Job,
    cluster_options,
    queued_jobs,
    run_slurm_command,
    store_tag,
    worker_job_name,
)
from mcsim.engine.store import run_notes

# The fields of `Job` follow the user's id and name. The job's name is last, since it may hold "|".
_EVERYONES_JOBS = ("squeue", "--all", "--noheader", "--format=%U|%u|%i|%T|%R|%j")


class StoreJob(NamedTuple):
    """A waiting or running job of a store."""

    job: Job
    other_user: str | None  # the name of its owner, or None if it is this user's own


def jobs_for_store(path: Path, further_ids: Collection[str | None] = ()) -> list[Job]:
    """Return the jobs in Slurm's queue that were submitted for a store, or have `further_ids`.

    This is cheap enough for polling: it lists the whole queue only if the store's last job was
    another user's.
    """
    if is_last_job_another_users(path):
        return [each.job for each in jobs_of_all_users(path, further_ids)]
    return _belonging_to(path, queued_jobs(cluster_of(path)), further_ids)


def jobs_of_all_users(path: Path, further_ids: Collection[str | None]) -> list[StoreJob]:
    """Return a store's jobs with their owners. A site's `PrivateData` may hide other users'."""
    output = run_slurm_command(*_EVERYONES_JOBS, *cluster_options(cluster_of(path)))
    rows = (line.split("|", 5) for line in output.splitlines())
    other_users = {
        Job(*row[2:]): None if _is_this_user(int(row[0])) else row[1]
        for row in rows
        if len(row) == 6 and row[0].isdigit()
    }
    return [
        StoreJob(job, other_users[job]) for job in _belonging_to(path, other_users, further_ids)
    ]


def _belonging_to(
    path: Path, jobs: Collection[Job], further_ids: Collection[str | None]
) -> list[Job]:
    tag = store_tag(path)
    return [job for job in jobs if job.name.endswith(tag) or job.id in further_ids]


def is_worker_job(job: Job, path: Path) -> bool:
    """Return whether a job only supplies workers, and so is no driver and no array task."""
    return job.name == worker_job_name(path)


def cluster_of(path: Path) -> str | None:
    """Return the Slurm cluster of the store's last job. None means the default one."""
    return run_notes.read_note(path, "job").get("cluster")


def is_last_job_another_users(path: Path) -> bool:
    """Return whether another user has submitted the store's last job."""
    return is_another_users(run_notes.run_folder(path) / "job.json")


def is_another_users(file: Path) -> bool:
    """Return whether a file or folder exists and belongs to another user."""
    try:
        return not _is_this_user(file.stat().st_uid)
    except OSError:
        return False


def _is_this_user(user_id: int) -> bool:
    return not hasattr(os, "getuid") or user_id == os.getuid()
