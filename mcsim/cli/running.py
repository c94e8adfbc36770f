"""The commands that compute a study or watch it: `mcsim run` and `status`.

Under Slurm too, `run` is the command that does the work: the script of `mcsim submit` calls it.

docs/glossary.md defines experiment, study, store, worker, job, array task and share.
"""

import json
import re
import signal
import sys
import threading
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mcsim.cli import options
from mcsim.cli.options import count, flag, text
from mcsim.errors import CodeChanged, InputError, Stopped, StoreInUse

# The exit codes of a run that was stopped. The same command resumes it.
EXIT_STOPPED = 75  # by SIGUSR1, as before a walltime ends. This is EX_TEMPFAIL of sysexits.h
EXIT_INTERRUPTED = 130  # by Ctrl-C or SIGTERM


class Launch(StrEnum):
    """The choices of --launch: where the workers are started."""

    local = "local"
    jobs = "jobs"
    srun = "srun"


def run(
    experiment: options.ExperimentName,
    out: options.Out = None,
    reps: options.Reps = None,
    seed: options.Seed = None,
    workers: Annotated[
        int | None, count("Worker processes. By default one for every --threads CPUs.")
    ] = None,
    threads: options.Threads = None,
    settings: options.Settings = None,
    scheduler: Annotated[str | None, text("ADDRESS", "Use an existing Dask cluster.")] = None,
    recompute: options.Recompute = False,
    keep: options.Keep = False,
    retry_failed: options.RetryFailed = False,
    redo: options.Redo = None,
    launch: Annotated[
        Launch, typer.Option(help="Start workers here, as Slurm jobs, or by srun in this job.")
    ] = Launch.local,
    share: Annotated[
        str | None, text("I/N", "Compute part I (from 0) of N, as in a job array.")
    ] = None,
    site: options.SiteName = None,
    slurm: options.SiteSettings = None,
    # `mcsim submit` passes the folder in which it has saved copies of the study's files.
    submitted: Annotated[Path | None, typer.Option(hidden=True)] = None,
    # A job that cannot be requeued submits a successor, and passes it the run's first job.
    first_job: Annotated[str | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run an experiment, or finish or extend its store."""
    stop = _install_signal_handlers()  # first, since a signal may come during the slow imports
    from mcsim.common.progress import Progress
    from mcsim.driver.run.granted import advice_if_duplicated_by_srun, resource_notices
    from mcsim.driver.run.run import Run
    from mcsim.driver.run.slurm_job import SlurmJob, within_job
    from mcsim.engine.cluster.site import read_site
    from mcsim.engine.cluster.slurm import current_job
    from mcsim.engine.cluster.worker_source import WorkerSource
    from mcsim.engine.store.revisions import RerunRequest
    from mcsim.experiment.submitted import read_for_run

    array_share = _parse_share(share)
    overrides = options.overrides(settings, reps=reps, seed=seed, threads=threads)
    # The request says what to do with the results that the store already has.
    request = RerunRequest(recompute, retry_failed, redo or [], keep=keep)
    first_job = first_job or current_job()
    request = within_job(request, first_job, array_share is not None)
    checked = read_for_run(experiment, overrides, submitted)
    path = out or Path(f"{checked.name}.zarr")
    progress = Progress()
    profile = read_site(site, options.overrides(slurm))
    source = WorkerSource(launch.value, workers, profile, scheduler)
    for notice in resource_notices(source, checked.spec.threads, submitted is not None):
        progress.log(notice)
    job = None
    if first_job:
        job = SlurmJob(path, first_job, array_share[0] if array_share else 0, submitted is not None)
        if array_share:
            source = replace(source, node_finder=job)

    this_run = None

    def run_with(request: RerunRequest) -> None:
        nonlocal this_run
        this_run = Run(checked, path, source, progress, request, array_share, stop, first_job)
        if job:
            job.finish_or_requeue(this_run)
        else:
            this_run.execute()

    try:
        try:
            run_with(request)
        except CodeChanged as change:
            should_keep = _ask_whether_to_keep(change)
            run_with(replace(request, keep=should_keep, recompute=not should_keep))
    except StoreInUse as error:
        raise InputError(f"{error}{advice_if_duplicated_by_srun()}") from None
    except (Stopped, KeyboardInterrupt) as interruption:
        has_changed_store = bool(this_run and this_run.has_changed_store)
        progress.log(str(interruption) or _how_to_go_on(has_changed_store, bool(redo)))
        exit_code = EXIT_STOPPED if isinstance(interruption, Stopped) else EXIT_INTERRUPTED
        raise typer.Exit(exit_code) from None


def _how_to_go_on(has_changed_store: bool, is_redo: bool) -> str:
    """Return the last message of a run that was stopped."""
    if not has_changed_store:
        return "Stopped before any result was saved or discarded. The same command starts again."
    command = "without --redo, the same command" if is_redo else "the same command"
    return f"Stopped. What is done is saved; {command} goes on."


def _ask_whether_to_keep(change: CodeChanged) -> bool:
    """Ask the user what to do with the results of changed code: keep (True) or recompute (False).

    Without a terminal nobody can answer, so `change` is raised again.
    """
    if not sys.stdin.isatty():
        raise change
    question = f"{change}\nNow (r)ecompute, (k)eep or (s)top?"
    answer = typer.prompt(question, "stop", err=True).strip().lower()
    if answer and "recompute".startswith(answer):
        return False
    if answer and "keep".startswith(answer):
        return True
    raise InputError("the store is left as it is")


def _install_signal_handlers() -> threading.Event:
    """Make SIGTERM, which scancel sends, act like Ctrl-C. Return an event that SIGUSR1 sets.

    That event asks the run to save its results and stop.
    """
    stop = threading.Event()

    def interrupt(*_: object) -> None:
        # A further SIGTERM must not cut the cleanup short.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise KeyboardInterrupt

    if hasattr(signal, "SIGUSR1"):  # Windows has no such signal
        signal.signal(signal.SIGUSR1, lambda *_: stop.set())
    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    return stop


def _parse_share(share: str | None) -> tuple[int, int] | None:
    """Turn the value "I/N" of --share into (I, N), for part I of N of the replications."""
    if share is None:
        return None
    match = re.fullmatch(r"(\d+)/(\d+)", share)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(f"--share {share}: write I/N with I from 0 to N - 1, as in --share 0/4")
    return int(match[1]), int(match[2])


def status(
    store: options.StorePath,
    as_json: Annotated[bool, flag("--json", "Print JSON, for scripts.")] = False,
) -> None:
    """Show a store's progress, failures and Slurm jobs."""
    from mcsim.driver.status.collect import status_of
    from mcsim.driver.status.text import status_lines

    store_status = status_of(store)
    if as_json:
        print(json.dumps(store_status, indent=2))
    else:
        print("\n".join(status_lines(store_status)))
