"""Summaries that are the user's own functions."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import edit, frame
from scipy import stats

import mcsim

OWN = """
import numpy as np

open("imported", "w").close()


def spread(values, n):
    return n * np.ptp(values)
"""


@pytest.mark.slow
def test_a_function_in_a_spec_runs_only_when_asked_for(run, cli, study, calls):
    Path("own.py").write_text(OWN)
    summaries = (
        '[summaries]\nestimate = {}\nspread = { function = "own.py:spread", of = "estimate" }'
    )
    Path(study).write_text(Path(study).read_text() + summaries)
    results = run(study, "s.zarr")
    for command in ("tables", "report"):
        assert "add --functions" in cli(command, "s.zarr").err
    with pytest.warns(UserWarning, match="would run own.py:spread"):
        assert set(mcsim.summarise(results)["metric"]) == {"estimate"}
    assert not Path("imported").exists()

    def spreads(store):
        rows = frame(cli("tables", store, "--functions", "--format", "csv").out)
        return rows.query("metric == 'spread'")["value"]

    expected = (np.ptp(results["estimate"].values, axis=1) * [[5], [20]]).ravel()
    np.testing.assert_allclose(spreads("s.zarr"), expected)
    cli("report", "s.zarr", "--functions", "--figures", "plots")
    assert Path("plots/spread.png").exists()
    Path("theirs.csv").write_text(f"n,method,metric,value\n5,mean,spread,{expected[0]:.3f}")
    assert "agrees" in cli("compare", "s.zarr", "--functions", "--reference", "theirs.csv").out

    edit("own.py", "n * np", "-n * np")
    calls()
    run(study, "s.zarr")
    assert not calls()
    np.testing.assert_allclose(spreads("s.zarr"), -expected)
    shutil.move("s.zarr", "moved.zarr")
    Path("own.py").unlink()
    np.testing.assert_allclose(spreads("moved.zarr"), -expected)
    with pytest.raises(mcsim.InputError, match=r"study.toml: summaries.spread.function: .*no file"):
        run(study, "moved.zarr")


@pytest.fixture(scope="module")
def results(client):
    def analyse(z):
        return {"b": {"u": z[0], "v": z[0] + z[1]}, "se": np.abs(z) + 1, "t": z[1]}

    methods = {"one": analyse, "two": lambda z: analyse(2 * z)}
    keys = {"methods": methods, "summaries": {"t": {"function": np.median}}, "reps": 30}
    study = mcsim.Experiment(simulate=lambda rng: rng.normal(size=2), **keys)
    return mcsim.run(study, client=client, progress=False)


@pytest.mark.slow
def test_a_function_from_python_stays_with_its_dataset_alone(results):
    found = mcsim.summarise(results, functions=True)
    np.testing.assert_allclose(found["value"], results["t"].median("replication"))
    with pytest.warns(UserWarning, match="given in Python"):
        assert mcsim.summarise(results.copy(), functions=True).empty


@pytest.mark.slow
def test_a_function_gets_one_entry_or_whole_results(results):
    one = results.sel(methods="one")
    b = one["b"].values
    se = one["se"].values
    summaries = {
        "skew": {"function": "scipy.stats:skew", "of": "b"},
        "weighted": {"function": lambda x, se: np.average(x, weights=se), "of": "= b - 1"},
        "correlation": {"function": lambda b: np.corrcoef(b.T)[0, 1]},
        "each": {"function": lambda b: b.max(axis=0)},
        "named": {"function": lambda t, b: {"low": t.min(), "high": b.max()}},
    }
    found = mcsim.summarise(one, summaries)
    expected = [*stats.skew(b), *np.average(b - 1, 0, se), np.corrcoef(b.T)[0, 1], *b.max(axis=0)]
    np.testing.assert_allclose(found["value"], [*expected, one["t"].min(), b.max()])
    assert found.query("metric == 'each'")["b_0"].tolist() == ["u", "v"]
    assert found["named_0"].dropna().tolist() == ["low", "high"]


@pytest.mark.parametrize(
    "keys", [{"of": "t", "function": np.mean}, {"function": lambda t: t.mean()}]
)
def test_the_jackknife_of_a_mean_is_its_standard_error(results, keys):
    for against in (None, "two"):
        summaries = {"t": {}, "own": keys | {"error": "jackknife"}}
        found = mcsim.summarise(results, summaries, against=against)
        plain, own = (found.query(f"metric == '{k}'")[["value", "mcse"]] for k in summaries)
        np.testing.assert_allclose(own, plain)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"function": lambda t: 1 / 0}, r"(?s)fails for method one.*ZeroDivisionError"),
        ({"function": lambda t: None}, "Return numbers"),
        ({"function": lambda t, k: 0}, "'k' is not a result"),
        ({"function": np.median}, "Choose from: b, se, t"),
        ({"function": np.sort, "of": "t"}, "one number"),
        ({"function": lambda t: np.unique(t)}, "labels of what it returns vary"),
        ({"function": "nowhere.py:f"}, "nowhere.py"),
        ({"function": 3}, "give a function"),
    ],
)
def test_a_function_that_is_unsuitable_is_named_in_the_error(results, keys, message):
    with pytest.raises(mcsim.InputError, match=message) as error:
        mcsim.summarise(results, {"own": keys})
    assert "summaries.own" in str(error.value)
