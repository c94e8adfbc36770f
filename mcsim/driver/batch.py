"""A run as a Slurm job: submitting it, following it, and going on past its walltime."""

import functools
import subprocess
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..cluster.slurm import current_job, queued_jobs, slurm, store_tag, worker_job_name
from ..errors import InputError, RunError
from ..experiment.resolved import Resolved
from ..progress import Progress
from ..store import growing, runs
from ..store.manifest import Manifest, block_size
from ..study.isolation import Crashed, in_fresh_process
from ..study.replicate import try_cell
from .plan import Plan
from .preparing import draft_manifest, existing_store, layout_from, seconds
from .run import Run, Stopped
from .status import status_of

MAX_STALLS = 3
ESTIMATE_SECONDS = 150  # a login node is no place for more


def check_store(experiment: Resolved, path: Path, recompute: bool) -> None:
    """Refuse now what the job would refuse after hours in the queue."""
    draft, store = draft_manifest(experiment), existing_store(path)
    if store:
        growing.still_valid(store, draft, recompute)


def _estimate(experiment: Resolved, workers: int) -> Manifest | None:
    """The store as it would be if all cells returned what the first does."""
    methods = list(range(len(experiment.study.methods)))
    trying = functools.partial(experiment.parcel().call, try_cell, 0, methods)
    try:
        trials = {(0, m): each for m, each in enumerate(in_fresh_process(trying, ESTIMATE_SECONDS))}
        layout = layout_from(experiment, {}, trials)
    except (subprocess.TimeoutExpired, Crashed):
        return None
    except (InputError, RunError):
        if len(experiment.study.cells) == 1:
            raise
        return None  # other cells may do better
    spec = experiment.spec
    block = spec.block or block_size(spec.reps, layout, workers, seconds(trials))
    manifest = replace(draft_manifest(experiment), layout=layout, block=block)
    manifest.check_size()
    return manifest


def size_note(experiment: Resolved, workers: int) -> str:
    """As a comment for the script."""
    manifest = _estimate(experiment, workers)
    if manifest is None:
        return "# The store's size is unknown: a trial of the first cell failed or took too long."
    blocks, files, size = manifest.size
    return (
        f"# The store: {blocks:,} blocks of {manifest.block:,} replications, {files:,} files, and "
        f"{size:,} bytes before compression."
    )


def submit(script: str, path: Path) -> str:
    """Returns the job's number."""
    ours = [job for job in queued_jobs() if job.name.endswith(store_tag(path))]
    drivers = [j.id for j in ours if j.name != worker_job_name(path) and j.state != "COMPLETING"]
    if drivers:
        raise InputError(
            f"{path}: job {drivers[0]} already works on this store. Follow it with `mcsim status`, "
            "or end it with scancel"
        )
    folder = runs.run_folder(path)
    (folder / "logs").mkdir(parents=True, exist_ok=True)
    (folder / "job.sbatch").write_text(script)
    try:
        return slurm("sbatch", "--parsable", str(folder / "job.sbatch")).split()[-1].split(";")[0]
    except RunError as error:
        with suppress(OSError):
            (folder / "logs").rmdir()
        raise RunError(f"{error}\nCheck the site's settings in {folder / 'job.sbatch'}") from None


def follow(job: str, experiment: Resolved, path: Path, progress: Progress) -> None:
    """Until the job has left the queue. Raises `RunError` unless the store is then complete."""
    started, shown = time.monotonic(), None
    while _is_queued(job):
        with suppress(InputError, RunError, OSError):  # the store may be half-way through a move
            status = status_of(path)
            if status["ssh"] and status["ssh"] != shown:
                shown = status["ssh"]
                progress.say(
                    f"Dashboard: {status['dashboard']}\nFrom another computer, first: {shown}"
                )
            if status["total"]:
                progress.update(status["done"], status["total"], status["rate"], status["workers"])
        time.sleep(min(1 + (time.monotonic() - started) / 30, 30))
    progress.close()
    logs = sorted((runs.run_folder(path) / "logs").glob(f"*-{job}[._]*"))
    if not _is_complete(experiment, path):
        tail = logs[0].read_text(errors="replace").splitlines()[-12:] if logs else []
        ending = f" {logs[0]} ends:\n" + "\n".join(tail) if logs else ""
        raise RunError(f"job {job} ended, and {path} is not complete.{ending}")


def _is_queued(job: str) -> bool:
    try:
        return any(each.id.partition("_")[0] == job for each in queued_jobs())
    except RunError:
        return True


def _is_complete(experiment: Resolved, path: Path) -> bool:
    """For this experiment: the store may be complete for the smaller one that it was to outgrow."""
    wanted, store = draft_manifest(experiment), existing_store(path)
    if store is None or store.manifest.reps < wanted.reps:
        return False
    kept = growing.still_valid(store, wanted, recompute=True)
    has_all = len(kept) == len(wanted.cells) * len(wanted.methods)
    return has_all and not Plan(store, wanted.reps).blocks_left


def finish_or_requeue(run: Run) -> None:
    """Under Slurm, a run that is told to stop puts its job back in the queue."""
    name = f"stalls-{run.share[0] if run.share else 0}"
    try:
        run.finish()
    except Stopped:
        job = current_job()
        if job is None:
            raise
        note = runs.read_note(run.path, name)
        before = note.get("count", 0) if note.get("job") == job else 0
        stalls = 0 if run.blocks_written else before + 1
        if stalls >= MAX_STALLS:
            raise RunError(
                f"no block was finished in {stalls} walltimes in a row, so the job is not "
                "requeued. Ask for a longer walltime, or set a smaller `block` for a new store"
            ) from None
        runs.run_folder(run.path).mkdir(exist_ok=True)
        runs.write_note(run.path, name, {"job": job, "count": stalls})
        run.progress.say("The walltime is ending, and what is done is saved.")
        slurm("scontrol", "requeue", job)
        raise Stopped(f"Job {job} is requeued.") from None
