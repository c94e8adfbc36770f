"""The run: send out what is missing, and write each block as it comes back."""

import errno
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..cluster.launch import Launch
from ..cluster.slurm import current_job
from ..errors import InputError, RunError
from ..experiment.resolved import Resolved
from ..progress import Progress, counted, duration
from ..store import runs
from ..store.manifest import Manifest
from ..store.store import Store
from ..study.isolation import run_block_apart, try_cell_apart
from ..study.replicate import run_block, try_cell
from .plan import Plan
from .preparing import Trials, existing_store, prepare_store, record_versions
from .status import outcome_lines

if TYPE_CHECKING:
    from ..cluster.pool import Answer, Pool

DRAIN_SECONDS = 5  # how long blocks in flight may still take once the run is told to stop
NOTE_SECONDS = 1
PANEL_BARS, PANEL_LETTERS = 24, 15  # what the dashboard's progress panel has room for


class Stopped(Exception):
    """The run was asked to stop, and has saved what it had."""


class Run:
    """`share` is (i, n) for task i of an array of n. Setting `stop` ends the run with `Stopped`."""

    def __init__(
        self,
        experiment: Resolved,
        path: Path,
        launch: Launch,
        progress: Progress,
        recompute: bool = False,
        share: tuple[int, int] | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        self.experiment, self.path, self.launch, self.progress = experiment, path, launch, progress
        self.recompute, self.share, self.stop = recompute, share, stop or threading.Event()
        self.blocks_written, self.worker_seconds = 0, 0.0
        self._resources, self._noted = ExitStack(), 0.0
        self._facts: dict[str, object] = {"job": current_job()}

    def finish(self) -> Plan:
        """Run until nothing is missing. The plan that shows so is returned."""
        self.experiment.warn_of_unused_names()
        started = time.monotonic()
        try:
            existing_store(self.path)  # before anything is put beside what may be no store
            with runs.claim(self.path, bool(self.share)), self._resources, closing(self.progress):
                plan = self._complete()
        except OSError as error:
            raise _explained(error, self.path) from None
        took = f" in {duration(time.monotonic() - started)}" if self.blocks_written else " already"
        self.progress.say(f"{self.path}: {counted(plan.done, 'replication')} done{took}.")
        for line in outcome_lines(plan):
            self.progress.say(line)
        return plan

    def _complete(self) -> Plan:
        self._note()
        share = self.share or (0, 1)
        with runs.turn(self.path):
            workers = self.launch.expected_workers * share[1]
            store = prepare_store(self.path, self.experiment, self.recompute, workers, self._try)
        if not self.share:
            store.remove_leftovers()
        reps = store.manifest.reps if self.share else self.experiment.spec.reps
        while (plan := Plan(store, reps, share)).blocks_left:  # the last pass reads back all
            if store.damaged:
                self.progress.say(f"Found {store.damage_report()}. They are computed again.")
            record_versions(store)
            self._compute(store, plan)
        return plan

    @cached_property
    def _pool(self) -> "Pool":
        """Started only if there is work."""
        most = len(self.experiment.study.cells) * self.experiment.spec.reps
        starting = self.launch.start(self.path, runs.run_folder(self.path), most, self.progress.say)
        pool, links = self._resources.enter_context(starting)
        self._facts |= links
        self._note()
        self.progress.say(f"Dashboard: {links['dashboard']}")
        if "ssh" in links:
            self.progress.say(f"From another computer, first: {links['ssh']}")
        return pool

    def _try(self, wanted: dict[int, list[int]]) -> Trials:
        from ..cluster.pool import Call

        parcel, cells = self.experiment.parcel(), list(wanted.items())[::-1]
        pool, started = self._pool, time.monotonic()
        trials: Trials = {}
        pool.deliver(parcel)
        while cells or pool.in_flight:
            if self.stop.is_set():
                raise Stopped
            while cells and pool.has_room:
                pool.submit(Call("trial", try_cell, try_cell_apart, cells.pop()))
            for answer in self._answers(max(len(cells) + pool.in_flight, 2)):
                cell, methods = answer.call.arguments
                trials |= {(cell, m): trial for m, trial in zip(methods, answer.value, strict=True)}
            if not pool.workers:
                started = time.monotonic()
            elif time.monotonic() - started > 5 and not trials:
                started = float("inf")
                self.progress.say(
                    "Trying a first replication of each cell. If it needs the quantile solver, "
                    "that is compiled once on each machine, in about a minute."
                )
        return trials

    def _compute(self, store: Store, plan: Plan) -> None:
        from ..cluster.pool import Call

        pool, deadline, speed = self._pool, float("inf"), _Speed()
        pool.deliver(self.experiment.parcel(store.manifest.layout))
        labels, shown = _labels(store.manifest), 0.0
        while plan.blocks_left:
            if self.stop.is_set():
                deadline = min(deadline, time.monotonic() + DRAIN_SECONDS)
                if not pool.in_flight or time.monotonic() > deadline:
                    raise Stopped
            while pool.has_room and not self.stop.is_set() and (task := plan.next_task()):
                save = partial(store.write_block, task.cell, task.start // store.manifest.block)
                pool.submit(Call(labels[task.cell], run_block, run_block_apart, (task,), save))
            for answer in self._answers(plan.blocks_left):
                plan.finish(*answer.call.arguments)
                self.blocks_written += 1
                self.worker_seconds += answer.seconds
            if time.monotonic() - shown > NOTE_SECONDS:
                shown, first = time.monotonic(), enumerate(labels[:PANEL_BARS])
                pool.show_progress({label: plan.blocks_in(cell) for cell, label in first})
            self._facts |= {"rate": speed.at(plan.done), "workers": pool.workers}
            self.progress.update(plan.done, plan.total, speed.at(plan.done), pool.workers)

    def _answers(self, left: int) -> Iterator["Answer"]:
        if time.monotonic() - self._noted > NOTE_SECONDS:
            self._note()
        return self._pool.answers(left)

    def _note(self) -> None:
        runs.heartbeat(self.path, self.share[0] if self.share else 0, self._facts)
        self._noted = time.monotonic()


def _labels(manifest: Manifest) -> list[str]:
    """Each cell by the factors that vary, with their names cut short if need be."""
    varying = [name for name, values in manifest.factors.items() if len(values) > 1]

    def named(letters: int | None) -> list[str]:
        words = ([f"{k[:letters]}={cell[k]}" for k in varying] for cell in manifest.cells)
        return [" ".join(each) or "all" for each in words]

    return named(None if max(map(len, named(None))) <= PANEL_LETTERS else 3)


class _Speed:
    """Replications per second over the last blocks, since workers come and go."""

    def __init__(self) -> None:
        self.marks: list[tuple[float, int]] = []

    def at(self, done: int) -> float:
        if not self.marks or done != self.marks[-1][1]:
            self.marks = [*self.marks[-200:], (time.monotonic(), done)]
        (start, before), (end, _) = self.marks[0], self.marks[-1]
        return (done - before) / (end - start) if end > start else 0.0


def _explained(error: OSError, path: Path) -> Exception:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return RunError(
            f"{path}: {error.strerror}. What was saved is intact: free some space, and run the "
            "same command again"
        )
    if error.filename:
        return InputError(f"{error.filename}: {error.strerror}. Choose an --out that you can write")
    return error
