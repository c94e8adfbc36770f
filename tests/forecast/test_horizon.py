"""Horizons, lags and the true model in experiments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import optimum

import mcsim
from mcsim.forecast.methods import validate_method
from mcsim.forecast.scores import score_estimator, score_function
from mcsim.forecast.windows import Evaluation
from mcsim.processes import DGP, VAR, Response
from mcsim.quantile import tuning

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(60, 2)), RNG.normal(size=60)


def loss(error, tau):
    return error * (tau - (error < 0))


def test_a_forecaster_gets_lags_and_only_the_outcomes_that_are_known():
    seen, t = [], np.arange(20.0)

    def forecaster(x, y, x_new, taus):
        seen.append([x.tolist(), y.tolist(), x_new.tolist()])
        return [0.0]

    keys = {"horizon": 3, "average": True, "lags": 2, "own_lags": 1}
    evaluation = Evaluation(taus=[0.5], forecasts=1, window=2, **keys)
    scores = score_function((100 + t, t), RNG, forecaster, {}, evaluation)
    # From row 17, y is known up to 16, and the outcome is the mean of 17, 18 and 19.
    assert seen == [[[[113, 112, 12], [114, 113, 13]], [14, 15], [117, 116, 16]]]
    assert scores["fpe"].values.tolist() == [9]


def test_the_autoregression_is_a_linear_programmes():
    evaluation = Evaluation(taus=[0.3], forecasts=1, horizon=2)
    _, intercept, coef = optimum(Y[:-4, None], Y[2:-2], 0.3)
    found = score_estimator((X, Y), validate_method({"estimator": "ar"}), evaluation)["fpe"].values
    assert_allclose(found, loss(Y[-1] - intercept - coef * Y[-3], 0.3))


@pytest.mark.parametrize("horizon", [1, 4])
def test_no_fold_learns_from_an_outcome_that_its_stretch_does_not_know(monkeypatch, horizon):
    """Change the response from where the second stretch begins: the first two folds stay."""
    fit_at, fitted = tuning.fit_at, []

    def watched(solver, *arguments):
        fitted.append(fit_at(solver, *arguments).coef)
        return fit_at(solver, *arguments)

    monkeypatch.setattr(tuning, "fit_at", watched)
    method = validate_method({"estimator": "alqr", "criteria": ["CV"], "folds": 3, "grid": [0.01]})
    evaluation = Evaluation(taus=[0.5], forecasts=1, horizon=horizon)
    pending = horizon - 1
    second = pending + (60 - 1 - 3 * pending) // 2
    for first in (60, second, second - 1):
        y = np.where(np.arange(60) < first, Y, -1e3 * np.sign(Y - np.median(Y)))
        score_estimator((X, y), method, evaluation)
    same, one_more = (
        [(a == b).all() for a, b in zip(fitted[0], x, strict=True)] for x in fitted[1:]
    )
    assert same == [True, True, False]
    assert one_more == [True, False, False]


def test_the_true_model_differs_by_quantile_and_regime_and_has_no_added_lag():
    def share(lam, forecast=None, **keys):
        response = Response(beta=[0], **keys)
        sample = DGP(n=60, blocks={"a": VAR(lags=[0])}, response=response)(np.random.default_rng(0))
        evaluation = Evaluation(taus=[0.1, 0.5], forecasts=4, **forecast or {})
        scores = score_estimator(
            sample, validate_method({"estimator": "lasso", "lambda": lam}), evaluation
        )
        return scores["true_model"].values.tolist() if "true_model" in scores else None

    assert share(1e6, scale_slopes=[0.2]) == [0, 1]
    assert share(0, scale_slopes=[0.2]) == [1, 0]
    assert share(1e6, breaks=[{"at": -1, "beta": [1]}]) == [0.75, 0.75]
    assert share(0, {"own_lags": 1}, scale_slopes=[0.2]) == [0, 0]
    assert share(1e6, {"horizon": 2}) is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 2}, "forecast.expected: .*one period ahead"),
        ({"expected": False, "horizon": 500}, "forecast.horizon: .*shorter horizon"),
        ({"lags": 90}, "forecast.window: .*too short for QR"),
    ],
)
def test_what_cannot_be_forecast_is_refused_before_the_run(settings, message):
    with pytest.raises(mcsim.InputError, match=message):
        mcsim.run("harder-processes", set=settings)


@pytest.mark.slow
def test_the_harder_processes_run(run):
    found = run("harder-processes", reps=1, set={"n": 100, "taus": [0.1], "forecasts": 2})
    assert (found["excess_fpe"] > 0).all()
    assert len(np.unique(found["excess_fpe"].sel(methods="QR"))) == 8


def test_an_experiments_keys_reach_its_forecasts():
    keys = {"taus": [0.3], "forecasts": 1, "horizon": 2, "average": True, "own_lags": 1}
    methods = {"AR": {"estimator": "ar"}}
    study = mcsim.Experiment(simulate=lambda: (X, Y), methods=methods, forecast=keys)
    means = (Y[:-1] + Y[1:]) / 2
    _, intercept, coef = optimum(Y[:-4, None], means[1:-2], 0.3)
    found = mcsim.replay(study, 0)[1]["AR"]["fpe"]
    assert_allclose(found, loss(means[-1] - intercept - coef * Y[-3], 0.3))
