"""Designs that are not a full grid, and runs that leave out some of a store's cells or methods."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import contents, edit, frame
from statsmodels.tsa.stattools import adfuller

import mcsim
from mcsim import Experiment, InputError

LISTED = """
simulate = "s.py:simulate"
analyse = "s.py:analyse"
reps = "= 2 * n"
when = "= lags == 'aic' or n > least"
cells = [{ n = 2, size = [1, 5] }, { n = 3, size = [2, 7], law = { df = 30 }, reps = 9 }]
parameters.least = 2
grid.lags = ["aic", 4]
summaries.v = { kind = "bias", truth = "= size[1]" }
"""
CODE = """
def simulate(n, size, lags, law={"df": 0}):
    return size[1] + law["df"] + (100 if lags == "aic" else 10 * lags)
analyse = lambda data: {"v": data}
"""


@pytest.mark.slow
def test_listed_cells_have_their_own_levels_and_reps_and_no_other_is_shown(run, cli):
    Path("s.toml").write_text(LISTED)
    Path("s.py").write_text(CODE)
    results = run("s.toml", "s.zarr")
    assert xr.open_zarr("s.zarr").load().equals(results)
    assert results["v"].count() == 4 + 9 + 9
    assert results["v"].sel(n=3, size="[2, 7]", law="{df = 30}", lags="4").mean() == 77
    rows = frame(cli("tables", "s.zarr", "--format", "csv").out)
    assert rows[["n", "value", "reps"]].values.tolist() == [[2, 100, 4], [3, 130, 9], [3, 70, 9]]
    status = json.loads(cli("status", "s.zarr", "--json").out)
    assert (status["state"], status["total"], len(status["cells"])) == ("complete", 22, 3)
    assert cli("tables", "s.zarr").out.count("n = ") == 2
    (panel,) = mcsim.plots("s.zarr")["v"].axes  # with a line for each cell
    assert panel.lines[0].get_xdata().tolist() == [100, 130, 70]
    assert "= 77" in cli("replay", "s.zarr", "--cell", "size=[2,7]", "--cell", "lags=4").out
    missing = cli("replay", "s.zarr", "--cell", "n=2", "--cell", "lags=4", code=2).err
    assert "no cell n=2, lags=4" in missing
    Path("theirs.csv").write_text('n,lags,size,metric,value\n2,4,"[1, 5]",v,1\n3,4,"[2, 7]",v,70')
    compared = cli("compare", "s.zarr", "--reference", "theirs.csv", "--format", "csv").out
    assert frame(compared)["verdict"].tolist() == ["agrees"]
    assert run("s.toml", "s.zarr", reps=12)["v"].count() == 36


@pytest.mark.slow
def test_cells_with_little_in_common_lie_along_one_dimension(run, cli):
    def experiment(count):
        cells = [{"a": i, "b": 2 * i, "c": f"c{i}"} for i in range(count)]
        return Experiment(simulate=lambda a, b, c: a + b, analyse=lambda v: v, cells=cells, reps=2)

    assert run(experiment(3), "s.zarr")["result"].dims[:3] == ("a", "b", "c")
    results = run(experiment(12), "s.zarr")
    assert results["result"].dims == ("cell", "replication", "methods")
    assert (results["result"] == results["a"] + results["b"]).all()
    assert xr.open_zarr("s.zarr").load().equals(results)
    assert run(experiment(2), "s.zarr")["c"].values.tolist() == ["c0", "c1"]
    assert len(cli("tables", "s.zarr").out.splitlines()) < 20


@pytest.mark.slow
def test_what_a_run_leaves_out_stays_and_is_taken_up_again(run, cli, study, calls, monkeypatch):
    run(study, "s.zarr", reps=8)
    whole = Path(study).read_text()
    edit(study, 'bootstrap = "study.py:bootstrap"', "")
    calls()
    asked = run(study, "s.zarr", reps=12, set={"n": [20, 9]})
    assert (calls(), asked["estimate"].shape) == ({"mean": 4 + 12}, (2, 12, 1))
    status = cli("status", "s.zarr").out
    assert ": complete" in status
    assert "still in the store: method bootstrap; n=5" in status
    counts = mcsim.summarise("s.zarr").query("metric == 'estimate'")[["n", "method", "reps"]]
    expected = [[5, "mean", 8], [5, "bootstrap", 8], [20, "mean", 12], [20, "bootstrap", 8]]
    assert counts.values.tolist() == [*expected, [9, "mean", 12]]
    stored = mcsim.load("s.zarr")["estimate"].sel(n=5, replication=3, methods="bootstrap")
    monkeypatch.setenv("HOME", str(Path.cwd()))
    again = mcsim.replay("~/s.zarr", 3, {"n": 5}, method="bootstrap")[1]
    assert again["bootstrap"]["estimate"] == stored

    Path(study).write_text(whole)
    calls()
    run(study, "s.zarr", reps=12, set={"n": [5, 9, 20]})
    assert calls() == Counter(mean=4, bootstrap=4 + 12 + 4)
    run(study, "fresh.zarr", reps=12, set={"n": [5, 9, 20]})
    assert contents("s.zarr") == contents("fresh.zarr")


@pytest.mark.slow
def test_an_edit_is_noticed_when_a_method_that_was_left_out_returns(run, study, calls):
    run(study, "s.zarr", reps=4)
    edit("study.py", "np.median", "np.mean")
    run(study, "s.zarr", reps=5, set={"methods.bootstrap.when": False})
    with pytest.raises(InputError, match=r"method bootstrap has changed.*\n  study.py: bootstrap"):
        run(study, "s.zarr", reps=5)
    edit("study.py", "np.mean", "np.median")
    calls()
    run(study, "s.zarr", reps=5)
    assert calls() == {"bootstrap": 2}


@pytest.mark.slow
def test_a_cell_that_is_left_out_is_held_to_the_same_study(run):
    def experiment(k, shift):
        keys = {"grid": {"k": [k]}, "parameters": {"shift": shift}, "reps": 1}
        return Experiment(simulate=lambda k, shift: k + shift, analyse=lambda v: v, **keys)

    run(experiment(1, 0), "s.zarr")
    with pytest.raises(InputError, match="shift is 0 in the store and 5 now"):
        run(experiment(2, 5), "s.zarr")


@pytest.mark.slow
def test_the_tasks_of_an_array_share_cells_of_different_sizes(cli, client, study, calls):
    edit(study, "reps = 40", 'reps = "= n"')
    for share in ("0/3", "1/3", "2/3"):
        cli("run", study, "--share", share, "--scheduler", client.scheduler.address)
    assert calls() == {"mean": 25, "bootstrap": 25}
    assert xr.open_zarr("study.zarr")["estimate"].count() == 50


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_bundled_dickey_fuller_statistics_are_those_of_statsmodels():
    y, results = mcsim.replay("dickey-fuller", 0, {"n": 50})
    for method, regression in {"none": "n", "constant": "c", "trend": "ct"}.items():
        tau, *_, fit = adfuller(y, 0, regression, autolag=None, store=True)
        expected = [50 * fit.resols.params[0], tau]
        np.testing.assert_allclose(list(results[method].values()), expected, rtol=1e-10)
