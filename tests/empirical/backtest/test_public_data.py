"""The examples of docs/data.md, on the files as they are published."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import FRED_MD, GROWTH, ROOT, WORKBOOK, frame, needs_data
from numpy.testing import assert_allclose
from oracles import optimum

from mcsim.processes import DGP

pytestmark = [needs_data, pytest.mark.slow]

PRESET = [WORKBOOK, "--preset", "welch-goyal"]


def example(number):
    """Its arguments, and the lines that it is said to print."""
    blocks = re.findall(r"(?ms)^```console\n(.*?)^```", (ROOT / "docs/data.md").read_text("utf-8"))
    command, *lines = blocks[number].splitlines()
    _, _, name, file, *flags = shlex.split(command)
    return [name, WORKBOOK.with_name(file), *flags], set(lines)


def printed(ended):
    return set((ended.out + ended.err).splitlines())


@pytest.fixture
def growth():
    return pd.read_excel(GROWTH, engine="calamine", index_col=0).set_axis(["y", "nfci"], axis=1)


@pytest.mark.parametrize(("number", "horizon"), [(0, 1), (1, 4)])
def test_growth_at_risk_is_a_linear_programmes(cli, growth, number, horizon):
    arguments, lines = example(number)
    assert lines <= printed(cli(*arguments, "--save", "saved.csv"))
    ours = pd.read_csv("saved.csv").query("method == 'QR' and tau == 0.05")["forecast"]
    x, y, theirs = growth.to_numpy(), growth["y"].rolling(horizon).mean().to_numpy(), []
    for origin in range(len(x) - len(ours), len(x)):
        _, intercept, coef = optimum(x[: origin + 1 - horizon], y[horizon : origin + 1], 0.05)
        theirs.append(intercept + x[origin] @ coef)
    assert_allclose(ours, theirs, atol=1e-7)


def test_fred_md_keeps_its_rows(cli):
    arguments, lines = example(2)
    ended = cli(*arguments, "--methods", "QUANT", "--save", "saved.csv")
    assert {line for line in lines if line.startswith(("Left", "Read"))} <= printed(ended)
    growth = np.log(pd.read_csv(FRED_MD)["INDPRO"]).diff()
    assert_allclose(pd.read_csv("saved.csv")["outcome"][:240], growth[-242:-2])


def test_the_process_of_growth_has_the_datas_persistence_and_tail_slopes(cli, growth):
    arguments, lines = example(3)
    assert lines <= printed(cli(*arguments))

    def figures(x, y):
        slopes = [optimum(x, y, tau)[2][0] for tau in (0.05, 0.95)]
        return [np.polyfit(y[:-1], y[1:], 1)[0], *slopes]

    process = DGP.load("DataVulnerability-dgp.toml")
    samples = (process(np.random.default_rng([1, seed])) for seed in range(60))
    low, high = np.quantile([figures(s.x[:, :1], s.y) for s in samples], [0.05, 0.95], axis=0)
    observed = figures(growth[["nfci"]].to_numpy()[:-1], growth["y"].to_numpy()[1:])
    assert_allclose(observed[1:], [-2.88, 0.29], atol=0.005)
    assert ((low < observed) & (observed < high)).all()


@pytest.mark.parametrize(
    ("forecasts", "qr"),
    [
        (12, [0.0044, 0.0086, 0.0122, 0.0035, 0.0020]),
        (24, [0.0061, 0.0104, 0.0140, 0.0047, 0.0027]),
    ],
)
def test_the_stock_returns(cli, forecasts, qr):
    ended = cli("forecast", *PRESET, "--forecasts", forecasts, "--format", "csv")
    assert re.search(r"the paper's, .* averages 3\.3.% a month", ended.err)
    found = frame(ended.out)
    fpe = found.query("metric == 'fpe'").round(4).groupby("method")["value"].agg(list)
    published = pd.read_csv(ROOT / "experiments/published_stock_returns.csv")
    row = f"forecasts == {forecasts} and criterion == 'BIC' and method == 'QUANT'"
    assert fpe["QUANT"] == published.query(row)["value"].tolist()
    assert fpe["QR"] == qr


def test_a_csv_export_and_a_later_edition_give_the_same(cli):
    sheet = pd.read_excel(WORKBOOK, engine="calamine").dropna(how="all")
    later = sheet.rename(columns={"Index": "price", "D12": "d12", "CRSP_SPvw": "ret"})
    later.assign(price=later["price"].map("{:,}".format)).to_csv("export.csv", index=False)
    usual = [*PRESET[1:], "--returns", "usual"]
    assert cli("forecast", "export.csv", *usual).out == cli("forecast", WORKBOOK, *usual).out


def test_the_papers_persistence_and_johansen_tables(cli):
    shown = " ".join(cli("calibrate", *PRESET, "--draws", 0).out.split())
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
    assert not DGP.load("PredictorData2019-dgp.toml").response.lags  # dy − dp is the last return
