"""The scikit-learn estimators: their fits, arguments and conventions."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles import objective, optimum
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from mcsim.estimators import ALQR, MCPQR, QR, SCADQR, LassoQR, RidgeQR


@pytest.fixture
def data():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(150, 4)) * [1, 10, 0.1, 1]
    return x, x @ [1, 0.2, 0, 0] + rng.exponential(size=150)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "model",
    [QR(), QR(fit_intercept=False), LassoQR(), ALQR(), RidgeQR(), SCADQR(), MCPQR()],
    ids=repr,
)
def test_scikit_learns_checks(model):
    check_estimator(model)


def test_both_penalties_and_adaptive_weights_against_a_quadratic_programme(data):
    weights = np.abs(optimum(*data, 0.3)[2]) ** -2.0
    for model, l1, l2 in [
        (LassoQR(0.3, 4, l2=2), 4, 2),
        (RidgeQR(0.3, 2, l1=4), 4, 2),
        (ALQR(0.3, 0.5, gamma=2), 0.5 * weights, 0),
    ]:
        assert model.fit(*data).objective_ == pytest.approx(
            optimum(*data, 0.3, l1, l2)[0], rel=1e-7
        )


def test_a_weight_counts_as_that_many_observations(data):
    weight = np.random.default_rng(0).integers(0, 4, 150)
    model = LassoQR(0.7, 3).fit(*data, sample_weight=weight)
    found = objective(*data, 0.7, model.intercept_, model.coef_, 3, weight=weight)
    expected = optimum(*(each.repeat(weight, axis=0) for each in data), 0.7, 3)[0]
    assert_allclose([found, model.objective_], expected, rtol=1e-8)


@pytest.mark.parametrize("kind", [LassoQR, ALQR, RidgeQR, SCADQR])
def test_standardising_equals_a_pipeline_that_scales(data, kind):
    scaled = make_pipeline(StandardScaler(), kind(0.3, 2.0)).fit(*data)
    own = kind(0.3, 2.0, standardize=True).fit(*data)
    assert_allclose(own.predict(data[0]), scaled.predict(data[0]), atol=1e-7)


def test_cross_validation_only_ever_forecasts_later_rows(data):
    (x, y), grid, losses = data, [0.5, 3.0, 8.0, 40.0], []
    for lam in grid:
        losses.append(0)
        for cut in (50, 100):
            _, intercept, coef = optimum(x[:cut], y[:cut], 0.3, lam * cut / 150)
            losses[-1] += objective(x[cut : cut + 50], y[cut : cut + 50], 0.3, intercept, coef)
    assert LassoQR(0.3, "CV", grid=grid, folds=2).fit(x, y).lam_ == grid[np.argmin(losses)]


def test_the_summary_and_the_path_have_the_users_names(data):
    model = ALQR([0.25, 0.5]).fit(pd.DataFrame(data[0], columns=list("abcd")), data[1])
    assert list(model.summary().table.loc[0.5].index) == ["intercept", "a", "b"]
    assert "unit-root predictors that are not cointegrated" in repr(model.summary())
    path = model.path(0.5)
    assert_allclose(
        path.iloc[np.abs(path.index - model.lam_[1]).argmin(), 1:], model.coef_[1], atol=1e-9
    )
    assert not path.iloc[-1, 1:].any()
    assert len(model.plot_path(0.5, Figure().subplots()).lines) == 5


def test_crossing_forecasts_can_be_rearranged(data):
    far = 30 * data[0]
    plain, ordered = (QR([0.6, 0.4, 0.5], rearrange=each).fit(*data) for each in (False, True))
    assert (plain.predict(far)[:, 1] > plain.predict(far)[:, 0]).any()
    assert_allclose(ordered.predict(far)[:, [1, 2, 0]], np.sort(plain.predict(far)))


def test_a_wide_alqr_says_which_pilot_it_needs(data):
    x, y = data[0][:4], data[1][:4]
    with pytest.warns(UserWarning, match="ridge is used"):
        ALQR().fit(x, y)
    with pytest.raises(ValueError, match='Set pilot to "lasso" or "ridge"'):
        ALQR(pilot="qr").fit(x, y)
