"""The second check: does a replication give the same results when it is computed again?

It does not if it draws from a generator that mcsim cannot seed, or depends on state that earlier
replications have left. The check keeps some of a run's first results. Later in the same run, it
has them computed again in another order and, if the budget allows, in another process.

docs/glossary.md defines store, cell, method, task and runner.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from mcsim.driver.checks import sample
from mcsim.driver.checks.comparison import (
    Comparison,
    ignore_effects_of_rounding,
    ignore_small_among_few,
)
from mcsim.driver.checks.recheck import Recheck, compare_samples, compute_again
from mcsim.driver.checks.sample import Budget, Reference, choose_sample, spread_cells
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.study.results import FAILED

MIN_FILL_SECONDS = 0.2  # for further replications, even if a new process has used up the budget


class ReproducibleOutcome(NamedTuple):
    """What the check has found."""

    comparisons: list[Comparison]
    skipped: list[str]  # the methods of which no replication fitted into the budget
    used_other_process: bool


class ReproducibleCheck:
    """Rechecks a run's own results, in some of each method's given cells.

    `methods` lists all methods of the study.
    """

    def __init__(self, methods: list[str], cells_by_method: dict[str, list[int]]) -> None:
        self._methods = methods
        self._references: list[Reference] = []
        # By cell and method, what the references hold. The keys are those that the check covers.
        self._rep_counts = {
            (cell, method): 0
            for method, cells in cells_by_method.items()
            for cell in spread_cells(cells)
        }
        self._max_reps = sample.max_reps_in_each(len({cell for cell, _ in self._rep_counts}))
        self._byte_counts: Counter[tuple[int, str]] = Counter()
        self._start_seconds = np.inf  # the least time that a runner has taken for its first task
        self._replication_seconds: dict[int, float] = {}  # by cell, the least so far

    @property
    def has_references(self) -> bool:
        """Whether there is anything to compute again."""
        return bool(self._references)

    def add(self, cell: int, task_result: TaskResult) -> None:
        """Keep a task's results as a reference, if there is still room for them."""
        if task_result.start_seconds:
            self._start_seconds = min(self._start_seconds, task_result.start_seconds)
        kept = []
        for results in task_result.method_results:
            key = cell, results.method
            if key not in self._rep_counts or not results.values:
                continue
            bytes_each = results.nbytes / len(results.reps)
            room = min(
                self._max_reps - self._rep_counts[key],
                np.ceil((sample.MAX_BYTES - self._byte_counts[key]) / bytes_each),
            )
            if room > 0:
                is_success = results.status != FAILED
                kept.append(results.where(is_success & (np.cumsum(is_success) <= room)))
                self._rep_counts[key] += len(kept[-1].reps)
                self._byte_counts[key] += kept[-1].nbytes
        if kept:
            self._references.append(Reference(cell, kept, task_result.runner))
            seconds = kept[0].seconds[:, 0].min() + sum(each.seconds[:, 1].min() for each in kept)
            earlier = self._replication_seconds.get(cell, np.inf)
            self._replication_seconds[cell] = min(earlier, float(seconds))

    def is_affordable(self, seconds: float) -> bool:
        """Return whether `seconds` pay for a full check: a new process, and a fair sample."""
        has_all_methods = {name for _, name in self._rep_counts} == {
            name for (_, name), count in self._rep_counts.items() if count
        }
        if not (self._references and has_all_methods):
            return False
        sample_seconds = max(2 * sample.MIN_BUDGET_SECONDS, *self._replication_seconds.values())
        return seconds > self._restart_seconds + sample_seconds + sample.TASK_SECONDS

    @property
    def _restart_seconds(self) -> float:
        """What it costs to start a runner: its first task, less that task's replication."""
        if np.isinf(self._start_seconds):
            return 0.0
        return max(self._start_seconds - min(self._replication_seconds.values()), 0.0)

    def recheck(self, budget: Budget, run_seconds: float) -> Recheck[ReproducibleOutcome]:
        """Compute as many of the references again as the budget allows, and compare."""
        seconds = budget.seconds_left(run_seconds)
        # Another process shows more than further replications do, so it is paid for first.
        _, least_cost = choose_sample(self._references, seconds, max_fill_seconds=0)
        spare_seconds = seconds - least_cost - self._restart_seconds
        may_restart = spare_seconds >= 0
        fill_seconds = sample.MAX_FILL_SECONDS
        if may_restart and len({reference.runner for reference in self._references}) == 1:
            fill_seconds = min(fill_seconds, least_cost + max(spare_seconds, MIN_FILL_SECONDS))
        chosen, cost = choose_sample(self._references, seconds, max_fill_seconds=fill_seconds)
        budget.used_seconds += cost
        computed = yield from compute_again(chosen, self._methods, may_restart)
        comparisons = compare_samples(chosen, computed, self._references)
        ignore_effects_of_rounding(comparisons)
        ignore_small_among_few(comparisons)

        wanted = dict.fromkeys(name for (_, name), count in self._rep_counts.items() if count)
        compared = {comparison.method for comparison in comparisons}
        first_runners = {reference.runner for reference in chosen}
        second_runners = {reference.runner for reference in computed}
        return ReproducibleOutcome(
            comparisons,
            skipped=[name for name in wanted if name not in compared],
            used_other_process=len(first_runners | second_runners) > 1,
        )
