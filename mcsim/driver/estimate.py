"""What a run would cost, from the store's own times or else from a few seconds of computing."""

import random
import threading
import time
from contextlib import closing
from dataclasses import replace

import numpy as np

from ..errors import RunError
from ..experiment.checked import CheckedExperiment
from ..progress import cost, counted
from ..runner.keeper import Keeper
from ..runner.tasks import Task
from ..runner.trail import Position
from ..store.pieces import Part
from ..store.store import Store
from ..study.grid import cell_name
from ..study.layout import Layout
from ..study.results import FAILED
from .backlog import Backlog
from .tally import Tally
from .vetting import Vetting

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
    amount = f"{hours} CPU hours ({cost(total)})" if total < 3600 else f"{hours} CPU hours"
    work = f"{amount} for {counted(missing[:, 0].sum(), 'replication')}"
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
    manifest = replace(probe.manifest, layout=Layout(probe.sightings))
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
        self.sightings = [[each[:] for each in row] for row in self.manifest.layout.sightings]
        self.failures: dict[str, str] = {}  # a line for each method that failed here
        self.cells_timed, self.was_cut_short = 0, False
        self._step_in_hand: tuple[Position | None, float] = None, 0.0

    def run(self, experiment: CheckedExperiment, cells: list[int]) -> None:
        """The ends of the grid come first, since they tend to be the cheapest and the dearest."""
        inner = random.Random(0).sample(cells[1:-1], len(cells[1:-1]))
        stop, vetting = threading.Event(), Vetting(self.backlog, lambda message: None)
        timer = threading.Timer(PROBE_SECONDS, stop.set)
        timer.start()
        try:
            study = experiment.packed(self.manifest.grid, self.manifest.methods)
            with closing(Keeper(study, stop)) as keeper:
                for cell in dict.fromkeys([cells[0], cells[-1], *inner]):
                    if not stop.is_set():
                        self._time(keeper, vetting, cell)
        finally:
            timer.cancel()
        if vetting.fails_everywhere:
            raise RunError(f"the study fails everywhere. {vetting.failure()}")

    def _time(self, keeper: Keeper, vetting: Vetting, cell: int) -> None:
        methods, tally = self.manifest.methods, Tally(self.manifest)
        runs = self.backlog.store.revision.runs(cell)
        reps = range(min(self.backlog.caps[cell], MAX_PROBED_REPS))
        task = Task(cell, reps, np.tile(runs, (len(reps), 1)), CELL_SECONDS)
        started, self._step_in_hand = time.monotonic(), (None, 0.0)
        report = keeper.run(task.part(slice(1)), self._watch)
        if len(reps) > 1 and time.monotonic() - started < PROBE_SECONDS / 2:
            warm = keeper.run(task.part(slice(1, None)), self._watch)  # the first call loads much
            report = warm if warm.outcomes else report
        vetting.look_at(cell, report)
        for outcomes in report.outcomes:
            tally.add(cell, outcomes)
            vetting.tally.add(cell, outcomes)
            for replication in outcomes.reps[outcomes.status == FAILED][:1].tolist():
                where = f"replication {replication} of {cell_name(self.manifest.cells[cell])}"
                line = f"Here {outcomes.method} failed in {where}: {outcomes.messages[replication]}"
                self.failures.setdefault(outcomes.method, line)
        for name, seen in Part.of(frozenset(), report.outcomes).sightings.items():
            self.sightings[cell][methods.index(name)] += seen
        measured, (position, so_far) = tally.mean_seconds(cell), self._step_in_hand
        if not np.isnan(measured[[True, *runs]]).any():
            self.cells_timed += 1
        elif position and not (so_far <= 2 * self.seconds[:, position.step]).any():
            self.was_cut_short = True
            measured[position.step] = so_far
        self.seconds[cell] = np.where(np.isnan(self.seconds[cell]), measured, self.seconds[cell])

    def _watch(self, position: Position | None, seconds: float) -> None:
        self._step_in_hand = position, seconds
