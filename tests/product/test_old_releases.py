"""What release 1.2.0 wrote still loads, and gives the same numbers.

`write.py` in the fixture made its other files. Numbers are compared to within rounding, since the
last bits differ between CPUs.
"""

import importlib
import pickle
import pkgutil
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import unpack
from sklearn.base import clone

import mcsim
from mcsim.common.old_names import MOVED

pytestmark = [
    pytest.mark.filterwarnings("ignore:since .* versions changed"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.filterwarnings("ignore::mcsim.quantile.TuningWarning"),
    pytest.mark.filterwarnings("ignore::mcsim.quantile.InferenceWarning"),
]
same_python = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="the store holds the bytecode of Python 3.11"
)


@pytest.fixture(autouse=True)
def _in_the_fixture(monkeypatch):
    unpack("release-1.2.0.tar.gz")
    monkeypatch.chdir("release-1.2.0")
    monkeypatch.syspath_prepend(Path.cwd())
    yield
    sys.modules.pop("python_study", None)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_every_moved_name_leads_somewhere():
    assert all(callable(pkgutil.resolve_name(name)) for name in MOVED.values())


@same_python
def test_a_store_that_was_built_in_python_replays_from_its_pickle():
    stored = mcsim.load("python.zarr").sel(lam=3, replication=1)
    Path("python_study.py").unlink()
    Path("named.py").unlink()
    _, results = mcsim.replay("python.zarr", 1, {"lam": 3})
    assert list(results) == list(stored["methods"].values)
    for method, by_name in results.items():
        for name, value in by_name.items():
            expected = stored[name].sel(methods=method)
            if isinstance(value, xr.DataArray):
                value, expected = xr.broadcast(value, expected.sel(value.coords))
                value = value.transpose(*expected.dims)
            assert_close(value, expected)


@pytest.mark.slow
@same_python
def test_a_store_that_was_built_in_python_resumes(run):
    experiment = importlib.import_module("python_study").experiment()
    grown = run(experiment, "python.zarr", reps=3)
    expected = xr.open_zarr("three.zarr").load()
    assert set(grown.data_vars) == set(expected.data_vars)
    assert (grown["status"] == expected["status"]).all()
    for name in set(expected.data_vars) - {"message"}:
        assert_close(grown[name], expected[name])


def test_a_store_of_the_main_experiment_replays_and_resumes(run):
    stored = mcsim.load("paper-main.zarr")
    _, again = mcsim.replay("paper-main.zarr", 1, {"scenario": 2}, method="ALQR")
    expected = stored["fpe"].sel(scenario=2, replication=1, methods="ALQR").squeeze()
    assert_close(again["ALQR"]["fpe"], expected)
    grown = run("paper-main", "paper-main.zarr", reps=3)
    assert grown["fpe"].isel(replication=slice(2)).equals(stored["fpe"])
    assert (grown["status"] == 1).all()


def test_the_objects_that_a_user_pickled_load_with_plain_pickle():
    objects = pickle.loads(Path("objects.pickle").read_bytes())
    expected = np.load("expected.npz")
    x, y = expected["x"], expected["y"]
    for model, predictions in zip(objects["models"], expected["predictions"], strict=True):
        name = type(model).__name__
        assert type(model) is getattr(mcsim.estimators, name)
        assert_close(model.predict(x), predictions)
        assert_close(model.summary().table["std_err"], expected[f"{name} errors"])
        assert_close(clone(model).fit(x, y).predict(x), predictions)
        if name != "QR":
            assert_close(model.path(0.5), expected[f"{name} path"])
    assert objects["unfitted"].fit(x, y).gamma == 2
    assert_close(objects["summary"].table["std_err"], expected["ALQR errors"])
    assert_close(objects["fit"].coef, mcsim.estimators.QR().fit(x, y).coef_)
    assert_close(objects["process"](np.random.default_rng(1)).y, y)
    assert_close(objects["sample"].slopes([0.1, 0.9]), expected["slopes"])
    assert_close(objects["plain sample"].x, x)
    assert isinstance(objects["warning"], mcsim.quantile.TuningWarning)
    assert isinstance(objects["error"], mcsim.InputError)
