"""mcsim forecast on made-up series."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import frame
from numpy.testing import assert_allclose
from oracles import optimum

from mcsim.common import parallel
from mcsim.empirical.backtest import inference
from mcsim.estimators import MCPQR, SCADQR

FORECAST = ["forecast", "data.csv", "--target", "y", "--forecasts", 6]


@pytest.fixture
def saved(cli):
    def forecasts(*flags):
        cli(*FORECAST, *flags, "--save", "saved.csv", "--format", "csv")
        return pd.read_csv("saved.csv", dtype={"period": str})

    return forecasts


def next_forecast(x, y, tau):
    """Of the last row of x, from the rows that have everything."""
    pairs = pd.concat([x, y], axis=1).dropna().to_numpy()
    _, intercept, coef = optimum(pairs[:, :-1], pairs[:, -1], tau)
    return intercept + x.to_numpy()[-1] @ coef


@pytest.fixture
def table():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 3)), columns=["y", "a", "b"])
    table["y"] += table["a"].shift(fill_value=0)
    table.to_csv("data.csv", index=False)
    return table


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "first"), [([], 58), (["--expanding"], 52)])
def test_the_next_forecast_is_a_linear_programmes_on_lagged_predictors(table, cli, flags, first):
    found = frame(cli(*FORECAST, "--window", 31, *flags, "--format", "csv").out)
    assert list(found) == ["criterion", "method", "tau", "metric", "value", "mcse", "reps"]
    x = table[["a", "b"]].to_numpy()
    _, intercept, coef = optimum(x[first:-1], table["y"].to_numpy()[first + 1 :], 0.9)
    ours = found.query("method == 'QR' and tau == 0.9 and metric == 'forecast'")["value"].item()
    assert ours == pytest.approx(intercept + x[-1] @ coef)


def test_dropping_a_missing_value_keeps_the_other_pairs_in_step(table, cli):
    table.loc[40, "a"] = np.nan
    table.to_csv("data.csv", index=False)
    found = frame(cli(*FORECAST, "--missing", "drop", "--expanding", "--format", "csv").out)
    pairs = table[["a", "b"]].shift().assign(y=table["y"]).dropna().to_numpy()
    ours = found.query("method == 'QR' and tau == 0.1 and metric == 'coef:a'")["value"].item()
    assert ours == pytest.approx(optimum(pairs[:, :2], pairs[:, 2], 0.1)[2][0])


def test_each_latex_table_has_a_key_of_its_own(table, cli):
    latex = cli(*FORECAST, "--format", "latex").out
    keys = re.findall(r"\\label\{tab:forecast(.*?)\}", latex)
    assert keys == ["", ":tests", ":overall", ":predictors"]


@pytest.mark.slow
def test_tables_and_plots(table, cli):
    shown = cli(*FORECAST, "--figures", "plots").out
    assert all(
        word in shown for word in ("FPE", "R²", "Hit rate", "λ", "next period", "tau = 0.5    a")
    )
    assert {"forecasts.png", "coefficients-ALQR-BIC.png"} < {
        p.name for p in Path("plots").iterdir()
    }


@pytest.mark.slow
@pytest.mark.parametrize("average", [False, True])
def test_a_horizon_with_lags_is_a_linear_programmes(table, saved, average):
    flags = ["--horizon", 3, "--lags", 2, "--own-lags", 3, "--expanding", "--taus", 0.31]
    found = saved(*flags, "--methods", "QR,AR", *(["--average"] if average else []))
    y = table["y"].rolling(3).mean() if average else table["y"]
    own = [table["y"].shift(lag) for lag in range(3)]
    for method, columns in (
        ("QR", [table[["a", "b"]], table[["a", "b"]].shift(), *own]),
        ("AR", own),
    ):
        x, ours = pd.concat(columns, axis=1), found[found["method"] == method]
        assert list(ours["period"]) == [*map(str, range(85, 91)), "next", "next+1", "next+2"]
        assert_allclose(ours["outcome"][:6], y[-6:])
        known = range(82, 91)  # the rows at each forecast's origin
        assert_allclose(
            ours["forecast"], [next_forecast(x[:n], y[:n].shift(-3), 0.31) for n in known]
        )


def test_a_lag_that_is_a_predictor_already_is_not_added_again(table, cli):
    flags = ["--predictors", "y,a", "--lags", 2, "--own-lags", 3, "--methods", "QR"]
    metrics = frame(cli(*FORECAST, *flags, "--format", "csv").out)["metric"].unique()
    names = [metric[5:] for metric in metrics if metric.startswith("coef:")]
    assert names == ["intercept", "y", "a", "y[-1]", "a[-1]", "y[-2]"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--horizon", 3, "--lags", 2, "--own-lags", 2, "--pilot", "lasso"],
        ["--horizon", 4, "--average", "--transform", "diff", "--missing", "drop", "--expanding"],
    ],
)
def test_no_forecast_sees_the_future(table, saved, flags):
    flags = [*flags, "--methods", "QR,LASSO,ALQR,RIDGE,AR", "--criteria", "BIC,CV", "--standardize"]
    if "drop" in flags:
        table.loc[[70, 79], "a"] = np.nan

    def by_origin():
        table.to_csv("data.csv", index=False)
        found = saved(*flags, "--taus", 0.3)
        return found["forecast"].to_numpy().reshape(-1, found["period"].nunique())

    before = by_origin()
    table.iloc[-3:] = -50 * np.random.default_rng(1).exponential(size=(3, 3))
    after = by_origin()
    assert (before[:, :-3] == after[:, :-3]).all()
    assert (before[:, -3] != after[:, -3]).all()


def test_the_scores_and_tests_are_those_of_the_saved_forecasts(table, cli):
    flags = ["--forecasts", 40, "--horizon", 2, "--taus", "0.2,0.5", "--benchmark", "lasso:gic"]
    shown = frame(cli(*FORECAST, *flags, "--format", "csv", "--save", "saved.csv").out)
    rows = pd.read_csv("saved.csv").dropna(subset="outcome")
    errors = rows["outcome"] - rows["forecast"]
    rows["loss"], rows["hit"] = errors * (rows["tau"] - (errors < 0)), 1.0 * (errors < 0)
    own, rival = (
        rows.query(q) for q in ("method == 'QR'", "method == 'LASSO' & criterion == 'GIC'")
    )
    loss, other = (each["loss"].to_numpy().reshape(2, 40).T for each in (own, rival))
    hits = own["hit"].to_numpy()[:40]
    expected = {
        "r2": 1 - loss.mean(axis=0) / other.mean(axis=0),
        "dm_p": inference.diebold_mariano(loss, other, 2)[1],
        "score": [loss.mean()],
        "score_dm": [inference.diebold_mariano(loss.mean(axis=1), other.mean(axis=1), 2)[0]],
        "level_p": [min(1, 2 * min(inference.coverage_test(hits[k::2], 0.2) for k in (0, 1)))],
    }
    ours = shown.query("method == 'QR'").groupby("metric").agg(list)
    for metric, values in expected.items():
        assert_allclose(ours["value"][metric][: len(values)], values)
    assert_allclose(ours["mcse"]["fpe"], inference.standard_error(loss, 2))


def test_crossing_is_said_and_can_be_sorted(table, cli, saved):
    flags = ["--methods", "QR", "--taus", "0.6,0.5,0.55", "--window", 12]
    crossed = saved(*flags).query("method == 'QR'").pivot(index="period", columns="tau")["forecast"]
    count = (crossed.diff(axis=1) < -1e-9).any(axis=1).sum()
    assert f"QR in {count}. --rearrange" in cli(*FORECAST, *flags).err
    found = saved(*flags, "--rearrange").query("method == 'QR'")
    assert (found.pivot(index="period", columns="tau")["forecast"] == np.sort(crossed)).all(
        axis=None
    )
    assert "cross" not in cli(*FORECAST, "--methods", "QUANT").err


@pytest.mark.slow
def test_a_long_job_is_shared_out_shows_progress_and_forecasts_the_same(table, cli, monkeypatch):
    (table > 0).astype(int).to_csv("data.csv", index=False)  # whose optima are not unique
    flags = [*FORECAST, "--forecasts", 12, "--criteria", "BIC,CV", "--format", "csv"]
    with monkeypatch.context() as patch:
        patch.setattr("mcsim.empirical.backtest.parallel.WINDOWS_IN_A_PART", 100)
        whole = cli(*flags)
    monkeypatch.setattr(parallel, "LONG_SECONDS", 0.0)
    alone, shared = (cli(*flags, "--workers", count) for count in (1, 2))
    assert alone.out == shared.out
    # Where a forecast equals its outcome, the last bit decides on a hit.
    same = "metric in ('fpe', 'selected', 'lambda')"
    found, expected = (frame(each.out).query(same) for each in (alone, whole))
    assert found["metric"].nunique() == 3
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
    assert "13/13 periods, 1 worker" in alone.err
    assert "13/13 periods, 2 workers" in shared.err
    assert "periods, 1 worker" not in whole.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--window", 3], "--window: .*--methods.*--pilot lasso"),
        (["--window", 2, "--methods", "AR"], "--window: .*too short for AR"),
        (["--window", 6, "--criteria", "CV", "--horizon", 2], "--window: .*folds"),
        (["--horizon", 60], "--horizon: .*shorter horizon"),
        (["--own-lags", 10**9], "--own-lags: .*fewer lags"),
        (["--taus", "0.5,5"], "--taus: "),
        (["--benchmark", "ARIMA"], "--benchmark: there is no method"),
        (["--benchmark", "QR:BIC"], "--benchmark QR:BIC: "),
        (["--save", "no/such.csv"], "--save no/such.csv: "),
    ],
)
def test_advice_names_flags(table, cli, flags, message):
    assert re.search(f"Error: {message}", cli(*FORECAST, *flags, code=2).err)


@pytest.mark.slow
def test_penalty_factors_and_concave_penalties_reach_the_fits(table, cli):
    flags = ["--methods", "SCAD,MCP", "--lambda", 12, "--concavity", 20, "--taus", 0.3]
    found = frame(
        cli(
            *FORECAST,
            *flags,
            "--penalty-factor",
            "b=0",
            "--penalty-factor",
            "a=1",
            "--format",
            "csv",
        ).out
    )
    x, y = table[["a", "b"]][6:-1], table["y"][7:]
    for name, kind in {"SCAD": SCADQR, "MCP": MCPQR}.items():
        ours = found[(found["method"] == name) & found["metric"].isin(["coef:a", "coef:b"])]
        assert_allclose(ours["value"], kind(0.3, 12, a=20, penalty_factor=[1, 0]).fit(x, y).coef_)
    for flag, value, message in [
        ("--penalty-factor", "b", "--penalty-factor b: write a name, = and a number"),
        ("--penalty-factor", "c=0", "--penalty-factor: there is no predictor 'c'"),
        ("--penalty-factor", "b=-1", "--penalty-factor: each must be"),
        ("--concavity", 2, "--concavity: must be above 2"),
    ]:
        assert message in cli(*FORECAST, "--methods", "SCAD", flag, value, code=2).err
    for flag, value in [("--penalty-factor", "b=0"), ("--concavity", 3)]:
        assert "to --methods" in cli(*FORECAST, "--methods", "QR", flag, value, code=2).err
