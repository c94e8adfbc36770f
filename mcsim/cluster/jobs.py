"""Workers as Slurm jobs: as many as the work that is left can use, replaced as they end."""

import asyncio
import itertools
import math
import shlex
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dask_jobqueue.slurm import SLURMJob

from ..errors import RunError
from .scheduler import Scheduler
from .site import Site, walltime_seconds
from .slurm import Job, queued_jobs, site_directives, slurm, worker_job_name
from .workers import (
    MAX_FAILED_STARTS,
    WORKER_ENVIRONMENT,
    WORKER_MODULE,
    never_connected,
    worker_options,
)

POLL_SECONDS = (2, 20)  # squeue is asked soon after a change, and seldom while all is steady
IDLE_SECONDS = 30
SUBMISSIONS_PER_POLL = 25


@dataclass
class _Submitted:
    name: str
    connected: bool = False
    last_busy: float = math.inf


class JobWorkers:
    def __init__(
        self, scheduler: Scheduler, site: Site, store: Path, logs: Path, say: Callable[[str], None]
    ) -> None:
        self.scheduler, self.site, self.logs, self.say = scheduler, site, logs, say
        self.job_name = worker_job_name(store)
        self.jobs: dict[str, _Submitted] = {}
        self.numbers, self.failed_starts, self.said = itertools.count(), 0, ""
        self.polled, self.was_steady = -math.inf, False
        logs.mkdir(exist_ok=True)
        self.close()  # a driver that was killed leaves its workers in the queue

    def tend(self, left: int) -> None:
        workers, now = self.scheduler.workers(), time.monotonic()
        connected = {name.partition("-")[0] for name in workers}
        busy = {name.partition("-")[0] for name, is_busy in workers.items() if is_busy}
        for job in self.jobs.values():
            if job.name in busy or (job.name in connected and not job.connected):
                job.connected, job.last_busy, self.failed_starts = True, now, 0
        if now - self.polled < POLL_SECONDS[bool(workers) and self.was_steady]:
            return
        self.polled = now
        try:
            queue = {job.id: job for job in queued_jobs() if job.id in self.jobs}
        except RunError:  # a busy controller is no reason to stop
            return
        self._forget_ended(queue, bool(workers))
        wanted = math.ceil(min(self.site.workers, left) / self.site.cores)
        self.was_steady = len(self.jobs) == wanted
        self._cancel_surplus(queue, wanted, now)
        self._submit(min(wanted - len(self.jobs), SUBMISSIONS_PER_POLL))
        if queue and not workers:
            self._explain_wait(list(queue.values()))

    def _forget_ended(self, queue: dict[str, Job], any_connected: bool) -> None:
        for ended in self.jobs.keys() - queue.keys():
            self.failed_starts += not self.jobs.pop(ended).connected
            log = self.logs / f"worker-{ended}.out"
            if self.failed_starts >= MAX_FAILED_STARTS and not any_connected and log.exists():
                tail = "\n".join(log.read_text(errors="replace").splitlines()[-4:])
                raise never_connected(self.scheduler, f"{log} ends:\n{tail}")

    def _cancel_surplus(self, queue: dict[str, Job], wanted: int, now: float) -> None:
        waiting = [number for number, job in queue.items() if job.state == "PENDING"]
        idle = [number for number, job in self.jobs.items() if now - job.last_busy > IDLE_SECONDS]
        surplus = [*dict.fromkeys(waiting[::-1] + idle)][: max(len(self.jobs) - wanted, 0)]
        with suppress(RunError):
            if surplus:
                slurm("scancel", *surplus)
            for number in surplus:
                del self.jobs[number]

    def _submit(self, count: int) -> None:
        for _ in range(count):
            job = self._job(f"job{next(self.numbers)}")
            try:
                asyncio.run(job.start())
            except RuntimeError as error:
                reason = str(error).rpartition("stderr:")[2].strip()
                if not self.jobs:
                    raise RunError(
                        f"Slurm refused a worker job: {reason}\nIf jobs may not submit jobs here, "
                        "submit with --nodes or --array"
                    ) from None
                self._say_once(f"Slurm takes no more worker jobs for now: {reason}")
                self.was_steady = True
                return
            self.jobs[job.job_id] = _Submitted(job.name)

    def _job(self, name: str) -> SLURMJob:
        site, seconds = self.site, walltime_seconds(self.site.walltime)
        margin = min(seconds // 4, 300)  # a worker that retires hands its block back at once
        options = worker_options(self.scheduler, site.worker_interface)
        options += ["--lifetime", f"{seconds - margin}s", "--lifetime-stagger", f"{margin // 4}s"]
        options += ["--memory-limit", "0"]  # Slurm's limit is the one that counts
        exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
        return SLURMJob(
            self.scheduler.address,
            name=name,
            cores=site.cores,
            processes=site.cores,
            memory="1GB",  # required, but neither of its uses is kept
            python=f"exec {shlex.quote(sys.executable)}",
            worker_command=WORKER_MODULE,
            worker_extra_args=list(map(shlex.quote, options)),
            job_name=self.job_name,
            job_script_prologue=site.setup + exports,
            job_directives_skip=["--mem=", "-t ", "-p ", "-A ", "-e ", "-o "],
            job_extra_directives=[
                "--no-requeue",
                *site_directives(site, site.walltime, self.logs, "worker-%j.out"),
            ],
        )

    def _explain_wait(self, jobs: list[Job]) -> None:
        if any(job.state != "PENDING" for job in jobs):
            self._say_once("Worker jobs are running, and have yet to connect.")
        else:
            self._say_once(f"Worker jobs are waiting in the queue {jobs[0].where}.")

    def _say_once(self, message: str) -> None:
        if message != self.said:
            self.say(message)
        self.said = message

    def close(self) -> None:
        with suppress(RunError):
            slurm("scancel", "--me", f"--name={self.job_name}")
