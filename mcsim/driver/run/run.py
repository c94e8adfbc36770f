"""A run from start to end: find what is missing, have it computed, and fold it into the arrays."""

import errno
import random
import threading
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from mcsim.common.progress import Progress, format_count, format_duration
from mcsim.driver.backlog import Backlog, ReadDepth
from mcsim.driver.prepare_store import prepare_store
from mcsim.driver.run.checker import ResultChecker
from mcsim.driver.run.monitor import RunMonitor
from mcsim.driver.status.text import outcome_lines
from mcsim.engine.cluster.worker_source import WorkerSource
from mcsim.engine.store import run_notes
from mcsim.engine.store.compaction import compact
from mcsim.engine.store.journal import Journal
from mcsim.engine.store.manifest import root_attributes
from mcsim.engine.store.pieces import WHOLE_RUN, Share, list_pieces
from mcsim.engine.store.revisions import RerunRequest, is_registered, superseded_error
from mcsim.engine.store.store import Store, store_exists
from mcsim.errors import InputError, RunError, Stopped
from mcsim.experiment.checked import CheckedExperiment

if TYPE_CHECKING:
    from mcsim.driver.run.loop import RunLoop


class Run:
    """`share` is (i, n) for task i of an array of n. Setting `stop` ends the run with `Stopped`."""

    def __init__(
        self,
        experiment: CheckedExperiment,
        path: Path,
        source: WorkerSource,
        progress: Progress,
        request: RerunRequest,
        share: Share | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        self.experiment, self.path, self.source, self.progress = experiment, path, source, progress
        self.request, self.stop = request, stop or threading.Event()
        self.share, self.task = share or WHOLE_RUN, share[0] if share else None
        self.computations: list[RunLoop] = []
        self._has_folded = False

    @property
    def has_advanced(self) -> bool:
        return self._has_folded or any(each.has_saved for each in self.computations)

    @property
    def queued_seconds(self) -> float:
        """How long it had no workers, because their jobs were waiting."""
        return sum(each.queued_seconds for each in self.computations)

    def finish(self) -> None:
        """Run until nothing is missing."""
        self.experiment.warn_of_unused_names()
        started = time.monotonic()
        try:
            if store_exists(self.path):  # before anything is put beside what may be no store
                root_attributes(self.path)
            with run_notes.lock_run(self.path, shared=self.task is not None):
                store = prepare_store(self.experiment, self.path, self.request, self.share)
                with closing(RunMonitor(self.path, self.task, self.progress)) as monitor:
                    backlog = self._complete(store, monitor)
        except OSError as error:
            raise _explained(error, self.path) from None
        took = (
            f" in {format_duration(time.monotonic() - started)}"
            if self.computations
            else " already"
        )
        whose = (
            self.path if self.task is None else f"{self.path}, share {self.task}/{self.share[1]}"
        )
        self.progress.log(f"{whose}: {format_count(backlog.done.sum(), 'replication')} done{took}.")
        for line in outcome_lines(backlog):
            self.progress.log(line)

    def _complete(self, store: Store, monitor: RunMonitor) -> Backlog:
        reps = self.experiment.reps_in(store.manifest.grid) if self.task is None else None
        backlog = Backlog(store, reps, self.share, ReadDepth.VALUES)
        checker = ResultChecker(backlog, self.progress.log)
        with closing(Journal(self.path, store.revision, self.share)) as journal:
            while True:
                if backlog.left:
                    self._compute(checker, journal, monitor)
                elif self._is_settled(store):
                    break
                journal.open()
                journal.flush()
                if not self._others_are_done(store, reps):
                    return backlog
                compact(self.path, lambda has_written: self._between_steps(monitor, has_written))
                store = Store(self.path, store.revision)
                backlog = Backlog(store, reps, self.share)
                if not backlog.left:
                    break
                if store.latest.number > store.revision.number:
                    raise superseded_error(self.path)
                checker = ResultChecker(backlog, self.progress.log)
        checker.check_all(self.experiment, store.manifest)
        return backlog

    def _is_settled(self, store: Store) -> bool:
        is_compacted = store.is_compacted and not list_pieces(self.path)
        return is_compacted and is_registered(self.path, store.revision)

    def _compute(self, checker: ResultChecker, journal: Journal, monitor: RunMonitor) -> None:
        from mcsim.driver.run.loop import RunLoop  # Dask is imported only if there is work

        store, log = checker.backlog.store, self.progress.log
        if store.damaged:
            log(f"Found {store.damage_report()}. They are computed again.")
        if checker.has_successes:
            journal.open()
        computation = RunLoop(self.experiment, checker, journal, monitor)
        self.computations.append(computation)
        study = self.experiment.packed(store.manifest.grid, store.manifest.methods)
        backlog, folder = checker.backlog, run_notes.run_folder(self.path)
        most = int(backlog.caps.sum()) if backlog.precision else backlog.left
        with self.source.start(study, self.path, folder, most, log) as cluster:
            monitor.announce(cluster)
            computation.run(cluster, self.stop)
            journal.flush()
        if checker.sameness.is_suspect:
            log(
                "All replications gave the same results. If a function sets a seed of its own, "
                "remove that, and draw from its argument `rng`."
            )

    def _others_are_done(self, store: Store, reps: list[int] | None) -> bool:
        """The last task of an array folds. The others soon meet a share that is unfinished."""
        task, tasks = self.share
        others = [(task + step) % tasks for step in range(1, tasks)]
        others[1:] = random.Random(task).sample(others[1:], len(others[1:]))
        shares = [(other, tasks) for other in others]
        return not any(Backlog(Store(self.path, store.revision, s), reps, s).left for s in shares)

    def _between_steps(self, monitor: RunMonitor, has_written: bool) -> None:
        self._has_folded |= has_written
        monitor.beat()
        if self.stop.is_set():
            raise Stopped


def _explained(error: OSError, path: Path) -> Exception:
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
