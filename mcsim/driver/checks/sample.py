"""Choose a sample of replications to compute again, within a budget of time.

A sample is a list of `Reference`s: results that were computed before. Each result records how long
it took, which tells what computing it again will cost.

docs/glossary.md defines store, cell, block, method, runner and task.
"""

import random
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from mcsim.driver.checks.equal_results import count_earlier_copies, one_integer_each
from mcsim.engine.store.store import Store
from mcsim.engine.study.results import FAILED, MethodResults, ResultBlock

# The checks of a run may take this share of its computing time, or this many seconds if more.
BUDGET_SHARE = 0.02
MIN_BUDGET_SECONDS = 1.0
# Once it has every method, a sample grows only to this share of the budget that it is given. One
# worker computes it while new results may be waiting, so it also grows only to these seconds.
FILL_SHARE = 0.4
MAX_FILL_SECONDS = 5.0
TASK_SECONDS = 0.01  # about what it costs to send a task and to fetch its result

# The most that a sample has of one method.
MAX_CELLS = 32
MAX_REPS = 6400  # in all its cells together
MAX_BYTES = 500_000  # in each cell, unless one replication is larger


class Reference(NamedTuple):
    """Successful results of some replications of a cell, with which to compare."""

    cell: int
    method_results: list[MethodResults]
    runner: str = ""  # the name of the runner that computed them, if it may still be alive

    @property
    def reps(self) -> np.ndarray:
        """The numbers of the replications, ascending and each once."""
        return np.unique(np.concatenate([results.reps for results in self.method_results]))

    def narrowed(self, reps_by_method: dict[str, Collection[int]]) -> "Reference":
        """Return the reference with only these replications of each method."""
        selected = [
            results.where(np.isin(results.reps, list(reps_by_method.get(results.method, ()))))
            for results in self.method_results
        ]
        return self._replace(method_results=[results for results in selected if len(results.reps)])


class Budget:
    """The computing time that the checks of one run may still use."""

    def __init__(self) -> None:
        self.used_seconds = 0.0

    def seconds_left(self, run_seconds: float) -> float:
        """Return what is left, in a run whose replications take `run_seconds` in all."""
        return max(MIN_BUDGET_SECONDS, BUDGET_SHARE * run_seconds) - self.used_seconds


class _Candidates:
    """The replications of some references, as arrays with a row for each, and those `chosen`.

    `method_seconds` and `chosen` have a column for each of `methods`.
    """

    def __init__(self, references: list[Reference]) -> None:
        self.references = references
        names = (results.method for each in references for results in each.method_results)
        self.methods = list(dict.fromkeys(names))
        reps = [reference.reps for reference in references]
        self._starts = np.cumsum([0, *map(len, reps)])  # each reference's first row
        self.reps = np.concatenate(reps)
        self.reference = np.repeat(np.arange(len(references)), list(map(len, reps)))
        self.simulation_seconds = np.zeros(len(self.reps))
        self.method_seconds = np.full((len(self.reps), len(self.methods)), np.nan)  # NaN: no result
        self.outcomes = np.zeros(len(self.reps), np.uint64)  # equal if all results are equal
        for reference, numbers, start in zip(references, reps, self._starts, strict=False):
            for results in reference.method_results:
                self._add(start + np.searchsorted(numbers, results.reps), results)
        self.chosen = np.zeros(self.method_seconds.shape, bool)

    def _add(self, rows: np.ndarray, results: MethodResults) -> None:
        seconds = np.nan_to_num(results.seconds)  # the oldest stores have no times
        self.simulation_seconds[rows] = seconds[:, 0]
        self.method_seconds[rows, self.methods.index(results.method)] = seconds[:, 1]
        for name, values in results.values.items():
            integers = one_integer_each(values, results.shapes[name])
            weight = np.uint64((hash((results.method, name)) | 1) % 2**64)
            self.outcomes[rows] += (integers ^ (integers >> 32)) * weight

    def costs(self, wanted: np.ndarray) -> np.ndarray:
        """Return what it would cost to add the `wanted` methods to each row, apart from tasks."""
        added = np.nansum(np.where(wanted & ~self.chosen, self.method_seconds, 0), axis=1)
        return added + np.where(self.chosen.any(axis=1), 0, self.simulation_seconds)

    @property
    def needs_task(self) -> np.ndarray:
        """By row, whether nothing of its reference has been chosen yet."""
        return ~np.isin(self.reference, self.reference[self.chosen.any(axis=1)])

    def sample(self) -> list[Reference]:
        """Return the references, narrowed to what has been chosen."""
        sample = []
        for index in np.unique(self.reference[self.chosen.any(axis=1)]):
            rows = slice(self._starts[index], self._starts[index + 1])
            reps_by_method: dict[str, Collection[int]] = {
                name: self.reps[rows][self.chosen[rows, method]].tolist()
                for method, name in enumerate(self.methods)
            }
            sample.append(self.references[index].narrowed(reps_by_method))
        return sample


def choose_sample(
    references: list[Reference],
    seconds: float,
    required: Collection[str] = (),
    max_fill_seconds: float = MAX_FILL_SECONDS,
) -> tuple[list[Reference], float]:
    """Narrow the references to what can be computed in `seconds`. Return them, and their cost.

    First each method gets one replication, if that fits or the method is `required`. Then each cell
    gets one, and then all cells get more, for about the same time each.
    """
    references = [reference for reference in references if reference.method_results]
    if not references:
        return [], 0.0
    candidates = _Candidates(references)
    has_result = ~np.isnan(candidates.method_seconds)
    cost = 0.0
    for method in np.argsort(np.nanmin(candidates.method_seconds, axis=0)):
        is_method = np.arange(len(candidates.methods)) == method
        costs = candidates.costs(is_method) + TASK_SECONDS * candidates.needs_task
        row = np.where(has_result[:, method], costs, np.inf).argmin()
        if cost + costs[row] <= seconds or candidates.methods[method] in required:
            candidates.chosen[row, method] = True
            cost += costs[row]

    wanted = has_result & candidates.chosen.any(axis=0)
    costs = candidates.costs(wanted)
    rows = _in_order_of_merit(candidates, costs)
    rows = rows[wanted[rows].any(axis=1)]
    starts_task = candidates.needs_task[rows] & (
        count_earlier_copies(candidates.reference[rows]) == 0
    )
    totals = cost + np.cumsum(costs[rows] + TASK_SECONDS * starts_task)
    fits = totals <= min(FILL_SHARE * seconds, max_fill_seconds)
    candidates.chosen[rows[fits]] = wanted[rows[fits]]
    return candidates.sample(), float(totals[fits].max(initial=cost))


def _in_order_of_merit(candidates: _Candidates, costs: np.ndarray) -> np.ndarray:
    """Return the rows in the order in which to add them to a sample.

    Within a cell, each distinct outcome comes before the second copy of any. So a test's rare
    rejections are in the sample, which show far more than its many acceptances.
    """
    cells = np.array([reference.cell for reference in candidates.references])[candidates.reference]
    seconds_in_cell = np.zeros(len(cells))  # the cost of each row and of its cell's earlier ones
    is_later = np.ones(len(cells), bool)
    for cell in np.unique(cells):
        rows = np.flatnonzero(cells == cell)
        rows = rows[np.argsort(candidates.reps[rows], kind="stable")]
        rows = rows[np.argsort(count_earlier_copies(candidates.outcomes[rows]), kind="stable")]
        seconds_in_cell[rows] = np.cumsum(costs[rows])
        is_later[rows[0]] = False
    return np.lexsort((seconds_in_cell, is_later))


def max_reps_in_each(cell_count: int) -> int:
    """Return how many replications of each cell a sample of so many cells may choose from."""
    return max(MAX_REPS // max(cell_count, 1), 1)


def spread_cells(cells: Iterable[int], count: int = MAX_CELLS) -> list[int]:
    """Choose at most `count` cells: the first, the last, and others at random but repeatably."""
    cells = list(cells)
    inner = cells[1:-1]
    shuffled = random.Random(0).sample(inner, len(inner))
    return list(dict.fromkeys([*cells[:1], *cells[-1:], *shuffled]))[:count]


def successes_in(
    store: Store, cell: int, block: ResultBlock, method: int, rows: np.ndarray | None = None
) -> MethodResults:
    """Return a method's successful results in a block of the store, or in some of its `rows`."""
    manifest = store.manifest
    shapes = manifest.layout.shapes[cell][method]
    results = block.method_results(method, manifest.methods[method], shapes, manifest.layout)
    is_wanted = results.status != FAILED
    if rows is not None:
        is_wanted &= np.isin(results.reps, block.start + rows)
    return results.where(is_wanted)


def first_stored(store: Store, cell: int, method: int, start: int = 0) -> int:
    """Return the first replication from `start` on in which a method may have a stored success.

    The result is `start` if there is none.
    """
    manifest = store.manifest
    first_success, _ = manifest.layout.observed_shapes[cell][method][0]
    if first_success >= start:
        return first_success
    for block in map(manifest.block_reps, manifest.blocks_over(range(start, manifest.reps))):
        reps = range(max(block.start, start), block.stop)
        if store.holds_any(cell, reps):
            rows = np.flatnonzero(~store.read(cell, reps, ()).is_missing[:, method])
            if len(rows):
                return reps.start + int(rows[0])
    return start
