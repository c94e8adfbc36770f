"""The kinds of value that a method may return, and how each is stored."""

import enum
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from helpers import contents
from scipy import optimize, stats

import mcsim
from mcsim import Experiment, InputError
from mcsim.engine.runner.computing import _encode_results
from mcsim.engine.study.returned import arrays_of, named_results

X = np.array([0.3, -1.2, 2.0, 0.7, 1.1])


@dataclass
class Fit:
    slope: float
    converged: bool


class Order(enum.Enum):
    AR1 = 1


def stored(returned):
    """Convert a return value as a runner does, and give the arrays as lists with None for NaN."""
    arrays = (each for item in named_results(returned).items() for each in arrays_of(*item))
    arrays = [(name, (np.where(v == v, v, None), axes)) for name, (v, axes) in arrays]
    return {
        name: (values.tolist(), axes) if axes else values.item() for name, (values, axes) in arrays
    }


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        (Fit(0.5, True), {"slope": 0.5, "converged": True}),
        ({"ols": Fit(0.5, False)}, {"ols_slope": 0.5, "ols_converged": False}),
        ({"a": {"b": {"c": 1}}}, {"a_b": ([1], {"a_b_0": ["c"]})}),
        ({"a": np.ma.array([1, 9], mask=[0, 1])}, {"a": ([1, None], {"a_0": [0, 1]})}),
        ({"a": np.ma.masked}, {"a": None}),
        ({"a": Counter("xx")}, {"a": ([2], {"a_0": ["x"]})}),
        ({"a": Fraction(1, 4)}, {"a": 0.25}),
        ({"a": pd.Series([1, 2], dtype=object)}, {"a": ([1, 2], {"a_0": [0, 1]})}),
        ("AR1", {"result": ([1], {"result_category": ["AR1"]})}),
        ({"a": Order.AR1}, {"a": ([1], {"a_category": ["AR1"]})}),
        ({"a": {"y", "x"}}, {"a": ([1, 1], {"a_category": ["x", "y"]})}),
        ({"a": ["y", "x"]}, {"a": ([[1, 0], [0, 1]], {"a_0": [0, 1], "a_category": ["y", "x"]})}),
    ],
)
def test_each_form_is_stored_as_the_reference_says(returned, expected):
    assert stored(returned) == expected


@pytest.mark.parametrize(
    ("result", "names"),
    [
        (stats.ttest_1samp(X, 0), ["statistic", "pvalue", "df"]),
        (stats.pearsonr(X, X**2), ["statistic", "pvalue"]),
        (stats.linregress(X, X**2), ["slope", "intercept_stderr"]),
        (stats.binomtest(3, 10), ["statistic", "pvalue"]),
        (stats.cramervonmises(X, "norm"), ["statistic", "pvalue"]),
        (optimize.minimize(lambda v: v @ v, [1.0], method="L-BFGS-B"), ["fun", "success"]),
        (optimize.root_scalar(lambda v: v - 1, bracket=[0, 3]), ["root"]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_scipys_results_work_as_they_are(result, names):
    found = stored(result)
    assert [found[name] for name in names] == [getattr(result, name) for name in names]
    assert not any(name.startswith("_") for name in found)


@pytest.mark.parametrize(
    ("returned", "advice"),
    [
        (sm.OLS(X, X**2).fit(), r'RegressionResultsWrapper.*"params": fit.params'),
        ({"a": object()}, "'a' holds an object of type object. Return a dict"),
        ({"a": 1j}, ".real and .imag"),
        ({"a": [1, "x"]}, "mixes text and numbers"),
        ({"a": [[1], [1, 2]]}, "differ in length"),
    ],
)
def test_for_any_other_object_the_message_says_what_to_return(returned, advice):
    with pytest.raises(TypeError, match=advice):
        stored(returned)


TWICE = pd.Series([1.0, 2.0, 3.0], ["x", "z", "x"])
PAIRS = pd.MultiIndex.from_tuples([("a", 1), ("a", 1)])


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ({"b": TWICE}, "result 'b' has the label 'x' twice. Give each entry a label of its own"),
        ({"fit": {"b": TWICE}}, "result 'fit_b' has the label 'x' twice"),
        (TWICE, "Series has the label 'x' twice"),
        (TWICE.to_frame(), "result 'result' has the label 'x' twice"),
        ({"b": TWICE.to_frame().T}, "result 'b' has the label 'x' twice"),
        ({"b": xr.DataArray([1, 2], {"term": ["x", "x"]})}, "'b' has the label 'x' twice"),
        ({"b": pd.Series([1, 2], PAIRS)}, r"\('a', 1\). twice"),
        (pd.Series([1, 2], PAIRS), r"\('a', 1\) twice"),
        ({"b": pd.Series([1, 2], pd.Index([1, 1.0], object))}, "labels 1 and 1.0"),
        (pd.Series([1, 2], [1, True]), "labels 1 and True"),
        ({"b": {1: 0.5, "1": 0.7}}, "labels 1 and '1', which count as the same"),
        ({"b": pd.Series([1, 2], [np.nan, np.nan])}, "label 'nan' twice"),
        (pd.Series([1.0, 2.0], [np.nan, np.nan]), "'?nan'?"),
        ({"b": {1, "1"}}, "label '1' twice"),
        ({"a": {"b": [1, 2]}, "a_b": 0.5}, "two results have the name 'a_b'.*Rename"),
        ({"a": {"b_c": "u", "b": {"c": "v"}}}, "two results have the name 'a_b_c'"),
        ({1: 0.5, "1": 0.7}, "two results have the name '1'"),
        (pd.Series([1, 2], [1, "1"]), "two results have the name '1'"),
        (Counter(status=1, status_=2), "two results have the name 'status_'"),
    ],
)
def test_two_entries_with_one_label_or_name_are_refused(returned, message):
    with pytest.raises(ValueError, match=message):
        _encode_results(named_results(returned))


def test_labels_may_recur_along_other_axes_and_in_other_results():
    square = pd.DataFrame(np.eye(2), ["x", 1], ["x", 1])
    shapes, _ = _encode_results({"v": square, "a": {"b": square["x"]}, "a_c": 0.5, 1: 0.5})
    names = [shape if isinstance(shape, str) else shape[0] for shape in shapes]
    assert names == ["v", "a_b", "a_c", "1"]


@pytest.mark.slow
def test_an_optimisers_status_and_message_get_names_of_their_own(run):
    def analyse(centre):
        return optimize.minimize(lambda v: (v[0] - centre) ** 2, [0.0])

    results = run(Experiment(simulate=lambda: 2, analyse=analyse), reps=1).squeeze()
    assert (results["x"], results["status_"], results["status"]) == (pytest.approx(2), 0, 1)


def chosen(u, cut):
    return {"u": u, "model": None if u > 0.9 else "rare" if u < cut else "usual"}


@pytest.mark.slow
def test_text_is_summarised_by_its_shares_whenever_it_first_occurs(run):
    experiment = Experiment(
        simulate=lambda rng: rng.random(), analyse=chosen, grid={"cut": [0, 0.05]}
    )
    u = run(experiment, "whole.zarr", reps=200)["u"].values[0].ravel()
    shares = mcsim.summarise("whole.zarr").query("metric == 'model'")
    shares = shares.set_index(["cut", "model_category"])
    rare = (u[u <= 0.9] < 0.05).mean()
    expected = {(0, "usual"): 1, (0, "rare"): 0, (0.05, "usual"): 1 - rare, (0.05, "rare"): rare}
    assert shares["value"].to_dict() == pytest.approx(expected)
    assert set(shares["reps"]) == {(u <= 0.9).sum()}
    assert "rare" not in run(experiment, "grown.zarr", reps=2)["model_category"]
    run(experiment, "grown.zarr", reps=200)
    assert contents("grown.zarr") == contents("whole.zarr")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analyse", "advice"),
    [(lambda u: "none" if u < 0.5 else 3, "as text in some"), (str, "more than 1,000 texts")],
)
def test_text_that_is_no_category_is_explained(run, analyse, advice):
    with pytest.raises(InputError, match=advice):
        run(Experiment(simulate=lambda rng: rng.random(), analyse=analyse), reps=1100)


def intervals(rng):
    b = pd.Series(rng.normal([-1, 10]), ["const", "x"])
    reordered = (b + 1.96).iloc[::-1].rename_axis("term")
    return {"b": b, "low": b - 1.96, "high": reordered, "true": np.array([-1, 10]), "x": b[1:]}


def test_vectors_line_up_by_label_or_else_by_position(run):
    b = run(Experiment(simulate=intervals, analyse=lambda found: found), "s.zarr", reps=50)["b"]
    errors = b.squeeze().values - [-1, 10]
    summaries = {
        "coverage": {"kind": "coverage", "lower": "low", "upper": "high", "truth": "true"},
        "one": {"kind": "ratio", "of": "x", "over": "b"},
    }
    found = mcsim.summarise("s.zarr", summaries)["value"].tolist()
    assert found == pytest.approx([*(np.abs(errors) <= 1.96).mean(axis=0), 1])
