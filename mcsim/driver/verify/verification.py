"""Verify a store: read all its files, look for repeats, and compute a sample of it again.

The sample is spread evenly over each cell's replications, so it also finds a store that mixes the
results of two versions of a study.

docs/glossary.md defines store, study, cell, method, revision and runner.
"""

import threading
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from mcsim.common.progress import format_short_duration
from mcsim.common.types import LogFunction, Versions
from mcsim.driver.backlog import Backlog, ReadDepth
from mcsim.driver.checks import sample
from mcsim.driver.checks.comparison import Comparison
from mcsim.driver.checks.distinct import DistinctCheck
from mcsim.driver.checks.recheck import (
    compare_with_store,
    differing_results,
    results_found,
    run_here,
)
from mcsim.driver.checks.sample import Reference, choose_sample, spread_cells, successes_in
from mcsim.driver.replay.restore import last_revision_with, restored_study
from mcsim.driver.run.provenance import driver_versions
from mcsim.engine.store.damage import damaged_files
from mcsim.engine.store.doubts import doubts_about
from mcsim.engine.store.findings import Check, Outcome, cells_with_results, standing_findings
from mcsim.engine.store.revisions import Revision
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.errors import InputError

# Without --reps, the sample takes at most about this long, and has at most so many replications.
DEFAULT_SECONDS = 30
DEFAULT_REPS = 20_000  # in all cells together
MAX_BYTES = 100_000_000  # of their results
POOL_REPS = (
    20  # the fewest replications of a cell that are read, to learn the spread of its results
)


@dataclass
class MethodVerdict:
    """How the stored results of one method compare with those that are computed now."""

    method: str
    comparisons: list[Comparison] = field(default_factory=list)  # one for each cell
    unstable: Collection[str] = ()  # its results that differ in any two computations
    repeats: str = ""  # what shows that its replications repeat each other, if they do

    @property
    def differing(self) -> list[Comparison]:
        """The comparisons that have found a difference."""
        return [comparison for comparison in self.comparisons if comparison.differences]

    @property
    def is_reproducible(self) -> bool:
        """Whether its unstable results, if any, are mere extras beside results that agree."""
        return not self.unstable or any(each.varied_agreeing for each in self.comparisons)

    @property
    def agrees(self) -> bool:
        """Whether some replications were compared, and all that can be compared agree."""
        return bool(self.comparisons) and not self.differing and self.is_reproducible


@dataclass
class Verification:
    """All that `mcsim verify` has found."""

    store: Store
    missing_reps: int  # replications that the store has yet to compute
    damaged: list[Path]
    verdicts: dict[str, MethodVerdict]  # by method
    doubts: list[str]  # what the store's runs have recorded
    origins: list[str] = field(default_factory=list)  # where the code came from
    versions: Versions = field(default_factory=driver_versions)  # those that are used now

    @property
    def is_verified(self) -> bool:
        """Whether the files are intact, and every method agrees and has distinct replications."""
        verdicts = self.verdicts.values()
        are_sound = all(verdict.agrees and not verdict.repeats for verdict in verdicts)
        return bool(verdicts) and are_sound and not self.damaged


def verify_store(path: Path, reps: int | None, log: LogFunction) -> Verification:
    """Verify the store at `path`, by `reps` replications of each cell or by a default sample."""
    store = Store(path)
    manifest = store.manifest
    backlog = Backlog(store, depth=ReadDepth.STATUS_ONLY)
    damaged = damaged_files(store)
    cells_by_method = {
        name: cells
        for method, name in enumerate(manifest.methods)
        if (cells := cells_with_results(store, method))
    }
    if not (cells_by_method or damaged):
        raise InputError(f"{path}: the store holds no results yet. See `mcsim status`")
    verification = Verification(
        store,
        backlog.remaining,
        damaged,
        verdicts={name: MethodVerdict(name) for name in cells_by_method},
        doubts=[doubt["text"] for doubt in doubts_about(store)],
    )

    distinct = DistinctCheck(store, cells_by_method)
    distinct.add_stored(store, [0, *store.revision.earlier_reps[-3:]])
    for method, seen in distinct.test():
        verification.verdicts[method].repeats = seen

    pool, chosen = _read_sample(store, cells_by_method, reps, log)
    for revision, part in _by_revision(store, chosen):
        _compute_again(verification, revision, part, pool)
    return verification


def _read_sample(
    store: Store, cells_by_method: dict[str, list[int]], reps: int | None, log: LogFunction
) -> tuple[list[Reference], list[Reference]]:
    """Read a pool of stored results. Return it, and the sample of it that is to be computed."""
    cells: set[int] = set()
    for method_cells in cells_by_method.values():
        cells.update(method_cells if reps else spread_cells(method_cells, 4 * sample.MAX_CELLS))

    def read(count: int) -> list[Reference]:
        return [_spread_over_cell(store, cell, count) for cell in sorted(cells)]

    if reps:
        chosen, cost = choose_sample(read(reps), np.inf, max_fill_seconds=np.inf)
        pool = chosen if reps >= POOL_REPS else read(POOL_REPS)
    else:
        pool = read(POOL_REPS)
        chosen, cost = choose_sample(pool, np.inf, max_fill_seconds=DEFAULT_SECONDS)
        most = min(DEFAULT_REPS, MAX_BYTES // store.manifest.layout.replication_bytes)
        count = int(min(POOL_REPS * DEFAULT_SECONDS / max(cost, 1e-3), most / max(len(cells), 1)))
        if count > POOL_REPS:  # there is time for more
            pool = read(count)
            chosen, cost = choose_sample(pool, np.inf, max_fill_seconds=DEFAULT_SECONDS)
    log(f"Computing a sample again, which should take about {format_short_duration(max(cost, 1))}.")
    return pool, chosen


def _spread_over_cell(store: Store, cell: int, count: int) -> Reference:
    """Return `count` successful replications of each method, from its first to its last."""
    manifest = store.manifest
    blocks = [manifest.block_reps(number) for number in range(manifest.blocks_per_cell)]
    blocks = [reps for reps in blocks if store.holds_any(cell, reps)]
    wanted: list[np.ndarray] = []  # by method, the numbers of its replications
    has_succeeded = [~store.read(cell, reps, ()).is_missing for reps in blocks]
    for method in range(len(manifest.methods)):
        by_block = zip(blocks, has_succeeded, strict=True)
        parts = [reps.start + np.flatnonzero(mask[:, method]) for reps, mask in by_block]
        successes = np.concatenate([np.zeros(0, int), *parts])
        positions = np.linspace(0, len(successes) - 1, min(count, len(successes)))
        wanted.append(successes[positions.round().astype(int)])

    method_results = []
    for reps in blocks:
        if any(((reps.start <= each) & (each < reps.stop)).any() for each in wanted):
            block = store.read(cell, reps)
            for method, numbers in enumerate(wanted):
                results = successes_in(store, cell, block, method, numbers - reps.start)
                if len(results.reps) and results.values:
                    method_results.append(results)
    return Reference(cell, method_results)


def _by_revision(
    store: Store, references: list[Reference]
) -> list[tuple[Revision, list[Reference]]]:
    """Split a sample by the revision whose study last had each method in each cell."""
    groups: dict[int, tuple[Revision, list[Reference]]] = {}
    for cell, method_results, _ in references:
        by_number: dict[int, Reference] = {}
        for method in dict.fromkeys(results.method for results in method_results):
            revision = last_revision_with(store, cell, method)
            if revision.number not in by_number:
                by_number[revision.number] = Reference(cell, [])
                groups.setdefault(revision.number, (revision, []))
                groups[revision.number][1].append(by_number[revision.number])
            of_method = [results for results in method_results if results.method == method]
            by_number[revision.number].method_results.extend(of_method)
    return list(groups.values())


def _compute_again(
    verification: Verification, revision: Revision, chosen: list[Reference], pool: list[Reference]
) -> None:
    """Compute part of the sample with one revision's study, and add the outcome."""
    store = verification.store
    findings = standing_findings(store)
    known_unstable = results_found(findings, Check.REPRODUCIBLE, Outcome.FAILED)
    with restored_study(store, revision, {}) as restored:
        study = restored.study
        stored_numbers = {
            number: store.manifest.grid.numbers[store.revision.present_key(cell_key(cell.factors))]
            for number, cell in study.cells.items()
        }
        study_numbers = {stored: number for number, stored in stored_numbers.items()}

        def as_in_study(references: list[Reference]) -> list[Reference]:
            renumbered = [
                Reference(study_numbers[cell], [r for r in results if r.method in study.methods])
                for cell, results, _ in references
                if cell in study_numbers
            ]
            return [reference for reference in renumbered if reference.method_results]

        recheck = compare_with_store(
            as_in_study(chosen), as_in_study(pool), study.methods, findings
        )
        outcome = run_here(recheck, restored.pack(), threading.Event(), verification.versions)
    if restored.origin not in verification.origins:
        verification.origins.append(restored.origin)

    for comparison in outcome.comparisons:
        in_store = replace(comparison, cell=stored_numbers[comparison.cell])
        verification.verdicts[comparison.method].comparisons.append(in_store)
    for unstable in (known_unstable, differing_results(outcome.unstable)):
        for method, results in unstable.items():
            verdict = verification.verdicts[method]
            verdict.unstable = sorted({*verdict.unstable, *results})
