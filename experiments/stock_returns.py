"""The paper's application beside its printed figures: stock_returns.py WORKBOOK"""

import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from mcsim.common.parallel import LocalWorkers
from mcsim.empirical.backtest.backtest import Backtest
from mcsim.empirical.backtest.scores import score_backtest
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.series import ColumnChoice, ObservedSeries
from mcsim.empirical.readers.welch_goyal import read_welch_goyal
from mcsim.forecast.methods import validate_method
from mcsim.forecast.windows import Evaluation
from mcsim.quantile.losses import check_loss

OUT = Path(__file__).parents[1] / "results/stock-returns"
KEYS = ["forecasts", "criterion", "method", "tau", "metric"]
KEPT_FIGURES = {"coefficients-ALQR-BIC", "correlations", "johansen"}  # none shows the data itself


def save_output(name: str, *arguments: object) -> None:
    command = [sys.executable, "-m", "mcsim", *map(str, arguments), "--format", "markdown"]
    with (OUT / name).open("w") as output:
        subprocess.run([*command, "--preset", "welch-goyal"], stdout=output, check=True)


def ours(series: ObservedSeries, row: pd.DataFrame) -> pd.DataFrame:
    """The printed figures of one method at one quantile, with ours beside them."""
    forecasts, criterion, method, tau = row.iloc[0][KEYS[:4]]
    pairs = len(series.frame) - 1 - forecasts
    evaluation, name = Evaluation(taus=[tau], forecasts=forecasts), method.lower()
    units = {"LASSO": 2.0, "ALQR": 1 / pairs}.get(method)

    def run(**keys: object) -> tuple[Backtest, pd.Series]:
        methods = {method: validate_method({"estimator": name, **keys})}
        test = Backtest(series, evaluation, methods, False, LocalWorkers())
        frame = score_backtest(test, benchmark=test.variants[-1]).frame
        found = frame.query("method == @method").set_index("metric")["value"]
        return test, found * np.where(found.index == "lambda", units or 1, 1)

    if units:
        lam = float(row.query("metric == 'lambda'")["published"].item()) / units
        tuned, variant = run(criteria=[criterion])[1], run(lam=lam)[1].drop("lambda")
    else:
        test, tuned = run()
        variant = stale(test) if method == "QR" else pd.Series(dtype=float)
    return row.assign(tuned=row["metric"].map(tuned), variant=row["metric"].map(variant))


def stale(test: Backtest) -> pd.Series:
    """QR's scores if it forecasts from the window's last predictors, one period too old."""
    qr, quant = test.variants
    windows, coef = test.windows, qr.forecasts.coef[:-1, 0, 0]
    old = windows.x[windows.spans[:-1, 1] - 1]
    forecasts = [coef[:, 0] + (coef[:, 1:] * old).sum(axis=1), quant.values[:-1]]
    own, benchmark = (check_loss(windows.outcomes - f.ravel(), *windows.taus) for f in forecasts)
    return pd.Series({"fpe": own.mean(), "r2": 1 - own.mean() / benchmark.mean()})


def verdicts(cells: pd.DataFrame, column: str) -> np.ndarray:
    """The data are fixed, so only rounding may separate the two."""
    half = np.array([0.5001 * 10.0 ** each.as_tuple().exponent for each in cells["published"]])
    gap = (cells[column] - cells["published"].astype(float)).abs()
    return np.where(gap.isna(), "", np.where(gap <= half, "agrees", "differs"))


def overview(cells: pd.DataFrame) -> str:
    lines = [
        "# The 220 printed stock-return figures\n",
        "Each entry counts the figures that agree to the printed digits, and gives the largest "
        "absolute difference. The variant of LASSO and ALQR has λ fixed at the printed mean. That "
        "of QR forecasts from predictors that are one period too old. λ is in the printed units.\n",
        "| metric | method | figures | tuned | variant |\n|---|---|--:|--:|--:|",
    ]
    for (metric, method), part in cells.groupby(["metric", "method"]):
        fields = [metric, method, str(len(part))]
        for column in ("tuned", "variant"):
            largest = (part[column] - part["published"].astype(float)).abs().max()
            agree = (part[f"{column}_verdict"] == "agrees").sum()
            fields.append("" if np.isnan(largest) else f"{agree} ({largest:.2g})")
        lines.append(f"| {' | '.join(fields)} |")
    return "\n".join(lines) + "\n"


def main(workbook: Path) -> None:
    save_output("forecasts-12.md", "forecast", workbook, "--forecasts", 12)
    save_output("forecasts-24.md", "forecast", workbook, "--forecasts", 24, "--figures", OUT)
    process = ["--out", OUT / "calibrated.toml", "--overwrite"]
    save_output("calibration.md", "calibrate", workbook, *process, "--figures", OUT)
    for figure in OUT.glob("*.png"):
        if figure.stem not in KEPT_FIGURES:
            figure.unlink()
    reading, choice = ReadOptions(start="1951-12", end="2019-12"), ColumnChoice(None, [], [])
    series = read_welch_goyal(workbook, reading, choice, False, print)
    published = Path(__file__).with_name("published_stock_returns.csv")
    printed = pd.read_csv(published, converters={"value": Decimal})
    printed = printed.rename(columns={"value": "published"})
    cells = pd.concat(ours(series, row) for _, row in printed.groupby(KEYS[:4])).sort_index()
    cells = cells.assign(**{f"{k}_verdict": verdicts(cells, k) for k in ("tuned", "variant")})
    cells.to_csv(OUT / "comparison.csv", index=False, float_format="%.6g")
    (OUT / "comparison.md").write_text(overview(cells), "utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
