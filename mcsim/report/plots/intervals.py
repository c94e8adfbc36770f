"""The plot of one summary: its estimates with their 95% Monte Carlo intervals.

`positions` lays out the x axis, and `facets` the colours and panels. The terms used here:

- A *key* is a factor such as "n", a dimension of a result, or "method". Its values are *levels*.
- A *series* is what is drawn in one colour in one panel.
- The *target* is the summary's ideal value, which a dashed line marks.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator
from matplotlib.transforms import ScaledTranslation

from mcsim.report.grouping import groups, short_caption
from mcsim.report.labels import DisplayNames
from mcsim.report.plots.drawing import TARGET_LINE, Plot, fit_text, round_ticks
from mcsim.report.plots.facets import (
    AxisSharing,
    Facets,
    LegendHandle,
    Panel,
    PanelSeries,
    PlotCanvas,
    varying_keys,
)
from mcsim.report.plots.positions import LevelAxis, is_scale
from mcsim.report.plots.styles import FEW_SERIES
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.frame import TARGET, EstimateFrame

# If the cells (combinations of the factors' levels) do not form a full grid, and there are at most
# this many, they all share the axis of one panel.
_FEW_CELLS = 16
# Panels have separate scales if their estimates differ in size by this factor.
_SEPARATE_SCALES_RATIO = 15


def plot_intervals(
    estimates: EstimateFrame, rows: pd.DataFrame, methods: list[str], remark: str = ""
) -> Plot:
    """Plot the `rows` of `estimates.for_display()` that belong to one summary.

    At least one row must have a finite value. `methods` lists all methods of the study, and
    `remark` is added to the line under the title.
    """
    frame = rows[np.isfinite(rows["value"])]
    metric = frame["metric"].iloc[0]
    summary = estimates.spec.summaries[metric]
    layout = estimates.spec.figure
    names = estimates.display_names
    if summary.kind == "skill" and frame["value"].min() > 2 * np.ptp(frame["value"]):
        # All methods are far better than the benchmark, so omit the target line at 0.
        frame = frame.assign(**{TARGET: np.nan})

    x_keys = _choose_x_keys(estimates, rows)
    other_keys = [
        key for key in (*estimates.factors, *estimates.dims, "method") if key not in x_keys
    ]
    facets = Facets(
        frame, other_keys, layout, methods, names, may_colour_other_keys=x_keys != ["method"]
    )
    axis = LevelAxis(rows, x_keys, layout.log, facets.panel_width, names)
    shows_slopes = bool(layout.log) and axis.is_log and summary.definition.is_spread
    has_log_values = suits_log_scale(frame, summary, shows_slopes)
    sharing = facets.choose_sharing(lambda panels: has_log_values or _can_share_scale(panels))
    series_names = _series_names(facets)
    canvas, panel_width = _make_canvas(facets, axis, sharing, len(series_names))

    series_handles: dict[str, LegendHandle] = {}
    target_lines: dict[str, LegendHandle] = {}
    for ax, panel in zip(canvas.axes, facets.panels, strict=True):
        axis.draw(ax)
        _draw_value_axis(ax, axis.is_vertical, has_log_values, panel_width)
        drawn = {}
        for series in facets.series(panel):
            # Set the series slightly apart at each level, so that their intervals do not overlap.
            steps_from_middle = series_names.index(series.name) - (len(series_names) - 1) / 2
            shift = steps_from_middle * axis.series_spacing(len(series_names))
            drawn[series.name] = _draw_series(ax, axis, series, shift)
            target_lines.update(_draw_target(ax, axis, series.frame))
        series_handles.update(drawn)
        if has_log_values and shows_slopes:
            _show_slopes(ax, [bars[0] for bars in drawn.values()])  # [0] is the line of estimates
    _name_level_axis(canvas, axis, names.of_name(x_keys[0]), panel_width)

    legend = [(name, series_handles[name]) for name in series_names] if facets.colour_keys else []
    if len(target_lines) > 1:  # they all look the same, so one legend entry is enough
        target_lines = {"target": next(iter(target_lines.values()))}
    remarks = [
        _caption_of_constant_keys(frame, other_keys, names),
        "95% Monte Carlo intervals",
        remark,
        _remark_on_unequal_reps(frame["reps"]),
        "figures that are missing or infinite are left out" if len(frame) < len(rows) else "",
        "the scales differ" if sharing != "all" else "",
        "the tables have more" if facets.is_truncated or axis.is_truncated else "",
    ]
    has_dashes = facets.has_many_series and axis.is_scale
    return canvas.finish(
        estimates.title_of(metric), remarks, [*legend, *target_lines.items()], has_dashes
    )


def _choose_x_keys(estimates: EstimateFrame, frame: pd.DataFrame) -> list[str]:
    """Return the keys to put along the x axis.

    The first of these that exists is chosen:

    1. the key that `figure.x` names
    2. a long dimension: "tau", or one with over four levels
    3. a factor whose levels are quantities
    4. the key that a table would have as its columns
    5. all factors together
    6. the method
    """
    layout = estimates.spec.figure
    if layout.x is not None and layout.x in frame and frame[layout.x].notna().all():
        return [layout.x]
    taken = [*(layout.rows or ()), *(layout.columns or ())]
    in_every_row = [
        key
        for key in estimates.factors + estimates.dims
        if frame[key].notna().all() and key not in taken
    ]
    level_counts = {key: frame[key].nunique() for key in varying_keys(frame, in_every_row)}
    long_dims = [
        key
        for key, count in level_counts.items()
        if key in estimates.dims and (key == "tau" or count > 4)
    ]
    scales = [
        key
        for key in level_counts
        if key in estimates.factors and is_scale(key, frame[key]) and estimates.is_crossed(key)
    ]
    if long_dims or scales:
        # Prefer tau, then the key with the most levels, and then the later key.
        candidates = reversed(long_dims or scales)
        return [max(candidates, key=lambda key: (key == "tau", level_counts[key]))]

    factors = varying_keys(frame, [key for key in estimates.factors if key not in taken])
    cell_count = len(list(groups(frame, factors)))
    full_grid_size = math.prod(frame[key].nunique(dropna=False) for key in factors)
    are_few_listed_cells = cell_count < full_grid_size and cell_count <= _FEW_CELLS
    varying_dims = [dim for dim in estimates.dims if dim in level_counts]
    default = replace(estimates, frame=frame, dims=varying_dims).default_horizontal_key(taken)
    if default in level_counts and not are_few_listed_cells:
        return [default]
    return factors or ["method"]


def suits_log_scale(frame: pd.DataFrame, summary: SummarySpec, shows_slopes: bool = False) -> bool:
    """Return whether to draw the estimates on a logarithmic axis.

    The estimates and targets must be positive. The axis is then logarithmic if the plot shows
    slopes, or if the estimates differ over 30-fold and do not seem to be proportions. The
    thresholds are rules of thumb.
    """
    low, high = frame["value"].min(), frame["value"].max()
    if low <= 0 or (frame[TARGET] <= 0).any():
        return False
    # Values up to 1 are taken for proportions, with two exceptions: measures of spread, and values
    # without a target that would mostly be in the lowest tenth of a linear axis.
    would_be_flattened = frame["value"].median() < high / 10 and not frame[TARGET].any()
    are_proportions = high <= 1 and not (would_be_flattened or summary.definition.is_spread)
    return shows_slopes or (high > 30 * low and not are_proportions)


def _can_share_scale(panels: list[Panel]) -> bool:
    """Return whether the panels' estimates are similar in size, or all proportions with targets."""
    frames = [panel.frame for panel in panels]
    sizes = [max(frame["value"].abs() + 2 * frame["mcse"].fillna(0)) for frame in frames]
    sizes = [size for size in sizes if size > 0]
    are_similar = not sizes or max(sizes) < _SEPARATE_SCALES_RATIO * min(sizes)
    are_proportions = all(frame["value"].between(0, 1).all() for frame in frames)
    have_targets = all((frame[TARGET] > 0).all() for frame in frames)
    return are_similar or (are_proportions and have_targets)


def _series_names(facets: Facets) -> list[str]:
    """Return the names of the series in all panels, in the order of their colours."""
    styles = {
        series.name: series.style.number
        for panel in facets.panels
        for series in facets.series(panel)
    }
    return sorted(styles, key=lambda name: styles[name])


def _make_canvas(
    facets: Facets, axis: LevelAxis, sharing: AxisSharing, series_count: int
) -> tuple[PlotCanvas, float]:
    """Return the empty plot and the width of its panels. `sharing` applies to the value axis."""
    if axis.is_vertical:
        label_width, height = axis.vertical_size(series_count)
        width = min(facets.panel_width, 4)
        height = max(height, 1.2) + (0 if sharing == "all" else 0.2)
        canvas = facets.make_canvas(width, height, label_width + 0.4, sharex=sharing, sharey="all")
    else:
        width = facets.panel_width
        columns_with_ticks = 1 if sharing in ("all", "row") else facets.column_count
        margin = 0.65 * columns_with_ticks
        canvas = facets.make_canvas(
            width, facets.panel_height, margin, sharex="all", sharey=sharing
        )
    return canvas, width


def _name_level_axis(canvas: PlotCanvas, axis: LevelAxis, name: str, panel_width: float) -> None:
    """Write the key's name beside the axis, unless the tick labels are clear without it."""
    needs_name = len(axis.keys) == 1 and axis.keys != ["method"]
    for ax in canvas.bottom_axes:
        ax.tick_params(labelbottom=True)
        ax.set_xlabel(fit_text(name, panel_width) if needs_name and not axis.is_vertical else "")
    if needs_name and axis.is_vertical:
        canvas.plot.supylabel(fit_text(name, canvas.plot.get_figheight()), fontsize="medium")


def _draw_value_axis(ax: Axes, is_horizontal: bool, is_log: bool, panel_width: float) -> None:
    """Set the scale and the ticks of the axis that measures the estimates."""
    axis = ax.xaxis if is_horizontal else ax.yaxis
    if is_log:
        set_scale = ax.set_xscale if is_horizontal else ax.set_yscale
        set_scale("log")
        axis.set_major_locator(_LogTicks())
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    elif is_horizontal:
        axis.set_major_locator(round_ticks(panel_width))


class _LogTicks(LogLocator):
    """Ticks at the powers of ten and, on a short axis, also at 2 and 5 times each power."""

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        multiples = [1, 2, 5] if 0 < vmin and vmax < 50 * vmin else [1]
        return LogLocator(subs=multiples, numticks=5).tick_values(vmin, vmax)


def _draw_series(ax: Axes, axis: LevelAxis, series: PanelSeries, shift: float) -> ErrorbarContainer:
    """Draw one series with its intervals, moved along the axis of levels by `shift` inches.

    Only the drawing moves, so the points keep their true coordinates.
    """
    positions, rows = axis.locate(series.frame)
    values = rows["value"].to_numpy()
    half_widths = 1.96 * rows["mcse"].fillna(0).to_numpy()
    x, y = (values, positions) if axis.is_vertical else (positions, values)
    line_style = series.style.dashes if series.style.is_among_many else "-"
    bars = ax.errorbar(
        x,
        y,
        xerr=half_widths if axis.is_vertical else None,
        yerr=None if axis.is_vertical else half_widths,
        linewidth=1.1 if axis.is_scale else 0,
        elinewidth=1.1,
        linestyle=line_style if axis.is_scale else "none",
        **series.style.marker_options,
    )
    right, up = (0.0, -shift) if axis.is_vertical else (shift, 0.0)
    for artist in bars.get_children():
        artist.set_transform(ax.transData + ScaledTranslation(right, up, ax.figure.dpi_scale_trans))
    return bars


def _draw_target(ax: Axes, axis: LevelAxis, frame: pd.DataFrame) -> dict[str, Line2D]:
    """Draw a series' target, and return its entry for the legend. A line at 0 needs no entry."""
    positions, rows = axis.locate(frame)
    targets = rows[TARGET].to_numpy()
    if not np.isfinite(targets).any():
        return {}
    if (targets == targets[0]).all():
        draw_line = ax.axvline if axis.is_vertical else ax.axhline
        line = draw_line(targets[0], **TARGET_LINE)
        return {f"{targets[0]:g}": line} if targets[0] else {}
    if not axis.is_scale:  # one short line for each category, with a NaN between two lines
        positions = np.ravel([positions - 0.4, positions + 0.4, positions * np.nan], order="F")
        targets = np.repeat(targets, 3)
    x, y = (targets, positions) if axis.is_vertical else (positions, targets)
    return {"target": ax.plot(x, y, **TARGET_LINE)[0]}


def _show_slopes(ax: Axes, lines: list[Line2D]) -> None:
    """Add a legend of the lines' least-squares slopes: on log axes, their rates of convergence."""
    lines = [line for line in lines if np.size(line.get_xdata()) > 1]
    slopes = []
    for line in lines:
        log_x, log_y = np.log(np.transpose(line.get_xydata()))
        slope = np.polyfit(log_x, log_y, 1)[0]
        slopes.append(f"{slope:.2f}".replace("-", "−"))
    if len(lines) > FEW_SERIES:
        # One column would cover the lines. So use three, and extend the axis to make room below.
        compact = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 1, "fontsize": 8}
        ax.legend(lines, slopes, title="slopes", loc="lower center", ncols=3, **compact)
        x, low, _, high = ax.dataLim.extents
        ax.update_datalim([(x, low * (low / high) ** (len(lines) / 20))])
    elif lines:
        ax.legend(lines, [f"slope {slope}" for slope in slopes], fontsize=8)


def _caption_of_constant_keys(frame: pd.DataFrame, keys: list[str], names: DisplayNames) -> str:
    """Return a caption of the labels that the whole plot shares."""
    varying = varying_keys(frame, keys)
    labels, _ = next(groups(frame, [key for key in keys if key not in varying]))
    method = names.of_label("method", labels.pop("method")) if "method" in labels else "analyse"
    # "analyse" is mcsim's name for a method that the user has not named.
    parts = [short_caption(labels, names), "" if method == "analyse" else f"method {method}"]
    return ", ".join(filter(None, parts))


def _remark_on_unequal_reps(reps: pd.Series) -> str:
    return f"{reps.min():,} to {reps.max():,} replications" if reps.nunique() > 1 else ""
