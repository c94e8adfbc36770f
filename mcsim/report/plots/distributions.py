"""The sampling distribution of a result, as histograms."""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcsim.common.expressions import is_expression
from mcsim.report.grouping import groups, short_caption
from mcsim.report.plots.drawing import TARGET_LINE, Plot, look, round_ticks
from mcsim.report.plots.facets import Facets, Panel, varying
from mcsim.report.spec import ReportSpec
from mcsim.report.summaries.batches import Results, slabs
from mcsim.report.summaries.formula import Absent
from mcsim.report.summaries.frame import EstimateFrame
from mcsim.report.summaries.operands import AlignedOperands, CellContext, Operand
from mcsim.report.summaries.series import LabelledEstimate

MAX_REPS = 20_000  # more would not change a histogram
_SOURCE = "__source"  # a column whose name no factor can have


class _Source(NamedTuple):
    reading: AlignedOperands  # of the result, and perhaps of its truth
    entry: int


@dataclass
class _Draws:
    values: np.ndarray
    truth: float  # NaN unless it is the same in all replications

    @cached_property
    def span(self) -> tuple[float, float]:
        """The central 99%, or less where the tails would leave no room for the middle."""
        low, first, third, high = np.quantile(self.values, [0.005, 0.25, 0.75, 0.995])
        reach = 5 * (third - first) or np.inf
        ends = [max(low, first - reach), min(high, third + reach), self.truth]
        return np.nanmin(ends), np.nanmax(ends)


def wanted_distributions(shown: ReportSpec) -> dict[str, Any]:
    """Results or expressions with their truths. By default, those that are judged as estimates."""
    truths: dict[str, Any] = {}
    estimates = []
    for name, summary in shown.summaries.items():
        of = summary.operands(name).get("of")
        if of and summary.truth is not None:
            truths.setdefault(of, summary.truth)
        is_estimate = summary.truth is not None or summary.kind in ("sd", "quantile")
        if of and is_estimate and name in (shown.figure.summaries or shown.summaries):
            estimates.append(of)
    wanted = estimates if shown.figure.distributions is None else shown.figure.distributions
    return {of: truths.get(of) for of in wanted}


def plain_name(of: str) -> str:
    return of[1:].strip() if is_expression(of) else of


def plot_distribution(results: Results, shown: ReportSpec, of: str, truth: object) -> Plot | None:
    """None if there is no finite value."""
    index, sources = _index(results, shown, of, truth)
    frame, keys = index.in_panels(), [*index.factors, *index.dims, "method"]
    if frame.empty:
        return None
    facets = Facets(frame, keys, shown.figure, results.manifest.methods, may_colour=False)
    numbers = {n for panel in facets.panels for n in panel.frame[_SOURCE]}
    draws = _read(results, {n: sources[n] for n in sorted(numbers)})
    if not draws:
        return None

    def span(panels: list[Panel]) -> tuple[float, float]:
        spans = [draws[n].span for p in panels for n in p.frame[_SOURCE] if n in draws] or [(0, 0)]
        return min(low for low, _ in spans), max(high for _, high in spans)

    def are_alike(panels: list[Panel]) -> bool:
        widths = [width for width in (np.ptp(span([each])) for each in panels) if width > 0]
        return not widths or np.ptp(span(panels)) < 8 * min(widths)

    sharing = facets.sharing(are_alike)
    spans = {p[:2]: span(panels) for panels in facets.sharers(sharing) for p in panels}
    size = facets.panel_width, facets.panel_height * 0.8 + 0.2
    sheet = facets.figure(size, 0.4, sharex=sharing, sharey="none")
    is_discrete = all(_is_discrete(each.values) for each in draws.values())
    legend, truths = {}, {}
    for ax, panel in zip(sheet.axes, facets.panels, strict=True):
        every = [(n, p, draws.get(part[_SOURCE].iloc[0])) for n, p, part in facets.series(panel)]
        for number, (name, place, own) in enumerate(every):
            if own is None:
                continue
            if is_discrete:
                legend[name] = _bars(ax, own.values, place, number, len(every))
            else:
                legend[name] = _histogram(ax, own.values, spans[panel[:2]], place)
            if np.isfinite(own.truth):
                truths["truth"] = ax.axvline(own.truth, **TARGET_LINE)
        ax.xaxis.set_major_locator(round_ticks(facets.panel_width, is_discrete))
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    for ax in sheet.lowest:
        ax.tick_params(labelbottom=True)
    fixed = [key for key in keys if key not in varying(frame, keys) and key != "method"]
    remarks = [
        short_caption(next(groups(frame, fixed))[0]),
        "shares" if is_discrete else "densities, without the far tails",
        "the scales differ" if sharing != "all" else "",
        "not all is shown" if facets.is_cut else "",
    ]
    return sheet.finish(
        f"Sampling distribution of {plain_name(of)}",
        remarks,
        (legend if facets.colour else {}) | truths,
    )


def _index(
    results: Results, shown: ReportSpec, of: str, truth: object
) -> tuple[EstimateFrame, list[_Source]]:
    """A row for each histogram that could be drawn, with the number of its source."""
    manifest, sources, cells = results.manifest, [], []
    given = {"figure.distributions": of, "figure.distributions.truth": truth}
    for number in range(len(manifest.cells)):
        cell, entries = CellContext(manifest, number), []
        for method, name in enumerate(manifest.methods):
            if manifest.layout.is_guess(number, method):
                continue
            with suppress(Absent):
                operands = [Operand(k, v, method) for k, v in given.items() if v is not None]
                reading = AlignedOperands(cell, operands)
                for entry, labels in enumerate(itertools.product(*reading.axes.values())):
                    named = dict(zip(reading.axes, labels, strict=True))
                    entries.append(LabelledEstimate(of, name, named, np.nan, np.nan, 0))
                    sources.append(_Source(reading, entry))
        cells.append(entries)
    dims = list(dict.fromkeys(dim for each in sources for dim in each.reading.axes))
    index = EstimateFrame.of(manifest.grid, cells, shown, dims)
    numbers = pd.Series(range(len(sources)), dtype=int)
    return replace(index, frame=index.frame.assign(**{_SOURCE: numbers})), sources


def _read(results: Results, sources: dict[int, _Source]) -> dict[int, _Draws]:
    draws = {}
    for reading, own in itertools.groupby(sources, lambda number: sources[number].reading):
        numbers, cell = list(own), reading.cell.number
        entries = [sources[number].entry for number in numbers]
        reps = min(results.manifest.grid.reps[cell], MAX_REPS)
        blocks = [reading.cell.nothing], slabs(results, cell, reps, reading.results)
        parts = [
            [x[:, entries] for x in reading.flat(reading.arrays(b), b)]
            for b in itertools.chain(*blocks)
        ]
        for number, (values, *truths) in zip(
            numbers, np.concatenate(parts, 1).transpose(2, 0, 1), strict=True
        ):
            if (is_finite := np.isfinite(values)).any():
                distinct = np.unique([each[is_finite] for each in truths])
                draws[number] = _Draws(
                    values[is_finite], distinct[0] if len(distinct) == 1 else np.nan
                )
    return draws


def _is_discrete(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all() and np.ptp(values) <= 40)


def _bars(ax: Any, values: np.ndarray, place: int, number: int, count: int) -> Any:
    at, counts = np.unique(values, return_counts=True)
    width = 0.8 / count
    at = at + (number - (count - 1) / 2) * width
    return ax.bar(at, counts / len(values), width, color=look(place)["color"])


def _histogram(ax: Any, values: np.ndarray, span: tuple[float, float], place: int) -> Any:
    """With Freedman and Diaconis's bins, so that a narrow law and a wide one both show."""
    pad = 0.03 * (span[1] - span[0]) or 0.5 * max(abs(span[0]), 1)
    low, high = span[0] - pad, span[1] + pad
    width = 2 * np.ptp(np.quantile(values, [0.25, 0.75])) / len(values) ** (1 / 3)
    bins = int(np.clip((high - low) / width, 5, 120)) if width else 40
    counts, edges = np.histogram(values, bins, (low, high))
    density, colour = counts / len(values) / np.diff(edges), look(place)["color"]
    ax.set_xlim(low, high)
    return ax.stairs(density, edges, fill=True, facecolor=(colour, 0.15), edgecolor=colour, lw=1)
