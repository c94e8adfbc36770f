"""`mcsim.summarise`, `mcsim.tables` and `mcsim.plots`, which show a study's estimates.

A *store* is the folder that holds a study's results. A *factor* is a setting that varies, such as
`n`, its values are *levels*, and a *cell* is one combination of levels. See docs/glossary.md.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from mcsim.api.reading import open_results
from mcsim.api.running import SUMMARY_FUNCTIONS
from mcsim.common.types import Keys
from mcsim.experiment.experiment import KeysArgument

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    import pandas

    from mcsim.api.reading import StoreOrDataset
    from mcsim.report.plots.drawing import Plot
    from mcsim.report.prepare import PreparedReport
    from mcsim.report.tables.formats import Tables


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
    from mcsim.report.prepare import prepare_report

    # Given None, `prepare_report` skips the summaries that are the user's functions. Given a dict,
    # even an empty one, it runs them.
    functions = SUMMARY_FUNCTIONS.get(id(store), {}) if may_run_functions else None
    if isinstance(summaries, Mapping):  # `prepare_report` refuses anything else
        summaries = dict(summaries)
    return prepare_report(open_results(store), summaries, layout, functions)
