"""A forecast's expected loss equals the integral of its loss over the outcome's distribution."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

import mcsim
from mcsim.forecast.expected import expected_scores
from mcsim.processes import DGP, VAR, Sample

TAUS = [0.05, 0.5, 0.9]


def integrated_loss(law, forecast, tau):
    low, high = law.support()
    cuts = sorted({low, high, law.median(), np.clip(forecast, low, high)})

    def weighted(y):
        return (y - forecast) * (tau - (y < forecast)) * law.pdf(y)

    return sum(integrate.quad(weighted, a, b)[0] for a, b in itertools.pairwise(cuts))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        (stats.norm, ()),
        (stats.t, (1.5,)),
        (stats.t, (30,)),
        (stats.chi2, (3,)),
        (stats.laplace, ()),
        (stats.uniform, ()),
    ],
    ids=lambda each: getattr(each, "name", str(each)),
)
def test_the_expected_loss_is_the_integral_of_the_loss(family, shapes):
    location, scale = np.array([9, 2.0, -1]), np.array([9, 0.5, 3])
    sample = Sample(np.ones(3), np.ones(3), law=family(*shapes, location, scale=scale))
    forecasts = np.array([[1.2, 2.1, 6], [-9, 0.4, 1]])
    found = expected_scores(sample, forecasts[..., None], TAUS)
    for (row, column), forecast in np.ndenumerate(forecasts):
        law, tau = family(*shapes, location[row + 1], scale[row + 1]), TAUS[column]
        loss, least = (integrated_loss(law, each, tau) for each in (forecast, law.ppf(tau)))
        assert found["expected_fpe"][row, column, 0] == pytest.approx(loss, rel=1e-7)
        assert found["excess_fpe"][row, column, 0] == pytest.approx(loss - least, abs=1e-7)


def process(innovations=None, **response):
    blocks = {"x": VAR(lags=[0.8], error_correlation=-0.9, ma=0.3)}
    response |= {"beta": [0.5], "intercept": 1, "scale": 2}
    return DGP(n=4000, blocks=blocks, innovations=innovations or {}, response=response)


T3 = {"distribution": "t", "df": 3}


@pytest.mark.parametrize(
    "dgp",
    [
        process(),
        process(ar=0.8),
        process(T3, ar=-0.4, ma=1.5),
        process(T3, distribution="normal"),
        process(ma=-0.7, **T3),
    ],
    ids=["normal", "ar", "t, arma", "normal among t", "t among normal"],
)
def test_expected_and_realised_losses_have_the_same_mean(dgp):
    """Also for a forecast that knows part of the error, through the last outcome and predictor."""
    samples = [dgp(np.random.default_rng(seed)) for seed in range(10)]
    for slope in (0, 0.5):
        gaps = []
        for sample in samples:
            forecasts = slope * (sample.y[:-1] + sample.x[1:, 0])[:, None] + [-3, 1, 3]
            errors = sample.y[1:, None] - forecasts
            expected = expected_scores(sample, forecasts[..., None], TAUS)["expected_fpe"][..., 0]
            gaps.append(errors * (np.array(TAUS) - (errors < 0)) - expected)
        assert np.abs(stats.ttest_1samp(np.vstack(gaps), 0).statistic).max() < 3.5


@pytest.mark.slow
def test_every_kind_of_forecasting_method_gets_its_expected_loss(run):
    def simulate(rng):
        x = rng.uniform(size=40)
        law = stats.norm(x, 1 + x)
        return Sample(x, law.rvs(random_state=rng), law=law)

    def best(x, y, x_new, taus):
        return stats.norm.ppf(taus, x_new, 1 + x_new)

    methods = {"best": {"forecaster": best}, "ALQR": {"estimator": "alqr"}}
    methods["OLS"] = {"regressor": "sklearn.linear_model:LinearRegression"}
    forecast = {"taus": TAUS, "forecasts": 2, "expected": True}
    study = mcsim.Experiment(simulate=simulate, methods=methods, forecast=forecast, reps=3)
    results = run(study).squeeze()
    assert np.abs(results["excess_fpe"].sel(methods="best")).max() < 1e-14
    assert (results["excess_fpe"].sel(methods=["ALQR", "OLS"]) > 0).all()
    spread = 1 + mcsim.replay(study, 0, method="best")[0].x[-2:].mean()
    least = spread * stats.norm.pdf(stats.norm.ppf(TAUS))
    np.testing.assert_allclose(results["expected_fpe"].sel(methods="best")[0], least)


@pytest.mark.slow
def test_the_bundled_study_has_the_papers_forecasts_with_less_noise(run):
    few = {"reps": 8, "set": {"scenario": [1], "taus": [0.5]}}
    paper, expected = (run(name, **few).squeeze() for name in ("paper-main", "expected-loss"))
    assert "expected_fpe" not in paper
    np.testing.assert_array_equal(paper["fpe"].sel(methods=expected["methods"]), expected["fpe"])
    assert expected["expected_fpe"].std() < expected["fpe"].std() / 5


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (None, "needs the law"),
        (stats.poisson(2), "continuous"),
        (stats.cauchy(), "no mean"),
        (stats.t(1), "no mean"),
        (stats.norm(0, -1), "out of range"),
        (stats.norm(np.zeros(2)), "each of the 3 outcomes"),
    ],
)
def test_a_law_that_cannot_serve_is_refused(law, message):
    with pytest.raises(ValueError, match=message):
        expected_scores(Sample(np.ones(3), np.ones(3), law=law), np.zeros((1, 3, 1)), TAUS)


def test_an_error_without_a_mean_is_refused_before_the_run(run):
    with pytest.raises(mcsim.InputError, match=r"forecast.expected: with df = 1"):
        run("expected-loss", set={"dgp.innovations": {"distribution": "t", "df": 1}})


def test_the_true_model_is_judged_at_each_quantile():
    def study(beta):
        def simulate(rng):
            x = rng.uniform(size=(2000, 2))
            return Sample(x, (1 + 3 * x[:, 0]) * rng.normal(size=2000), beta)

        keys = {"forecast": {"taus": [0.1, 0.5], "forecasts": 1}}
        return mcsim.Experiment(simulate=simulate, methods={"a": {"estimator": "alqr"}}, **keys)

    for beta, verdicts in [([[-3.84, 0], [0, 0]], [1, 1]), ([[0, 0], [1, 0]], [0, 0])]:
        assert mcsim.replay(study(beta), 0)[1]["a"]["true_model"][0].values.tolist() == verdicts
    with pytest.raises(ValueError, match="2 slopes without the intercept"):
        mcsim.replay(study([0, 1, 0]), 0)
