"""What `mcsim run` does differently inside a Slurm job.

A job that reaches its walltime (its time limit) saves its results and puts itself back in the
queue. It then starts again with the same command line. The tasks of a job array all run one script
too. So a flag that discards results must take effect only the first time.
"""

import os
import time
from dataclasses import replace

from mcsim.driver.run.run import Run
from mcsim.engine.cluster.slurm import cancel_workers, current_job, run_slurm_command, with_retries
from mcsim.engine.store import run_notes
from mcsim.engine.store.revisions import RerunRequest
from mcsim.errors import InputError, RunError, Stopped

# A stall is a walltime in which a job saves nothing. After this many in a row, it is not requeued.
MAX_STALLS = 3


def within_job(request: RerunRequest, is_array_task: bool) -> RerunRequest:
    """Tag a request that discards results, so that it takes effect once per job.

    Otherwise each task of an array, and each restart of a job, would discard the results again.
    """
    always_discards = request.retry_failed or request.redo
    if not (always_discards or request.recompute):
        return request
    job = os.environ.get("SLURM_ARRAY_JOB_ID") or os.environ.get("SLURM_JOB_ID")
    if always_discards and job is None and is_array_task:
        raise InputError(
            "outside a Slurm job, each --share would discard what the others have redone. Start "
            "--redo or --retry-failed without --share, and continue with --share alone"
        )
    # The store records the token of each request that it has applied, and so can detect a repeat.
    token = f"job {job}: {sorted(request.redo)}, {request.retry_failed}" if job else None
    may_be_repeat = is_array_task or "SLURM_RESTART_COUNT" in os.environ
    return replace(request, token=token, may_be_repeat=may_be_repeat)


def finish_or_requeue(run: Run) -> None:
    """Carry out a run. If it is told to stop inside a Slurm job, put that job back in the queue."""
    started = time.monotonic()
    try:
        run.execute()
    except Stopped:
        job = current_job()
        if job is None:
            raise
        # The count of stalls must outlive this process, so it is kept in a file beside the store.
        note_name = f"stalls-{run.share[0]}"  # `share[0]` numbers the array task, or is 0
        note = run_notes.read_note(run.path, note_name)
        stalls = note.get("count", 0) if note.get("job") == job else 0
        # A walltime that was mostly spent waiting for worker jobs does not count as a stall.
        has_mostly_waited = run.queued_seconds >= (time.monotonic() - started) / 2
        if run.has_advanced:
            stalls = 0
        elif not has_mostly_waited:
            stalls += 1
        if stalls >= MAX_STALLS:
            cancel_workers(run.path)
            raise RunError(
                f"no replication was finished in {stalls} walltimes in a row, so the job is not "
                "requeued. Ask for a longer walltime, or set `timeout` in the experiment"
            ) from None
        run_notes.write_note(run.path, note_name, {"job": job, "count": stalls})
        run.progress.log("The walltime is ending, and what is done is saved.")
        with_retries(run_slurm_command, "scontrol", "requeue", job)
        raise Stopped(f"Job {job} is requeued.") from None
