"""The estimator in CONTRIBUTING.md, added to a copy of mcsim as it says, works everywhere."""

import doctest
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import add_as_contributing_says, contributing_example
from numpy.testing import assert_allclose
from oracles import optimum
from sklearn.base import clone

import mcsim
from mcsim.estimators import LassoQR
from mcsim.estimators.definition import FitResult
from mcsim.estimators.definitions.lasso import LassoDefinition
from mcsim.estimators.definitions.qr import QRDefinition
from mcsim.estimators.generated import generated_class
from mcsim.estimators.registry import ESTIMATORS, Registration
from mcsim.quantile import fit

RNG = np.random.default_rng(0)
X = RNG.normal(size=(61, 3))
Y = X[:, 0] + RNG.normal(size=61)

SPEC = """
simulate = "user.py:simulate"
forecast = { taus = [0.3], forecasts = 1 }
methods.ENET = { estimator = "enet", l1 = 3 }
"""
USER = """
import pickle, sys
import numpy as np, pandas as pd

def simulate():
    table = pd.read_csv("data.csv").to_numpy()
    return table[:-1, 1:4], table[1:, 4]

if __name__ == "__main__":
    import mcsim
    from mcsim.cli import app

    results = mcsim.replay("spec.toml", 0)[1]["ENET"]
    assert "sklearn" not in sys.modules
    from mcsim.estimators import ElasticNetQR

    x, y = simulate()
    model = pickle.loads(pickle.dumps(ElasticNetQR(0.3, l1=3).fit(x[:-1], y[:-1])))
    np.savez("found.npz", coef=model.coef_, fpe=results["fpe"], selected=results["selected"])
    flags = "--target y --predictors a,b,c --taus 0.3 --forecasts 1 --save saved.csv"
    app(["forecast", "data.csv", "--methods", "enet", *flags.split()], standalone_mode=False)
    app(["forecast", "--help"], standalone_mode=False)
"""


@pytest.mark.slow
def test_one_file_and_one_line_add_an_estimator_to_python_specs_and_the_command_line():
    environment = add_as_contributing_says(
        "mcsim/estimators/definitions/elastic_net.py", "mcsim/estimators/registry.py"
    )
    table = pd.DataFrame(X, pd.Index(range(1950, 2011), name="year"), list("abc"))
    table.assign(y=np.append(0, Y[:-1])).to_csv("data.csv")
    Path("spec.toml").write_text(SPEC)
    Path("user.py").write_text(USER)
    ended = subprocess.run(
        [sys.executable, "user.py"], env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 0, ended.stderr

    found = np.load("found.npz")
    with_keys = fit(X[:59], Y[:59], 0.3, l1=3, l2=1)
    error = Y[59] - with_keys.intercept - X[59] @ with_keys.coef
    assert_allclose(found["coef"], with_keys.coef, atol=1e-9)
    assert_allclose(found["fpe"], error * (0.3 - (error < 0)))
    assert found["selected"] == np.count_nonzero(with_keys.coef)
    by_default = fit(X[:59], Y[:59], 0.3, l1=1, l2=1)
    forecast = pd.read_csv("saved.csv").query("method == 'ENET'")["forecast"].iloc[0]
    assert forecast == pytest.approx(by_default.intercept + X[59] @ by_default.coef)
    assert re.search(r"Any of\s+ENET,\s+QR", ended.stdout)


@pytest.fixture
def register(monkeypatch):
    """Register a definition in this process, as `test` and as `mcsim.estimators.TestQR`."""

    def add(definition):
        monkeypatch.setattr("mcsim.estimators.definitions.qr.Test", definition, raising=False)
        monkeypatch.setitem(ESTIMATORS, "test", Registration("qr:Test", "TestQR"))
        return mcsim.estimators.TestQR

    yield add
    generated_class.cache_clear()


class HalvedLasso(LassoDefinition):
    """The lasso's coefficients, halved."""

    def fit(self, solver, horizon):
        lasso = super().fit(solver, horizon)
        return FitResult(lasso.coef / 2, lasso.criteria, lasso.lam)


@pytest.mark.parametrize("keys", [{}, {"lam": 4}, {"lam": "cv"}, {"lam": "AIC", "grid": [1, 9]}])
def test_a_generated_class_takes_the_arguments_of_the_class_it_builds_on(register, keys):
    lasso = LassoQR(**keys)
    model = clone(register(HalvedLasso)(**keys)).fit(X, Y)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.predict(X), lasso.fit(X, Y).predict(X) / 2, atol=1e-9)
    assert model.lam_ == pytest.approx(lasso.lam_)
    assert not hasattr(model, "gap_")
    assert not hasattr(model, "summary")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lam": -1}, "TestQR: lam: should be greater"),
        ({"lam": ["BIC", "GIC"]}, "TestQR: lam: "),
        ({"penalty_factor": [1]}, "1 factors and 3 predictors"),
    ],
)
def test_a_generated_class_refuses_bad_keys(register, keys, message):
    with pytest.raises(mcsim.InputError, match=message):
        register(HalvedLasso)(**keys).fit(X, Y)


def test_a_subclass_of_the_lasso_forecasts_with_its_own_fit_after_cv(register, cli):
    register(HalvedLasso)
    pd.DataFrame({"year": range(1950, 2011), "x": X[:, 0], "y": np.roll(Y, 1)}).to_csv(
        "data.csv", index=False
    )
    flags = "--target y --methods LASSO,TEST --criteria CV --forecasts 4 --taus 0.5 --save f.csv"
    cli("forecast", "data.csv", *flags.split())
    forecasts = pd.read_csv("f.csv").pivot(index="period", columns="method", values="forecast")
    assert_allclose(forecasts["TEST"], forecasts["LASSO"] / 2)


def test_the_guides_post_lasso_refits_what_each_criterion_selects(register):
    example = {}
    exec(contributing_example("mcsim/estimators/definitions/post_lasso.py"), example)
    post_lasso = register(example["PostLassoDefinition"])
    text = post_lasso.__doc__.replace("PostLassoQR", "TestQR")
    in_docstring = doctest.DocTestParser().get_doctest(text, {}, "example", None, 0)
    assert doctest.DocTestRunner().run(in_docstring) == (0, 2)

    criteria = ["BIC", "AIC"]
    x = np.column_stack([X, np.random.default_rng(1).normal(size=(61, 8))])
    experiment = mcsim.Experiment(
        simulate=lambda: (x, Y),
        forecast={"taus": [0.3], "forecasts": 1},
        methods={"m": {"estimator": "test", "criteria": criteria}},
    )
    found = mcsim.replay(experiment, 0)[1]["m"]["fpe"]
    counts = set()
    for criterion in criteria:
        kept = x[:, LassoQR(0.3, criterion).fit(x[:-1], Y[:-1]).coef_ != 0]
        _, intercept, slopes = optimum(kept[:-1], Y[:-1], 0.3)
        error = Y[-1] - intercept - kept[-1] @ slopes
        assert_allclose(found.sel(criterion=criterion), error * (0.3 - (error < 0)), atol=1e-7)
        counts.add(kept.shape[1])
    assert len(counts) == 2


def test_a_generated_class_takes_lam_in_second_place(register):
    assert register(HalvedLasso)(0.3, 4).fit(X, Y).lam_ == 4


def test_a_definition_that_ignores_fit_intercept_is_refused(register):
    class Shifted(QRDefinition):
        def fit(self, solver, horizon):
            return FitResult(solver.unpenalised.coef + 1)

    with pytest.raises(ValueError, match="although fit_intercept is False"):
        register(Shifted)(fit_intercept=False).fit(X, Y)


def test_fits_by_several_criteria_must_name_them():
    with pytest.raises(ValueError, match=r"`FitResult\.criteria`, which is None"):
        FitResult(np.zeros((1, 1, 2, 4))).check_shapes("test", 1, 1, 3)


def test_coefficients_of_the_wrong_shape_are_refused(register):
    class WithoutCriteriaAxis(QRDefinition):
        def fit(self, solver, horizon):
            return FitResult(solver.unpenalised.coef[:, :, 0])

    with pytest.raises(ValueError, match=r"shape \(1, 1, 4\). It must have the shape \(1, 1, 1, 4"):
        register(WithoutCriteriaAxis)().fit(X, Y)
    experiment = mcsim.Experiment(simulate=lambda: (X, Y), methods={"m": {"estimator": "test"}})
    with pytest.raises(ValueError, match="It must have the shape"):
        mcsim.replay(experiment, 0)
