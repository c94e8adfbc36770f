"""The plot of one summary: its figures with their 95% Monte Carlo intervals."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator
from matplotlib.transforms import ScaledTranslation

from mcsim.report.grouping import groups, short_caption
from mcsim.report.plots.drawing import TARGET_LINE, Plot, look, round_ticks
from mcsim.report.plots.facets import Facets, Panel, varying
from mcsim.report.plots.positions import Positions, is_scale
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.frame import TARGET, EstimateFrame

_SPREADS = ("rmse", "mse", "sd", "model_se")  # on logarithmic axes, their slope is a rate
_FEW_CELLS = 16  # so many listed ones get a line each in one panel
_UNLIKE = 15  # panels whose figures differ this much in size get scales of their own


def plot_intervals(
    figures: EstimateFrame, frame: pd.DataFrame, methods: list[str], remark: str = ""
) -> Plot:
    """Of those rows of `figures.in_panels()` that belong to one summary. Some must be finite."""
    every, frame = frame, frame[np.isfinite(frame["value"])]
    metric, layout = frame["metric"].iloc[0], figures.shown.figure
    summary, keys = figures.shown.summaries[metric], [*figures.factors, *figures.dims, "method"]
    if summary.kind == "skill" and frame["value"].min() > 2 * np.ptp(frame["value"]):
        frame = frame.assign(**{TARGET: np.nan})  # that all beat the benchmark needs no line
    x = _x_keys(figures, every)
    facets = Facets(frame, [k for k in keys if k not in x], layout, methods, x != ["method"])
    positions = Positions(every, x, layout.log, facets.panel_width)
    is_rate = bool(layout.log) and positions.is_log and summary.kind in _SPREADS
    is_log = suits_log(frame, summary, is_rate)
    sharing = facets.sharing(lambda panels: is_log or _are_alike(panels))
    places = {name: place for p in facets.panels for name, place, _ in facets.series(p)}
    names = sorted(places, key=places.__getitem__)
    if positions.runs_down:
        margin, tall = positions.room(len(names))
        size = min(facets.panel_width, 4), max(tall, 1.2) + (0 if sharing == "all" else 0.2)
        sheet = facets.figure(size, margin + 0.4, sharex=sharing, sharey="all")
    else:
        scales = 1 if sharing in ("all", "row") else facets.shape[1]
        size = facets.panel_width, facets.panel_height
        sheet = facets.figure(size, 0.65 * scales, sharex="all", sharey=sharing)
    legend: dict[str, Any] = dict.fromkeys(names if facets.colour else ())
    targets: dict[str, Any] = {}
    for ax, panel in zip(sheet.axes, facets.panels, strict=True):
        positions.mark(ax)
        _mark_values(ax, positions.runs_down, is_log, size[0])
        lines = {}
        for name, place, part in facets.series(panel):
            shift = (names.index(name) - (len(names) - 1) / 2) * positions.spacing(len(names))
            lines[name] = _draw(ax, positions, part, place, shift)
            targets |= _draw_target(ax, positions, part)
        legend |= lines if facets.colour else {}
        if is_log and is_rate:
            _show_slopes(ax, [each[0] for each in lines.values()])
    for ax in sheet.lowest:
        ax.tick_params(labelbottom=True)
        ax.set_xlabel("" if positions.runs_down or x == ["method"] or len(x) > 1 else x[0])
    if positions.runs_down and len(x) == 1 and x != ["method"]:
        sheet.plot.supylabel(x[0], fontsize="medium")
    if len(targets) > 1:
        targets = {"target": next(iter(targets.values()))}
    remarks = [
        _fixed_labels(frame, [key for key in keys if key not in x]),
        "95% Monte Carlo intervals",
        remark,
        _counts(frame["reps"]),
        "figures that are missing or infinite are left out" if len(frame) < len(every) else "",
        "the scales differ" if sharing != "all" else "",
        "the tables have more" if facets.is_cut or positions.is_cut else "",
    ]
    return sheet.finish(figures.title_of(metric), remarks, legend | targets)


def _counts(reps: pd.Series) -> str:
    return f"{reps.min():,} to {reps.max():,} replications" if reps.nunique() > 1 else ""


def _fixed_labels(frame: pd.DataFrame, keys: list[str]) -> str:
    fixed = [key for key in keys if key not in varying(frame, keys)]
    labels = next(groups(frame, fixed))[0]
    method = labels.pop("method", "analyse")  # the name of one that the user has not named
    return short_caption(labels if method == "analyse" else labels | {"method": f"method {method}"})


def _x_keys(figures: EstimateFrame, frame: pd.DataFrame) -> list[str]:
    """The spec's, a long dimension, or the factor that best shows a trend."""
    layout = figures.shown.figure
    if layout.x is not None and layout.x in frame and frame[layout.x].notna().all():
        return [layout.x]
    taken = [*(layout.rows or ()), *(layout.columns or ())]
    whole = [k for k in figures.factors + figures.dims if frame[k].notna().all() and k not in taken]
    counts = {key: frame[key].nunique() for key in varying(frame, whole)}
    long = [key for key in counts if key in figures.dims and (key == "tau" or counts[key] > 4)]
    scales = [k for k in counts if k in figures.factors and is_scale(k, frame[k])]
    scales = [key for key in scales if figures.is_crossed(key)]
    if long or scales:
        return [max(reversed(long or scales), key=lambda key: (key == "tau", counts[key]))]
    factors = varying(frame, [key for key in figures.factors if key not in taken])
    cells = len(list(groups(frame, factors)))
    is_listed = cells < math.prod(frame[key].nunique(dropna=False) for key in factors)
    own = replace(figures, frame=frame, dims=[dim for dim in figures.dims if dim in counts])
    if (across := own.across(taken)) in counts and not (is_listed and cells <= _FEW_CELLS):
        return [across]
    return factors or ["method"]


def suits_log(frame: pd.DataFrame, summary: SummarySpec, is_rate: bool = False) -> bool:
    low, high = frame["value"].min(), frame["value"].max()
    if low <= 0 or (frame[TARGET] <= 0).any():
        return False
    is_flattened = frame["value"].median() < high / 10 and not frame[TARGET].any()
    is_share = high <= 1 and not (is_flattened or summary.kind in _SPREADS)
    return is_rate or (high > 30 * low and not is_share)


def _are_alike(panels: list[Panel]) -> bool:
    reaches = (p.frame["value"].abs() + 2 * p.frame["mcse"].fillna(0) for p in panels)
    sizes = [size for size in map(max, reaches) if size > 0]
    is_share = all(panel.frame["value"].between(0, 1).all() for panel in panels)
    has_levels = all((panel.frame[TARGET] > 0).all() for panel in panels)
    return not sizes or max(sizes) < _UNLIKE * min(sizes) or (is_share and has_levels)


def _mark_values(ax: Any, is_along_x: bool, is_log: bool, width: float) -> None:
    axis = ax.xaxis if is_along_x else ax.yaxis
    if is_log:
        ax.set(**{"xscale" if is_along_x else "yscale": "log"})
        axis.set_major_locator(_LogTicks())
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    elif is_along_x:
        axis.set_major_locator(round_ticks(width))


class _LogTicks(LogLocator):
    """At 2 and 5 too, where few powers of ten are in view."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        subs = [1, 2, 5] if 0 < vmin and vmax < 50 * vmin else [1]
        return LogLocator(subs=subs, numticks=5).tick_values(vmin, vmax)


def _draw(ax: Any, positions: Positions, part: pd.DataFrame, place: int, shift: float) -> Any:
    """`shift` is in inches, so the points keep their true coordinates."""
    at, part = positions.ordered(part)
    value, error = part["value"].to_numpy(), 1.96 * part["mcse"].fillna(0).to_numpy()
    style = look(place) | {"markersize": 3.5, "linewidth": 1.1 if positions.is_scale else 0}
    style |= {"elinewidth": 1.1, "linestyle": "-" if positions.is_scale else "none"}
    if positions.runs_down:
        bars, offset = ax.errorbar(value, at, xerr=error, **style), (0.0, -shift)
    else:
        bars, offset = ax.errorbar(at, value, yerr=error, **style), (shift, 0)
    for artist in bars.get_children():
        artist.set_transform(ax.transData + ScaledTranslation(*offset, ax.figure.dpi_scale_trans))
    return bars


def _draw_target(ax: Any, positions: Positions, part: pd.DataFrame) -> dict[str, Any]:
    """Returns the line by its name in the legend, which a line at 0 does not need."""
    at, part = positions.ordered(part)
    targets = part[TARGET].to_numpy()
    if not np.isfinite(targets).any():
        return {}
    if (targets == targets[0]).all():
        line = (ax.axvline if positions.runs_down else ax.axhline)(targets[0], **TARGET_LINE)
        return {f"{targets[0]:g}": line} if targets[0] else {}
    if not positions.is_scale:  # a short line at each category
        at, targets = np.ravel([at - 0.4, at + 0.4, at * np.nan], "F"), np.repeat(targets, 3)
    points = (targets, at) if positions.runs_down else (at, targets)
    return {"target": ax.plot(*points, **TARGET_LINE)[0]}


def _show_slopes(ax: Any, lines: list[Any]) -> None:
    """On log axes, a line's least-squares slope is its rate of convergence."""
    lines = [line for line in lines if len(line.get_xdata()) > 1]
    slopes = [np.polyfit(x, y, 1)[0] for x, y in (np.log(line.get_xydata().T) for line in lines)]
    if lines:
        ax.legend(lines, [f"slope {slope:.2f}".replace("-", "−") for slope in slopes], fontsize=8)
