"""Talking to Slurm, whatever the shell has told it and whatever wraps its commands."""

import hashlib
import itertools
import os
import re
import shlex
import subprocess
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from mcsim.errors import InputError, RunError

T = TypeVar("T")

RETRY_PAUSES = (1, 2, 4, 8, 16)

_PASSING = re.compile(r"timed out|unable to contact|temporarily|try again", re.IGNORECASE)
_SUBMITTED = re.compile(r"(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?")
_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
_ENDED |= {"OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
# Of the SLURM_ variables, these are the user's or the site's. A job sets the others.
_SETTINGS = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_ACCOUNT", "SLURM_HINT")


class Busy(RunError):
    """Slurm gave no answer, and may give one later."""


class Job(NamedTuple):
    id: str
    state: str
    where: str  # its nodes, or why it waits
    name: str

    @property
    def number(self) -> str:
        """An array's own, for each of its tasks."""
        return self.id.partition("_")[0]

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED


class SubmittedJob(NamedTuple):
    number: str
    cluster: str | None = None


def run_slurm_command(*command: str) -> str:
    try:
        ended = subprocess.run(
            command,
            input="",
            env=_environment(),
            capture_output=True,
            errors="replace",
            timeout=120,
        )
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} is not on the PATH, so Slurm cannot be reached from here. Log in to the "
            "cluster, or use `mcsim run` on this machine"
        ) from None
    except subprocess.TimeoutExpired:
        raise Busy(f"{command[0]} gets no answer from Slurm. Try again later") from None
    if ended.returncode:
        reason = ended.stderr.strip() or ended.stdout.strip()
        raise (Busy if _PASSING.search(reason) else RunError)(f"Slurm refused: {reason}")
    return ended.stdout


def with_retries(ask: Callable[..., T], *arguments: object) -> T:
    """For what does no harm if Slurm carries it out twice."""
    for pause in RETRY_PAUSES:
        try:
            return ask(*arguments)
        except Busy:
            time.sleep(pause)
    return ask(*arguments)


def _environment() -> dict[str, str]:
    """Without what filters Slurm's answers, or would pass from this job to one that it submits."""
    dropped: tuple[str, ...] = ("SQUEUE_", "SCANCEL_", "SINFO_")
    if "SLURM_JOB_ID" in os.environ:
        dropped += ("SLURM_", "SLURMD_", "SRUN_CPUS_PER_TASK")
    kept = (k for k in os.environ if k.startswith(_SETTINGS) or not k.startswith(dropped))
    return {key: os.environ[key] for key in kept}


def submit_script(script: Path, name: str, known: Collection[str] = ()) -> SubmittedJob:
    """`known` are the numbers of the other jobs of this `name`.

    A submission that timed out may have gone through, so the queue is asked before another try.
    """
    # The environment beats a script's directives, and the command line beats both.
    header = itertools.takewhile(lambda line: line[:1] in ("#", ""), script.read_text().split("\n"))
    lines = [line.removeprefix("#SBATCH") for line in header if line.startswith("#SBATCH")]
    try:
        options = [word for line in lines for word in shlex.split(line, comments=True)]
    except ValueError:
        raise InputError(f"{script}: a quote is left open. Check the site's `sbatch` key") from None
    for pause in RETRY_PAUSES:
        try:
            answer = run_slurm_command("sbatch", "--parsable", *options, str(script))
        except Busy as error:
            time.sleep(pause)
            if job := _new_job(name, known):
                return job
            failure = error
            continue
        found = {m.groups() for m in map(_SUBMITTED.fullmatch, answer.splitlines()) if m}
        if job := SubmittedJob(*found.pop()) if len(found) == 1 else _new_job(name, known):
            return job
        raise RunError(f"sbatch gave no job number, but this: {answer.strip()!r:.300}")
    raise failure


def _new_job(name: str, known: Collection[str]) -> SubmittedJob | None:
    jobs = _jobs(with_retries(run_slurm_command, *_SQUEUE, _own_jobs(), f"--name={name}"))
    new = [job for job in jobs if job.number not in known and job.state != "COMPLETING"]
    return SubmittedJob(new[0].number) if new else None


# Without --all, jobs in hidden partitions are left out.
_SQUEUE = ("squeue", "--all", "--noheader", "--format=%i|%T|%R|%j")


def queued_jobs(cluster: str | None = None) -> list[Job]:
    """The user's jobs that wait or run."""
    return _jobs(run_slurm_command(*_SQUEUE, *on_cluster(cluster), _own_jobs()))


def jobs_numbered(numbers: Collection[str], cluster: str | None) -> list[Job]:
    """Also those that have ended, while Slurm remembers them."""
    if not numbers:
        return []
    try:
        which = "--states=all", f"--jobs={','.join(numbers)}"
        return _jobs(run_slurm_command(*_SQUEUE, *on_cluster(cluster), *which))
    except RunError as error:
        if "Invalid job id" in str(error):
            return []
        raise


def _jobs(listing: str) -> list[Job]:
    rows = (line.split("|", 3) for line in listing.splitlines())
    return [Job(*row) for row in rows if len(row) == 4 and row[0][:1].isdigit()]


def on_cluster(cluster: str | None) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def store_tag(store: Path) -> str:
    """Part of the name of every job that works on this store."""
    return hashlib.sha256(os.fsencode(store.resolve())).hexdigest()[:8]


def worker_job_name(store: Path) -> str:
    return f"mcsim-worker-{store_tag(store)}"


def cancel_workers(store: Path, cluster: str | None = None, only_running: bool = False) -> None:
    with suppress(RunError):
        which = ["--state=RUNNING"] if only_running else []
        with_retries(
            run_slurm_command,
            "scancel",
            *on_cluster(cluster),
            "--me",
            f"--name={worker_job_name(store)}",
            *which,
        )


def current_job() -> str | None:
    """This job as squeue and scontrol name it."""
    array, task = (os.environ.get(f"SLURM_ARRAY_{each}_ID") for each in ("JOB", "TASK"))
    return f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID")


def _own_jobs() -> str:
    return f"--user={os.getuid()}" if hasattr(os, "getuid") else "--me"
