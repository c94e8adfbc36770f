"""Choose a sample of replications to compute again, within a budget of time.

A sample is a list of `Reference`s: results that were computed before. Each result records how long
it took, which tells what computing it again will cost.

docs/glossary.md defines store, cell, block, method, runner and task.
"""

import itertools
import random
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from mcsim.engine.store.store import Store
from mcsim.engine.study.results import FAILED, MethodResults, ResultBlock

# The checks of a run may take this share of its computing time, or this many seconds if more.
BUDGET_SHARE = 0.02
MIN_BUDGET_SECONDS = 1.0
# Once it has every method, a sample grows only to this share of the budget that it is given. One
# worker computes it while new results may be waiting, so it also grows only to these seconds.
FILL_SHARE = 0.25
MAX_FILL_SECONDS = 5
TASK_SECONDS = 0.01  # about what it costs to send a task and to fetch its result

# The most that a sample has of one method.
MAX_CELLS = 32
MAX_REPS = 100  # in each cell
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


class _Row(NamedTuple):
    """One replication of one reference, with the time of each step."""

    reference: int  # its index
    replication: int
    simulation_seconds: float
    method_seconds: dict[str, float]


class _Selection:
    """The methods that have been chosen in each row so far, and their cost in `seconds`."""

    def __init__(self) -> None:
        self.reps: dict[int, dict[str, Collection[int]]] = {}  # by reference and method
        self.seconds = 0.0
        self._methods: dict[tuple[int, int], set[str]] = {}  # by reference and replication

    def cost(self, row: _Row, methods: Collection[str]) -> float:
        """Return what it would cost to add some of a row's methods."""
        chosen = self._methods.get((row.reference, row.replication), set())
        seconds = sum(row.method_seconds[name] for name in methods if name not in chosen)
        if not chosen:
            seconds += row.simulation_seconds
        return seconds + (0 if row.reference in self.reps else TASK_SECONDS)

    def add_if_within(self, row: _Row, methods: Collection[str], max_seconds: float) -> bool:
        """Add some of a row's methods if the total cost stays within `max_seconds`."""
        seconds = self.seconds + self.cost(row, methods)
        if not methods or seconds > max_seconds:
            return False
        self.seconds = seconds
        self._methods.setdefault((row.reference, row.replication), set()).update(methods)
        by_method = self.reps.setdefault(row.reference, {})
        for name in methods:
            by_method[name] = [*by_method.get(name, ()), row.replication]
        return True


def choose_sample(
    references: list[Reference],
    seconds: float,
    required: Collection[str] = (),
    max_fill_seconds: float = MAX_FILL_SECONDS,
) -> tuple[list[Reference], float]:
    """Narrow the references to what can be computed in `seconds`. Return them, and their cost.

    First each method gets one replication, if that fits or the method is `required`. Then all cells
    get more in turn, so that the sample is as broad as the time allows.
    """
    rows = _rows_in_turn(references)
    selection = _Selection()
    methods = dict.fromkeys(name for row in rows for name in row.method_seconds)

    def cheapest_row(name: str) -> _Row:
        with_method = (row for row in rows if name in row.method_seconds)
        return min(with_method, key=lambda row: selection.cost(row, [name]))

    covered = set()
    for name in sorted(methods, key=lambda name: selection.cost(cheapest_row(name), [name])):
        if selection.add_if_within(
            cheapest_row(name), [name], np.inf if name in required else seconds
        ):
            covered.add(name)
    fill_seconds = min(FILL_SHARE * seconds, max_fill_seconds)
    for row in rows:
        selection.add_if_within(row, covered & row.method_seconds.keys(), fill_seconds)
    sample = [references[index].narrowed(reps) for index, reps in sorted(selection.reps.items())]
    return sample, selection.seconds


def _rows_in_turn(references: list[Reference]) -> list[_Row]:
    """List the first replication of every cell, then the second of every cell, and so on."""
    by_cell: dict[int, dict[tuple[int, int], _Row]] = {}
    for index, reference in enumerate(references):
        rows = by_cell.setdefault(reference.cell, {})
        for results in reference.method_results:
            seconds = np.nan_to_num(results.seconds).tolist()  # the oldest stores have no times
            for replication, (simulation, method) in zip(
                results.reps.tolist(), seconds, strict=True
            ):
                row = rows.setdefault(
                    (replication, index), _Row(index, replication, simulation, {})
                )
                row.method_seconds[results.method] = method
    in_order = [[rows[key] for key in sorted(rows)] for rows in by_cell.values()]
    return [row for turn in itertools.zip_longest(*in_order) for row in turn if row]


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
