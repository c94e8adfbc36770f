"""The loop of a run: deal out tasks, look at each answer, and save it."""

import functools
import itertools
import threading
import time
from contextlib import suppress

from ..cluster.pool import Answer
from ..cluster.slurm import current_job
from ..cluster.source import Cluster
from ..errors import InputError, RunError, Stopped
from ..experiment.checked import CheckedExperiment
from ..store.journal import Journal
from ..store.pieces import WHOLE
from ..store.store import Store
from ..study.grid import cell_key
from .dealer import Dealer
from .provenance import Provenance
from .reporting import Reporter, cell_labels
from .vetting import Vetting, check_summaries

CALL_IN_SECONDS = 10  # how long workers get to hand in what they have, once the run must stop
EARLY_CHECK_SECONDS = 5
FIRST_RESULT_SECONDS = 10


class Computation:
    """Works off one backlog. Nothing is saved before a first success, so a typo leaves no store."""

    def __init__(
        self,
        experiment: CheckedExperiment,
        vetting: Vetting,
        journal: Journal,
        reporter: Reporter,
    ) -> None:
        self.experiment, self.vetting = experiment, vetting
        self.journal, self.reporter = journal, reporter
        self.backlog, self.store = vetting.backlog, vetting.backlog.store
        self.dealer, self.labels = Dealer(self.backlog), cell_labels(self.store.manifest)
        self.queued_seconds = 0.0
        self._provenance = Provenance(self.store, experiment.snapshot, journal)
        self._started = time.monotonic()
        self._has_answers = self._has_checked = self._has_explained = False

    @property
    def has_saved(self) -> bool:
        return self._has_answers and self.journal.is_open

    @property
    def _waited(self) -> float:
        """Seconds since there have been workers."""
        return time.monotonic() - self._started

    def run(self, cluster: Cluster, stop: threading.Event) -> None:
        try:
            while self.backlog.left or self.backlog.to_judge:
                if stop.is_set():
                    raise Stopped
                self._turn(cluster)
        except (Stopped, KeyboardInterrupt):
            if cluster.supply:
                cluster.supply.will_return = stop.is_set() and current_job() is not None
            self._call_in(cluster)
            raise
        self.reporter.update(cluster, self.backlog, self.labels)

    def _turn(self, cluster: Cluster) -> None:
        pool, began = cluster.pool, time.monotonic()
        if pool.room and not self.backlog.waiting.any() and self.backlog.to_judge:
            self._refresh()
            self.backlog.judge()
        deal = functools.partial(self.dealer.next_task, pool.workers, self.vetting.suspect_cell)
        if tasks := list(itertools.islice(iter(deal, None), pool.room)):
            pool.submit(tasks, self.labels)
        if not self.backlog.left:
            return
        self.journal.tend()
        self.reporter.update(cluster, self.backlog, self.labels)
        for answer in pool.answers():
            self._take(answer)
        if not pool.workers:
            self._started = time.monotonic()
        self._stop_if_all_fails()
        self._explain_a_long_start()
        self._check_summaries_early()
        if cluster.supply:
            cluster.supply.want(self.dealer.useful_workers)
            if cluster.supply.workers.is_queued:
                self.queued_seconds += time.monotonic() - began

    def _take(self, answer: Answer) -> None:
        task, report = answer.task, answer.report or self.dealer.lose(answer.task)
        if report is None:
            return
        self.vetting.look_at(task.cell, report)
        self._provenance.take(report)
        if self.vetting.has_successes:
            self.journal.open()
        self.journal.add(cell_key(self.store.manifest.cells[task.cell]), report.outcomes)
        self.dealer.settle(task, report)
        self._has_answers |= bool(report.outcomes)
        self.vetting.comment(task.cell)

    def _stop_if_all_fails(self) -> None:
        if not self.journal.is_open and self.vetting.fails_everywhere:
            if not self._others_succeed():
                raise RunError(f"the study fails everywhere. {self.vetting.failure()}")
            self.journal.open()

    def _explain_a_long_start(self) -> None:
        if self._waited > FIRST_RESULT_SECONDS and not (self._has_answers or self._has_explained):
            self._has_explained = True
            self.reporter.progress.say(
                "No result yet. The quantile solver, if needed, is compiled once on each machine."
            )

    def _check_summaries_early(self) -> None:
        is_under_way = self.journal.is_open and self.backlog.done.all()
        if self._waited > EARLY_CHECK_SECONDS and is_under_way and not self._has_checked:
            self._has_checked = True
            self._refresh()
            try:
                check_summaries(self.experiment, self.store.manifest)
            except InputError as error:
                self.reporter.progress.say(
                    f"Warning: {error}\nThe run goes on, since summaries can be corrected later."
                )

    def _others_succeed(self) -> bool:
        """The other tasks of an array."""
        if self.backlog.share == WHOLE:
            return False
        return Store(self.store.path, self.store.revision).manifest.layout.has_successes

    def _refresh(self) -> None:
        self.journal.open()
        self.journal.flush()
        self.store.refresh()

    def _call_in(self, cluster: Cluster) -> None:
        cluster.pool.call_in()
        deadline = time.monotonic() + CALL_IN_SECONDS
        if self._has_answers and not self.journal.is_open and self._others_succeed():
            self.journal.open()
        self.journal.flush()
        with suppress(RunError):
            while cluster.pool.in_flight and cluster.pool.workers and time.monotonic() < deadline:
                for answer in cluster.pool.answers():
                    if answer.report:
                        self._take(answer)
