"""Deciding which plots a report has, and calling the modules that draw them.

Each summary has a plot. If methods are so close that their own intervals cannot rank them, a second
plot shows their *paired differences*: each method's estimate minus that of a reference method, from
the same replications. The histograms of results come last. docs/glossary.md defines method, result,
summary and estimate.
"""

import html
from statistics import median_low
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.report.grouping import groups
from mcsim.report.plots.distributions import operand_name, plot_distribution, wanted_distributions
from mcsim.report.plots.drawing import Plot, as_data_url, plot_style
from mcsim.report.plots.intervals import plot_intervals, suits_log_scale
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.batches import ResultSource
from mcsim.report.summaries.frame import TARGET, EstimateFrame, summarise_results

# Two lines look like one if the distance between them is under this fraction of the plot's range.
CLOSE_FRACTION = 0.03
# A method is left out of a plot of differences if its largest difference is this many times that of
# the median method. Its line would flatten the other lines.
FAR_RATIO = 10


class Plots(dict[str, Plot]):
    """A dict of matplotlib figures by name, all of which a notebook shows."""

    def _repr_html_(self) -> str:
        return "".join(
            f'<img alt="{html.escape(plot.get_suptitle())}" src="{as_data_url(plot)}">'
            for plot in self.values()
        )


class _CloseMethods(NamedTuple):
    """The methods in a plot of differences: `reference` is subtracted from each of the `others`."""

    reference: str
    others: list[str]
    lines_coincide: bool  # whether the summary's own plot hides one line behind another


def plots_of(results: ResultSource, estimates: EstimateFrame) -> Plots:
    """Return all plots of a report. `estimates` must have been computed from `results`."""
    spec = estimates.spec
    plots = Plots()
    with plot_style(), np.errstate(all="ignore"):
        by_summary = groups(_drawable_rows(estimates), ["metric"])
        frames = {labels["metric"]: frame for labels, frame in by_summary}
        for metric in spec.figure.summaries or spec.summaries:
            if metric in frames:
                plots.update(_plots_of_summary(results, estimates, metric, frames[metric]))
        for operand, truth in wanted_distributions(spec).items():
            if plot := plot_distribution(results, spec, operand, truth, estimates.selection):
                plots[f"{operand_name(operand)}-distribution"] = plot
    return plots


def _drawable_rows(estimates: EstimateFrame) -> pd.DataFrame:
    """Return the rows of every summary that has a finite estimate. Infinite errors become NaN."""
    frame = estimates.for_display()
    frame["mcse"] = frame["mcse"].where(np.isfinite(frame["mcse"]))
    has_finite_estimate = np.isfinite(frame["value"]).groupby(frame["metric"]).transform("any")
    return frame[has_finite_estimate.astype(bool)]


def _plots_of_summary(
    results: ResultSource, estimates: EstimateFrame, metric: str, frame: pd.DataFrame
) -> dict[str, Plot]:
    """Return a summary's plot and, if methods are close, the plot of their paired differences.

    The differences come first if the summary's own plot cannot tell the methods apart.
    """
    methods = results.manifest.methods
    summary = estimates.spec.summaries[metric]
    main_plot = {metric: plot_intervals(estimates, frame, methods)}
    close = _find_close_methods(estimates, frame[np.isfinite(frame["value"])], summary)
    if close is None:
        return main_plot
    spec = estimates.spec.model_copy(update={"summaries": {metric: summary}})
    selection = estimates.selection
    paired = summarise_results(results, spec, close.reference, selection).narrowed(selection)
    rows = _drawable_rows(paired)
    rows = rows[rows["method"].isin(close.others)]
    if not np.isfinite(rows["value"]).any():
        return main_plot
    included = [close.reference, *close.others]
    left_out = [method for method in frame["method"].unique() if method not in included]
    shown = ", ".join(map(estimates.display_names.of_name, left_out))
    remark = f"without {shown}" if left_out else ""
    differences = {f"{metric}-differences": plot_intervals(paired, rows, methods, remark)}
    return differences | main_plot if close.lines_coincide else main_plot | differences


def _find_close_methods(
    estimates: EstimateFrame, frame: pd.DataFrame, summary: SummarySpec
) -> _CloseMethods | None:
    """Return the methods whose paired differences are worth a plot, or None if there are none.

    The reference is the method that is close to the most others. A tie is won by the method with
    the best estimates. If `figure.against` names the reference, the other methods need only differ
    from it, and need not be close. A summary that is itself a paired difference has no such plot.
    """
    if summary.subtracts or frame["method"].nunique() < 2:
        return None
    methods = list(frame["method"].unique())
    values, errors, targets = _methods_as_columns(frame, estimates.factors + estimates.dims)
    scores = (values - targets).abs() if summary.best_is_nearest else values
    if suits_log_scale(frame, summary):  # measure distances as the plot shows them
        errors = errors / values  # the standard errors of the logs, by the delta method
        values = np.log(values)
    least_visible_gap = CLOSE_FRACTION * (values.max(axis=None) - values.min(axis=None))

    def gaps(a: str, b: str) -> pd.Series:
        return (values[a] - values[b]).abs().dropna()

    def are_close(a: str, b: str) -> bool:
        """Whether two lines differ, yet the lines or intervals overlap at over 2/3 of points."""
        # A method does not differ from itself, so it is never close to itself.
        gap = gaps(a, b)
        interval_reach = (1.96 * (errors[a] + errors[b])).fillna(0)[gap.index]
        differ = gap.max() > 1e-9 * values[a].abs().max()  # by more than rounding
        overlap = gap < np.maximum(interval_reach, least_visible_gap)
        return bool(differ and overlap.mean() > 2 / 3)

    close_to = {a: [b for b in methods if are_close(a, b)] for a in methods}
    # 1 if high scores are good, -1 if low ones are, and 0 if the summary does not say.
    direction = {"highest": 1, None: 0}.get(summary.best, -1)
    reference = max(
        methods, key=lambda method: (len(close_to[method]), direction * scores[method].mean())
    )
    others = close_to[reference]
    requested = estimates.spec.figure.against or ""
    if requested in methods:
        reference = requested
        others = [method for method in methods if gaps(reference, method).any()]
    if not others:
        return None
    largest_gaps = {method: gaps(reference, method).max() for method in others}
    limit = FAR_RATIO * median_low(largest_gaps.values())
    others = [method for method in others if largest_gaps[method] < limit]
    coincide = any(gaps(reference, method).median() < least_visible_gap for method in others)
    return _CloseMethods(reference, others, coincide)


def _methods_as_columns(frame: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    """Return the values, the standard errors and the targets, each with a column for each method.

    The three frames have a row for each point of the plot. A point is one combination of values in
    the columns `keys`, such as n=100, tau=0.5.
    """
    point = pd.Series(0, frame.index)
    for number, (_, rows) in enumerate(groups(frame, keys)):
        point[rows.index] = number
    wide = frame.assign(__point=point).pivot(index="__point", columns="method")
    return [wide[column].astype(float) for column in ("value", "mcse", TARGET)]
