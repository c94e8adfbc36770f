"""Reading and checking an experiment's keys, from a file or from Python."""

import inspect
import json
from pathlib import Path

import pytest
from helpers import needs

from mcsim import Experiment, InputError
from mcsim.common.spec_files import bundled_files, parse_settings
from mcsim.experiment.checked import read_experiment
from mcsim.experiment.spec import ExperimentSpec

SPEC = """
title = "Größe"
[dgp]
n = 100
response.beta = [1, 0]
[dgp.blocks.a]
type = "var"
lags = [[[0.5, 0], [0, 0.5]]]
[forecast]
taus = [0.1, 0.5]
[methods.QR]
estimator = "qr"
"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("title", "titel", ["titel", "Did you mean 'title'"]),
        ("lags =", "lag =", ["dgp.blocks.a.lag", "Did you mean 'lags'"]),
        ("[1, 0]", "[1, 0, 2]", ["dgp.response.beta", "list of 2"]),
        ("[0, 0.5]]]", "[0]]]", ["dgp.blocks.a.lags", "differ in length"]),
        ("[[[0.5, 0]", "[[[1.2, 0]", ["dgp.blocks.a.lags", "explosive", "Shrink"]),
        ("[[[0.5, 0]", "[[[1.0, 0]", ["dgp.blocks.a.lags", "stationary = false"]),
        ('"var"', '"var"\ncorrelation = [[1, 2], [2, 1]]', ["a.correlation", "positive definite"]),
        ('"var"', '"var"\nerror_correlation = 0.9', ["a.error_correlation", "weaker"]),
        ("[0.1, 0.5]", "[0.1, 1.0]", ["forecast.taus", "less than 1"]),
        ("[forecast]", "[forecast]\nwindow = 3", ["forecast.window", "at least 4"]),
        ("[forecast]", "[forecast]\nwindow = 99", ["forecast.window", "at most 88"]),
        ('"qr"', '"qr"\ngamma = 2', ["methods.QR.gamma", "Remove it"]),
        ("estimator", "estimater", ["methods.QR", "estimater", "estimator"]),
        ("n = 100", 'n = "= m"', ["dgp.n", "not a factor"]),
        ("n = 100", "n = 1_000_000_000", ["dgp.n", "limit"]),
        ("n = 100", "n = 0,5", ["not valid TOML", "line 4"]),
        ("[dgp]", "reps = 1e12\n[dgp]", ["reps", "limit"]),
        ("[dgp]", f"grid = {{a = {[*range(999)]}, b = {[*range(999)]}}}\n[dgp]", ["grid", "limit"]),
        ("[dgp]", "grid.a = [1, 2020-01-01]\n[dgp]", ["grid.a", "give numbers"]),
        ("[dgp]", "grid.a = [4, '4']\n[dgp]", ["grid.a", "repeated"]),
        ("[dgp]", "cells = [[1, 2]]\n[dgp]", ["cells", "a table for each cell"]),
        ("[dgp]", "cells = [{a = 1}, {a = 1.0}]\n[dgp]", ["cells.1", "repeated"]),
        ("[dgp]", "cells = [{a = 1}]\ngrid.a = [2]\n[dgp]", ["cells.0.a", "[grid] too"]),
        ("[dgp]", "cells = [{a = 1, reps = 0}]\n[dgp]", ["cells.0.reps", "whole number"]),
        ("[dgp]", "when = '1 > 2'\n[dgp]", ["when", 'with "="']),
        ("[dgp]", "when = '= 1 > 2'\n[dgp]", ["when", "leaves no cell"]),
        ("[dgp]", "when = '= p > 2'\n[dgp]", ["when", "not a factor"]),
        ("[dgp]", "reps = '= 10 / 3'\n[dgp]", ["reps", "round()"]),
        ("[dgp]", "summaries.b.kind = 'bias'\n[dgp]", ["summaries.b.truth", "Add it"]),
        ('estimator = "qr"', 'analyse = "no.py:f"', ["methods.QR.analyse", "no.py"]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_spec_is_refused_before_any_work(cli, old, new, words):
    Path("bad.toml").write_text(SPEC.replace(old, new))
    message = cli("run", "bad.toml", code=2).err
    assert [word for word in ["bad.toml", *words] if word not in message] == []
    assert [path.name for path in Path().iterdir()] == ["bad.toml"]


def test_an_error_in_a_used_file_names_that_file():
    Path("mine.toml").write_text('use = "scenario-1"\nblocks.unit_root.c = [1, 2]')
    with pytest.raises(InputError, match=r"mine\.toml: blocks\.unit_root\.c: .* list of 4"):
        read_experiment("mine", {})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_spec_from_windows_reads_as_the_clean_one(encoding):
    Path("clean.toml").write_text(SPEC, "utf-8")
    Path("saved.toml").write_text(SPEC, encoding, newline="\r\n")
    clean, saved = (read_experiment(name, {}) for name in ("clean", "saved"))
    assert saved.stored_spec() == clean.stored_spec()


@pytest.mark.parametrize("reps", ['reps = "60"', "reps = 6e1", "cells = [{ reps = 6e1 }]"])
def test_a_count_may_be_written_as_any_number(reps):
    Path("mine.toml").write_text(f"{reps}\n{SPEC}", "utf-8")
    assert read_experiment("mine", {}).grid.reps == [60]


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled_files("experiments"))
def test_every_bundled_experiment_runs(name, run, cli):
    if name == "quantreg-lasso":
        needs("Rscript")
    grid = read_experiment(name, {}).spec.grid
    run(name, "s.zarr", reps=2, set={factor: values[:2] for factor, values in grid.items()})
    assert "failed" not in cli("status", "s.zarr").out
    assert "rests on 2 replications" in cli("tables", "s.zarr").out
    assert name in cli("list").out


@pytest.mark.slow
def test_a_misspelt_parameter_is_pointed_out(run, study):
    with pytest.warns(UserWarning, match="parameters.sigam: no function"):
        run(study, reps=1, set={"parameters.sigam": 2})


@pytest.mark.slow
def test_a_store_past_the_limit_is_refused(cli, study):
    grid = f"n={[*range(1, 2001)]}"
    assert "limit is 1 TB" in cli("run", study, "--reps", 10**8, "--set", grid, code=2).err


def test_short_settings_apply_to_a_process_that_is_run_by_name():
    spec = read_experiment("scenario-2", parse_settings(["n=60", "taus=0.2,0.8"])).stored_spec()
    assert (spec["dgp"]["n"], spec["forecast"]["taus"]) == (60, [0.2, 0.8])


@pytest.mark.slow
def test_a_comparison_of_another_design_says_so(run, cli):
    for store, settings in (("same.zarr", {}), ("other.zarr", {"n": 60})):
        run("paper-main", store, reps=2, set={"scenario": 1} | settings)
        assert ("another design" in cli("compare", store).err) == bool(settings)
        cli("report", store, "--out", "page.html")
        assert ("another design" in Path("page.html").read_text("utf-8")) == bool(settings)


def test_the_signature_of_experiment_has_exactly_the_keys_of_a_spec():
    parameters = inspect.signature(Experiment).parameters
    assert set(parameters) == {*ExperimentSpec.model_fields, "use"}
    for parameter in parameters.values():
        assert parameter.kind is parameter.KEYWORD_ONLY
        assert parameter.default is None


def test_an_unknown_key_in_python_gets_a_suggestion():
    with pytest.raises(InputError, match=r"^rep: unknown key\. Did you mean 'reps'\?$"):
        Experiment(simulate=lambda: 0, analyse=float, rep=5)


def test_a_key_that_is_none_takes_its_value_from_use():
    assert repr(Experiment(use="dickey-fuller", grid=None)) == repr(Experiment(use="dickey-fuller"))


def test_a_store_records_the_keys_in_the_order_in_which_they_were_given(run):
    experiment = Experiment(title="t", reps=1, analyse=float, block=None, simulate=lambda: 0)
    spec = json.loads(run(experiment).attrs["spec"])
    assert list(spec) == ["title", "reps", "analyse", "simulate", "seed"]
