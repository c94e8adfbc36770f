"""Telling how a run is going: on its progress line, on the dashboard, and to `status`."""

import shutil
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mcsim.common.progress import Progress, format_duration, format_short_duration
from mcsim.driver.backlog import Backlog
from mcsim.engine.cluster.slurm import current_job
from mcsim.engine.store import run_notes
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import cell_name

if TYPE_CHECKING:
    from mcsim.engine.cluster.worker_source import Cluster

NOTE_SECONDS = 1
ARRAY_NOTE_SECONDS = 5  # an array may have a thousand tasks
PANEL_BARS, PANEL_LETTERS = 24, 15  # what the dashboard's progress panel has room for
# A step is unusually long at this multiple of its mean, or after a minute if it has no mean yet.
UNUSUAL_RATIO, UNUSUAL_SECONDS, UNKNOWN_SECONDS = 10, 5, 60
SLOW_STEPS_SHOWN = 5


class RunMonitor:
    def __init__(self, store: Path, task: int | None, progress: Progress) -> None:
        self.store, self.task, self.progress = store, task or 0, progress
        self._pause = NOTE_SECONDS if task is None else ARRAY_NOTE_SECONDS
        self._facts: dict[str, Any] = {"job": current_job(), "slow": []}
        self._speed, self._noted = _Speed(), -float("inf")
        self._clear_up_after_the_last()
        self.beat()

    def _clear_up_after_the_last(self) -> None:
        """If this task was killed before, its keys are still there."""
        name = f"run-{self.task}"
        last = run_notes.read_note(self.store, name)
        if last.get("keys") and not run_notes.is_alive(self.store, name, last):
            shutil.rmtree(
                run_notes.run_folder(self.store) / Path(last["keys"]).name, ignore_errors=True
            )
        run_notes.remove_note(self.store, f"slow-{self.task}")

    def announce(self, cluster: "Cluster") -> None:
        self._facts |= cluster.links | {"keys": cluster.scheduler and cluster.scheduler.keys.name}
        self.beat(at_once=True)
        self.progress.log(f"Dashboard: {cluster.links['dashboard']}")
        if "ssh" in cluster.links:
            self.progress.log(f"From another computer, first: {cluster.links['ssh']}")

    def update(self, cluster: "Cluster", backlog: Backlog, labels: list[str]) -> None:
        done, workers = int(backlog.done.sum()), cluster.pool.workers
        is_news = workers != self._facts.get("workers") and self._pause > NOTE_SECONDS
        self._facts |= {"rate": self._speed.at(done), "workers": workers}
        if is_news or time.monotonic() - self._noted > self._pause or not backlog.left:
            self._facts["slow"] = _slow_steps(cluster, backlog)
            self.beat(at_once=True)
            if cluster.scheduler:
                left, cells = (
                    backlog.total - backlog.done,
                    np.flatnonzero(backlog.caps)[:PANEL_BARS],
                )
                counts = {labels[c]: (int(backlog.done[c]), int(left[c])) for c in cells}
                cluster.scheduler.show_progress(counts)
        slowest = "".join(map(slow_step_text, self._facts["slow"][:1]))
        self.progress.update(done, int(backlog.total.sum()), self._facts["rate"], workers, slowest)

    def beat(self, at_once: bool = False) -> None:
        if at_once or time.monotonic() - self._noted > self._pause:
            run_notes.heartbeat(self.store, self.task, self._facts)
            self._noted = time.monotonic()

    def close(self) -> None:
        """A step that was still slow at the end stays on record, since it may be a hang."""
        self.progress.close()
        run_notes.remove_note(self.store, f"run-{self.task}")
        if self._facts["slow"]:
            run_notes.write_note(self.store, f"slow-{self.task}", {"slow": self._facts["slow"]})
        for step in self._facts["slow"]:
            self.progress.log(f"Unfinished: {slow_step_text(step)}.")


def _slow_steps(cluster: "Cluster", backlog: Backlog) -> list[dict[str, Any]]:
    manifest, slow = backlog.store.manifest, []
    steps = sorted(cluster.pool.long_steps.copy().values(), key=lambda step: step.started)
    means = {cell: backlog.tally.mean_seconds(cell) for cell in {step.cell for step in steps}}
    for cell, (replication, step), started in steps:
        seconds, mean = time.monotonic() - started, float(means[cell][step])
        usual = None if np.isnan(mean) else mean
        limit = UNKNOWN_SECONDS if usual is None else max(UNUSUAL_RATIO * usual, UNUSUAL_SECONDS)
        if seconds > limit:
            method = manifest.methods[step - 1] if step else None
            where = {"factors": manifest.cells[cell], "replication": replication, "method": method}
            slow.append(where | {"seconds": seconds, "usual_seconds": usual})
    return slow[:SLOW_STEPS_SHOWN]


def slow_step_text(step: dict[str, Any]) -> str:
    where = f" of {cell_name(step['factors'])}" if step["factors"] else ""
    usual = step["usual_seconds"]
    return (
        f"{step['method'] or 'the simulation'} has run for {format_duration(step['seconds'])} in "
        f"replication {step['replication']}{where} "
        f"({'none has finished yet' if usual is None else f'usually {format_short_duration(usual)}'})"
    )


def cell_labels(manifest: Manifest) -> list[str]:
    """Each cell by the factors that vary, with their names cut short if need be."""
    varying = [name for name, values in manifest.factors.items() if len(values) > 1]

    def named(letters: int | None) -> list[str]:
        words = (
            [f"{k[:letters]}={cell[k]}" for k in varying if k in cell] for cell in manifest.cells
        )
        return [" ".join(each) or "all" for each in words]

    return named(None if max(map(len, named(None))) <= PANEL_LETTERS else 3)


class _Speed:
    """Replications per second over the last tasks, since workers come and go."""

    def __init__(self) -> None:
        self.marks: list[tuple[float, int]] = []

    def at(self, done: int) -> float:
        if not self.marks or done != self.marks[-1][1]:
            self.marks = [*self.marks[-200:], (time.monotonic(), done)]
        first = min(1, len(self.marks) - 1)  # the wait for the first result is start-up
        (start, before), end = self.marks[first], time.monotonic()
        return (done - before) / (end - start) if end > start else 0.0
