"""The display names of `[labels]` in tables and plots, and the keys of LaTeX tables."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import frame, needs
from matplotlib.text import Text

import mcsim
from mcsim.report.labels import DisplayNames

SPECIAL = r"=1+1 <b>x</b> a|b_c & 50% $\bad{$ #^~"
LABELS = {
    "ols": "Least squares",
    "iv": {"text": SPECIAL},
    "gmm": {"latex": r"[$\theta$]"},
    "b": {"text": "slope", "latex": r"$\hat\beta$"},
    "std": {"error": "Standard error"},
    "law": {"text": "Error law", "exp": "Exponential"},
    "rho": {0.5: {"text": "medium", "latex": r"$\rho_m$"}},
    "term": {"text": "Coefficient", "x": "Income"},
    "tails": "Tails",
    "q": {"0.10": "low"},
}
SUMMARIES = {
    "b": {"kind": "bias", "truth": 0, "title": "overridden"},
    "std.error": {},
    "tails": {"kind": "quantile", "of": "b", "q": [0.1, 0.9]},
}


def shifted(shift):
    def analyse(z):
        b = pd.Series([z + shift, 2 * z], pd.Index(["x", "y"], name="term"))
        return {"b": b, "std.error": abs(z) * (1 + shift)}

    return analyse


def experiment(**keys):
    return mcsim.Experiment(
        simulate=lambda rng, law, rho: rng.normal() + rho,
        methods={"ols": shifted(0), "iv": shifted(0.01), "gmm": shifted(0.02)},
        grid={"law": ["normal", "exp"], "rho": [-0.5, 0.5]},
        summaries=SUMMARIES,
        reps=8,
        **keys,
    )


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("labels") / "s.zarr"
    study = experiment(labels=LABELS, title="A title", table={"split": "rho"})
    mcsim.run(study, path, client=client, progress=False)
    return path


@pytest.fixture
def published():
    Path("ref.csv").write_text("law,rho,method,term,q,metric,value\nexp,0.5,ols,x,,b,0.1\n")
    return ("--reference", "ref.csv")


def words_of_names(text):
    return set(re.findall(r"\b(?:ols|iv|exp|std\.error|term|tails|overridden)\b", text))


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"rows": ["law", "method"], "columns": ["metric", "term"], "errors": "none"},
        {"rows": ["metric", "term"], "columns": "method"},
    ],
    ids=["plain", "spans", "panels"],
)
def test_every_format_shows_display_names_in_place_of_names(store, layout):
    tables = mcsim.tables(store, **layout)
    for text in (repr(tables), tables.to_markdown(), tables._repr_html_(), tables.to_latex()):
        for shown in ("Least squares", "Standard error", "Error law", "Exponential", "Income"):
            assert shown in text
        assert "Coefficient" in text
        assert "Tails" in text
        assert re.search(r"\blow\b", text)
        assert words_of_names(text) == set()
    assert "A title: rho = medium" in repr(tables)
    assert "gmm" in repr(tables)
    assert "theta" not in repr(tables)
    assert SPECIAL in repr(tables)
    assert "<b>x" not in tables._repr_html_() + tables.to_markdown()
    latex = tables.to_latex()
    assert r"\caption{A title: rho = $\rho_m$}" in latex
    assert r"$\hat\beta$" in latex
    assert r"[$\theta$]" in latex
    assert not re.search("slope|gmm|medium", latex)


def test_paired_differences_and_comparisons_show_display_names(store, cli, published):
    differences = mcsim.tables(store, against="ols")
    assert "slope, minus Least squares's" in repr(differences)
    assert r"$\hat\beta$, minus [$\theta$]'s" in mcsim.tables(store, against="gmm").to_latex()
    compared = cli("compare", store, *published, "--format", "latex").out
    assert r"$\hat\beta$, Least squares &" in compared
    assert r"\emph{$\hat\beta$}" in compared
    assert "Error law = Exponential, Coefficient = Income, Least squares &" in compared


def test_the_csv_and_the_data_frame_keep_the_names(store, cli):
    for rows in (frame(cli("tables", store, "--format", "csv").out), mcsim.summarise(store)):
        assert set(rows["method"]) == {"ols", "iv", "gmm"}
        assert set(rows["law"]) == {"normal", "exp"}
        assert set(rows["metric"]) == set(SUMMARIES)


def test_a_selection_keeps_the_display_names_that_apply(store):
    text = repr(mcsim.tables(mcsim.load(store).sel(law="normal", methods=["ols"], term=["y"])))
    assert "Error law = normal" in text


def texts_in(plot):
    plot.draw_without_rendering()  # mathtext would fail on SPECIAL
    return [" ".join(text.get_text().split()) for text in plot.findobj(Text) if text.get_visible()]


@pytest.mark.slow
def test_plots_show_display_names_and_keep_their_own_names(store):
    results = mcsim.load(store)
    plots = mcsim.plots(results, {"b": SUMMARIES["b"]}, x="rho", against="ols")
    assert set(plots) == {"b", "b-differences", "b-distribution"}
    for plot in plots.values():
        texts = texts_in(plot)
        assert {SPECIAL, "gmm"} <= set(texts)
        assert "Error law = Exponential" in " ".join(texts)
        assert "Coefficient = Income" in " ".join(texts)
        assert words_of_names(" ".join(texts).replace("far tails", "")) == set()
    assert "medium" in [tick.get_text() for tick in plots["b"].axes[-1].get_xticklabels()]
    assert plots["b-differences"].get_suptitle().startswith("slope, minus Least squares's")
    assert plots["b-distribution"].get_suptitle().startswith("Sampling distribution of slope")
    by_law = mcsim.plots(results.sel(methods="ols"), {"std.error": {}}, x="law")["std.error"]
    assert by_law.axes[0].get_xlabel() == "Error law"
    assert "method Least squares" in by_law.get_suptitle()
    by_method = mcsim.plots(results, {"std.error": {}}, x="method")["std.error"]
    assert SPECIAL in texts_in(by_method)


@pytest.mark.slow
def test_the_page_shows_display_names_and_the_files_keep_the_names(store, cli):
    cli("report", store, "--out", "page.html", "--figures", "plots")
    assert {"b.png", "tails.png", "b-distribution.png"} <= {p.name for p in Path("plots").iterdir()}
    page = Path("page.html").read_text("utf-8")
    costs = page[page.index('<h2 id="cost">') : page.index('<h2 id="provenance">')]
    assert "Least squares" in costs
    assert "Error law = Exponential" in costs
    assert "<b>x" not in page


@pytest.mark.slow
def test_numbers_with_long_display_names_all_get_a_tick(run):
    names = {n: f"a sample that has as many as {n} rows" for n in (10, 20, 40, 1000)}
    keys = {"grid": {"n": list(names)}, "labels": {"n": names}, "reps": 3}
    results = run(mcsim.Experiment(simulate=lambda rng, n: rng.normal() + n, analyse=float, **keys))
    (ax,) = mcsim.plots(results)["result"].axes
    assert [tick.get_text() for tick in ax.get_yticklabels()] == list(names.values())
    low, high = sorted(ax.get_ylim())
    assert all(low < y < high for y in ax.containers[0][0].get_ydata())


@pytest.mark.parametrize(
    ("written", "level"),
    [
        ({"0.50": "x"}, 0.5),
        ({"0": {"5": "x"}}, 0.5),  # k.0.5 in TOML
        ({'"0': {'5"': "x"}}, 0.5),  # --set 'labels.k."0.5"=x'
        ({np.float64(0.3): "x"}, 0.1 + 0.2),
        ({"1e3": "x"}, 1000),
        ({"true": "x"}, True),
        ({False: "x"}, False),
        ({"[1,2.0]": "x"}, "[1, 2]"),
        ({"{df=3}": "x"}, "{df = 3}"),
        ({"01": "x", "1": "y"}, "01"),
        ({"text": {"text": "x"}}, "text"),
    ],
)
def test_a_level_is_matched_as_a_user_would_type_it(written, level):
    names = DisplayNames({"k": written})
    assert names.of_label("k", level) == "x"
    assert names.of_label("k", 7) == "7"
    assert names.of_name("k") == "k"


def test_the_flag_select_takes_names_and_gives_the_table_a_key_of_its_own(store, cli):
    flags = ["--select", "method=ols,gmm", "--select", "rho=0.5", "--format", "latex"]
    latex = cli("tables", store, *flags).out
    assert "Least squares" in latex
    assert keys_in(latex) == ["tab:experiment:method-ols-gmm:rho-0.5"]


def keys_in(latex):
    return re.findall(r"\\label\{(.*?)\}", latex)


def test_latex_keys_name_the_table_and_survive_edits(store, run, cli, published):
    expected = ["tab:experiment:rho--0.5", "tab:experiment:rho-0.5"]
    assert keys_in(mcsim.tables(store).to_latex()) == expected
    plain = run(experiment(), set={"law": ["exp"]})
    assert keys_in(mcsim.tables(plain, split="rho").to_latex()) == expected
    assert keys_in(mcsim.tables(plain, against="iv").to_latex()) == ["tab:experiment:minus-iv"]
    assert keys_in(cli("compare", store, *published, "--format", "latex").out) == [
        "tab:experiment:verdicts",
        "tab:experiment:compare:rho-0.5",
    ]


@pytest.mark.slow
def test_latex_compiles_and_each_reference_is_its_tables_number(store, run, monkeypatch):
    needs("pdflatex")
    monkeypatch.setattr("mcsim.report.tables.latex.LATEX_PAGE_ROWS", 8)
    grid = {"k": [SPECIAL, "a b", "a_b", "β"]}
    odd = run(
        mcsim.Experiment(simulate=lambda rng, k: rng.random(), analyse=float, grid=grid, reps=3)
    )
    latex = mcsim.tables(store, rows=["method", "law"], errors="none").to_latex()
    assert "(continued)" in latex
    latex += r"\clearpage" + mcsim.tables(odd, split="k").to_latex()
    keys = keys_in(latex)
    references = "".join(rf"\ref{{{key}}} " for key in keys)
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    Path("t.tex").write_text(head + references + latex + r"\end{document}", "utf-8")
    for _ in range(2):
        ended = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], capture_output=True)
        assert ended.returncode == 0, ended.stdout[-1000:]
    assert not re.search(b"undefined|multiply", ended.stdout)
    numbers = dict(re.findall(r"\\newlabel\{(.*?)\}\{\{(.*?)\}", Path("t.aux").read_text()))
    assert [numbers[key] for key in keys] == list("123456")
