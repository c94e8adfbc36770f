"""The bundled experiments of the paper, checked against independent computations."""

import runpy

import numpy as np
import pytest
from helpers import ROOT, frame
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.linear_model import LinearRegression, QuantileRegressor

import mcsim


@pytest.mark.slow
def test_the_scores_equal_a_rolling_evaluation_by_linear_programming():
    sample, results = mcsim.replay("paper-main", 3, {"scenario": 2}, set={"forecast.taus": 0.1})
    errors = {"QR": [], "QUANT": []}
    for stop in range(988, 1000):
        x, y = sample.x[stop - 988 : stop], sample.y[stop - 988 : stop]
        model = QuantileRegressor(quantile=0.1, alpha=0).fit(x, y)
        errors["QR"].append(sample.y[stop] - model.predict(sample.x[[stop]])[0])
        errors["QUANT"].append(sample.y[stop] - np.quantile(y, 0.1))
    for method, method_errors in errors.items():
        expected = np.mean([u * (0.1 - (u < 0)) for u in method_errors])
        assert results[method]["fpe"].item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_scenario_1_agrees_with_the_published_and_the_reference_estimates(run, cli):
    results = run("paper-main", "s.zarr", reps=150, set={"scenario": 1})
    assert results["gap"].max() <= 1e-8
    compared = frame(cli("compare", "s.zarr", "--format", "csv").out).query("metric == 'fpe'")
    steady = "method in ('LASSO', 'ALQR') or (method == 'QUANT' and tau == 0.5)"
    assert compared.query(steady)["z"].abs().max() < 3  # QUANT's tails are too skewed for 150
    assert set(compared.query("method == 'QR'")["verdict"]) == {"differs"}
    qr = mcsim.summarise("s.zarr").query("method == 'QR' and metric == 'fpe'")
    assert (np.abs(qr["value"] - [0.107, 0.181, 0.405, 0.178, 0.107]) < 4 * qr["mcse"]).all()
    assert 0.4 < results["true_model"].sel(methods="ALQR", criterion="BIC", tau=0.5).mean() <= 1


@pytest.mark.slow
def test_the_main_job_runs_on_a_grid_too(run):
    path, grid = (run("paper-main", reps=3, set={"search": each}) for each in ("path", "grid"))
    assert grid["gap"].max() <= 1e-8
    assert not grid["lambda"].equals(path["lambda"])
    assert_allclose(grid["fpe"], path["fpe"], atol=0.05)


@pytest.mark.slow
def test_a_methods_bits_do_not_depend_on_the_methods_beside_it():
    for replication in range(4):
        place = "paper-correlated", replication, {"scenario": 1, "rho": 0.5}
        for method, together in mcsim.replay(*place)[1].items():
            alone = mcsim.replay(*place, method=method)[1][method]
            assert all(alone[name].equals(each) for name, each in together.items()), method


def own_process(rng, n):
    x = rng.normal(size=(n, 2))
    return x, x[:, 0] + rng.normal(size=n)


def last_value(x, y, x_new, taus):
    return np.full(len(taus), y[-1])


@pytest.mark.slow
def test_users_processes_forecasters_and_regressors_mix_with_ours(run):
    methods = {
        "QR": {"estimator": "qr"},
        "theirs": {"regressor": "sklearn.linear_model:QuantileRegressor", "alpha": 0},
        "instance": QuantileRegressor(alpha=0),
        "OLS": LinearRegression(),
        "last": {"forecaster": last_value},
    }
    experiment = mcsim.Experiment(
        simulate=own_process, parameters={"n": 81}, methods=methods, forecast={"forecasts": 2}
    )
    fpe = run(experiment, reps=2)["fpe"]
    for name in ("theirs", "instance"):
        assert_allclose(fpe.sel(methods=name), fpe.sel(methods="QR"), rtol=1e-6)
    assert fpe.notnull().all()


def test_the_smoothed_variant_minimises_its_stated_loss():
    x, y = own_process(np.random.default_rng(0), 200)
    width = np.quantile(np.abs(y - np.quantile(y, 0.1)), 0.1)

    def loss(coef):
        u = y - coef[0] - x @ coef[1:]
        huber = np.where(np.abs(u) < width, u**2 / (2 * width), np.abs(u) - width / 2)
        return np.mean(huber - 0.8 * u) / 2 + 0.01 * coef[1:] @ coef[1:]

    coef = minimize(loss, np.zeros(3), tol=1e-10).x
    variant = runpy.run_path(ROOT / "experiments/as_printed.py")["smoothed_ridge"]
    assert_allclose(
        variant(x, y, x[0], np.array([0.1]), 0.01), coef[0] + x[0] @ coef[1:], atol=1e-4
    )
