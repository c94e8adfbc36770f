"""The third check: does today's code give the results that an earlier run has stored?

Comparing the study's files cannot see a reinstalled package, an environment variable or a file
that another program reads. Computing stored replications again shows any change that reaches them.

docs/glossary.md defines store, cell, method and revision. `mcsim.engine.store.findings` defines
finding.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mcsim.driver.checks import sample
from mcsim.driver.checks.comparison import Comparison
from mcsim.driver.checks.recheck import Recheck, compare_with_store, results_found
from mcsim.driver.checks.sample import (
    Budget,
    Reference,
    choose_sample,
    first_stored,
    spread_cells,
    successes_in,
)
from mcsim.engine.store.findings import Check, Finding, Outcome, cells_with_results
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.engine.study.results import MethodResults

# A method that must be checked gets a sample of about this many seconds, whatever the budget.
REQUIRED_SECONDS = 8


class CurrentOutcome(NamedTuple):
    """What the check has found."""

    comparisons: list[Comparison]
    unstable: list[Comparison]  # of results that differ without any change, such as timings
    skipped: list[str]  # the methods of which no replication was compared


class CurrentCheck:
    """Rechecks a sample of the results in `store`, given the findings that stand there.

    The `unverified` methods are checked whatever it costs, since the store has no copy of their
    code to compare. So are the methods that have failed this check before.
    """

    def __init__(self, store: Store, findings: list[Finding], unverified: Collection[str]) -> None:
        self._store = store
        self._findings = findings
        self._unstable = results_found(findings, Check.REPRODUCIBLE, Outcome.FAILED)
        self._failed = [
            finding
            for finding in findings
            if finding.check is Check.CURRENT and finding.outcome is Outcome.FAILED
        ]
        self._required = {*unverified, *(finding.method for finding in self._failed)}
        self._references = self._read_references()
        self.methods = list(
            dict.fromkeys(
                results.method for each in self._references for results in each.method_results
            )
        )

    def _read_references(self) -> list[Reference]:
        """Read each method's first comparable replications, in a spread of its cells."""
        store = self._store
        manifest = store.manifest
        methods_by_start: dict[tuple[int, int], list[int]] = {}  # by cell and first replication
        for method in range(len(manifest.methods)):
            for cell in spread_cells(self._comparable_cells(method)):
                start = first_stored(store, cell, method, self._first_comparable(cell, method))
                methods_by_start.setdefault((cell, start), []).append(method)

        count = sample.max_reps_in_each(len({cell for cell, _ in methods_by_start}))
        count = min(max(sample.MAX_BYTES // manifest.layout.replication_bytes, 1), count)
        by_cell: dict[int, list[MethodResults]] = {}
        for (cell, start), methods in methods_by_start.items():
            block = store.read(cell, range(start, min(start + count, manifest.reps)))
            successes = [successes_in(store, cell, block, method) for method in methods]
            by_cell.setdefault(cell, []).extend(each for each in successes if len(each.reps))
        return [Reference(cell, results) for cell, results in by_cell.items() if results]

    def _comparable_cells(self, method: int) -> list[int]:
        """Return the cells in which today's study has the method, and should give its results."""
        revision = self._store.revision
        outdated = {cell for cell, other in revision.outdated if other == method}
        unstable = self._unstable.get(revision.manifest.methods[method], ())
        shapes = self._store.manifest.layout.shapes
        return [
            cell
            for cell in cells_with_results(self._store, method)
            if revision.left_since[cell][1 + method] is None
            and cell not in outdated
            and not shapes[cell][method].keys() <= set(unstable)
        ]

    def _first_comparable(self, cell: int, method: int) -> int:
        """Return the first replication after those that the user has kept although they differ."""
        valid_from = self._store.revision.valid_from[cell][method]
        kept_counts = [
            finding.kept_reps
            for finding in self._findings
            if finding.method == self._store.manifest.methods[method]
            and valid_from <= finding.revision
        ]
        return max(kept_counts, default=0)

    def _earlier_failures(self) -> list[Reference]:
        """Return the replications in which this check has failed before, to try those again."""
        manifest = self._store.manifest
        references = []
        for finding in self._failed:
            key = self._store.revision.present_key(cell_key(finding.cell or {}))
            cell = manifest.grid.numbers.get(key)
            method = manifest.methods.index(finding.method)
            if finding.replication is not None and cell in self._comparable_cells(method):
                assert cell is not None
                block = self._store.read(cell, range(finding.replication, finding.replication + 1))
                results = successes_in(self._store, cell, block, method)
                if len(results.reps):
                    references.append(Reference(cell, [results]))
        return references

    def choose(self, budget: Budget, seconds: float) -> list[Reference]:
        """Choose a sample that takes at most `seconds`, and charge it to the budget."""
        if self._required:
            seconds = max(seconds, REQUIRED_SECONDS)
        chosen, cost = choose_sample(
            list(map(_with_times, self._references)), seconds, self._required
        )
        budget.used_seconds += cost
        return self._earlier_failures() + chosen

    def recheck(self, chosen: list[Reference], trusts_failures: bool) -> Recheck[CurrentOutcome]:
        """Compute the chosen sample again, and compare.

        Without `trusts_failures`, a method that fails counts as skipped, and not as changed.
        """
        comparisons, unstable = yield from compare_with_store(
            chosen, self._references, self._store.manifest.methods, self._findings
        )
        if not trusts_failures:
            comparisons = [each for each in comparisons if not each.has_failure]
        compared = {comparison.method for comparison in comparisons}
        skipped = [name for name in self.methods if name not in compared]
        return CurrentOutcome(comparisons, unstable, skipped)

    @property
    def is_required(self) -> bool:
        """Whether some method must be checked, however long that takes."""
        return not self._required.isdisjoint(self.methods)


def _with_times(reference: Reference) -> Reference:
    """Give a tenth of a second to each result without a time, as in the oldest stores."""
    timed = [
        results._replace(seconds=np.where(np.isnan(results.seconds), [0, 0.1], results.seconds))
        for results in reference.method_results
    ]
    return reference._replace(method_results=timed)


def affected_methods(store: Store, comparisons: list[Comparison]) -> list[str]:
    """Return the methods whose stored results cannot be trusted, given the comparisons.

    If a method differs, the simulated data may have changed. That affects all methods of the cell,
    even one whose few values agree by chance, unless some method proves the data to be the same.
    """
    differing = [comparison for comparison in comparisons if comparison.differences]
    affected = {comparison.method for comparison in differing}
    same_data = {comparison.cell for comparison in comparisons if comparison.proves_same_data}
    suspect_cells = {comparison.cell for comparison in differing} - same_data
    return [
        name
        for method, name in enumerate(store.manifest.methods)
        if name in affected or not suspect_cells.isdisjoint(cells_with_results(store, method))
    ]
