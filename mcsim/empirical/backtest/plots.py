"""A backtest's fan charts, and its coefficients over time."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from mcsim.empirical.backtest.backtest import Backtest, Variant
from mcsim.report.plots.drawing import (
    MAX_LINES,
    MAX_PANELS,
    fit_text,
    label_periods,
    panel_grid,
    plot_style,
)


def backtest_plots(test: Backtest) -> dict[str, Figure]:
    with plot_style():
        plots = {"forecasts": _fan_charts(test)}
        for variant in test.variants:
            if variant.forecasts.coef is not None:
                slopes = variant.forecasts.coef[:, :, 0, 1:] * np.nanstd(test.windows.x, axis=0)
                name = f"coefficients-{variant.name.replace(' ', '-')}"
                plots[name] = _slopes_plot(test, variant.name, slopes)
        return plots


def _fan_charts(test: Backtest) -> Figure:
    count = len(test.variants)
    figure, axes = panel_grid(count, 1 if count < 3 else 2, (7, 2.6) if count < 3 else (5, 2.4))
    for ax, variant in zip(axes, test.variants, strict=True):
        _draw_fan(ax, test, variant)
        ax.set_title(variant.name)
        ax.sharey(axes[0])
        label_periods(ax, [*test.periods, *test.coming])
    figure.suptitle(
        fit_text(f"Quantile forecasts of {test.subject}", figure.get_figwidth() - 1, 11)
    )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _draw_fan(ax: Any, test: Backtest, variant: Variant) -> None:
    """A band between each two neighbouring quantiles, darker toward the median."""
    order = np.argsort(test.windows.taus)
    taus, values = np.array(test.windows.taus)[order], variant.values[:, order]
    periods, named = np.arange(len(values)), set()
    tails = np.minimum(taus[:-1], 1 - taus[1:]).round(9)
    for t, tail in enumerate(tails.tolist()):
        is_mirrored = (
            np.isclose(taus, 1 - taus[t]).any() and np.isclose(taus, 1 - taus[t + 1]).any()
        )
        low, high = (tail, 1 - tail) if is_mirrored else taus[t : t + 2]
        label = f"τ = {low:g} to {high:g}"
        shade = colormaps["Blues"](0.6 * len(set(tails[tails <= tail])) / (len(set(tails)) + 0.5))
        has_room = len(taus) <= 13 or tail in (tails.min(), tails.max())
        shown = label if has_room and label not in named else None
        ax.fill_between(periods, values[:, t], values[:, t + 1], color=shade, lw=0, label=shown)
        named.add(label)
    for t in np.flatnonzero((taus == 0.5) | (len(taus) == 1)).tolist():
        ax.plot(values[:, t], color="#08306b", linewidth=1, label=f"τ = {taus[t]:g}")
    size = 4 if len(periods) <= 60 else 2.5
    ax.plot(test.windows.outcomes, ".", color="#d55e00", markersize=size, label="outcome")
    ax.margins(x=0.01)


def _slopes_plot(test: Backtest, name: str, slopes: np.ndarray) -> Figure:
    taus = test.windows.taus[:MAX_PANELS]
    shown = np.sort(np.argsort(-np.abs(slopes).max(axis=(0, 1)))[:MAX_LINES])
    figure, axes = panel_grid(len(taus), min(len(taus), 3), (3.8, 2.6))
    for t, (ax, tau) in enumerate(zip(axes, taus, strict=True)):
        lines = [
            ax.plot(slopes[:, t, j], color=f"C{i}", linestyle="-" if i < 10 else "--", lw=1)[0]
            for i, j in enumerate(shown)
        ]
        ax.set_title(f"τ = {tau}")
        label_periods(ax, [*test.periods, *test.coming])
    figure.suptitle(f"{name}: each coefficient times its predictor's standard deviation")
    figure.legend(lines, [test.windows.names[j] for j in shown], loc="outside right center")
    return figure
