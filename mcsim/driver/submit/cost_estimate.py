"""Estimate a run's CPU hours and its store's size, for `mcsim submit --dry-run`.

The estimate needs the mean time of each step in each cell. Step 0 is the simulation, and step m + 1
is method m. The store may have some of these times already. The other cells are timed in a *trial*:
a few seconds of computing on this machine, whose results are not saved.

docs/glossary.md defines store, cell, step and replication.
"""

import random
import threading
import time
from contextlib import closing
from dataclasses import replace

import numpy as np

from mcsim.common.progress import format_count, format_short_duration
from mcsim.driver.backlog import Backlog
from mcsim.driver.result_checker import ResultChecker
from mcsim.driver.tally import Tally
from mcsim.engine.runner.progress_log import StepPosition
from mcsim.engine.runner.supervisor import RunnerSupervisor
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.store.pieces import PiecePart
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_name
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.study.results import FAILED, MethodResults
from mcsim.errors import RunError
from mcsim.experiment.checked import CheckedExperiment

TRIAL_SECONDS = 8  # for all cells together, and short because this runs on a login node
SECONDS_PER_CELL = 0.1  # after this time, the trial starts no further replication in the cell
MAX_REPS_PER_CELL = 200
MIN_BOUND_SECONDS = 36  # a lower bound under 0.01 CPU hours is not shown

_ADVICE = "For a better estimate, submit with --reps 2 first: the store keeps the times."


def estimate_lines(experiment: CheckedExperiment, store: Store) -> list[str]:
    """Return lines on the run's CPU time, the store's size, and any failures in the trial."""
    if experiment.unprepared:  # a trial would have to wait for `prepare`, which may be slow
        cells = format_count(len(experiment.unprepared), "cell")
        return [f"The CPU hours are unknown, since prepare has yet to run in {cells}.", _ADVICE]
    backlog = Backlog(store, experiment.reps_in(store.manifest.grid))
    costs = _CostSurvey(backlog)
    missing = _count_missing_steps(backlog)
    needs_time = np.isnan(costs.seconds) & (missing > 0)
    untimed_cells = np.flatnonzero(needs_time.any(axis=1)).tolist()
    if untimed_cells:
        costs.run_trial(experiment, untimed_cells)
    time_lines = _time_lines(costs, missing, len(untimed_cells))
    return [*time_lines, _size_line(costs), *costs.failure_lines.values()]


def _count_missing_steps(backlog: Backlog) -> np.ndarray:
    """Return, by cell and step, how often the step must still run to reach the cell's cap.

    The cap is the most replications that a cell may get. A run to a precision may stop it sooner.
    """
    by_method = np.maximum(backlog.caps[:, None] - backlog.tally.counts.sum(axis=2), 0)
    by_method *= [backlog.store.revision.runs(cell) for cell in range(len(by_method))]
    simulations = by_method.max(axis=1)  # one simulation serves all methods of a replication
    missing = np.column_stack([simulations, by_method])
    if not backlog.remaining:
        missing[:] = 0
    return missing


class _CostSurvey:
    """What is known of each step's time and results: from the store, and then from a trial."""

    def __init__(self, backlog: Backlog) -> None:
        self.backlog = backlog
        self.manifest = backlog.store.manifest
        cells = range(len(self.manifest.cells))
        # The mean time by cell and step, or NaN where it is unknown.
        self.seconds = np.array([backlog.tally.mean_seconds(cell) for cell in cells])
        self.observed_shapes = [  # by cell and method. A copy, since the trial adds to it
            [observed[:] for observed in row] for row in self.manifest.layout.observed_shapes
        ]
        self.failure_lines: dict[str, str] = {}  # by method, its first failure in the trial
        self.timed_cell_count = 0  # the cells in which the trial has timed every step
        self.was_cut_short = False  # whether a time in `seconds` is only a lower bound
        # The step that the supervisor last reported as running, and how long it had run by then.
        self._running_step: StepPosition | None = None
        self._running_seconds = 0.0

    def run_trial(self, experiment: CheckedExperiment, cells: list[int]) -> None:
        """Time as many `cells` as `TRIAL_SECONDS` allow. Raises `RunError` if nothing succeeds."""
        # The ends of the grid come first, since they tend to be the cheapest and the costliest.
        inner_cells = random.Random(0).sample(cells[1:-1], len(cells[1:-1]))
        ordered_cells = dict.fromkeys([cells[0], cells[-1], *inner_cells])
        checker = ResultChecker(self.backlog, log=lambda message: None)
        stop = threading.Event()
        timer = threading.Timer(TRIAL_SECONDS, stop.set)
        timer.start()
        try:
            study = experiment.packed(self.manifest.grid, self.manifest.methods)
            with closing(RunnerSupervisor(study, stop)) as supervisor:
                for cell in ordered_cells:
                    if stop.is_set():
                        break
                    task_result = self._run_cell(supervisor, cell)
                    checker.check_and_record(cell, task_result)
                    self._record_results(cell, task_result.method_results)
                    self._record_times(cell, task_result.method_results)
        finally:
            timer.cancel()
        if checker.fails_everywhere:
            raise RunError(f"the study fails everywhere. {checker.describe_failure()}")

    def _run_cell(self, supervisor: RunnerSupervisor, cell: int) -> TaskResult:
        """Run a cell's first replication and then, if there is time, some more.

        The first replication's time includes loading code, so its result is only a fallback.
        """
        reps = range(min(self.backlog.caps[cell], MAX_REPS_PER_CELL))
        todo = np.tile(self.backlog.store.revision.runs(cell), (len(reps), 1))
        task = Task(cell, reps, todo, SECONDS_PER_CELL)
        started = time.monotonic()
        self._note_running_step(None, 0.0)
        first = supervisor.run(task.part(slice(1)), self._note_running_step)
        if len(reps) > 1 and time.monotonic() - started < TRIAL_SECONDS / 2:
            later = supervisor.run(task.part(slice(1, None)), self._note_running_step)
            if later.method_results:
                return later
        return first

    def _note_running_step(self, position: StepPosition | None, seconds: float) -> None:
        self._running_step = position
        self._running_seconds = seconds

    def _record_results(self, cell: int, method_results: list[MethodResults]) -> None:
        """Record the failures and shapes of a cell's results. This also adds to `backlog.tally`."""
        for results in method_results:
            self.backlog.tally.add(cell, results)  # `ResultChecker` reads the failures there
            failed_reps = results.reps[results.status == FAILED].tolist()
            if failed_reps:
                where = f"replication {failed_reps[0]} of {cell_name(self.manifest.cells[cell])}"
                line = (
                    f"Here {results.method} failed in {where}: {results.messages[failed_reps[0]]}"
                )
                self.failure_lines.setdefault(results.method, line)
        # A `PiecePart` is built only to derive the shapes, so an empty key can stand for its cell.
        for method, observed in PiecePart.of(frozenset(), method_results).observed_shapes.items():
            self.observed_shapes[cell][self.manifest.methods.index(method)] += observed

    def _record_times(self, cell: int, method_results: list[MethodResults]) -> None:
        """Fill in those times of a cell's steps that the store does not have."""
        tally = Tally(self.manifest)
        for results in method_results:
            tally.add(cell, results)
        measured = tally.mean_seconds(cell)
        is_wanted = [True, *self.backlog.store.revision.runs(cell)]  # by step
        if not np.isnan(measured[is_wanted]).any():
            self.timed_cell_count += 1
        elif self._running_step:
            # The trial ended during this step. Its time so far serves as a lower bound, unless the
            # step is known to take at least half as long in some cell. An unknown time is NaN,
            # for which the comparison is false.
            step = self._running_step.step
            if not (self._running_seconds <= 2 * self.seconds[:, step]).any():
                self.was_cut_short = True
                measured[step] = self._running_seconds
        self.seconds[cell] = np.where(np.isnan(self.seconds[cell]), measured, self.seconds[cell])


def _time_lines(costs: _CostSurvey, missing: np.ndarray, untimed_count: int) -> list[str]:
    """State the CPU hours, and what the estimate is based on.

    `missing` is from `_count_missing_steps`. `untimed_count` is how many cells needed the trial.
    """
    if not missing.any():
        return ["Nothing is left to compute."]
    # A step that was not timed in a cell is taken to cost its mean over the other cells.
    is_timed = ~np.isnan(costs.seconds)
    means = np.nansum(costs.seconds, axis=0) / np.maximum(is_timed.sum(axis=0), 1)
    seconds = float((np.where(is_timed, costs.seconds, means) * missing).sum())

    work = f"{_format_cpu_hours(seconds)} for {format_count(missing[:, 0].sum(), 'replication')}"
    if costs.backlog.precision:
        work += ", if every cell ran to the cap"
    if not untimed_count:
        return [f"About {work}, by the times in the store."]

    if costs.was_cut_short or not costs.timed_cell_count:
        bound = f"At least {work}" if seconds >= MIN_BOUND_SECONDS else "The CPU hours are unknown"
        why = f"a replication, or compiling for it, was unfinished after {TRIAL_SECONDS} s here"
        return [f"{bound}: {why}.", _ADVICE]
    cells = f"{costs.timed_cell_count} of {untimed_count} cells"
    line = f"About {work}, from a short trial here in {cells}."
    return [line] if costs.timed_cell_count == untimed_count else [line, _ADVICE]


def _format_cpu_hours(seconds: float) -> str:
    """Write a time in hours, to two significant digits. Below an hour, add a smaller unit."""
    rounded = float(f"{seconds / 3600:.2g}")
    hours = f"{rounded:,.12f}".rstrip("0").rstrip(".")
    if seconds < 3600:
        return f"{hours} CPU hours ({format_short_duration(seconds)})"
    return f"{hours} CPU hours"


def _size_line(costs: _CostSurvey) -> str:
    manifest = replace(costs.manifest, layout=ResultLayout(costs.observed_shapes))
    if not manifest.layout.has_successes:
        return "The store's size is unknown until a replication has succeeded."
    manifest = replace(manifest, block=manifest.best_block)
    archived_files = costs.backlog.store.revision.snapshot.files.values()
    copy_count = sum(file.content is not None for file in archived_files)
    file_count = manifest.files + copy_count + 1  # the last one records the peak memory
    return (
        f"The store: {manifest.blocks:,} blocks of {manifest.block:,} replications, "
        f"{file_count:,} files, and {manifest.nbytes:,} bytes before compression."
    )
