from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, WORKBOOK, frame
from numpy.testing import assert_allclose
from oracles import optimum

from mcsim.processes import DGP, VAR, Innovations, Response

FORECAST = ["forecast", "data.csv", "--target", "y", "--forecasts", 6]
PRESET = [WORKBOOK, "--preset", "welch-goyal"]

needs_workbook = pytest.mark.skipif(
    not WORKBOOK.exists(), reason="set WORKBOOK to the path of Goyal's PredictorData2019.xlsx"
)


@pytest.fixture
def table():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), columns=["y", "a", "b"])
    table["y"] += table["a"].shift(fill_value=0)
    table.to_csv("data.csv", index=False)
    return table


@pytest.mark.parametrize(("flags", "first"), [([], 58), (["--expanding"], 52)])
def test_the_next_forecast_is_a_linear_programmes_on_lagged_predictors(table, cli, flags, first):
    found = frame(cli(*FORECAST, "--window", 31, *flags, "--format", "csv").out)
    assert list(found) == ["criterion", "method", "tau", "metric", "value", "mcse", "reps"]
    x = table[["a", "b"]].to_numpy()
    _, intercept, coef = optimum(x[first:-1], table["y"].to_numpy()[first + 1 :], 0.9)
    ours = found.query("method == 'QR' and tau == 0.9 and metric == 'forecast'")["value"].item()
    assert ours == pytest.approx(intercept + x[-1] @ coef)


def test_no_forecast_sees_the_future(table, cli):
    def forecasts():
        options = ["--methods", "QR,LASSO,ALQR,RIDGE", "--criteria", "BIC,CV", "--standardize"]
        cli(*FORECAST, *options, "--save", "saved.csv")
        return frame(Path("saved.csv").read_text()).set_index("period")["forecast"]

    before = forecasts()
    table.iloc[87:] = 50 * np.random.default_rng(1).normal(size=(3, 3))  # from period 88 on
    table.to_csv("data.csv", index=False)
    after, known = forecasts(), ["85", "86", "87", "88"]
    assert before[known].equals(after[known])
    assert not before["89"].equals(after["89"])


def test_dropping_a_missing_value_keeps_the_other_pairs_in_step(table, cli):
    table.loc[40, "a"] = np.nan
    table.to_csv("data.csv", index=False)
    found = frame(cli(*FORECAST, "--missing", "drop", "--expanding", "--format", "csv").out)
    pairs = table[["a", "b"]].shift().assign(y=table["y"]).dropna().to_numpy()
    ours = found.query("method == 'QR' and tau == 0.1 and metric == 'coef:a'")["value"].item()
    assert ours == pytest.approx(optimum(pairs[:, :2], pairs[:, 2], 0.1)[2][0])


def test_tables_and_plots(table, cli):
    shown = cli(*FORECAST, "--figures", "plots").out
    assert all(
        word in shown for word in ("FPE", "R²", "Hit rate", "λ", "next period", "tau = 0.5    a")
    )
    assert {"forecasts.png", "coefficients-ALQR-BIC.png"} < {
        p.name for p in Path("plots").iterdir()
    }
    assert "--window" in cli(*FORECAST, "--window", 3, code=2).err


@pytest.mark.parametrize("adjustment", [0.0, 0.05])
def test_calibrate_recovers_the_process_that_made_a_long_series(cli, run, adjustment):
    calm = VAR(lags=[[[0.5, 0.1], [0, 0.3]], [[0.2, 0], [0.1, 0]]], scale=[1, 2], intercept=[1, 0])
    lags = [[[1 - adjustment, adjustment], [0, 1]]]
    slow = VAR(lags=lags, stationary=False, error_correlation=[-0.5, 0])
    true = DGP(
        n=30_000,
        blocks={"stationary": calm, "persistent": slow},
        innovations=Innovations(correlation=0.2),
        response=Response(beta=[0.5, 0, 0.3, -0.3], intercept=2, scale=0.5),
    )
    sample = true(np.random.default_rng(2))
    pd.DataFrame(sample.x[1:], columns=list("abcd")).assign(y=sample.y[:-1]).to_csv("long.csv")
    cli("calibrate", "long.csv", "--target", "y", "--windows", 2, "--figures", "plots")
    found = DGP.load("long-dgp.toml")
    for name, block in true.blocks.items():
        assert_allclose(found.blocks[name].lags, block.lags, atol=0.03)
        assert_allclose(found.blocks[name].scale, block.scale, rtol=0.02)
        assert_allclose(found.blocks[name].error_correlation, block.error_correlation, atol=0.02)
    roots = np.linalg.eigvals(found.blocks["persistent"].companion())
    assert np.isclose(roots, 1).sum() == (1 if adjustment else 2)
    assert_allclose(found.innovations.correlation, 0.2 + 0.8 * np.eye(4), atol=0.02)
    assert_allclose(found.beta, true.beta, atol=0.01)
    assert {path.stem for path in Path("plots").iterdir()} == {"series", "correlations", "johansen"}
    assert run("long-dgp.toml", reps=2, set={"dgp.n": 200})["fpe"].notnull().all()


@needs_workbook
@pytest.mark.parametrize(
    ("forecasts", "qr"),
    [
        (12, [0.0044, 0.0086, 0.0122, 0.0035, 0.0020]),
        (24, [0.0061, 0.0104, 0.0140, 0.0047, 0.0027]),
    ],
)
def test_the_stock_returns(cli, forecasts, qr):
    found = frame(cli("forecast", *PRESET, "--forecasts", forecasts, "--format", "csv").out)
    fpe = found.query("metric == 'fpe'").round(4).groupby("method")["value"].agg(list)
    printed = pd.read_csv(ROOT / "experiments/published_stock_returns.csv")
    row = f"forecasts == {forecasts} and criterion == 'BIC' and method == 'QUANT'"
    assert fpe["QUANT"] == printed.query(row)["value"].tolist()
    assert fpe["QR"] == qr


@needs_workbook
@pytest.mark.filterwarnings("ignore:Cannot parse header")
def test_a_csv_export_and_a_later_edition_give_the_same(cli):
    sheet = pd.read_excel(WORKBOOK).dropna(how="all")
    later = sheet.rename(columns={"Index": "price", "D12": "d12", "CRSP_SPvw": "ret"})
    later.assign(price=later["price"].map("{:,}".format)).to_csv("export.csv", index=False)
    usual = [*PRESET[1:], "--returns", "usual"]
    assert cli("forecast", "export.csv", *usual).out == cli("forecast", WORKBOOK, *usual).out


@needs_workbook
def test_the_papers_persistence_and_johansen_tables(cli):
    shown = " ".join(cli("calibrate", *PRESET).out.split())
    for row in (
        "y 0.102 target",
        "lty 0.995",
        "tbl 0.991",
        "svar 0.475",
        "dfr -0.078",
        "infl 0.545",
    ):
        assert row in shown
    assert "1952-01 to 2018-12 365.21 222.65 141.21 81.16 40.91 20.45 10.12 2.04 4" in shown
