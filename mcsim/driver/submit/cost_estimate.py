"""What a run would cost, from the store's own times or else from a few seconds of computing."""

import random
import threading
import time
from contextlib import closing
from dataclasses import replace

import numpy as np

from mcsim.common.progress import format_count, format_short_duration
from mcsim.driver.backlog import Backlog
from mcsim.driver.run.checker import ResultChecker
from mcsim.driver.tally import Tally
from mcsim.engine.runner.progress_log import StepPosition
from mcsim.engine.runner.supervisor import RunnerSupervisor
from mcsim.engine.runner.tasks import Task
from mcsim.engine.store.pieces import PiecePart
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_name
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.study.results import FAILED
from mcsim.errors import RunError
from mcsim.experiment.checked import CheckedExperiment

PROBE_SECONDS = 8  # in all, since a login node is no place for more
CELL_SECONDS = 0.1  # after which a cell's probe ends with the replication in hand
MAX_PROBED_REPS = 200


def estimate_lines(experiment: CheckedExperiment, store: Store) -> list[str]:
    backlog = Backlog(store, experiment.reps_in(store.manifest.grid))
    probe = _Probe(backlog)
    # By cell and step, how often it must run. A precision may stop a cell sooner.
    missing = np.maximum(backlog.caps[:, None] - backlog.tally.counts.sum(axis=2), 0)
    missing *= [store.revision.runs(cell) for cell in range(len(missing))]
    missing = np.column_stack([missing.max(axis=1), missing])
    if not backlog.left:
        missing[:] = 0
    untimed = np.flatnonzero((np.isnan(probe.seconds) & (missing > 0)).any(axis=1)).tolist()
    if untimed:
        probe.run(experiment, untimed)
    return [*_time_lines(probe, missing, len(untimed)), _size_line(probe), *probe.failures.values()]


def _time_lines(probe: "_Probe", missing: np.ndarray, untimed: int) -> list[str]:
    """A step that was not timed in a cell is taken to cost its mean over the other cells."""
    if not missing.any():
        return ["Nothing is left to compute."]
    is_timed = ~np.isnan(probe.seconds)
    means = np.nansum(probe.seconds, axis=0) / np.maximum(is_timed.sum(axis=0), 1)
    total = float((np.where(is_timed, probe.seconds, means) * missing).sum())
    hours = f"{float(f'{total / 3600:.2g}'):,.12f}".rstrip("0").rstrip(".")  # two digits
    amount = (
        f"{hours} CPU hours ({format_short_duration(total)})"
        if total < 3600
        else f"{hours} CPU hours"
    )
    work = f"{amount} for {format_count(missing[:, 0].sum(), 'replication')}"
    work += ", if every cell ran to the cap" if probe.backlog.precision else ""
    remedy = "For a better estimate, submit with --reps 2 first: the store keeps the times."
    if not untimed:
        return [f"About {work}, by the times in the store."]
    if probe.was_cut_short or not probe.cells_timed:
        how = f"a replication, or compiling for it, was unfinished after {PROBE_SECONDS} s here"
        return [
            f"{f'At least {work}' if total >= 36 else 'The CPU hours are unknown'}: {how}.",
            remedy,
        ]
    basis = f"About {work}, by a moment's computing here in {probe.cells_timed} of {untimed} cells."
    return [basis] if probe.cells_timed == untimed else [basis, remedy]


def _size_line(probe: "_Probe") -> str:
    manifest = replace(probe.manifest, layout=ResultLayout(probe.observed_shapes))
    if not manifest.layout.has_successes:
        return "The store's size is unknown until a replication has succeeded."
    manifest = replace(manifest, block=manifest.best_block)
    carried = probe.backlog.store.revision.snapshot.files.values()
    copies = sum(file.content is not None for file in carried)
    return (
        f"The store: {manifest.blocks:,} blocks of {manifest.block:,} replications, "
        f"{manifest.files + copies:,} files, and {manifest.nbytes:,} bytes before compression."
    )


class _Probe:
    def __init__(self, backlog: Backlog) -> None:
        self.backlog, self.manifest = backlog, backlog.store.manifest
        cells = range(len(self.manifest.cells))
        self.seconds = np.array([backlog.tally.mean_seconds(cell) for cell in cells])
        self.observed_shapes = [
            [each[:] for each in row] for row in self.manifest.layout.observed_shapes
        ]
        self.failures: dict[str, str] = {}  # a line for each method that failed here
        self.cells_timed, self.was_cut_short = 0, False
        self._step_in_hand: tuple[StepPosition | None, float] = None, 0.0

    def run(self, experiment: CheckedExperiment, cells: list[int]) -> None:
        """The ends of the grid come first, since they tend to be the cheapest and the dearest."""
        inner = random.Random(0).sample(cells[1:-1], len(cells[1:-1]))
        stop, checker = threading.Event(), ResultChecker(self.backlog, lambda message: None)
        timer = threading.Timer(PROBE_SECONDS, stop.set)
        timer.start()
        try:
            study = experiment.packed(self.manifest.grid, self.manifest.methods)
            with closing(RunnerSupervisor(study, stop)) as supervisor:
                for cell in dict.fromkeys([cells[0], cells[-1], *inner]):
                    if not stop.is_set():
                        self._time(supervisor, checker, cell)
        finally:
            timer.cancel()
        if checker.fails_everywhere:
            raise RunError(f"the study fails everywhere. {checker.failure()}")

    def _time(self, supervisor: RunnerSupervisor, checker: ResultChecker, cell: int) -> None:
        methods, tally = self.manifest.methods, Tally(self.manifest)
        runs = self.backlog.store.revision.runs(cell)
        reps = range(min(self.backlog.caps[cell], MAX_PROBED_REPS))
        task = Task(cell, reps, np.tile(runs, (len(reps), 1)), CELL_SECONDS)
        started, self._step_in_hand = time.monotonic(), (None, 0.0)
        report = supervisor.run(task.part(slice(1)), self._watch)
        if len(reps) > 1 and time.monotonic() - started < PROBE_SECONDS / 2:
            warm = supervisor.run(
                task.part(slice(1, None)), self._watch
            )  # the first call loads much
            report = warm if warm.method_results else report
        checker.look_at(cell, report)
        for method_results in report.method_results:
            tally.add(cell, method_results)
            checker.tally.add(cell, method_results)
            for replication in method_results.reps[method_results.status == FAILED][:1].tolist():
                where = f"replication {replication} of {cell_name(self.manifest.cells[cell])}"
                line = f"Here {method_results.method} failed in {where}: {method_results.messages[replication]}"
                self.failures.setdefault(method_results.method, line)
        for name, seen in PiecePart.of(frozenset(), report.method_results).observed_shapes.items():
            self.observed_shapes[cell][methods.index(name)] += seen
        measured, (position, so_far) = tally.mean_seconds(cell), self._step_in_hand
        if not np.isnan(measured[[True, *runs]]).any():
            self.cells_timed += 1
        elif position and not (so_far <= 2 * self.seconds[:, position.step]).any():
            self.was_cut_short = True
            measured[position.step] = so_far
        self.seconds[cell] = np.where(np.isnan(self.seconds[cell]), measured, self.seconds[cell])

    def _watch(self, position: StepPosition | None, seconds: float) -> None:
        self._step_in_hand = position, seconds
