"""The output of `mcsim tables`, `compare` and `report` in each format, with awkward labels too."""

import re
import subprocess
from pathlib import Path

import pytest
from helpers import frame, needs, screenshot

import mcsim

NASTY = r"=1+1 <script>x</script> a|b_c & 50% $\input{no}$ #^~ [é] ☃"


@pytest.fixture
def paper(run):
    return run("paper-main", "s.zarr", reps=4, set={"scenario": [1, 3]})


@pytest.fixture
def nasty(run):
    def analyse(data):
        if data < 0.2:
            raise ValueError(NASTY)
        return {"x": data}

    keys = {"title": NASTY, "methods": {NASTY: analyse, "b": analyse}, "grid": {"k": [NASTY, "_b"]}}
    run(mcsim.Experiment(simulate=lambda rng, k: rng.random(), **keys), "nasty.zarr", reps=30)


@pytest.mark.slow
def test_the_csv_has_a_row_per_cell_at_full_precision(paper, cli):
    text = cli("tables", "s.zarr", "--format", "csv").out
    assert text.startswith(
        "scenario,rho,criterion,method,tau,metric,value,mcse,reps\n1,0.0,,QR,0.05"
    )
    rows = frame(text).query("scenario == 3 and tau == 0.9").fillna("")
    found = rows.set_index(["criterion", "method", "metric"])["value"]
    fpe = paper["fpe"].sel(scenario=3, tau=0.9, criterion="GIC").mean("replication").squeeze()
    assert len(found) == 6 + 5 + 4 + 4
    assert found["", "QR", "fpe"] == pytest.approx(fpe.sel(methods="QR").item(), rel=1e-14)
    r2 = 1 - fpe.sel(methods="ALQR") / fpe.sel(methods="QUANT")
    assert found["GIC", "ALQR", "r2"] == pytest.approx(r2.item(), rel=1e-14)


@pytest.mark.slow
def test_markdown_has_the_papers_layout_with_the_best_in_bold(paper, cli):
    text = cli("tables", "s.zarr", "--format", "markdown").out
    assert [text.count(each) for each in ("### ", "**BIC**", "**GIC**", "| QUANT")] == [2, 2, 2, 4]
    best = (
        paper["fpe"].sel(scenario=1, criterion="BIC").mean("replication").min("methods").squeeze()
    )
    section = text.split("Out-of-sample")[0]
    assert set(re.findall(r"\*\*([\d.]+)\*\* \(0\.\d{4}\)", section)) == {
        f"{v:.4f}" for v in best.values
    }


@pytest.mark.slow
def test_latex_compiles_and_keeps_text_as_text(paper, nasty, cli):
    needs("pdflatex")
    commands = [("tables", "s.zarr"), ("compare", "s.zarr"), ("tables", "nasty.zarr")]
    body = "".join(cli(*each, "--format", "latex").out + r"\clearpage" for each in commands)
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    Path("t.tex").write_text(head + body + r"\end{document}", "utf-8")
    ended = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], capture_output=True)
    assert ended.returncode == 0, ended.stdout[-1000:]
    assert r"\textbf{0." in body


def test_csv_and_markdown_keep_text_as_text(nasty, cli):
    assert frame(cli("tables", "nasty.zarr", "--format", "csv").out)["k"][0] == f"'{NASTY}"
    markdown = cli("tables", "nasty.zarr", "--format", "markdown").out
    rows = [line for line in markdown.splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", row)) for row in rows} == {4}
    assert "<script>" not in markdown


@pytest.mark.slow
def test_the_report_is_one_page_that_a_browser_shows(nasty, cli):
    cli("report", "nasty.zarr", "--figures", "plots", "--figure-format", "pdf")
    assert Path("plots/x.pdf").read_bytes().startswith(b"%PDF")
    page = screenshot(Path("nasty.html").absolute().as_uri(), "page.png")
    assert "<script" not in page
    assert "ValueError: =1+1 &lt;script&gt;" in page
    assert f"mcsim {mcsim.__version__}" in page
    assert {link[:5] for link in re.findall(r'src="([^"]*)"', page)} == {"data:"}


@pytest.mark.slow
def test_a_store_without_results_yet_can_be_shown(run, cli, study):
    run(study, "s.zarr")
    for chunk in Path("s.zarr/status").glob("c*"):
        chunk.unlink()
    assert "rests on 0 of 40" in cli("tables", "s.zarr").out
    cli("report", "s.zarr")


def test_compare_flags_a_wrong_value_and_allows_for_both_errors_and_rounding(run, cli, study):
    Path("figures.csv").write_text(
        "n,method,metric,value\n5,mean,estimate,1.00\n20,Mean,estimate,1.30\n"
        "20,bootstrap,estimate,100\n20,other,estimate,1\n99,mean,estimate,1\n"
    )
    rules = [{"where": {"method": "bootstrap"}, "factor": 100}]
    reference = {"file": "figures.csv", "reps": 160, "rules": rules}
    run(study, "s.zarr", set={"reference": reference, "summaries.estimate": {}})
    found = frame(cli("compare", "s.zarr", "--format", "csv").out)
    assert list(found)[-6:] == ["value", "mcse", "reps", "published", "z", "verdict"]
    assert found["verdict"].tolist() == ["agrees", "differs", "agrees", "missing"]
    first = found.iloc[0]
    spread = (first["mcse"] ** 2 * (1 + 40 / 160) + 0.01**2 / 12) ** 0.5
    assert first["z"] == pytest.approx((first["value"] - 1) / spread)
    for row in ("5,mean,estimate,one", "n/a,mean,estimate,1"):
        Path("figures.csv").write_text(f"n,method,metric,value\n{row}\n")
        assert "figures.csv: row 2" in cli("compare", "s.zarr", code=2).err
