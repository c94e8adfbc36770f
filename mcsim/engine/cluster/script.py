"""The sbatch script of a run, and the lines that worker jobs share with it."""

import re
import shlex
from pathlib import Path

import tomli_w

from mcsim.engine.cluster.site import Site, walltime_seconds
from mcsim.engine.cluster.slurm import store_tag
from mcsim.errors import InputError

# Slurm may send the signal up to a minute sooner still.
WARNING_SECONDS = 120


def sbatch_script(
    name: str, arguments: list[list[str]], store: Path, logs: Path, site: Site, array: int | None
) -> str:
    """`arguments` are those of `mcsim run`, a line's worth at a time."""
    walltime, log, settings = site.walltime, "driver-%j.out", site.model_dump(exclude_unset=True)
    if array:
        about = f"{array} independent tasks share the store, with a worker on every CPU."
        shape = {"array": f"0-{array - 1}", "ntasks": 1, "cpus-per-task": site.cores}
        launch, log = f'--share "$SLURM_ARRAY_TASK_ID/{array}"', "task-%A_%a.out"
        if site.exact_cores:
            launch += f" --workers {site.exact_cores}"
    elif site.nodes:
        about = "One allocation, in which srun starts a worker on every CPU."
        shape = {"nodes": site.nodes, "ntasks": site.nodes, "cpus-per-task": site.cores}
        launch = "--launch srun"
    else:
        about = f"This driver submits jobs for up to {site.workers} workers, and replaces them."
        shape, walltime = {"ntasks": 1, "cpus-per-task": 1}, site.driver_walltime or walltime
        launch = "--launch jobs"
    if array or site.nodes:  # the rest of the site is in the directives
        needed = {"scheduler_interface", "worker_interface", "login", "python"}
        needed |= {"cores", "sbatch"} if site.exact_cores else set()
        settings = {key: value for key, value in settings.items() if key in needed}
    warning = min(WARNING_SECONDS, walltime_seconds(walltime) // 6)
    options = {"job-name": job_name(name, store), **shape, "signal": f"B:USR1@{warning}"}
    directives = [*(directive(*item) for item in options.items()), "--requeue"]
    directives += site_directives(site, walltime, logs, log)
    overrides = [["--slurm", _setting(*item)] for item in settings.items()]
    command = [["-P", "-m", "mcsim", "run"], *arguments, *overrides]
    lines = [
        "#!/bin/bash",
        *(f"#SBATCH {each}" for each in directives),
        "",
        f"# {about}",
        "# Before the walltime ends, USR1 tells mcsim to save and to requeue this job.",
        "trap '' USR1",
        *site.setup,
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        f"exec {site.python_command} " + " \\\n    ".join([*map(shlex.join, command), launch]),
    ]
    return "\n".join(lines) + "\n"


def worker_command(site: Site, folder: Path, *options: str) -> str:
    """For a shell. `folder` is where the worker finds its scheduler."""
    words = ["-P", "-m", "mcsim.engine.cluster.worker", str(folder), *options]
    words += ["--interface", site.worker_interface] if site.worker_interface else []
    words += ["--cores", str(site.exact_cores)] if site.exact_cores else []
    return f"{site.python_command} {shlex.join(words)}"


def job_name(name: str, store: Path) -> str:
    return f"mcsim-{re.sub(r'[^A-Za-z0-9_.-]', '_', name)[:40]}-{store_tag(store)}"


def directive(option: str, value: object) -> str:
    """An option as sbatch reads it from a script: it knows quotes, but no shell."""
    text = str(value)
    if re.search(r"[\x00-\x1f\\]", text):
        raise InputError(f"Slurm cannot take a line break or backslash in {text!r}. Rename it")
    plain = re.fullmatch(r"[\w@%+=:,./-]+", text)
    return f"--{option}=" + (text if plain else '"' + text.replace('"', '\\"') + '"')


def site_directives(site: Site, walltime: str, logs: Path, log_name: str) -> list[str]:
    """The site's own options come last, so they win."""
    log = f"{str(logs).replace('%', '%%')}/{log_name}"
    options = {"time": walltime, "account": site.account, "partition": site.partition}
    options |= {"mem-per-cpu": site.memory, "output": log, "open-mode": "append"}
    return [directive(*item) for item in options.items() if item[1] is not None] + site.sbatch


def _setting(key: str, value: object) -> str:
    """KEY=VALUE in TOML, on one line."""
    return re.sub(r"\n *", "", tomli_w.dumps({key: value})).replace(" = ", "=", 1)
