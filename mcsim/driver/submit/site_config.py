"""Read the settings of Slurm's controller, for messages that explain what it does."""

import re
from pathlib import Path

from mcsim.driver.status.store_jobs import is_last_job_another_users
from mcsim.engine.cluster.slurm import run_slurm_command
from mcsim.engine.store import run_notes
from mcsim.errors import InputError, RunError


def max_array_tasks() -> int | None:
    """Return the most tasks that a job array may have, or None if Slurm does not tell."""
    limits = re.findall(r"(?:MaxArraySize|max_array_tasks) *= *(\d+)", _config())
    return min(map(int, limits), default=None)


def hidden_job_notice(path: Path) -> str | None:
    """Return a sentence if a store's last job is another user's, which squeue would not show."""
    if not (is_last_job_another_users(path) and re.search(r"PrivateData *=.*jobs", _config())):
        return None
    number = run_notes.read_note(path, "job").get("number")
    return (
        f"Another user has submitted job {number} for {path}. This site hides other users' jobs, "
        "so ask that user whether it has ended."
    )


def _config() -> str:
    try:
        return run_slurm_command("scontrol", "show", "config")
    except (InputError, RunError):
        return ""
