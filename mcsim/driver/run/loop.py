"""The loop of a run: deal out tasks, look at each answer, and save it."""

import functools
import itertools
import threading
import time
from contextlib import suppress

from mcsim.driver.run.checker import ResultChecker, check_summaries
from mcsim.driver.run.monitor import RunMonitor, cell_labels
from mcsim.driver.run.planner import TaskPlanner
from mcsim.driver.run.provenance import Provenance
from mcsim.engine.cluster.pool import FinishedTask
from mcsim.engine.cluster.slurm import current_job
from mcsim.engine.cluster.worker_source import Cluster
from mcsim.engine.store.journal import Journal
from mcsim.engine.store.pieces import WHOLE_RUN
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.errors import InputError, RunError, Stopped
from mcsim.experiment.checked import CheckedExperiment

CALL_IN_SECONDS = 10  # how long workers get to hand in what they have, once the run must stop
EARLY_CHECK_SECONDS = 5
FIRST_RESULT_SECONDS = 10


class RunLoop:
    """Works off one backlog. Nothing is saved before a first success, so a typo leaves no store."""

    def __init__(
        self,
        experiment: CheckedExperiment,
        checker: ResultChecker,
        journal: Journal,
        monitor: RunMonitor,
    ) -> None:
        self.experiment, self.checker = experiment, checker
        self.journal, self.monitor = journal, monitor
        self.backlog, self.store = checker.backlog, checker.backlog.store
        self.planner, self.labels = TaskPlanner(self.backlog), cell_labels(self.store.manifest)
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
            if cluster.autoscaler:
                cluster.autoscaler.will_return = stop.is_set() and current_job() is not None
            self._call_in(cluster)
            raise
        self.monitor.update(cluster, self.backlog, self.labels)

    def _turn(self, cluster: Cluster) -> None:
        pool, began = cluster.pool, time.monotonic()
        if pool.room and not self.backlog.waiting.any() and self.backlog.to_judge:
            self._refresh()
            self.backlog.judge()
        deal = functools.partial(self.planner.next_task, pool.workers, self.checker.suspect_cell)
        if tasks := list(itertools.islice(iter(deal, None), pool.room)):
            pool.submit(tasks, self.labels)
        if not self.backlog.left:
            return
        self.journal.poll()
        self.monitor.update(cluster, self.backlog, self.labels)
        for answer in pool.answers():
            self._take(answer)
        if not pool.workers:
            self._started = time.monotonic()
        self._stop_if_all_fails()
        self._explain_a_long_start()
        self._check_summaries_early()
        if cluster.autoscaler:
            cluster.autoscaler.want(self.planner.useful_workers)
            if cluster.autoscaler.workers.is_queued:
                self.queued_seconds += time.monotonic() - began

    def _take(self, answer: FinishedTask) -> None:
        task, report = answer.task, answer.report or self.planner.lose(answer.task)
        if report is None:
            return
        self.checker.look_at(task.cell, report)
        self._provenance.take(report)
        if self.checker.has_successes:
            self.journal.open()
        self.journal.add(cell_key(self.store.manifest.cells[task.cell]), report.method_results)
        self.planner.settle(task, report)
        self._has_answers |= bool(report.method_results)
        self.checker.comment(task.cell)

    def _stop_if_all_fails(self) -> None:
        if not self.journal.is_open and self.checker.fails_everywhere:
            if not self._others_succeed():
                raise RunError(f"the study fails everywhere. {self.checker.failure()}")
            self.journal.open()

    def _explain_a_long_start(self) -> None:
        if self._waited > FIRST_RESULT_SECONDS and not (self._has_answers or self._has_explained):
            self._has_explained = True
            self.monitor.progress.log(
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
                self.monitor.progress.log(
                    f"Warning: {error}\nThe run goes on, since summaries can be corrected later."
                )

    def _others_succeed(self) -> bool:
        """The other tasks of an array."""
        if self.backlog.share == WHOLE_RUN:
            return False
        return Store(self.store.path, self.store.revision).manifest.layout.has_successes

    def _refresh(self) -> None:
        self.journal.open()
        self.journal.flush()
        self.store.refresh()

    def _call_in(self, cluster: Cluster) -> None:
        cluster.pool.request_stop()
        deadline = time.monotonic() + CALL_IN_SECONDS
        if self._has_answers and not self.journal.is_open and self._others_succeed():
            self.journal.open()
        self.journal.flush()
        with suppress(RunError):
            while cluster.pool.in_flight and cluster.pool.workers and time.monotonic() < deadline:
                for answer in cluster.pool.answers():
                    if answer.report:
                        self._take(answer)
