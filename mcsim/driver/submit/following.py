"""Follow a submitted job until it ends, for `mcsim submit --wait`.

Where Slurm forbids requeueing, a job that reaches its walltime submits a *successor* with the same
name. So the wait lasts until none of the store's drivers and array tasks is left.

docs/glossary.md defines store, job, driver, worker job and array task.
"""

import time
from contextlib import suppress
from pathlib import Path

from mcsim.common.progress import Progress
from mcsim.driver.problems import describe_slow_step
from mcsim.driver.status.collect import status_of
from mcsim.driver.status.job_end import diagnose, log_ending, numbers_since
from mcsim.driver.status.store_jobs import is_worker_job, jobs_for_store
from mcsim.driver.submit.cancelling import cancel_store
from mcsim.driver.submit.completeness import has_become_complete
from mcsim.engine.cluster.pending import CONFIRM_SECONDS, remedy_if_stuck
from mcsim.engine.cluster.sbatch import SubmittedJob
from mcsim.engine.cluster.slurm import Job, jobs_numbered
from mcsim.engine.store import run_notes
from mcsim.errors import InputError, RunError
from mcsim.experiment.checked import CheckedExperiment

# The interval between polls of a job grows from the first to the second.
MIN_POLL_SECONDS = 1
MAX_POLL_SECONDS = 30


def follow(
    job: SubmittedJob, experiment: CheckedExperiment, path: Path, progress: Progress
) -> None:
    """Show a job's progress until it ends. Raises `RunError` unless the store is then complete."""
    try:
        tasks = _Follower(job, path, progress).wait()
    except KeyboardInterrupt:
        progress.log(f"The job goes on. End it with: mcsim cancel {path}")
        raise
    finally:
        progress.close()

    last_number = max([job.number, *(task.number for task in tasks)], key=int)
    last_states = {task.state for task in tasks if task.number == last_number}
    if "FAILED" in last_states:
        outcome = f"job {last_number} failed."
    elif has_become_complete(experiment, path):  # a job's state does not prove that
        return
    else:
        ended = "was cancelled" if "CANCELLED" in last_states else "ended"
        outcome = f"job {last_number} {ended}, and {path} is not complete."
    lines = [outcome, log_ending(path, job.number), diagnose(path, job.number, tasks)]
    raise RunError("\n".join(filter(None, lines)))


def warn_if_stuck(job: SubmittedJob, path: Path, progress: Progress) -> None:
    """Look at a new job once, and say so if Slurm already shows that it cannot start."""
    with suppress(RunError):
        for task in jobs_numbered([job.number], job.cluster):
            if remedy := remedy_if_stuck(task):
                progress.log(
                    f"Warning: job {job.number} may never start. Slurm's first reason is "
                    f"{_reason(task)}, and `mcsim status {path}` will show any later one. If the "
                    f"job stays waiting, end it with `mcsim cancel {path}`. {remedy}."
                )
                return


def _reason(job: Job) -> str:
    return job.where.removeprefix("(").removesuffix(")")


class _Follower:
    """Polls Slurm and the store, and tells the user what is new."""

    def __init__(self, job: SubmittedJob, path: Path, progress: Progress) -> None:
        self._job = job
        self._path = path
        self._progress = progress
        self._numbers = {job.number}  # of the job and its successors
        self._stuck_since: dict[str, float] = {}  # by job number
        self._last_said: dict[str, str] = {}  # by topic
        self._said_of_nodes: set[str] = set()

    def wait(self) -> list[Job]:
        """Wait for the end, and return the jobs and array tasks that Slurm still remembers."""
        started = time.monotonic()
        while True:
            tasks = self._poll_slurm()
            self._report_nodes()
            if tasks is not None and all(task.has_ended for task in tasks):
                return tasks
            self._report_progress()
            interval = MIN_POLL_SECONDS + (time.monotonic() - started) / 30
            time.sleep(min(interval, MAX_POLL_SECONDS))

    def _poll_slurm(self) -> list[Job] | None:
        """Return the drivers and array tasks, ended ones too, or None if squeue fails."""
        try:
            # A job submits its successor before it ends, so this order cannot miss a successor.
            self._numbers.update(numbers_since(self._path, self._job.number))
            known = jobs_numbered(sorted(self._numbers), self._job.cluster)
            queued = jobs_for_store(self._path)
        except (InputError, RunError, OSError) as error:
            self._say("squeue", f"squeue has failed, and is tried again. {error}")
            return None
        workers = [job for job in queued if is_worker_job(job, self._path)]
        successors = [
            job
            for job in queued
            if job.number not in self._numbers and not is_worker_job(job, self._path)
        ]
        tasks = known + successors
        self._numbers.update(task.number for task in tasks)
        self._report_reason("The job is", tasks)
        self._report_reason("The worker jobs are", workers)
        self._give_up_if_stuck(tasks)
        return tasks

    def _report_reason(self, subject: str, jobs: list[Job]) -> None:
        """Say why these jobs wait, unless one of them runs."""
        if any(job.state == "RUNNING" for job in jobs):
            self._last_said.pop(subject, None)
            return
        reasons = {_reason(job) for job in jobs if job.state == "PENDING"} - {"None"}
        if reasons:
            self._say(subject, f"{subject} waiting. Slurm's reason: {', '.join(sorted(reasons))}")

    def _give_up_if_stuck(self, tasks: list[Job]) -> None:
        """Cancel the store's jobs and raise `RunError`, if a job has been stuck for long enough.

        Worker jobs are left to their driver, which knows whether it can do without them.
        """
        now = time.monotonic()
        stuck = {task: remedy for task in tasks if (remedy := remedy_if_stuck(task))}
        self._stuck_since = {task.number: self._stuck_since.get(task.number, now) for task in stuck}
        for task, remedy in stuck.items():
            if now - self._stuck_since[task.number] >= CONFIRM_SECONDS:
                try:
                    cancel_store(self._path, self._progress.log)
                except RunError as error:
                    self._progress.log(str(error))
                raise RunError(
                    f"job {task.number} cannot start. Slurm's reason is {_reason(task)}. {remedy}"
                )

    def _report_nodes(self) -> None:
        for note in self._nodes_notes():
            for sentence in note.get("nodes", {}).values():
                if sentence not in self._said_of_nodes:
                    self._said_of_nodes.add(sentence)
                    self._progress.log(sentence)

    def _nodes_notes(self) -> list[run_notes.NodesNote]:
        with suppress(OSError):
            names = run_notes.note_names(self._path, "nodes")
            return [run_notes.read_note(self._path, name) for name in names]
        return []

    def _report_progress(self) -> None:
        try:
            status = status_of(self._path)
        except (InputError, RunError, OSError):  # the store may not be readable yet
            return
        if status["ssh"]:
            tunnel = f"From another computer, first: {status['ssh']}"
            self._say("dashboard", f"Dashboard: {status['dashboard']}\n{tunnel}")
        if status["total"]:
            slowest = describe_slow_step(status["slow"][0]) if status["slow"] else ""
            self._progress.update(
                status["done"], status["total"], status["rate"], status["workers"], slowest
            )

    def _say(self, topic: str, message: str) -> None:
        """Log a message, unless it was the last one on its topic."""
        if self._last_said.get(topic) != message:
            self._last_said[topic] = message
            self._progress.log(message)
