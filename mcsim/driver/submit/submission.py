"""Submit a run to Slurm and, for `mcsim submit --wait`, follow the job until it ends.

Throughout, `path` is the store's path. The job's script, its logs and copies of the study's files
are written to the run folder, STORE.run, next to the store.

docs/glossary.md defines store, study, experiment, job, array task and compaction.
"""

import re
import shutil
import time
import warnings
from contextlib import suppress
from pathlib import Path

from mcsim.common.progress import Progress
from mcsim.common.shared_files import list_folder, read_uncached, unique_name
from mcsim.driver.backlog import Backlog
from mcsim.driver.label_check import check_labels
from mcsim.driver.problems import describe_slow_step
from mcsim.driver.status.collect import jobs_for_store, status_of
from mcsim.driver.status.records import StoreStatus
from mcsim.driver.store_plan import plan_store
from mcsim.engine.cluster.slurm import (
    SubmittedJob,
    jobs_numbered,
    submit_script,
    with_retries,
    worker_job_name,
)
from mcsim.engine.store import run_notes
from mcsim.engine.store.archive import save_submitted
from mcsim.engine.store.compaction import compact
from mcsim.engine.store.damage import repairable_files
from mcsim.engine.store.findings import Check, Outcome, standing_findings
from mcsim.engine.store.revisions import RerunRequest, is_registered, register
from mcsim.engine.store.store import Store
from mcsim.errors import InputError, RunError
from mcsim.experiment.checked import CheckedExperiment

MAX_POLL_SECONDS = 30  # the interval between polls of a job grows from 1 s to this limit
LOG_LINES_SHOWN = 12  # from the end of the log of a job that did not complete


def new_copies_folder(path: Path) -> Path:
    """Return an unused path for the copies of the study's files, without creating the folder.

    The job runs from the copies, so the user may edit the originals while it waits or runs.
    """
    return run_notes.run_folder(path) / f"submitted-{unique_name()}"


def submit(
    script: str, experiment: CheckedExperiment, path: Path, copies_folder: Path
) -> SubmittedJob:
    """Copy the study's files into `copies_folder`, and submit the sbatch `script`.

    `copies_folder` must come from `new_copies_folder`, since the next submission deletes old copies
    by that name. `script` must pass the same folder to `mcsim run --submitted`.

    Raises `InputError` if another job is already working on the store.
    """
    for other in with_retries(jobs_for_store, path):
        # Jobs that only supply workers do not count, and nor does a job that is already ending.
        if other.name != worker_job_name(path) and other.state != "COMPLETING":
            raise InputError(
                f"{path}: job {other.id} already works on this store. Follow it with "
                "`mcsim status`, or end it with scancel"
            )
    run_folder = run_notes.run_folder(path)
    (run_folder / "logs").mkdir(parents=True, exist_ok=True)
    for earlier_copies in run_folder.glob("submitted-*"):
        shutil.rmtree(earlier_copies, ignore_errors=True)
    used_and_possible_files = experiment.with_candidates  # also those that a replication may open
    save_submitted(copies_folder, used_and_possible_files)
    script_path = run_folder / "job.sbatch"
    script_path.write_text(script)
    try:
        job = submit_script(script_path)
    except RunError as error:
        shutil.rmtree(copies_folder, ignore_errors=True)
        with suppress(OSError):
            (run_folder / "logs").rmdir()
        raise RunError(f"{error}\nCheck the site's settings in {script_path}") from None
    run_notes.write_note(path, "job", {"number": job.number, "cluster": job.cluster})
    return job


def follow(
    job: SubmittedJob, experiment: CheckedExperiment, path: Path, progress: Progress
) -> None:
    """Show a job's progress until it ends. Raises `RunError` unless the store is then complete."""
    started = time.monotonic()
    announced_ssh = None
    while (state := _final_state(job)) is None:
        with suppress(InputError, RunError, OSError):  # the store may not be readable yet
            status = status_of(path)
            if status["ssh"] and status["ssh"] != announced_ssh:
                announced_ssh = status["ssh"]
                progress.log(
                    f"Dashboard: {status['dashboard']}\n"
                    f"From another computer, first: {status['ssh']}"
                )
            _show_progress(status, progress)
        time.sleep(min(1 + (time.monotonic() - started) / 30, MAX_POLL_SECONDS))
    progress.close()

    if state == "FAILED":
        raise RunError(f"job {job.number} failed.{_log_ending(job, path)}")
    if not _has_become_complete(
        experiment, path
    ):  # a job's state does not prove that all was computed
        message = f"job {job.number} ended, and {path} is not complete."
        if state == "OUT_OF_MEMORY":
            message += " It ran out of memory: ask for more with --memory."
        raise RunError(message + _log_ending(job, path))


def _show_progress(status: StoreStatus, progress: Progress) -> None:
    if status["total"]:
        slowest = describe_slow_step(status["slow"][0]) if status["slow"] else ""
        progress.update(status["done"], status["total"], status["rate"], status["workers"], slowest)


def _final_state(job: SubmittedJob) -> str | None:
    """Return the state in which a job ended. A job array is "COMPLETED" only if all tasks are.

    Returns None while any part of the job is in the queue, or if Slurm does not answer.
    """
    try:
        tasks = jobs_numbered([job.number], job.cluster)
    except RunError:
        return None
    if not all(task.has_ended for task in tasks):
        return None
    return next((task.state for task in tasks if task.state != "COMPLETED"), "COMPLETED")


def _log_ending(job: SubmittedJob, path: Path) -> str:
    """Return the last lines of a job's log. In a job array, prefer a log that shows an error."""
    folder = run_notes.run_folder(path) / "logs"
    # A log is named like "driver-123.out", or like "task-123_4.out" in a job array.
    names = [name for name in list_folder(folder) if re.search(rf"-{job.number}[._]", name)]
    ending = ""
    for name in sorted(names):
        lines = read_uncached(folder / name).decode(errors="replace").splitlines()
        ending = "\n".join([f" {folder / name} ends:", *lines[-LOG_LINES_SHOWN:]])
        if "error" in ending.lower():
            break
    return ending


def _has_become_complete(experiment: CheckedExperiment, path: Path) -> bool:
    try:
        return _is_complete(experiment, plan_store(experiment, path, RerunRequest()))
    except InputError:
        return False


def _is_complete(experiment: CheckedExperiment, store: Store) -> bool:
    """Return whether a store has every result that the experiment asks for, and is compacted.

    The store's own status cannot tell: it may be complete for a smaller experiment.
    """
    # Compaction leaves up-to-date zarr arrays (`arrays_fit`), and no results in separate `pieces`.
    if experiment.unprepared or store.pieces or not store.arrays_fit:
        return False
    return not Backlog(store, experiment.reps_in(store.manifest.grid)).remaining


def needs_job(experiment: CheckedExperiment, store: Store, request: RerunRequest) -> bool:
    """Return whether a run would have anything to compute, repair or check in a planned store."""
    # Only a run can act on what the checks on the results find, or have found.
    if request.recompute or request.keep or not _is_complete(experiment, store):
        return True
    has_failed_check = any(
        finding.outcome is Outcome.FAILED and finding.check is not Check.REPRODUCIBLE
        for finding in standing_findings(store)
    )
    return has_failed_check or bool(repairable_files(store, reads_all=True))


def save_spec(experiment: CheckedExperiment, store: Store) -> None:
    """Save the revision of a store that needs no job. Its summaries or labels may be new."""
    for warning in check_labels(experiment, store.manifest, has_run=True):
        warnings.warn(warning, stacklevel=1)
    if not (store.is_compacted and is_registered(store.path, store.revision)):
        with run_notes.lock_run(store.path, shared=False):
            register(store.path, store.revision)
            compact(store.path)
