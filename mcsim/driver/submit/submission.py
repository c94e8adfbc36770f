"""Submit a run to Slurm. This implements `mcsim submit` and `mcsim.submit`.

The job's script calls `mcsim run`, and spells out its flags. The script, the job's logs and copies
of the study's files are written to the run folder, STORE.run, next to the store. The job runs from
the copies, so the user may edit the originals while it waits or runs.

docs/glossary.md defines store, study, experiment, job, driver and array task.
"""

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mcsim.common.progress import Progress
from mcsim.common.shared_files import unique_name, write_durably
from mcsim.driver.status.store_jobs import (
    is_another_users,
    is_last_job_another_users,
    is_worker_job,
    jobs_of_all_users,
)
from mcsim.driver.store_plan import plan_store
from mcsim.driver.submit import completeness
from mcsim.driver.submit.following import follow, warn_if_stuck
from mcsim.driver.submit.refusals import remedy_for_refusal
from mcsim.driver.submit.site_config import hidden_job_notice
from mcsim.engine.cluster.sbatch import SubmittedJob, submit_script
from mcsim.engine.cluster.script import sbatch_script
from mcsim.engine.cluster.site import Site
from mcsim.engine.cluster.slurm import with_retries
from mcsim.engine.store import run_notes
from mcsim.engine.store.location import check_store_path, node_local_file_system
from mcsim.engine.store.revisions import RerunRequest
from mcsim.engine.store.store import Store
from mcsim.errors import InputError, RunError
from mcsim.experiment.checked import CheckedExperiment
from mcsim.experiment.submitted import PICKLED_KEYS, save_for_job


def check_one_way(workers: object, nodes: object, array: object) -> None:
    """Raise `InputError` if the user has asked for several of the three ways to run."""
    if sum(map(bool, (workers, nodes, array))) > 1:
        raise InputError(
            "--workers, --nodes and --array are three ways to run. Choose one; --cores sets the "
            "workers in each node or task"
        )


@dataclass(frozen=True)
class Submission:
    """A run of an experiment into the store at `path`, as a Slurm job is to carry it out."""

    experiment: CheckedExperiment
    path: Path
    request: RerunRequest
    site: Site
    array: int | None  # the number of array tasks, if any
    # The flags of `mcsim run` that give the experiment's settings, such as [["--reps", "5"]].
    # None if keys were given in Python, which the job then gets as a pickle.
    setting_flags: Sequence[list[str]] | None = None

    def plan(self) -> Store:
        """Refuse now what the job would refuse after hours in the queue. Nothing is written."""
        check_store_path(self.path)
        return plan_store(self.experiment, self.path, self.request)

    def script(self, copies_folder: Path | None) -> str:
        """Return the sbatch script. Without a `copies_folder`, it reads the original files."""
        source = self.experiment.source
        if copies_folder and self.setting_flags is None:
            source = str(copies_folder / PICKLED_KEYS)
        request = self.request
        switches = {
            "--recompute": request.recompute,
            "--keep": request.keep,
            "--retry-failed": request.retry_failed,
        }
        arguments = [  # each inner list becomes one line of the script
            [source],
            ["--out", str(self.path.resolve())],
            *(self.setting_flags or ()),
            *([f"--redo={method}"] for method in request.redo),
            *([switch] for switch, is_given in switches.items() if is_given),
        ]
        if copies_folder:
            arguments.append(["--submitted", str(copies_folder)])
        logs = run_notes.run_folder(self.path) / "logs"
        threads = self.experiment.spec.threads
        return sbatch_script(
            self.experiment.name, arguments, self.path, logs, self.site, self.array, threads
        )

    def submit(self, progress: Progress) -> SubmittedJob | None:
        """Submit the job and return it, or return None if the store is complete.

        Raises `InputError` if another job is already working on the store.
        """
        try:
            store = self.plan()
            if completeness.needs_job(self.experiment, store, self.request):
                return self._submit_job(progress)
            completeness.save_spec(self.experiment, store)
        except PermissionError as error:
            raise _permission_error(error.filename, self.path) from None
        progress.log(
            f"{self.path} is complete, so no job is submitted. `mcsim verify` checks that today's "
            "code still gives its results."
        )
        return None

    def follow(self, job: SubmittedJob, wait: bool, progress: Progress) -> None:
        """With `wait`, follow a new job to its end. Otherwise only look whether it can start."""
        progress.log(f"Submitted job {job.number}. Follow it with: mcsim status {self.path}")
        if wait:
            follow(job, self.experiment, self.path, progress)
        else:
            warn_if_stuck(job, self.path, progress)

    def _submit_job(self, progress: Progress) -> SubmittedJob:
        run_folder = run_notes.run_folder(self.path)
        copies_folder = run_folder / f"submitted-{unique_name()}"
        script = self.script(copies_folder)
        is_job_ending = _refuse_second_job(self.path)
        _check_writable(self.path)
        _warn_of_doubts(self.path, progress)
        (run_folder / "logs").mkdir(parents=True, exist_ok=True)
        for name in run_notes.note_names(self.path, "nodes"):  # every node gets a new chance
            run_notes.remove_note(self.path, name)
        try:
            save_for_job(copies_folder, self.experiment, pickles_keys=self.setting_flags is None)
            job = self._call_sbatch(script)
        except (InputError, RunError, OSError):
            shutil.rmtree(copies_folder, ignore_errors=True)
            with suppress(OSError):
                (run_folder / "logs").rmdir()
            raise
        run_notes.write_note(self.path, "job", {"number": job.number, "cluster": job.cluster})
        # A job that seems to end may be on its way back into the queue, and Slurm may hide another
        # user's job. Both would still need their copies.
        for folder in run_folder.glob("submitted-*"):
            if not (folder == copies_folder or is_job_ending or is_another_users(folder)):
                shutil.rmtree(folder, ignore_errors=True)
        return job

    def _call_sbatch(self, script: str) -> SubmittedJob:
        script_path = run_notes.run_folder(self.path) / "job.sbatch"
        write_durably(script_path, [os.fsencode(script)])  # a rename replaces another user's too
        try:
            return submit_script(script_path)
        except RunError as error:
            remedy = remedy_for_refusal(str(error), self.array) or "Check the site's settings"
            raise RunError(f"{error}\n{remedy}. The job's script is {script_path}") from None


def _refuse_second_job(path: Path) -> bool:
    """Raise `InputError` if a job works on the store. Return whether one is just ending."""
    running_ids = {run.get("job") for run in run_notes.live_runs(path)} - {None}
    listed = with_retries(jobs_of_all_users, path, running_ids)
    drivers = [each for each in listed if not is_worker_job(each.job, path)]
    for job, other_user in drivers:
        if job.state != "COMPLETING":
            raise _second_job_error(path, job.id, other_user and f"the user {other_user}")
    if running_ids and not drivers and is_last_job_another_users(path):  # Slurm hides that job
        raise _second_job_error(path, min(map(str, running_ids)), "another user")
    return bool(drivers)


def _second_job_error(path: Path, job_id: str, owner: str | None) -> InputError:
    job = f"job {job_id} of {owner}" if owner else f"job {job_id}"
    ending = "ask its owner to end it" if owner else "end it"
    return InputError(
        f"{path}: {job} already works on this store. Follow it with `mcsim status`, or {ending} "
        "with `mcsim cancel`"
    )


def _check_writable(path: Path) -> None:
    """Raise `InputError` if the job would fail on a file that another user has left."""
    run_folder = run_notes.run_folder(path)
    in_run_folder = [run_folder / name for name in ("logs", "lock", "worker.sbatch")]
    for needed in (path, run_folder, *in_run_folder):
        if needed.exists() and not os.access(needed, os.W_OK):
            raise _permission_error(str(needed), path)


def _permission_error(file: str | None, path: Path) -> InputError:
    return InputError(
        f"{file or path}: Permission denied. Choose an --out that you can write. To share a store "
        f"within a group, its owner runs `chmod -R g+rwX {path} {path}.run`, and all its users "
        "set `umask 002`"
    )


def _warn_of_doubts(path: Path, progress: Progress) -> None:
    """Mention what may go wrong with the job, but cannot be known from here."""
    if file_system := node_local_file_system(path):
        progress.log(
            f"Warning: {path} seems to be on this machine's own file system ({file_system}). If "
            "the compute nodes do not see it, the job will fail. Prefer a shared folder."
        )
    if notice := hidden_job_notice(path):
        progress.log(f"Warning: {notice}")
