"""What a store still lacks, as tasks."""

import math
from collections import Counter, deque

import numpy as np

from ..report.spec import Presentation
from ..report.summaries import is_precise
from ..store.store import Store
from ..study.replicate import Task
from ..study.results import FAILED

# A run to a precision looks at each cell at fixed counts, each this much above the last. Fixed
# counts make the stopping point a function of the results alone.
RUNG_RATIO = 1.25
MESSAGES_KEPT = 200


class Plan:
    """`share` is (i, n): the part of the work that task i of an array of n takes."""

    def __init__(self, store: Store, reps: int, share: tuple[int, int] = (0, 1)) -> None:
        manifest = store.manifest
        self.store, self.cap, self.share = store, reps, share
        self.precision = Presentation.within(manifest.spec).precision
        cells = len(manifest.cells)
        self.goal = np.full(cells, min(self.precision.min_reps, reps) if self.precision else reps)
        self.is_met = np.zeros(cells, bool)
        self._whole = np.zeros((cells, manifest.blocks_per_cell), np.int64)  # leading rows done
        self.counts = np.zeros((cells, len(manifest.methods), 4), np.int64)  # by status
        # By method, status and text: how often, and the first (cell, replication).
        self.messages: Counter[tuple[int, int, str]] = Counter()
        self.examples: dict[tuple[int, int, str], tuple[int, int]] = {}
        self._survey()
        self._open = np.zeros(cells, np.int64)
        self.done = self.total = 0
        self._seen = np.zeros(cells, np.int64)
        first = [block for cell in range(cells) for block in self._next_blocks(cell)]
        self._queue = deque(sorted(first, key=lambda block: block[1]))  # all cells grow together

    def _survey(self) -> None:
        size = self.store.manifest.block
        for cell, number, block in self.store.blocks():
            self._whole[cell, number] = block.status.all(axis=1).cumprod().sum()
            for status in range(1, FAILED + 1):
                self.counts[cell, :, status] += (block.status == status).sum(axis=0)
            for (row, method), text in block.messages.items():
                key = method, int(block.status[row, method]), text
                if key in self.messages or len(self.messages) < MESSAGES_KEPT:
                    self.messages[key] += 1
                    self.examples.setdefault(key, (cell, number * size + row))

    def _rows(self, cell: int, goal: int) -> np.ndarray:
        """How many rows of each block lie below `goal` and in this share."""
        size, numbers = self.store.manifest.block, np.arange(self._whole.shape[1])
        turns = cell if self.precision else cell * len(numbers) + numbers
        return np.clip(goal - numbers * size, 0, size) * (turns % self.share[1] == self.share[0])

    def _next_blocks(self, cell: int) -> list[tuple[int, int]]:
        """The blocks that the cell's goal needs. A goal that is reached but imprecise rises."""
        while True:
            goal, whole = int(self.goal[cell]), self._whole[cell]
            rows, before = self._rows(cell, goal), self._rows(cell, self._seen[cell])
            self.total += int((rows - before).sum())
            self.done += int((np.minimum(whole, rows) - np.minimum(whole, before)).sum())
            self._seen[cell], missing = goal, np.flatnonzero(whole < rows)
            self._open[cell] = len(missing)
            if len(missing) or not self.precision or not rows.any():
                return [(cell, int(number)) for number in missing]
            self.is_met[cell] = is_precise(self.store, cell, goal)
            if self.is_met[cell] or goal == self.cap:
                return []
            self.goal[cell] = min(math.ceil(goal * RUNG_RATIO), self.cap)

    @property
    def blocks_left(self) -> int:
        return int(self._open.sum())

    def blocks_in(self, cell: int) -> tuple[int, int]:
        """Done, and left."""
        left = int(self._open[cell])
        return int(np.count_nonzero(self._rows(cell, self.goal[cell]))) - left, left

    def done_in(self, cell: int) -> int:
        return int(np.minimum(self._whole[cell], self._rows(cell, self.goal[cell])).sum())

    def total_of(self, status: int) -> int:
        return int(self.counts[..., status].sum())

    def next_task(self) -> Task | None:
        if not self._queue:
            return None
        cell, number = self._queue.popleft()
        start = number * self.store.manifest.block
        status = self.store.read_block(cell, number).status[: self.goal[cell] - start]
        return Task(cell, start, status == 0)

    def finish(self, task: Task) -> None:
        number = task.start // self.store.manifest.block
        self.done += len(task.todo) - int(self._whole[task.cell, number])
        self._whole[task.cell, number] = len(task.todo)
        self._open[task.cell] -= 1
        if not self._open[task.cell]:
            self._queue += self._next_blocks(task.cell)
