"""Volatility, a varying scale, skewness, lags and breaks behave as their theory says."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import optimum
from scipy import integrate, special, stats

from mcsim import InputError
from mcsim.common.validation import validate
from mcsim.forecast.expected import expected_scores
from mcsim.processes import DGP, GARCH, VAR, LocalToUnity, Response, StochasticVolatility
from mcsim.processes.laws import standard_law

TAUS = np.array([0.05, 0.5, 0.9])


def draw(n=200_000, block=None, innovations=None, **response):
    blocks = {"a": VAR(**{"lags": [0], "size": 2} | (block or {}))}
    response = Response(**{"beta": {}} | response)
    process = DGP(n=n, blocks=blocks, innovations=innovations or {}, response=response)
    return process(np.random.default_rng(0))


def autocorrelation(values, lag):
    return np.corrcoef(values[:-lag], values[lag:])[0, 1]


def error_and_innovation(**keys):
    """Draw the response's error with these keys, and then a predictor's innovation."""
    return draw(**keys).y, draw(block=keys).x[:, 1]


def test_garch_has_bollerslevs_kurtosis_and_autocorrelations():
    a, b = 0.1, 0.8
    kurtosis = 3 * (1 - (a + b) ** 2) / (1 - (a + b) ** 2 - 2 * a**2)
    first = a * (1 - a * b - b**2) / (1 - 2 * a * b - b**2)
    for e in error_and_innovation(volatility=GARCH(alpha=a, beta=b), scale=2):
        assert_allclose([e.var(), stats.kurtosis(e, fisher=False)], [4, kurtosis], rtol=0.02)
        assert_allclose(
            [autocorrelation(e**2, k) for k in (1, 4)], [first, first * 0.9**3], atol=0.012
        )


def test_garch_follows_its_recursion_under_a_skewed_t():
    sample = draw(300, volatility=GARCH(alpha=0.2, beta=0.7), distribution="t", df=5, skew=0.3)
    variance = sample.law.scale**2
    assert_allclose(variance[1:], 0.1 + 0.2 * sample.y[:-1] ** 2 * 3 / 5 + 0.7 * variance[:-1])


def test_stochastic_volatility_has_its_lognormal_moments():
    spread = 0.3**2 / (1 - 0.9**2)
    first = (np.exp(0.9 * spread) - 1) / (3 * np.exp(spread) - 1)
    for e in error_and_innovation(volatility=StochasticVolatility(persistence=0.9, sd=0.3)):
        assert_allclose([e.var(), np.mean(e**4)], [1, 3 * np.exp(spread)], rtol=0.06)
        assert autocorrelation(e**2, 1) == pytest.approx(first, abs=0.015)


def hansens_density(z, df, skew):
    """Return the density in equation 10 of Hansen (1994), which has the variance 1."""
    c = np.exp(special.gammaln((df + 1) / 2) - special.gammaln(df / 2)) / np.sqrt(np.pi * (df - 2))
    a = 4 * skew * c * (df - 2) / (df - 1)
    b = np.sqrt(1 + 3 * skew**2 - a**2)
    width = 1 + np.sign(b * z + a) * skew
    return b * c * (1 + ((b * z + a) / width) ** 2 / (df - 2)) ** (-(df + 1) / 2)


@pytest.mark.parametrize(("df", "skew"), [(5, -0.5), (None, 0.7)])
def test_the_skewed_distribution_is_hansens(df, skew):
    distribution = standard_law(df, skew)
    deviation = np.sqrt(df / (df - 2)) if df else 1

    def density(z):
        return hansens_density(z / deviation, df or 1e6, skew) / deviation

    quantiles = distribution.quantile(TAUS)
    assert_allclose([integrate.quad(density, -np.inf, q)[0] for q in quantiles], TAUS, atol=1e-5)
    assert_allclose(np.exp(distribution.log_density(quantiles)), density(quantiles), rtol=1e-4)
    shortfalls = [
        integrate.quad(lambda z, q=q: (q - z) * density(z), -np.inf, q)[0] for q in quantiles
    ]
    assert_allclose(distribution.shortfall(quantiles), shortfalls, rtol=1e-4)
    shared = {"distribution": "t", "df": df} if df else {}
    sample = draw(50_000, {"skew": [0, skew]}, shared, skew=skew)
    for values in (sample.y, sample.x[:, 1]):
        assert_allclose((values[:, None] < quantiles).mean(axis=0), TAUS, atol=0.006)
    assert np.mean(sample.x[:, 0] < 0) == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
def test_a_varying_scale_gives_each_quantile_its_slopes():
    sample = draw(4000, beta=[1, 0], scale_slopes=[0, 0.3])
    expected = [[1, 0.3 * q] for q in stats.norm.ppf(TAUS)]
    assert_allclose(sample.slopes(TAUS), expected)
    assert_allclose([optimum(sample.x, sample.y, tau)[2] for tau in TAUS], expected, atol=0.06)
    assert sample.law.scale.min() == 0.1
    assert draw(100, scale=-1, scale_slopes=[1, 0], scale_floor=0.5).law.scale.min() == 0.5


def test_lags_have_the_yule_walker_autocorrelations_and_become_predictors():
    sample = draw(50_000, lags=[0.5, 0.2], intercept=3)
    first = 0.5 / (1 - 0.2)
    moments = [sample.y.mean(), *(autocorrelation(sample.y, k) for k in (1, 2))]
    assert_allclose(moments, [10, first, 0.5 * first + 0.2], atol=0.02)
    assert sample.names[2:] == ["y[-1]", "y[-2]"]
    assert (sample.x[2:, 2:] == np.column_stack([sample.y[1:-1], sample.y[:-2]])).all()
    assert sample.beta.tolist() == [0, 0, 0.5, 0.2]


@pytest.mark.slow
def test_a_response_with_lags_is_stationary_from_its_first_pair():
    response = Response(beta=[1], lags=[0.8], scale=1e-9)
    process = DGP(n=1, burn_in=40, blocks={"a": VAR(lags=[0])}, response=response)
    first = [process(np.random.default_rng(seed)).y[0] for seed in range(1500)]
    assert np.var(first) == pytest.approx(1 / (1 - 0.8**2), rel=0.1)


@pytest.mark.parametrize("at", [31, 0.3, -70])
def test_a_break_changes_its_keys_from_its_pair_on(at):
    change = {"at": at, "intercept": 5, "beta": [0, 2], "scale": 3, "scale_slopes": [0.1, 0]}
    later = {"at": 90, "lags": [0.5], "scale_lags": [0.01]}
    sample = draw(100, beta=[1, 0], breaks=[change, later])
    noise = draw(100).y
    a, b, past = sample.x.T
    t = np.arange(1, 101)
    after = 5 + 2 * b + (3 + 0.1 * a) * noise + (t >= 90) * past * (0.5 + 0.01 * noise)
    assert_allclose(sample.y, np.where(t < 31, a + noise, after))
    assert [sample.slopes(0.5, row)[0].tolist() for row in (29, 30, -1)] == [
        [1, 0, 0],
        [0, 2, 0],
        [0, 2, 0.5],
    ]


@pytest.mark.parametrize("lags", [[], [0.5]])
def test_all_parts_together_have_the_distribution_that_the_sample_gives(lags):
    keys = {"distribution": "t", "df": 6, "skew": -0.4, "ar": 0.3, "ma": 0.2, "lags": lags}
    keys |= {"scale_slopes": [0.3, 0], "breaks": [{"at": 0.5, "scale": 2}]}
    sample = draw(60_000, beta=[1, 0], volatility=GARCH(alpha=0.1, beta=0.8), **keys)
    z = (sample.y - sample.law.location) / sample.law.scale
    assert_allclose((z[:, None] < standard_law(6, -0.4).quantile(TAUS)).mean(0), TAUS, atol=0.005)
    assert abs(autocorrelation(z, 1)) + abs(autocorrelation(np.abs(z), 1)) < 0.02
    forecasts = np.broadcast_to(sample.x[:, :1, None], (60_000, 3, 1))
    errors = sample.y[:, None] - forecasts[..., 0]
    surprise = errors * (TAUS - (errors < 0))
    surprise -= expected_scores(sample, forecasts, TAUS.tolist())["expected_fpe"][..., 0]
    assert (np.abs(surprise.mean(axis=0)) < 3.5 * stats.sem(surprise)).all()


def test_a_part_changes_no_other_draw():
    blocks = {"a": LocalToUnity(size=2), "b": VAR(lags=[0.5])}
    volatility = StochasticVolatility(persistence=0.5, sd=1)
    plain, other = (
        DGP(n=50, blocks=blocks, response=Response(beta=[1, 0, 1], **keys))(
            np.random.default_rng(0)
        )
        for keys in ({}, {"volatility": volatility})
    )
    assert (plain.x == other.x).all()
    assert_allclose((other.y - other.law.location) / other.law.scale, plain.y - plain.law.location)


def test_a_spec_that_was_pickled_before_a_key_existed_gets_its_default():
    response = Response(beta=[1])
    del response.__dict__["breaks"]
    assert pickle.loads(pickle.dumps(response)).is_plain


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"volatility": {"type": "arch"}}, "response.volatility.type: .*Did you mean 'garch'"),
        ({"volatility": {"type": "garch", "alpha": 0.2, "beta": 0.8}}, "volatility: .*below 1"),
        ({"volatility": {"type": "stochastic", "persistence": 1, "sd": 1}}, "persistence: "),
        ({"skew": 1}, "response.skew: must lie"),
        ({"skew": 0.5, "distribution": "t", "df": 2}, "response.skew: .*df above 2"),
        ({"lags": [0.7, 0.7]}, "response.lags: .*explosive"),
        ({"scale_floor": 1}, "response.scale_floor: has no effect"),
        ({"scale": 0}, "response.scale: must be above 0"),
        ({"scale_slopes": [1, 2]}, "response.scale_slopes: .*list of 1"),
        ({"breaks": [{"at": 101}]}, "breaks.0.at: .*from 2 to 100"),
        ({"breaks": [{"at": 60}, {"at": 0.5}]}, "breaks.1.at: .*in order"),
        ({"breaks": [{"at": 60, "beta": {"b": 1}}]}, "breaks.0.beta.b: there is no block"),
    ],
)
def test_bad_keys_are_named(keys, message):
    table = {"n": 100, "blocks": {"a": VAR(lags=[0])}, "response": {"beta": [1]} | keys}
    with pytest.raises(InputError, match=message):
        validate(DGP, table)
