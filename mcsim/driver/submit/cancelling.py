"""End the Slurm jobs of a store, for `mcsim cancel`.

scancel sends SIGTERM, at which a driver or an array task collects its workers' results and saves
them. So those jobs are cancelled first. The worker jobs follow once no driver is left that could
still use them, or submit more.

docs/glossary.md defines store, job, driver, worker job and array task.
"""

import time
from pathlib import Path

from mcsim.common.progress import format_count
from mcsim.common.shared_files import exists
from mcsim.common.types import LogFunction
from mcsim.driver.status.store_jobs import (
    StoreJob,
    cluster_of,
    is_last_job_another_users,
    is_worker_job,
    jobs_of_all_users,
)
from mcsim.driver.submit.site_config import hidden_job_notice
from mcsim.engine.cluster.slurm import (
    Job,
    cluster_options,
    current_job,
    run_slurm_command,
    store_tag,
    with_retries,
)
from mcsim.engine.store import run_notes
from mcsim.engine.store.manifest import root_attributes
from mcsim.engine.store.run_notes import Heartbeat
from mcsim.errors import InputError, RunError

SAVE_SECONDS = 90  # the longest wait for drivers to end. Slurm kills them after 30 s by default
POLL_SECONDS = 1


def cancel_store(path: Path, log: LogFunction) -> None:
    """End this user's jobs for a store, and `log` what was ended.

    Raises `RunError` if something still works on the store that only its owner can end.
    """
    runs = run_notes.live_runs(path)
    canceller = _Canceller(path, runs)
    try:
        jobs = canceller.list_jobs()
    except InputError:  # this machine has no Slurm, which matters only if the store has had a job
        if run_notes.read_note(path, "job") or any(run.get("job") for run in runs):
            raise
        jobs = []
    if not (jobs or exists(run_notes.run_folder(path))):
        root_attributes(path)  # this raises if the path is no store either

    canceller.cancel(jobs)
    summary = canceller.summary()
    for line in summary:
        log(line)
    if obstacles := _still_working(path, jobs, runs):
        raise RunError("\n".join([f"{path} is still being worked on.", *obstacles]))
    if not summary:
        log(f"No job of {path} is waiting or running, so nothing was cancelled.")
        if notice := hidden_job_notice(path):
            log(notice)


class _Canceller:
    """Cancels this user's jobs for a store, and remembers which. `runs` are its live runs."""

    def __init__(self, path: Path, runs: list[Heartbeat]) -> None:
        self._path = path
        # Cancelling the job in which this command runs would end the user's interactive session.
        self._job_ids = {run.get("job") for run in runs} - {None, current_job()}
        self._is_shared_by_tasks = _has_later_share(path)
        self._cancelled: dict[str, Job] = {}  # by the id that scancel was given
        self._worker_ids: set[str] = set()  # also of those that their driver cancels as it ends
        self._last_error: RunError | None = None

    def list_jobs(self) -> list[StoreJob]:
        return with_retries(jobs_of_all_users, self._path, self._job_ids)

    def cancel(self, listed: list[StoreJob]) -> None:
        """Cancel the `listed` jobs, and any that their drivers submit or requeue meanwhile."""
        deadline = time.monotonic() + SAVE_SECONDS
        while True:
            jobs = [each.job for each in listed if not each.other_user]
            drivers = [job for job in jobs if not is_worker_job(job, self._path)]
            self._worker_ids.update(job.id for job in jobs if is_worker_job(job, self._path))
            if not drivers or time.monotonic() > deadline:
                break
            # A worker job that waits has no results, so it need not outlast the driver.
            self._scancel([*drivers, *(job for job in jobs if job.state == "PENDING")])
            time.sleep(POLL_SECONDS)
            listed = self.list_jobs()
        self._scancel(jobs)
        if self._last_error:
            self._raise_if_any_remains(jobs)

    def _scancel(self, jobs: list[Job]) -> None:
        by_id = {self._id_to_cancel(job): job for job in jobs if job.state != "COMPLETING"}
        if not by_id:
            return
        self._cancelled = by_id | self._cancelled
        try:
            options = cluster_options(cluster_of(self._path))
            with_retries(run_slurm_command, "scancel", *options, *by_id)
        except RunError as error:  # scancel also fails for a job that has just ended
            self._last_error = error

    def _id_to_cancel(self, job: Job) -> str:
        """Return the number of a job's whole array, unless only one task is known to belong."""
        is_whole_array = self._is_shared_by_tasks or job.name.endswith(store_tag(self._path))
        return job.number if is_whole_array else job.id

    def _raise_if_any_remains(self, jobs: list[Job]) -> None:
        active = {each.job.id for each in self.list_jobs() if each.job.state != "COMPLETING"}
        if remaining := [job.id for job in jobs if job.id in active]:
            raise RunError(f"job {', '.join(remaining)} could not be cancelled. {self._last_error}")

    def summary(self) -> list[str]:
        """Return lines that say which jobs were cancelled."""
        lines = []
        for job_id, job in self._cancelled.items():
            if is_worker_job(job, self._path):
                continue
            lines.append(f"Cancelled job {job_id} ({job.name}).")
            if job_id != job.number:
                lines.append(
                    "Any other tasks of its array are left, since they may have other stores. "
                    f"`scancel {job.number}` ends them."
                )
        if self._worker_ids:
            lines.append(f"Cancelled {format_count(len(self._worker_ids), 'worker job')}.")
        if lines:
            lines.append(f"Any results so far are kept in {self._path}. Submit again to go on.")
        return lines


def _has_later_share(path: Path) -> bool:
    """Return whether a live run computes a share other than the first.

    That shows that an array's tasks share the store. In a user's own array, they need not.
    """
    names = set(run_notes.note_names(path, "run")) - {"run-0"}
    notes = ((name, run_notes.read_note(path, name)) for name in names)
    return any(note and run_notes.is_alive(path, name, note) for name, note in notes)


def _still_working(path: Path, jobs: list[StoreJob], runs: list[Heartbeat]) -> list[str]:
    """Return a line for each job or run that this command cannot end."""
    lines = []
    for user in sorted({each.other_user for each in jobs if each.other_user}):
        numbers = dict.fromkeys(each.job.number for each in jobs if each.other_user == user)
        lines.append(f"The user {user} has job {', '.join(numbers)}. Ask them to cancel it.")
    for run in runs:
        process = f"process {run['pid']} on {run['host']}"
        if run.get("job") is None:
            lines.append(f"A run outside Slurm is active: {process}. Stop it with Ctrl-C or kill.")
        elif run["job"] == current_job():
            lines.append(f"A run is active in your present job: {process}. Stop it with kill.")
        elif not jobs and is_last_job_another_users(path):  # Slurm hides that job
            lines.append(f"Another user has job {run['job']}. Ask them to cancel it.")
    return lines
