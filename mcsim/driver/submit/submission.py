"""A run as a Slurm job: submitting it, following it, and going on past its walltime."""

import os
import re
import shutil
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mcsim.common.progress import Progress
from mcsim.driver.backlog import Backlog
from mcsim.driver.prepare_store import prepare_store
from mcsim.driver.run.monitor import slow_step_text
from mcsim.driver.run.run import Run
from mcsim.driver.status.collect import jobs_of, status_of
from mcsim.engine.cluster.script import job_name
from mcsim.engine.cluster.slurm import (
    SubmittedJob,
    cancel_workers,
    current_job,
    jobs_numbered,
    run_slurm_command,
    submit_script,
    with_retries,
    worker_job_name,
)
from mcsim.engine.store import run_notes
from mcsim.engine.store.archive import save_submitted
from mcsim.engine.store.files import list_folder, read_uncached, unique_name
from mcsim.engine.store.revisions import RerunRequest
from mcsim.errors import InputError, RunError, Stopped
from mcsim.experiment.checked import CheckedExperiment

MAX_STALLS = 3


def within_job(request: RerunRequest, is_shared: bool) -> RerunRequest:
    """The tasks of an array and the restarts of a job must not each discard results anew."""
    job = os.environ.get("SLURM_ARRAY_JOB_ID") or os.environ.get("SLURM_JOB_ID")
    if not (request.retry_failed or request.redo):
        return request
    if job is None and is_shared:
        raise InputError(
            "outside a Slurm job, each --share would discard what the others have redone. Start "
            "--redo or --retry-failed without --share, and go on with --share alone"
        )
    token = f"job {job}: {sorted(request.redo)}, {request.retry_failed}"
    is_repeat = is_shared or "SLURM_RESTART_COUNT" in os.environ
    return replace(request, token=token if job else None, may_be_repeat=is_repeat)


def submitted_folder(path: Path) -> Path:
    """A new place for the study's files, from which the job runs whatever happens to them."""
    return run_notes.run_folder(path) / f"submitted-{unique_name()}"


def submit(script: str, experiment: CheckedExperiment, path: Path, copies: Path) -> SubmittedJob:
    ours = with_retries(jobs_of, path)
    drivers = [j.id for j in ours if j.name != worker_job_name(path) and j.state != "COMPLETING"]
    if drivers:
        raise InputError(
            f"{path}: job {drivers[0]} already works on this store. Follow it with `mcsim status`, "
            "or end it with scancel"
        )
    folder = run_notes.run_folder(path)
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    for earlier in folder.glob("submitted-*"):
        shutil.rmtree(earlier, ignore_errors=True)
    save_submitted(copies, experiment.with_candidates)
    (folder / "job.sbatch").write_text(script)
    try:
        job = submit_script(folder / "job.sbatch", job_name(experiment.name, path))
    except RunError as error:
        shutil.rmtree(copies, ignore_errors=True)
        with suppress(OSError):
            (folder / "logs").rmdir()
        raise RunError(f"{error}\nCheck the site's settings in {folder / 'job.sbatch'}") from None
    run_notes.write_note(path, "job", job._asdict())
    return job


def follow(
    job: SubmittedJob, experiment: CheckedExperiment, path: Path, progress: Progress
) -> None:
    """Until the job has left the queue. Raises `RunError` unless the store is then complete."""
    started, shown = time.monotonic(), None
    while not (state := _final_state(job)):
        with suppress(InputError, RunError, OSError):
            status = status_of(path)
            if status["ssh"] and status["ssh"] != shown:
                shown = status["ssh"]
                progress.log(
                    f"Dashboard: {status['dashboard']}\nFrom another computer, first: {shown}"
                )
            if status["total"]:
                slow = "".join(map(slow_step_text, status["slow"][:1]))
                progress.update(
                    status["done"], status["total"], status["rate"], status["workers"], slow
                )
        time.sleep(min(1 + (time.monotonic() - started) / 30, 30))
    progress.close()
    if state == "FAILED":
        raise RunError(f"job {job.number} failed.{_log(job, path)}")
    if not _is_complete(experiment, path):
        why = (
            " It ran out of memory: ask for more with --memory." if state == "OUT_OF_MEMORY" else ""
        )
        raise RunError(f"job {job.number} ended, and {path} is not complete.{why}{_log(job, path)}")


def _final_state(job: SubmittedJob) -> str:
    """Empty while any of it is in the queue, or Slurm does not answer."""
    try:
        tasks = jobs_numbered([job.number], job.cluster)
    except RunError:
        return ""
    if not all(each.has_ended for each in tasks):
        return ""
    return next((each.state for each in tasks if each.state != "COMPLETED"), "COMPLETED")


def _log(job: SubmittedJob, path: Path) -> str:
    """The end of the job's log or, for an array, of one with an error."""
    folder, endings = run_notes.run_folder(path) / "logs", []
    for name in sorted(n for n in list_folder(folder) if re.search(rf"-{job.number}[._]", n)):
        text = read_uncached(folder / name).decode(errors="replace")
        endings.append("\n".join([f" {folder / name} ends:", *text.splitlines()[-12:]]))
        if "error" in endings[-1].lower():
            break
    return endings[-1] if endings else ""


def _is_complete(experiment: CheckedExperiment, path: Path) -> bool:
    """For this experiment: the store may be complete for the smaller one that it was to outgrow."""
    try:
        store = prepare_store(experiment, path, RerunRequest(), may_compute=False)
    except InputError:
        return False
    backlog = Backlog(store, experiment.reps_in(store.manifest.grid))
    return store.arrays_fit and not (store.pieces or backlog.left)


def finish_or_requeue(run: Run) -> None:
    """Under Slurm, a run that is told to stop puts its job back in the queue."""
    name, started = f"stalls-{run.share[0]}", time.monotonic()
    try:
        run.finish()
    except Stopped:
        job = current_job()
        if job is None:
            raise
        note = run_notes.read_note(run.path, name)
        stalls = note.get("count", 0) if note.get("job") == job else 0
        if run.has_advanced:
            stalls = 0
        elif run.queued_seconds < (time.monotonic() - started) / 2:  # waiting is no stall
            stalls += 1
        if stalls >= MAX_STALLS:
            cancel_workers(run.path)
            raise RunError(
                f"no replication was finished in {stalls} walltimes in a row, so the job is not "
                "requeued. Ask for a longer walltime, or set `timeout` in the experiment"
            ) from None
        run_notes.write_note(run.path, name, {"job": job, "count": stalls})
        run.progress.log("The walltime is ending, and what is done is saved.")
        with_retries(run_slurm_command, "scontrol", "requeue", job)
        raise Stopped(f"Job {job} is requeued.") from None
