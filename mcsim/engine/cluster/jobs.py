"""Obtain workers by submitting Slurm jobs: as many as the remaining work can use.

This serves `mcsim submit --workers N`. Each worker job runs one Dask worker, which has several
*runners* (processes for the user's code). A number of workers, such as N, counts runners. The
autoscaler's thread calls `JobWorkers.poll`, which replaces ended jobs and cancels surplus ones.

Connected workers do not need Slurm, so after any error of Slurm's the poll is simply repeated, with
a growing pause. The run ends only if it has no worker, and nothing suggests that it will get one.

A `Site` holds the settings for one Slurm cluster. docs/glossary.md defines driver and store.
"""

import math
import time
from collections.abc import Collection, Set
from contextlib import suppress
from pathlib import Path

from mcsim.common.progress import format_duration
from mcsim.common.types import LogFunction
from mcsim.engine.cluster import sbatch, slurm
from mcsim.engine.cluster.autoscaler import (
    PATIENCE_SECONDS,
    never_connected_error,
)
from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.failed_starts import FailedStarts
from mcsim.engine.cluster.pending import CONFIRM_SECONDS, remedy_if_stuck
from mcsim.engine.cluster.resources import describe_grant
from mcsim.engine.cluster.scheduler import Scheduler
from mcsim.engine.cluster.script import worker_lifetime, worker_script
from mcsim.engine.cluster.site import Site, walltime_seconds
from mcsim.engine.cluster.slurm import SlurmBusy, SlurmError, SlurmRefusal
from mcsim.engine.cluster.worker_jobs import WorkerJob, WorkerJobs
from mcsim.errors import RunError

# The time between two calls of squeue. It doubles from the shortest while nothing changes.
SHORTEST_POLL_SECONDS = 2
LONGEST_POLL_SECONDS = 60
IDLE_SECONDS = 30  # a surplus job may be cancelled once it has had no Dask task for this long
MAX_SUBMISSIONS_PER_POLL = 25
MAX_UNSEEN_JOBS = 3  # no more are submitted while squeue has never shown this many


class JobWorkers:
    """The worker jobs of a run, for at most `max_workers` workers. It implements `SlurmWorkers`.

    It adopts the jobs that an earlier driver has left, so that they keep their nodes or their place
    in the queue. It cancels them instead if their script differs from the present one.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        site: Site,
        threads: int,
        max_workers: int,
        store: Path,
        run_folder: Path,
        bad_nodes: BadNodes,
        log: LogFunction,
    ) -> None:
        self._scheduler = scheduler
        self._site = site
        self._threads = threads
        self._max_workers = max_workers
        self._store = store
        self._bad_nodes = bad_nodes
        self._log = log
        self._script_path = run_folder / "worker.sbatch"

        self.is_queued = False
        self.lifetime: float = worker_lifetime(site)
        # This is updated when a job connects, since it may have been given a whole node.
        self.workers_per_job = site.workers_per_job(threads)
        self._jobs = WorkerJobs()
        self._cluster: str | None = None  # the jobs' Slurm cluster, if sbatch has named one
        self._has_workers = False  # it counts the driver's own workers too
        self._has_compared_grant = False
        self._last_message = ""
        self._polled_at = -math.inf
        self._poll_seconds = float(SHORTEST_POLL_SECONDS)
        self._refused_since = math.inf  # when sbatch began to fail, with no sign that it will pass

        self._failed_starts = FailedStarts(bad_nodes, run_folder / "logs")
        self._excluded_nodes: set[str] = set()  # the bad nodes that the waiting jobs know of

        # The driver's thread may ask for an *extra job* that avoids some nodes, to try failures
        # elsewhere. Until it connects, it does not count towards the workers that are wanted.
        self._nodes_to_avoid: Set[str] = frozenset()
        self._is_extra_job_due = False
        self._extra_job = ""  # its number
        self._extra_job_deadline = -math.inf  # until then, the driver waits for it
        walltimes = [site.walltime, site.driver_walltime or site.walltime]
        self._extra_job_seconds = min(PATIENCE_SECONDS, min(map(walltime_seconds, walltimes)) / 3)

        (run_folder / "logs").mkdir(exist_ok=True)
        script = worker_script(site, threads, store, run_folder)
        # The script holds nothing that differs between drivers, such as the scheduler's address.
        self._may_adopt = self._script_path.exists() and self._script_path.read_text() == script
        if not self._may_adopt:
            self.close(keeps_jobs=False)
            self._script_path.write_text(script)

    def poll(self, wanted: int) -> None:
        """Record which jobs are connected. When a call of squeue is due, submit or cancel jobs."""
        self._update_from_scheduler()
        if time.monotonic() - self._polled_at < self._poll_seconds:
            return
        self._polled_at = time.monotonic()
        states_before = self._job_states()
        try:
            self._update_from_queue()
            self._leave_bad_nodes()
            self._update_extra_job()
            self._scale(wanted)
            self._explain_wait()
        except SlurmError as error:
            self.is_queued = not self._has_workers
            self._log_unless_repeated(f"{error}\nThe run goes on, and will ask Slurm again.")
        if self._job_states() == states_before or self._failed_starts.are_everywhere:
            self._poll_seconds = min(2 * self._poll_seconds, LONGEST_POLL_SECONDS)
        else:
            self._poll_seconds = SHORTEST_POLL_SECONDS

    def expects_other_node(self, nodes: Set[str], may_ask: bool) -> bool:
        """Return whether a job elsewhere is connected or soon may be. If `may_ask`, submit one."""
        now = time.monotonic()
        if may_ask and not nodes <= self._nodes_to_avoid:
            self._nodes_to_avoid = frozenset(nodes)
            self._extra_job_deadline = now + self._extra_job_seconds
            self._is_extra_job_due = True
            self._poll_seconds = SHORTEST_POLL_SECONDS
        is_asking = may_ask and now < self._extra_job_deadline
        if is_asking and self._is_extra_job_due:
            return True
        # Unless asked for, a job that waits in the queue is not expected, since it may take hours.
        return any(
            is_asking or job.is_connected or job.is_starting
            for job in list(self._jobs.values())
            if job.node not in nodes and job.node not in self._bad_nodes
        )

    def close(self, keeps_jobs: bool) -> None:
        """Cancel the worker jobs, unless they are to serve the next driver."""
        if not keeps_jobs:
            slurm.cancel_workers(self._store, self._cluster)
        elif self._extra_job in self._jobs:  # the next driver would take it for a regular job
            with suppress(SlurmError):
                self._cancel([self._extra_job])

    def _job_states(self) -> dict[str, str]:
        return {number: job.state for number, job in self._jobs.items()}

    def _update_from_scheduler(self) -> None:
        workers = self._scheduler.workers().values()
        connected_before = [job.is_connected for job in self._jobs.values()]
        for job in self._jobs.update_from_scheduler(workers):
            self._failed_starts.clear()
            self.workers_per_job = job.runners
            if not self._has_compared_grant:
                self._compare_grant(job)
        if connected_before != [job.is_connected for job in self._jobs.values()]:
            self._poll_seconds = SHORTEST_POLL_SECONDS
        self._has_workers = bool(workers)
        if workers:
            self.is_queued = False

    def _update_from_queue(self) -> None:
        """Ask squeue about the jobs, and react to those that have ended."""
        if self._may_adopt:
            self._adopt_jobs()
        for job in self._jobs.update_from_queue(slurm.jobs_numbered(self._jobs, self._cluster)):
            if job.state == "OUT_OF_MEMORY":
                self._log(f"Worker job {job.number} ran out of memory. Ask for more with --memory.")
            if job.has_failed_to_start:
                node = job.node or slurm.job_field(job.number, "%N", self._cluster)
                connected_nodes = {each.node for each in self._jobs.values() if each.is_connected}
                self._failed_starts.add(job.number, node, connected_nodes)

    def _adopt_jobs(self) -> None:
        """Track the store's worker jobs that this driver has not submitted, or not knowingly."""
        for listed in slurm.queued_jobs(self._cluster):
            if listed.name == slurm.worker_job_name(self._store) and listed.id not in self._jobs:
                job = WorkerJob(listed.id, is_inherited=listed.state != "PENDING")
                job.update(listed)
                self._jobs[listed.id] = job
        self._may_adopt = False

    def _compare_grant(self, job: WorkerJob) -> None:
        """Tell the user if the first job that connects has other CPUs than it asked for."""
        self._has_compared_grant = True
        if cpus := slurm.job_field(job.number, "%C", self._cluster):
            subject = f"worker job {job.number}"
            if notice := describe_grant(subject, int(cpus), job.runners, self._threads, self._site):
                self._log(notice)

    def _leave_bad_nodes(self) -> None:
        """Cancel the jobs on bad nodes, and keep the waiting ones from starting there."""
        self._cancel([job.number for job in self._jobs.values() if job.node in self._bad_nodes])
        bad_nodes = set(self._bad_nodes)
        waiting = [job.number for job in self._jobs.values() if not job.node]
        if waiting and bad_nodes != self._excluded_nodes:
            with suppress(SlurmError):  # some may have started, and are cancelled in the next poll
                sbatch.exclude_nodes(",".join(waiting), self._script_path, bad_nodes, self._cluster)
        self._excluded_nodes = bad_nodes

    def _cancel(self, numbers: Collection[str]) -> None:
        if numbers:
            slurm.run_slurm_command("scancel", *slurm.cluster_options(self._cluster), *numbers)
        for number in numbers:
            del self._jobs[number]

    def _update_extra_job(self) -> None:
        """Submit the extra job if it is due, and cancel it if it has not connected in time."""
        is_awaited = time.monotonic() < self._extra_job_deadline
        job = self._jobs.get(self._extra_job)
        if job and job.runners:
            self._extra_job = ""
        elif job and (self._is_extra_job_due or not is_awaited):
            self._cancel([job.number])
        if self._is_extra_job_due and is_awaited:
            with suppress(SlurmRefusal):  # the partition has no other node that would do
                self._extra_job = self._submit({*self._bad_nodes, *self._nodes_to_avoid})
            self._is_extra_job_due = False

    def _regular_jobs(self) -> list[WorkerJob]:
        return [job for job in self._jobs.values() if job.number != self._extra_job]

    def _scale(self, wanted: int) -> None:
        """Submit or cancel jobs, to approach `wanted` workers."""
        jobs_needed = math.ceil(min(self._max_workers, wanted) / self.workers_per_job)
        missing = jobs_needed - len(self._regular_jobs())
        if missing < 0:
            self._cancel_surplus(-missing)
        elif not self._failed_starts.are_everywhere:
            self._submit_missing(min(missing, MAX_SUBMISSIONS_PER_POLL))
        elif not (self._jobs or self._has_workers):
            raise self._never_connected_error()
        elif missing and self._has_workers and self._poll_seconds == LONGEST_POLL_SECONDS:
            self._submit_missing(1)  # new jobs keep failing, so try only one, and seldom

    def _cancel_surplus(self, surplus: int) -> None:
        """Cancel up to `surplus` jobs: first waiting ones, newest first, and then idle ones."""
        now = time.monotonic()
        jobs = self._regular_jobs()
        waiting = [job.number for job in jobs if job.state == "PENDING"]
        idle = [job.number for job in jobs if now - job.last_busy_at > IDLE_SECONDS]
        self._cancel(list(dict.fromkeys(waiting[::-1] + idle))[:surplus])

    def _submit_missing(self, count: int) -> None:
        """Submit up to `count` jobs. Raise `RunError` if the run can never get a worker."""
        if sum(not job.was_seen for job in self._jobs.values()) >= MAX_UNSEEN_JOBS:
            return
        try:
            for _ in range(count):
                self._submit(set(self._bad_nodes))
                self._refused_since = math.inf
        except SlurmError as error:
            self._may_adopt = True  # the job may have been accepted in spite of the error
            if self._jobs or self._has_workers or self._may_pass(error):
                raise
            if self._failed_starts:  # Slurm refuses because all its nodes are excluded
                raise self._never_connected_error() from None
            excluded = ", ".join(self._bad_nodes)
            raise RunError(
                f"no worker job could be submitted{f' that avoids {excluded}' * bool(excluded)}. "
                f"{error}\nCheck the site's settings in {self._script_path}. If jobs may not "
                "submit jobs here, submit with --nodes or --array"
            ) from None

    def _submit(self, excluded: Collection[str]) -> str:
        """Submit one job, and return its number."""
        submitted = sbatch.submit_script(self._script_path, self._jobs, excluded=excluded)
        self._cluster = submitted.cluster
        self._jobs[submitted.number] = WorkerJob(submitted.number)
        return submitted.number

    def _may_pass(self, error: SlurmError) -> bool:
        """Return whether to go on waiting for an error of sbatch to pass."""
        if isinstance(error, SlurmRefusal):
            return False
        # A limit on the user's jobs passes when another of those jobs ends, however late that is.
        is_at_limit = "submit limit" in str(error) and len(slurm.queued_jobs(self._cluster)) > 1
        if is_at_limit or isinstance(error, SlurmBusy):
            self._refused_since = math.inf
            return True
        self._refused_since = min(self._refused_since, time.monotonic())
        return time.monotonic() - self._refused_since < PATIENCE_SECONDS

    def _never_connected_error(self) -> RunError:
        return never_connected_error(self._scheduler.address, self._failed_starts.end_of_last_log())

    def _explain_wait(self) -> None:
        """Say why jobs have not connected. Raise `RunError` if none of them can ever start."""
        listed = [job.listed for job in self._jobs.values() if job.listed]
        if not listed or any(job.is_connected for job in self._jobs.values()):
            return
        if not all(job.state == "PENDING" for job in listed):
            self.is_queued = False
            self._log_unless_repeated("Worker jobs are running, and have yet to connect.")
            return
        self.is_queued = not self._has_workers
        remedies = [remedy_if_stuck(job) for job in listed]
        seconds = time.monotonic() - max(job.listed_since for job in self._jobs.values())
        if all(remedies) and seconds > CONFIRM_SECONDS and not self._has_workers:
            raise RunError(
                f"worker jobs can never start. For {format_duration(seconds)}, Slurm has given the "
                f"reason {listed[0].where}. {remedies[0]}"
            )
        self._log_unless_repeated(f"Worker jobs are waiting in the queue {listed[0].where}.")

    def _log_unless_repeated(self, message: str) -> None:
        if message != self._last_message:
            self._log(message)
        self._last_message = message
