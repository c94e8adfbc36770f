"""Workers as Slurm jobs: as many as the work that is left can use, replaced as they end."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from dask_jobqueue.slurm import SLURMJob

from mcsim.engine.cluster.autoscaler import MAX_FAILED_STARTS, never_connected
from mcsim.engine.cluster.scheduler import Scheduler
from mcsim.engine.cluster.script import site_directives, worker_command
from mcsim.engine.cluster.site import Site, walltime_seconds
from mcsim.engine.cluster.slurm import (
    Busy,
    Job,
    cancel_workers,
    jobs_numbered,
    on_cluster,
    queued_jobs,
    run_slurm_command,
    submit_script,
    with_retries,
    worker_job_name,
)
from mcsim.errors import RunError

SHORTEST_POLL_SECONDS, LONGEST_POLL_SECONDS = 2, 60  # it lengthens while nothing changes
IDLE_SECONDS = 30
UNSEEN_SECONDS = 600  # how long a job that squeue has never shown is taken to be waiting
SUBMISSIONS_PER_POLL = 25


class _WorkerJob(SLURMJob):
    """dask-jobqueue's job, with mcsim's worker in place of its own command and flags."""

    def __init__(self, site: Site, name: str, folder: Path) -> None:
        log = site_directives(site, site.walltime, folder / "logs", "worker-%j.out")
        super().__init__(
            cores=site.cores,
            processes=1,
            memory="1GB",  # required, but neither of its uses is kept
            job_name=name,
            job_script_prologue=site.setup,
            job_directives_skip=["--mem=", "-t ", "-p ", "-A ", "-e ", "-o "],
            job_extra_directives=["--no-requeue", *log],
        )
        seconds = walltime_seconds(site.walltime)
        lifetime = seconds - min(seconds // 4, 300)
        self._command_template = "exec " + worker_command(site, folder, "--lifetime", str(lifetime))


@dataclass
class _Tracked:
    submitted: float = field(default_factory=time.monotonic)
    state: str = ""  # as squeue last showed it; empty if it never has
    where: str = ""
    has_connected: bool = False
    may_be_anothers: bool = False  # it was running for the last driver, and may end with it
    last_busy: float = math.inf


class JobWorkers:
    """For at most `most` workers. Jobs that an earlier driver left waiting keep their place."""

    def __init__(
        self,
        scheduler: Scheduler,
        site: Site,
        most: int,
        store: Path,
        folder: Path,
        log: Callable[[str], None],
    ) -> None:
        self.scheduler, self.most, self.folder, self.log = scheduler, most, folder, log
        self.name, self.script = worker_job_name(store), folder / "worker.sbatch"
        self.store = store
        self.jobs: dict[str, _Tracked] = {}
        self.cluster: str | None = None
        self.cores = site.cores  # what a job was last seen to get, which may be a whole node
        self.connected: set[str] = set()
        self.failed_starts, self.said, self.is_queued = 0, "", False
        self.polled, self.pause = -math.inf, float(SHORTEST_POLL_SECONDS)
        (folder / "logs").mkdir(exist_ok=True)
        self._take_over(_WorkerJob(site, self.name, folder).job_script())

    def _take_over(self, script: str) -> None:
        if self.script.exists() and self.script.read_text() == script:
            with suppress(RunError):
                self.jobs = {
                    job.id: _Tracked(state=job.state, may_be_anothers=job.state != "PENDING")
                    for job in queued_jobs()
                    if job.name == self.name
                }
                return
        self.close(will_return=False)
        self.script.write_text(script)

    def poll(self, wanted: int) -> None:
        self._note_connections()
        if time.monotonic() - self.polled < self.pause:
            return
        self.polled, before = time.monotonic(), self._states()
        with suppress(Busy):  # a busy controller is no reason to stop
            self._note_queue({job.id: job for job in jobs_numbered(self.jobs, self.cluster)})
            surplus = len(self.jobs) - math.ceil(min(self.most, wanted) / self.cores)
            if surplus > 0:
                self._cancel_spare(surplus)
            elif self.failed_starts < MAX_FAILED_STARTS:
                self._submit(min(-surplus, SUBMISSIONS_PER_POLL))
            elif surplus and self.pause == LONGEST_POLL_SECONDS:
                self._submit(1)
        is_failing = self.failed_starts >= MAX_FAILED_STARTS
        if self._states() == before or is_failing:
            self.pause = min(2 * self.pause, LONGEST_POLL_SECONDS)
        else:
            self.pause = SHORTEST_POLL_SECONDS
        self._explain_wait()

    def _states(self) -> dict[str, str]:
        return {number: job.state for number, job in self.jobs.items()}

    def _note_connections(self) -> None:
        connected = set()
        for name, (threads, is_busy) in self.scheduler.workers().items():
            connected.add(number := name.partition("-")[0])
            if job := self.jobs.get(number):
                if is_busy or not job.has_connected:
                    job.last_busy = time.monotonic()
                if not job.has_connected:
                    job.has_connected, self.failed_starts, self.cores = True, 0, threads
        if connected != self.connected:
            self.connected, self.pause = connected, SHORTEST_POLL_SECONDS
        self.is_queued &= not connected

    def _note_queue(self, queue: dict[str, Job]) -> None:
        for number, job in list(self.jobs.items()):
            if number in queue and not queue[number].has_ended:
                job.state, job.where = queue[number].state, queue[number].where
                continue
            was_seen = number in queue or job.state or job.has_connected
            may_wait = not was_seen and time.monotonic() - job.submitted < UNSEEN_SECONDS
            if number in self.connected or may_wait:
                continue
            del self.jobs[number]
            if number in queue and queue[number].state == "OUT_OF_MEMORY":
                self.log(f"Worker job {number} ran out of memory. Ask for more with --memory.")
            self.failed_starts += not (job.has_connected or job.may_be_anothers)
            if self.failed_starts >= MAX_FAILED_STARTS and not self.connected:
                raise never_connected(self.scheduler.address, self._last_words(number))

    def _last_words(self, number: str) -> str:
        log = self.folder / "logs" / f"worker-{number}.out"
        try:
            return "\n".join([f"{log} ends:", *log.read_text(errors="replace").splitlines()[-4:]])
        except OSError:
            return f"Job {number} has left no log. Check that its node can write to {log.parent}"

    def _cancel_spare(self, most: int) -> None:
        now = time.monotonic()
        waiting = [number for number, job in self.jobs.items() if job.state == "PENDING"]
        idle = [number for number, job in self.jobs.items() if now - job.last_busy > IDLE_SECONDS]
        if spare := [*dict.fromkeys(waiting[::-1] + idle)][:most]:
            with suppress(RunError):
                with_retries(run_slurm_command, "scancel", *on_cluster(self.cluster), *spare)
            self.jobs = {number: job for number, job in self.jobs.items() if number not in spare}

    def _submit(self, count: int) -> None:
        unseen = sum(not (job.state or job.has_connected) for job in self.jobs.values())
        for _ in range(0 if unseen >= MAX_FAILED_STARTS else count):
            try:
                number, self.cluster = submit_script(self.script, self.name, self.jobs)
            except Busy:
                raise
            except RunError as error:
                if not (self.jobs or self.connected):
                    raise RunError(
                        f"no worker job could be submitted. {error}\nIf jobs may not submit jobs "
                        "here, submit with --nodes or --array"
                    ) from None
                self._say_once(f"Slurm takes no more worker jobs for now. {error}")
                return
            self.jobs[number] = _Tracked()

    def _explain_wait(self) -> None:
        seen = [job for job in self.jobs.values() if job.state]
        if self.connected or not seen:
            return
        self.is_queued = all(job.state == "PENDING" for job in seen)
        if self.is_queued:
            self._say_once(f"Worker jobs are waiting in the queue {seen[0].where}.")
        else:
            self._say_once("Worker jobs are running, and have yet to connect.")

    def _say_once(self, message: str) -> None:
        if message != self.said:
            self.log(message)
        self.said = message

    def close(self, will_return: bool) -> None:
        cancel_workers(self.store, self.cluster, only_running=will_return)
