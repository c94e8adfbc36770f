"""Ordinary xarray operations work on a loaded store, and its tables work on their outcome."""

import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.figure import Figure

import mcsim


def analyse(x):
    if x > 0.7:
        raise ValueError("too large")
    return {"x": x, "b": {"u": x, "v": -x}}


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    experiment = mcsim.Experiment(
        simulate=lambda rng, law: rng.random(),
        methods={"a": analyse, "b": lambda x: analyse(x / 2)},
        grid={"law": ["normal", "t"]},
        reps=12,
    )
    path = tmp_path_factory.mktemp("dataset") / "s.zarr"
    mcsim.run(experiment, path, client=client, progress=False)
    return path


@pytest.fixture(params=["in memory", "on disk"])
def dataset(store, request, monkeypatch):
    if request.param == "on disk":
        monkeypatch.setattr("mcsim.engine.store.dataset.IN_MEMORY_BYTES", 0)
    loaded = mcsim.load(store)
    assert bool(loaded.chunks) == (request.param == "on disk")
    return loaded


def by_method(dataset):
    return [dataset.sel(methods=[method]) for method in ("a", "b")]


def saved_as_zarr(dataset):
    dataset.to_zarr("copy.zarr", consolidated=False)
    return xarray.open_zarr("copy.zarr", consolidated=False, chunks=None)


def saved_as_netcdf(dataset):
    dataset.compute().to_netcdf("copy.nc")
    return xarray.load_dataset("copy.nc")


KEEP_THE_ESTIMATES = {
    "where": lambda d: d.where(d["status"] == 1),
    "drop": lambda d: d.where((d["status"] == 1).compute(), drop=True),
    "fillna": lambda d: d.fillna(0),
    "merge": lambda d: xarray.merge(by_method(d), join="outer", compat="no_conflicts"),
    "concat": lambda d: xarray.concat(by_method(d), "methods"),
    "reindex": lambda d: d.reindex(law=["t", "other", "normal"]).dropna("law", how="all"),
    "zarr": saved_as_zarr,
    "netcdf": saved_as_netcdf,
}


@pytest.mark.parametrize("name", KEEP_THE_ESTIMATES)
def test_an_operation_keeps_the_estimates(store, dataset, name):
    changed = KEEP_THE_ESTIMATES[name](dataset).compute()
    pd.testing.assert_frame_equal(mcsim.summarise(changed), mcsim.summarise(store))


def test_text_can_be_searched_ranked_by_and_plotted(dataset):
    failed = dataset["message"].str.contains("too large")
    assert failed.any()
    assert (failed == (dataset["status"] == 3)).all()
    means = dataset["x"].mean("replication").compute()
    assert means.idxmin("methods").values.tolist() == ["b", "b"]
    (line,) = means.sel(methods="a").plot(ax=Figure().subplots())
    np.testing.assert_equal(line.get_xdata(), ["normal", "t"])
