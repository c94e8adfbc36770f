"""Write sbatch scripts: the one that `mcsim submit` submits, and the one for its worker jobs.

A *directive* is an option of sbatch on a script line that starts with #SBATCH. The *site* is the
profile with one cluster's settings. In sbatch's --ntasks and --cpus-per-task, a task is a process.
`threads` is always the number of CPUs for each worker.

docs/glossary.md defines experiment, store, driver, worker, array task and share.
"""

import math
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import tomli_w

from mcsim.common.types import Json
from mcsim.engine.cluster import sbatch_options
from mcsim.engine.cluster.sbatch_options import SbatchOption
from mcsim.engine.cluster.site import Site, walltime_seconds
from mcsim.engine.cluster.slurm import store_tag, worker_job_name
from mcsim.errors import InputError

# How long before the end of its walltime a job is sent SIGUSR1, so that it can save and requeue
# itself. Slurm may send the signal up to a minute sooner still.
WARNING_SECONDS = 120
RETIRE_EARLY_SECONDS = 300  # a worker shuts down this long, at most, before its walltime ends

# The keys that a driver needs even if it submits no jobs. The others only shape a job's script.
_KEYS_FOR_EVERY_DRIVER = (
    "scheduler_interface",
    "worker_interface",
    "login",
    "python",
    "cores",
    "memory",
    "gpus",
)

_Options = dict[str, str | int | None]  # options of sbatch by name. None leaves one out


class _LaunchMode(NamedTuple):
    """The parts of the script that differ between the three ways of obtaining CPUs from Slurm."""

    comment: str  # a sentence for whoever reads the script
    size_options: _Options  # they ask for nodes, CPUs, memory and GPUs
    user_options: list[SbatchOption]
    run_flags: str  # the flags of `mcsim run` that choose this mode, as shell code
    walltime: str
    log_name: str = "driver-%j.out"  # sbatch fills in %j, the job's number


def sbatch_script(
    name: str,
    arguments: list[list[str]],
    store: Path,
    logs: Path,
    site: Site,
    array: int | None,
    threads: int,
) -> str:
    """Return a script that runs the experiment `name` under Slurm.

    `arguments` are those of `mcsim run`, and each inner list becomes one line of the script.
    `logs` is the folder for the job's output. `array` is the number of array tasks, if any.
    """
    sbatch_options.check_options(site)
    mode = _launch_mode(site, array, threads)
    own_name = sbatch_options.last_value(mode.user_options, "job-name")
    # A short job is given less notice: at most a sixth of its walltime.
    warning_seconds = min(WARNING_SECONDS, walltime_seconds(mode.walltime) // 6)
    options: _Options = {
        "job-name": f"{own_name}-{store_tag(store)}" if own_name else job_name(name, store),
        **mode.size_options,
        # "B:" signals only the script's own process, so the script must `exec` Python.
        "signal": f"B:USR1@{warning_seconds}",
        **_common_options(site, mode.walltime, logs, mode.log_name),
    }
    # With -P, a file in the working folder cannot shadow a module that mcsim imports.
    command_parts = [["-P", "-m", "mcsim", "run"], *arguments, *_site_arguments(site, array)]
    # A job that continues another's work is submitted with further arguments, which "$@" passes on.
    command_lines = [*map(shlex.join, command_parts), f'{mode.run_flags} "$@"']
    lines = [
        *_header(options, "--requeue", mode.user_options),
        f"# {mode.comment}",
        "# Before the walltime ends, USR1 tells mcsim to save and to requeue this job.",
        "trap '' USR1",  # or the signal would kill the job before mcsim has set its handler
        *site.setup,
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        f"exec {site.python_command} " + " \\\n    ".join(command_lines),
    ]
    return "\n".join(lines) + "\n"


def worker_script(site: Site, threads: int, store: Path, run_folder: Path) -> str:
    """Return the script of a worker job, which looks in `run_folder` for its driver's address."""
    sbatch_options.check_options(site)
    options: _Options = {
        "job-name": worker_job_name(store),
        "ntasks": 1,
        **_worker_resources(site, threads),
        **_common_options(site, site.walltime, run_folder / "logs", "worker-%j.out"),
    }
    flags = {
        "--lifetime": worker_lifetime(site),
        "--threads": threads,
        "--megabytes": site.megabytes,
        "--cores": site.most_workers_per_job(threads),
    }
    words = [word for flag, value in flags.items() if value for word in (flag, str(value))]
    lines = [
        *_header(options, "--no-requeue", sbatch_options.worker_job_options(site)),
        *site.setup,
        f"exec {worker_command(site, run_folder, *words)}",
    ]
    return "\n".join(lines) + "\n"


def worker_lifetime(site: Site) -> int:
    """Return the seconds after which a worker job shuts down, shortly before its walltime ends."""
    walltime = walltime_seconds(site.walltime)
    return walltime - min(walltime // 4, RETIRE_EARLY_SECONDS)


def _launch_mode(site: Site, array: int | None, threads: int) -> _LaunchMode:
    """Choose between an array, one allocation of nodes, and a driver that submits worker jobs."""
    resources = _worker_resources(site, threads)
    if array:
        return _LaunchMode(
            comment=f"{array} independent tasks share the store. Each has its own workers.",
            size_options={"array": f"0-{array - 1}", "ntasks": 1, **resources},
            user_options=sbatch_options.self_contained_options(site),
            run_flags=f'--share "$SLURM_ARRAY_TASK_ID/{array}"',
            walltime=site.walltime,
            log_name="task-%A_%a.out",
        )
    if site.nodes:
        return _LaunchMode(
            comment="One allocation, in which srun starts the workers on every node.",
            size_options={"nodes": site.nodes, "ntasks": site.nodes, **resources},
            user_options=sbatch_options.self_contained_options(site),
            run_flags="--launch srun",
            walltime=site.walltime,
        )
    return _LaunchMode(
        comment=f"This driver submits jobs for up to {site.workers} workers, and replaces them.",
        size_options={"ntasks": 1, "cpus-per-task": 1},
        user_options=sbatch_options.driver_options(site),
        run_flags="--launch jobs",
        walltime=site.driver_walltime or site.walltime,
    )


def _worker_resources(site: Site, threads: int) -> _Options:
    """Return the options that ask for the CPUs, memory and GPUs of one node's workers."""
    options: _Options = {"cpus-per-task": site.cpus_per_job(threads), "mem-per-cpu": site.memory}
    if site.megabytes and threads > 1:
        options["mem-per-cpu"] = f"{math.ceil(site.megabytes / threads)}M"
    if site.gpus:
        kind, colon, count = site.gpus.rpartition(":")
        options["gres"] = f"gpu:{kind}{colon}{int(count) * site.workers_per_job(threads)}"
        # A second --gres of the user's, as for a local disk, would replace this one.
        users = sbatch_options.self_contained_options(site)
        if sbatch_options.last_value(users, "gres"):
            options["gpus-per-node"] = str(options.pop("gres")).removeprefix("gpu:")
    return options


def _common_options(site: Site, walltime: str, logs: Path, log_name: str) -> _Options:
    """Return the options that every job needs: its time, account, partition and log file."""
    escaped_logs = str(logs).replace("%", "%%")  # sbatch expands patterns such as %j in this path
    return {
        "time": walltime,
        "account": site.account,
        "partition": site.partition,
        "output": f"{escaped_logs}/{log_name}",
        "open-mode": "append",
    }


def _header(options: _Options, requeue_option: str, user_options: list[SbatchOption]) -> list[str]:
    """Return a script's first lines. The user's options come last, so they override the others.

    Only the job's name cannot be overridden, since mcsim finds a store's jobs by their names.
    """
    directives = [
        *(_format_directive(name, value) for name, value in options.items() if value is not None),
        requeue_option,
        *(option.written for option in user_options if option.name != "job-name"),
    ]
    return ["#!/bin/bash", *(f"#SBATCH {directive}" for directive in directives), ""]


def _site_arguments(site: Site, array: int | None) -> list[list[str]]:
    """Return the `--slurm KEY=VALUE` arguments that pass the site profile on to `mcsim run`."""
    # Defaults must stay unset, because the number of workers depends on whether `cores` was given.
    settings = site.model_dump(exclude_unset=True, exclude_none=True)
    if array or site.nodes:
        settings = {key: value for key, value in settings.items() if key in _KEYS_FOR_EVERY_DRIVER}
    return [["--slurm", _format_setting(key, value)] for key, value in settings.items()]


def _format_setting(key: str, value: Json) -> str:
    """Return KEY=VALUE on one line, with the value in TOML."""
    one_line = re.sub(r"\n *", "", tomli_w.dumps({key: value}))
    return one_line.replace(" = ", "=", 1)


def worker_command(site: Site, folder: Path, *options: str) -> str:
    """Return the shell command for a Dask worker that looks in `folder` for its scheduler."""
    words = ["-P", "-m", "mcsim.engine.cluster.worker", str(folder), *options]
    if site.worker_interface:
        words += ["--interface", site.worker_interface]
    return f"{site.python_command} {shlex.join(words)}"


def job_name(name: str, store: Path) -> str:
    """Return the Slurm name of the job that runs the experiment `name` into `store`.

    The name must end with `store_tag`, by which `mcsim status` finds the store's jobs.
    """
    safe_name = re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:40]
    return f"mcsim-{safe_name}-{store_tag(store)}"


def _format_directive(option: str, value: str | int) -> str:
    """Return --option=value for an #SBATCH line, which allows quotes but no shell syntax."""
    string = str(value)
    if re.search(r"[\x00-\x1f\\]", string):
        raise InputError(f"Slurm cannot take a line break or backslash in {string!r}. Rename it")
    if re.fullmatch(r"[\w@%+=:,./-]+", string):  # these characters need no quotes
        return f"--{option}={string}"
    escaped = string.replace('"', '\\"')
    return f'--{option}="{escaped}"'
