"""A Dask scheduler inside the driver, closed to all who lack the run's throw-away keys."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.utils import key_split
from distributed import Client, LocalCluster
from distributed.scheduler import TaskPrefix

from mcsim.engine.cluster.node import MAX_OPEN_FILES
from mcsim.engine.cluster.pool import task_name
from mcsim.engine.cluster.tls import new_keys, security_of
from mcsim.engine.cluster.worker import DASK_SETTINGS, LOOPBACK, start_worker
from mcsim.errors import RunError

DASHBOARD_PORT = 8787

_SETTINGS = DASK_SETTINGS | {
    "distributed.scheduler.allowed-failures": 0,  # the driver decides what is tried again
    "distributed.scheduler.work-stealing": False,  # and it chooses each task's worker
}


class Scheduler:
    def __init__(self, cluster: LocalCluster, client: Client, keys: Path) -> None:
        self.client, self.keys, self.address = client, keys, cluster.scheduler_address
        self._state = cluster.scheduler
        self.dashboard_port: int = self._state.http_server.port

    def workers(self) -> dict[str, tuple[int, bool]]:
        """By name, each connected Dask worker's threads and whether it is busy."""
        every = [*self._state.workers.values()]
        return {str(each.name): (each.nthreads, bool(each.processing)) for each in every}

    @contextmanager
    def own_worker(self, threads: int) -> Iterator[None]:
        """Within this process, since its threads only look after their runners."""
        with _starting():
            worker = self.client.sync(start_worker, self.address, self.keys, threads, name="driver")
        try:
            yield
        finally:
            self.client.sync(worker.close)

    def show_progress(self, replications: dict[str, tuple[int, int]]) -> None:
        """Put what is done and left, by label, in the dashboard's progress panel.

        By itself it would count only the few tasks in flight. Nothing is scheduled by these counts.
        """

        def show() -> None:
            for label, (done, left) in replications.items():
                name = key_split(task_name(label))
                states = self._state.task_prefixes.setdefault(name, TaskPrefix(name)).states
                sent = states["queued"] + states["processing"]
                states["released"], states["waiting"] = done, max(left - sent, 0)

        self._state.loop.add_callback(show)


@contextmanager
def start_scheduler(host: str, folder: Path) -> Iterator[Scheduler]:
    """Listen on `host`. The keys go into a private folder within `folder`."""
    with ExitStack() as stack:
        keys = stack.enter_context(new_keys(folder))
        security = security_of(keys)
        stack.enter_context(dask.config.set(_SETTINGS))
        stack.enter_context(_quiet("distributed", "bokeh", "tornado"))
        with warnings.catch_warnings(), _starting():
            warnings.filterwarnings("ignore", "Port .* is already in use")  # the real one is shown
            cluster = LocalCluster(
                n_workers=0,
                host=host,
                protocol="tls://",
                security=security,
                dashboard_address=f"{LOOPBACK}:{DASHBOARD_PORT}",
                silence_logs=False,
            )
        stack.enter_context(cluster)
        _keep_departures_quiet(cluster.scheduler)
        with _starting():
            client = Client(
                cluster,
                security=security,
                set_as_default=False,
                direct_to_workers=True,
                connection_limit=MAX_OPEN_FILES,
            )
        yield Scheduler(cluster, stack.enter_context(client), keys)


@contextmanager
def _starting() -> Iterator[None]:
    """Dask times out, for one, if the job is suspended meanwhile."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise RunError(f"Dask could not start ({error}). Run the same command again") from None


def _keep_departures_quiet(scheduler: Any) -> None:
    """Dask tells all workers of each that leaves, which for a thousand takes 700 MB at the end.

    Ours fetch nothing from each other, so they need not know.
    """
    send = scheduler.worker_send

    def send_unless_departure(worker: str, message: dict[str, Any]) -> None:
        if message.get("op") != "remove-worker":
            send(worker, message)

    scheduler.worker_send = send_unless_departure


@contextmanager
def _quiet(*names: str) -> Iterator[None]:
    """Dask logs every lost worker and refused connection as an error. Here they are routine."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
