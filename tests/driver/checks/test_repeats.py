"""The tests for repeated replications: their false alarms, and what they find."""

import numpy as np
import pytest

from mcsim.driver.checks import repeats

TESTS = [repeats.find_values_in_order, repeats.find_equal_stretches]


def ids_of(values):
    return np.unique(values, return_inverse=True)[1]


def is_flagged(values):
    return any(test(ids_of(values)) for test in TESTS)


INDEPENDENT = {
    "a coin": lambda rng, n: rng.random(n) < 0.5,
    "a test's decisions": lambda rng, n: rng.random(n) < 0.05,
    "a count": lambda rng, n: rng.poisson(3, n),
    "about two copies of each value": lambda rng, n: rng.integers(n // 2, size=n),
    "a heavy tail": lambda rng, n: rng.zipf(1.3, n),
    "often zero": lambda rng, n: rng.normal(size=n).round(2) * (rng.random(n) < 0.3),
    "a constant": lambda rng, n: np.ones(n),
}


@pytest.mark.parametrize("name", INDEPENDENT)
def test_independent_results_raise_a_false_alarm_at_most_at_the_stated_rate(name, monkeypatch):
    """The real level cannot be simulated, so this raises it, and drops the further conditions."""
    for constant, value in {"FALSE_ALARM": 0.1, "_MIN_TURNS": 0, "_MIN_VARIETY": 1}.items():
        monkeypatch.setattr(repeats, constant, value)
    monkeypatch.setattr(repeats, "_MIN_RUNS", 3)
    rng = np.random.default_rng(0)
    samples = [ids_of(INDEPENDENT[name](rng, n)) for n in (12, 60, 400) for _ in range(100)]
    for test in TESTS:
        assert np.mean([bool(test(ids)) for ids in samples]) <= 0.1


def shared_stream(rng, stream, workers, task_sizes):
    """What workers give that all draw the same stream, if each task goes to the first free one."""
    used = np.zeros(workers, int)
    free_at = np.zeros(workers)
    results = []
    while len(results) < len(stream):
        worker = free_at.argmin()
        size = task_sizes[min(len(results) // workers, len(task_sizes) - 1)]
        results += list(stream[used[worker] : used[worker] + size])
        used[worker] += size
        free_at[worker] += size * rng.uniform(0.8, 1.2)
    return np.array(results[: len(stream)])


@pytest.mark.parametrize(
    ("workers", "task_sizes", "reps"),
    [(2, [1], 100), (2, [1, 8, 64], 200), (4, [50], 200), (8, [1], 400), (32, [1, 8], 2000)],
)
def test_a_stream_that_workers_share_is_found_in_continuous_results(workers, task_sizes, reps):
    rng = np.random.default_rng(0)
    for _ in range(10):
        results = shared_stream(rng, rng.normal(size=reps), workers, task_sizes)
        repeat = repeats.find_values_in_order(ids_of(results))
        assert results[repeat.first] == results[repeat.second]
        assert not is_flagged(rng.permutation(results))


@pytest.mark.parametrize(("chance", "reps"), [(0.5, 200), (0.05, 2000)])
def test_a_repeated_stretch_of_decisions_is_found(chance, reps):
    rng = np.random.default_rng(0)
    for _ in range(10):
        decisions = np.tile(rng.random(reps // 2) < chance, 2)
        first, second, length = repeats.find_equal_stretches(ids_of(decisions))
        assert np.array_equal(
            decisions[first : first + length], decisions[second : second + length]
        )
        assert not is_flagged(rng.permutation(decisions))


def test_results_that_describe_the_machine_are_not_taken_for_repeats():
    rng = np.random.default_rng(0)
    speed = np.repeat(rng.uniform(1, 3, 40), 100)
    assert not is_flagged(np.tile(np.repeat([7, 9], 50), 40))  # two workers' ids
    assert not is_flagged(np.repeat(np.arange(1000), 4))  # a coarse clock
    assert not is_flagged(np.arange(4000) % 70 == 0)  # a timing with a regular spike
    for ticks in (1, 10, 300):  # timings on a machine whose speed varies
        assert not is_flagged((ticks * speed * rng.lognormal(0, 0.1, 4000)).round())
