"""A run from start to end: find what a store lacks, have it computed, and compact the store.

This implements `mcsim run` and `mcsim.run`. A `Journal` first saves the results in small files
(pieces). Compaction then moves them into the store's zarr arrays.

In a Slurm array, each array task is a separate run that computes one share of the replications. The
last array task to finish compacts the store.

docs/glossary.md defines experiment, store, revision, piece, compaction, array task and share.
"""

import errno
import random
import threading
import time
import warnings
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from mcsim.common.progress import Progress, format_count, format_duration
from mcsim.driver import problems
from mcsim.driver.backlog import Backlog, ReadDepth
from mcsim.driver.checks import messages
from mcsim.driver.checks.run_checks import RunChecks, StoredResultsDiffer
from mcsim.driver.new_factors import describe_new_factors
from mcsim.driver.preparation.stored import keep_prepared
from mcsim.driver.result_checker import ResultChecker
from mcsim.driver.run.clusters import ClusterStarter
from mcsim.driver.run.monitor import RunMonitor
from mcsim.driver.run.replacing import reps_to_compute
from mcsim.driver.store_plan import plan_store
from mcsim.engine.cluster.worker_source import WorkerSource
from mcsim.engine.store import run_notes
from mcsim.engine.store.compaction import compact
from mcsim.engine.store.damage import repairable_files
from mcsim.engine.store.findings import Finding
from mcsim.engine.store.journal import Journal
from mcsim.engine.store.location import check_store_path
from mcsim.engine.store.manifest import root_attributes
from mcsim.engine.store.pieces import WHOLE_RUN, Share, list_pieces
from mcsim.engine.store.revisions import (
    RerunRequest,
    Revision,
    is_registered,
    superseded_error,
)
from mcsim.engine.store.store import Store, describe_damage, store_exists
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.errors import InputError, RunError, Stopped
from mcsim.experiment.checked import CheckedExperiment

if TYPE_CHECKING:
    from mcsim.driver.preparation.on_workers import Preparer
    from mcsim.driver.run.loop import RunLoop

MESSAGES_AT_END = 3  # how many distinct failures and warnings are shown when a run ends


class Run:
    """One run of an experiment into the store at `path`. Call `execute` to carry it out.

    `share` is (i, n) for array task i of n, and None for a run that does all the work. Setting
    `stop` makes the run save what it has, and raise `Stopped`. `job` is the Slurm job with which
    the run began.
    """

    def __init__(
        self,
        experiment: CheckedExperiment,
        path: Path,
        source: WorkerSource,
        progress: Progress,
        request: RerunRequest,
        share: Share | None = None,
        stop: threading.Event | None = None,
        job: str | None = None,
    ) -> None:
        self.path = path
        self.progress = progress
        self.share = share or WHOLE_RUN
        self._experiment = experiment
        self._worker_source = source
        self._request = request
        self._stop = stop or threading.Event()
        self._array_task = share[0] if share else None
        self._start_cluster = ClusterStarter(source, path, job, self.share[0])
        self._loops: list[RunLoop | Preparer] = []  # one for each time that workers were started
        self._compaction_has_written = False
        # Until its revision is saved, a run has neither added to the store nor discarded anything.
        self.has_changed_store = False

    @property
    def has_advanced(self) -> bool:
        """Whether the run has saved any results, or made progress with the compaction."""
        return self._compaction_has_written or any(loop.has_saved for loop in self._loops)

    @property
    def queued_seconds(self) -> float:
        """How long the run had no workers, because their Slurm jobs were waiting."""
        return sum(loop.queued_seconds for loop in self._loops)

    def execute(self) -> None:
        """Run until nothing is missing, and tell the user the outcome."""
        started = time.monotonic()
        try:
            check_store_path(self.path)
            if store_exists(self.path):
                # This raises if the path is not a store, before the lock is put beside it.
                root_attributes(self.path)
            with (
                run_notes.lock_run(self.path, shared=self._array_task is not None),
                self._start_cluster,
            ):
                try:
                    backlog = self._plan_and_complete([])
                except StoredResultsDiffer as difference:
                    if not self._request.recompute:
                        raise
                    self.progress.log(messages.recomputing(difference.findings))
                    backlog = self._plan_and_complete(difference.findings)
        except OSError as error:
            raise _with_remedy(error, self.path) from None
        for line in self._outcome_lines(backlog, time.monotonic() - started):
            self.progress.log(line)

    def _plan_and_complete(self, new_findings: list[Finding]) -> Backlog:
        """Choose the revision, and complete the store under it. Return the last backlog."""
        store = plan_store(self._experiment, self.path, self._request, self.share, new_findings)
        if self._experiment.unprepared:
            self._prepare_cells(store.revision)
            store = plan_store(self._experiment, self.path, self._request, self.share, new_findings)
        if not new_findings:  # otherwise this is the second plan of the run
            self._point_out_likely_mistakes()
        if notice := describe_new_factors(store):
            self.progress.log(notice)
        reps = None  # an array task takes its share of all replications that the store has room for
        if self._array_task is None:
            reps = reps_to_compute(self._experiment, store, self.progress.log)
        with (
            closing(RunMonitor(self.path, self._array_task, self.progress)) as monitor,
            closing(Journal(self.path, store.revision, self.share)) as journal,
        ):
            backlog = Backlog(store, reps, self.share, ReadDepth.VALUES)
            checks = RunChecks(backlog, self._request, self.progress.log)
            if self._request.keep and self._experiment.prepare:
                journal.open()  # the revision records the choice, so it must be saved first
                journal.flush()
                keep_prepared(self._experiment, self.path, self._request)
            try:
                if not backlog.remaining:
                    checks.check_here(lambda: self._pack(store), self._worker_source.is_local)
                backlog = self._complete_store(backlog, reps, checks, journal, monitor)
            finally:
                self.has_changed_store |= journal.is_open
                with suppress(OSError, RunError):  # it must not hide the error that ends the run
                    journal.flush()
                    checks.recorder.save(is_revision_saved=journal.is_open)
        checks.warn_if_not_reproducible()
        return backlog

    def _point_out_likely_mistakes(self) -> None:
        for location in self._experiment.unused_names().values():
            message = f"{location}: no function or expression uses it. Check its spelling"
            warnings.warn(message, stacklevel=1)
        has_own_value = "replication" in self._experiment.spec.parameters
        if "replication" in self._experiment.defaults() and not has_own_value:
            self.progress.log(
                "A function has a default for its argument `replication`, and keeps it. To get the "
                "replication's number, remove the default."
            )

    def _prepare_cells(self, provisional: Revision) -> None:
        """Have workers run the experiment's `prepare` in the cells that lack its values."""
        from mcsim.driver.preparation.on_workers import Preparer  # it imports Dask

        preparer = Preparer(self._experiment, self.path, self._request, provisional, self.share)
        self._loops.append(preparer)
        with closing(RunMonitor(self.path, self._array_task, self.progress)) as monitor:
            preparer.run(self._start_cluster, monitor, self._stop)

    def _complete_store(
        self,
        backlog: Backlog,
        reps: list[int] | None,
        checks: RunChecks,
        journal: Journal,
        monitor: RunMonitor,
    ) -> Backlog:
        """Compute and compact until nothing is missing, and return the last backlog.

        One round is usually enough. Another follows if the store still lacks results after the
        compaction, as it does when a file turns out to be damaged.
        """
        store = backlog.store
        checker = ResultChecker(backlog, self.progress.log)
        while True:
            if backlog.remaining:
                self._compute(checker, checks, journal, monitor)
            elif self._has_nothing_to_write(store):
                checks.finish(whole_store=None)
                break
            journal.open()  # this saves the revision, even if there was nothing to compute
            journal.flush()
            if not self._other_shares_are_done(store, reps):
                checks.finish(whole_store=None)
                return backlog  # a later array task will compact the store
            compact(self.path, lambda has_written: self._during_compaction(monitor, has_written))
            store = Store(self.path, store.revision)
            backlog = Backlog(store, reps, self.share)
            if not backlog.remaining:
                checks.finish(whole_store=store if self.share != WHOLE_RUN else None)
                break
            if store.latest.number > store.revision.number:
                raise superseded_error(self.path)
            checker = ResultChecker(backlog, self.progress.log)
        checker.check_complete_store(self._experiment, store.manifest)
        return backlog

    def _pack(self, store: Store) -> PackedStudy:
        return self._experiment.packed(store.manifest.grid, store.manifest.methods)

    def _has_nothing_to_write(self, store: Store) -> bool:
        """Return whether the store is intact and compacted, and records this run's revision."""
        if damaged := repairable_files(store, reads_all=self._array_task is None):
            self.progress.log(f"Found {describe_damage(damaged)}. They are repaired or removed.")
            return False
        is_compacted = store.is_compacted and not list_pieces(self.path)
        return is_compacted and is_registered(self.path, store.revision)

    def _compute(
        self, checker: ResultChecker, checks: RunChecks, journal: Journal, monitor: RunMonitor
    ) -> None:
        """Start workers, and have them compute the missing replications in `checker.backlog`."""
        from mcsim.driver.run.loop import RunLoop  # Dask is imported only if there is work

        backlog = checker.backlog
        store = backlog.store
        log = self.progress.log
        if store.damaged:
            log(f"Found {store.damage_report()}. They are computed again.")
        # If the study is known to work, even failures are worth saving.
        if checker.has_successes and checks.may_save:
            journal.open()
        loop = RunLoop(self._experiment, checker, checks, journal, monitor)
        self._loops.append(loop)

        study = self._pack(store)
        # In a run to a precision the backlog may grow, up to each cell's cap on its replications.
        max_workers = int(backlog.caps.sum()) if backlog.precision else backlog.remaining
        with self._start_cluster(study, max_workers, monitor) as cluster:
            loop.run(cluster, self._stop)
            journal.flush()

    def _other_shares_are_done(self, store: Store, reps: list[int] | None) -> bool:
        """Return whether all other array tasks have finished, so that this one must compact.

        Only the last array task reads every share. The others stop at the first unfinished share.
        To find one quickly, each tries the share after its own first, and the rest in random order.
        """
        array_task, array_size = self.share
        others = [(array_task + offset) % array_size for offset in range(1, array_size)]
        shuffled = random.Random(array_task).sample(others[1:], len(others[1:]))
        for other in others[:1] + shuffled:
            share = other, array_size
            if Backlog(Store(self.path, store.revision, share), reps, share).remaining:
                return False
        return True

    def _during_compaction(self, monitor: RunMonitor, has_written: bool) -> None:
        """Show that the run is alive, and stop it if asked. `compact` calls this as it works."""
        if has_written:
            self._compaction_has_written = True
        monitor.heartbeat_if_due()
        if self._stop.is_set():
            raise Stopped

    def _outcome_lines(self, backlog: Backlog, seconds: float) -> list[str]:
        """Say how much is done, what failed or warned, and what the run left out."""
        array_task, array_size = self.share
        subject = str(self.path)
        if self._array_task is not None:
            subject += f", share {array_task}/{array_size}"
        count = format_count(backlog.done.sum(), "replication")
        when = f"in {format_duration(seconds)}" if self._loops else "already"
        lines = [f"{subject}: {count} done {when}."]

        failures = problems.list_messages(backlog.tally)
        methods = problems.count_by_method(backlog.tally)
        lines += problems.message_lines(str(self.path), failures, methods, MESSAGES_AT_END)
        if backlog.precision and array_size == 1:
            lines.append(_precision_line(backlog, backlog.precision.mcse))
        revision = backlog.store.revision
        lines += problems.left_out_lines(problems.list_left_out(revision))
        return lines + problems.outdated_lines(revision)


def _precision_line(backlog: Backlog, target_mcse: float) -> str:
    caps = backlog.caps[backlog.caps > 0]
    cap = f"the cap of {caps[0]:,}" if caps.min() == caps.max() else "their caps"
    precise_count = backlog.has_precision.sum()
    return (
        f"{format_count(precise_count, 'cell')} reached a standard error of {target_mcse:g}, and "
        f"{len(caps) - precise_count} stopped at {cap}."
    )


def _with_remedy(error: OSError, path: Path) -> Exception:
    """Turn an error from the operating system into one that says what to do, if that is known."""
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return RunError(
            f"{path}: {error.strerror}. What was saved is intact: free some space, and run the "
            "same command again"
        )
    if error.errno == errno.EMFILE:
        return RunError(f"{error.strerror}. Raise the limit with `ulimit -n`, or use fewer workers")
    if error.filename:
        return InputError(f"{error.filename}: {error.strerror}. Choose an --out that you can write")
    return error
