"""Which replications are chosen to be computed again, within a budget."""

import numpy as np
import pytest

from mcsim.driver.checks.sample import FILL_SHARE, TASK_SECONDS, Reference, choose_sample
from mcsim.engine.study.results import MethodResults


def reference(cell, values, **seconds_by_method):
    reps = np.arange(len(values))
    method_results = [
        MethodResults(
            method,
            {"b": {}},
            reps,
            np.ones(len(reps), np.uint8),
            np.tile([0.0, seconds], (len(reps), 1)),
            {},
            {"b": np.asarray(values, float)},
        )
        for method, seconds in seconds_by_method.items()
    ]
    return Reference(cell, method_results)


def counts(sample):
    return {(each.cell, r.method): len(r.reps) for each in sample for r in each.method_results}


def test_a_sample_has_every_method_that_fits_and_stays_within_its_budget():
    references = [reference(cell, range(500), quick=0.001, slow=60) for cell in range(3)]
    sample, cost = choose_sample(references, seconds=1)
    assert {method for _, method in counts(sample)} == {"quick"}
    assert np.ptp(list(counts(sample).values())) <= 2
    assert cost == pytest.approx(3 * TASK_SECONDS + 0.001 * sum(counts(sample).values()))
    assert 0.99 * FILL_SHARE < cost <= FILL_SHARE
    for sample, _ in (choose_sample(references, 61), choose_sample(references, 1, ["slow"])):
        assert counts(sample) == {(0, "quick"): 1, (0, "slow"): 1}


def test_a_small_sample_of_decisions_has_the_rare_rejections():
    decisions = np.arange(1000) % 100 == 99
    (chosen,), _ = choose_sample([reference(0, decisions, test=0.04)], seconds=1)
    assert 0.3 < chosen.method_results[0].values["b"].mean() < 0.7
