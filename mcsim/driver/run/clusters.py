"""Start the clusters of a run, and carry over what must outlast each of them.

A run may start several clusters: one for `prepare`, one for the replications, and new ones each
time that Slurm requeues its job. All of them avoid the nodes that an earlier one has set aside, and
they share the same worker jobs.

docs/glossary.md defines run, store, job, worker and array task.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mcsim.driver.run.monitor import RunMonitor
from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.node import node_name
from mcsim.engine.cluster.slurm import cancel_workers, current_job, is_being_requeued
from mcsim.engine.cluster.worker_source import Cluster, WorkerSource
from mcsim.engine.store import run_notes
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.errors import InputError, Stopped


class ClusterStarter:
    """Starts clusters from `source`, for one run into the store at `path`.

    It is a context manager for the whole run, and is called for each cluster.
    `job` is the Slurm job with which the run began, if any. `array_task` is 0 outside an array.
    """

    def __init__(self, source: WorkerSource, path: Path, job: str | None, array_task: int) -> None:
        self._source = source
        self._path = path
        self._job = job
        self._note_name = f"nodes-{array_task}"
        # Worker jobs may be waiting for a cluster, from before a requeue or from `prepare`.
        self._may_have_idle_jobs = source.launch == "jobs"
        note = run_notes.read_note(path, self._note_name)
        self._note: run_notes.NodesNote = {"job": job, "nodes": {}, "excluded": []}
        if job and note.get("job") == job:
            self._note = note

    @contextmanager
    def __call__(
        self, study: PackedStudy, useful_workers: int, monitor: RunMonitor
    ) -> Iterator[Cluster]:
        """Yield a running cluster. If the driver is to be requeued, its worker jobs stay."""
        if not self._note["nodes"]:  # any note is from an earlier run
            run_notes.remove_note(self._path, self._note_name)
        excluded = self._note["excluded"]
        if self._source.is_local and node_name() in excluded:  # there is no other to compute on
            excluded.remove(node_name())
        bad_nodes = BadNodes(monitor.report_node, self._save_note, self._note["nodes"], excluded)
        folder = run_notes.run_folder(self._path)
        log = monitor.progress.log
        with self._source.start(
            study, self._path, folder, useful_workers, bad_nodes, log
        ) as cluster:
            monitor.announce_dashboard(cluster)
            self._may_have_idle_jobs = False
            autoscaler = cluster.autoscaler
            try:
                yield cluster
            except BaseException as error:
                if autoscaler:
                    autoscaler.keeps_jobs = _will_be_requeued(error)
                raise
            if autoscaler and autoscaler.keeps_jobs:
                self._may_have_idle_jobs = self._source.launch == "jobs"

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        """At the end of the run, cancel any worker jobs that still wait for a cluster."""
        if self._may_have_idle_jobs and not _will_be_requeued(error):
            with suppress(InputError):  # this machine has no Slurm
                cancel_workers(self._path)

    def _save_note(self, sentences: dict[str, str], excluded: list[str]) -> None:
        self._note = {"job": self._job, "nodes": sentences, "excluded": excluded}
        run_notes.write_note(self._path, self._note_name, self._note)


def _will_be_requeued(error: BaseException | None) -> bool:
    """Return whether a driver that ends with this error is going to be started again."""
    if isinstance(error, Stopped):  # its walltime is ending, so a job requeues itself
        return current_job() is not None
    # SIGTERM, which acts like Ctrl-C, comes from scancel, but also when Slurm requeues the job.
    return isinstance(error, KeyboardInterrupt) and is_being_requeued()
