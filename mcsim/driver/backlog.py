"""What a store still lacks."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from mcsim.driver.tally import Tally
from mcsim.engine.runner.tasks import Task
from mcsim.engine.store.pieces import WHOLE_RUN, Share
from mcsim.engine.store.store import Store
from mcsim.engine.study.results import NOT_RUN, MethodResults
from mcsim.report.spec import ReportSpec
from mcsim.report.summaries.cell import is_precise

# A run to a precision looks at each cell at fixed counts, each this much above the last. Fixed
# counts make the stopping point a function of the results alone.
RUNG_RATIO = 1.25


class ReadDepth(Enum):
    VALUES = auto()  # all, so that a damaged chunk is found
    MARKS = auto()  # no values, unless a precision must be judged
    MARKS_ONLY = auto()  # no values at all: a cell's goal is the last that a run has begun


class Backlog:
    """Of the first `reps` replications of each cell, by default all, that lie in `share`.

    Its arrays count replications, by cell. What the store's study leaves out is never lacking.
    """

    def __init__(
        self,
        store: Store,
        reps: int | list[int] | None = None,
        share: Share = WHOLE_RUN,
        reading: ReadDepth = ReadDepth.MARKS,
    ) -> None:
        self.store, self.share, self.reading = store, share, reading
        self.caps = np.minimum(
            store.manifest.grid.reps, store.manifest.reps if reps is None else reps
        )
        self.caps[store.revision.idle_cells] = 0
        self.precision = ReportSpec.within(store.manifest.spec).precision
        self.tally, cells = Tally(store.manifest), len(store.manifest.cells)
        self.goal, self.total, self.done, self.waiting = np.zeros((4, cells), np.int64)
        self.is_met, self._is_judged = np.zeros((2, cells), bool)
        self._tasks: list[deque[Task]] = [deque() for _ in range(cells)]
        for cell, cap in enumerate(self.caps.tolist()):
            self._raise_goal(cell, min(self.precision.min_reps, cap) if self.precision else cap)
        self.judge()

    @property
    def left(self) -> int:
        return int((self.total - self.done).sum())

    @property
    def to_judge(self) -> list[int]:
        """The cells that have reached their goal, which may have to rise."""
        if not self.precision:
            return []
        is_open = (self.total > 0) & ~self._is_judged
        return np.flatnonzero(is_open & (self.done == self.total)).tolist()

    def judge(self) -> None:
        """The store must show all that is done."""
        while cells := self.to_judge:
            for cell in cells:
                goal, cap = int(self.goal[cell]), int(self.caps[cell])
                # Results beyond a goal may be those that did not fail, and must not count alone.
                goes_on = self._holds_more(cell, goal)
                if not goes_on and self.reading is not ReadDepth.MARKS_ONLY:
                    self.is_met[cell] = is_precise(self.store, cell, goal)
                    goes_on = not self.is_met[cell]
                if goes_on and goal < cap:
                    self._raise_goal(cell, min(math.ceil(goal * RUNG_RATIO), cap))
                else:
                    self._is_judged[cell] = True

    def _holds_more(self, cell: int, goal: int) -> bool:
        beyond = range(goal, self.caps[cell])
        parts = self._by_block(beyond) if beyond and self.store.holds_any(cell, beyond) else ()
        stored = (part for part in parts if self.store.holds_any(cell, part))
        return any(self.store.read(cell, part, ()).status.any() for part in stored)

    def _by_block(self, reps: range) -> Iterator[range]:
        manifest = self.store.manifest
        for block in map(manifest.block_reps, manifest.blocks_over(reps)):
            yield range(max(block.start, reps.start), min(block.stop, reps.stop))

    def _raise_goal(self, cell: int, goal: int) -> None:
        for reps in filter(None, self._own(cell, range(self.goal[cell], goal))):
            self.total[cell] += len(reps)
            for task in self._survey(cell, reps):
                self._tasks[cell].append(task)
                self.waiting[cell] += len(task.reps)
        self.goal[cell], self.done[cell] = goal, self.total[cell] - self.waiting[cell]

    def _own(self, cell: int, reps: range) -> list[range]:
        """A task takes a stripe of every cell, so that all tasks cost alike.

        Each growth of the store is striped apart. To judge a precision, a task needs whole cells.
        """
        task, tasks = self.share
        stripe = (task - cell) % tasks
        if self.precision or tasks == 1:
            return [] if stripe else [reps]
        earlier = [min(each, reps.stop) for each in self.store.revision.earlier_reps]
        cuts = itertools.pairwise([0, *earlier, reps.stop])
        return [
            range(*(low + math.ceil(k * (high - low) / tasks) for k in (stripe, stripe + 1)))
            for low, high in cuts
        ]

    def _survey(self, cell: int, reps: range) -> Iterator[Task]:
        runs = np.array(self.store.revision.runs(cell))
        if not self.store.holds_any(cell, reps):
            if runs.any():
                yield Task(cell, reps, np.broadcast_to(runs, (len(reps), len(runs))))
            return
        for part in self._by_block(reps):
            block = self.store.read(cell, part, None if self.reading is ReadDepth.VALUES else ())
            self.tally.add_block(cell, block)
            todo = (block.status == NOT_RUN) & runs
            rows = np.flatnonzero(todo.any(axis=1))
            if todo.all():
                yield Task(cell, part, np.broadcast_to(True, todo.shape))
            elif len(rows):
                yield Task(cell, part.start + rows, todo[rows])

    def take(self, cell: int, most: int) -> Task:
        first = self._tasks[cell].popleft()
        if len(first.reps) > most:
            self._tasks[cell].appendleft(first.part(slice(most, None)))
        self.waiting[cell] -= min(len(first.reps), most)
        return first.part(slice(most))

    def put_back(self, task: Task) -> None:
        if len(task.reps):
            self._tasks[task.cell].appendleft(task)
            self.waiting[task.cell] += len(task.reps)

    def settle(self, task: Task, method_results: list[MethodResults]) -> int:
        """What a task has not finished waits again. Returns how many replications it finished."""
        rest = task.without(method_results, self.store.manifest.methods)
        self.put_back(rest)
        for each in method_results:
            self.tally.add(task.cell, each)
        self.done[task.cell] += len(task.reps) - len(rest.reps)
        return len(task.reps) - len(rest.reps)
