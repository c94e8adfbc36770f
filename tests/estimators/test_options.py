"""No intercept, penalty factors, SCAD and MCP, each against a linear or quadratic programme."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import KINDS, objective, optimum, random_problem
from scipy.integrate import quad
from sklearn.model_selection import GroupKFold

from mcsim.estimators import ALQR, MCPQR, QR, SCADQR, LassoQR, RidgeQR
from mcsim.quantile import fit

pytestmark = pytest.mark.filterwarnings("ignore::mcsim.quantile.RedundantColumnsWarning")

RNG = np.random.default_rng(5)
X = RNG.normal(size=(150, 5))
Y = 2 + X @ [2, -1, 0.3, 0, 0] + RNG.exponential(size=150)


def slope_of(kind, size, lam, n, a):
    """The penalty's derivative, as its authors define it for a mean loss."""
    level = lam / n
    if kind is MCPQR:
        return n * np.maximum(level - size / a, 0)
    return n * np.where(size <= level, level, np.maximum(a * level - size, 0) / (a - 1))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("shape", [(60, 6), (20, 30)])
@pytest.mark.parametrize("kind", KINDS)
def test_factors_and_the_intercept_against_the_programme(kind, shape, intercept):
    rng = np.random.default_rng(list(kind.encode()))
    x, y = random_problem(rng, *shape, kind)
    y, factors = y + 3, np.resize([0, 1, 0.5, 3, 1, 1], shape[1])
    options = {"penalty_factor": factors, "fit_intercept": intercept}
    for model, l1, l2 in [
        (LassoQR(0.3, 2.0, **options), 2 * factors, 0),
        (LassoQR(0.3, 2.0, l2=1.0, **options), 2 * factors, factors),
        (RidgeQR(0.3, 2.0, **options), 0, 2 * factors),
    ]:
        model.fit(x, y)
        attained = objective(x, y, 0.3, model.intercept_, model.coef_, l1, l2)
        best = optimum(x, y, 0.3, l1, l2, intercept)[0]
        assert_allclose([attained, model.objective_], best, rtol=1e-7, atol=1e-9)
        assert intercept or model.intercept_ == 0


def test_a_column_of_ones_can_stand_for_the_intercept():
    ones = np.column_stack([np.ones(150), X])
    own, usual = QR(0.7, fit_intercept=False).fit(ones, Y), QR(0.7).fit(X, Y)
    assert_allclose(own.summary().table, usual.summary().table, rtol=1e-7)
    assert fit(X, Y, 0.7, fit_intercept=False).objective == pytest.approx(
        optimum(X, Y, 0.7, intercept=False)[0]
    )
    tuned = LassoQR(0.7, fit_intercept=False, penalty_factor={0: 0}).fit(ones, Y)
    assert_allclose(tuned.coef_[1:], LassoQR(0.7).fit(X, Y).coef_, atol=1e-9)


@pytest.mark.parametrize("kind", [LassoQR, SCADQR])
def test_without_an_intercept_the_grid_still_ends_with_no_predictor(kind):
    path = kind(0.9, fit_intercept=False, grid=5).fit(X / 100 + 1, np.abs(Y)).path()
    assert path.iloc[0].any()
    assert not path.iloc[-1].any()


@pytest.mark.parametrize("lam", ["BIC", "CV1SE"])
@pytest.mark.parametrize("kind", [LassoQR, ALQR, SCADQR, MCPQR])
def test_a_control_stays_in_while_lambda_is_tuned(kind, lam):
    frame = pd.DataFrame(X, columns=list("abcde"))
    assert kind(lam=lam).fit(frame, Y).coef_[4] == 0
    model = kind(lam=lam, penalty_factor={"e": 0}).fit(frame, Y)
    assert model.coef_[4] != 0
    assert_allclose(model.path().iloc[-1, 1:], [0, 0, 0, 0, optimum(X[:, 4:], Y, 0.5)[2][0]])


def test_adaptive_weights_are_multiplied_by_the_factors():
    factors = np.array([1, 0, 4, 1, 0.5])
    weights = factors / np.abs(optimum(X, Y, 0.3)[2])
    model = ALQR(0.3, 2.0, penalty_factor=factors).fit(X, Y)
    assert model.objective_ == pytest.approx(optimum(X, Y, 0.3, 2 * weights)[0])


@pytest.mark.parametrize(("kind", "a"), [(SCADQR, 3.7), (SCADQR, 8), (MCPQR, 3), (MCPQR, 1.5)])
@pytest.mark.parametrize("lam", [4.0, 15.0, 40.0])
def test_concave_penalties_equal_a_sequence_of_linear_programmes(kind, a, lam):
    levels, coef = lam * np.array([1, 1, 0.5, 0, 2]), np.zeros(5)
    for _ in range(8):
        _, intercept, coef = optimum(X, Y, 0.3, slope_of(kind, np.abs(coef), levels, 150, a))
    model = kind(0.3, lam, a=a, penalty_factor=levels / lam).fit(X, Y)
    assert_allclose(model.coef_, coef, atol=1e-8)
    penalty = sum(
        quad(lambda s, each=each: slope_of(kind, s, each, 150, a), 0, abs(b), points=[each / 150])[
            0
        ]
        for b, each in zip(coef, levels, strict=True)
    )
    assert model.objective_ == pytest.approx(
        objective(X, Y, 0.3, intercept, coef) + penalty, rel=1e-5
    )


@pytest.mark.parametrize("p", [20, 120])
@pytest.mark.parametrize("kind", [SCADQR, MCPQR])
def test_with_strong_signals_a_concave_penalty_gives_the_oracles_fit(kind, p):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(100, p))
    y = x[:, :3] @ [3, -2, 2] + rng.normal(size=100)
    expected = np.append(optimum(x[:, :3], y, 0.5)[2], np.zeros(p - 3))
    assert_allclose(kind(lam="GIC", grid=40).fit(x, y).coef_, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LassoQR(penalty_factor=[0, 1]), "2 factors and 5 predictors"),
        (LassoQR(penalty_factor={"x9": 0}), "no predictor 'x9'"),
        (RidgeQR(penalty_factor=[-1] * 5), "zero or more, not -1"),
        (SCADQR(a=2), "a: must be above 2"),
        (MCPQR(a=1), "a: must be above 1"),
        (QR(fit_intercept="no"), "True or False"),
        (QR(weight_type="survey"), '"counts" or "relative"'),
        (LassoQR(lam="CV1SE", folds=1), "2 folds or more"),
        (LassoQR(lam="CV", folds=GroupKFold()), r"give folds=list\(splitter.split"),
        (LassoQR(lam="CV", folds=GroupKFold), "folds: should be a valid integer"),
        (LassoQR(lam="CV", folds=iter([])), "uses a generator up"),
        (LassoQR(lam="CV", folds=[([0], [150])]), "split 0 is not a pair"),
    ],
)
def test_bad_options_are_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)


def test_a_column_of_dates_is_named():
    frame = pd.DataFrame({"day": pd.date_range("2020", periods=150), "x": X[:, 0]})
    with pytest.raises(ValueError, match="column 'day' of X holds dates"):
        QR().fit(frame, Y)
