"""`--select` shows a part of the tables, the report and the export, with the same values."""

import re
from pathlib import Path

import pandas as pd
import pytest
from helpers import frame, unpack

import mcsim
from mcsim.report.plots import distributions, selection

PUBLISHED = """n,beta,method,tau,metric,value,b_0,w_0,q
5,0,near,0.1,bias,0.1,,,
5,0,far,0.1,bias,99.0,,,
5,0,far,0.5,bias,99.0,,,
20,0,near,0.1,bias,0.1,,,
"""


def shifted(shift, fails=False):
    def analyse(x, n):
        if fails and x[0] > 1:
            raise ValueError(f"too large at n={n}")
        q = pd.Series([0.1, 0.5, 0.9], pd.Index([0.1, 0.5, 0.9], name="tau"))
        b = {"u": x[1] + shift, "v": x[2] + 10}
        return {"q": q + x.mean() + shift, "t": x.mean() * n**0.5, "b": b, "w": [100, 200]}

    return analyse


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("select")
    (folder / "published.csv").write_text(PUBLISHED)
    experiment = mcsim.Experiment(
        simulate=lambda rng, n, beta: beta + rng.normal(size=n),
        methods={"near": shifted(0), "next": shifted(0.001), "far": shifted(3, fails=True)},
        grid={"n": [5, 20], "beta": [0, 0.5]},
        summaries={
            "bias": {"kind": "bias", "of": "q", "truth": 0, "best": "lowest", "digits": 4},
            "gap": {"kind": "difference", "of": "q", "against": "near"},
            "total": {"of": "= sum(q)"},
            "power": {"kind": "size_adjusted_power", "of": "t", "null": {"beta": 0}, "level": 0.2},
            "tails": {"kind": "quantile", "of": "t", "q": [0.25, 0.75]},
            "b": {},
            "w": {},
        },
        figure={"summaries": ["bias"]},
        reference={
            "file": str(folder / "published.csv"),
            "rules": [{"where": {"method": "far", "tau": 0.5}, "read_as": {"method": "next"}}],
        },
        reps=20,
    )
    mcsim.run(experiment, folder / "s.zarr", client=client, progress=False)
    return folder / "s.zarr"


@pytest.fixture(scope="module")
def odd_store(client, tmp_path_factory):
    """Each cell has its own odd level of `k`, and its `number` tells which was selected."""
    levels = [0.5, 2, True, "a", "b", "a,b", "x=1", [1, 2.5], ["p", "q"], {"df": 3}, 0.1 + 0.2]
    cells = [{"number": number, "k": level} for number, level in enumerate(levels)]
    experiment = mcsim.Experiment(
        simulate=lambda rng, **_: rng.random(),
        methods={"ols": float, "lasso(a=1,b=2)": float},
        cells=[*cells, {"number": len(cells)}],
        reps=2,
    )
    path = tmp_path_factory.mktemp("select") / "odd.zarr"
    mcsim.run(experiment, path, client=client, progress=False)
    return path


def flags(*selections):
    return [word for each in selections for word in ("--select", each)]


@pytest.fixture
def estimates(cli):
    def call(store, *selections, more=()):
        return frame(cli("tables", store, "--format", "csv", *flags(*selections), *more).out)

    return call


def assert_same_rows(found, expected):
    assert len(expected)
    pd.testing.assert_frame_equal(
        *(rows.sort_values(list(rows), ignore_index=True) for rows in (found, expected)),
        check_dtype=False,
        check_exact=True,
    )


def test_estimates_that_need_what_is_not_selected_keep_their_values(store, estimates):
    found = estimates(store, "beta=0.5", "method=far", "tau=0.9,0.1", "q=0.75")
    wanted = "beta == 0.5 and method == 'far' and tau != 0.5 and q != 0.25"
    assert_same_rows(found, estimates(store).query(wanted))
    assert {"gap", "total", "power"} < set(found["metric"])


def test_differences_from_a_method_that_is_not_selected(store, estimates):
    against = "--against", "near"
    expected = estimates(store, more=against).query("method == 'far'")
    assert_same_rows(estimates(store, "method=far", more=against), expected)


def test_the_order_given_is_the_order_shown(store, cli):
    chosen = flags("n=20,5", "method=far", "method=near", "tau=0.9,0.1", "beta=0")
    bias = cli("tables", store, *chosen).out.split("\ngap")[0]
    assert re.findall(r"tau = ([\d.]+)", bias) == ["0.9", "0.1"]
    assert re.findall(r"n = (\d+), (\w+)", bias) == [
        ("20", "far"),
        ("20", "near"),
        ("5", "far"),
        ("5", "near"),
    ]


def test_the_best_and_the_counts_are_those_of_what_is_shown(store, cli):
    def markdown(methods):
        chosen = flags(f"method={methods}", "n=5", "beta=0.5")
        return cli("tables", store, "--format", "markdown", *chosen).out

    assert not re.search(r"next \| \*\*", markdown("near,next,far"))
    assert re.search(r"next \| \*\*", markdown("next,far"))
    assert "In brackets" in markdown("next,far")
    assert "Each figure rests on 20 replications" in markdown("near,next")


@pytest.mark.parametrize(("labels", "shown"), [("v,u", ["v", "u"]), ("v", ["v"])])
def test_entries_without_labels_stay_beside_their_own_labels(store, cli, labels, shown):
    chosen = flags(f"b_0={labels}", "n=5", "beta=0", "method=near")
    layout = "--rows", "b_0", "--columns", "metric", "--format", "markdown"
    text = cli("tables", store, *chosen, *layout).out
    rows = re.findall(r"(?m)^\| ([uv]) .*\| (\d00) \|$", text)
    assert rows == [(label, {"u": "100", "v": "200"}[label]) for label in shown]


@pytest.mark.parametrize(
    ("written", "numbers"),
    [
        ("k=0.50, 2.0", [0, 1]),
        (" k = .5,2e0,", [0, 1]),
        ("k=[2,0.5]", [1, 0]),
        ("k=true", [2]),
        ("k=True", [2]),
        ("k=b,a", [4, 3]),
        ("k=a,b", [5]),
        ('k="a","b"', [3, 4]),
        ("k=x=1,a", [6, 3]),
        ("k=[1.0,2.50],a", [7, 3]),
        ("k=[p,q],{df=3}", [8, 9]),
        ("k=0.3", [10]),
        ("k=none,2", [11, 1]),
    ],
)
def test_levels_as_a_user_types_them(odd_store, estimates, written, numbers):
    assert estimates(odd_store, written, "method=ols")["number"].tolist() == numbers


def test_a_method_whose_name_holds_a_comma(odd_store, estimates):
    found = estimates(odd_store, "number=0", "method=lasso(a=1,b=2),ols")
    assert found["method"].tolist() == ["lasso(a=1,b=2)", "ols"]


@pytest.mark.parametrize("command", [["tables"], ["report"], ["export", "out.csv"]], ids=str)
@pytest.mark.parametrize(
    ("selections", "message"),
    [
        (["k"], "--select k: write NAME=A,B.*The names are: number, k, METRICmethod"),
        (["methods=ols"], "--select methods=ols: there is no.*Did you mean 'method'"),
        (["number=1,77"], "--select number=1,77: there is no level '77'. Choose from: 0, 1, 2"),
        (["k=[1,3]"], r"there is no level '\[1,3\]'.*Choose from: 0.5; 2; True"),
        (["method=OLS"], "there is no method 'OLS'. Did you mean 'ols'"),
        (["number=1,k=2"], "Give each name a --select of its own"),
        (["number="], "--select number=: name at least one level.*Choose from"),
        (["number=0", "k=a"], "--select: no cell has.*occur together: number=0, k=0.5; "),
    ],
)
def test_a_bad_selection(odd_store, cli, command, selections, message):
    error = cli(command[0], odd_store, *command[1:], *flags(*selections), code=2).err
    metric = "" if command[0] == "export" else "metric, "  # an export has no summaries
    assert re.search(message.replace("METRIC", metric), error)
    assert not list(Path().iterdir())


def test_a_selection_without_estimates(store, cli):
    error = cli("tables", store, "--against", "near", "--select", "method=near", code=2).err
    assert "no estimate for method = near. These cells have estimates of next, far" in error


def test_the_export_has_the_selected_rows_and_columns(store, cli):
    cli("export", store, "part.parquet", *flags("n=20", "method=far,near", "tau=0.9,0.1"))
    part = pd.read_parquet("part.parquet")
    assert [name for name in part if name.startswith("q")] == ["q[0.9]", "q[0.1]"]
    assert part["method"][:2].tolist() == ["far", "near"]
    whole = mcsim.to_frame(store).query("n == 20 and method != 'next'")
    assert_same_rows(part, whole.drop(columns="q[0.5]")[list(part)])


@pytest.mark.slow
def test_the_report_shows_and_counts_only_the_selection(store, cli, monkeypatch):
    drawn = []

    def record(module, name, position):
        original = getattr(module, name)

        def recording(*arguments, **keys):
            drawn.append(arguments[position])
            return original(*arguments, **keys)

        monkeypatch.setattr(module, name, recording)

    record(selection, "plot_intervals", 1)
    record(distributions, "Facets", 0)
    cli("report", store, "--out", "close.html", *flags("n=5", "method=next,near", "tau=0.1"))
    assert len(drawn) == 3  # the bias, its paired differences, and the distribution
    for rows in drawn:
        assert (set(rows["n"]), set(rows["tau"])) == ({5}, {0.1})
        assert "far" not in set(rows["method"])
    page = re.sub("<img[^>]*>", "", Path("close.html").read_text())
    assert "only a selection: n = 5; method = next, near; tau = 0.1" in page
    assert "40 of 40 replications" in page
    assert not re.search(r"too large|Methods failed|\bfar\b", page.split('"provenance">')[0])

    cli("report", store, "--out", "far.html", *flags("n=5", "method=far", "tau=0.5"))
    page = Path("far.html").read_text()
    failures = int((mcsim.load(store)["status"].sel(n=5) == 3).sum())
    assert f"Methods failed {failures} times" in page
    assert "too large at n=5" in page
    assert "too large at n=20" not in page
    # The one selected published value is compared with an estimate of `next`, by a rule.
    verdicts = re.sub(r"(<[^>]*>|\s)+", " ", page.split('id="comparison"')[1].split("<h2")[0])
    assert re.search(r"verdicts differs largest \|z\| bias, far 1 [\d.]+ all 1 ", verdicts)


@pytest.mark.parametrize("command", [["tables"], ["export", "out.csv"]], ids=str)
def test_a_doubt_is_noted_only_with_its_cells(cli, command):
    unpack("version-3.tar.gz")
    for level, is_outdated in [(20, True), (50, False)]:
        shown = cli(command[0], "version-3/s.zarr", *command[1:], "--select", f"T={level}")
        assert ("from before a change" in " ".join((shown.out + shown.err).split())) == is_outdated


def test_summaries_are_selected_as_metric(store, cli):
    printed = cli("tables", store, "--select", "metric=total,gap", "--format", "csv").out
    assert frame(printed)["metric"].unique().tolist() == ["total", "gap"]
    cli("report", store, "--select", "metric=total", "--out", "page.html")
    page = Path("page.html").read_text("utf-8")
    assert ">total<" in page
    assert ">bias<" not in page
    assert "'metric'" in cli("export", store, "s.csv", "--select", "metric=total", code=2).err
