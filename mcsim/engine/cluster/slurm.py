"""Call Slurm's commands, to list jobs and cancel them. `sbatch.py` submits them.

Sites differ, so this module assumes little. The user's shell may set variables that change what
the commands do, a wrapper may add lines to their output, and the controller may time out.

A `cluster` argument names one of several Slurm clusters at a site. None means the default one.
An *array task* is one job of a Slurm array. A *store* is the folder of a study's results.
"""

import hashlib
import os
import re
import subprocess
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from mcsim.errors import InputError, RunError

T = TypeVar("T")

COMMAND_TIMEOUT_SECONDS = 120
RETRY_PAUSES = (1, 2, 4, 8, 16)  # the seconds to wait after each failed attempt

# Any error of Slurm's may pass, so a run tries again after all of them for a while. These two
# patterns only lengthen or shorten that time, for the messages whose meaning is known.
_BUSY_MESSAGE = re.compile(
    r"timed out|unable to contact|temporarily|try again|unexpected message|zero bytes|munge|"
    r"authentication",
    re.IGNORECASE,
)
_REFUSAL_MESSAGE = re.compile(
    r"invalid (?!user|job cred)|is invalid|unrecognized option|mutually exclusive|"
    r"permission denied|configuration is not available|can ?not be satisfied|presently disabled|"
    r"configuration source|PerJob|PerNode|QOSMin",
    re.IGNORECASE,
)

# This command prints the fields of `Job`, in their order. The name must come last, since it may
# contain "|". Without --all, squeue would leave out the jobs in hidden partitions.
_SQUEUE = ("squeue", "--all", "--noheader", "--format=%i|%T|%R|%j")

# The states of a job that has ended.
_FINAL_STATES = {
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
}

# The SLURM_ variables with these prefixes are settings of the user or the site. Slurm sets the
# other SLURM_ variables within a job, to describe that job.
_SETTING_PREFIXES = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_ACCOUNT", "SLURM_HINT")


class SlurmError(RunError):
    """One of Slurm's commands has failed. A later attempt may or may not succeed."""


class SlurmBusy(SlurmError):
    """Slurm gave no answer, and is likely to give one later."""


class SlurmRefusal(SlurmError):
    """Slurm has refused a request, and would refuse it again."""


def job_number(job_id: str) -> str:
    """Return a job's id without an array task's index. All tasks of an array share this number."""
    return job_id.partition("_")[0]


class Job(NamedTuple):
    """A job as squeue lists it. Keep the field names, which `mcsim status --json` prints."""

    id: str  # such as "12", or "12_3" for array task 3 of the array 12
    state: str  # such as "PENDING" or "RUNNING"
    where: str  # the job's nodes, or the reason why it waits
    name: str

    @property
    def number(self) -> str:
        """The id without an array task's index, so all tasks of an array have the same number."""
        return job_number(self.id)

    @property
    def has_ended(self) -> bool:
        return self.state in _FINAL_STATES


def run_slurm_command(*command: str) -> str:
    """Run one of Slurm's commands, and return what it prints.

    Raise `SlurmError` if the command fails, and `InputError` if it is not installed.
    """
    try:
        completed = subprocess.run(
            command,
            input="",  # so that the command cannot wait for the terminal
            env=_command_environment(),
            capture_output=True,
            errors="replace",
            timeout=COMMAND_TIMEOUT_SECONDS,
        )
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} is not on the PATH, so Slurm cannot be reached from here. Log in to the "
            "cluster, or use `mcsim run` on this machine"
        ) from None
    except subprocess.TimeoutExpired:
        raise SlurmBusy(f"{command[0]} got no answer from Slurm. Try again later") from None
    if completed.returncode:
        reason = completed.stderr.strip() or completed.stdout.strip()
        if _BUSY_MESSAGE.search(reason):
            raise SlurmBusy(f"Slurm did not answer: {reason}")
        error_type = SlurmRefusal if _REFUSAL_MESSAGE.search(reason) else SlurmError
        raise error_type(f"Slurm refused: {reason}")
    return completed.stdout


def _command_environment() -> dict[str, str]:
    """Return this process's environment without the variables that would mislead a command.

    Some variables filter the jobs or nodes that a command sees. Others describe the current job,
    and would be inherited by any job that it submits.
    """
    dropped_prefixes = ["SQUEUE_", "SCANCEL_", "SINFO_"]
    if "SLURM_JOB_ID" in os.environ:
        dropped_prefixes += ["SLURM_", "SLURMD_", "SRUN_CPUS_PER_TASK"]
    return {
        name: value
        for name, value in os.environ.items()
        if name.startswith(_SETTING_PREFIXES) or not name.startswith(tuple(dropped_prefixes))
    }


def with_retries(function: Callable[..., T], *arguments: object) -> T:
    """Call `function`, and try again a few times after any `SlurmError` that may pass.

    Use this only for requests that do no harm if Slurm carries them out twice.
    """
    for pause in RETRY_PAUSES:
        try:
            return function(*arguments)
        except SlurmRefusal:
            raise
        except SlurmError:
            time.sleep(pause)
    return function(*arguments)


def queued_jobs(cluster: str | None = None) -> list[Job]:
    """Return the user's jobs that are waiting or running."""
    output = run_slurm_command(*_SQUEUE, *cluster_options(cluster), _this_user_option())
    return _parse_squeue_output(output)


def jobs_named(name: str) -> list[Job]:
    """Return the user's waiting and running jobs that have this name."""
    return _parse_squeue_output(run_slurm_command(*_SQUEUE, _this_user_option(), f"--name={name}"))


def jobs_numbered(numbers: Collection[str], cluster: str | None) -> list[Job]:
    """Return the jobs with these numbers, including ended ones that Slurm still remembers."""
    if not numbers:
        return []
    selection = ["--states=all", f"--jobs={','.join(numbers)}"]
    try:
        output = run_slurm_command(*_SQUEUE, *cluster_options(cluster), *selection)
    except RunError as error:
        if "Invalid job id" in str(error):  # Slurm has forgotten the job
            return []
        raise
    return _parse_squeue_output(output)


def job_field(job: str, field: str, cluster: str | None = None) -> str:
    """Return one of squeue's fields, such as "%N", for a job. It is empty if unknown."""
    selection = [*cluster_options(cluster), "--all", "--states=all", f"--jobs={job}"]
    with suppress(SlurmError, IndexError):
        output = run_slurm_command("squeue", "--noheader", f"--format=field={field}", *selection)
        return re.findall(r"^field=(\S*)", output, re.MULTILINE)[0]  # a wrapper may add lines
    return ""


def _parse_squeue_output(output: str) -> list[Job]:
    """Return the jobs in squeue's output, and skip any line that does not describe a job."""
    # A row has the four fields of `Job`, and starts with the job's numeric id.
    rows = (line.split("|", 3) for line in output.splitlines())
    return [Job(*row) for row in rows if len(row) == 4 and row[0][:1].isdigit()]


def _this_user_option() -> str:
    return f"--user={os.getuid()}" if hasattr(os, "getuid") else "--me"


def cluster_options(cluster: str | None) -> list[str]:
    """Return the options that direct a command to `cluster`."""
    return [f"--clusters={cluster}"] if cluster else []


def store_tag(store: Path) -> str:
    """Return a short hash of a store's path. The name of every job for that store ends with it.

    Do not change the hash: jobs are found and cancelled by name, so queued ones would be lost.
    """
    return hashlib.sha256(os.fsencode(store.resolve())).hexdigest()[:8]


def worker_job_name(store: Path) -> str:
    """Return the name that all worker jobs for this store have."""
    return f"mcsim-worker-{store_tag(store)}"


def cancel_workers(store: Path, cluster: str | None = None) -> None:
    """Cancel the worker jobs for this store. If Slurm refuses or stays busy, give up silently."""
    selection = ["--me", f"--name={worker_job_name(store)}"]
    with suppress(RunError):
        with_retries(run_slurm_command, "scancel", *cluster_options(cluster), *selection)


def is_being_requeued() -> bool:
    """Return whether Slurm is ending this process's job in order to start it again."""
    job = current_job()
    with suppress(RunError, InputError, IndexError):
        if job:
            description = run_slurm_command("scontrol", "show", "job", job)
            restarts = int(re.findall(r"Restarts=(\d+)", description)[0])
            return restarts > int(os.environ.get("SLURM_RESTART_COUNT", 0))
    return False


def current_job() -> str | None:
    """Return the id of the job that this process runs in, in the form of `Job.id`, or None."""
    array_number = os.environ.get("SLURM_ARRAY_JOB_ID")
    array_index = os.environ.get("SLURM_ARRAY_TASK_ID")
    if array_number and array_index:
        return f"{array_number}_{array_index}"
    return os.environ.get("SLURM_JOB_ID")
