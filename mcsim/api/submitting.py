"""`mcsim.submit`, which sends an experiment to Slurm.

A *store* is the folder that holds a study's results, and a *site profile* holds the settings for
one cluster. See docs/glossary.md.
"""

import inspect
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

from mcsim.api.running import merge_settings, requested_results, rerun_request
from mcsim.common.progress import Progress
from mcsim.common.spec_files import suggestion
from mcsim.common.types import Keys, UserValue
from mcsim.engine.cluster.site import Site, read_site
from mcsim.errors import InputError
from mcsim.experiment.experiment import Experiment, KeysArgument, check_experiment

if TYPE_CHECKING:
    import xarray


def submit(
    experiment: Experiment | str | Path,
    out: str | Path,
    *,
    wait: bool = False,
    reps: int | None = None,
    seed: int | None = None,
    set: KeysArgument | None = None,
    threads: int | None = None,
    recompute: bool = False,
    keep: bool = False,
    retry_failed: bool = False,
    redo: str | Sequence[str] = (),
    progress: bool = True,
    site: str | Path | None = None,
    array: int | None = None,
    **site_keys: UserValue,
) -> "xarray.Dataset | str | None":
    """Have a Slurm job compute the replications that a store lacks.

    The job gets the experiment's functions, objects and files as they are now, and does not run
    your script. So you can go on editing, or close the notebook. It requeues itself at each
    walltime until the store is complete, and gives the same results as `run`.

    Parameters
    ----------
    experiment : Experiment, str or Path
        An `Experiment`, the name of a bundled one such as "dickey-fuller", or a TOML file.
    out : str or Path
        The store, a folder such as "study.zarr". The compute nodes must see it.
    wait : bool, default False
        Whether to follow the job to its end, and return the results. Interrupting the wait leaves
        the job running. The shell command `mcsim cancel STORE` ends it.
    reps, seed, set, threads : optional
        Overrides of the experiment's keys, as in `run`.
    recompute, keep, retry_failed, redo : optional
        What to do with the results that the store already has, as in `run`.
    progress : bool, default True
        Whether to show progress and messages on standard error.
    site : str or Path, optional
        A site profile: the name of a bundled one, or a TOML file.
    array : int, optional
        Use this many independent array tasks, in place of `workers` or `nodes`.
    **site_keys
        Any key of a site profile, which overrides `site`. The usual ones are `account`,
        `partition`, `walltime`, `memory` (for each worker), and `workers` (in worker jobs, by
        default 16) or `nodes` (in one allocation), with `cores` in each job or node.

    Returns
    -------
    str, None or xarray.Dataset
        The job's number, or None if the store is complete and so no job was submitted. With `wait`,
        the results as `run` returns them.

    Raises
    ------
    InputError
        If the experiment or an argument is invalid or does not fit the store, if another job works
        on the store, or if this machine has no Slurm.
    RunError
        If Slurm refuses the job. With `wait`, also if the job can never start, or ends without
        completing the store.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Experiment(
    ...     simulate=lambda rng, n: rng.normal(size=n),
    ...     analyse=lambda x: {"b": x.mean()},
    ...     grid={"n": [25, 100]},
    ... )
    >>> mcsim.submit(study, "study.zarr", workers=64, walltime="04:00:00")  # doctest: +SKIP
    '4711'
    >>> results = mcsim.load("study.zarr")  # doctest: +SKIP
    """
    from mcsim.driver.submit.submission import Submission, check_one_way

    _check_arguments(out, array, site_keys)
    check_one_way(site_keys.get("workers"), site_keys.get("nodes"), array)
    profile = read_site(str(site) if site else None, site_keys)
    settings = merge_settings(set, reps=reps, seed=seed, threads=threads)
    checked = check_experiment(experiment, settings)
    path = Path(out).expanduser()
    request = rerun_request(recompute, keep, retry_failed, redo)
    submission = Submission(checked, path, request, profile, array)
    messages = Progress(progress)
    job = submission.submit(messages)
    if job:
        submission.follow(job, wait, messages)
    if wait:
        return requested_results(checked, path)
    return job.number if job else None


def _check_arguments(out: object, array: object, site_keys: Keys) -> None:
    if not out:
        raise InputError('out: name the folder for the results, such as "study.zarr"')
    is_count = isinstance(array, Integral) and not isinstance(array, bool) and int(array) > 0
    if not (array is None or is_count):
        raise InputError(f"array: give the number of tasks, 1 or more, not {array!r:.60}")
    *arguments, _ = inspect.signature(submit).parameters  # the last one is `site_keys`
    for key in site_keys:
        if key not in Site.model_fields:
            known = [*arguments, *Site.model_fields]
            raise InputError(f"{key}: unknown key. {suggestion(key, known)}")
