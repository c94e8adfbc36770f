"""The functions that `mcsim` exports: run, load, summarise, tables, plots and replay.

Each is a thin layer over `driver` or `report`, as the commands in `cli` are. Modules that need
xarray, pandas or matplotlib are imported inside the functions that use them, to save start-up time.

A *store* is the folder that holds a study's results. A *factor* is a setting that varies, such as
`n`, its values are *levels*, and a *cell* is one combination of levels. See docs/glossary.md.
"""

import os
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mcsim.common.labelled import LabelledArray
from mcsim.common.progress import Progress
from mcsim.common.types import Keys, UserValue
from mcsim.driver.replay.replay import replaying
from mcsim.driver.run.run import Run
from mcsim.engine.cluster.worker_source import WorkerSource
from mcsim.engine.store.revisions import RerunRequest
from mcsim.engine.store.store import Store
from mcsim.errors import InputError
from mcsim.experiment.experiment import Experiment, KeysArgument, check_experiment

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    import pandas
    import xarray
    from distributed import Client

    from mcsim.report.plots.drawing import Plot
    from mcsim.report.prepare import PreparedReport, SummaryFunctions
    from mcsim.report.tables.formats import Tables

    StoreOrDataset = str | Path | xarray.Dataset

# For each live dataset that `run` has returned, by its id: the functions of the experiment's
# summaries. They are kept here because a dataset that held functions could not be saved.
_SUMMARY_FUNCTIONS: "dict[int, SummaryFunctions]" = {}


def run(
    experiment: Experiment | str | Path,
    out: str | Path | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    set: KeysArgument | None = None,
    workers: int | None = None,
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
        The number of local processes. By default there is one per CPU.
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
    from mcsim.engine.store.dataset import open_dataset, select_requested

    checked = check_experiment(experiment, _merge_settings(set, reps=reps, seed=seed))
    source = WorkerSource(workers=workers, client=client)
    methods_to_redo = [redo] if isinstance(redo, str) else list(redo)
    request = RerunRequest(recompute, retry_failed, methods_to_redo, keep=keep)
    with tempfile.TemporaryDirectory(prefix="mcsim-") as scratch:
        path = Path(out).expanduser() if out else Path(scratch, f"{checked.name}.zarr")
        Run(checked, path, source, Progress(progress), request).execute()
        dataset = open_dataset(path, in_memory=not out)  # a scratch store is about to be deleted
        dataset = select_requested(dataset, checked.grid, checked.methods)
    _SUMMARY_FUNCTIONS[id(dataset)] = {
        name: summary.function
        for name, summary in checked.spec.summaries.items()
        if callable(summary.function)
    }
    # Remove the entry when the dataset is garbage-collected, since Python may then reuse its id.
    weakref.finalize(dataset, _SUMMARY_FUNCTIONS.pop, id(dataset))
    return dataset


def load(store: str | Path) -> "xarray.Dataset":
    """Read a store's results, even if its run is under way or was cut short.

    It runs no code from the store. Damaged files are reported in a warning, and their replications
    count as not run.

    Parameters
    ----------
    store : str or Path
        The store's folder, which was given to `run` as `out`.

    Returns
    -------
    xarray.Dataset
        Each result is a float array with the dimensions (*factors, replication, methods), followed
        by any dimensions of its own. It is NaN where the method failed or has not run.

        `status` and `message` have the dimensions (*factors, replication, methods). `status` is 0
        for not run, 1 for done, 2 for done with a warning and 3 for failed. `message` is the
        warning or exception.

        If more than 1,000 combinations of levels are not cells of the study, a single dimension
        `cell` replaces the factors. Above 500 MB, the values stay on disk as Dask arrays.

    Raises
    ------
    InputError
        If there is no such store.

    Examples
    --------
    >>> import mcsim
    >>> die = mcsim.Experiment(simulate=lambda rng: rng.integers(1, 7), analyse=lambda x: {"b": x})
    >>> results = mcsim.run(die, "die.zarr", reps=5)
    >>> stored = mcsim.load("die.zarr")
    >>> stored["b"].equals(results["b"])
    True
    >>> stored["status"].sel(methods="analyse").values.tolist()
    [1, 1, 1, 1, 1]
    """
    from mcsim.engine.store.dataset import open_dataset

    return open_dataset(Path(store).expanduser())


def summarise(
    store: "StoreOrDataset",
    summaries: KeysArgument | None = None,
    *,
    against: str | None = None,
    functions: bool = False,
) -> "pandas.DataFrame":
    """Summarise the results of each cell and method, with Monte Carlo standard errors.

    Replications that failed or gave NaN are left out, and the column `reps` does not count them.

    Parameters
    ----------
    store : str, Path or xarray.Dataset
        A store's path, or a dataset from `run` or `load`. The dataset may be a selection, and may
        have variables that you added.
    summaries : dict of dicts, optional
        Summaries by name, in place of the experiment's. If neither gives any, each result's mean is
        shown. A summary's key "of" gives the result or expression to summarise, as in
        {"size": {"of": "= abs(b / se) > 1.96"}}. Without "of", it is the result that has the
        summary's name. The key "kind" is one of these, each with its further keys in parentheses:

        - "mean" (the default), "sd", "quantile" (q);
        - "bias", "median_bias", "mse", "rmse" (truth);
        - "model_se", "model_se_error" (se);
        - "coverage" (lower, upper, truth), "bias_eliminated_coverage" (lower, upper);
        - "rejection" (level, by default 0.05), the share of p-values up to the level;
        - "size_adjusted_power" (null, level, tail), where null is a dict of the factors' levels
          under the null hypothesis, and tail is "upper" (the default) or "lower";
        - "difference", "skill", "relative_precision" (against, a method);
        - "ratio" (against, over or both), "rmse_ratio" (truth, against);
        - "function" (function, error), which turns the replications' values into a number, with
          the error "bootstrap" (the default) or "jackknife".

        truth, se, lower, upper and over are results or expressions, and truth may be a number or a
        list. "title", "digits", "target" and "best" ("lowest", "highest" or "nearest" to the
        target) say how tables and plots show a summary.
    against : str, optional
        A method. Each estimate becomes the paired difference from that method's estimate. Standard
        deviations, quantiles and summaries that already compare or divide are left out.
    functions : bool, default False
        Whether to compute the experiment's summaries of the kind "function". They run code, so set
        this only for a store that you trust. By default they are left out, with a warning.

    Returns
    -------
    pandas.DataFrame
        The rows of `mcsim tables --format csv`, one for each estimate. The columns are the factors,
        the results' own dimensions, `method`, `metric` (the summary's name), `value`, `mcse` (its
        standard error) and `reps` (the replications behind it).

    Examples
    --------
    The RMSE of a mean is 1/√n, and that of a single draw is 1:

    >>> import mcsim
    >>> study = mcsim.Experiment(
    ...     simulate=lambda rng, n: rng.normal(size=n),
    ...     methods={"mean": lambda x: {"b": x.mean()}, "first": lambda x: {"b": x[0]}},
    ...     grid={"n": [25, 100]},
    ... )
    >>> results = mcsim.run(study, reps=50)
    >>> mcsim.summarise(results, {"rmse": {"kind": "rmse", "of": "b", "truth": 0}}).round(2)
         n method metric  value  mcse  reps
    0   25   mean   rmse   0.21  0.02    50
    1   25  first   rmse   1.00  0.10    50
    2  100   mean   rmse   0.10  0.01    50
    3  100  first   rmse   1.00  0.10    50
    """
    with _prepare_report(store, summaries, functions, layout={}) as report:
        estimates = report.summarised(against)
    estimates.warn_of_doubts()
    return estimates.frame.infer_objects()


def tables(
    store: "StoreOrDataset",
    summaries: KeysArgument | None = None,
    *,
    against: str | None = None,
    functions: bool = False,
    **layout: object,
) -> "Tables":
    """Lay out the estimates of `summarise` as the tables that `mcsim tables` prints.

    Parameters
    ----------
    store : str, Path or xarray.Dataset
        A store's path, or a dataset from `run` or `load`. The dataset may be a selection, and may
        have variables that you added.
    summaries : dict of dicts, optional
        Summaries in place of the experiment's, as in `summarise`.
    against : str, optional
        A method from which to show paired differences, as in `summarise`.
    functions : bool, default False
        Whether to compute the experiment's summaries of the kind "function". They run code, so set
        this only for a store that you trust. By default they are left out, with a warning.
    **layout
        The keys below, which override those of the experiment's `table`.

    Other Parameters
    ----------------
    columns : str or list of str, optional
        The factors or dimensions that form the columns, each with its own line of headings.
        "method" and "metric" (the summary's name) may be among them. By default `tau`, or else the
        last factor or dimension that is crossed with the others.
    rows : str or list of str, optional
        The factors or dimensions that form the rows. By default all that are not used elsewhere.
    split : str or list of str, optional
        Factors with a separate table for each level.
    errors : {"beside", "below", "none"}, default "beside"
        Where each standard error is printed, relative to its estimate.

    Returns
    -------
    Tables
        Print it, or let a notebook show it. `.to_latex(path)` and `.to_markdown(path)` export it.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Experiment(
    ...     simulate=lambda rng, n: rng.normal(size=n),
    ...     methods={"mean": lambda x: {"b": x.mean()}, "first": lambda x: {"b": x[0]}},
    ...     grid={"n": [25, 100]},
    ... )
    >>> results = mcsim.run(study, reps=50)
    >>> rmse = {"rmse": {"kind": "rmse", "of": "b", "truth": 0, "digits": 2}}
    >>> mcsim.tables(results, rmse, rows="n", columns="method")
    experiment
    -------------------------------
      n        mean        first
    -------------------------------
    rmse
      25   0.21 (0.02)  1.00 (0.10)
      100  0.10 (0.01)  1.00 (0.10)
    -------------------------------
    Monte Carlo standard errors in parentheses. Each figure rests on 50 replications.
    """
    from mcsim.report.tables.arrange import arrange_tables
    from mcsim.report.tables.formats import Tables

    with _prepare_report(store, summaries, functions, {"table": layout}) as report:
        return Tables(arrange_tables(report.summarised(against)))


def plots(
    store: "StoreOrDataset",
    summaries: KeysArgument | None = None,
    *,
    against: str | None = None,
    functions: bool = False,
    **layout: object,
) -> "dict[str, Plot]":
    """Draw the plots of `mcsim report`: the summaries with their intervals, and distributions.

    Parameters
    ----------
    store : str, Path or xarray.Dataset
        A store's path, or a dataset from `run` or `load`. The dataset may be a selection, and may
        have variables that you added.
    summaries : dict of dicts, optional
        Summaries in place of the experiment's, as in `summarise`. The experiment's `figure` is then
        ignored.
    against : str, optional
        A method from which paired differences are plotted as well. By default, if some methods'
        estimates are close together, the best of those methods is used.
    functions : bool, default False
        Whether to compute the experiment's summaries of the kind "function". They run code, so set
        this only for a store that you trust. By default they are left out, with a warning.
    **layout
        The keys below, which override those of the experiment's `figure`.

    Other Parameters
    ----------------
    x : str, optional
        The variable on the x axis: a factor, a dimension or "method". By default `tau` or a long
        dimension, or else the numeric factor with the most levels.
    rows, columns : str or list of str, optional
        The factors or dimensions with a row or a column of panels for each level. By default all
        that are not used elsewhere.
    log : bool, optional
        Whether the x axis is logarithmic. By default it is if the levels grow geometrically.
    share : bool, optional
        Whether all panels have one scale. By default they do if their values are of similar size.
    distributions : str or list of str, optional
        Results or expressions whose sampling distribution is plotted. By default, those that
        are summarised by a standard deviation, a quantile, or a kind that takes a "truth".

    Returns
    -------
    dict of matplotlib.figure.Figure
        The figures, named "SUMMARY", "SUMMARY-differences" or "RESULT-distribution". A notebook
        shows them all, and a figure's `savefig(path)` writes it to a file.

    Examples
    --------
    >>> import mcsim
    >>> study = mcsim.Experiment(
    ...     simulate=lambda rng, n: rng.normal(size=n),
    ...     analyse=lambda x: {"b": x.mean()},
    ...     grid={"n": [25, 100]},
    ... )
    >>> results = mcsim.run(study, reps=20)
    >>> figures = mcsim.plots(results, {"rmse": {"kind": "rmse", "of": "b", "truth": 0}}, x="n")
    >>> list(figures)
    ['rmse', 'b-distribution']
    >>> figures["rmse"].savefig("rmse.png")
    """
    from mcsim.report.plots.selection import plots_of

    if against is not None:
        layout["against"] = against
    with _prepare_report(store, summaries, functions, {"figure": layout}) as report:
        estimates = report.summarised()
        estimates.warn_of_doubts()
        return plots_of(report.results, estimates)


def _prepare_report(
    store: "StoreOrDataset", summaries: KeysArgument | None, may_run_functions: bool, layout: Keys
) -> "AbstractContextManager[PreparedReport]":
    """Open a store's path or a dataset for `summarise`, `tables` or `plots`."""
    from mcsim.engine.store.from_dataset import DatasetResults
    from mcsim.report.prepare import prepare_report

    # Given None, `prepare_report` skips the summaries that are the user's functions. Given a dict,
    # even an empty one, it runs them.
    functions = _SUMMARY_FUNCTIONS.get(id(store), {}) if may_run_functions else None
    if isinstance(summaries, Mapping):  # `prepare_report` refuses anything else
        summaries = dict(summaries)
    if isinstance(store, str | os.PathLike):
        return prepare_report(Store(Path(store).expanduser()), summaries, layout, functions)
    if not hasattr(store, "data_vars"):
        raise InputError(
            f"give a store's path or the whole dataset of a run, not a {type(store).__name__}"
        )
    return prepare_report(DatasetResults(store), summaries, layout, functions)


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
    settings = _merge_settings(set, seed=seed)
    levels: Keys = {**(cell or {})}
    with replaying(experiment, settings, replication, levels, method) as replayed:
        results = {name: replayed.results(name) for name in replayed.methods}
        data = replayed.data()
    return data, {name: _with_data_arrays(by_name) for name, by_name in results.items()}


def _merge_settings(settings: KeysArgument | None, **arguments: int | None) -> Keys:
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
