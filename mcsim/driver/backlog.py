"""Find the replications that a store lacks, and keep track of them while a run computes them.

Each cell has two targets for its number of replications:

- its *cap*, the most that it may have;
- its *goal*, the number that the run is currently working towards.

Normally the two are equal. In a run to a precision (the experiment's key `precision`), the goal
starts low, and rises whenever the cell reaches it with standard errors that are still too large.

docs/glossary.md defines store, cell, task, block, revision, array task and share.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator, Sequence
from enum import Enum, auto

import numpy as np

from mcsim.driver.tally import Tally
from mcsim.engine.runner.tasks import Task
from mcsim.engine.store.pieces import WHOLE_RUN, Share
from mcsim.engine.store.store import Store
from mcsim.engine.study.results import NOT_RUN, MethodResults
from mcsim.report.spec import ReportSpec
from mcsim.report.summaries.cell import is_precise

# In a run to a precision, each goal is this multiple of the last. A cell is thus checked at fixed
# counts, so where it stops depends on its results alone, and not on the timing of the run.
# Changing this number changes where cells stop, and so changes their estimates.
GOAL_GROWTH = 1.25


class ReadDepth(Enum):
    """How much of the store a backlog reads."""

    # Every value, so that a damaged chunk is found.
    VALUES = auto()
    # Each result's status. Values are read only to check a cell's precision.
    STATUS = auto()
    # No values at all. No precision is computed, so a goal rises only to cover stored results.
    STATUS_ONLY = auto()


class Backlog:
    """The work that a store lacks, as a queue of tasks for each cell.

    It covers the first `reps` replications of each cell, by default all that the store has room
    for. `share` (i, n) restricts it to the part that array task i of n computes. Cells and methods
    that the store's revision leaves out never count as missing.

    Attributes
    ----------
    caps, goals : by cell, as the module's docstring describes them.
    total : by cell, how many of the replications up to the goal belong to the share.
    done : by cell, how many of `total` are finished.
    waiting : by cell, how many of `total` are in the queue. The rest are being computed.
    has_precision : by cell, whether it was precise enough when it was last checked.
    precision : the experiment's key of that name, or None.
    tally : counts of the finished results.
    """

    def __init__(
        self,
        store: Store,
        reps: int | list[int] | None = None,
        share: Share = WHOLE_RUN,
        depth: ReadDepth = ReadDepth.STATUS,
    ) -> None:
        manifest = store.manifest
        self.store = store
        self.share = share
        self.precision = ReportSpec.within(manifest.spec).precision
        self.tally = Tally(manifest)
        self.caps = np.minimum(manifest.grid.reps, manifest.reps if reps is None else reps)
        self.caps[store.revision.idle_cells] = 0  # a cap of 0 marks a cell that is left out

        cell_count = len(manifest.cells)
        self.goals = np.zeros(cell_count, np.int64)
        self.total = np.zeros(cell_count, np.int64)
        self.done = np.zeros(cell_count, np.int64)
        self.waiting = np.zeros(cell_count, np.int64)
        self.has_precision = np.zeros(cell_count, bool)
        self._has_final_goal = np.zeros(cell_count, bool)
        self._queues: list[deque[Task]] = [deque() for _ in range(cell_count)]
        self._depth = depth

        for cell, cap in enumerate(self.caps.tolist()):
            first_goal = min(self.precision.min_reps, cap) if self.precision else cap
            self._raise_goal(cell, first_goal)
        self.advance_goals()

    @property
    def remaining(self) -> int:
        """How many replications are unfinished, over all cells."""
        return int((self.total - self.done).sum())

    def expected_seconds(self) -> float:
        """Estimate the computing time of the unfinished replications, from the finished ones.

        A step takes its mean time in the cell or, failing that, in all cells. Else it counts as 0.
        """
        overall = np.nan_to_num(self.tally.mean_seconds())
        seconds = 0.0
        for cell in np.flatnonzero(self.total > self.done).tolist():
            missing = np.maximum(self.total[cell] - self.tally.counts[cell].sum(axis=1), 0)
            missing *= self.store.runs(cell)
            means = self.tally.mean_seconds(cell)
            seconds += np.where(np.isnan(means), overall, means) @ [missing.max(), *missing]
        return float(seconds)

    def starts_of_array_tasks(self) -> list[int]:
        """Return 0, and the replications at which the array's tasks began in the largest cell."""
        _, array_size = self.share
        high = self.store.manifest.reps
        low = max((size for size in self.store.revision.earlier_reps if size < high), default=0)
        return [0, *(_stripe_start(low, high, stripe, array_size) for stripe in range(array_size))]

    def take(self, cell: int, max_reps: int) -> Task:
        """Remove a task of at most `max_reps` replications from the front of a cell's queue."""
        first = self._queues[cell].popleft()
        if len(first.reps) > max_reps:
            self._queues[cell].appendleft(first.part(slice(max_reps, None)))
        self.waiting[cell] -= min(len(first.reps), max_reps)
        return first.part(slice(max_reps))

    def put_back(self, task: Task) -> None:
        """Return a task to the front of its cell's queue."""
        if len(task.reps):
            self._queues[task.cell].appendleft(task)
            self.waiting[task.cell] += len(task.reps)

    def record_results(
        self,
        task: Task,
        method_results: list[MethodResults],
        retried: Sequence[int] | np.ndarray = (),
    ) -> int:
        """Count a task's results, and return how many replications it has finished.

        Whatever the task left unfinished is queued again, except the replications in `retried`,
        which are still being computed.
        """
        unfinished = task.without(method_results, self.store.manifest.methods)
        self.put_back(unfinished.part(~np.isin(unfinished.reps, retried)))
        for results in method_results:
            self.tally.add(task.cell, results)
        finished_count = len(task.reps) - len(unfinished.reps)
        self.done[task.cell] += finished_count
        return finished_count

    @property
    def cells_at_goal(self) -> list[int]:
        """The cells that have reached their goal, and are waiting for `advance_goals`."""
        if not self.precision:
            return []
        may_rise = (self.total > 0) & ~self._has_final_goal
        return np.flatnonzero(may_rise & (self.done == self.total)).tolist()

    def advance_goals(self) -> None:
        """Check the precision of each cell that is at its goal, and raise the goal if necessary.

        The precision is computed from the store. So the caller must first save all finished
        results, and refresh the store.
        """
        # Repeat, since the store may already hold all the replications up to a raised goal.
        while cells := self.cells_at_goal:
            for cell in cells:
                self._advance_goal(cell)

    def _advance_goal(self, cell: int) -> None:
        """Either raise the goal of a cell that has reached it, or make that goal final."""
        goal = int(self.goals[cell])
        cap = int(self.caps[cell])
        # If the store has results beyond the goal, the cell must continue and fill any gaps. Those
        # results may be only the successes, and a selected sample like that would bias estimates.
        needs_more = self._has_results_beyond(cell, goal)
        if not needs_more and self._depth is not ReadDepth.STATUS_ONLY:
            self.has_precision[cell] = is_precise(self.store, cell, goal)
            needs_more = not self.has_precision[cell]
        if needs_more and goal < cap:
            self._raise_goal(cell, min(math.ceil(goal * GOAL_GROWTH), cap))
        else:
            self._has_final_goal[cell] = True

    def _has_results_beyond(self, cell: int, goal: int) -> bool:
        beyond = range(goal, self.caps[cell])
        if not (beyond and self.store.holds_any(cell, beyond)):
            return False
        # `holds_any` is quick but has false positives, so read the statuses. `NOT_RUN` is 0.
        return any(
            self.store.holds_any(cell, reps) and self.store.read(cell, reps, ()).status.any()
            for reps in self._split_by_block(beyond)
        )

    def _split_by_block(self, reps: range) -> Iterator[range]:
        """Cut `reps` at the ends of the store's blocks (its chunks), so that each read is small."""
        manifest = self.store.manifest
        for block in map(manifest.block_reps, manifest.blocks_over(reps)):
            yield range(max(block.start, reps.start), min(block.stop, reps.stop))

    def _raise_goal(self, cell: int, goal: int) -> None:
        """Set a cell's goal, and queue what the store lacks between the old goal and the new."""
        for reps in self._within_share(cell, range(self.goals[cell], goal)):
            if not reps:
                continue
            self.total[cell] += len(reps)
            for task in self._find_missing(cell, reps):
                self._queues[cell].append(task)
                self.waiting[cell] += len(task.reps)
        self.goals[cell] = goal
        self.done[cell] = self.total[cell] - self.waiting[cell]

    def _within_share(self, cell: int, reps: range) -> list[range]:
        """Return the parts of `reps` that this array task computes.

        Each array task takes a stripe (a range of replications) of every cell, so that all array
        tasks have about the same work. In a run to a precision, they take whole cells instead,
        since the precision depends on all of a cell's results.
        """
        array_task, array_size = self.share
        stripe = (array_task - cell) % array_size  # the stripes rotate from one cell to the next
        if self.precision or array_size == 1:
            return [reps] if stripe == 0 else []

        # If the store has grown, each addition is striped separately, so that all array tasks share
        # the new work. Without a precision there is only one goal, so `reps` starts at 0.
        earlier_sizes = [min(size, reps.stop) for size in self.store.revision.earlier_reps]
        stripes = []
        for low, high in itertools.pairwise([0, *earlier_sizes, reps.stop]):
            start = _stripe_start(low, high, stripe, array_size)
            stop = _stripe_start(low, high, stripe + 1, array_size)
            stripes.append(range(start, stop))
        return stripes

    def _find_missing(self, cell: int, reps: range) -> Iterator[Task]:
        """Yield tasks for what the store lacks of `reps`, and tally the stored results."""
        is_wanted = np.array(self.store.revision.runs(cell))  # by method
        if not self.store.holds_any(cell, reps):
            if is_wanted.any():
                yield Task(cell, reps, np.broadcast_to(is_wanted, (len(reps), len(is_wanted))))
            return
        values_to_read = None if self._depth is ReadDepth.VALUES else ()  # all, or none
        for block_reps in self._split_by_block(reps):
            block = self.store.read(cell, block_reps, values_to_read)
            self.tally.add_block(cell, block)
            todo = (block.status == NOT_RUN) & is_wanted  # by replication and method
            rows = np.flatnonzero(todo.any(axis=1))
            if todo.all():  # a range and a broadcast take no memory while they are in the queue
                yield Task(cell, block_reps, np.broadcast_to(True, todo.shape))
            elif len(rows):
                yield Task(cell, block_reps.start + rows, todo[rows])


def _stripe_start(low: int, high: int, stripe: int, stripe_count: int) -> int:
    """Return the first replication of one of the equal stripes between `low` and `high`."""
    return low + math.ceil(stripe * (high - low) / stripe_count)
