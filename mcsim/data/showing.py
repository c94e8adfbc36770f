"""The tables, plots and file that come of a backtest or a calibration."""

import json
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..report.drawing import MAX_LINES, MAX_PANELS, panel_grid, styled
from ..report.tables import Field, Row, Table
from .backtest import Backtest
from .calibration import CRITICAL, Calibration, Johansen


def _row(stub: str, texts: Any) -> Row:
    return Row.of(stub, map(Field, texts))


def calibration_tables(fit: Calibration, tests: list[Johansen]) -> list[Table]:
    """`tests` are the whole sample's, then each window's."""
    roles = {name: block for block, names in fit.blocks.items() for name in names}
    rows = [_row(k, [f"{v:.3f}", roles.get(k, "target")]) for k, v in fit.persistence.items()]
    span = f"{fit.frame.index[0]} to {fit.frame.index[-1]}"
    tables = [Table("Persistence", ["AR(1)", "taken as"], rows, f"By least squares, {span}.")]
    rows = [_row(name, (f"{r:z.2f}" for r in row)) for name, row in fit.correlations.iterrows()]
    note = "Of the persistent predictors' differences, and the other series' AR(1) residuals."
    tables.append(Table("Correlations of the innovations", list(fit.correlations), rows, note))
    most = max(map(len, fit.bic.values()))
    rows = []
    for block, bic in fit.bic.items():
        fields = [Field(f"{each:.3f}", is_best=each == bic.min()) for each in bic]
        rows.append(Row.of(block, (*fields, *[Field()] * (most - len(bic)))))
    note = f"The process has {' and '.join(f'order {p} ({k})' for k, p in fit.orders.items())}."
    tables.append(Table("BIC by VAR order", [str(p + 1) for p in range(most)], rows, note))
    return [*tables, _johansen_table(fit, tests)] if tests else tables


def _johansen_table(fit: Calibration, tests: list[Johansen]) -> Table:
    k, rows = len(fit.blocks["persistent"]), []
    for name, critical in CRITICAL.items():
        rows.append(Row.section(f"{name.capitalize()} statistic"))
        rows.append(_row("5% critical value", [*(f"{c:.2f}" for c in critical[:k][::-1]), ""]))
        for test in tests:
            rank = str(test.rank) if name == "trace" else ""
            rows.append(_row(test.span, [*(f"{s:.2f}" for s in test.statistics[name]), rank]))
    note = f"The whole sample, then rolling windows. The process has rank {fit.rank}."
    return Table(
        "Johansen tests", ["r = 0", *(f"r ≤ {r}" for r in range(1, k)), "rank"], rows, note
    )


def process_text(process: dict[str, Any], origin: str) -> str:
    """TOML with a matrix's rows on lines of their own, which no TOML writer does."""

    def value(item: Any, indent: str = "") -> str:
        item = item.tolist() if isinstance(item, np.ndarray | np.generic) else item
        if isinstance(item, list) and item and isinstance(item[0], list):
            lines = "".join(f"{indent}    {value(each, indent + '    ')},\n" for each in item)
            return f"[\n{lines}{indent}]"
        if isinstance(item, list):
            return f"[{', '.join(map(value, item))}]"
        return f"{item:.12g}" if isinstance(item, float) else json.dumps(item, ensure_ascii=False)

    tables = {f"blocks.{name}": block for name, block in process["blocks"].items()}
    tables |= {key: process[key] for key in ("innovations", "response")}
    lines = [f"# Calibrated by mcsim to {value(origin)}", f"n = {process['n']}"]
    for name, table in tables.items():
        lines += ["", f"[{name}]", *(f"{key} = {value(item)}" for key, item in table.items())]
    return "\n".join(lines) + "\n"


def _label_periods(ax: Any, periods: list[str]) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    ax.xaxis.set_major_formatter(lambda at, _: periods[int(at)] if 0 <= at < len(periods) else "")


def calibration_plots(fit: Calibration, tests: list[Johansen]) -> dict[str, Figure]:
    with styled():
        names = list(fit.frame)[:MAX_PANELS]
        series, axes = panel_grid(len(names), min(len(names), 3), (3.6, 1.9))
        for ax, name in zip(axes, names, strict=True):
            ax.plot(fit.frame[name].to_numpy(), linewidth=0.7)
            ax.set_title(f"{name}: AR(1) {fit.persistence[name]:.3f}")
            _label_periods(ax, list(fit.frame.index))
        plots = {"series": series, "correlations": _heat_map(fit)}
        return plots | ({"johansen": _johansen_plot(tests[1:])} if len(tests) > 2 else {})


def _heat_map(fit: Calibration) -> Figure:
    figure, (ax,) = panel_grid(1, 1, (7, 5.3))
    matrix, names = fit.correlations.to_numpy(), list(fit.correlations)
    figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1))
    ax.set_xticks(range(len(names)), names, rotation=90)
    ax.set_yticks(range(len(names)), names)
    ax.set_title("Correlations of the innovations")
    ax.grid(False)
    for (i, j), r in np.ndenumerate(matrix) if len(names) <= 16 else ():
        colour = "white" if abs(r) > 0.6 else "black"
        ax.text(j, i, f"{r:z.2f}", ha="center", va="center", fontsize=7, color=colour)
    return figure


def _johansen_plot(tests: list[Johansen]) -> Figure:
    figure, (ax,) = panel_grid(1, 1, (7, 3.5))
    trace = np.array([test.statistics["trace"] for test in tests])
    lines = ax.plot(trace / CRITICAL["trace"][: trace.shape[1]][::-1])
    ax.axhline(1, color="black", linestyle=":")
    ax.set(title="Trace statistic over its 5% critical value", xlabel="the window's end")
    _label_periods(ax, [test.span.split()[-1] for test in tests])
    figure.legend(lines, [f"r ≤ {r}" for r in range(len(lines))], loc="outside right center")
    return figure


def backtest_plots(test: Backtest) -> dict[str, Figure]:
    periods, taus, variants = [*test.periods, "next"], test.windows.taus, list(test.variants())
    names = [" ".join(filter(None, variant[:2])) for variant in variants]
    with styled():
        figure, axes = panel_grid(len(variants), min(len(variants), 3), (3.8, 2.6))
        for ax, name, (_, _, place, forecasts) in zip(axes, names, variants, strict=True):
            lines = ax.plot(forecasts.values[..., place], linewidth=1)
            lines += ax.plot(test.windows.outcomes, "k.")
            ax.set_title(name)
            ax.sharey(axes[0])
            _label_periods(ax, periods)
        figure.suptitle(f"Quantile forecasts of {test.series.target}")
        labels = [*(f"τ = {tau}" for tau in taus), "outcome"]
        figure.legend(lines, labels, loc="outside lower center", ncols=6)
        plots = {"forecasts": figure}
        for name, (_, _, place, forecasts) in zip(names, variants, strict=True):
            if forecasts.coef is not None:
                slopes = forecasts.coef[:, :, place, 1:] * test.windows.x.std(axis=0)
                plots[f"coefficients-{name.replace(' ', '-')}"] = _slopes_plot(test, name, slopes)
        return plots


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
        _label_periods(ax, [*test.periods, "next"])
    figure.suptitle(f"{name}: each coefficient times its predictor's standard deviation")
    figure.legend(lines, [test.series.predictors[j] for j in shown], loc="outside right center")
    return figure
