"""Standard errors and tests, against their definitions and in simulations."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from mcsim.empirical.backtest import inference


def overlapping(periods, horizon, series=8000, seed=0):
    noise = np.random.default_rng(seed).normal(size=(periods + horizon, series))
    return signal.lfilter(np.ones(horizon), 1, noise, axis=0)[horizon:]


def test_the_standard_error_is_that_of_the_cosine_regression():
    values, t = overlapping(100, 4, series=3), np.arange(100) + 0.5
    cosines = np.sqrt(2 / 100) * np.cos(np.pi * np.arange(1, 10)[:, None] * t / 100)
    expected = np.sqrt(((cosines @ values) ** 2).mean(axis=0) / 100)
    assert_allclose(inference.standard_error(values, 4), expected)
    assert np.isnan(inference.standard_error(values[:7], 4)).all()


@pytest.mark.parametrize(("periods", "horizon"), [(12, 1), (100, 4), (40, 12)])
def test_diebold_and_marianos_test_has_its_size(periods, horizon):
    loss, benchmark = (10 + overlapping(periods, horizon, seed=seed) for seed in (0, 1))
    p_values = inference.diebold_mariano(loss, benchmark, horizon)[1]
    assert np.mean(p_values < 0.05) == pytest.approx(0.05, abs=0.01)
    assert np.median(inference.diebold_mariano(loss - 1, benchmark, horizon)[0]) < 0
    assert np.isnan(inference.diebold_mariano(loss, loss + 1e-15, horizon)).all()


def test_the_standard_error_of_r2_is_its_spread():
    benchmark = 20 + overlapping(400, 4, seed=1)
    r2, error = inference.out_of_sample_r2(0.5 * benchmark + 4 + overlapping(400, 4), benchmark, 4)
    assert np.sqrt(np.mean(error**2)) == pytest.approx(r2.std(), rel=0.04)


def g_statistic(observed, expected):
    observed, expected = np.ravel(observed), np.ravel(expected)
    seen = observed > 0
    return np.sum(observed[seen] * np.log(observed[seen] / expected[seen]))


def test_the_p_values_of_hits_are_those_of_counting_every_sequence():
    def of_transitions(hits):
        table = np.zeros((2, 2))
        np.add.at(table, (hits[:-1], hits[1:]), 1)
        return g_statistic(table, stats.contingency.expected_freq(table))

    every, tau = np.array(list(itertools.product((0, 1), repeat=9))), 0.2
    ones = every.sum(axis=1)
    chances = tau**ones * (1 - tau) ** (9 - ones)
    level = np.array([g_statistic([k, 9 - k], [9 * tau, 9 * (1 - tau)]) for k in ones])
    markov = np.array([of_transitions(hits) for hits in every])
    for i, hits in enumerate(every.astype(float)):
        assert inference.coverage_test(hits, tau) == pytest.approx(
            chances[level >= level[i] - 1e-9].sum()
        )
        expected = np.mean(markov[ones == ones[i]] >= markov[i] - 1e-9) if ones[i] % 9 else np.nan
        assert inference.independence_test(hits) == pytest.approx(expected, nan_ok=True)


def test_overlap_alone_is_not_taken_for_dependence():
    hits = 1.0 * (overlapping(200, 4, series=100) < 2 * stats.norm.ppf(0.3))

    def rejected(horizon):
        each = (
            inference.p_value_without_overlap(inference.independence_test, h, horizon)
            for h in hits.T
        )
        return np.mean([p < 0.05 for p in each])

    assert rejected(4) <= 0.1 < 0.9 < rejected(1)
