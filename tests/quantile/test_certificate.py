"""Awkward inputs, on which a small duality gap must still mean that the fit is right."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from oracles import KINDS, objective, optimum, random_problem

from mcsim.estimators import ALQR, LassoQR, RidgeQR
from mcsim.quantile import InexactFitWarning, checks, fit

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 3))
Y = X @ [2, -1, 0] + RNG.normal(size=400)


@pytest.mark.parametrize(
    ("y", "count", "tau"),
    [
        (np.maximum(Y - 1.5, 0), 1, 0.9),
        (np.maximum(Y - 1.5, 0) + 5, 12, 0.85),
        (Y, 240, 0.1),
        (Y, 340, 0.03),
    ],
    ids=["zeros", "fives", "most", "nearly all"],
)
def test_fill_values_above_the_fit_do_not_move_it(y, count, tau):
    y = y.copy()
    sizes = np.linspace(1, 2, count)
    y[:count] = 1e3
    _, intercept, coef = optimum(X, y, tau)
    assert coef.any()
    for fill in (1e9, 1e14, 1e14 * sizes, 9.97e36):
        y[:count] = fill
        result = fit(X, y, tau)
        assert_allclose([result.intercept, *result.coef], [intercept, *coef], atol=1e-7)


@pytest.mark.parametrize("slope", [1e6, 1e9, 1e12, 1e13])
def test_a_huge_slope_is_solved_and_its_gap_covers_what_rounding_leaves(slope):
    y = slope * X[:, 2] + Y
    best, _, coef = optimum(X, y - slope * X[:, 2], 0.5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        plain = fit(X, y, 0.5)
        lasso = fit(X, y, 0.5, l1=1e-3)
        adaptive = ALQR().fit(X, y)
    for result in (plain, lasso):
        assert_allclose(result.coef[:2], coef[:2], atol=0.02)
    assert_allclose(adaptive.coef_[:2], coef[:2], atol=0.1)
    is_warned = any(warning.category is InexactFitWarning for warning in caught)
    assert is_warned == (slope > 1e6)
    assert is_warned or plain.objective == pytest.approx(best, rel=1e-8)


@pytest.mark.filterwarnings("ignore::mcsim.quantile.RedundantColumnsWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_perfect_fit_has_a_small_gap(kind):
    rng = np.random.default_rng(1)
    for shift in (0, 3, 1e6) * 4:
        x, _ = random_problem(rng, 100, 15, kind)
        slopes = rng.normal(size=15) * (rng.random(15) < 0.6)
        for l1, l2 in [(0, 0), (1e-6, 0), (0, 1e-6)]:
            assert fit(x, shift + x @ slopes, 0.3, l1=l1, l2=l2).gap <= 1e-8


@pytest.mark.filterwarnings("ignore::mcsim.quantile.TuningWarning")
@pytest.mark.parametrize("seed", range(6))
def test_tuned_ridge_reaches_its_gap_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(100, 20)) * np.logspace(-4, 4, 20)
    y = rng.poisson(1, 100) * 1.0
    model = RidgeQR().fit(x, y)
    assert model.gap_ <= 1e-8
    attained = objective(x, y, 0.5, model.intercept_, model.coef_, l2=model.lam_)
    assert attained <= optimum(x, y, 0.5, l2=model.lam_)[0] * (1 + 1e-9)


def test_masked_rows_are_left_out():
    x = np.ma.array(X.copy())
    y = np.ma.array(Y.copy())
    weight = np.ma.ones(400)
    x[:10, 1] = np.nan
    y[10:100] = -999
    x[:10, 1] = y[10:100] = weight[100:120] = np.ma.masked
    assert fit(x, y, 0.25).objective == pytest.approx(optimum(X[100:], Y[100:], 0.25)[0])
    model = LassoQR(0.25, 3.0).fit(x, y, weight)
    assert model.objective_ == pytest.approx(optimum(X[120:], Y[120:], 0.25, 3.0)[0])
    assert model.predict(x).mask.tolist() == [True] * 10 + [False] * 390
    assert model.score(x, y) == pytest.approx(model.score(X[100:], Y[100:]))
    with pytest.raises(ValueError, match="X has 400 rows but y has 399"):
        fit(x, y[1:], 0.25)


def test_sparse_matrices_are_made_dense_up_to_a_limit(monkeypatch):
    x = X * (np.abs(X) > 1)
    sparse = scipy.sparse.csc_array(x)
    expected = optimum(x, Y, 0.5, 2.0)[0]
    model = LassoQR(lam=2).fit(sparse, Y)
    assert_allclose([fit(sparse, Y, 0.5, l1=2).objective, model.objective_], expected)
    frame = pd.DataFrame(x).astype(pd.SparseDtype(float, 0.0))
    assert LassoQR(lam=2).fit(frame, Y).objective_ == model.objective_
    monkeypatch.setattr(checks, "MAX_DENSE_ENTRIES", 1000)
    assert_allclose(model.predict(sparse), model.predict(x))
    with pytest.raises(ValueError, match=r"shape \(400, 3\).*up to 1,000 entries"):
        model.fit(sparse, Y)


@pytest.mark.filterwarnings("ignore::mcsim.quantile.RedundantColumnsWarning")
def test_columns_of_zeros_cause_no_numpy_warning():
    dummies = (np.random.default_rng(0).random((30, 29)) < 0.1) * 1.0
    assert ALQR(lam="CV", grid=10).fit(dummies, Y[:30]).gap_ <= 1e-8
