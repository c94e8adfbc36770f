"""Report a run's progress: on its progress line, on the dashboard, and in its heartbeat.

The heartbeat is a small file beside the store (see `run_notes`). `mcsim status` reads it, from any
machine, to learn that the run is alive, its speed, and any slow steps. In a Slurm array, each array
task has its own heartbeat.

docs/glossary.md defines store, cell, step and array task.
"""

import math
import shutil
import time
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urljoin

import numpy as np

from mcsim.common.progress import Progress
from mcsim.driver.backlog import Backlog
from mcsim.driver.problems import MAX_SLOW_STEPS, describe_slow_step
from mcsim.engine.cluster.slurm import current_job
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.store import run_notes
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.store.run_notes import RunFacts, SlowStep

if TYPE_CHECKING:
    from mcsim.driver.dashboard.page import StudyPage
    from mcsim.engine.cluster.scheduler import Scheduler
    from mcsim.engine.cluster.worker_source import Cluster

HEARTBEAT_SECONDS = 1  # between heartbeats
ARRAY_HEARTBEAT_SECONDS = 5  # an array task writes fewer, since an array may have a thousand tasks

# The dashboard's progress panel has room for this many cells, and for names of this length.
PANEL_BARS = 24
PANEL_NAME_LENGTH = 15

# A step is slow once it has run for both `SLOW_RATIO` times its mean and `MIN_SLOW_SECONDS`.
SLOW_RATIO = 10
MIN_SLOW_SECONDS = 5
UNTIMED_SLOW_SECONDS = 60  # the limit for a step that has no mean yet

RATE_WINDOW = 200  # how many of the latest changes in the finished count the rate is based on


class RunMonitor:
    """Reports the progress of one run. `array_task` is None unless the run is an array task.

    Creating a monitor writes the first heartbeat, so the caller must `close` it.
    """

    def __init__(self, store_path: Path, array_task: int | None, progress: Progress) -> None:
        self.progress = progress
        self._store_path = store_path
        self._is_array_task = array_task is not None
        self._task_number = array_task or 0
        self._interval = ARRAY_HEARTBEAT_SECONDS if self._is_array_task else HEARTBEAT_SECONDS
        self._facts: RunFacts = {"job": current_job(), "slow": [], "checking": True}
        self._rate_meter = _RateMeter()
        self._page: StudyPage | None = None  # None on a cluster of the user's
        self._node_reports: dict[str, str] = {}  # the latest sentence about each faulty node
        self._clean_up_after_previous_run()
        self._write_heartbeat()

    def _clean_up_after_previous_run(self) -> None:
        """Remove the previous run's note of slow steps and, if it was killed, its TLS keys."""
        name = f"run-{self._task_number}"  # `run_notes` and `mcsim status` rely on the notes' names
        heartbeat = run_notes.read_note(self._store_path, name)
        if heartbeat.get("keys") and not run_notes.is_alive(self._store_path, name, heartbeat):
            keys_folder = run_notes.run_folder(self._store_path) / Path(heartbeat["keys"]).name
            shutil.rmtree(keys_folder, ignore_errors=True)
        run_notes.remove_note(self._store_path, f"slow-{self._task_number}")

    def announce_dashboard(self, cluster: "Cluster") -> None:
        """Add the study's page to a new dashboard, and tell the user and `mcsim status` of it."""
        links = cluster.links
        address = links["dashboard"]
        if cluster.scheduler:
            address = urljoin(address, self._add_study_page(cluster.scheduler))
        self._facts["dashboard"] = address
        if "ssh" in links:
            self._facts["ssh"] = links["ssh"]
        self._facts["keys"] = cluster.scheduler.keys.name if cluster.scheduler else None
        self._write_heartbeat()
        self.progress.log(f"Dashboard: {address}")
        if "ssh" in links:
            self.progress.log(f"From another computer, first: {links['ssh']}")

    def _add_study_page(self, scheduler: "Scheduler") -> str:
        """Serve a new page on the scheduler's dashboard, and return the page's path."""
        from mcsim.driver.dashboard.page import STUDY_PAGE, StudyPage  # it imports Dask

        if self._page:  # the run has had another cluster before
            self._page.close()
        self._page = StudyPage(self._node_reports)
        scheduler.serve_study_page(self._page.routes)
        return STUDY_PAGE

    def update(self, cluster: "Cluster", backlog: Backlog, cell_names: list[str]) -> None:
        """Update the progress line and, when they are due, the heartbeat and the dashboard."""
        done = int(backlog.done.sum())
        workers = cluster.pool.workers
        rate = self._rate_meter.update(done)
        # An array task's heartbeats are far apart, so it reports a change of workers at once.
        is_urgent = self._is_array_task and workers != self._facts.get("workers")
        self._facts["rate"] = rate
        self._facts["workers"] = workers
        if self._page:
            self._page.update(backlog, rate, workers)

        if is_urgent or self._is_heartbeat_due or not backlog.remaining:
            self._facts["slow"] = _find_slow_steps(cluster, backlog)
            self._write_heartbeat()
            if cluster.scheduler:
                cluster.scheduler.show_progress(_panel_counts(backlog, cell_names))
        slow_steps = self._facts["slow"]
        slowest = describe_slow_step(slow_steps[0]) if slow_steps else ""
        self.progress.update(done, int(backlog.total.sum()), rate, workers, slowest)

    def observe(self, cell: int, task_result: TaskResult) -> None:
        """Take note of results that the run has accepted for the store."""
        if self._page:
            self._page.observe(cell, task_result)

    def report_node(self, node: str, sentence: str) -> None:
        """Tell the user of a node that is faulty, or may be. A later report replaces this one."""
        self._node_reports[node] = sentence
        self.progress.log(sentence)

    def set_checking(self, is_checking: bool) -> None:
        """Tell the other array tasks whether this run has yet to check the stored results."""
        if is_checking != self._facts["checking"]:
            self._facts["checking"] = is_checking
            self._write_heartbeat()

    def heartbeat_if_due(self) -> None:
        """Show that the run is alive, while it does work that `update` does not report."""
        if self._is_heartbeat_due:
            self._write_heartbeat()

    @property
    def _is_heartbeat_due(self) -> bool:
        return time.monotonic() - self._last_heartbeat > self._interval

    def _write_heartbeat(self) -> None:
        run_notes.heartbeat(self._store_path, self._task_number, self._facts)
        self._last_heartbeat = time.monotonic()

    def close(self) -> None:
        """Remove the heartbeat. A step that is still slow stays on record, since it may hang."""
        if self._page:
            self._page.close()
        self.progress.close()
        run_notes.remove_note(self._store_path, f"run-{self._task_number}")
        slow_steps = self._facts["slow"]
        if slow_steps:
            name = f"slow-{self._task_number}"
            run_notes.write_note(self._store_path, name, {"slow": slow_steps})
        for step in slow_steps:
            self.progress.log(f"Unfinished: {describe_slow_step(step)}.")


def _find_slow_steps(cluster: "Cluster", backlog: Backlog) -> list[SlowStep]:
    """Return the running steps that have taken unusually long, the longest first."""
    manifest = backlog.store.manifest
    # The copy is needed because Dask's event loop changes the dict from another thread.
    running = sorted(cluster.pool.long_steps.copy().values(), key=lambda step: step.started)
    means = {cell: backlog.tally.mean_seconds(cell) for cell in {step.cell for step in running}}
    slow_steps: list[SlowStep] = []
    for cell, (replication, step), started in running:
        seconds = time.monotonic() - started
        mean = float(means[cell][step])
        is_timed = not math.isnan(mean)
        limit = max(SLOW_RATIO * mean, MIN_SLOW_SECONDS) if is_timed else UNTIMED_SLOW_SECONDS
        if seconds > limit:
            slow_steps.append(
                {
                    "factors": dict(manifest.cells[cell]),
                    "replication": replication,
                    "method": manifest.methods[step - 1] if step else None,  # 0: the simulation
                    "seconds": seconds,
                    "usual_seconds": mean if is_timed else None,
                }
            )
    return slow_steps[:MAX_SLOW_STEPS]


def _panel_counts(backlog: Backlog, cell_names: list[str]) -> dict[str, tuple[int, int]]:
    """Return the finished and unfinished replications of each cell that the dashboard shows."""
    unfinished = backlog.total - backlog.done
    return {
        cell_names[cell]: (int(backlog.done[cell]), int(unfinished[cell]))
        for cell in np.flatnonzero(backlog.caps)[:PANEL_BARS]  # a left-out cell has a cap of 0
    }


def short_cell_names(manifest: Manifest) -> list[str]:
    """Name each cell for the dashboard, by the factors that vary, as in "n=50 rho=0.5".

    If any name is too long for the progress panel, the factors' names are cut to three letters.
    """
    varying = [factor for factor, labels in manifest.factors.items() if len(labels) > 1]

    def name_cells(max_letters: int | None) -> list[str]:
        names = []
        for cell in manifest.cells:
            words = [
                f"{factor[:max_letters]}={cell[factor]}" for factor in varying if factor in cell
            ]
            names.append(" ".join(words) or "all")
        return names

    full_names = name_cells(None)
    return full_names if max(map(len, full_names)) <= PANEL_NAME_LENGTH else name_cells(3)


class _RateMeter:
    """Measures replications per second, over the latest tasks only, since workers come and go."""

    def __init__(self) -> None:
        self._history: list[tuple[float, int]] = []  # (time, count) at each change of the count

    def update(self, done: int) -> float:
        """Record that `done` replications are finished, and return the current rate."""
        if not self._history or done != self._history[-1][1]:
            self._history = [*self._history[-RATE_WINDOW:], (time.monotonic(), done)]
        # Skip the first entry if there are others, so that start-up time does not lower the rate.
        start, done_at_start = self._history[min(1, len(self._history) - 1)]
        seconds = time.monotonic() - start
        return (done - done_at_start) / seconds if seconds > 0 else 0.0
