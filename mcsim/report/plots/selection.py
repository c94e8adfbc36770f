"""Which plots a store gets: each summary, the differences of close methods, and distributions."""

import html
from statistics import median_low
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.report.grouping import groups
from mcsim.report.plots.distributions import plain_name, plot_distribution, wanted_distributions
from mcsim.report.plots.drawing import Plot, embedded, plot_style
from mcsim.report.plots.intervals import plot_intervals, suits_log
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.batches import Results
from mcsim.report.summaries.frame import TARGET, EstimateFrame, summarise_results

CLOSE_SHARE = 0.03  # of a plot's range. Lines that are nearer than this look like one
FAR = 10  # a method whose differences are so many times the others' would flatten those


class Plots(dict[str, Plot]):
    """matplotlib figures by name. A notebook shows them all."""

    def _repr_html_(self) -> str:
        return "".join(
            f'<img alt="{html.escape(plot.get_suptitle())}" src="{embedded(plot)}">'
            for plot in self.values()
        )


class _Rivals(NamedTuple):
    reference: str
    others: list[str]
    are_hidden: bool  # in the plot of their own figures


def plots_of(results: Results, figures: EstimateFrame) -> Plots:
    """`figures` are those of `results`."""
    shown, plots = figures.shown, Plots()
    wanted = shown.figure.summaries or list(shown.summaries)
    with plot_style(), np.errstate(all="ignore"):
        frames = {each["metric"]: part for each, part in groups(_drawable(figures), ["metric"])}
        for metric in (name for name in wanted if name in frames):
            plots |= _plots_of_summary(results, figures, metric, frames[metric])
        for of, truth in wanted_distributions(shown).items():
            if plot := plot_distribution(results, shown, of, truth):
                plots[f"{plain_name(of)}-distribution"] = plot
    return plots


def _drawable(figures: EstimateFrame) -> pd.DataFrame:
    """The rows of the summaries that have a finite figure."""
    frame = figures.in_panels()
    frame["mcse"] = frame["mcse"].where(np.isfinite(frame["mcse"]))
    return frame[np.isfinite(frame["value"]).groupby(frame["metric"]).transform("any").astype(bool)]


def _plots_of_summary(
    results: Results, figures: EstimateFrame, metric: str, frame: pd.DataFrame
) -> dict[str, Plot]:
    shown, methods = figures.shown, results.manifest.methods
    summary, own = shown.summaries[metric], {metric: plot_intervals(figures, frame, methods)}
    rivals = _rivals(figures, frame[np.isfinite(frame["value"])], summary)
    if rivals is None:
        return own
    alone = shown.model_copy(update={"summaries": {metric: summary}})
    paired = summarise_results(results, alone, rivals.reference)
    part = _drawable(paired)
    part = part[part["method"].isin(rivals.others)]
    if not np.isfinite(part["value"]).any():
        return own
    far = [m for m in frame["method"].unique() if m not in (rivals.reference, *rivals.others)]
    remark = f"without {', '.join(far)}" if far else ""
    differences = {f"{metric}-differences": plot_intervals(paired, part, methods, remark)}
    return differences | own if rivals.are_hidden else own | differences


def _rivals(figures: EstimateFrame, frame: pd.DataFrame, summary: SummarySpec) -> _Rivals | None:
    """The methods that lie close, and the best of them. Their own intervals cannot rank them."""
    if summary.subtracts or frame["method"].nunique() < 2:
        return None
    place = pd.Series(0, frame.index)
    for number, (_, rows) in enumerate(groups(frame, figures.factors + figures.dims)):
        place[rows.index] = number
    wide = frame.assign(__place=place).pivot(index="__place", columns="method")
    values, errors, targets = (wide[key].astype(float) for key in ("value", "mcse", TARGET))
    methods = list(frame["method"].unique())
    badness = (values - targets).abs() if summary.best_is_nearest else values
    if suits_log(frame, summary):
        values, errors = np.log(values), errors / values
    least = CLOSE_SHARE * (values.max(axis=None) - values.min(axis=None))

    def gap(a: str, b: str) -> pd.Series:
        return (values[a] - values[b]).abs().dropna()

    def is_close(a: str, b: str) -> bool:
        overlap = (1.96 * (errors[a] + errors[b])).fillna(0)[gap(a, b).index]
        differs = gap(a, b).max() > 1e-9 * values[a].abs().max()  # by more than rounding
        return bool(differs and (gap(a, b) < np.maximum(overlap, least)).mean() > 2 / 3)

    close = {a: [b for b in methods if is_close(a, b)] for a in methods}
    sign = {None: 0, "highest": -1}.get(summary.best, 1)
    reference = max(methods, key=lambda m: (len(close[m]), -sign * badness[m].mean()))
    others = close[reference]
    if (asked := figures.shown.figure.against or "") in methods:
        reference, others = asked, [each for each in methods if gap(asked, each).any()]
    if not others:
        return None
    gaps = {each: gap(reference, each).max() for each in others}
    others = [each for each in others if gaps[each] < FAR * median_low(gaps.values())]
    are_hidden = any(gap(reference, each).median() < least for each in others)
    return _Rivals(reference, others, are_hidden)
