"""The command that sends a study to Slurm: `mcsim submit`.

It writes an sbatch script that calls `mcsim run`. The script spells out the flags of `run`, so
renaming one of them also means changing this module and `mcsim.engine.cluster.script`.

docs/glossary.md defines experiment, study, store, worker, job and array task.
"""

from pathlib import Path
from typing import Annotated

from mcsim.cli import options
from mcsim.cli.options import count, flag, text
from mcsim.errors import InputError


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
    from mcsim.driver.store_plan import plan_store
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
    overrides = options.overrides(settings, reps=reps, seed=seed, threads=threads)
    checked = read_experiment(experiment, overrides)
    path = out or Path(f"{checked.name}.zarr")
    progress = Progress()

    # Refuse now what the job would refuse after hours in the queue. `plan_store` writes nothing.
    request = RerunRequest(recompute, retry_failed, redo or [], keep=keep)
    store = plan_store(checked, path, request)

    # The job's arguments for `mcsim run`. Each inner list becomes one line of the script.
    arguments = [[checked.source], ["--out", str(path.resolve())]]
    if reps is not None:
        arguments.append(["--reps", str(reps)])
    if seed is not None:
        arguments.append(["--seed", str(seed)])
    if threads is not None:
        arguments.append(["--threads", str(threads)])
    arguments += [["--set", setting] for setting in settings or ()]
    arguments += [[f"--redo={method}"] for method in redo or ()]
    switches = {"--recompute": recompute, "--keep": keep, "--retry-failed": retry_failed}
    arguments += [[switch] for switch, is_given in switches.items() if is_given]
    copies_folder = submission.new_copies_folder(path)
    if not dry_run:  # a dry run saves no copies, so its script must read the original files
        arguments.append(["--submitted", str(copies_folder)])
    logs = run_folder(path) / "logs"
    script = sbatch_script(
        checked.name, arguments, path, logs, profile, array, checked.spec.threads
    )

    if dry_run:
        print(script, end="", flush=True)
        for line in estimate_lines(checked, store):
            # Print a shell comment, so that the output remains a valid script. `split` removes any
            # line breaks in a quoted error message, which would end the comment.
            print("#", *line.split())
        return
    if not submission.needs_job(checked, store, request):
        submission.save_spec(checked, store)
        progress.log(
            f"{path} is complete, so no job is submitted. `mcsim verify` checks that today's code "
            "still gives its results."
        )
        return
    job = submission.submit(script, checked, path, copies_folder)
    print(job.number, flush=True)
    progress.log(f"Submitted job {job.number}. Follow it with: mcsim status {path}")
    if wait:
        submission.follow(job, checked, path, progress)
