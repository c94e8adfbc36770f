"""What `mcsim run` does differently inside a Slurm job.

A job that reaches its walltime (its time limit) saves its results and puts itself back in the
queue. It then starts again with the same command line. Where requeueing is forbidden, it submits a
*successor*: a new job with the same script. An array task does the same to leave a node on which a
method only fails.

docs/glossary.md defines run, store, job, driver, worker and array task.
"""

import os
import signal
import time
from collections.abc import Set
from dataclasses import replace
from pathlib import Path

from mcsim.driver.run.run import Run
from mcsim.engine.cluster import sbatch, slurm
from mcsim.engine.cluster.slurm import SlurmError, run_slurm_command, with_retries
from mcsim.engine.store import run_notes
from mcsim.engine.store.revisions import RerunRequest
from mcsim.errors import InputError, RunError, Stopped

# A stall is a walltime in which a job saves nothing. After this many in a row, it is not requeued.
MAX_STALLS = 3


class _LeavingNode(Stopped):
    """An array task stops, to go on elsewhere than on these nodes."""

    def __init__(self, nodes: Set[str]) -> None:
        super().__init__()
        self.nodes = nodes


def within_job(request: RerunRequest, first_job: str | None, is_array_task: bool) -> RerunRequest:
    """Tag a request that discards results, so that it takes effect once per submission.

    Otherwise each task of an array, and each restart of a job, would discard the results again.
    `first_job` is the job with which the run began, or None outside Slurm.
    """
    always_discards = request.retry_failed or request.redo
    if not (always_discards or request.recompute):
        return request
    if always_discards and first_job is None and is_array_task:
        raise InputError(
            "outside a Slurm job, each --share would discard what the others have redone. Start "
            "--redo or --retry-failed without --share, and continue with --share alone"
        )
    # The store records the token of each request that it has applied, and so can detect a repeat.
    token = None
    if first_job:
        number = slurm.job_number(first_job)
        token = f"job {number}: {sorted(request.redo)}, {request.retry_failed}"
    is_restart = "SLURM_RESTART_COUNT" in os.environ or first_job != slurm.current_job()
    return replace(request, token=token, may_be_repeat=is_array_task or is_restart)


class SlurmJob:
    """The Slurm job that this process runs in, as the driver of a run into the store at `path`.

    `first_job` is the job with which the run began: this one, unless it is a successor. Only a job
    that `is_submitted` by mcsim has a script from which a successor can be made.
    """

    def __init__(self, path: Path, first_job: str, array_task: int, is_submitted: bool) -> None:
        self._path = path
        self._first_job = first_job
        self._job = slurm.current_job() or first_job
        self._array_task = array_task
        self._script = run_notes.run_folder(path) / "job.sbatch" if is_submitted else None

    def finish_or_requeue(self, run: Run) -> None:
        """Carry out a run. If it stops before its end, see to it that a later job goes on."""
        started = time.monotonic()
        try:
            run.execute()
        except _LeavingNode as leaving:
            raise Stopped(self._start_again(leaving.nodes)) from None
        except Stopped:
            try:
                self._count_stall(run, time.monotonic() - started)
                saved = "what is done is saved" if run.has_advanced else "nothing new is saved"
                run.progress.log(f"The walltime is ending, and {saved}.")
                message = self._start_again(self._noted_nodes(f"nodes-{self._array_task}"))
            except RunError:
                slurm.cancel_workers(self._path)
                raise
            raise Stopped(message) from None

    def expects_other_node(self, nodes: Set[str], may_ask: bool) -> bool:
        """Leave `nodes` if `may_ask`, by raising `Stopped`. This is the dispatcher's `NodeFinder`.

        An array task moves only once. It returns False if it has, or if no other node would do.
        """
        if not may_ask or self._script is None:
            return False
        note_name = f"nodes-{self._array_task}"
        if self._noted_nodes(note_name):
            return False
        # With one move, the task had better avoid the nodes that other tasks have left too.
        suspects = self._noted_nodes(*run_notes.note_names(self._path, "nodes"))
        for avoided in (nodes | suspects, nodes):
            if sbatch.would_accept(self._script, avoided):
                sentences = {
                    node: f"Array task {self._array_task} has left node {node}, because the study "
                    "or one of its methods kept failing there. The task's log has the message."
                    for node in nodes
                }
                note: run_notes.NodesNote = {
                    "job": self._first_job,
                    "nodes": sentences,
                    "excluded": sorted(nodes),
                }
                run_notes.write_note(self._path, note_name, note)
                raise _LeavingNode(avoided)
        return False

    def _noted_nodes(self, *note_names: str) -> set[str]:
        """Return the excluded nodes in those of the notes that this submission has written."""
        number = slurm.job_number(self._first_job)
        notes = [run_notes.read_note(self._path, name) for name in note_names]
        ours = [note for note in notes if slurm.job_number(note.get("job") or "") == number]
        return {node for note in ours for node in note["excluded"]}

    def _count_stall(self, run: Run, seconds: float) -> None:
        """Raise `RunError` if too many walltimes in a row have been of no use."""
        # The count must outlive this process, so it is kept in a file beside the store.
        note_name = f"stalls-{self._array_task}"
        note = run_notes.read_note(self._path, note_name)
        stalls = note.get("count", 0) if note.get("job") == self._first_job else 0
        if run.has_advanced:
            stalls = 0
        elif run.queued_seconds < seconds / 2:  # waiting for worker jobs is no stall
            stalls += 1
        if stalls >= MAX_STALLS:
            raise RunError(
                f"no replication was finished in {stalls} walltimes in a row, so the job is not "
                "requeued. Ask for a longer --walltime (and driver_walltime, if you have set it), "
                "or set `timeout` in the experiment"
            ) from None
        run_notes.write_note(self._path, note_name, {"job": self._first_job, "count": stalls})

    def _start_again(self, excluded: Set[str]) -> str:
        """Requeue this job or submit a successor, and return a sentence that says which."""
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a requeue sends it, before all is done here
        try:
            with_retries(run_slurm_command, "scontrol", "requeue", self._job)
        except SlurmError as error:
            return self._submit_successor(excluded, error)
        # Other jobs than array tasks may need every node that they had, if only to hold a driver.
        if excluded and self._script and "_" in self._job:
            with_retries(sbatch.exclude_nodes, self._job, self._script, excluded)
        return f"Job {self._job} is requeued."

    def _submit_successor(self, excluded: Set[str], refusal: SlurmError) -> str:
        problem = f"job {self._job} has to stop, and cannot be requeued. {refusal}\n"
        saved = "What is done is saved, so submit it again"
        if self._script is None:
            raise RunError(f"{problem}{saved}. `mcsim submit` works without requeueing too")
        options = [f"--dependency=afterany:{self._job}"]
        if "_" in self._job:
            options.append(f"--array={self._array_task}")
        else:
            excluded = set()
        known = {job.number for job in with_retries(slurm.queued_jobs)}
        try:
            successor = sbatch.submit_script(
                self._script, known, excluded, options, ["--first-job", self._first_job]
            )
        except SlurmError as error:
            raise RunError(
                f"{problem}Nor can it submit a successor. {error}\n{saved} with a longer --walltime"
            ) from None
        return f"Job {self._job} may not be requeued, so job {successor.number} goes on."
