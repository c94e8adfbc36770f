"""Keep the estimates of the cells that a browser shows up to date, within a budget of CPU time.

Each request of a browser starts a thread, unless one is running. The thread works in small steps
until the estimates are up to date or the budget is spent, and then ends. So nothing is computed
while nobody looks, and a costly study is updated less often instead of slowing the run.

The estimates are computed from the store, so they include the results of earlier runs.

docs/glossary.md defines store, cell, revision, summary and estimate.
"""

import threading
import time
from collections.abc import Iterable
from typing import NamedTuple

from mcsim.driver.backlog import Backlog
from mcsim.driver.dashboard.cell_summaries import ShownSummary, describe_error, summarise_for_page
from mcsim.driver.dashboard.live_store import LiveStore
from mcsim.engine.study.results import OK, WARNED
from mcsim.report.spec import ReportSpec

SHARE_OF_TIME = 0.012  # of one core, for the page as a whole
FIRST_SECONDS = 0.2  # the budget at the start
MAX_SAVED_SECONDS = 2  # an unused budget grows to this, which bounds a burst of work
MAX_DEBT_SECONDS = 2  # a cell with no estimates yet may overdraw the budget by this much

# A large cell is first summarised from its first replications, and then from more at each turn.
# The largest size bounds the time of a step, and the memory that it takes.
FIRST_CELL_BYTES = 1_000_000
MAX_CELL_BYTES = 100_000_000
MAX_CELL_REPS = 1_000_000
FIRST_REPS = 30  # the fewest at the first turn, if they fit in `MAX_CELL_BYTES`
GROWTH = 5

MAX_KEPT_CELLS = 200  # the estimates of further cells are forgotten, the oldest first

_STILL_READING = "Some of these cells have more replications, which are still being read."
_TOO_LARGE = "This page uses a cell's first {:,} replications. `mcsim tables` uses all."


class CpuBudget:
    """CPU seconds that accrue at `SHARE_OF_TIME` of the time that passes. Threads may share it."""

    def __init__(self) -> None:
        self._seconds: float = FIRST_SECONDS
        self._counted_at = time.monotonic()
        self._lock = threading.Lock()

    def spend(self, seconds: float) -> float:
        """Subtract CPU time that has been used, and return what is left. That may be negative."""
        with self._lock:
            now = time.monotonic()
            accrued = self._seconds + SHARE_OF_TIME * (now - self._counted_at)
            self._seconds = min(accrued, MAX_SAVED_SECONDS) - seconds
            self._counted_at = now
            return self._seconds

    def allows(self, is_urgent: bool, seconds: float) -> bool:
        """Return whether a step of work may begin, which is expected to take `seconds`."""
        nearly_full = 0.9 * MAX_SAVED_SECONDS  # it is never quite full, as each request costs a bit
        needed = -MAX_DEBT_SECONDS if is_urgent else min(seconds, nearly_full)
        return self.spend(0) >= needed


class CellEstimates(NamedTuple):
    """The summaries of one cell, as they were last computed."""

    summaries: dict[str, ShownSummary]  # empty if no method has succeeded in the cell
    listing: int  # which listing of the store they are from, counting from 0
    reps: int  # they use only replications below this number
    can_grow: bool  # whether the next turn would use more of that listing's replications
    next_seconds: float  # the CPU time that the next turn is expected to take


class LiveEstimates:
    """The latest estimates of a run. Only `request`'s thread changes them, and any may read."""

    def __init__(self, backlog: Backlog, spec: ReportSpec, budget: CpuBudget) -> None:
        self.cells: dict[int, CellEstimates] = {}  # by number, in the order of their computation
        self.updates = 0  # how often `cells` has changed
        self.error = ""  # why the last update failed, if it did
        self._path = backlog.store.path
        self._revision = backlog.store.revision
        self._tally = backlog.tally
        self._spec = spec
        self._budget = budget
        self._store: LiveStore | None = None
        self._listing = 0
        self._thread: threading.Thread | None = None
        self._charged_seconds = 0.0  # how much of that thread's CPU time the budget has paid for
        self._is_closed = False

    def request(self, cells: list[int]) -> None:
        """Start to update these cells, unless an update is under way. This does not wait."""
        if not (self._is_closed or (self._thread and self._thread.is_alive())):
            self._thread = threading.Thread(target=self._update, args=[cells], daemon=True)
            self._thread.start()

    def close(self) -> None:
        """Wait for the current step, and start no other."""
        self._is_closed = True
        if self._thread:
            self._thread.join()

    def _update(self, cells: list[int]) -> None:
        self._charged_seconds = 0.0
        try:
            # The store is listed again only once every cell has had its turn, or for an urgent
            # cell. Otherwise the listings could take the whole budget.
            is_urgent = any(map(self._is_urgent, cells))
            if (is_urgent or not any(map(self._is_behind, cells))) and self._may_work(is_urgent):
                self._list_store(cells)
            for cell in self._by_urgency(filter(self._is_due, cells)):
                seconds = self.cells[cell].next_seconds if cell in self.cells else 0
                if not (self._store and self._may_work(self._is_urgent(cell), seconds)):
                    break  # cheaper cells must not take the budget that this one is waiting for
                self._summarise(self._store, cell)
        except Exception as error:  # the page shows it, and the run goes on
            self.error = describe_error(error)
        self._charge()

    def _charge(self) -> None:
        """Take the CPU time that this thread has used since the last call from the budget."""
        seconds = time.thread_time()
        self._budget.spend(seconds - self._charged_seconds)
        self._charged_seconds = seconds

    def _may_work(self, is_urgent: bool, seconds: float = 0) -> bool:
        self._charge()
        return not self._is_closed and self._budget.allows(is_urgent, seconds)

    def _is_blank(self, cell: int) -> bool:
        return cell not in self.cells or not self.cells[cell].summaries

    def _is_urgent(self, cell: int) -> bool:
        """Return whether a cell shows nothing, although it has results or has never been read."""
        has_successes = self._tally.counts[cell][:, [OK, WARNED]].any()
        return cell not in self.cells or (self._is_blank(cell) and bool(has_successes))

    def _is_behind(self, cell: int) -> bool:
        return cell not in self.cells or self.cells[cell].listing < self._listing

    def _is_due(self, cell: int) -> bool:
        return self._is_urgent(cell) or self._is_behind(cell) or self.cells[cell].can_grow

    def _by_urgency(self, cells: Iterable[int]) -> list[int]:
        """Sort cells: the urgent ones come first, and then those that have waited most."""
        age_rank = {cell: rank for rank, cell in enumerate(self.cells)}
        return sorted(cells, key=lambda cell: -1 if self._is_urgent(cell) else age_rank[cell])

    def _list_store(self, cells: list[int]) -> None:
        if self._store is None:
            self._store = LiveStore(self._path, self._revision)
        else:
            if self._store.take_new_pieces():
                self._listing += 1
            self._store.update_manifest(cells)
        self.error = ""

    def _summarise(self, store: LiveStore, cell: int) -> None:
        started = time.thread_time()
        manifest = store.manifest
        replication_bytes = manifest.layout.replication_bytes
        planned = manifest.grid.reps[cell]
        most = min(planned, MAX_CELL_REPS, max(MAX_CELL_BYTES // replication_bytes, 1))

        def has_more(reps: int) -> bool:
            return reps < planned and store.holds_any(cell, range(reps, planned))

        if self._is_blank(cell):
            reps = max(FIRST_CELL_BYTES // replication_bytes, FIRST_REPS)
        else:
            reps = self.cells[cell].reps
            reps *= GROWTH if has_more(reps) else 1
        reps = min(reps, most)

        has_successes = any(manifest.layout.observed_shapes[cell])
        summaries = summarise_for_page(store, cell, self._spec, reps) if has_successes else {}
        can_grow = has_successes and reps < most and has_more(reps)
        if has_more(reps):
            note = _STILL_READING if can_grow else _TOO_LARGE.format(reps)
            for summary in summaries.values():
                summary["notes"].append(note)
        next_seconds = (time.thread_time() - started) * (GROWTH if can_grow else 1)
        self._publish(cell, CellEstimates(summaries, self._listing, reps, can_grow, next_seconds))

    def _publish(self, cell: int, estimates: CellEstimates) -> None:
        # Another thread may be reading the old dict, so that one is replaced and not changed.
        others = [item for item in self.cells.items() if item[0] != cell][-MAX_KEPT_CELLS:]
        self.cells = dict(others) | {cell: estimates}
        self.updates += 1
