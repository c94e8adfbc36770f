"""Studies with steps in R: seeding, failures, and which edits outdate which results."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import contents, edit, needs, wait_for

import mcsim
from mcsim import InputError
from mcsim.driver.store_plan import plan_store
from mcsim.engine.store.revisions import RerunRequest
from mcsim.errors import CodeChanged
from mcsim.experiment.checked import read_experiment

pytestmark = pytest.mark.slow

RIVAL = """
set.seed(1)
source("helpers.R")
DESIGN <- rnorm(1)

draw <- function(n, sd = 1) list(x = cbind(a = rnorm(n)), y = sd * rnorm(n))

centre <- function(data, nboot = 3, ...) {
  list(estimate = average(unlist(data)), own = runif(1), design = DESIGN, nboot = nboot)
}

spread <- function(data, kind = "sd") list(estimate = sapply(list(data), paste0("by_", kind)))
by_sd <- function(data) sd(unlist(data))
EXTRA <- lapply(list.files("extra", full.names = TRUE), read.csv)
"""
HELPERS = 'average <- function(x) mean(x) * read.csv("scale.csv")$scale\n'


@pytest.fixture
def study(study):
    needs("Rscript")
    Path("rival.R").write_text(RIVAL)
    Path("helpers.R").write_text(HELPERS)
    Path("scale.csv").write_text("scale\n1\n")
    edit(study, "reps = 40", "reps = 6")
    edit(study, 'bootstrap = "study.py:bootstrap"', 'centre = "rival.R:centre"')
    return study


def test_the_languages_mix_on_the_same_draws_however_the_work_is_split(run, study):
    Path("mixed.py").write_text(
        "def mean(d): return {'estimate': (d['x'].mean() + d['y'].mean()) / 2}"
    )
    settings = {"simulate": "rival.R:draw", "methods.mean": "mixed.py:mean"}
    settings |= {"methods.qr": {"estimator": "qr"}, "n": [20, 30], "forecast.forecasts": 2}
    run(study, "s.zarr", reps=2, set=settings)
    results = run(study, "s.zarr", reps=30, set=settings)
    run(study, "whole.zarr", reps=30, set=settings)
    assert contents("s.zarr") == contents("whole.zarr")

    assert (results["status"] == 1).all()
    in_r = results.sel(methods="centre")
    np.testing.assert_allclose(in_r["estimate"], results["estimate"].sel(methods="mean"), 1e-12)
    assert len(np.unique(in_r["estimate"])) == 60
    assert len(np.unique(in_r["own"])) == 30  # the cells share their random numbers
    assert np.unique(in_r["design"]) == pytest.approx([-0.6264538])  # rnorm after set.seed(1)
    assert (in_r["nboot"] == 3).all()  # R's partial matching has not taken `n` for it
    assert '"R": "4' in results.attrs["versions"]
    data, _ = mcsim.replay("s.zarr", 4, {"n": 20}, method="centre")
    assert (data["x"].mean() + data["y"].mean()) / 2 == pytest.approx(in_r["estimate"][0, 4])


def test_an_error_a_crash_or_a_hang_costs_one_replication(start, study):
    Path("faults.R").write_text("""
        inner <- function() stop("no luck")
        fit <- function(data, replication) {
          switch(replication + 1, inner(), warning("careful"), quit(status = 3), repeat {},
                 tools::pskill(Sys.getpid(), tools::SIGKILL))
          list(estimate = mean(data))
        }
    """)
    edit(study, "rival.R:centre", "faults.R:fit")
    Path("tmp").mkdir()
    arguments = ["--set", "n=5", "--set", "timeout.centre=2", "--workers", 1, "--reps", 7]
    running = start("run", study, *arguments, TMPDIR=Path("tmp").absolute())
    wait_for(lambda: running.descendants() is None or running.poll() is not None)  # it notes them
    running.finish()
    results = mcsim.load("study.zarr").sel(n=5)
    assert (results["status"].sel(methods="mean") == 1).all()
    assert results["status"].sel(methods="centre").values.tolist() == [3, 2, 3, 3, 3, 1, 1]
    assert results["message"].sel(methods="centre").values.tolist()[:5] == [
        "RError: in inner(): no luck",
        "RWarning: in fit(): careful",
        "RError: R has ended (exit code 3)",
        "Timeout: the method took more than 2 s",
        "Killed: R was killed, most likely for lack of memory. Ask for more --memory, and add "
        "--retry-failed",
    ]
    wait_for(lambda: not running.descendants(), 10)
    assert [path.name for path in Path("tmp").glob("*") if "dask" not in path.name] == []


def touched(study, store="s.zarr"):
    """The message about what has changed, or "" if the stored results still hold."""
    try:
        plan_store(read_experiment(study, {}), Path(store), RerunRequest())
    except CodeChanged as change:
        return str(change)
    return ""


def test_a_rival_is_added_and_edited_without_outdating_the_other_methods(run, study, calls):
    edit(study, 'centre = "rival.R:centre"', "")
    run(study, "s.zarr")
    edit(study, "[methods]", '[methods]\ncentre = "rival.R:centre"\nspread = "rival.R:spread"')
    calls()
    run(study, "s.zarr")
    assert calls() == {}

    for file, old, new, expected in [
        ("rival.R", "centre <- function(data,", "# a comment\ncentre = function( data,", ""),
        ("rival.R", "draw <-", "other <- function() 1\ndraw <-", ""),
        ("rival.R", "sd(unlist", "mad(unlist", "code of method spread has"),
        ("helpers.R", "mean(x)", "median(x)", "code of method centre has"),
        (
            "rival.R",
            "draw <-",
            "mean.default <- function(x) 0\ndraw <-",
            "code of method centre has",
        ),
        ("rival.R", "set.seed(1)", "set.seed(2)", "code of method centre, method spread has"),
        (
            "scale.csv",
            "1",
            "2",
            "data of the simulation, method centre, method spread, method mean",
        ),
    ]:
        edit(file, old, new)
        found = touched(study)
        assert (expected in found and file in found) if expected else not found, new
        edit(file, new, old)
    Path("extra").mkdir()
    Path("extra/more.csv").write_text("a\n1\n")
    assert re.search(r"(?s)of method centre, method spread has.*more.csv \(new\)", touched(study))
    Path("extra/more.csv").unlink()
    edit("study.py", "data.min()", "data.min() - 1")
    assert "code of method mean has" in touched(study)


def test_a_store_keeps_the_r_files_and_runs_from_its_copies(run, cli, study):
    Path("code").mkdir()
    for name in ("rival.R", "helpers.R"):  # as Windows saves them, and away from the working folder
        Path("code", name).write_bytes(
            f"\ufeff# é\n{Path(name).read_text()}".replace("\n", "\r\n").encode()
        )
        Path(name).unlink()
    edit(study, "rival.R", "code/rival.R")
    run(study, "s.zarr")
    shutil.rmtree("code")
    Path("scale.csv").unlink()
    assert "centre  agrees exactly" in cli("verify", "s.zarr").out


def test_prepare_and_a_forecaster_may_be_in_r_and_a_default_becomes_a_factor(run):
    needs("Rscript")
    Path("all.R").write_text("""
        RNGkind("L'Ecuyer-CMRG")
        prepare <- function() list(shift = 5)
        draw <- function(shift, sd = 2) list(x = rnorm(30), y = shift + sd * rnorm(30))
        quantiles <- function(x, y, x_new, taus) quantile(y, taus, type = 1)
        kind <- function(data) list(kind = RNGkind()[1])
    """)
    methods = {"r": {"forecaster": "all.R:quantiles"}, "kind": "all.R:kind"}
    methods["own"] = {
        "forecaster": lambda x, y, x_new, taus: np.quantile(y, taus, method="inverted_cdf")
    }
    keys = {"prepare": "all.R:prepare", "simulate": "all.R:draw", "methods": methods, "reps": 3}
    before = run(mcsim.Experiment(**keys), "s.zarr")
    assert (
        before["fpe"]
        .sel(methods="r", drop=True)
        .equals(before["fpe"].sel(methods="own", drop=True))
    )
    assert before["kind_category"].values.tolist() == ["L'Ecuyer-CMRG"]
    after = run(mcsim.Experiment(**keys, grid={"sd": [1, 2]}), "s.zarr")
    assert after["fpe"].sel(sd=2, drop=True).equals(before["fpe"])


def test_values_from_prepare_keep_their_classes_in_r(run):
    needs("Rscript")
    Path("all.R").write_text("""
        prepare <- function() list(
          arm = factor(c("placebo", "drug"), c("placebo", "drug")), scale = function(z) 100 * z,
          series = ts(1:8, frequency = 4), day = as.Date("2020-01-31"), truth = c(a = 2)
        )
        draw <- function(arm) as.double(arm == "drug")
        fit <- function(data, arm, scale, params) list(
          effect = coef(lm(data ~ arm))[[2]], scaled = scale(1:3)[3],
          frequency = frequency(params$series), day = format(params$day + 1)
        )
    """)
    methods = {"r": "all.R:fit", "python": lambda data, series: {"scaled": series.sum()}}
    summaries = {"scaled": {"kind": "bias", "truth": "= truth"}}
    keys = {"prepare": "all.R:prepare", "simulate": "all.R:draw", "summaries": summaries}
    for reps in (1, 2):
        results = run(mcsim.Experiment(**keys, methods=methods), "s.zarr", reps=reps)
    in_r = results.sel(methods="r").isel(replication=1)
    assert [in_r[name].item() for name in ("effect", "frequency")] == pytest.approx([1, 4])
    assert results["day_category"].values.tolist() == ["2020-02-01"]
    assert mcsim.summarise(results)["value"].tolist() == [298, 34]


def test_a_vector_that_shrinks_to_one_number_is_pointed_out(run, study):
    Path("short.R").write_text(
        "fit <- function(data, replication) list(b = data[1:(1 + replication %% 2)])"
    )
    with pytest.warns(UserWarning, match=r"'b' as a vector in some.*as\.array"):
        run(study, set={"methods.centre": "short.R:fit", "n": [5]})


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (None, r"methods.centre: there is no file .*rival.R"),
        ("center <- function(data) 1", "has no function 'centre'. Did you mean 'center'"),
        (
            "centre <- function(data {",
            r"rival.R fails when R loads it: .*/rival.R:1:25: unexpected",
        ),
        ("library(nothing)", "there is no package called .nothing."),
        ("centre <- function(data, n.obs) 1", r"centre\(\) needs 'n.obs'"),
        ("centre <- function(data, rng) 1", "mcsim seeds R's own generator"),
    ],
)
def test_a_mistake_in_an_r_file_is_named_before_the_run(study, code, message):
    Path("rival.R").write_text(code) if code else Path("rival.R").unlink()
    with pytest.raises(InputError, match=message) as error:
        read_experiment(study, {})
    assert "mcsim-r-" not in str(error.value)


def test_a_summary_in_r_is_refused(study):
    with pytest.raises(InputError, match=r"summaries\.m\.function: a summary cannot be in R"):
        read_experiment(study, {"summaries.m.function": "rival.R:spread"})


def test_without_r_the_message_says_what_to_install(cli, study, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "apt install r-base-core" in cli("run", study, code=2).err


def test_quantregs_lasso_agrees_with_mcsims_on_the_same_draws(run):
    needs("Rscript")
    results = run("quantreg-lasso", reps=5)
    ours, theirs = (results.sel(methods=name) for name in ("mcsim", "quantreg"))
    excess = theirs["objective"] / ours["objective"] - 1
    assert ((excess > -1e-12) & (excess < 1e-6)).all()
    np.testing.assert_allclose(theirs["slope"], ours["slope"], atol=1e-3)
