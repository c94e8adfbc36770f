"""Penalty factors, SCAD and MCP in experiments give what the estimators give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mcsim
from mcsim.estimators import MCPQR, SCADQR, LassoQR
from mcsim.processes import DGP, VAR, Response, Sample

PROCESS = DGP(n=82, blocks={"a": VAR(lags=[0.5], size=3)}, response=Response(beta=[1, 0.3, 0]))


def replay(method, **forecast):
    forecast |= {"taus": [0.3, 0.7], "forecasts": 2}
    experiment = mcsim.Experiment(dgp=PROCESS, forecast=forecast, methods={"m": method}, reps=1)
    sample, results = mcsim.replay(experiment, 0)
    return sample, results["m"]


@pytest.mark.parametrize(
    ("method", "model"),
    [
        ({"estimator": "scad", "criteria": "SIC"}, SCADQR([0.3, 0.7], "SIC")),
        ({"estimator": "mcp", "lambda": 15, "a": 6}, MCPQR([0.3, 0.7], 15, a=6)),
        ({"estimator": "mcp", "criteria": "CV1SE", "grid": 9}, MCPQR([0.3, 0.7], "CV1SE", grid=9)),
        (
            {"estimator": "lasso", "penalty_factor": {"a_3": 0}},
            LassoQR([0.3, 0.7], penalty_factor=[1, 1, 0]),
        ),
    ],
)
def test_a_method_forecasts_as_its_estimator(method, model):
    sample, found = replay(method)
    x, y = sample.x, sample.y
    fitted = [model.fit(x[w : w + 80], y[w : w + 80]).predict(x[[w + 80]])[0] for w in (0, 1)]
    errors = y[80:, None] - fitted
    assert_allclose(np.ravel(found["fpe"]), (errors * ([0.3, 0.7] - 1.0 * (errors < 0))).mean(0))
    assert "true_model" in found


@pytest.mark.parametrize(
    ("factors", "kept"), [([0, 1, 1], 2), ({"y": 0}, 2), ({"a_1": 0, "a_1[-1]": 1, "y[-1]": 0}, 2)]
)
def test_lags_have_their_predictors_factor_unless_they_are_named(factors, kept):
    method = {"estimator": "lasso", "lambda": 1e6, "penalty_factor": factors}
    assert (replay(method, lags=2, own_lags=2)[1]["selected"] == kept).all()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"estimator": "lasso", "penalty_factor": [0]}, r"m\.penalty_factor: there are 1 factors"),
        ({"estimator": "mcp", "penalty_factor": {"a1": 0}}, "Did you mean 'a_1'"),
        ({"estimator": "qr", "penalty_factor": [0, 1, 1]}, "does not apply to qr"),
        ({"estimator": "quant", "lambda": 1}, r"m\.lambda: does not apply to quant"),
        ({"estimator": "laso"}, r"m\.estimator: there is no .* Did you mean 'lasso'"),
        ({"estimator": "alqr", "gama": 2}, r"m\.gama: unknown key. Did you mean 'gamma'"),
        ({"estimator": "lasso", "a": 3}, "does not apply to lasso"),
        ({"estimator": "scad", "search": "path"}, "no exact path"),
    ],
)
def test_bad_keys_are_refused_before_the_run(method, message):
    with pytest.raises(mcsim.InputError, match=message):
        replay(method)


def test_a_masked_value_in_a_sample_is_missing():
    y = np.ma.masked_equal([1, -999, 3], -999)
    assert np.isnan(Sample(np.ones((3, 1)), y).y).tolist() == [False, True, False]
