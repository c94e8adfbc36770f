"""`mcsim.run` and `mcsim.replay`, which compute an experiment's replications.

A *store* is the folder that holds a study's results. A *factor* is a setting that varies, such as
`n`, its values are *levels*, and a *cell* is one combination of levels. See docs/glossary.md.
"""

import os
import signal
import tempfile
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from signal import SIG_DFL
from typing import TYPE_CHECKING

from mcsim.common.labelled import LabelledArray
from mcsim.common.progress import Progress
from mcsim.common.types import Keys, UserValue
from mcsim.driver.replay.replay import replaying
from mcsim.driver.run.run import Run
from mcsim.engine.cluster.slurm import current_job
from mcsim.engine.cluster.worker_source import WorkerSource
from mcsim.engine.store.revisions import RerunRequest
from mcsim.errors import RunError, Stopped
from mcsim.experiment.checked import CheckedExperiment
from mcsim.experiment.experiment import Experiment, KeysArgument, check_experiment

if TYPE_CHECKING:
    import xarray
    from distributed import Client

    from mcsim.report.prepare import SummaryFunctions

# For each live dataset that `run` has returned, by its id: the functions of the experiment's
# summaries. They are kept here because a dataset that held functions could not be saved.
SUMMARY_FUNCTIONS: "dict[int, SummaryFunctions]" = {}


def run(
    experiment: Experiment | str | Path,
    out: str | Path | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    set: KeysArgument | None = None,
    workers: int | None = None,
    threads: int | None = None,
    client: "Client | str | None" = None,
    recompute: bool = False,
    keep: bool = False,
    retry_failed: bool = False,
    redo: str | Sequence[str] = (),
    progress: bool = True,
) -> "xarray.Dataset":
    """Compute the replications that a store lacks, and return the experiment's results.

    A run on an existing store resumes it, or adds replications, levels or methods to it. A
    replication that raises an exception is recorded as failed, and the run continues.

    The run computes a few replications a second time. It warns if one cannot be reproduced, and
    treats stored results that differ like changed code.

    Parameters
    ----------
    experiment : Experiment, str or Path
        An `Experiment`, the name of a bundled one such as "dickey-fuller", or a TOML file.
    out : str or Path, optional
        The store, a folder such as "study.zarr". Without it, no store is kept.
    reps : int, optional
        The number of replications in every cell. It overrides the experiment's `reps`.
    seed : int, optional
        Overrides the experiment's `seed`.
    set : dict, optional
        Overrides of the experiment's keys, by dotted name, as in {"forecast.taus": [0.5]}. A
        factor or parameter needs only its name, as in {"n": [50, 100]}.
    workers : int, optional
        The number of local processes. By default there is one for every `threads` CPUs.
    threads : int, optional
        Overrides the experiment's `threads`, the number of CPUs for each worker.
    client : distributed.Client or str, optional
        A Dask client or its scheduler's address, in place of `workers`.
    recompute : bool, default False
        If code has changed since the store was written, compute the affected results again.
    keep : bool, default False
        If code has changed, keep the stored results anyway. Without `recompute` or `keep`,
        changed code raises `InputError`.
    retry_failed : bool, default False
        Compute the results that failed again.
    redo : str or sequence of str, default ()
        Methods whose results are all discarded and computed again.
    progress : bool, default True
        Whether to show progress and messages on standard error.

    Returns
    -------
    xarray.Dataset
        The levels, replications and methods that were asked for. Each result has the dimensions
        (*factors, replication, methods), followed by any dimensions of its own, and is NaN where
        the method failed. `load` describes the variables `status` and `message`. Select with
        `methods=` in the plural, because `method=` is an option of xarray's `sel`.

    Raises
    ------
    InputError
        If the experiment or an argument is invalid, or does not fit the store.
    RunError
        If the run cannot finish, as when every replication fails or replications repeat each other.
        In a Slurm job, also after SIGUSR1, at which the run saves its results. See `submit`.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Experiment(
    ...     simulate=lambda rng, n: rng.normal(size=n),
    ...     analyse=lambda x: {"b": x.mean()},
    ...     grid={"n": [25, 100]},
    ... )
    >>> results = mcsim.run(study, reps=50)
    >>> dict(results["b"].sizes)
    {'n': 2, 'replication': 50, 'methods': 1}
    >>> results["b"].sel(methods="analyse").std("replication").values.round(1)  # 1/√n
    array([0.2, 0.1])
    """
    checked = check_experiment(
        experiment, merge_settings(set, reps=reps, seed=seed, threads=threads)
    )
    source = WorkerSource(workers=workers, client=client)
    request = rerun_request(recompute, keep, retry_failed, redo)
    with tempfile.TemporaryDirectory(prefix="mcsim-") as scratch:
        path = Path(out).expanduser() if out else Path(scratch, f"{checked.name}.zarr")
        try:
            with _stop_at_walltime_signal() as stop:
                Run(checked, path, source, Progress(progress), request, stop=stop).execute()
        except Stopped:
            saved = f"What is done is saved in {path}" if out else "Without `out`, nothing is saved"
            raise RunError(
                f"the Slurm job was sent SIGUSR1, as before its walltime ends. {saved}. Call "
                "mcsim.submit in place of mcsim.run, and the study goes on over several walltimes"
            ) from None
        # A scratch store is about to be deleted, so its results must be read now.
        return requested_results(checked, path, in_memory=not out)


@contextmanager
def _stop_at_walltime_signal() -> Iterator[threading.Event]:
    """Yield an event that SIGUSR1 sets, if that signal would otherwise kill a Slurm job."""
    stop = threading.Event()
    is_main_thread = threading.current_thread() is threading.main_thread()
    number = getattr(signal, "SIGUSR1", None)  # Windows has no such signal
    with ExitStack() as stack:
        if number and is_main_thread and current_job() and signal.getsignal(number) == SIG_DFL:
            signal.signal(number, lambda *_: stop.set())
            stack.callback(signal.signal, number, SIG_DFL)
        yield stop


def rerun_request(
    recompute: bool, keep: bool, retry_failed: bool, redo: str | Sequence[str]
) -> RerunRequest:
    """Return what the arguments of these names ask to be done with a store's results."""
    methods_to_redo = [redo] if isinstance(redo, str) else list(redo)
    return RerunRequest(recompute, retry_failed, methods_to_redo, keep=keep)


def requested_results(
    checked: CheckedExperiment, path: Path, in_memory: bool = False
) -> "xarray.Dataset":
    """Return those of a store's results that an experiment asks for."""
    from mcsim.engine.store.dataset import open_dataset, select_requested

    dataset = open_dataset(path, in_memory=in_memory)
    dataset = select_requested(dataset, checked.grid, checked.methods)
    SUMMARY_FUNCTIONS[id(dataset)] = {
        name: summary.function
        for name, summary in checked.spec.summaries.items()
        if callable(summary.function)
    }
    # Remove the entry when the dataset is garbage-collected, since Python may then reuse its id.
    weakref.finalize(dataset, SUMMARY_FUNCTIONS.pop, id(dataset))
    return dataset


def replay(
    experiment: Experiment | str | Path,
    replication: int,
    cell: KeysArgument | None = None,
    *,
    method: str | None = None,
    seed: int | None = None,
    set: KeysArgument | None = None,
) -> tuple[UserValue, dict[str, dict[str, UserValue]]]:
    """Run one replication in this process, with the random numbers that it has in a run.

    No exception is caught, so a debugger can stop in your code. Replaying a store runs the code
    that it records, so replay only stores that you trust.

    Parameters
    ----------
    experiment : Experiment, str or Path
        An `Experiment`, the name of a bundled one, a TOML file, or a store.
    replication : int
        The replication's number, counted from 0.
    cell : dict, optional
        Levels by factor, as in {"n": 100}. They must identify exactly one cell.
    method : str, optional
        The only method to run. By default all methods run.
    seed : int, optional
        Overrides the experiment's `seed`.
    set : dict, optional
        Overrides of the experiment's keys, by dotted name, as in {"forecast.taus": [0.5]}. A
        factor or parameter needs only its name, as in {"n": [50, 100]}.

    Returns
    -------
    data : object
        What the simulation returned.
    results : dict of dicts
        The results, by method and then by name. A labelled result is an `xarray.DataArray`.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Experiment(
    ...     simulate=lambda rng, n: rng.integers(1, 7, n),
    ...     methods={"dice": lambda x: {"total": x.sum()}},
    ...     grid={"n": [3, 10]},
    ... )
    >>> data, results = mcsim.replay(study, 7, {"n": 3})
    >>> print(data, results["dice"]["total"])
    [6 2 5] 13
    """
    if not isinstance(experiment, Experiment):
        experiment = os.path.expanduser(experiment)
    settings = merge_settings(set, seed=seed)
    levels: Keys = {**(cell or {})}
    with replaying(experiment, settings, replication, levels, method) as replayed:
        results = {name: replayed.results(name) for name in replayed.methods}
        data = replayed.data()
    return data, {name: _with_data_arrays(by_name) for name, by_name in results.items()}


def merge_settings(settings: KeysArgument | None, **arguments: int | None) -> Keys:
    """Return the settings from `set`, plus those `arguments` (such as `seed`) that are not None."""
    given = {key: value for key, value in arguments.items() if value is not None}
    return {**(settings or {}), **given}


def _with_data_arrays(results: Mapping[str, UserValue]) -> dict[str, UserValue]:
    """Return one method's results, with an `xarray.DataArray` for each `LabelledArray`."""
    import xarray

    converted = dict(results)
    for name, value in results.items():
        if isinstance(value, LabelledArray):
            converted[name] = xarray.DataArray(value.values, value.axes)
    return converted
