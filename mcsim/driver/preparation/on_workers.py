"""Have workers run `prepare` in the cells that lack its values, and save each cell's at once.

Every task of a Slurm array needs the values of all cells. So that no two tasks prepare the same
cell, each holds a lease on the cells that it works on, and reads the others' values from the store.

docs/glossary.md defines experiment, store, cell, revision, task, worker and array task.
"""

import threading
import time
import warnings
from collections import deque
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from mcsim.common.lease import Lease
from mcsim.common.progress import format_count, format_duration
from mcsim.common.shared_files import exists
from mcsim.driver.preparation.stored import StoredPreparations
from mcsim.driver.run.clusters import ClusterStarter
from mcsim.driver.run.monitor import RunMonitor
from mcsim.engine.cluster.dispatcher import FinishedTask
from mcsim.engine.cluster.worker_source import Cluster
from mcsim.engine.runner.preparing import preparation_task
from mcsim.engine.runner.tasks import Preparation, Task
from mcsim.engine.store.files import INTERNAL_FOLDER
from mcsim.engine.store.pieces import Share
from mcsim.engine.store.prepared import file_name, read_prepared, save_prepared
from mcsim.engine.store.revisions import RerunRequest, Revision, create_store
from mcsim.engine.store.run_notes import run_folder
from mcsim.engine.store.store import Store, store_exists
from mcsim.errors import InputError, RunError, Stopped
from mcsim.experiment.checked import CheckedExperiment
from mcsim.experiment.prepare import PREPARE, PrepareCall


class Preparer:
    """Prepares the cells in `experiment.unprepared`, for the store at `path`.

    `first_revision` creates the store, if it does not exist when the first values are to be saved.
    """

    def __init__(
        self,
        experiment: CheckedExperiment,
        path: Path,
        request: RerunRequest,
        first_revision: Revision,
        share: Share,
    ) -> None:
        assert experiment.prepare
        self.has_saved = False
        self.queued_seconds = 0.0  # time without workers, because their Slurm jobs were waiting
        self._experiment = experiment
        self._prepare = experiment.prepare
        self._path = path
        self._first_revision = first_revision
        self._stored = StoredPreparations(experiment, path, request)
        self._calls = experiment.unprepared  # a task's `cell` is an index into this list
        self._waiting = deque(range(len(self._calls)))
        self._running: dict[int, ExitStack] = {}  # by cell. Closing one releases its lease
        self._warnings: set[str] = set()
        array_task, self._array_size = share
        self._waiting.rotate(-array_task * len(self._calls) // self._array_size)

    def run(
        self, start_cluster: ClusterStarter, monitor: RunMonitor, stop: threading.Event
    ) -> None:
        """Start workers, and work until all cells are prepared. Raises `Stopped` at `stop`."""
        log = monitor.progress.log
        cells = format_count(len(self._calls), "cell")
        log(f"Preparing {cells}.")
        started = time.monotonic()
        study = self._experiment.pack(self._prepare.as_study(self._calls))
        labels = [PREPARE] * len(self._calls)

        def check_in() -> None:
            monitor.heartbeat_if_due()
            if stop.is_set():
                raise Stopped

        try:
            with start_cluster(study, len(self._calls), monitor) as cluster:
                while self._waiting or self._running:
                    check_in()
                    cluster.dispatcher.send(self._next_task, labels)
                    if self._waiting and cluster.dispatcher.has_room and not self._running:
                        self._lease(self._waiting[0]).wait_for_holder(check_in)
                    else:
                        self._collect(cluster)
                if cluster.autoscaler:  # the same jobs then compute the replications
                    cluster.autoscaler.keeps_jobs = True
        finally:
            for held in self._running.values():
                held.close()
        log(f"Prepared {cells} in {format_duration(time.monotonic() - started)}.")

    def _lease(self, cell: int) -> Lease:
        return Lease(run_folder(self._path) / f"preparing-{file_name(self._calls[cell].labels)}")

    def _next_task(self) -> Task | None:
        """Return the task of a waiting cell that this run may prepare now, if there is one."""
        for _ in range(len(self._waiting)):
            cell = self._waiting.popleft()
            if self._claim(cell):
                return preparation_task(cell)
        return None

    def _claim(self, cell: int) -> bool:
        """Return whether this run is to prepare a cell now.

        If another array task is at work on the cell, it is queued again. If another has finished
        it, the experiment gets those values.
        """
        held = ExitStack()
        if self._array_size > 1:
            lease = self._lease(cell)
            if not lease.try_to_take():
                self._waiting.append(cell)
                return False
            held.enter_context(lease.held())
        self._running[cell] = held
        call = self._calls[cell]
        stored = read_prepared(self._path, call.labels) if self._array_size > 1 else None
        if (
            stored
            and self._stored.is_current(call, stored)
            and self._experiment.add_prepared(call, stored.pickled)
        ):
            self._running.pop(cell).close()
        return cell in self._running

    def _collect(self, cluster: Cluster) -> None:
        """Wait a moment for finished tasks, and save their values."""
        started = time.monotonic()
        for finished in cluster.dispatcher.answers():
            self._handle_finished(finished)
            self._running.pop(finished.task.cell).close()
        if cluster.autoscaler:
            cluster.autoscaler.want(len(self._waiting) + len(self._running))
            if cluster.autoscaler.workers.is_queued:
                self.queued_seconds += time.monotonic() - started

    def _handle_finished(self, finished: FinishedTask) -> None:
        cell = finished.task.cell
        call = self._calls[cell]
        result = finished.result
        crashes = [text for each in result.method_results for text in each.messages.values()]
        if failures := [*result.tracebacks.values(), *crashes]:
            raise RunError(f"{self._prepare.location(call.labels)}: it failed:\n{failures[0]}")
        if result.preparation:
            snapshot = self._experiment.snapshot
            for file in result.files:  # the values depend on the files that `prepare` has opened
                snapshot.files[file.path] = snapshot.with_copy(file)
            self._save(call, result.preparation)
        else:  # its worker was told to stop
            self._waiting.append(cell)

    def _save(self, call: PrepareCall, preparation: Preparation) -> None:
        """Save a cell's values, and give them to the experiment."""
        location = self._prepare.location(call.labels)
        if preparation.problem:
            raise InputError(f"{location}: {preparation.problem}")
        for message in preparation.warnings:
            if message not in self._warnings:
                self._warnings.add(message)
                warnings.warn(f"{location}: {message}", stacklevel=1)
        if not exists(self._path / INTERNAL_FOLDER):
            # A store of format 1 has results but no revision, and must stay as it is for now.
            if store_exists(self._path):
                create_store(self._path, replace(Store(self._path).revision, number=1))
            else:
                create_store(self._path, self._first_revision)
        # Saving comes first, so that a typo in another function does not cost these values.
        save_prepared(self._path, self._stored.as_made_now(call, preparation.pickled))
        self.has_saved = True
        if not self._experiment.add_prepared(call, preparation.pickled):
            raise InputError(
                f"{location}: its values cannot be read back from a pickle. Return numbers, "
                "texts, arrays and pandas objects"
            )
