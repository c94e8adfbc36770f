"""Obtain workers by submitting Slurm jobs: as many as the remaining work can use.

This serves `mcsim submit --workers N`. Each worker job runs one Dask worker, which has a *runner*
(a process for the user's code) on each core. A number of workers, such as N, counts runners. The
autoscaler's thread calls `JobWorkers.poll`, which replaces ended jobs and cancels surplus ones.

Two sources say what a job is doing: Slurm's `squeue`, and the Dask scheduler's list of connected
workers. Both are needed, since at some sites `squeue` never shows a job.

A `Site` holds the settings for one Slurm cluster. docs/glossary.md defines driver and store.
"""

import math
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from dask_jobqueue.slurm import SLURMJob

from mcsim.common.types import LogFunction
from mcsim.engine.cluster.autoscaler import MAX_FAILED_STARTS, never_connected_error
from mcsim.engine.cluster.scheduler import Scheduler
from mcsim.engine.cluster.script import site_directives, worker_command
from mcsim.engine.cluster.site import Site, walltime_seconds
from mcsim.engine.cluster.slurm import (
    Job,
    SlurmBusy,
    cancel_workers,
    cluster_options,
    jobs_numbered,
    queued_jobs,
    run_slurm_command,
    submit_script,
    with_retries,
    worker_job_name,
)
from mcsim.errors import RunError

# The time between two calls of squeue. It doubles from the shortest while nothing changes.
SHORTEST_POLL_SECONDS = 2
LONGEST_POLL_SECONDS = 60
IDLE_SECONDS = 30  # a surplus job may be cancelled once it has had no Dask task for this long
UNSEEN_SECONDS = 600  # how long a job that squeue has never shown is assumed to be waiting
MAX_SUBMISSIONS_PER_POLL = 25
RETIRE_EARLY_SECONDS = 300  # a worker shuts down this long, at most, before its walltime ends


class _WorkerJob(SLURMJob):
    """Builds a worker job's script with dask-jobqueue, using mcsim's command and #SBATCH lines."""

    def __init__(self, site: Site, name: str, run_folder: Path) -> None:
        directives = site_directives(site, site.walltime, run_folder / "logs", "worker-%j.out")
        super().__init__(
            cores=site.cores,
            processes=1,
            memory="1GB",  # required, but used only in a directive and a command that are replaced
            job_name=name,
            job_script_prologue=site.setup,
            job_directives_skip=["--mem=", "-t ", "-p ", "-A ", "-e ", "-o "],
            job_extra_directives=["--no-requeue", *directives],
        )
        walltime = walltime_seconds(site.walltime)
        lifetime = walltime - min(walltime // 4, RETIRE_EARLY_SECONDS)
        command = worker_command(site, run_folder, "--lifetime", str(lifetime))
        # This overwrites a private attribute of dask-jobqueue, which `job_script` reads.
        self._command_template = f"exec {command}"


@dataclass
class _TrackedJob:
    """What the driver knows about one worker job. Times are on the monotonic clock."""

    submitted_at: float = field(default_factory=time.monotonic)
    state: str = ""  # as squeue last showed it; empty if squeue never has
    where: str = ""  # its nodes, or the reason why it waits
    has_connected: bool = False
    # The job was already running when this driver adopted it, and may be connected to the previous
    # driver's scheduler. So if the job ends without connecting, it is not counted as failed.
    may_serve_previous_driver: bool = False
    last_busy_at: float = math.inf  # infinite until the job connects, so it cannot count as idle

    @property
    def was_seen(self) -> bool:
        """Whether squeue or the scheduler has ever shown the job."""
        return bool(self.state) or self.has_connected


class JobWorkers:
    """The worker jobs of a run, for at most `max_workers` workers. It implements `SlurmWorkers`.

    The constructor adopts the jobs that an earlier driver left waiting, so that they keep their
    place in the queue. It cancels them instead if their script differs from the present one.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        site: Site,
        max_workers: int,
        store: Path,
        run_folder: Path,
        log: LogFunction,
    ) -> None:
        self._scheduler = scheduler
        self._max_workers = max_workers
        self._store = store
        self._log = log
        self._job_name = worker_job_name(store)
        self._script_path = run_folder / "worker.sbatch"
        self._logs_folder = run_folder / "logs"

        self.is_queued = False
        self.cores_per_job = site.cores  # updated when a job connects: it may have a whole node
        self._jobs: dict[str, _TrackedJob] = {}  # by job number
        # The numbers of the jobs that are connected now, and "driver" if it has its own worker.
        self._connected: set[str] = set()
        self._cluster: str | None = None  # the jobs' Slurm cluster, if sbatch has named one
        self._failed_starts = 0  # how many jobs in a row have ended without connecting
        self._last_message = ""
        self._polled_at = -math.inf
        self._poll_seconds = float(SHORTEST_POLL_SECONDS)

        self._logs_folder.mkdir(exist_ok=True)
        self._adopt_or_cancel_earlier_jobs(
            _WorkerJob(site, self._job_name, run_folder).job_script()
        )

    def poll(self, wanted: int) -> None:
        """Record which jobs are connected. When a call of squeue is due, submit or cancel jobs."""
        self._update_from_scheduler()
        if time.monotonic() - self._polled_at < self._poll_seconds:
            return
        self._polled_at = time.monotonic()
        states_before = self._job_states()
        with suppress(SlurmBusy):  # a busy controller is no reason to stop
            listed = jobs_numbered(self._jobs, self._cluster)
            self._update_from_queue({job.id: job for job in listed})
            self._scale(wanted)
        is_failing = self._failed_starts >= MAX_FAILED_STARTS
        if self._job_states() == states_before or is_failing:
            self._poll_seconds = min(2 * self._poll_seconds, LONGEST_POLL_SECONDS)
        else:
            self._poll_seconds = SHORTEST_POLL_SECONDS
        self._explain_wait()

    def close(self, will_return: bool) -> None:
        """Cancel the worker jobs. Keep the pending ones if the driver `will_return` by requeue."""
        cancel_workers(self._store, self._cluster, only_running=will_return)

    def _adopt_or_cancel_earlier_jobs(self, script: str) -> None:
        """Adopt an earlier driver's jobs if they were submitted with exactly this `script`.

        Otherwise cancel them, and save `script` for the new jobs. So the script must hold nothing
        that differs from one driver to the next, such as the scheduler's address.
        """
        if self._script_path.exists() and self._script_path.read_text() == script:
            with suppress(RunError):
                self._jobs = {
                    job.id: _TrackedJob(
                        state=job.state, may_serve_previous_driver=job.state != "PENDING"
                    )
                    for job in queued_jobs()
                    if job.name == self._job_name
                }
                return
        self.close(will_return=False)
        self._script_path.write_text(script)

    def _job_states(self) -> dict[str, str]:
        return {number: job.state for number, job in self._jobs.items()}

    def _update_from_scheduler(self) -> None:
        """Record which jobs have a connected worker, and which of those workers are busy."""
        connected = set()
        for worker in self._scheduler.workers().values():
            number = worker.name.partition("-")[
                0
            ]  # `worker.py` starts the name with the job's number
            connected.add(number)
            job = self._jobs.get(number)
            if job is None:
                continue
            if worker.is_busy or not job.has_connected:
                job.last_busy_at = time.monotonic()
            if not job.has_connected:
                job.has_connected = True
                self._failed_starts = 0
                self.cores_per_job = worker.threads
        if connected != self._connected:
            self._connected = connected
            self._poll_seconds = SHORTEST_POLL_SECONDS
        if connected:
            self.is_queued = False

    def _update_from_queue(self, queue: dict[str, Job]) -> None:
        """Record each job's state from `queue`, and forget the jobs that have ended.

        Raise `RunError` if jobs keep ending without connecting, and no worker is connected.
        """
        for number, job in list(self._jobs.items()):
            listed = queue.get(number)
            if listed and not listed.has_ended:
                job.state = listed.state
                job.where = listed.where
                continue
            # squeue shows the job as ended, or not at all. Keep it if it may still be alive.
            is_unseen = listed is None and not job.was_seen
            may_be_waiting = is_unseen and time.monotonic() - job.submitted_at < UNSEEN_SECONDS
            if number in self._connected or may_be_waiting:
                continue

            del self._jobs[number]
            if listed and listed.state == "OUT_OF_MEMORY":
                self._log(f"Worker job {number} ran out of memory. Ask for more with --memory.")
            if not (job.has_connected or job.may_serve_previous_driver):
                self._failed_starts += 1
            if self._failed_starts >= MAX_FAILED_STARTS and not self._connected:
                raise never_connected_error(self._scheduler.address, self._end_of_log(number))

    def _end_of_log(self, number: str) -> str:
        """Return the last lines of a job's log, for an error message."""
        path = self._logs_folder / f"worker-{number}.out"
        try:
            last_lines = path.read_text(errors="replace").splitlines()[-4:]
        except OSError:
            return f"Job {number} has left no log. Check that its node can write to {path.parent}"
        return "\n".join([f"{path} ends:", *last_lines])

    def _scale(self, wanted: int) -> None:
        """Submit or cancel jobs, to approach `wanted` workers."""
        jobs_needed = math.ceil(min(self._max_workers, wanted) / self.cores_per_job)
        missing = jobs_needed - len(self._jobs)
        if missing < 0:
            self._cancel_surplus(-missing)
        elif self._failed_starts < MAX_FAILED_STARTS:
            self._submit(min(missing, MAX_SUBMISSIONS_PER_POLL))
        elif missing and self._poll_seconds == LONGEST_POLL_SECONDS:  # `poll` has backed off fully
            self._submit(1)  # new jobs keep failing, so try only one, and seldom

    def _cancel_surplus(self, surplus: int) -> None:
        """Cancel up to `surplus` jobs: first waiting ones, newest first, and then idle ones."""
        now = time.monotonic()
        jobs = self._jobs
        waiting = [number for number, job in jobs.items() if job.state == "PENDING"]
        idle = [number for number, job in jobs.items() if now - job.last_busy_at > IDLE_SECONDS]
        candidates = list(dict.fromkeys(waiting[::-1] + idle))
        chosen = candidates[:surplus]
        if not chosen:
            return
        with suppress(RunError):
            with_retries(run_slurm_command, "scancel", *cluster_options(self._cluster), *chosen)
        self._jobs = {number: job for number, job in jobs.items() if number not in chosen}

    def _submit(self, count: int) -> None:
        """Submit up to `count` jobs. If Slurm refuses, raise only if the run has no workers."""
        unseen = sum(not job.was_seen for job in self._jobs.values())
        if unseen >= MAX_FAILED_STARTS:  # submit no more while so many are unaccounted for
            return
        for _ in range(count):
            try:
                submitted = submit_script(self._script_path, self._job_name, self._jobs)
            except SlurmBusy:
                raise
            except RunError as error:
                if not (self._jobs or self._connected):
                    raise RunError(
                        f"no worker job could be submitted. {error}\nIf jobs may not submit jobs "
                        "here, submit with --nodes or --array"
                    ) from None
                self._log_unless_repeated(f"Slurm accepts no more worker jobs for now. {error}")
                return
            self._cluster = submitted.cluster
            self._jobs[submitted.number] = _TrackedJob()

    def _explain_wait(self) -> None:
        """While no worker is connected, update `is_queued` and tell the user why."""
        listed = [job for job in self._jobs.values() if job.state]
        if self._connected or not listed:
            return
        self.is_queued = all(job.state == "PENDING" for job in listed)
        if self.is_queued:
            self._log_unless_repeated(f"Worker jobs are waiting in the queue {listed[0].where}.")
        else:
            self._log_unless_repeated("Worker jobs are running, and have yet to connect.")

    def _log_unless_repeated(self, message: str) -> None:
        if message != self._last_message:
            self._log(message)
        self._last_message = message
