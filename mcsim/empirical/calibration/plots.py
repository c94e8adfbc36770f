"""Plot the observed series, the correlations of their innovations, and their cointegration.

These are the plots of `mcsim calibrate`. They show the data, and not the fitted process. A
`Description` holds the observed series, with their AR(1) coefficients and correlations.
"""

import numpy as np
from matplotlib.figure import Figure

from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.johansen import MAX_TESTED_SERIES, JohansenTest, critical_values
from mcsim.report.plots.drawing import MAX_PANELS, label_periods, panel_grid, plot_style

# The most series whose correlations are also written into the heat map as numbers.
MAX_ANNOTATED_SERIES = 16


def calibration_plots(data: Description, tests: list[JohansenTest]) -> dict[str, Figure]:
    """Return the plots by file name.

    The first of `tests` covers the whole sample, and each of the others a rolling window.
    """
    with plot_style():
        plots = {"series": _series_plot(data), "correlations": _correlations_plot(data)}
        window_tests = tests[1:]  # empty if there is no "persistent" block
        if len(window_tests) > 1 and len(data.blocks["persistent"]) <= MAX_TESTED_SERIES:
            plots["johansen"] = _johansen_plot(window_tests)
        return plots


def _series_plot(data: Description) -> Figure:
    names = list(data.frame)[:MAX_PANELS]
    figure, axes = panel_grid(len(names), min(len(names), 3), (3.6, 1.9))
    for ax, name in zip(axes, names, strict=True):
        ax.plot(data.frame[name].to_numpy(), linewidth=0.7)
        ax.set_title(f"{name}: AR(1) {data.persistence[name]:.3f}")
        label_periods(ax, list(data.frame.index))
    return figure


def _correlations_plot(data: Description) -> Figure:
    figure, (ax,) = panel_grid(1, 1, (7, 5.3))
    matrix = data.correlations.to_numpy()
    names = list(data.correlations)
    figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1))
    ax.set_xticks(range(len(names)), names, rotation=90)
    ax.set_yticks(range(len(names)), names)
    ax.set_title("Correlations of the innovations")
    ax.grid(False)
    if len(names) <= MAX_ANNOTATED_SERIES:
        for (i, j), r in np.ndenumerate(matrix):
            colour = "white" if abs(r) > 0.6 else "black"
            ax.text(j, i, f"{r:z.2f}", ha="center", va="center", fontsize=7, color=colour)
    return figure


def _johansen_plot(tests: list[JohansenTest]) -> Figure:
    """Plot the trace statistics of the rolling windows. A line above 1 is a rejection."""
    figure, (ax,) = panel_grid(1, 1, (7, 3.5))
    trace = np.array([test.statistics["trace"] for test in tests])
    lines = ax.plot(trace / critical_values("trace", trace.shape[1]))
    ax.axhline(1, color="black", linestyle=":")
    ax.set(title="Trace statistic over its 5% critical value", xlabel="the window's end")
    label_periods(ax, [test.span.split()[-1] for test in tests])  # a span is "FIRST to LAST"
    figure.legend(lines, [f"r ≤ {r}" for r in range(len(lines))], loc="outside right center")
    return figure
