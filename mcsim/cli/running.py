"""mcsim run, submit and status."""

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
from mcsim.errors import CodeChanged, InputError, Stopped

STOPPED = 75  # EX_TEMPFAIL: the same command goes on


class How(StrEnum):
    local = "local"
    jobs = "jobs"
    srun = "srun"


def run(
    experiment: options.ExperimentName,
    out: options.Out = None,
    reps: options.Reps = None,
    seed: options.Seed = None,
    workers: Annotated[int | None, count("Worker processes. By default one per CPU.")] = None,
    settings: options.Settings = None,
    scheduler: Annotated[str | None, text("ADDRESS", "Use a Dask cluster that you have.")] = None,
    recompute: options.Recompute = False,
    keep: options.Keep = False,
    retry_failed: options.RetryFailed = False,
    redo: options.Redo = None,
    launch: Annotated[
        How, typer.Option(help="Start workers here, as Slurm jobs, or by srun in this job.")
    ] = How.local,
    share: Annotated[str | None, text("I/N", "Do part I (from 0) of N, as in a job array.")] = None,
    site: options.SiteName = None,
    slurm: options.SiteSettings = None,
    submitted: Annotated[Path | None, typer.Option(hidden=True)] = None,  # set by `mcsim submit`
) -> None:
    """Run an experiment, or finish or extend its store."""
    stop = _handle_signals()
    from mcsim.common.progress import Progress
    from mcsim.driver.run.run import Run
    from mcsim.driver.submit.submission import finish_or_requeue, within_job
    from mcsim.engine.cluster.site import read_site
    from mcsim.engine.cluster.worker_source import WorkerSource
    from mcsim.engine.store.archive import load_submitted
    from mcsim.engine.store.revisions import RerunRequest
    from mcsim.experiment.checked import read_experiment

    part, overrides = _share(share), options.overrides(settings, reps=reps, seed=seed)
    request = within_job(
        RerunRequest(recompute, retry_failed, redo or [], keep=keep), part is not None
    )
    checked = read_experiment(
        experiment, overrides, load_submitted(submitted) if submitted else None
    )
    path, progress = out or Path(f"{checked.name}.zarr"), Progress()
    source = WorkerSource(
        launch.value, workers, read_site(site, options.overrides(slurm)), scheduler
    )

    def finish(request: RerunRequest) -> None:
        finish_or_requeue(Run(checked, path, source, progress, request, part, stop))

    try:
        try:
            finish(request)
        except CodeChanged as change:
            keeps = _wants_to_keep(change)
            finish(replace(request, keep=keeps, recompute=not keeps))
    except (Stopped, KeyboardInterrupt) as ending:
        command = "without --redo, the same command" if redo else "the same command"
        progress.log(str(ending) or f"Stopped. What is done is saved; {command} goes on.")
        raise typer.Exit(STOPPED if isinstance(ending, Stopped) else 130) from None


def _wants_to_keep(change: CodeChanged) -> bool:
    """Or else to recompute. Only a user at a terminal is asked."""
    if not sys.stdin.isatty():
        raise change
    question = f"{change}\nNow (r)ecompute, (k)eep or (s)top?"
    answer = typer.prompt(question, "stop", err=True).strip().lower()
    for choice in ("recompute", "keep"):
        if answer and choice.startswith(answer):
            return choice == "keep"
    raise InputError("the store is left as it is")


def _handle_signals() -> threading.Event:
    """USR1 asks to save and stop. TERM, as from scancel, ends the run as Ctrl-C does."""
    stop = threading.Event()

    def interrupt(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # let the tidying finish
        raise KeyboardInterrupt

    if hasattr(signal, "SIGUSR1"):
        signal.signal(signal.SIGUSR1, lambda *_: stop.set())
    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    return stop


def _share(given: str | None) -> tuple[int, int] | None:
    match = re.fullmatch(r"(\d+)/(\d+)", given or "")
    if given is not None and not (match and int(match[1]) < int(match[2])):
        raise InputError(f"--share {given}: write I/N with I from 0 to N - 1, as in --share 0/4")
    return (int(match[1]), int(match[2])) if match else None


def submit(
    experiment: options.ExperimentName,
    out: options.Out = None,
    reps: options.Reps = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    recompute: options.Recompute = False,
    keep: options.Keep = False,
    retry_failed: options.RetryFailed = False,
    redo: options.Redo = None,
    site: options.SiteName = None,
    workers: Annotated[int | None, count("The most workers in worker jobs. Default 16.")] = None,
    nodes: Annotated[int | None, count("Take one allocation of N nodes instead.")] = None,
    array: Annotated[int | None, count("Run N independent array tasks instead.")] = None,
    cores: Annotated[int | None, count("CPUs in each job, node or task. Default 1.")] = None,
    account: Annotated[str | None, text("NAME", "The account to charge.")] = None,
    partition: Annotated[str | None, text("NAME", "The partition.")] = None,
    walltime: Annotated[str | None, text("TIME", "Of each job. Default 01:00:00.")] = None,
    memory: Annotated[str | None, text("SIZE", "For each core, as in 1G.")] = None,
    slurm: options.SiteSettings = None,
    dry_run: Annotated[
        bool, flag("--dry-run", "Print the script, the CPU hours and the size.")
    ] = False,
    wait: Annotated[bool, flag("--wait", "Follow the job, and exit with its outcome.")] = False,
) -> None:
    """Submit an experiment to Slurm."""
    from mcsim.common.progress import Progress
    from mcsim.driver.prepare_store import prepare_store
    from mcsim.driver.submit import submission
    from mcsim.driver.submit.cost_estimate import estimate_lines
    from mcsim.engine.cluster.script import sbatch_script
    from mcsim.engine.cluster.site import read_site
    from mcsim.engine.store.revisions import RerunRequest
    from mcsim.engine.store.run_notes import run_folder
    from mcsim.experiment.checked import read_experiment

    if sum(map(bool, (workers, nodes, array))) > 1:
        raise InputError(
            "--workers, --nodes and --array are three ways to run. Choose one; --cores sets the "
            "workers in each node or task"
        )
    flags = {"workers": workers, "nodes": nodes, "cores": cores, "account": account}
    flags |= {"partition": partition, "walltime": walltime, "memory": memory}
    profile = read_site(site, options.overrides(slurm, **flags))
    checked = read_experiment(experiment, options.overrides(settings, reps=reps, seed=seed))
    path, progress = out or Path(f"{checked.name}.zarr"), Progress()
    # Refuse now what the job would refuse after hours in the queue.
    request = RerunRequest(recompute, retry_failed, redo or [], keep=keep)
    store, copies = (
        prepare_store(checked, path, request, may_compute=False),
        submission.submitted_folder(path),
    )
    arguments = [[checked.source], ["--out", str(path.resolve())]]
    arguments += [
        [f"--{k}", str(v)] for k, v in {"reps": reps, "seed": seed}.items() if v is not None
    ]
    arguments += [["--set", each] for each in settings or ()]
    arguments += [[f"--redo={method}"] for method in redo or ()]
    switches = {"--recompute": recompute, "--keep": keep, "--retry-failed": retry_failed}
    arguments += [[switch] for switch, is_given in switches.items() if is_given]
    if not dry_run:
        arguments.append(["--submitted", str(copies)])
    script = sbatch_script(checked.name, arguments, path, run_folder(path) / "logs", profile, array)
    if dry_run:
        print(script, end="", flush=True)
        for line in estimate_lines(checked, store):
            print("#", *line.split())  # a line break in a user's message would end the comment
        return
    job = submission.submit(script, checked, path, copies)
    print(job.number, flush=True)
    progress.log(f"Submitted job {job.number}. Follow it with: mcsim status {path}")
    if wait:
        submission.follow(job, checked, path, progress)


def status(
    store: options.StorePath,
    as_json: Annotated[bool, flag("--json", "Print JSON, for scripts.")] = False,
) -> None:
    """Show a store's progress, failures and Slurm jobs."""
    from mcsim.driver.status.collect import status_of
    from mcsim.driver.status.text import status_lines

    found = status_of(store)
    print(json.dumps(found, indent=2) if as_json else "\n".join(status_lines(found)))
