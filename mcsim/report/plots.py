"""A plot with error bars for each summary."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .figures import Figures
from .tables import caption, groups

MAX_PANELS = 24
MAX_LINES = 20

_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a name is text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def save(figure: Figure, target: str | IO[bytes], form: str) -> None:
    """Without a date, so that the same figure gives the same file."""
    with styled():
        metadata = {"CreationDate": None} if form == "pdf" else {}
        figure.savefig(target, format=form, dpi=110, metadata=metadata)


def panel_grid(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    rows = math.ceil(count / columns)
    figure = Figure((max(size[0] * columns, 5.5), size[1] * rows + 0.7))
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plot_summaries(figures: Figures) -> dict[str, Figure]:
    wanted = figures.shown.figure.summaries or list(figures.shown.summaries)
    frame = figures.in_panels()
    frame = frame[np.isfinite(frame["value"]) & frame["metric"].isin(wanted)]
    with styled():
        return {
            m["metric"]: _plot(figures, m["metric"], each) for m, each in groups(frame, ["metric"])
        }


def _plot(figures: Figures, metric: str, frame: pd.DataFrame) -> Figure:
    layout = figures.shown.figure
    x = layout.x if layout.x in frame else figures.across
    x = "method" if frame[x].isna().any() else x
    apart = [*figures.factors, *(["criterion"] if "criterion" in figures.dims else [])]
    series = [key for key in ["method", *figures.dims] if key not in [x, *apart]]
    series = [k for k in series if figures.frame[k].nunique() > 1 and frame[k].notna().any()]
    panels = list(groups(frame, [key for key in apart if key != x]))
    same_lines = figures.frame[figures.frame[series].notna().all(axis=1)]  # alike in every plot
    same_lines = pd.concat([same_lines, frame])
    names = [caption(labels) for labels, _ in groups(same_lines, series)][:MAX_LINES]
    count = min(len(panels), MAX_PANELS)
    figure, axes = panel_grid(
        count, 2 if count == 4 else min(count, 3), (3.4, 3.2 if count < 4 else 2.5)
    )
    levels, handles = list(dict.fromkeys(frame[x])), {}
    is_scale = all(type(level) in (int, float) for level in levels) and x != "tau"
    is_log = layout.log and is_scale and min(levels) > 0
    for ax, (labels, panel) in zip(axes, panels, strict=False):
        ticks = [level for level in levels if level in set(panel[x])]
        for line, part in groups(panel, series):
            if caption(line) in names:
                place = names.index(caption(line))
                nudge = 0.3 * ((place + 0.5) / len(names) - 0.5)
                at = part[x] if is_scale else [ticks.index(each) + nudge for each in part[x]]
                handles[caption(line)] = _draw(ax, np.array(at, float), part, place)
        spread = panel["value"].min() > 0 and panel["value"].max() > 30 * panel["value"].min()
        is_rate = (
            figures.shown.summaries[metric].kind in ("rmse", "sd") and panel["value"].min() > 0
        )
        ax.set(title=caption(labels), xlabel=x, xscale="log" if is_log else "linear")
        if (is_log and is_rate) or (spread and panel["value"].max() > 1):
            _log_y(ax)
        if is_log and is_rate:
            _show_slopes(ax)
        ax.set_xticks(ticks if is_scale else range(len(ticks)), list(map(str, ticks)))
        ax.set_xticks([], minor=True)
    left_out = len(panels) > count or len(names) == MAX_LINES
    remark = "bars are 95% Monte Carlo intervals" + "; the tables have more" * left_out
    figure.suptitle(f"{figures.title_of(metric)}\n({remark})", fontsize=10)
    if series:
        columns = 5 if max(map(len, handles), default=0) < 12 else 2
        figure.legend(handles.values(), handles, loc="outside lower center", ncols=columns)
    return figure


def _draw(ax: Any, at: np.ndarray, part: pd.DataFrame, place: int) -> Any:
    order = np.argsort(at)
    value, error = part["value"].to_numpy()[order], 1.96 * part["mcse"].fillna(0).to_numpy()[order]
    marker = "osD^v"[place % 5]
    return ax.errorbar(at[order], value, error, color=f"C{place}", marker=marker, ms=3.5, lw=1)


def _log_y(ax: Any) -> None:
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")


def _show_slopes(ax: Any) -> None:
    """On log axes, a line's least-squares slope is its rate of convergence."""
    lines = [bars[0] for bars in ax.containers if len(bars[0].get_xdata()) > 1]
    slopes = [np.polyfit(x, y, 1)[0] for x, y in (np.log(line.get_xydata().T) for line in lines)]
    ax.legend(lines, [f"slope {slope:.2f}" for slope in slopes], loc="lower left", fontsize=8)
