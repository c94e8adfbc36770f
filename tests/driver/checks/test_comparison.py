"""Which differences between two computations of a replication count, and which are rounding."""

import numpy as np
import pytest
from scipy import optimize

from mcsim.driver.checks.comparison import (
    compare,
    ignore_effects_of_rounding,
    ignore_small_among_few,
)
from mcsim.engine.runner.computing import _encode_results
from mcsim.engine.runner.tasks import group_records
from mcsim.engine.study.results import FAILED, OK

DRAWS = np.random.default_rng(0).normal(size=20)


def results_of(function, inputs=DRAWS):
    records = []
    for replication, value in enumerate(inputs):
        returned = function(value)
        shapes, values = ((), b"") if isinstance(returned, str) else _encode_results(returned)
        status, message = (FAILED, returned) if isinstance(returned, str) else (OK, "")
        records.append((replication, 0, shapes, status, message, 0.0, 0.0, values))
    return group_records(records, ["m"])


def differing(before, after):
    comparison = compare(0, "m", before, after, before)
    ignore_effects_of_rounding([comparison])
    return [difference.result for difference in comparison.differences]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda u: [2e13, 0.05], lambda u: [2e13, 0.9]),
        (lambda u: 1e9 + u, lambda u: 1e9 + 1.1 * u),
        (lambda u: 1e-8 * u, lambda u: 2e-8 * u),
        (lambda u: u, lambda u: u * 1.002),
        (lambda u: u, lambda u: np.nan if u > 1 else u),
        (lambda u: u, lambda u: np.inf if u > 1 else u),
        (lambda u: u > 0, lambda u: u > 0.2),
        (lambda u: "low" if u < 0 else "high", lambda u: "low" if u < 0.2 else "high"),
        (lambda u: {"x": u, "y": 0}, lambda u: {"y": u, "x": 0}),
        (lambda u: {"x": u}, lambda u: {"x": u, "y": u}),
        (lambda u: 1e12 if u == DRAWS[0] else u, lambda u: 1e12 if u == DRAWS[0] else u + 0.01),
    ],
)
def test_a_real_difference_counts(before, after):
    sides = [results_of(lambda u, f=f: {"same": u, "r": f(u)}) for f in (before, after)]
    assert differing(*sides) == ["r"]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda u: u, lambda u: np.nextafter(u, 9)),
        (lambda u: np.float32(100 + u), lambda u: np.nextafter(np.float32(100 + u), 999)),
        (lambda u: 1e-16 * u, lambda u: 0.0),
        (lambda u: [np.nan, np.inf, -0.0], lambda u: [np.nan, np.inf, 0.0]),
        (lambda u: {"x": u, "y": 0}, lambda u: {"y": 0, "x": u}),
        (lambda u: [], lambda u: []),
    ],
)
def test_rounding_and_the_order_of_labels_do_not_count(before, after):
    assert not differing(*[results_of(lambda u, f=f: {"r": f(u)}) for f in (before, after)])


def test_an_optimiser_agrees_with_itself_on_data_whose_last_bits_differ():
    def fit(x):
        found = optimize.minimize(lambda p: np.mean(p[1] + (x - p[0]) ** 2 / np.exp(p[1])), [0, 0])
        return {"x": found.x, "value": found.fun, "gradient": found.jac, "calls": found.nfev}

    samples = np.random.default_rng(1).normal(1, 2, size=(20, 50))
    before = results_of(fit, samples)
    after = results_of(fit, np.nextafter(samples, 9))
    assert "gradient" in [
        each.result for each in compare(0, "m", before, after, before).differences
    ]
    assert not differing(before, after)


def test_a_new_failure_counts_unless_the_machine_has_caused_it():
    before = results_of(lambda u: {"r": u})
    for message, expected in [("KeyError: 3", ["status"]), ("Timeout: the method took", [])]:
        after = results_of(lambda u, message=message: message if u > 1 else {"r": u})
        assert differing(before, after) == expected


def test_one_replication_is_judged_by_the_spread_of_the_stored_ones():
    pool = results_of(lambda u: {"r": u})
    before = results_of(lambda u: {"r": u}, DRAWS[:1])
    after = results_of(lambda u: {"r": u + 1e-5}, DRAWS[:1])
    assert not compare(0, "m", before, after, pool).differences
    assert compare(0, "m", before, after, before).differences


@pytest.mark.parametrize(
    ("before", "after", "is_excused"),
    [
        (lambda u: u, lambda u: u + 0.01, True),
        (lambda u: u, lambda u: u + (u > 1), True),
        (lambda u: 1e18 * abs(u), lambda u: 1e19, True),
        (lambda u: u, lambda u: u + 0.1, False),
    ],
)
def test_what_is_excused_once_rounding_is_seen_to_have_changed(before, after, is_excused):
    old = results_of(lambda u: {"b": u, "r": before(u)})
    assert differing(old, results_of(lambda u: {"b": u, "r": after(u)})) == ["r"]
    new = results_of(lambda u: {"b": np.nextafter(u, 9), "r": after(u)})
    assert differing(old, new) == ([] if is_excused else ["r"])
    comparison = compare(0, "m", old, new, old)
    ignore_effects_of_rounding([comparison], kept={"m": ["r"]})
    assert not comparison.differences


def test_a_flip_in_one_of_many_cells_with_one_replication_each_is_excused():
    def cell(number, flips):
        old = results_of(lambda u: {"b": u, "r": 0}, DRAWS[:1])
        new = results_of(lambda u: {"b": np.nextafter(u, 9), "r": flips}, DRAWS[:1])
        return compare(number, "m", old, new, old)

    for flipped, expected in [(1, 0), (3, 3)]:
        comparisons = [cell(number, number < flipped) for number in range(4)]
        ignore_effects_of_rounding(comparisons)
        assert sum(len(comparison.differences) for comparison in comparisons) == expected


@pytest.mark.parametrize(
    ("reps", "shift", "counts"), [(2, 0.01, False), (2, 1, True), (9, 0.01, True)]
)
def test_a_small_difference_in_very_few_replications_is_excused(reps, shift, counts):
    pool = results_of(lambda u: {"r": u})
    comparison = compare(0, "m", pool, results_of(lambda u: {"r": u + shift}, DRAWS[:reps]), pool)
    ignore_small_among_few([comparison])
    assert bool(comparison.differences) == counts
