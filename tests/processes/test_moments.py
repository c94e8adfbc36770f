"""The draws of each block and of the innovations have the moments that theory gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from mcsim.processes import DGP, VAR, Innovations, LocalToUnity, Response, Triangular


def draw(blocks, n=200_000, seed=0, response=None, **innovations):
    response = Response(**{"beta": {}} | (response or {}))
    process = DGP(n=n, blocks=blocks, innovations=Innovations(**innovations), response=response)
    return process(np.random.default_rng(seed))


def noise(size=1, **keys):
    return VAR(lags=[0], size=size, **keys)


def test_the_calibrated_var2_has_the_covariances_of_its_lyapunov_equation():
    block = DGP.load("scenario-1").blocks["stationary"]
    companion = np.block([[*map(np.array, block.lags)], [np.eye(4), np.zeros((4, 4))]])
    expected = linalg.solve_discrete_lyapunov(companion, np.diag([1.0] * 4 + [0] * 4))
    x = draw({"a": block}).x
    assert_allclose(np.cov(np.hstack([x[1:], x[:-1]]).T), expected, atol=0.06)


def test_the_cointegrated_var_follows_its_recursion_from_a_small_start():
    block = DGP.load("scenario-1").blocks["cointegrated"]
    x = draw({"a": block}, n=50_000).x
    shocks = x[1:] - x[:-1] @ np.array(block.lags[0]).T
    assert_allclose(np.cov(np.hstack([shocks[1:], shocks[:-1]]).T), np.eye(8), atol=0.02)
    assert np.abs(x[0]).max() < 5 < 50 < np.abs(x).max()


@pytest.mark.slow
def test_local_to_unity_has_the_ornstein_uhlenbeck_variance():
    c = np.array([0.0, -5.0, 1.0])
    n = 400
    process = DGP(n=n, blocks={"a": LocalToUnity(c=c)}, response=Response(beta={}))
    ends = np.array([process(np.random.default_rng(seed)).x[-1] for seed in range(4000)])
    assert_allclose(ends.var(axis=0) / n, [1, *(np.expm1(2 * c[1:]) / (2 * c[1:]))], rtol=0.07)


def test_the_triangular_system_is_cointegrated_by_a1():
    a1 = np.array([[1.0, -0.5]])
    x = draw({"a": Triangular(a1=a1, scale=[2, 1, 1])}).x
    assert (x[:, :1] - x[:, 1:] @ a1.T).var() == pytest.approx(4, rel=0.02)
    assert_allclose(np.cov(np.diff(x[:, 1:], axis=0).T), np.eye(2), atol=0.02)


def test_a_mean_comes_from_the_intercept():
    assert draw({"a": VAR(lags=[0.5], intercept=3)}).x.mean() == pytest.approx(6, abs=0.02)


def test_correlation_within_and_across_blocks():
    blocks = {"a": noise(2, correlation=[[1, -0.6], [-0.6, 1]]), "b": noise(2), "c": noise()}
    expected = linalg.block_diag([[1, -0.6], [-0.6, 1]], np.full((3, 3), 0.5) + 0.5 * np.eye(3))
    x = draw(blocks, correlation=0.5, among=["b", "c"]).x
    assert_allclose(np.corrcoef(x.T), expected, atol=0.01)


def test_the_error_is_correlated_with_the_next_innovation_and_not_with_the_predictor():
    sample = draw({"a": noise(error_correlation=-0.8)}, response={"beta": [2], "intercept": 1})
    x = sample.x[:, 0]
    error = sample.y - 1 - 2 * x
    moments = [error.mean(), error.var(), np.mean(error * x), np.mean(error[:-1] * x[1:])]
    assert_allclose(moments, [0, 1, 0, -0.8], atol=0.012)


def test_student_t_for_the_predictors_and_another_distribution_for_the_error():
    sample = draw({"a": noise()}, response={"distribution": "normal"}, distribution="t", df=4)
    assert stats.kstest(sample.x[:, 0], stats.t(4).cdf).pvalue > 0.01
    assert stats.kstest(sample.y, stats.norm.cdf).pvalue > 0.01


def test_serial_dependence_has_the_arma_autocovariances():
    ar, ma = 0.6, 0.3
    sample = draw({"a": noise(ar=ar, ma=ma)}, response={"ar": ar, "ma": ma})
    first = (1 + ar * ma) * (ar + ma) / (1 - ar**2)
    for v in (sample.x[:, 0], sample.y):
        moments = [np.mean(v * v), np.mean(v[1:] * v[:-1]), np.mean(v[2:] * v[:-2])]
        assert_allclose(
            moments, [(1 + 2 * ar * ma + ma**2) / (1 - ar**2), first, ar * first], rtol=0.03
        )


def test_python_builds_what_toml_does():
    blocks = {"stationary": VAR(size=2, lags=[0.5]), "cointegrated": Triangular(a1=[[1]])}
    blocks["unit_root"] = LocalToUnity(size=2)
    built = DGP(n=500, blocks=blocks, response=Response(beta=[0.5, -0.5, 0.5, 0.5, 0.5, -0.5]))
    from_python = built(np.random.default_rng(1))
    from_toml = DGP.load("mixed-roots")(np.random.default_rng(1))
    assert (from_python.x == from_toml.x).all()
    assert (from_python.y == from_toml.y).all()
