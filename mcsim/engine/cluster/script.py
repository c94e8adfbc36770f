"""Write the sbatch script that `mcsim submit` submits, and the lines that worker jobs share.

A *directive* is an option of sbatch on a script line that starts with #SBATCH. The *site* is the
profile with one cluster's settings. In sbatch's --ntasks and --cpus-per-task, a task is a process.

docs/glossary.md defines experiment, store, driver, worker, array task and share.
"""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

import tomli_w

from mcsim.common.types import Json
from mcsim.engine.cluster.site import Site, walltime_seconds
from mcsim.engine.cluster.slurm import store_tag
from mcsim.errors import InputError

# How long before the end of its walltime a job is sent SIGUSR1, so that it can save and requeue
# itself. Slurm may send the signal up to a minute sooner still.
WARNING_SECONDS = 120


class _LaunchMode(NamedTuple):
    """The parts of the script that differ between the three ways of obtaining CPUs from Slurm."""

    comment: str  # a sentence for whoever reads the script
    size_options: dict[str, str | int]  # the options of sbatch that ask for nodes and CPUs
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
    mode = _launch_mode(site, array)
    # A short job is given less notice: at most a sixth of its walltime.
    warning_seconds = min(WARNING_SECONDS, walltime_seconds(mode.walltime) // 6)
    directives = [
        _format_directive("job-name", job_name(name, store)),
        *(_format_directive(option, value) for option, value in mode.size_options.items()),
        # "B:" signals only the script's own process, so the script must `exec` Python.
        _format_directive("signal", f"B:USR1@{warning_seconds}"),
        "--requeue",
        *site_directives(site, mode.walltime, logs, mode.log_name),
    ]
    # With -P, a file in the working folder cannot shadow a module that mcsim imports.
    command_parts = [["-P", "-m", "mcsim", "run"], *arguments, *_site_arguments(site, array)]
    command_lines = [*map(shlex.join, command_parts), mode.run_flags]
    lines = [
        "#!/bin/bash",
        *(f"#SBATCH {directive}" for directive in directives),
        "",
        f"# {mode.comment}",
        "# Before the walltime ends, USR1 tells mcsim to save and to requeue this job.",
        "trap '' USR1",  # or the signal would kill the job before mcsim has set its handler
        *site.setup,
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        f"exec {site.python_command} " + " \\\n    ".join(command_lines),
    ]
    return "\n".join(lines) + "\n"


def _launch_mode(site: Site, array: int | None) -> _LaunchMode:
    """Choose between an array, one allocation of nodes, and a driver that submits worker jobs."""
    if array:
        run_flags = f'--share "$SLURM_ARRAY_TASK_ID/{array}"'
        if site.exact_cores:
            run_flags += f" --workers {site.exact_cores}"
        return _LaunchMode(
            comment=f"{array} independent tasks share the store, with a worker on every CPU.",
            size_options={"array": f"0-{array - 1}", "ntasks": 1, "cpus-per-task": site.cores},
            run_flags=run_flags,
            walltime=site.walltime,
            log_name="task-%A_%a.out",
        )
    if site.nodes:
        return _LaunchMode(
            comment="One allocation, in which srun starts a worker on every CPU.",
            size_options={"nodes": site.nodes, "ntasks": site.nodes, "cpus-per-task": site.cores},
            run_flags="--launch srun",
            walltime=site.walltime,
        )
    return _LaunchMode(
        comment=f"This driver submits jobs for up to {site.workers} workers, and replaces them.",
        size_options={"ntasks": 1, "cpus-per-task": 1},
        run_flags="--launch jobs",
        walltime=site.driver_walltime or site.walltime,
    )


def _site_arguments(site: Site, array: int | None) -> list[list[str]]:
    """Return the `--slurm KEY=VALUE` arguments that pass the site profile on to `mcsim run`."""
    # Defaults must stay unset, because `Site.exact_cores` depends on whether `cores` was given.
    settings = site.model_dump(exclude_unset=True)
    if array or site.nodes:
        # This driver submits no jobs, so it does not need the keys that only shape a job's script.
        needed = {"scheduler_interface", "worker_interface", "login", "python"}
        if site.exact_cores:
            needed.update(["cores", "sbatch"])
        settings = {key: value for key, value in settings.items() if key in needed}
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
    if site.exact_cores:
        words += ["--cores", str(site.exact_cores)]
    return f"{site.python_command} {shlex.join(words)}"


def job_name(name: str, store: Path) -> str:
    """Return the Slurm name of the job that runs the experiment `name` into `store`.

    The name must end with `store_tag`, by which `mcsim status` finds the store's jobs.
    """
    safe_name = re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:40]
    return f"mcsim-{safe_name}-{store_tag(store)}"


def site_directives(site: Site, walltime: str, logs: Path, log_name: str) -> list[str]:
    """Return the directives that every job needs: its time, account, memory, log file and so on.

    The options in the site's `sbatch` key come last, so they override the others.
    """
    escaped_logs = str(logs).replace("%", "%%")  # sbatch expands patterns such as %j in this path
    options = {
        "time": walltime,
        "account": site.account,
        "partition": site.partition,
        "mem-per-cpu": site.memory,
        "output": f"{escaped_logs}/{log_name}",
        "open-mode": "append",
    }
    directives = [
        _format_directive(option, value) for option, value in options.items() if value is not None
    ]
    return directives + site.sbatch


def _format_directive(option: str, value: str | int) -> str:
    """Return --option=value for an #SBATCH line, which allows quotes but no shell syntax."""
    string = str(value)
    if re.search(r"[\x00-\x1f\\]", string):
        raise InputError(f"Slurm cannot take a line break or backslash in {string!r}. Rename it")
    if re.fullmatch(r"[\w@%+=:,./-]+", string):  # these characters need no quotes
        return f"--{option}={string}"
    escaped = string.replace('"', '\\"')
    return f'--{option}="{escaped}"'
