"""The plot of a result's sampling distribution: a histogram for each cell, method and entry.

The possible histograms are first listed in a frame, without reading any results. `facets` lays that
frame out in panels, and only the histograms that fit in the plot are then read.

An *operand* is the result or expression that is plotted, and its *truth* is the value it estimates.
An *entry* is one element of a result. docs/glossary.md defines cell, method and replication.
"""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from mcsim.common.expressions import is_expression
from mcsim.common.types import Json
from mcsim.report.grouping import groups, short_caption
from mcsim.report.plots.drawing import TARGET_LINE, Plot, round_ticks
from mcsim.report.plots.facets import Facets, LegendHandle, Panel, varying_keys
from mcsim.report.plots.styles import SeriesStyle
from mcsim.report.selection import Selection
from mcsim.report.spec import ReportSpec
from mcsim.report.summaries.batches import ResultSource, read_batches
from mcsim.report.summaries.formula import NotApplicable
from mcsim.report.summaries.frame import EstimateFrame
from mcsim.report.summaries.operands import AlignedOperands, CellContext, Operand
from mcsim.report.summaries.summariser import LabelledEstimate

MAX_REPS = 20_000  # the most replications that a histogram reads. More would not change its look
# The frame's column that numbers the histograms. No factor can have this name.
_HISTOGRAM = "__histogram"
_MARKED_BINS = 4  # the most markers on one histogram


class _HistogramSource(NamedTuple):
    """Where to read the values of one histogram."""

    operands: AlignedOperands  # the result and, if it has one, its truth
    entry: int  # an index into the flattened result


class _Place(NamedTuple):
    """The place of one histogram among those of its panel."""

    position: int  # from 0
    total: int
    has_legend: bool  # if not, the plot has nothing to tell apart, and needs no markers or dashes


@dataclass
class _HistogramData:
    """The finite values of one histogram, and the truth that it marks."""

    values: np.ndarray
    truth: float  # NaN unless there is a truth that is the same in all replications

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The range to show: the central 99% of the values, and the truth.

        Long tails are cut further, since they would leave no room for the middle.
        """
        shares = [0.005, 0.25, 0.75, 0.995]
        low, lower_quartile, upper_quartile, high = np.quantile(self.values, shares)
        # A tail ends 5 interquartile ranges beyond its quartile, unless the quartiles are equal.
        reach = 5 * (upper_quartile - lower_quartile) or np.inf
        ends = [max(low, lower_quartile - reach), min(high, upper_quartile + reach), self.truth]
        return np.nanmin(ends), np.nanmax(ends)


def wanted_distributions(spec: ReportSpec) -> dict[str, Json]:
    """Return the results or expressions to draw histograms of, each with its truth or None.

    `figure.distributions` may list them. The default is the operand `of` of each plotted summary
    that has a `truth`, or that is a standard deviation or a quantile.
    """
    plotted = spec.figure.summaries or spec.summaries
    truths: dict[str, Json] = {}
    default = []
    for name, summary in spec.summaries.items():
        operand = summary.operands(name).get("of")
        if not (operand and isinstance(operand, str)):
            continue
        has_truth = summary.truth is not None
        if has_truth:
            truths.setdefault(operand, summary.truth)
        if name in plotted and (has_truth or summary.definition.describes_distribution):
            default.append(operand)
    wanted = default if spec.figure.distributions is None else spec.figure.distributions
    return {operand: truths.get(operand) for operand in wanted}


def operand_name(operand: str) -> str:
    """Return a result's name as it is, or an expression without its equals sign."""
    return operand[1:].strip() if is_expression(operand) else operand


def plot_distribution(
    results: ResultSource, spec: ReportSpec, operand: str, truth: Json, selection: Selection
) -> Plot | None:
    """Plot the histograms of a result or an expression. Return None if it has no finite value."""
    listing, sources = _list_histograms(results, spec, operand, truth)
    listing = listing.narrowed(selection)
    frame = listing.for_display()
    if frame.empty:
        return None
    keys = [*listing.factors, *listing.dims, "method"]
    names = listing.display_names
    facets = Facets(
        frame, keys, spec.figure, results.manifest.methods, names, may_colour_other_keys=False
    )
    placed = {number for panel in facets.panels for number in panel.frame[_HISTOGRAM]}
    histograms = _read_histograms(results, {number: sources[number] for number in sorted(placed)})
    if not histograms:
        return None

    # Decide which panels share an x axis, and give those panels the same limits.
    sharing = facets.choose_sharing(lambda panels: _can_share_scale(panels, histograms))
    limits = {}  # by row and column
    for panels in facets.panels_by_scale(sharing):
        shared_limits = _common_limits(panels, histograms)
        limits.update({(panel.row, panel.column): shared_limits for panel in panels})
    height = facets.panel_height * 0.8 + 0.2
    canvas = facets.make_canvas(facets.panel_width, height, 0.4, sharex=sharing, sharey="none")

    is_discrete = all(_is_discrete(data.values) for data in histograms.values())
    series_handles: dict[str, LegendHandle] = {}
    truth_handle: dict[str, LegendHandle] = {}
    for ax, panel in zip(canvas.axes, facets.panels, strict=True):
        all_series = list(facets.series(panel))
        for position, series in enumerate(all_series):
            data = histograms.get(series.frame[_HISTOGRAM].iloc[0])
            if data is None:
                continue
            place = _Place(position, len(all_series), has_legend=bool(facets.colour_keys))
            if is_discrete:
                handle = _draw_bars(ax, data.values, series.style, place)
            else:
                panel_limits = limits[panel.row, panel.column]
                handle = _draw_histogram(ax, data.values, series.style, place, panel_limits)
            series_handles[series.name] = handle
            if np.isfinite(data.truth):
                truth_handle["truth"] = ax.axvline(data.truth, **TARGET_LINE)
        ax.xaxis.set_major_locator(round_ticks(facets.panel_width, is_discrete))
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    for ax in canvas.bottom_axes:
        ax.tick_params(labelbottom=True)

    varying = varying_keys(frame, keys)
    constant_keys = [key for key in keys if key not in varying and key != "method"]
    constant_labels, _ = next(groups(frame, constant_keys))
    remarks = [
        short_caption(constant_labels, names),
        "shares" if is_discrete else "densities, without the far tails",
        "the scales differ" if sharing != "all" else "",
        "not all is shown" if facets.is_truncated else "",
    ]
    legend = series_handles if facets.colour_keys else {}
    title = f"Sampling distribution of {names.of_name(operand_name(operand))}"
    has_dashes = bool(legend) and not is_discrete
    return canvas.finish(title, remarks, [*legend.items(), *truth_handle.items()], has_dashes)


def _list_histograms(
    results: ResultSource, spec: ReportSpec, operand: str, truth: Json
) -> tuple[EstimateFrame, list[_HistogramSource]]:
    """Return a frame with a row for each histogram that could be drawn, and their sources.

    The frame holds labels but no estimates. Its column `_HISTOGRAM` indexes the sources.
    """
    manifest = results.manifest
    sources = []
    rows_by_cell = []
    for number in range(len(manifest.cells)):
        cell = CellContext(manifest, number)
        rows = []
        for method, method_name in enumerate(manifest.methods):
            if manifest.layout.is_guess(number, method):  # the method has not succeeded here
                continue
            operands = [Operand("figure.distributions", operand, method)]
            if truth is not None:
                # The key must end in ".truth": `Operand.array_names` then prefers a parameter to a
                # result of the same name.
                operands.append(Operand("figure.distributions.truth", truth, method))
            with suppress(NotApplicable):
                aligned = AlignedOperands(cell, operands)
                for entry, entry_labels in enumerate(itertools.product(*aligned.axes.values())):
                    labels = dict(zip(aligned.axes, entry_labels, strict=True))
                    rows.append(LabelledEstimate(operand, method_name, labels, np.nan, np.nan, 0))
                    sources.append(_HistogramSource(aligned, entry))
        rows_by_cell.append(rows)
    dims = list(dict.fromkeys(dim for source in sources for dim in source.operands.axes))
    listing = EstimateFrame.of(manifest.grid, rows_by_cell, spec, dims)
    numbers = pd.Series(range(len(sources)), dtype=int)
    return replace(listing, frame=listing.frame.assign(**{_HISTOGRAM: numbers})), sources


def _read_histograms(
    results: ResultSource, sources: dict[int, _HistogramSource]
) -> dict[int, _HistogramData]:
    """Read the numbered histograms, leaving out any that has no finite value."""
    histograms = {}
    # The entries of one method in one cell have the same operands. They are read together, provided
    # that `sources` is sorted by number, since `groupby` joins only neighbours.
    for operands, run in itertools.groupby(sources, lambda number: sources[number].operands):
        numbers = list(run)
        by_entry = _read_entries(results, operands, [sources[number].entry for number in numbers])
        for number, by_operand in zip(numbers, by_entry, strict=True):
            is_finite = np.isfinite(by_operand[0])  # row 0 has the values, and row 1 any truth
            if is_finite.any():
                truths = np.unique(by_operand[1:, is_finite])  # empty if there is no truth
                truth = truths[0] if len(truths) == 1 else np.nan
                histograms[number] = _HistogramData(by_operand[0, is_finite], truth)
    return histograms


def _read_entries(
    results: ResultSource, operands: AlignedOperands, entries: list[int]
) -> np.ndarray:
    """Return some entries of the operands, as an array (entries, operands, replications)."""
    cell = operands.cell
    reps = min(results.manifest.grid.reps[cell.number], MAX_REPS)
    batches = read_batches(results, cell.number, reps, operands.result_names)
    parts = []
    # The empty batch gives the array its shape even if nothing has run.
    for batch in itertools.chain([cell.empty_batch], batches):
        arrays = operands.flatten(operands.arrays(batch), batch)
        parts.append([array[:, entries] for array in arrays])
    return np.concatenate(parts, axis=1).transpose(2, 0, 1)


def _common_limits(
    panels: list[Panel], histograms: dict[int, _HistogramData]
) -> tuple[float, float]:
    """Return the range that shows all histograms in the panels."""
    numbers = [number for panel in panels for number in panel.frame[_HISTOGRAM]]
    limits = [histograms[number].limits for number in numbers if number in histograms] or [(0, 0)]
    return min(low for low, _ in limits), max(high for _, high in limits)


def _can_share_scale(panels: list[Panel], histograms: dict[int, _HistogramData]) -> bool:
    """Return whether each panel's histograms would fill over an eighth of a common x axis."""
    widths = [np.ptp(_common_limits([panel], histograms)) for panel in panels]
    widths = [width for width in widths if width > 0]
    return not widths or bool(np.ptp(_common_limits(panels, histograms)) < 8 * min(widths))


def _is_discrete(values: np.ndarray) -> bool:
    """Return whether the values are whole numbers in a range small enough for a bar each."""
    return bool((values == np.round(values)).all() and np.ptp(values) <= 40)


def _draw_bars(ax: Axes, values: np.ndarray, style: SeriesStyle, place: _Place) -> LegendHandle:
    """Draw a bar for the relative frequency of each distinct value, with a marker on top.

    The bars of a panel's series are drawn side by side.
    """
    distinct, counts = np.unique(values, return_counts=True)
    shares = counts / len(values)
    width = 0.8 / place.total
    centres = distinct + (place.position - (place.total - 1) / 2) * width
    if not place.has_legend:
        return ax.bar(centres, shares, width, color=style.colour)
    ax.bar(centres, shares, width, color=style.colour, alpha=0.45)  # paler than the markers
    return ax.plot(centres, shares, linestyle="none", **style.marker_options)[0]


def _draw_histogram(
    ax: Axes, values: np.ndarray, style: SeriesStyle, place: _Place, limits: tuple[float, float]
) -> LegendHandle:
    """Draw the density of the values between the `limits`.

    Each histogram has its own bins, by Freedman and Diaconis's rule, so that a narrow distribution
    and a wide one are both visible.
    """
    low, high = limits
    padding = 0.03 * (high - low) or 0.5 * max(abs(low), 1)  # `or` is for equal limits
    low, high = low - padding, high + padding
    bin_width = 2 * np.ptp(np.quantile(values, [0.25, 0.75])) / len(values) ** (1 / 3)
    bins = int(np.clip((high - low) / bin_width, 5, 120)) if bin_width else 40
    counts, edges = np.histogram(values, bins, (low, high))
    density = counts / len(values) / np.diff(edges)
    ax.set_xlim(low, high)
    fill = (style.colour, 0.15)
    if not place.has_legend:
        return ax.stairs(density, edges, fill=True, facecolor=fill, edgecolor=style.colour, lw=1)

    centres = (edges[:-1] + edges[1:]) / 2
    # Mark a few bins where the mass is, at other quantiles for each series lest markers coincide.
    shares = (np.arange(_MARKED_BINS) + (place.position + 0.5) / place.total) / _MARKED_BINS
    marked = np.unique(np.searchsorted(np.cumsum(counts), shares * counts.sum())).tolist()
    options = style.marker_options
    if style.is_among_many:  # so many steps and fills would hide each other, so join the bins' tops
        (line,) = ax.plot(
            centres, density, linestyle=style.dashes, lw=1.1, markevery=marked, **options
        )
        line.sticky_edges.y.append(0)  # the axis starts at 0, as under the steps
        ax.update_datalim([(low, 0)])
        return line
    ax.stairs(
        density,
        edges,
        fill=True,
        facecolor=fill,
        edgecolor=style.colour,
        lw=1,
        linestyle=style.dashes,
    )
    ax.plot(centres[marked], density[marked], linestyle="none", **options)
    return Line2D([], [], linestyle=style.dashes, lw=1, **options)
