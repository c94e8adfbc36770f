"""The layout of tables: rows, columns, headings, the best estimates and page breaks."""

import io
import re
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from helpers import needs

import mcsim

SUMMARIES = {
    "bias": {"kind": "bias", "of": "b", "truth": 0, "best": "lowest", "digits": 1},
    "cover": {"kind": "coverage", "lower": "low", "upper": "high", "truth": 0, "digits": 1},
}


def estimate(shift):
    def analyse(data):
        b = [data + shift, shift]
        return {"b": b, "low": [x - 3 for x in b], "high": [x + 3 for x in b]}

    return analyse


@pytest.fixture(scope="module")
def results(client):
    keys = {"grid": {"n": [1, 2], "law": ["a&b", "c"]}, "summaries": SUMMARIES, "reps": 2}
    methods = {"near": estimate(0.5), "far": estimate(-5)}
    study = mcsim.Experiment(simulate=lambda n, law: n * len(law) / 10, methods=methods, **keys)
    return mcsim.run(study, client=client, progress=False)


def lines(tables):
    return [line.split() for line in str(tables).splitlines() if line.strip("- ")]


@pytest.mark.slow
def test_two_levels_of_headings_with_the_measures_across(results):
    keys = {"rows": ["n", "b_0"], "columns": ["method", "metric"], "errors": "none"}
    tables = mcsim.tables(results.sel(law="c"), **keys)
    assert lines(tables)[:-1] == [
        ["experiment:", "law", "=", "c"],
        ["near", "far"],
        ["n", "b_0", "bias", "cover", "bias", "cover"],
        ["1", "0", "0.6*", "1.0", "-4.9", "0.0"],
        ["1", "0.5*", "1.0", "-5.0", "0.0"],
        ["2", "0", "0.7*", "1.0", "-4.8", "0.0"],
        ["1", "0.5*", "1.0", "-5.0", "0.0"],
    ]
    assert "errors are at most 0 (bias), 0 (cover)" in str(tables)
    assert '<th scope="colgroup" colspan="2">far</th>' in tables._repr_html_()
    assert r"\cmidrule(lr){3-4} \cmidrule(lr){5-6}" in tables.to_latex()
    markdown = [line for line in tables.to_markdown().splitlines() if line.startswith("|")]
    assert {line.count("|") for line in markdown} == {7}


@pytest.mark.parametrize(
    "keys",
    [
        {"columns": "metric"},
        {"columns": ["law", "n"]},
        {"columns": ["n", "method", "metric"], "errors": "below"},
        {"rows": ["metric", "method"]},
        {"rows": "law", "split": "n"},
        {"rows": ["n", "law", "b_0", "method", "metric"]},
    ],
    ids=str,
)
def test_any_layout_shows_each_estimate_once(results, keys):
    shown = re.findall(r"(?<![(\w.])-?\d\.\d", str(mcsim.tables(results, **keys)))
    assert sorted(shown) == sorted(f"{v:.1f}" for v in mcsim.summarise(results)["value"])


def test_a_layout_compiles_in_latex(results):
    needs("pdflatex")
    mcsim.tables(results, columns=["law", "metric"], errors="below").to_latex("t.tex")
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    Path("paper.tex").write_text(head + r"\input{t}\end{document}")
    ended = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True)
    assert ended.returncode == 0, ended.stdout[-1000:]
    assert " &  &  & (0.0) & (0.0)" in Path("t.tex").read_text()


@pytest.mark.slow
def test_the_flags_and_the_keys_choose_the_layout(run, cli, study):
    run(study, "s.zarr", set={"table": {"rows": "method", "columns": ["metric", "n"]}})
    assert [line[0] for line in lines(cli("tables", "s.zarr").out)[1:3]] == ["estimate", "ends_0"]
    text = cli("tables", "s.zarr", "--columns", "method, metric", "--rows", "n").out
    assert lines(text)[1:3] == [
        ["mean", "bootstrap"],
        ["n", "ends_0", "estimate", "ends", "estimate"],
    ]
    assert "Did you mean 'metric'?" in cli("tables", "s.zarr", "--rows", "metrics", code=2).err
    assert "Name it once" in cli("tables", "s.zarr", "--rows", "n", "--columns", "n", code=2).err


@pytest.mark.parametrize(
    ("keys", "best"),
    [
        ({"kind": "bias", "truth": 0, "best": "lowest"}, "near"),
        ({"kind": "median_bias", "truth": 0, "best": "nearest"}, "near"),
        ({"best": "lowest"}, "far"),
        ({"best": "nearest", "target": "= -4 * n"}, "far"),
        ({"best": "nearest", "target": [9, 0]}, "near"),
    ],
)
def test_the_best_can_be_the_nearest_to_a_target(results, keys, best):
    text = mcsim.tables(results, {"b": keys}, columns="method").to_markdown()
    rows = "\n".join(line for line in text.splitlines() if line.startswith("|"))
    table = pd.read_csv(io.StringIO(rows), sep="|").rename(columns=str.strip)[["near", "far"]]
    assert table.map(lambda each: "**" in each).sum().to_dict() == {"near": 0, "far": 0} | {best: 8}


def test_the_nearest_needs_a_target(results):
    for keys in ({"best": "nearest"}, {"best": 0.95}):
        with pytest.raises(mcsim.InputError, match="target"):
            mcsim.tables(results, {"b": keys})


def test_a_summarys_quantiles_stand_under_it(results):
    summaries = {"b": {}, "tails": {"kind": "quantile", "of": "b", "q": [0.1, 0.9]}}
    one = results.sel(law="c", n=1, methods="far")
    found = lines(mcsim.tables(one, summaries, columns="metric"))
    assert found[1:3] == [["b", "tails"], ["b_0", "q", "=", "0.1", "q", "=", "0.9"]]
    assert found[3] == ["0", "-4.9", "-4.9", "-4.9"]


def test_a_continued_table_repeats_its_headings_and_keeps_its_number(results, monkeypatch):
    monkeypatch.setattr("mcsim.report.tables.latex.LATEX_PAGE_ROWS", 5)
    second = (
        mcsim.tables(results, rows=["n", "method"], columns="b_0")
        .to_latex()
        .split(r"\end{table}")[1]
    )
    assert r"\addtocounter{table}{-1}" in second
    assert re.search(r"midrule\n.*law = a.*\n.*emph{bias}.*\n.quad 2 & far &", second)
