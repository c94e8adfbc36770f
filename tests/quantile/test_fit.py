"""`fit` reaches the optimum that an independent solver finds, and refuses bad input."""

import tracemalloc

import numpy as np
import pytest
from helpers import in_r
from oracles import KINDS, objective, optimum, random_problem

from mcsim.quantile import InexactFitWarning, RedundantColumnsWarning, fit
from mcsim.quantile.cautions import warn_if_inexact

redundancy_allowed = pytest.mark.filterwarnings("ignore::mcsim.quantile.RedundantColumnsWarning")


def assert_optimal(x, y, tau, l1=0.0, l2=0.0):
    result = fit(x, y, tau, l1=l1, l2=l2)
    rounding = 1e-12 * np.abs(y).sum()
    attained = objective(x, y, tau, result.intercept, result.coef, l1, l2)
    assert result.gap <= 1e-8
    assert result.objective == pytest.approx(attained, rel=1e-9, abs=rounding)
    assert attained == pytest.approx(optimum(x, y, tau, l1, l2)[0], rel=1e-8, abs=rounding)
    return result


@redundancy_allowed
@pytest.mark.parametrize("penalty", ["none", "lasso", "weighted", "ridge", "both"])
@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_match_the_programme(kind, penalty):
    rng = np.random.default_rng(list(f"{kind} {penalty}".encode()))
    shapes = [(25, 20), (200, 1), *rng.integers([25, 1], [201, 21], size=(6, 2))]
    for (n, p), tau in zip(shapes, rng.permutation([0.05, 0.3, 0.5, 0.9] * 2), strict=True):
        x, y = random_problem(rng, n, p, kind)
        l1 = {"lasso": 2.0, "both": 0.5, "weighted": rng.choice([0, 0.1, 5, np.inf], p)}
        assert_optimal(x, y, tau, l1.get(penalty, 0.0), 3.0 * (penalty in ("ridge", "both")))


@redundancy_allowed
@pytest.mark.parametrize("seed", range(25))
def test_resampled_discrete_rows_do_not_cycle(seed):
    rng = np.random.default_rng(seed)
    x, y = random_problem(rng, 30, 4, "discrete")
    rows = rng.integers(0, 30, 30)
    assert_optimal(x[rows], y[rows], 0.5, l1=0.5 * (seed % 2))


def test_no_predictors_gives_the_same_optimum_each_time():
    fits = [fit(np.empty((4, 0)), [1, 2, 3, 4], 0.5) for _ in range(3)]
    assert fits[0].objective == pytest.approx(2.0)
    assert len({result.intercept for result in fits}) == 1


@pytest.mark.parametrize("extra", ["dummies", "constant", "repeated"])
def test_redundant_columns_are_named(extra):
    x, y = random_problem(np.random.default_rng(1), 140, 2)
    columns = {"dummies": np.eye(7)[np.arange(140) % 7], "constant": x[:, :1] * 0 + 3}
    x = np.column_stack([x, columns.get(extra, x[:, :1])])
    with pytest.warns(RedundantColumnsWarning, match=f"of X: {x.shape[1] - 1}\\."):
        assert_optimal(x, y, 0.3)
    assert_optimal(x, y, 0.3, l1=1.0)


def test_powers_of_time_fit_as_after_rescaling():
    t = np.arange(1.0, 12001)
    y = np.sin(t / 2500) + np.random.default_rng(2).normal(size=len(t)) * 0.4
    raw, scaled = (fit(np.column_stack([s, s**2, s**3]), y, 0.5) for s in (t, t / 12000))
    assert raw.objective == pytest.approx(scaled.objective, rel=1e-10)
    assert raw.coef * 12000.0 ** np.arange(1, 4) == pytest.approx(scaled.coef, rel=1e-7)
    assert_optimal(np.column_stack([t, t**2, t**3])[::6], y[::6], 0.5)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_coefficients_scale_with_the_response(factor):
    x, y = random_problem(np.random.default_rng(3), 200, 5)
    plain = fit(x, y, 0.9, l1=1.0).coef
    assert plain.any()
    assert assert_optimal(x, y * factor, 0.9, l1=1.0).coef / factor == pytest.approx(plain)


def test_extreme_quantile_of_a_small_sample():
    assert_optimal(*random_problem(np.random.default_rng(4), 20, 3), 0.001)


@pytest.mark.parametrize("slopes", [(2.0, -1.0), (0.0, 0.0)])
def test_perfect_fit_and_constant_response(slopes):
    x = np.random.default_rng(5).normal(size=(50, 2))
    assert assert_optimal(x, 3 + x @ slopes, 0.2).coef == pytest.approx(slopes, abs=1e-12)


@pytest.mark.parametrize(("l1", "l2"), [(1.0, 0.0), (0.0, 2.0), (1.0, 2.0)])
@pytest.mark.parametrize("p", [1, 120])
def test_one_predictor_and_more_than_observations(p, l1, l2):
    x, y = random_problem(np.random.default_rng(6), 40, p)
    assert assert_optimal(x, y + x[:, 0], 0.4, l1, l2).coef.any()


def test_a_long_sample_needs_memory_linear_in_its_size():
    x, y = random_problem(np.random.default_rng(7), 100_000, 2)
    fit(x[:50], y[:50], 0.9)
    tracemalloc.start()
    result = fit(x, y, 0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * x.nbytes
    assert result.gap <= 1e-8
    assert np.mean(y < result.intercept + x @ result.coef) == pytest.approx(0.9, abs=1e-4)


@pytest.mark.parametrize(
    ("x", "y", "options", "message"),
    [
        ([[1.0], [np.nan]], [1, 2], {}, r"X\[1, 0\] is nan"),
        ([[1.0], [2.0]], [np.inf, 2], {}, r"y\[0\] is inf"),
        ([[1.0], [2.0]], [1, 2, 3], {}, "X has 2 rows but y has 3"),
        ([[1.0], [2.0]], [1, 2], {"tau": 0}, "strictly between 0 and 1"),
        ([[1.0], [2.0]], [1, 2], {"tau": 1}, "strictly between 0 and 1"),
        ([[1.0], [2.0]], [1, 2], {"l1": -1}, "l1 must be zero or more"),
        ([[1.0], [2.0]], [1, 2], {"l1": [1, 2]}, "one per predictor"),
        ([[1.0], [2.0]], [1, 2], {"l2": np.nan}, "l2 must be a finite number"),
    ],
)
def test_bad_input_is_refused_by_name(x, y, options, message):
    with pytest.raises(ValueError, match=message):
        fit(x, y, **{"tau": 0.5} | options)


def test_any_array_layout_works_and_is_left_alone():
    rng = np.random.default_rng(8)
    x = rng.integers(-50, 50, (60, 3))
    y = rng.integers(-50, 50, 60)
    frozen = x.astype(float)
    frozen.flags.writeable = False
    expected = fit(x, y, 0.7).objective
    for form in (x.astype(np.float32), np.repeat(x * 1.0, 2, axis=1)[:, ::2], frozen, x * 1.0):
        assert fit(form, y, 0.7).objective == expected
        assert np.array_equal(form, x)


def test_an_unproved_fit_says_so():
    with pytest.warns(InexactFitWarning, match="2.0e-08"):
        warn_if_inexact(np.array([0.0, 2e-8]))


@pytest.mark.slow
def test_quantreg_agrees_at_twice_lambda():
    x, y = random_problem(np.random.default_rng(9), 300, 6, "walks")
    script = """d <- as.matrix(d)
    show(quantreg::rq.fit.lasso(cbind(1, d[, -1]), d[, 1], 0.1, c(0, rep(8, 6)))$coef)"""
    quantreg_coef = in_r(script, np.column_stack([y, x]))
    assert fit(x, y, 0.1, l1=4.0).coef == pytest.approx(quantreg_coef[1:], abs=1e-5)
