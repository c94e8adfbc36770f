"""Compute a sample of replications again, and compare the results with the earlier ones.

A run's tasks go to its workers, and `mcsim verify` has a runner of its own. So that the same code
serves both, a recheck is a generator: it yields one task at a time, and is sent the task's result.

docs/glossary.md defines cell, method, task and runner.
"""

import threading
from collections.abc import Collection, Generator
from contextlib import closing
from typing import NamedTuple, TypeVar

import numpy as np

from mcsim.common.types import Versions
from mcsim.driver.checks.comparison import (
    Comparison,
    compare,
    ignore_effects_of_rounding,
    ignore_results,
    ignore_small_among_few,
)
from mcsim.driver.checks.sample import Reference
from mcsim.engine.runner.supervisor import RunnerSupervisor
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.store.findings import Check, Finding, Outcome
from mcsim.engine.study.results import MethodResults
from mcsim.engine.usercode.packing import PackedStudy

_Returned = TypeVar("_Returned")

# Yields tasks, is sent their results, and returns its conclusion. A lost task's result is empty.
Recheck = Generator[Task, TaskResult, _Returned]

MAX_ATTEMPTS = 3  # for a task that comes back without any result, as when its worker has left


class StoreComparison(NamedTuple):
    """How stored results compare with those of today's code."""

    comparisons: list[Comparison]  # without the results that cannot be compared
    # For results that have turned out to differ from one computation to the next, how they differ.
    unstable: list[Comparison]


def compute_again(
    sample: list[Reference], methods: list[str], may_restart: bool = False
) -> Recheck[list[Reference]]:
    """Compute a sample again, in another order and if possible in other runners.

    `methods` lists all methods of the study. With `may_restart`, a runner is replaced if that is
    the only way to get another process. The returned results include any failures.
    """
    computed = []
    for reference in _in_another_order(sample):
        task = _task_for(reference, methods)._replace(may_restart=may_restart)
        may_restart = False  # one other process is enough
        for _ in range(MAX_ATTEMPTS):
            result = yield task
            if result.method_results:
                computed.append(Reference(task.cell, result.method_results, result.runner))
                break
    return computed


def _in_another_order(sample: list[Reference]) -> list[Reference]:
    """Reverse a sample, and move the later half of its new first reference to the front.

    In their first order, a new process would repeat the effects of one replication on the next.
    """
    if not sample:
        return []
    first, *rest = reversed(sample)
    reps = first.reps.tolist()
    methods = [results.method for results in first.method_results]
    halves = reps[len(reps) // 2 :], reps[: len(reps) // 2]
    return [*(first.narrowed(dict.fromkeys(methods, half)) for half in halves if half), *rest]


def _task_for(reference: Reference, methods: list[str]) -> Task:
    reps = reference.reps
    todo = np.zeros((len(reps), len(methods)), bool)
    for results in reference.method_results:
        todo[np.searchsorted(reps, results.reps), methods.index(results.method)] = True
    return Task(reference.cell, reps, todo, is_recheck=True, avoided_runner=reference.runner)


def compare_samples(
    before: list[Reference], after: list[Reference], pool: list[Reference]
) -> list[Comparison]:
    """Compare each method in each cell, in the replications that both samples have.

    `pool` has further results of those methods and cells, which show how widely they spread.
    """
    old = _by_cell_and_method(before)
    new = _by_cell_and_method(after)
    pooled = _by_cell_and_method(pool)
    comparisons = [
        compare(*key, old[key], new[key], pooled.get(key, old[key])) for key in old if key in new
    ]
    return [comparison for comparison in comparisons if comparison.count]


def _by_cell_and_method(sample: list[Reference]) -> dict[tuple[int, str], list[MethodResults]]:
    grouped: dict[tuple[int, str], list[MethodResults]] = {}
    for reference in sample:
        for results in reference.method_results:
            grouped.setdefault((reference.cell, results.method), []).append(results)
    return grouped


def compare_with_store(
    sample: list[Reference], pool: list[Reference], methods: list[str], findings: list[Finding]
) -> Recheck[StoreComparison]:
    """Compute stored replications again, and find the differences that a change has caused.

    `sample` was chosen from the stored results in `pool`. A result that is *unstable*, such as a
    timing, differs without any change. The store's `findings` name some of those. To find any
    others, whatever differs is computed once more.
    """
    known_unstable = results_found(findings, Check.REPRODUCIBLE, Outcome.FAILED)
    second = yield from compute_again(sample, methods)
    comparisons = compare_samples(sample, second, pool)
    ignore_results(comparisons, known_unstable)
    ignore_effects_of_rounding(comparisons, results_found(findings, Check.CURRENT, Outcome.KEPT))
    ignore_small_among_few(comparisons)

    suspects = _differing_part(sample, second, comparisons)
    third = yield from compute_again(suspects, methods, may_restart=True)
    # A failure counts as a difference only after a success, so compare in both directions.
    unstable = compare_samples(second, third, pool) + compare_samples(third, second, pool)
    ignore_results(unstable, known_unstable)
    ignore_effects_of_rounding(unstable)
    unstable += _labels_of_the_machine(comparisons)
    unstable = [comparison for comparison in unstable if comparison.differences]
    ignore_results(comparisons, differing_results(unstable))
    return StoreComparison(comparisons, unstable)


def _differing_part(
    sample: list[Reference], computed: list[Reference], comparisons: list[Comparison]
) -> list[Reference]:
    """Return a few of the replications that differ, marked with the runner that computed them.

    Each differing result is there with one cell's example, and with one more replication.
    """
    examples: dict[tuple[str, str], tuple[int, int]] = {}  # by method and result
    for comparison in comparisons:
        for difference in comparison.differences:
            key = comparison.method, difference.result
            examples.setdefault(key, (comparison.cell, difference.replication))
    runners = {reference.cell: reference.runner for reference in computed}
    narrowed = []
    for reference in sample:
        reps_by_method: dict[str, Collection[int]] = {}
        for (method, _), (cell, replication) in examples.items():
            if cell == reference.cell:
                last = int(reference.reps[-1])
                reps_by_method[method] = {*reps_by_method.get(method, ()), replication, last}
        part = reference.narrowed(reps_by_method)
        if part.method_results:
            narrowed.append(part._replace(runner=runners[part.cell]))
    return narrowed


def _labels_of_the_machine(comparisons: list[Comparison]) -> list[Comparison]:
    """Return the differences in results such as a host's name, beside results that agree."""
    return [
        Comparison(each.cell, each.method, each.count, each.differences)
        for each in comparisons
        if each.varied_agreeing and all(difference.is_label for difference in each.differences)
    ]


def differing_results(comparisons: list[Comparison]) -> dict[str, Collection[str]]:
    """Return the names of the results that differ, for each method that has any."""
    by_method: dict[str, Collection[str]] = {}
    for comparison in comparisons:
        for difference in comparison.differences:
            names = [*by_method.get(comparison.method, ()), difference.result]
            by_method[comparison.method] = list(dict.fromkeys(names))
    return by_method


def results_found(
    findings: list[Finding], check: Check, outcome: Outcome
) -> dict[str, Collection[str]]:
    """Return, by method, the results that have differed in a check with this outcome."""
    by_method: dict[str, Collection[str]] = {}
    for finding in findings:
        if finding.check is check and finding.outcome is outcome:
            by_method[finding.method] = {*by_method.get(finding.method, ()), *finding.results}
    return by_method


def run_here(
    recheck: Recheck[_Returned], study: PackedStudy, stop: threading.Event, versions: Versions
) -> _Returned:
    """Carry out a recheck in a runner on this machine. Once `stop` is set, no more is computed.

    The library versions that the runner reports are added to `versions`.
    """
    with closing(RunnerSupervisor(study, stop)) as supervisor:
        try:
            task = next(recheck)
            while True:
                result = supervisor.run(task)
                versions.update(result.versions or {})
                task = recheck.send(result)
        except StopIteration as end:
            return end.value
