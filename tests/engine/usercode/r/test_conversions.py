"""Values that cross between Python and R. R's own `identical` judges those that arrive there."""

import os
import warnings
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import needs

from mcsim.engine.study.binding import defaults_of
from mcsim.engine.study.returned import arrays_of
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.identity import is_plain
from mcsim.engine.usercode.r.functions import RFunction
from mcsim.engine.usercode.r.process import RError
from mcsim.engine.usercode.snapshot import Snapshot
from mcsim.processes import Sample

R_CODE = """
evaluate <- function(code) eval(parse(text = code))
is_same <- function(value, code) identical(value, evaluate(code))
SD <- 2
optional <- function(n, a = -1 / 2, sd = SD, law = c("t", "exp"), k = n / 2, z = evaluate(""), m) {
  if (missing(m)) match.arg(law)
}
"""
Pair = namedtuple("Pair", "a b")

# Each is converted into the other, in both directions.
BOTH_WAYS = [
    (None, "NULL"),
    (1.5, "1.5"),
    (True, "TRUE"),
    ("é β", '"\\u00e9 \\u03b2"'),
    (np.array([0.1, np.nan, -np.inf]), "c(0.1, NaN, -Inf)"),
    (np.array([True, False]), "c(TRUE, FALSE)"),
    (np.array(["a", None], object), 'c("a", NA)'),
    (np.array([[1.0, 2, 3], [4, 5, 6]]), "rbind(c(1, 2, 3), c(4, 5, 6))"),
    (np.arange(12.0).reshape(2, 3, 2, order="F"), "array(0:11 + 0, c(2, 3, 2))"),
    (np.empty(0), "numeric()"),
    ({"a": 1.0, "b.c": {"d": "x"}}, 'list(a = 1, b.c = list(d = "x"))'),
    ([1.0, "a"], 'list(1, "a")'),
    (pd.Series([1.0, 2], ["a", "b"]), "c(a = 1, b = 2)"),
    (
        pd.DataFrame(
            {"x": [1.0, 2], "s": ["u", "v"], "g": pd.Categorical(["b", None], ["b", "a"])}
        ),
        'data.frame(x = c(1, 2), s = c("u", "v"), g = factor(c("b", NA), c("b", "a")))',
    ),
    (pd.DataFrame({"x": [1.0]}, ["r"]), 'data.frame(x = 1, row.names = "r")'),
    (
        pd.DataFrame({"t": pd.to_datetime(["2020-01-02"]).as_unit("us")}),
        'data.frame(t = as.POSIXct("2020-01-02", tz = "UTC"))',
    ),
]
TO_R = [
    (100_000, "1e5"),
    ([1, None], "c(1, NaN)"),
    ([[1, 2], [3, 4]], "rbind(c(1, 2), c(3, 4))"),
    ((np.ones((1, 1)), np.ones(2, np.float32)), "list(matrix(1), c(1, 1))"),
    (Pair(1, np.arange(4)[::2]), "list(a = 1, b = c(0, 2))"),
    (np.ma.array([1, 2], mask=[0, 1]), "c(1, NaN)"),
    (pd.Series([True, None], dtype="boolean"), "c(TRUE, NA)"),
    (xr.DataArray([1], {"k": ["a"]}), 'array(1, 1, list(k = "a"))'),
    (
        Sample([1, 2], [3, 4], [5]),
        'list(x = matrix(c(1, 2)), y = c(3, 4), beta = 5, names = "x1")',
    ),
]
FROM_R = [
    (np.array([1, 2]), "1:2"),
    (np.array([1, np.nan]), "c(1L, NA)"),
    (np.array([1.0, 2]), "ts(c(1, 2))"),
    (np.array([[1.0, 2]]), "cbind(a = 1, b = 2)"),
    (np.array([3.0]), "as.array(3)"),
    (np.eye(2), "Matrix::Diagonal(2)"),
]
RESULTS = {
    "3": {"result": 3},
    "c(a = 1, b = NA)": {"a": 1, "b": None},
    "list(a = c(x = 1), b = NULL, ok = TRUE)": {"a": 1, "b": None, "ok": 1},
    "list(b = c(x = 1, z = 2))": {"b": ([1, 2], {"b_0": ["x", "z"]})},
    "list(b = as.array(c(x = 1)))": {"b": ([1], {"b_0": ["x"]})},
    "list(m = cbind(1, x = 2))": {"m": ([[1, 2]], {"m_0": [0], "m_1": [0, "x"]})},
    "list(n = table(g = c(1, 1, 2)))": {"n": ([2, 1], {"g": ["1", "2"]})},
    'list(method = "ar")': {"method_": ([1], {"method__category": ["ar"]})},
    "list(fit = list(a = 1:2, b = 3))": {"fit_a": ([1, 2], {"fit_a_0": [0, 1]}), "fit_b": 3},
    'data.frame(term = c("x", "z"), std.error = 1:2)': {
        "std.error": ([1, 2], {"term": ["x", "z"]})
    },
    'data.frame(b = 1:2, row.names = c("x", "z"))': {"b": ([1, 2], {"term": ["x", "z"]})},
    "data.frame(r.squared = 0.5, df = 2L)": {"r.squared": 0.5, "df": 2},
    "data.frame(b = 1:2)": {"b": ([1, 2], {"row": [0, 1]})},
    "data.frame(tau = factor(0.5), b = I(cbind(lo = 1, hi = 2)))": {
        "b.lo": ([1], {"tau": ["0.5"]}),
        "b.hi": ([2], {"tau": ["0.5"]}),
    },
}
REFUSED = {
    "NULL": "returned NULL",
    "lm(dist ~ speed, cars)": "is an object of the class",
    "list(a = 1, 2)": "without a name",
    "list(b = c(x = 1, x = 2))": "the label 'x' twice",
    'data.frame(term = "x", tau = 1:2)': r"2 rows with term = 'x'.*factor\(\) in R",
    "list(z = 1i)": "'z' from R is an object of the class complex",
}


@pytest.fixture
def r():
    needs("Rscript")
    Path("code.R").write_text(R_CODE)
    path = os.path.abspath("code.R")
    with UserCodeContext(Snapshot(os.getcwd(), os.getcwd())).active():
        yield Pair(RFunction.load(path, "evaluate"), RFunction.load(path, "is_same"))


def test_values_arrive_in_r(r):
    _, is_same = r
    assert not is_same(1.5, code="2.5").as_data()
    assert [
        code for value, code in BOTH_WAYS + TO_R if not is_same(value, code=code).as_data()
    ] == []
    with pytest.raises(TypeError, match=r"data\$law is of the type object, which R cannot receive"):
        is_same({"law": object()}, code="")


def test_data_arrive_in_python(r):
    evaluate, _ = r
    for expected, code in BOTH_WAYS + FROM_R:
        found = evaluate(code=code).as_data()
        assert type(found) is type(expected), code
        if isinstance(expected, pd.DataFrame | pd.Series):
            assert found.equals(expected), code
        else:
            np.testing.assert_equal(found, expected, code, strict=isinstance(expected, np.ndarray))


def test_only_constant_defaults_have_a_known_value(r):
    defaults = defaults_of(RFunction.load(os.path.abspath("code.R"), "optional"))
    assert list(defaults) == ["a", "sd", "law", "k", "z", "m"]
    known = {name: value for name, value in defaults.items() if is_plain(value)}
    assert known == {"a": -0.5, "sd": 2, "law": "t"}


def test_data_from_r_reach_a_method_in_r_unchanged(r):
    evaluate, is_same = r
    code = "list(ts(1:3, 2000), Sys.Date(), quote(y ~ x), 1i, factor(1:2, ordered = TRUE))"
    assert is_same(evaluate(code=code), code=code).as_data()


def test_results_arrive_with_their_labels(r):
    evaluate, _ = r

    def stored(code):
        results = evaluate(code=code).as_results()
        arrays = (each for item in results.items() for each in arrays_of(*item))
        lists = ((name, np.where(v == v, v, None).tolist(), axes) for name, (v, axes) in arrays)
        return {name: (values, axes) if axes else values for name, values, axes in lists}

    assert {code: stored(code) for code in RESULTS} == RESULTS
    assert stored("t.test(c(1, 2, 6))")["statistic"] == pytest.approx(3 / np.sqrt(7 / 3))
    for code, message in REFUSED.items():
        with pytest.raises((TypeError, ValueError), match=message):
            stored(code)


def test_the_users_code_cannot_upset_the_exchange(r):
    evaluate, _ = r
    for code in (
        'cat("text"); print(1); message("more")',
        "assign('serialize', stop, globalenv()); 1",
        "setwd('..'); parallel::mclapply(1:2, function(i) readLines('/dev/null'), mc.cores = 2)",
        "sink(tempfile()); options(OutDec = ',')",
    ):
        evaluate(code=code)
        assert evaluate(code="2.5").as_data() == 2.5
    with warnings.catch_warnings(action="error"):
        evaluate(code="suppressWarnings(log(-1))")
    with pytest.raises(RError, match="no luck"):
        evaluate(code="try(stop('no luck'), silent = TRUE)")
    with pytest.raises(RError, match="converted from warning"):
        evaluate(code="options(warn = 2); log(-1)")
