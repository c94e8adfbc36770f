"""The sbatch script of a run."""

import re
import shlex
import sys
from pathlib import Path

import tomli_w

from .site import Site, walltime_seconds
from .slurm import directive, site_directives, store_tag

# Slurm may send the signal up to a minute sooner still.
WARNING_SECONDS = 120


def sbatch_script(
    name: str, arguments: list[list[str]], store: Path, logs: Path, site: Site, array: int | None
) -> str:
    """`arguments` are those of `mcsim run`, a line's worth at a time."""
    walltime, log, settings = site.walltime, "driver-%j.out", site.model_dump(exclude_defaults=True)
    if array:
        about = f"{array} independent tasks share the store, each with {site.cores} worker(s)."
        shape = {"array": f"0-{array - 1}", "ntasks": 1, "cpus-per-task": site.cores}
        launch, log = (
            f'--workers {site.cores} --share "$SLURM_ARRAY_TASK_ID/{array}"',
            "task-%A_%a.out",
        )
    elif site.nodes:
        about = f"One allocation, in which srun starts {site.cores} worker(s) on each node."
        shape = {"nodes": site.nodes, "ntasks": site.nodes, "cpus-per-task": site.cores}
        launch = "--launch srun"
    else:
        about = f"This driver submits jobs for up to {site.workers} workers, and replaces them."
        shape, walltime = {"ntasks": 1, "cpus-per-task": 1}, site.driver_walltime or walltime
        launch = "--launch jobs"
    if array or site.nodes:  # the rest of the site is in the directives
        settings = {k: v for k, v in settings.items() if k.endswith(("interface", "login"))}
    warning = min(WARNING_SECONDS, walltime_seconds(walltime) // 6)
    job_name = f"mcsim-{re.sub(r'[^A-Za-z0-9_.-]', '_', name)[:40]}-{store_tag(store)}"
    options = {"job-name": job_name, **shape, "signal": f"B:USR1@{warning}"}
    directives = [*(directive(*item) for item in options.items()), "--requeue"]
    directives += site_directives(site, walltime, logs, log)
    overrides = [["--slurm", _setting(*item)] for item in settings.items()]
    command = [[sys.executable, "-P", "-m", "mcsim", "run"], *arguments, *overrides]
    lines = [
        "#!/bin/bash",
        *(f"#SBATCH {each}" for each in directives),
        "",
        f"# {about}",
        "# Before the walltime ends, USR1 tells mcsim to save and to requeue this job.",
        "trap '' USR1",
        *site.setup,
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        "exec " + " \\\n    ".join([*map(shlex.join, command), launch]),
    ]
    return "\n".join(lines) + "\n"


def _setting(key: str, value: object) -> str:
    """KEY=VALUE in TOML, on one line."""
    return re.sub(r"\n *", "", tomli_w.dumps({key: value})).replace(" = ", "=", 1)
