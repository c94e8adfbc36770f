"""The commands that send a study to Slurm and end its jobs: `mcsim submit` and `cancel`.

`submit` writes an sbatch script that calls `mcsim run`. The script spells out the flags of `run`,
so renaming one also means changing this module, `mcsim.driver.submit.submission` and
`mcsim.engine.cluster.script`.

docs/glossary.md defines experiment, study, store, worker, job and array task.
"""

from pathlib import Path
from typing import Annotated

from mcsim.cli import options
from mcsim.cli.options import count, flag, text


def submit(
    experiment: options.ExperimentName,
    out: options.Out = None,
    reps: options.Reps = None,
    seed: options.Seed = None,
    threads: options.Threads = None,
    settings: options.Settings = None,
    recompute: options.Recompute = False,
    keep: options.Keep = False,
    retry_failed: options.RetryFailed = False,
    redo: options.Redo = None,
    site: options.SiteName = None,
    workers: Annotated[
        int | None, count("Submit worker jobs for up to N workers. Default 16.")
    ] = None,
    nodes: Annotated[int | None, count("Use one allocation of N nodes, not worker jobs.")] = None,
    array: Annotated[int | None, count("Use N independent array tasks, not worker jobs.")] = None,
    cores: Annotated[int | None, count("CPUs in each job, node or task. Default 1.")] = None,
    account: Annotated[str | None, text("NAME", "The account to charge.")] = None,
    partition: Annotated[str | None, text("NAME", "The partition.")] = None,
    walltime: Annotated[
        str | None, text("TIME", "The time limit of each job. Default 01:00:00.")
    ] = None,
    memory: Annotated[str | None, text("SIZE", "The memory for each worker, as in 1G.")] = None,
    slurm: options.SiteSettings = None,
    dry_run: Annotated[
        bool, flag("--dry-run", "Only print the script, the CPU hours and the store's size.")
    ] = False,
    wait: Annotated[bool, flag("--wait", "Follow the job, and exit with its outcome.")] = False,
) -> None:
    """Submit an experiment to Slurm."""
    from mcsim.common.progress import Progress
    from mcsim.driver.submit.cost_estimate import estimate_lines
    from mcsim.driver.submit.submission import Submission, check_one_way
    from mcsim.engine.cluster.site import read_site
    from mcsim.engine.store.revisions import RerunRequest
    from mcsim.experiment.checked import read_experiment

    check_one_way(workers, nodes, array)
    site_overrides = options.overrides(
        slurm,
        workers=workers,
        nodes=nodes,
        cores=cores,
        account=account,
        partition=partition,
        walltime=walltime,
        memory=memory,
    )
    profile = read_site(site, site_overrides)
    numbers = {"reps": reps, "seed": seed, "threads": threads}
    checked = read_experiment(experiment, options.overrides(settings, **numbers))
    flags = [[f"--{key}", str(value)] for key, value in numbers.items() if value is not None]
    flags += [["--set", setting] for setting in settings or ()]
    request = RerunRequest(recompute, retry_failed, redo or [], keep=keep)
    path = out or Path(f"{checked.name}.zarr")
    submission = Submission(checked, path, request, profile, array, flags)

    if dry_run:
        store = submission.plan()
        print(submission.script(copies_folder=None), end="", flush=True)
        for line in estimate_lines(checked, store):
            # Print a shell comment, so that the output remains a valid script. `split` removes any
            # line breaks in a quoted error message, which would end the comment.
            print("#", *line.split())
        return
    progress = Progress()
    if job := submission.submit(progress):
        print(job.number, flush=True)
        submission.follow(job, wait, progress)


def cancel(store: options.StorePath) -> None:
    """End all Slurm jobs of a store, and keep its results so far."""
    from mcsim.driver.submit.cancelling import cancel_store

    cancel_store(store, print)
