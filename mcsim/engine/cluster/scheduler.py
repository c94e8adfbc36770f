"""Start a Dask scheduler inside the driver, the process that hands out a run's work.

The scheduler accepts only TLS connections that use the run's temporary keys (see `tls`). Its
dashboard listens on loopback alone, and admits only the run's owner (see `http_access`).

Each Dask task computes some replications of one cell (see `pool.py`). docs/glossary.md defines
replication, cell and runner.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import dask
from dask.utils import key_split
from distributed import Client, SpecCluster
from distributed.scheduler import TaskPrefix
from tornado.web import RedirectHandler, URLSpec

from mcsim.engine.cluster.dask_scheduler import STUDY_PAGE
from mcsim.engine.cluster.dask_scheduler import Scheduler as DaskScheduler
from mcsim.engine.cluster.dask_worker import DASK_SETTINGS, LOOPBACK, start_worker
from mcsim.engine.cluster.http_access import is_private
from mcsim.engine.cluster.node import MAX_OPEN_FILES
from mcsim.engine.cluster.pool import task_key_prefix
from mcsim.engine.cluster.tls import load_security, temporary_keys
from mcsim.errors import RunError

DASHBOARD_PORT = 8787  # if this port is taken, Dask chooses another

# The driver, not Dask, decides which tasks are tried again and which worker gets each task.
_SCHEDULER_SETTINGS = DASK_SETTINGS | {
    "distributed.scheduler.allowed-failures": 0,  # `TaskPool` must learn at once if a worker dies
    "distributed.scheduler.work-stealing": False,
    # Dask's proxy is left out. It would let a visitor connect to other servers as the run's owner.
    "distributed.scheduler.http.routes": [
        "distributed.http.scheduler.prometheus",
        "distributed.http.scheduler.info",
        "distributed.http.scheduler.json",
        "distributed.http.health",
        "distributed.http.statics",
    ],
}


class ConnectedWorker(NamedTuple):
    """The scheduler's view of one Dask worker."""

    name: str  # as `worker.py` gives it, or "driver" for the worker inside the driver
    threads: int
    is_busy: bool  # whether it has any Dask task


class Scheduler:
    """A running Dask scheduler, with the driver's client for it. `start_scheduler` makes one."""

    def __init__(self, cluster: SpecCluster, client: Client, keys: Path) -> None:
        self.client = client
        self.keys = keys  # the folder of the TLS keys
        self.address = cluster.scheduler_address
        self._dask_scheduler = cluster.scheduler
        self.dashboard_port: int = self._dask_scheduler.http_server.port

    def workers(self) -> dict[str, ConnectedWorker]:
        """Return the connected Dask workers by address."""
        # Another thread changes this sorted dict. Unlike its own `values`, that of a plain dict is
        # copied in one step.
        workers = list(dict.values(self._dask_scheduler.workers))
        return {
            worker.address: ConnectedWorker(
                str(worker.name), worker.nthreads, bool(worker.processing)
            )
            for worker in workers
        }

    @contextmanager
    def local_worker(self, threads: int) -> Iterator[None]:
        """Run a Dask worker inside the driver's process.

        It needs no process of its own, since its threads only supervise the runners, which are the
        processes that run the user's code.
        """
        with _explain_start_failure():
            worker = self.client.sync(start_worker, self.address, self.keys, threads, name="driver")
        try:
            yield
        finally:
            self.client.sync(worker.close)

    def serve_study_page(self, routes: list[URLSpec]) -> None:
        """Add the routes of the study's page to the dashboard, and make it the home page."""
        home = URLSpec("/", RedirectHandler, {"url": STUDY_PAGE, "permanent": False})

        async def add_routes() -> None:
            self._dask_scheduler.http_application.add_handlers(".*", [home, *routes])

        self.client.sync(add_routes)

    def show_progress(self, replications: dict[str, tuple[int, int]]) -> None:
        """Set the dashboard's progress bars. `replications` maps a cell's label to (done, left).

        By itself, the dashboard would count only the few Dask tasks in flight. So this method
        overwrites the scheduler's per-state task counts with counts of replications. Those counts
        do not affect scheduling.
        """

        def overwrite_counts() -> None:
            for label, (done, left) in replications.items():
                name = key_split(task_key_prefix(label))
                prefix = self._dask_scheduler.task_prefixes.setdefault(name, TaskPrefix(name))
                counts = prefix.states
                in_flight = counts["queued"] + counts["processing"]
                counts["released"] = done  # the dashboard draws this state as finished
                counts["waiting"] = max(left - in_flight, 0)

        self._dask_scheduler.loop.add_callback(overwrite_counts)


@contextmanager
def start_scheduler(host: str, run_folder: Path) -> Iterator[Scheduler]:
    """Run a scheduler that listens on `host`. Its TLS keys are saved within `run_folder`."""
    with ExitStack() as stack:
        keys = stack.enter_context(temporary_keys(run_folder))
        security = load_security(keys)
        stack.enter_context(dask.config.set(_SCHEDULER_SETTINGS))
        # Dask logs every lost worker and refused connection as an error. Here they are routine.
        stack.enter_context(_silence_loggers("distributed", "bokeh", "tornado"))
        with warnings.catch_warnings(), _explain_start_failure():
            # This warning is needless, since the user is shown the dashboard's actual port.
            warnings.filterwarnings("ignore", "Port .* is already in use")
            options = {
                "is_private": is_private(),
                "host": host,
                "port": 0,  # any that is free
                "protocol": "tls://",
                "security": security,
                "dashboard_address": f"{LOOPBACK}:{DASHBOARD_PORT}",
            }
            cluster = SpecCluster(
                scheduler={"cls": DaskScheduler, "options": options},
                security=security,
                silence_logs=False,
            )
        stack.enter_context(cluster)
        _drop_worker_removal_messages(cluster.scheduler)
        with _explain_start_failure():
            client = Client(
                cluster,
                security=security,
                set_as_default=False,
                direct_to_workers=True,
                connection_limit=MAX_OPEN_FILES,
            )
        yield Scheduler(cluster, stack.enter_context(client), keys)


@contextmanager
def _explain_start_failure() -> Iterator[None]:
    """Raise `RunError` if Dask fails to start, as when it times out in a suspended job."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise RunError(f"Dask could not start ({error}). Run the same command again") from None


def _drop_worker_removal_messages(dask_scheduler: Any) -> None:
    """Patch the scheduler so that it does not tell every worker about each worker that leaves.

    When a thousand workers leave at the end of a run, those messages take 700 MB. mcsim's workers
    fetch nothing from each other, so they need not know.
    """
    send = dask_scheduler.worker_send

    def send_unless_removal(worker: str, message: dict[str, Any]) -> None:
        if message.get("op") != "remove-worker":
            send(worker, message)

    dask_scheduler.worker_send = send_unless_removal


@contextmanager
def _silence_loggers(*names: str) -> Iterator[None]:
    """Let these loggers show only critical messages, and restore their levels afterwards."""
    original_levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in original_levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in original_levels.items():
            logger.setLevel(level)
