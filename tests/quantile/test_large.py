"""The solver for many predictors, on problems small enough for an independent solver to check."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import KINDS, objective, optimum, random_problem

from mcsim.estimators import ALQR, QR, LassoQR, RidgeQR
from mcsim.quantile import RedundantColumnsWarning, fit, solver
from mcsim.quantile.large import interior, reduction
from mcsim.quantile.large.scaled import ScaledProblem
from mcsim.quantile.large.vertices import SimplexSolver

pytestmark = pytest.mark.filterwarnings("ignore::mcsim.quantile.TuningWarning")


@pytest.fixture
def as_large(monkeypatch):
    """Return a function that makes the solver treat every later problem as a large one."""

    def switch():
        monkeypatch.setattr(solver, "LARGE_PREDICTORS", 1)
        monkeypatch.setattr(solver, "LARGE_SQUARE", 0)
        monkeypatch.setattr(interior, "MIN_PREDICTORS", 1)

    return switch


@pytest.fixture
def without_kernels(monkeypatch):
    """Remove the fallback on the kernels, which would hide a fault in the faster methods."""
    monkeypatch.delattr(reduction.ReducedSolver, "_fit_with_kernels")
    monkeypatch.delattr(solver.Solver, "_dense")


def problem(seed, n, p, kind="normal"):
    return random_problem(np.random.default_rng(seed), n, p, kind)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "p"), [(90, 40), (41, 40), (30, 70)])
def test_fits_reach_the_optimum(as_large, kind, n, p):
    as_large()
    x, y = problem(1, n, p, kind)
    weights = np.resize([1.0, 0.3, 5.0, 2.0], p)
    for tau, l1, l2 in [(0.2, 0.5 * weights, 0), (0.9, 3.0, 0), (0.3, 0, 2.0), (0.6, 1.0, 0.5)]:
        result = fit(x, y, tau, l1=l1, l2=l2)
        attained = objective(x, y, tau, result.intercept, result.coef, l1, l2)
        assert attained == pytest.approx(result.objective, rel=1e-8)
        assert attained <= optimum(x, y, tau, l1, l2)[0] * (1 + 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_wide_ridge_finds_the_span_of_repeated_rows_block_by_block(kind, monkeypatch):
    monkeypatch.setattr(reduction, "MAX_ROWS_PER_CALL", 7)
    x, y = problem(3, 40, 70, kind)
    x[14:24] = x[:10]  # one block adds nothing, and the next less than its rows
    result = fit(x, y, 0.3, l2=2.0)
    attained = objective(x, y, 0.3, result.intercept, result.coef, 0, 2.0)
    assert attained == pytest.approx(result.objective, rel=1e-8)
    assert attained <= optimum(x, y, 0.3, 0, 2.0)[0] * (1 + 1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("without_kernels")
@pytest.mark.parametrize(("n", "p"), [(300, 130), (130, 200)])
@pytest.mark.parametrize("has_intercept", [True, False])
def test_ordinary_data_need_no_fallback(n, p, has_intercept, monkeypatch):
    monkeypatch.setattr(interior, "MAX_MULTIPLICATIONS_PER_CALL", 1)  # forces several calls
    x, y = problem(2, n, p)
    weight = np.resize([1.0, 2.0, 0.5], n)
    factors = np.resize([0.0, 1e6, 1.0, 2.0] + [1.0] * 60, p)
    options = {"fit_intercept": has_intercept}
    lasso = LassoQR(0.3, 4.0, penalty_factor=factors, **options).fit(x, y, weight)
    kept = factors < 1e6
    best_objective, _, best_coef = optimum(
        x[:, kept], y, 0.3, 4.0 * factors[kept], 0, has_intercept, weight
    )
    assert lasso.objective_ == pytest.approx(best_objective, rel=1e-9)
    assert_allclose(lasso.coef_[kept], best_coef, atol=1e-7)
    assert not lasso.coef_[~kept].any()
    ridge = RidgeQR(0.3, 4.0, **options).fit(x, y, weight)
    assert ridge.objective_ == pytest.approx(optimum(x, y, 0.3, 0, 4.0, has_intercept, weight)[0])
    assert LassoQR(0.3, **options).fit(x, y, weight).gap_ <= 1e-10
    assert ALQR(0.3, pilot="lasso", **options).fit(x, y, weight).gap_ <= 1e-10  # infinite weights


@pytest.mark.usefixtures("without_kernels")
def test_data_with_a_coefficient_for_each_row_need_no_fallback():
    x, y = problem(9, 140, 139)
    assert_allclose(QR().fit(x, y).predict(x), y, atol=1e-8)
    model = LassoQR().fit(x, y)
    assert not model.coef_.all()  # a fit that leaves no row over cannot win
    last = model.path().iloc[0]
    assert_allclose(last.iloc[0] + x @ last.iloc[1:], y, atol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("without_kernels")
@pytest.mark.parametrize(("seed", "kind"), [(6, "normal"), (1, "walks")])
def test_a_long_path_is_not_abandoned_for_gaps_below_the_promised_bound(seed, kind):
    assert ALQR(0.1).fit(*problem(seed, 700, 660, kind)).gap_ <= 1e-10


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"discrete"}))
@pytest.mark.parametrize("model", [LassoQR(0.31), ALQR(0.77, "AIC"), LassoQR(0.31, grid=20)])
def test_walking_down_finds_the_path_and_the_choice_of_walking_up(as_large, kind, model):
    x, y = problem(3, 70, 25, kind)
    path = model.fit(x, y).path()
    coef = model.coef_
    lam = model.lam_
    as_large()
    assert model.fit(x, y).lam_ == pytest.approx(lam, rel=1e-6)
    assert ((model.coef_ != 0) == (coef != 0)).all()
    assert_allclose(model.path().index, path.index, rtol=1e-6)
    assert ((model.path() != 0).to_numpy() == (path != 0).to_numpy()).all()
    assert_allclose(model.path().iloc[:, 1:] @ x.T, path.iloc[:, 1:] @ x.T, atol=1e-6 * y.std())


def test_a_dense_model_is_found_beyond_half_of_the_rows():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(200, 150))
    y = x @ rng.choice([-1.0, 1.0], 150) + 0.01 * rng.normal(size=200)
    assert np.count_nonzero(LassoQR().fit(x, y).coef_) == 150


def test_what_cannot_be_proved_goes_to_the_kernels(as_large, monkeypatch):
    x, y = problem(5, 60, 30)
    models = [QR(0.31), LassoQR(0.31), LassoQR(0.31, 2.0), RidgeQR(0.31, 2.0)]
    expected = [model.fit(x, y).coef_ for model in models]
    pieces = len(models[1].path())
    as_large()
    monkeypatch.setattr(ScaledProblem, "certify", lambda *_: None)
    assert_allclose([model.fit(x, y).coef_ for model in models], expected, atol=1e-9)
    assert len(models[1].path()) == pieces


def test_refinement_repairs_a_tableau_that_has_drifted():
    x, y = problem(6, 80, 30)
    simplex = SimplexSolver(ScaledProblem(solver.Solver(x, y, np.array([0.31])).samples))
    exact = simplex.fit(np.ones(30))
    simplex.tableau.exact_value[:80] += 1e-6
    simplex.tableau.dual[:31] += 1e-6
    assert_allclose(simplex.fit(np.ones(30)).coef, exact.coef, atol=1e-12)


def test_an_outlier_in_y_does_not_let_a_wrong_fit_pass_the_proof(as_large):
    as_large()
    x, y = problem(7, 80, 20)
    y[0] = 1e3
    _, _, coef = optimum(x, y, 0.31, 1.0)
    y[0] = 1e18
    assert_allclose(fit(x, y, 0.31, l1=1.0).coef, coef, atol=1e-7)


def test_redundant_columns_are_named_and_left_at_zero():
    x, y = problem(8, 300, 140)
    x[:, 7], x[:, 100] = 3.0, x[:, 2] - x[:, 50]
    with pytest.warns(RedundantColumnsWarning, match="of X: 7, 100\\."):
        result = fit(x, y, 0.31)
    assert np.flatnonzero(result.coef == 0).tolist() == [7, 100]
    assert result.objective == pytest.approx(optimum(x, y, 0.31)[0], rel=1e-9)
