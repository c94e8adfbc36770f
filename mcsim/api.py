"""The functions that `mcsim` exports."""

import os
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mcsim.common.labelled import LabelledArray
from mcsim.common.progress import Progress
from mcsim.driver.replay.replay import replaying
from mcsim.driver.run.run import Run
from mcsim.engine.cluster.worker_source import WorkerSource
from mcsim.engine.store.revisions import RerunRequest
from mcsim.engine.store.store import Store
from mcsim.errors import InputError
from mcsim.experiment.experiment import Experiment, resolve

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    import pandas
    import xarray
    from distributed import Client

    from mcsim.report.plots.drawing import Plot
    from mcsim.report.prepare import PreparedReport, SummaryFunctions
    from mcsim.report.tables.formats import Tables

    Results = str | Path | xarray.Dataset

# The summaries' functions, by the id of a dataset from `run`. With them it could not be saved.
_FUNCTIONS: "dict[int, SummaryFunctions]" = {}


def run(
    experiment: Experiment | str | Path,
    out: str | Path | None = None,
    *,
    reps: int | None = None,
    seed: int | None = None,
    set: dict[str, Any] | None = None,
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
    replication that raises an exception is recorded as failed, and the run goes on.

    Parameters
    ----------
    experiment : Experiment, str or Path
        An `Experiment`, the name of a bundled one such as "dickey-fuller", or a TOML file.
    out : str or Path, optional
        The store, a folder such as "study.zarr". Without it, no store is kept.
    reps : int, optional
        The replications in every cell, in place of the experiment's.
    seed : int, optional
        In place of the experiment's.
    set : dict, optional
        Values that replace the experiment's, by dotted key, as in {"forecast.taus": [0.5]}. A
        factor or parameter needs only its name, as in {"n": [50, 100]}.
    workers : int, optional
        The number of local processes. By default there is one per CPU.
    client : distributed.Client or str, optional
        A Dask client or its scheduler's address, in place of `workers`.
    recompute : bool, default False
        Replace the results of code that has changed since the store was written.
    keep : bool, default False
        Keep those results instead. With neither, changed code is refused.
    retry_failed : bool, default False
        Replace the results that failed.
    redo : str or sequence of str, default ()
        Methods whose results are all replaced.
    progress : bool, default True
        Whether to show progress and messages on standard error.

    Returns
    -------
    xarray.Dataset
        The levels, replications and methods that were asked for. Each result has the dimensions
        (*factors, replication, methods, *its own), with NaN where it failed. `load` describes the
        variables `status` and `message`. Select with `methods=`, since xarray takes `method=` for
        an option of its own.

    Raises
    ------
    InputError
        If the experiment or an argument is invalid, or does not fit the store.
    RunError
        If the run cannot finish, as when every replication fails.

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

    resolved = resolve(experiment, _settings(set, reps=reps, seed=seed))
    source = WorkerSource(workers=workers, client=client)
    methods = [redo] if isinstance(redo, str) else list(redo)
    request = RerunRequest(recompute, retry_failed, methods, keep=keep)
    with tempfile.TemporaryDirectory(prefix="mcsim-") as scratch:
        path = Path(out).expanduser() if out else Path(scratch, f"{resolved.name}.zarr")
        Run(resolved, path, source, Progress(progress), request).finish()
        dataset = open_dataset(path, in_memory=not out)
        dataset = select_requested(dataset, resolved.grid, resolved.methods)
    summaries = resolved.spec.summaries.items()
    _FUNCTIONS[id(dataset)] = {k: each.function for k, each in summaries if callable(each.function)}
    weakref.finalize(dataset, _FUNCTIONS.pop, id(dataset))
    return dataset


def load(store: str | Path) -> "xarray.Dataset":
    """Read a store's results, even if its run is under way or was cut short.

    It runs no code from the store. Damaged files are reported in a warning, and read as not run.

    Parameters
    ----------
    store : str or Path
        The folder that was `out` of a run.

    Returns
    -------
    xarray.Dataset
        Each result is a float array with the dimensions (*factors, replication, methods, *its own),
        and NaN for what failed or is not run. `status` and `message` have the dimensions
        (*factors, replication, methods). `status` is 0 for not run, 1 for done, 2 for done with a
        warning and 3 for failed, and `message` is the warning or exception. If over 1,000
        combinations of levels are no cell, one dimension `cell` replaces the factors. Above 500 MB,
        the values stay on disk as Dask arrays.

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
    store: "Results",
    summaries: dict[str, Any] | None = None,
    *,
    against: str | None = None,
    functions: bool = False,
) -> "pandas.DataFrame":
    """Summarise the results of each cell and method, with Monte Carlo standard errors.

    Replications that failed or gave NaN are left out, and counted out.

    Parameters
    ----------
    store : str, Path or xarray.Dataset
        A store, or what `run` or `load` returned. You may have selected from that, or added to it.
    summaries : dict of dicts, optional
        By name, in place of the experiment's own, which default to each result's mean. Each reads
        the result or expression "of", as in {"size": {"of": "= abs(b / se) > 1.96"}}, or else the
        result with its own name. Its "kind" is one of these, with its keys in parentheses:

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
        A method. The figures become paired differences from its figures. Standard deviations,
        quantiles and summaries that already compare or divide are left out.
    functions : bool, default False
        Whether to run those of the experiment's own summaries that are functions. Do so only for a
        store that you trust. Otherwise they are left out, with a warning.

    Returns
    -------
    pandas.DataFrame
        The rows of `mcsim tables --format csv`, one for each figure. The columns are the factors,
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
    with _presented(store, summaries, functions, {}) as view:
        return view.summarised(against).frame.infer_objects()


def tables(
    store: "Results",
    summaries: dict[str, Any] | None = None,
    *,
    against: str | None = None,
    functions: bool = False,
    **layout: object,
) -> "Tables":
    """Lay out the figures of `summarise` as the tables that `mcsim tables` prints.

    Parameters
    ----------
    store : str, Path or xarray.Dataset
        A store, or what `run` or `load` returned. You may have selected from that, or added to it.
    summaries : dict of dicts, optional
        In place of the experiment's own, as in `summarise`.
    against : str, optional
        A method. The figures become paired differences from its figures, as in `summarise`.
    functions : bool, default False
        Whether to run those of the experiment's own summaries that are functions. Do so only for a
        store that you trust. Otherwise they are left out, with a warning.
    **layout
        The keys below, which override those of the experiment's `table`.

    Other Parameters
    ----------------
    columns : str or list of str, optional
        What runs across, with a name for each level of headings: factors, dimensions, "method" or
        "metric". By default `tau`, or the last factor or dimension that is crossed with the others.
    rows : str or list of str, optional
        What goes down the side, likewise. By default the rest.
    split : str or list of str, optional
        Factors that get a table for each level.
    errors : {"beside", "below", "none"}, default "beside"
        Where the standard errors stand.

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

    with _presented(store, summaries, functions, {"table": layout}) as view:
        return Tables(arrange_tables(view.summarised(against)))


def plots(
    store: "Results",
    summaries: dict[str, Any] | None = None,
    *,
    against: str | None = None,
    functions: bool = False,
    **layout: object,
) -> "dict[str, Plot]":
    """Draw the plots of `mcsim report`: the summaries with their intervals, and distributions.

    Parameters
    ----------
    store : str, Path or xarray.Dataset
        A store, or what `run` or `load` returned. You may have selected from that, or added to it.
    summaries : dict of dicts, optional
        In place of the experiment's own, as in `summarise`. The experiment's `figure` is then
        ignored.
    against : str, optional
        The method from which paired differences are plotted too. By default it is the best of the
        methods that lie close, if any do.
    functions : bool, default False
        Whether to run those of the experiment's own summaries that are functions. Do so only for a
        store that you trust. Otherwise they are left out, with a warning.
    **layout
        The keys below, which override those of the experiment's `figure`.

    Other Parameters
    ----------------
    x : str, optional
        What runs along the x axis: a factor, a dimension or "method". By default `tau` or a long
        dimension, or else the numeric factor with the most levels.
    rows, columns : str or list of str, optional
        What the panels go by. By default the rest.
    log : bool, optional
        Whether the x axis is logarithmic. By default it is where the levels are geometric.
    share : bool, optional
        Whether all panels have one scale. By default they do where their sizes are alike.
    distributions : str or list of str, optional
        Results or expressions whose sampling distribution is plotted. By default those with a
        summary that has a truth, or is a standard deviation or quantile.

    Returns
    -------
    dict of matplotlib.figure.Figure
        By the names "SUMMARY", "SUMMARY-differences" and "RESULT-distribution". A notebook shows
        them all, and a figure's `savefig(path)` writes it to a file.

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

    layout |= {} if against is None else {"against": against}
    with _presented(store, summaries, functions, {"figure": layout}) as view:
        return plots_of(view.results, view.summarised())


def _presented(
    store: "Results", summaries: dict[str, Any] | None, functions: bool, layout: dict[str, Any]
) -> "AbstractContextManager[PreparedReport]":
    from mcsim.engine.store.from_dataset import DatasetResults
    from mcsim.report.prepare import prepare_report

    given = _FUNCTIONS.get(id(store), {}) if functions else None
    if isinstance(store, str | os.PathLike):
        return prepare_report(Store(Path(store).expanduser()), summaries, layout, given)
    if not hasattr(store, "data_vars"):
        raise InputError(
            f"give a store's path or the whole dataset of a run, not a {type(store).__name__}"
        )
    return prepare_report(DatasetResults(store), summaries, layout, given)


def replay(
    experiment: Experiment | str | Path,
    replication: int,
    cell: dict[str, Any] | None = None,
    *,
    method: str | None = None,
    seed: int | None = None,
    set: dict[str, Any] | None = None,
) -> tuple[Any, dict[str, dict[str, Any]]]:
    """Run one replication in this process, with the random numbers that it has in a run.

    No exception is caught, so a debugger can stop in your code. A store's replay runs the code of
    its study, so replay only stores that you trust.

    Parameters
    ----------
    experiment : Experiment, str or Path
        An `Experiment`, the name of a bundled one, a TOML file, or a store.
    replication : int
        Its number, from 0.
    cell : dict, optional
        Levels by factor, as in {"n": 100}. They must pick out one cell if there are several.
    method : str, optional
        The only method to run. By default all do.
    seed : int, optional
        In place of the experiment's.
    set : dict, optional
        Values that replace the experiment's, by dotted key, as in {"forecast.taus": [0.5]}. A
        factor or parameter needs only its name, as in {"n": [50, 100]}.

    Returns
    -------
    data : object
        What the simulation returned.
    results : dict of dicts
        By method, its results by name. A labelled result is an `xarray.DataArray`.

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
    with replaying(experiment, _settings(set, seed=seed), replication, cell or {}, method) as again:
        results = {name: again.results(name).items() for name in again.methods}
        data = again.data()
    return data, {name: {k: _shown(v) for k, v in each} for name, each in results.items()}


def _settings(given: dict[str, Any] | None, **keys: object) -> dict[str, Any]:
    return (given or {}) | {key: value for key, value in keys.items() if value is not None}


def _shown(value: object) -> Any:
    import xarray

    return xarray.DataArray(value.values, value.axes) if isinstance(value, LabelledArray) else value
