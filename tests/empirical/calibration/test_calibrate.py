"""mcsim calibrate on samples of known processes."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.vector_ar.vecm import coint_johansen

from mcsim.empirical.calibration.johansen import johansen_test
from mcsim.processes import DGP, GARCH, VAR, Innovations, Response

CALIBRATE = ["calibrate", "data.csv", "--target", "y", "--overwrite"]


def save(process, seed=0):
    sample, p = process(np.random.default_rng(seed)), sum(b.width for b in process.blocks.values())
    table = pd.DataFrame(sample.x[1:, :p]).add_prefix("x").assign(y=sample.y[:-1])
    table.to_csv("data.csv", index=False)
    return table


def written():
    return DGP.load("data-dgp.toml")


@pytest.mark.slow
@pytest.mark.parametrize("adjustment", [0.0, 0.05])
def test_calibrate_recovers_the_process_that_made_a_long_series(cli, run, adjustment):
    calm = VAR(lags=[[[0.5, 0.1], [0, 0.3]], [[0.2, 0], [0.1, 0]]], scale=[1, 2], intercept=[1, 0])
    lags = [[[1 - adjustment, adjustment], [0, 1]]]
    slow = VAR(lags=lags, stationary=False, error_correlation=[-0.5, 0])
    true = DGP(
        n=20_000,
        blocks={"stationary": calm, "persistent": slow},
        innovations=Innovations(correlation=0.2),
        response=Response(beta=[0.5, 0, 0.3, -0.3], intercept=2, scale=0.5),
    )
    sample = true(np.random.default_rng(2))
    pd.DataFrame(sample.x[1:], columns=list("abcd")).assign(y=sample.y[:-1]).to_csv("long.csv")
    cli(
        "calibrate", "long.csv", "--target", "y", "--windows", 2, "--figures", "plots", "--draws", 0
    )
    found = DGP.load("long-dgp.toml")
    for name, block in true.blocks.items():
        assert_allclose(found.blocks[name].lags, block.lags, atol=0.03)
        assert_allclose(found.blocks[name].scale, block.scale, rtol=0.02)
        assert_allclose(found.blocks[name].error_correlation, block.error_correlation, atol=0.02)
    roots = np.linalg.eigvals(found.blocks["persistent"].companion())
    assert np.isclose(roots, 1).sum() == (1 if adjustment else 2)
    assert_allclose(found.innovations.correlation, 0.2 + 0.8 * np.eye(4), atol=0.02)
    assert_allclose(found.beta, true.beta, atol=0.01)
    assert found.response.is_plain
    assert found.innovations.df is None
    assert not any(block.is_shaped for block in found.blocks.values())
    assert {path.stem for path in Path("plots").iterdir()} == {"series", "correlations", "johansen"}
    assert run("long-dgp.toml", reps=2, set={"dgp.n": 200})["fpe"].notnull().all()


@pytest.mark.slow
def test_it_recovers_lags_a_moving_scale_tails_skewness_and_garch(cli):
    garch = GARCH(alpha=0.1, beta=0.8)
    block = VAR(
        lags=[0.5],
        size=2,
        intercept=[2, 0],
        skew=[0.4, 0],
        volatility=GARCH(alpha=[0, 0.15], beta=[0, 0.7]),
    )
    response = Response(
        beta=[1, 0],
        lags=[0.4, 0.2],
        scale=0.4,
        scale_slopes=[0.15, 0],
        distribution="t",
        df=6,
        skew=-0.3,
        volatility=garch,
    )
    save(DGP(n=8000, blocks={"stationary": block}, response=response))
    messages = cli(*CALIBRATE, "--draws", 0).err
    assert "2 own lags, a scale that moves with x0, t(" in messages
    found = written()
    for key in ("beta", "lags", "scale_slopes", "skew"):
        assert_allclose(getattr(found.response, key), getattr(response, key), atol=0.04)
    assert_allclose([found.response.scale, found.response.df], [0.4, 6], rtol=0.25)
    own = found.blocks["stationary"]
    assert_allclose(own.skew, block.skew, atol=0.04)
    for ours, true in ((found.response.volatility, garch), (own.volatility, block.volatility)):
        assert_allclose([ours.alpha, ours.beta], [true.alpha, true.beta], atol=0.06)


def test_the_last_tables_show_what_the_simple_process_lacks(cli):
    table = save(DGP(n=200, blocks={"a": VAR(lags=[0])}, response=Response(beta=[0], lags=[0.7])))
    persistence = f"{np.polyfit(table['y'][1:-1], table['y'][2:], 1)[0]:.2f}"
    simple = cli(*CALIBRATE, "--simple", "--draws", 30)
    assert re.search(rf"y +!{persistence} \[-0\.\d+, 0\.[01]\d\]", simple.out)
    assert "of 30 samples" in simple.out
    assert "the AR(1) of y" in simple.err
    assert written().response.is_plain
    assert re.search(rf"y +{persistence} \[0\.[56]", cli(*CALIBRATE, "--draws", 30).out)
    assert "beside the process" not in cli(*CALIBRATE, "--own-lags", 3, "--draws", 0).out
    assert len(written().response.lags) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("walks", "rank"), [(1, 0), (12, 0), (14, 2)])
def test_any_number_of_persistent_series(cli, walks, rank):
    rng = np.random.default_rng(3)
    x = rng.normal(size=(400, walks)).cumsum(axis=0)
    x[:, :rank] = x[:, walks - rank :] + rng.normal(size=(400, rank))
    pd.DataFrame(x).add_prefix("x").assign(y=rng.normal(size=400)).to_csv("data.csv", index=False)
    assert f"has rank {rank}." in cli(*CALIBRATE, "--draws", 10, "--figures", "plots").out
    roots = np.linalg.eigvals(written().blocks["persistent"].companion())
    assert np.isclose(roots, 1).sum() == walks - rank


def test_johansens_statistics_are_statsmodels():
    levels = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 4)).cumsum(axis=0))
    ours, theirs = johansen_test(levels, order=3).statistics, coint_johansen(levels, 0, 2)
    assert_allclose(list(ours.values()), [theirs.trace_stat, theirs.max_eig_stat])


@pytest.mark.slow
def test_a_series_alone_gives_a_process_that_runs(cli, run):
    save(DGP(n=300, response=Response(beta=[], lags=[0.6])))
    shown = cli(*CALIBRATE, "--draws", 10, "--format", "latex")
    assert "its own past" in shown.err
    keys = re.findall(r"\\label\{tab:calibrate:(.*?)\}", shown.out)
    assert keys[:2] == ["persistence", "moments"]
    assert written().response.lags == [pytest.approx(0.6, abs=0.1)]
    settings = {f"methods.{name}.criteria": ["BIC"] for name in ("LASSO", "ALQR")}
    assert run("data-dgp.toml", reps=2, set=settings)["fpe"].notnull().any()


def test_series_that_follow_from_others_are_left_out(cli):
    table = save(DGP(n=200, blocks={"a": VAR(lags=[0.5], size=2)}, response=Response(beta=[1, 0])))
    table = table.assign(
        last=1 * (table.index == 198), both=table["x0"] + table["x1"], earlier=table["x1"].shift()
    )
    table.to_csv("data.csv", index=False)
    messages = cli(*CALIBRATE, "--draws", 0).err
    assert re.findall("other series: (.*)", messages) == ["last.", "both.", "earlier."]
    assert written().blocks["stationary"].names == ["x0", "x1"]
    table.assign(y=table["earlier"]).to_csv("data.csv", index=False)
    assert "follows exactly" in cli(*CALIBRATE, "--predictors", "x1", code=2).err


def test_slopes_that_cancel_only_in_the_data_are_not_kept(cli):
    """A predictor is the target itself, but for rounding."""
    rng = np.random.default_rng(0)
    table = {"y": save(DGP(n=300, response=Response(beta=[], lags=[0.3, 0.4])))["y"]}
    table["rounded"] = table["y"].round(3)
    pd.DataFrame(table).to_csv("data.csv", index=False)
    assert "more like the data" in cli(*CALIBRATE, "--draws", 0).err
    assert written()(rng).y.std() == pytest.approx(table["y"].std(), rel=0.2)


def test_workers_share_the_samples_and_change_nothing(cli, monkeypatch):
    save(DGP(n=100, blocks={"a": VAR(lags=[0])}, response=Response(beta=[1])))
    monkeypatch.setattr("mcsim.common.parallel.LONG_SECONDS", 0.0)
    alone, shared = (cli(*CALIBRATE, "--draws", 40, "--workers", count) for count in (1, 2))
    assert alone.out == shared.out
    assert "40/40 samples, 2 workers" in shared.err
