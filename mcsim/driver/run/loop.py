"""The main loop of a run: send out tasks, check their results, and save them.

A `Task` is some replications of one cell, and the `Backlog` queues those that are still missing:

    tasks go out:       Backlog → TaskPlanner → Dispatcher → a worker
    results come back:  a worker → Dispatcher → ResultChecker → Journal → the store

The journal writes nothing until it is opened, and opening it creates the store. A study with a typo
should leave no store behind, so the loop calls `journal.open()`, which is idempotent, only:

- at the first success, which is the usual case;
- when results must be read back from the store;
- when this run has only failures, but another job of its Slurm array has had a success.

The journal also stays closed until `RunChecks` has found that today's code gives the stored
results. The checks send a few tasks of their own, whose results are not saved.

docs/glossary.md defines study, store, cell, worker, summary and share.
"""

import threading
import time
from contextlib import suppress

from mcsim.driver.checks.run_checks import RunChecks
from mcsim.driver.label_check import check_labels
from mcsim.driver.result_checker import ResultChecker
from mcsim.driver.run.monitor import RunMonitor, short_cell_names
from mcsim.driver.run.planner import TaskPlanner
from mcsim.driver.run.provenance import ProvenanceRecorder
from mcsim.driver.summary_check import check_summaries
from mcsim.engine.cluster.dispatcher import FinishedTask
from mcsim.engine.cluster.worker_source import Cluster
from mcsim.engine.runner.tasks import Task
from mcsim.engine.store.journal import Journal
from mcsim.engine.store.pieces import WHOLE_RUN
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.errors import InputError, RunError, Stopped
from mcsim.experiment.checked import CheckedExperiment

STOP_GRACE_SECONDS = 10  # how long workers get to send what they have, once the run must stop
# Once workers have run this long, check the summaries, so that a mistake shows before the run ends.
EARLY_CHECK_SECONDS = 5
SLOW_START_SECONDS = 10  # after this long without a result, the user is told a likely reason


class RunLoop:
    """Sends the replications that a store lacks to a cluster, and hands the results to `journal`.

    The missing replications are in `checker.backlog`. The loop must update that object and not a
    copy, because the checker reads the counts of failures from it.
    """

    def __init__(
        self,
        experiment: CheckedExperiment,
        checker: ResultChecker,
        checks: RunChecks,
        journal: Journal,
        monitor: RunMonitor,
    ) -> None:
        self.queued_seconds = 0.0  # time without workers, because their Slurm jobs were waiting
        self._experiment = experiment
        self._checker = checker
        self._checks = checks
        self._journal = journal
        self._monitor = monitor
        self._backlog = checker.backlog
        self._store = checker.backlog.store
        self._planner = TaskPlanner(self._backlog)
        self._cell_names = short_cell_names(self._store.manifest)
        # The experiment's snapshot is its record of the study's files.
        self._provenance = ProvenanceRecorder(self._store, experiment.snapshot, journal)
        self._last_without_workers = time.monotonic()
        self._has_results = False
        self._has_checked_summaries = False
        self._has_explained_slow_start = False

    @property
    def has_saved(self) -> bool:
        """Whether this loop has given the store any results."""
        return self._has_results and self._journal.is_open

    @property
    def _seconds_with_workers(self) -> float:
        return time.monotonic() - self._last_without_workers

    def run(self, cluster: Cluster, stop: threading.Event) -> None:
        """Work until the backlog is finished. Raises `Stopped` once `stop` is set."""
        try:
            while self._backlog.remaining or self._backlog.cells_at_goal or self._checks.is_pending:
                if stop.is_set():
                    raise Stopped
                self._iterate(cluster)
        except (Stopped, KeyboardInterrupt):
            self._collect_partial_results(cluster)
            raise
        cluster.dispatcher.report_doubts()
        self._monitor.update(cluster, self._backlog, self._cell_names)

    def _iterate(self, cluster: Cluster) -> None:
        """Do one round: send tasks, collect the finished ones, and react to their results.

        Tasks are sent first, so that no worker is idle while `answers` waits for a result.
        """
        pool = cluster.pool
        started = time.monotonic()
        # In a run to a precision, see which cells need more replications. That check blocks on the
        # disk, so it is deferred until there is room for a task and nothing else to send.
        may_advance = not self._backlog.waiting.any() and self._checks.may_save
        if may_advance and self._backlog.cells_at_goal and cluster.dispatcher.has_room:
            self._save_and_refresh_store()
            self._backlog.advance_goals()
        self._advance_checks()
        cluster.dispatcher.send(lambda: self._next_task(pool.workers), self._cell_names)
        if not (self._backlog.remaining or self._checks.is_pending):  # nothing is in flight
            return

        self._journal.poll()
        self._monitor.update(cluster, self._backlog, self._cell_names)
        for finished in cluster.dispatcher.answers():
            if finished.task.is_recheck:
                self._handle_recheck(finished)
            else:
                self._handle_finished(finished)
        if not pool.workers:
            self._last_without_workers = time.monotonic()

        self._handle_total_failure()
        self._explain_slow_start()
        self._check_summaries_early()
        if cluster.autoscaler:
            cluster.autoscaler.want(max(self._planner.useful_workers, self._checks.is_pending))
            if cluster.autoscaler.workers.is_queued:
                self.queued_seconds += time.monotonic() - started

    def _advance_checks(self) -> None:
        """Let the checks do what is due, and save their findings once the journal is open."""
        self._checks.poll()
        self._monitor.set_checking(self._checks.is_checking_store)
        if self._checker.has_successes and self._checks.may_save:
            self._journal.open()
        if self._journal.is_open and self._checks.recorder.has_unsaved:
            self._journal.flush()  # this waits until the store and the revision exist
            self._checks.recorder.save(is_revision_saved=True)
            if self._backlog.remaining:  # otherwise the run warns, once the results are in place
                self._checks.warn_if_not_reproducible()

    def _next_task(self, workers: int) -> Task | None:
        """Return a task of the checks, or else of the backlog. None if there is none for now."""
        task = self._checks.next_task()
        must_pause = self._journal.is_full_and_closed and not self._checks.may_save
        if task is None and not must_pause:
            task = self._planner.next_task(workers, self._checker.cell_to_try_first)
        return task

    def _handle_recheck(self, finished: FinishedTask) -> None:
        """Pass the result of one of their own tasks to the checks."""
        self._provenance.record(finished.result)  # a runner reports each file only once
        self._checks.receive(finished.result)

    def _handle_finished(self, finished: FinishedTask) -> None:
        """Check, save and count the results of one task, in that order.

        The checker and the provenance recorder may raise, which keeps bad results out of the
        journal. The warnings come last, because they need the updated counts.
        """
        task = finished.task
        task_result = finished.result
        self._checker.check_and_record(task.cell, task_result)
        self._provenance.record(task_result)
        if self._checker.has_successes and self._checks.may_save:
            self._journal.open()
        cell_labels = self._store.manifest.cells[task.cell]
        self._journal.add(cell_key(cell_labels), task_result.method_results)
        self._planner.record_result(finished)
        if task_result.method_results:
            self._has_results = True
        self._checker.warn_of_failures(task.cell)
        self._checks.observe(task.cell, task_result)
        self._monitor.observe(task.cell, task_result)

    def _handle_total_failure(self) -> None:
        """If every result has failed, raise `RunError`, unless another share has a success."""
        if not self._journal.is_open and self._checks.may_save and self._checker.fails_everywhere:
            if not self._other_shares_have_successes():
                raise RunError(f"the study fails everywhere. {self._checker.describe_failure()}")
            self._journal.open()  # the study works, so these failures are results like any others

    def _other_shares_have_successes(self) -> bool:
        """Return whether this run is one job of a Slurm array, and another has saved a success."""
        if self._backlog.share == WHOLE_RUN:
            return False
        # Reopen the store, since `self._store` sees only the new results of this run's share.
        return Store(self._store.path, self._store.revision).manifest.layout.has_successes

    def _explain_slow_start(self) -> None:
        if self._has_results or self._has_explained_slow_start:
            return
        if self._seconds_with_workers > SLOW_START_SECONDS:
            self._has_explained_slow_start = True
            self._monitor.progress.log(
                "No result yet. Workers first import the study, and may have to compile code."
            )

    def _check_summaries_early(self) -> None:
        """Warn if a summary cannot be computed from the results, as when it misspells a name.

        The check is made once, and not before every cell has finished a replication.
        """
        if self._has_checked_summaries or self._seconds_with_workers <= EARLY_CHECK_SECONDS:
            return
        if self._journal.is_open and (self._backlog.done > 0).all():
            self._has_checked_summaries = True
            self._save_and_refresh_store()
            try:
                check_summaries(self._experiment, self._store.manifest)
                check_labels(self._experiment, self._store.manifest, has_run=True)
            except InputError as error:
                self._monitor.progress.log(
                    f"Warning: {error}\nThe run continues, since summaries can be corrected later."
                )

    def _save_and_refresh_store(self) -> None:
        """Write all results so far to disk, so that they can be read through `self._store`."""
        self._journal.open()
        self._journal.flush()
        self._store.refresh()

    def _collect_partial_results(self, cluster: Cluster) -> None:
        """Stop the running tasks, and wait briefly for the replications that they have finished."""
        pool = cluster.pool
        pool.request_stop()
        deadline = time.monotonic() + STOP_GRACE_SECONDS
        has_unsaved = self._has_results and not self._journal.is_open and self._checks.may_save
        if has_unsaved and self._other_shares_have_successes():
            self._journal.open()
        self._journal.flush()  # before the wait, in case the process is killed during it
        with suppress(RunError):
            while pool.in_flight and pool.workers and time.monotonic() < deadline:
                for finished in cluster.dispatcher.answers():
                    if not finished.task.is_recheck:
                        self._handle_finished(finished)
