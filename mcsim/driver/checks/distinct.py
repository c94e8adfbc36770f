"""The first check: do different replications of a method repeat each other?

They do if a generator that mcsim cannot seed starts from the same seed in each worker. The store
then holds fewer distinct replications than it counts, and every standard error is too small.

This check computes nothing. It reduces each result of each replication to one integer, and passes
those to the tests in `repeats.py`. Each process repeats the others from its start, so it is enough
to look at the first replications of this run, of earlier runs, and of other array tasks.

docs/glossary.md defines store, cell, method, result and array task.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mcsim.driver.checks.comparison import is_round
from mcsim.driver.checks.equal_results import one_integer_each
from mcsim.driver.checks.repeats import Repeat, find_equal_stretches, find_values_in_order
from mcsim.driver.checks.sample import spread_cells, successes_in
from mcsim.engine.store.findings import cells_with_results
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_name
from mcsim.engine.study.results import FAILED, MethodResults

# These limits bound the check's time and memory.
MAX_CELLS = 64  # for each method
MAX_RESULTS = 16  # for each method
MAX_REPS = 4096  # in each cell, of this run and from each start in the store
MAX_NUMBERS = 500_000  # of this run, in all cells and methods. `MAX_REPS` is lowered to fit
MIN_REPS = 256  # but not below this
MAX_STARTS = 4
MAX_READ_BYTES = 32_000_000  # of stored results, in each cell and from each start

FIRST_TEST_REPS = 32  # the tests run at this count, whenever it has doubled, and at the end


class RepeatedResults(NamedTuple):
    """Replications of one method that repeat each other."""

    method: str
    seen: str  # what shows it, in words


class _Sequence:
    """One method's results in one cell, with one integer for each replication and result."""

    def __init__(self) -> None:
        self.count = 0
        self.new_count = 0  # how many of the replications this run has computed
        self.tested_count = 0
        self.continuous: set[str] = set()  # the results that have had values with many digits
        self.has_four_decimals = False
        self._names: dict[str, int] = {}  # each result's column
        self._reps: list[np.ndarray] = []
        self._tables: list[np.ndarray] = []

    def add(self, results: MethodResults) -> None:
        """Add successful results."""
        for name in itertools.islice(results.values, MAX_RESULTS):
            if len(self._names) < MAX_RESULTS:
                self._names.setdefault(name, len(self._names))
        table = np.zeros((len(results.reps), len(self._names)), np.uint64)
        for name in self._names.keys() & results.values.keys():
            values = results.values[name]
            table[:, self._names[name]] = one_integer_each(values, results.shapes[name])
            if name not in self.continuous and not is_round(values):
                self.continuous.add(name)
            self.has_four_decimals = self.has_four_decimals or not is_round(values, decimals=3)
        self._reps.append(results.reps)
        self._tables.append(table)
        self.count += len(results.reps)

    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the replications' numbers in order and each once, and a row for each."""
        table = np.zeros((self.count, len(self._names)), np.uint64)
        row = 0
        for part in self._tables:
            table[row : row + len(part), : part.shape[1]] = part
            row += len(part)
        reps, rows = np.unique(np.concatenate(self._reps), return_index=True)
        return reps, table[rows]

    def find_repeat(self) -> tuple[Repeat, np.ndarray, np.ndarray] | None:
        """Return a repeated sequence, if any, with the replications' numbers and their ids."""
        self.tested_count = self.count
        reps, table = self.table()
        # A timing makes every row distinct, so continuous results are also tested one by one. The
        # other results are not, because a process id or a rounded timing repeats in any run.
        row_ids = np.zeros(len(reps), np.int64)
        for name, column in self._names.items():
            values, ids = np.unique(table[:, column], return_inverse=True)
            is_candidate = name in self.continuous and len(values) < len(reps)
            if is_candidate and (repeat := find_values_in_order(ids)):
                return repeat, reps, ids
            if row_ids.max() + 1 < len(reps):
                _, row_ids = np.unique(row_ids * len(values) + ids, return_inverse=True)
        if row_ids.max() + 1 == len(reps):
            return None
        repeat = find_values_in_order(row_ids) or find_equal_stretches(row_ids)
        return (repeat, reps, row_ids) if repeat else None


class DistinctCheck:
    """Looks for repeats among the replications of `store`, in some of each method's given cells."""

    def __init__(self, store: Store, cells_by_method: dict[str, list[int]]) -> None:
        self._manifest = store.manifest
        self._sequences = {
            (cell, method): _Sequence()
            for method, cells in cells_by_method.items()
            for cell in spread_cells(cells, MAX_CELLS)
        }

    def _max_reps(self, result_count: int) -> int:
        columns = len(self._sequences) * min(max(result_count, 1), MAX_RESULTS)
        return min(max(MAX_NUMBERS // max(columns, 1), MIN_REPS), MAX_REPS)

    def add(self, cell: int, method_results: list[MethodResults]) -> list[RepeatedResults]:
        """Add results that have arrived. Return the repeats, if a test was due and found any."""
        is_due = False
        for results in method_results:
            sequence = self._sequences.get((cell, results.method))
            if sequence is None or not results.values:
                continue
            room = self._max_reps(len(results.values)) - sequence.new_count
            if room > 0:
                is_success = results.status != FAILED
                first_successes = results.where(is_success & (np.cumsum(is_success) <= room))
                sequence.add(first_successes)
                sequence.new_count += len(first_successes.reps)
                is_full = len(first_successes.reps) == room
                is_due |= is_full or sequence.count >= max(
                    2 * sequence.tested_count, FIRST_TEST_REPS
                )
        # When one method repeats, the others usually do, so they are all tested together.
        return self.test(cell) if is_due else []

    def add_stored(self, store: Store, starts: list[int]) -> None:
        """Add stored results: the first replications from each of `starts` on.

        A start is where some process began, and so is 0, an earlier size of the store, or the first
        replication of an array task.
        """
        layout = store.manifest.layout
        if not layout.has_successes:
            return
        reps_each = min(
            self._max_reps(len(layout.sizes)), MAX_READ_BYTES // layout.replication_bytes
        )
        ranges = _ranges_from(sorted(set(starts))[:MAX_STARTS], reps_each, store.manifest.reps)
        methods_by_cell: dict[int, list[int]] = {}
        for method, name in enumerate(store.manifest.methods):
            for cell in cells_with_results(store, method):
                if (cell, name) in self._sequences:
                    methods_by_cell.setdefault(cell, []).append(method)
        for (cell, methods), reps in itertools.product(methods_by_cell.items(), ranges):
            if store.holds_any(cell, reps):
                block = store.read(cell, reps)
                for method in methods:
                    results = successes_in(store, cell, block, method)
                    self._sequences[cell, results.method].add(results)

    def test(self, only_cell: int | None = None) -> list[RepeatedResults]:
        """Test the results that have been added, and return one repeat of each method with any."""
        found: dict[str, RepeatedResults] = {}
        for (cell, method), sequence in self._sequences.items():
            is_wanted = only_cell in (None, cell) and method not in found
            has_grown = sequence.count > sequence.tested_count
            if is_wanted and has_grown and (evidence := sequence.find_repeat()):
                found[method] = RepeatedResults(method, self._describe(cell, *evidence))
        return list(found.values())

    def _describe(self, cell: int, repeat: Repeat, reps: np.ndarray, ids: np.ndarray) -> str:
        labels = self._manifest.cells[cell]
        where = f"at {cell_name(labels)}, " if labels else ""
        return (
            f"{where}replication {reps[repeat.second]} equals replication {reps[repeat.first]}, "
            f"and {repeat.length:,} results recur in the same order. The {len(reps):,} "
            f"replications examined have {ids.max() + 1:,} distinct values"
        )

    @property
    def tested_methods(self) -> list[str]:
        """The methods that have had results to test."""
        names = (name for (_, name), sequence in self._sequences.items() if sequence.count)
        return list(dict.fromkeys(names))

    @property
    def suspects_fixed_seed(self) -> bool:
        """Whether all replications of each cell agree, in values that should have varied.

        Round numbers, such as a test's decisions, may well agree. So some value must have more than
        three decimals. That is no proof, since a study may compute a constant.
        """
        sequences = [sequence for sequence in self._sequences.values() if sequence.count > 1]
        if not any(sequence.has_four_decimals for sequence in sequences):
            return False
        tables = (sequence.table()[1] for sequence in sequences)
        return all(len(table) > 1 and (table == table[0]).all() for table in tables)


def _ranges_from(starts: list[int], count: int, stop: int) -> list[range]:
    """Return a range of `count` replications from each start. Those that overlap are joined."""
    ranges: list[range] = []
    for start in starts:
        begin = ranges.pop().start if ranges and start <= ranges[-1].stop else start
        ranges.append(range(begin, min(start + count, stop)))
    return [reps for reps in ranges if reps]
