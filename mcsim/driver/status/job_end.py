"""Explain why a submitted job has ended without completing its store.

The explanation comes from the state that Slurm reports, and from the job's logs. Slurm forgets a
job some minutes after its end, and then only the logs are left.

docs/glossary.md defines store, job, driver, worker job and array task.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from mcsim.common.shared_files import list_folder, open_uncached
from mcsim.engine.cluster.slurm import Job, job_number, jobs_numbered
from mcsim.engine.store import run_notes
from mcsim.errors import InputError, RunError

LOG_LINES_SHOWN = 12  # from the end of a log
_LOG_BYTES_READ = 16_000

# A log is named like "driver-123.out", or like "task-123_4.out" in a job array.
_LOG_NAME = re.compile(r"(?:driver|task)-(?P<id>(?P<number>\d+)(?:_\d+)?)\.out")
# What Slurm writes into the log, if it polls the jobs' memory or if the kernel enforces the limit.
_KILLED_FOR_MEMORY = re.compile(r"exceeded (job |step |virtual )?memory limit|oom[-_]kill", re.I)
_OUTPUT_DIRECTIVE = re.compile(r"(?m)^#SBATCH.* (?:--output|-o)")


def diagnose_last_job(path: Path) -> str | None:
    """Return why the store's last submitted job has failed, and the remedy, if that is known.

    Call this only for a store that is incomplete, since a run may survive what Slurm reports as a
    lack of memory. It returns None while the job is in the queue, and never raises.
    """
    note = run_notes.read_note(path, "job")
    number = note.get("number", "") if isinstance(note, dict) else ""
    if not str(number).isdigit():
        return None
    tasks = []
    with suppress(InputError, RunError, OSError):  # this machine may have no Slurm
        tasks = jobs_numbered(numbers_since(path, number), note.get("cluster"))
    with suppress(OSError):
        if all(task.has_ended for task in tasks):
            return diagnose(path, number, tasks)
    return None


def numbers_since(path: Path, first_number: str) -> list[str]:
    """Return the number of a job, and those of any successors that have started."""
    started = {job_number(job_id) for job_id in _logs_since(path, first_number)}
    return sorted({first_number, *started}, key=int)


def diagnose(path: Path, first_number: str, tasks: list[Job]) -> str | None:
    """Explain the end of a job and its successors. `tasks` are those that Slurm remembers."""
    logs = _logs_since(path, first_number)
    states = {task.id: task.state for task in tasks}
    for job_id in states | logs:
        state = states.get(job_id)
        may_be_killed = state != "COMPLETED" and job_id in logs
        if state == "OUT_OF_MEMORY" or (may_be_killed and _shows_memory_kill(logs[job_id])):
            return f"Slurm killed job {job_id} for lack of memory. {_memory_remedy(path)}."

    has_log_elsewhere = len(_OUTPUT_DIRECTIVE.findall(_script(path))) > 1  # by the user's option
    if logs or has_log_elsewhere or set(states.values()) == {"CANCELLED"}:
        return None
    subject = "The" if tasks else "Unless it was cancelled before it started, the"
    return (
        f"Job {first_number} left no log. {subject} compute nodes may not see the folder "
        f"{path.resolve().parent}, or cannot write there. Keep the store in a folder that all "
        "nodes share, such as your home or the cluster's scratch space."
    )


def log_ending(path: Path, first_number: str) -> str:
    """Return the last lines of the latest job's log. In an array, prefer one with an error."""
    ending = ""
    for log in reversed(_logs_since(path, first_number).values()):
        text = "\n".join([f"{log} ends:", *_last_lines(log)])
        if "error" in text.lower():
            return text
        ending = ending or text
    return ending


def _logs_since(path: Path, first_number: str) -> dict[str, Path]:
    """Return the logs of a job and of later ones by their ids, with the latest job's last."""
    folder = run_notes.run_folder(path) / "logs"
    matches = filter(None, map(_LOG_NAME.fullmatch, list_folder(folder)))
    return {
        match["id"]: folder / match[0]
        for match in sorted(matches, key=lambda match: (int(match["number"]), match[0]))
        if int(match["number"]) >= int(first_number)
    }


def _last_lines(log: Path) -> list[str]:
    try:
        with open_uncached(log) as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _LOG_BYTES_READ, 0))
            return file.read().decode(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
    except OSError:
        return []


def _shows_memory_kill(log: Path) -> bool:
    return any(map(_KILLED_FOR_MEMORY.search, _last_lines(log)))


def _memory_remedy(path: Path) -> str:
    if "--launch jobs" in _script(path):  # --memory is for this driver's worker jobs
        return 'It is the driver: set driver_sbatch = ["--mem=4G"], or more, and submit again'
    return "Submit again with more --memory"


def _script(path: Path) -> str:
    try:
        return (run_notes.run_folder(path) / "job.sbatch").read_text(errors="replace")
    except OSError:
        return ""
