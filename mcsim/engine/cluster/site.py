"""Read and validate a site profile: the settings that one Slurm cluster needs.

docs/reference.md describes each key, and slurm/sites/ holds the bundled profiles.
"""

import math
import re
import shlex
import sys
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BeforeValidator

from mcsim.common.spec_files import apply_settings, locate, read_toml, resolve_use
from mcsim.common.types import Keys
from mcsim.common.validation import OneOrMany, PositiveInt, Spec, validate

T = TypeVar("T")

SITES_FOLDER = "slurm/sites"  # where the profiles are among the bundled files


def walltime_seconds(walltime: str) -> int:
    """Return a walltime in seconds, rounded up to whole minutes as Slurm does.

    Slurm's forms are m, m:s, h:m:s, d-h, d-h:m and d-h:m:s. Any other string, and a walltime of
    zero, raises `ValueError`.
    """
    seconds = 0
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime):
        days, clock = match.groups()
        numbers = [int(number) for number in clock.split(":")]
        starts_with_minutes = days is None and len(numbers) < 3
        # The seconds in each of the clock's numbers, from the left.
        units = (60, 1) if starts_with_minutes else (3600, 60, 1)
        seconds = 86400 * int(days or 0)
        seconds += sum(number * unit for number, unit in zip(numbers, units, strict=False))
    if not seconds:
        raise ValueError(f'{walltime!r} is not a walltime. Write it as "04:00:00" or "2-00:00:00"')
    return (seconds + 59) // 60 * 60


def _scalar_to_string(value: T) -> T | str:
    """Convert a number or a time to a string, and leave the rest for pydantic to refuse.

    An account may be a number, and TOML reads 04:00:00 without quotes as a time.
    """
    return value if isinstance(value, list | dict | bool) else str(value)


def _check_one_line(string: str) -> str:
    if re.search(r"[\x00-\x1f]", string):
        raise ValueError("must be one line of text. Remove the line break")
    return string


def _check_walltime(walltime: str) -> str:
    walltime_seconds(walltime)
    return walltime


def _check_sbatch_option(option: str) -> str:
    if not option.startswith("-"):
        raise ValueError(f'{option!r} is not an option of sbatch. Write it as "--qos=long"')
    return option


def _normalise_memory(amount: str) -> str:
    """Return an amount such as "2 GiB" in Slurm's form, "2G"."""
    match = re.fullmatch(r"(\d+) ?([KMGT])(?:I?B)?", amount.upper())
    if not match:
        raise ValueError(f'{amount!r} is not an amount of memory. Write it as "500M" or "2G"')
    return match[1] + match[2]


def _normalise_gpus(gpus: str) -> str | None:
    """Return a request for GPUs, such as "1" or "a100:2", or None for no GPUs."""
    if not re.fullmatch(r"([\w.-]+:)?\d+", gpus):
        raise ValueError(
            f'{gpus!r} is not a number of GPUs. Write it as 1, or with a type as "a100:1"'
        )
    return gpus.removeprefix("gpu:") if int(gpus.rpartition(":")[2]) else None


# The types of a profile's values. Each is a string that must fit on one line of an sbatch script.
OneLine = Annotated[str, BeforeValidator(_scalar_to_string), AfterValidator(_check_one_line)]
Walltime = Annotated[OneLine, AfterValidator(_check_walltime)]
MemoryAmount = Annotated[OneLine, AfterValidator(_normalise_memory)]
Gpus = Annotated[OneLine, AfterValidator(_normalise_gpus)]
SbatchOptions = Annotated[list[Annotated[OneLine, AfterValidator(_check_sbatch_option)]], OneOrMany]


class Site(Spec):
    """A validated site profile: what to ask Slurm for, and how to start Python in a job.

    Do not rename a field: users' profiles and submitted scripts use the names as keys. A *worker*
    is one process that runs the user's code, and the *driver* hands out the work.
    """

    account: OneLine | None = None
    partition: OneLine | None = None
    walltime: Walltime = "01:00:00"  # of each job
    driver_walltime: Walltime | None = None  # of a driver that submits worker jobs
    memory: MemoryAmount | None = None  # for each worker
    gpus: Gpus | None = None  # for each worker
    cores: PositiveInt = 1  # per worker job, per job of a Slurm array, or per node
    workers: PositiveInt = 16  # the maximum over all worker jobs
    nodes: PositiveInt | None = None  # request this many nodes at once, instead of worker jobs
    scheduler_interface: OneLine | None = None  # a network interface, such as "ib0"
    worker_interface: OneLine | None = None
    login: OneLine | None = None  # the jump host in the ssh command for the dashboard
    python: OneLine | None = None  # the shell command that starts Python in a job
    setup: Annotated[list[str], OneOrMany] = []  # shell lines that each job runs first
    # Further options for sbatch. `sbatch_options.py` says which job gets which.
    sbatch: SbatchOptions = []
    driver_sbatch: SbatchOptions = []
    worker_sbatch: SbatchOptions = []

    @property
    def python_command(self) -> str:
        """The shell command that starts Python in a job. By default it is this interpreter."""
        return self.python or shlex.quote(sys.executable)

    @property
    def megabytes(self) -> int | None:
        """The memory for each worker, in Slurm's megabytes of 2**20 bytes."""
        if self.memory is None:
            return None
        return math.ceil(int(self.memory[:-1]) * 1024 ** ("KMGT".index(self.memory[-1]) - 1))

    def cpus_per_job(self, threads: int) -> int:
        """Return the CPUs to ask for in each job or node, if each worker needs `threads`."""
        return self.workers_per_job(threads) * threads

    def workers_per_job(self, threads: int) -> int:
        """Return the workers for which each job or node asks, if each needs `threads` CPUs."""
        return max(self.cores // threads, 1)

    def most_workers_per_job(self, threads: int) -> int | None:
        """Return `workers_per_job`, or None if further CPUs that Slurm grants may get workers too.

        They may unless the user has stated `cores`, or the further workers would lack a GPU.
        """
        is_exact = "cores" in self.model_fields_set or self.gpus
        return self.workers_per_job(threads) if is_exact else None


def read_site(name: str | None, settings: Keys) -> Site:
    """Return the profile with this bundled name or path. With no name, use the defaults.

    `settings` is a dict that overrides the profile's keys. None and [] count as not given.
    """
    table: Keys = {}
    if name:
        path = locate(name, SITES_FOLDER)
        table = resolve_use(read_toml(path), SITES_FOLDER, (path.resolve(),))
    overrides = {key: value for key, value in settings.items() if value not in (None, [])}
    return validate(Site, apply_settings(table, overrides))
