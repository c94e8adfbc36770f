"""A run from start to end: find what is missing, have it computed, and fold it into the arrays."""

import errno
import random
import threading
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from ..cluster.source import WorkerSource
from ..errors import InputError, RunError, Stopped
from ..experiment.checked import CheckedExperiment
from ..progress import Progress, counted, duration
from ..store import runs
from ..store.folding import fold
from ..store.journal import Journal
from ..store.manifest import root_attributes
from ..store.pieces import WHOLE, Share, list_pieces
from ..store.revisions import Request, is_registered, superseded
from ..store.store import Store, is_there
from .backlog import Backlog, Reading
from .preparing import store_for
from .reporting import Reporter
from .status_text import outcome_lines
from .vetting import Vetting

if TYPE_CHECKING:
    from .computation import Computation


class Run:
    """`share` is (i, n) for task i of an array of n. Setting `stop` ends the run with `Stopped`."""

    def __init__(
        self,
        experiment: CheckedExperiment,
        path: Path,
        source: WorkerSource,
        progress: Progress,
        request: Request,
        share: Share | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        self.experiment, self.path, self.source, self.progress = experiment, path, source, progress
        self.request, self.stop = request, stop or threading.Event()
        self.share, self.task = share or WHOLE, share[0] if share else None
        self.computations: list[Computation] = []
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
            if is_there(self.path):  # before anything is put beside what may be no store
                root_attributes(self.path)
            with runs.claim(self.path, shared=self.task is not None):
                store = store_for(self.experiment, self.path, self.request, self.share)
                with closing(Reporter(self.path, self.task, self.progress)) as reporter:
                    backlog = self._complete(store, reporter)
        except OSError as error:
            raise _explained(error, self.path) from None
        took = f" in {duration(time.monotonic() - started)}" if self.computations else " already"
        whose = (
            self.path if self.task is None else f"{self.path}, share {self.task}/{self.share[1]}"
        )
        self.progress.say(f"{whose}: {counted(backlog.done.sum(), 'replication')} done{took}.")
        for line in outcome_lines(backlog):
            self.progress.say(line)

    def _complete(self, store: Store, reporter: Reporter) -> Backlog:
        reps = self.experiment.reps_in(store.manifest.grid) if self.task is None else None
        backlog = Backlog(store, reps, self.share, Reading.VALUES)
        vetting = Vetting(backlog, self.progress.say)
        with closing(Journal(self.path, store.revision, self.share)) as journal:
            while True:
                if backlog.left:
                    self._compute(vetting, journal, reporter)
                elif self._is_settled(store):
                    break
                journal.open()
                journal.flush()
                if not self._others_are_done(store, reps):
                    return backlog
                fold(self.path, lambda has_written: self._between_steps(reporter, has_written))
                store = Store(self.path, store.revision)
                backlog = Backlog(store, reps, self.share)
                if not backlog.left:
                    break
                if store.latest.number > store.revision.number:
                    raise superseded(self.path)
                vetting = Vetting(backlog, self.progress.say)
        vetting.check_all(self.experiment, store.manifest)
        return backlog

    def _is_settled(self, store: Store) -> bool:
        is_folded = store.is_folded and not list_pieces(self.path)
        return is_folded and is_registered(self.path, store.revision)

    def _compute(self, vetting: Vetting, journal: Journal, reporter: Reporter) -> None:
        from .computation import Computation  # Dask is imported only if there is work

        store, say = vetting.backlog.store, self.progress.say
        if store.damaged:
            say(f"Found {store.damage_report()}. They are computed again.")
        if vetting.has_successes:
            journal.open()
        computation = Computation(self.experiment, vetting, journal, reporter)
        self.computations.append(computation)
        study = self.experiment.packed(store.manifest.grid, store.manifest.methods)
        backlog, folder = vetting.backlog, runs.run_folder(self.path)
        most = int(backlog.caps.sum()) if backlog.precision else backlog.left
        with self.source.start(study, self.path, folder, most, say) as cluster:
            reporter.announce(cluster)
            computation.run(cluster, self.stop)
            journal.flush()
        if vetting.sameness.is_suspect:
            say(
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

    def _between_steps(self, reporter: Reporter, has_written: bool) -> None:
        self._has_folded |= has_written
        reporter.beat()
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
