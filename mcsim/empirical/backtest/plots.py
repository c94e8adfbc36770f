"""Plot a backtest: fan charts of its forecasts, and its coefficients over time.

A *variant* is one method under one criterion for λ, such as "LASSO BIC".
"""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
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

# With more quantiles than this, the legend names only the innermost and the outermost band.
MAX_QUANTILES_IN_LEGEND = 13


def backtest_plots(backtest: Backtest) -> dict[str, Figure]:
    """Return the plots by file name: the fan charts, and the slopes of each variant with any."""
    with plot_style():
        plots = {"forecasts": _fan_charts(backtest)}
        for variant in backtest.variants:
            if variant.forecasts.coef is not None:
                # The axes are (periods, quantiles, criteria, the intercept and then the slopes).
                slopes = variant.forecasts.coef[:, :, 0, 1:]
                scaled_slopes = slopes * np.nanstd(backtest.windows.x, axis=0)
                name = f"coefficients-{variant.name.replace(' ', '-')}"
                plots[name] = _slopes_plot(backtest, variant.name, scaled_slopes)
        return plots


def _fan_charts(backtest: Backtest) -> Figure:
    count = len(backtest.variants)
    columns = 1 if count < 3 else 2
    panel_size = (7, 2.6) if columns == 1 else (5, 2.4)
    figure, axes = panel_grid(count, columns, panel_size)
    for ax, variant in zip(axes, backtest.variants, strict=True):
        _draw_fan(ax, backtest, variant)
        ax.set_title(variant.name)
        ax.sharey(axes[0])
        label_periods(ax, [*backtest.periods, *backtest.coming])
    title = f"Quantile forecasts of {backtest.subject}"
    figure.suptitle(fit_text(title, figure.get_figwidth() - 1, 11))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def _draw_fan(ax: Axes, backtest: Backtest, variant: Variant) -> None:
    """Draw one variant's bands of quantiles, its median as a line, and the outcomes as dots."""
    order = np.argsort(backtest.windows.taus)
    taus = np.array(backtest.windows.taus)[order]
    forecasts = variant.values[:, order]
    _draw_bands(ax, taus, forecasts)
    has_line = (taus == 0.5) | (len(taus) == 1)  # a single quantile has no band
    for t in np.flatnonzero(has_line).tolist():
        ax.plot(forecasts[:, t], color="#08306b", linewidth=1, label=f"τ = {taus[t]:g}")
    dot_size = 4 if len(forecasts) <= 60 else 2.5
    ax.plot(backtest.windows.outcomes, ".", color="#d55e00", markersize=dot_size, label="outcome")
    ax.margins(x=0.01)


def _draw_bands(ax: Axes, taus: np.ndarray, forecasts: np.ndarray) -> None:
    """Shade a band between each two neighbouring quantiles, darker toward the median.

    Bands that mirror each other, such as 0.1 to 0.25 and 0.75 to 0.9, share a shade and a label.
    """
    periods = np.arange(len(forecasts))
    # For each band, the tail probability beyond its outer edge. It is rounded so that mirrored
    # bands have equal values: in floating point, 1 − 0.9 is not 0.1.
    tails = np.minimum(taus[:-1], 1 - taus[1:]).round(9)
    labels_in_legend = set()
    for t, tail in enumerate(tails.tolist()):
        has_mirror = all(np.isclose(taus, 1 - tau).any() for tau in taus[t : t + 2])
        low, high = (tail, 1 - tail) if has_mirror else taus[t : t + 2]
        label = f"τ = {low:g} to {high:g}"
        depth = len(set(tails[tails <= tail]))  # 1 for the outermost band
        shade = colormaps["Blues"](0.6 * depth / (len(set(tails)) + 0.5))
        has_room = len(taus) <= MAX_QUANTILES_IN_LEGEND or tail in (tails.min(), tails.max())
        ax.fill_between(
            periods,
            forecasts[:, t],
            forecasts[:, t + 1],
            color=shade,
            lw=0,
            label=label if has_room and label not in labels_in_legend else None,
        )
        labels_in_legend.add(label)


def _slopes_plot(backtest: Backtest, name: str, slopes: np.ndarray) -> Figure:
    """Plot the largest slopes over time, from an array of (periods, quantiles, predictors)."""
    taus = backtest.windows.taus[:MAX_PANELS]
    peak_sizes = np.abs(slopes).max(axis=(0, 1))
    shown = np.sort(np.argsort(-peak_sizes)[:MAX_LINES])
    figure, axes = panel_grid(len(taus), min(len(taus), 3), (3.8, 2.6))
    for t, (ax, tau) in enumerate(zip(axes, taus, strict=True)):
        lines = []
        for i, predictor in enumerate(shown):
            style = "-" if i < 10 else "--"  # the colours repeat after ten lines
            lines += ax.plot(slopes[:, t, predictor], color=f"C{i}", linestyle=style, lw=1)
        ax.set_title(f"τ = {tau}")
        label_periods(ax, [*backtest.periods, *backtest.coming])
    figure.suptitle(f"{name}: each coefficient times its predictor's standard deviation")
    figure.legend(lines, [backtest.windows.names[j] for j in shown], loc="outside right center")
    return figure
