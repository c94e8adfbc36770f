"""Plots of the series, their innovations' correlations and their cointegration."""

import numpy as np
from matplotlib.figure import Figure

from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.johansen import CRITICAL, MOST_TESTED, Johansen
from mcsim.report.plots.drawing import MAX_PANELS, label_periods, panel_grid, plot_style


def calibration_plots(fit: Description, tests: list[Johansen]) -> dict[str, Figure]:
    with plot_style():
        names = list(fit.frame)[:MAX_PANELS]
        series, axes = panel_grid(len(names), min(len(names), 3), (3.6, 1.9))
        for ax, name in zip(axes, names, strict=True):
            ax.plot(fit.frame[name].to_numpy(), linewidth=0.7)
            ax.set_title(f"{name}: AR(1) {fit.persistence[name]:.3f}")
            label_periods(ax, list(fit.frame.index))
        plots = {"series": series, "correlations": _heat_map(fit)}
        if len(tests) > 2 and len(fit.blocks["persistent"]) <= MOST_TESTED:
            plots["johansen"] = _johansen_plot(tests[1:])
        return plots


def _heat_map(fit: Description) -> Figure:
    figure, (ax,) = panel_grid(1, 1, (7, 5.3))
    matrix, names = fit.correlations.to_numpy(), list(fit.correlations)
    figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1))
    ax.set_xticks(range(len(names)), names, rotation=90)
    ax.set_yticks(range(len(names)), names)
    ax.set_title("Correlations of the innovations")
    ax.grid(False)
    if len(names) <= 16:
        for (i, j), r in np.ndenumerate(matrix):
            colour = "white" if abs(r) > 0.6 else "black"
            ax.text(j, i, f"{r:z.2f}", ha="center", va="center", fontsize=7, color=colour)
    return figure


def _johansen_plot(tests: list[Johansen]) -> Figure:
    figure, (ax,) = panel_grid(1, 1, (7, 3.5))
    trace = np.array([test.statistics["trace"] for test in tests])
    lines = ax.plot(trace / CRITICAL["trace"][: trace.shape[1]][::-1])
    ax.axhline(1, color="black", linestyle=":")
    ax.set(title="Trace statistic over its 5% critical value", xlabel="the window's end")
    label_periods(ax, [test.span.split()[-1] for test in tests])
    figure.legend(lines, [f"r ≤ {r}" for r in range(len(lines))], loc="outside right center")
    return figure
