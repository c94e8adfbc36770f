"""Keep track of a run's worker jobs: which wait, which are connected, and which have ended.

Two sources say what a job is doing: Slurm's `squeue`, and the Dask scheduler's list of connected
workers. Both are needed, since at some sites `squeue` never shows a job. `jobs.py` decides what to
submit and cancel.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field

from mcsim.engine.cluster.autoscaler import STARTING_SECONDS
from mcsim.engine.cluster.scheduler import ConnectedWorker
from mcsim.engine.cluster.slurm import Job
from mcsim.engine.cluster.worker import job_of, node_of

UNSEEN_SECONDS = 600  # how long a job that squeue has never shown is assumed to be waiting


@dataclass
class WorkerJob:
    """What the driver knows about one worker job. Times are on the monotonic clock."""

    number: str
    submitted_at: float = field(default_factory=lambda: time.monotonic())
    listed: Job | None = None  # as squeue last showed it; None if squeue never has
    listed_since: float = math.inf  # when its state or its reason for waiting last changed
    node: str = ""  # empty until it is known to have started
    runners: int = 0  # 0 until the job has connected
    is_connected: bool = False
    last_busy_at: float = math.inf  # infinite until the job connects, so it cannot count as idle
    # The job was already running when this driver adopted it, and may be near the end of its
    # walltime. So if it ends without connecting, it is not counted as failed.
    is_inherited: bool = False

    @property
    def state(self) -> str:
        return self.listed.state if self.listed else ""

    @property
    def was_seen(self) -> bool:
        """Whether squeue or the scheduler has ever shown the job."""
        return bool(self.listed or self.runners)

    @property
    def is_starting(self) -> bool:
        """Whether the job has recently been given a node, and has yet to connect."""
        is_recent = time.monotonic() - self.listed_since < STARTING_SECONDS
        return bool(self.node) and not self.runners and is_recent

    @property
    def has_failed_to_start(self) -> bool:
        """Of a job that has ended: whether it ran without connecting, and nobody cancelled it."""
        return not (self.runners or self.is_inherited or self.state in ("CANCELLED", "PREEMPTED"))

    def update(self, listed: Job) -> None:
        """Record a line of squeue."""
        if listed != self.listed:
            self.listed_since = time.monotonic()
        self.listed = listed
        if not listed.where.startswith("("):  # squeue puts a reason in parentheses, but not a node
            self.node = listed.where


class WorkerJobs(dict[str, WorkerJob]):
    """The worker jobs that may still be alive, by their numbers."""

    def update_from_scheduler(self, workers: Iterable[ConnectedWorker]) -> list[WorkerJob]:
        """Record which jobs are connected and busy. Return those that have just connected."""
        by_job = {job_of(worker.name): worker for worker in workers}
        arrivals = []
        for number, job in self.items():
            worker = by_job.get(number)
            job.is_connected = worker is not None
            if worker is None:
                continue
            if worker.is_busy or not job.runners:
                job.last_busy_at = time.monotonic()
            if not job.runners:
                job.runners = worker.threads
                job.node = node_of(worker.name)
                arrivals.append(job)
        return arrivals

    def update_from_queue(self, queue: Iterable[Job]) -> list[WorkerJob]:
        """Record each job's state. Remove the jobs that have ended, and return them."""
        by_number = {listed.id: listed for listed in queue}
        ended = []
        for job in list(self.values()):
            listed = by_number.get(job.number)
            if listed:
                is_alive = not listed.has_ended
                job.update(listed)
            else:
                is_alive = not job.was_seen and time.monotonic() - job.submitted_at < UNSEEN_SECONDS
            if not (is_alive or job.is_connected):
                ended.append(self.pop(job.number))
        return ended
