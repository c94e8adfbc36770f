"""Reports from Python: a dataset gives what its store does, and a notebook shows the output."""

import os
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import xarray
from nbclient import NotebookClient

import mcsim


@pytest.mark.slow
def test_a_dataset_gives_what_its_store_does_and_a_selection_its_part(run):
    results = run("paper-main", "s.zarr", reps=3, set={"scenario": [1, 3]})
    whole = mcsim.summarise("s.zarr")
    for same in (results, mcsim.load("s.zarr"), xarray.open_zarr("s.zarr")):
        pd.testing.assert_frame_equal(mcsim.summarise(same), whole)
    assert str(mcsim.tables(results, against="QR")) == str(mcsim.tables("s.zarr", against="QR"))
    part = results.sel(scenario=3, tau=[0.9, 0.1], methods=["ALQR", "QR"], criterion="GIC")
    with pytest.warns(UserWarning, match="summaries.r2.against"):
        found = mcsim.summarise(part)
    wanted = (
        "scenario == 3 and tau in (0.1, 0.9) and method in ('QR', 'ALQR') and criterion != 'BIC'"
    )
    expected = whole.query(f"{wanted} and metric != 'r2'")
    pd.testing.assert_frame_equal(
        *(x.sort_values(["metric", "method", "tau"], ignore_index=True) for x in (found, expected))
    )


@pytest.mark.slow
def test_a_dataset_counts_as_its_user_has_changed_it(run, study):
    results = run(study)
    changed = results.isel(replication=slice(10, None))
    changed = changed.assign(width=changed["ends"].diff("ends_0").sum("ends_0", skipna=False))
    changed["estimate"] = changed["estimate"].where(changed["estimate"] > 1)
    found = mcsim.summarise(changed.sel(methods=["mean"]), {"estimate": {}, "width": {}})
    means = changed.sel(methods="mean")[["estimate", "width"]].mean("replication").to_array()
    np.testing.assert_allclose(found["value"], means.T.values.ravel())
    assert found["reps"][0] < found["reps"][1] == 30
    for wrong, message in [
        (results["estimate"], "not a DataArray"),
        (results[["estimate"]].mean("replication", keep_attrs=True), "before averaging"),
        (results.sel(n=5, drop=True), "drop=True"),
        (results.assign_coords(n=[1, 2]), "other labels"),
        (results.drop_attrs(), "no attributes"),
    ]:
        with pytest.raises(mcsim.InputError, match=message):
            mcsim.summarise(wrong)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 12], ids=["in a grid", "along one dimension"])
def test_a_dataset_of_listed_cells(run, count):
    cells = [{"a": k, "b": [k, "x"], "c": k / 2 or "none", "reps": 2 + k % 2} for k in range(count)]
    cells[1].pop("c")
    keys = {"simulate": lambda rng, a, **_: a + rng.random(), "analyse": lambda x: {"x": x}}
    results = run(mcsim.Experiment(**keys, cells=cells), "s.zarr")
    whole = mcsim.summarise("s.zarr")
    pd.testing.assert_frame_equal(mcsim.summarise(results), whole)
    part = results.isel(cell=1) if "cell" in results.dims else results.sel(a=1)
    assert mcsim.summarise(part)["value"].tolist() == [whole["value"][1]]


@pytest.mark.slow
def test_a_notebook_on_a_laptop(monkeypatch):
    for name in ("SSH_CONNECTION", "SLURM_JOB_ID"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    cells = [
        "import mcsim\n"
        "def analyse(x): return {'mean': x.mean()}\n"
        "study = mcsim.Experiment(simulate=lambda rng, n: rng.normal(size=n), analyse=analyse,\n"
        "    grid={'n': [4, 9]}, title='<b>$x^$', reps=20)\n"
        "results = mcsim.run(study, workers=1)",
        "mcsim.summarise(results)",
        "mcsim.tables(results)",
        "plots = mcsim.plots(results); plots",
        "plots['mean'].axes[0].set_ylabel('mine'); plots['mean'].savefig('m.pdf'); plots['mean']",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(notebook, timeout=200).execute()
    said = "".join(output["text"] for output in notebook.cells[0].outputs)
    assert "Dashboard" in said
    assert "ssh" not in said
    rows, tables, plots, plot = (cell.outputs[-1]["data"] for cell in notebook.cells[1:])
    assert "mcse" in rows["text/html"]
    assert "<caption>&lt;b&gt;$x^$</caption>" in tables["text/html"]
    assert "rests on 20 replications" in tables["text/plain"]
    assert 'src="data:image/png' in plots["text/html"]
    assert plot["image/png"]
    assert Path("m.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.filterwarnings("ignore:The first")
def test_failures_and_lists_keep_their_meaning_in_a_changed_dataset(run):
    def analyse(z):
        assert z < 0.5
        return {"b": {"u": 1, "v": 2, "w": 3}}

    results = run(mcsim.Experiment(simulate=lambda rng: rng.random(), analyse=analyse, reps=20))
    found = mcsim.summarise(results.assign(big=results["b"] > 0), {"big": {}})
    assert set(found["value"]) == {1}
    assert set(found["reps"]) == {int((results["status"] == 1).sum())} != {20}
    bias = {"b": {"kind": "bias", "truth": [1, 2, 3]}}
    assert mcsim.summarise(results.sel(b_0=["u", "w"]), bias)["value"].tolist() == [0, 0]
    turned = results.sel(b_0=["w", "v", "u"])
    assert mcsim.summarise(turned)["value"].tolist() == [3, 2, 1]
    for summaries in (bias, {"b": {"of": "= b[0]"}}):
        with pytest.raises(mcsim.InputError, match="by label"):
            mcsim.summarise(turned, summaries)
