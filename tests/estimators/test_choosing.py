"""How λ is chosen, and the warnings where that goes badly."""

import numpy as np
import pytest
from helpers import in_r
from numpy.testing import assert_allclose
from oracles import objective, optimum
from sklearn.model_selection import GroupKFold, KFold

from mcsim.estimators import ALQR, MCPQR, LassoQR, RidgeQR
from mcsim.quantile import TuningWarning


def sample(n, p, seed=0, slopes=(2, -1.5, 1)):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    return x, x[:, : len(slopes)] @ slopes + rng.normal(size=n)


@pytest.mark.parametrize("p", [58, 59])
@pytest.mark.parametrize(
    "model", [LassoQR(), LassoQR(grid=30), ALQR(pilot="lasso"), MCPQR(grid=15)], ids=repr
)
def test_bic_does_not_interpolate_with_p_just_below_n(model, p):
    coef = model.fit(*sample(60, p)).coef_
    assert coef[:3].all()
    assert np.count_nonzero(coef) < 15


def test_a_large_model_still_wins_where_it_is_true():
    assert LassoQR().fit(*sample(60, 36, slopes=[3] * 36)).coef_.all()
    with pytest.warns(TuningWarning, match="more predictors than half of the rows"):
        assert LassoQR().fit(*sample(60, 48, slopes=[30] * 48)).coef_.all()


@pytest.mark.parametrize("outlier", [1e4, -1e9, 1e20])
@pytest.mark.parametrize("kind", [LassoQR, ALQR, RidgeQR])
def test_an_outlier_in_the_response_is_reported_and_the_remedy_works(kind, outlier):
    x, y = sample(200, 5)
    y[150] = outlier
    with pytest.warns(TuningWarning, match="outliers in the response.*by CV") as caught:
        kind().fit(x, y)
    assert caught[0].filename == __file__
    assert_allclose(kind(lam="CV").fit(x, y).coef_, [2, -1.5, 1, 0, 0], atol=0.3)


def test_ridge_with_many_predictors_is_sent_to_cv_which_does_better():
    x, y = sample(1100, 33, slopes=[0.35] * 33)
    with pytest.warns(TuningWarning, match="shrinks ridge too much.*by CV"):
        by_bic = RidgeQR().fit(x[:100], y[:100]).score(x[100:], y[100:])
    assert RidgeQR(lam="CV").fit(x[:100], y[:100]).score(x[100:], y[100:]) > by_bic + 0.1


@pytest.mark.parametrize("weight", [1 / 200, 1000])
def test_weights_that_cannot_be_counts_are_reported_and_relative_ones_have_no_scale(weight):
    x, y = sample(200, 8)
    with pytest.warns(TuningWarning, match='Set weight_type="relative"'):
        assert ALQR().fit(x, y, weight).coef_.all()
    assert ALQR(weight_type="counts").fit(x, y, weight).coef_.all()
    relative, plain = ALQR(weight_type="relative").fit(x, y, weight), ALQR().fit(x, y)
    assert_allclose([relative.lam_, *relative.coef_], [plain.lam_, *plain.coef_], atol=1e-9)


def test_a_criterion_takes_relative_weights_for_kishs_number_of_rows():
    (x, y), weight = sample(200, 4), np.random.default_rng(1).exponential(50, 200)
    curve = LassoQR(grid=[5.0], weight_type="relative").fit(x, y, weight).tuning_curve()
    _, intercept, coef = optimum(x, y, 0.5, 5.0, weight=weight / weight.mean())
    loss = objective(x, y, 0.5, intercept, coef, weight=weight / weight.sum())
    n = weight.sum() ** 2 / (weight @ weight)
    expected = np.log(loss) + np.count_nonzero(np.abs(coef) > 1e-9) * np.log(n) / n
    assert curve["criterion"].item() == pytest.approx(expected)


@pytest.mark.slow
def test_sic_is_quantregs_bic_and_the_papers_charges_twice_as_much():
    (x, y), grid = sample(150, 6, 3, (1, 0.3, 0.2)), [0.5, 4.0, 8.0, 14.0, 60.0]
    theirs = in_r(
        f"""for (lambda in 2 * c{tuple(grid)}) {{
          fit <- quantreg::rq(V7 ~ ., 0.5, d, method = "lasso", lambda = c(0, rep(lambda, 6)))
          show(AIC(fit, k = -1)) }}""",
        np.column_stack([x, y]),
    )
    model = LassoQR(lam="SIC", grid=grid).fit(x, y)
    sic, bic = model.tuning_curve(), LassoQR(grid=grid).fit(x, y).tuning_curve()
    assert_allclose(np.diff(sic["criterion"]), np.diff(theirs) / 300, atol=1e-6)
    assert model.lam_ == grid[np.argmin(theirs)]
    charge = sic["criterion"] - np.log(sic["loss"])
    assert_allclose(bic["criterion"] - np.log(bic["loss"]), 2 * charge)


@pytest.mark.parametrize("kind", [LassoQR, ALQR, RidgeQR, MCPQR])
@pytest.mark.parametrize("lam", ["GIC", "CV"])
def test_the_curve_is_least_at_the_chosen_lambda(kind, lam):
    model = kind(np.arange(0.1, 0.4, 0.1), lam).fit(*sample(120, 5))
    curve = model.tuning_curve(0.3)["criterion"]
    assert curve.iloc[np.abs(curve.index - model.lam_[2]).argmin()] == pytest.approx(curve.min())
    assert curve.max() > curve.min() + 0.1


def test_splitters_and_the_one_standard_error_rule_against_linear_programmes():
    (x, y), grid, splitter = (
        sample(90, 6),
        [0.3, 1.0, 3.0, 4.0, 20.0],
        KFold(3, shuffle=True, random_state=0),
    )
    losses = np.empty((3, 5))
    for fold, (learning, held) in enumerate(splitter.split(x)):
        for point, lam in enumerate(grid):
            _, intercept, coef = optimum(x[learning], y[learning], 0.33, lam * 2 / 3)
            losses[fold, point] = objective(x[held], y[held], 0.33, intercept, coef) / 30
    mean, error = losses.mean(axis=0), losses.std(axis=0, ddof=1) / np.sqrt(3)
    least, cautious = (
        LassoQR(0.33, lam, grid=grid, folds=splitter).fit(x, y) for lam in ("CV", "CV1SE")
    )
    assert_allclose(least.tuning_curve()[["criterion", "std_err"]].T, [mean, error])
    assert least.lam_ == grid[mean.argmin()]
    assert cautious.lam_ == np.compress(mean <= mean.min() + error[mean.argmin()], grid).max()
    assert cautious.lam_ > least.lam_


def test_listed_splits_number_the_rows_as_they_were_given():
    (x, y), groups = sample(90, 4), np.arange(90) // 10
    splits = list(GroupKFold(3).split(x, groups=groups))
    kept = [tuple(rows[rows >= 5] - 5 for rows in pair) for pair in splits]
    whole = LassoQR(lam="CV", folds=splits).fit(x, y, np.arange(90) >= 5)
    assert_allclose(
        whole.tuning_curve(), LassoQR(lam="CV", folds=kept).fit(x[5:], y[5:]).tuning_curve()
    )


def test_the_one_standard_error_rule_is_doubted_after_a_break():
    (x, y), after = sample(300, 3), np.arange(300) > 200
    with pytest.warns(TuningWarning, match="losses differ widely"):
        LassoQR(lam="CV1SE").fit(x, y + 10 * after)


@pytest.mark.parametrize(
    ("model", "ratio"), [(RidgeQR(), 1e8), (LassoQR(lam="CV"), 1e12)], ids=repr
)
def test_the_grid_reaches_a_predictor_in_small_units(model, ratio):
    x, y = sample(300, 2, slopes=[2])
    assert model.fit(x * [1, ratio], y).coef_[0] == pytest.approx(2, abs=0.25)
