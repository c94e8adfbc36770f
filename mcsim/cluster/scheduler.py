"""A Dask scheduler inside the driver, closed to all who lack the run's throw-away keys."""

import logging
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
from distributed import Client, LocalCluster, Security

from .pool import task_name

LOOPBACK = "127.0.0.1"
DASHBOARD_PORT = 8787

_SETTINGS = {
    "distributed.scheduler.allowed-failures": 0,  # the pool retries, where a crash does no harm
    "distributed.scheduler.worker-ttl": "15 minutes",  # a user's C code may hold the GIL for long
    "distributed.worker.profile.enabled": False,
    # Dask's usual self-monitoring takes a tenth of a core from the workers of a small machine.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.work-stealing-interval": "500ms",
}


class Scheduler:
    def __init__(self, cluster: LocalCluster, client: Client, keys: Path) -> None:
        self.client, self.address, self._state = (
            client,
            cluster.scheduler_address,
            cluster.scheduler,
        )
        self.dashboard_port: int = self._state.http_server.port
        self.worker_options = [
            *("--tls-ca-file", str(keys / "certificate.pem")),
            *("--tls-cert", str(keys / "certificate.pem")),
            *("--tls-key", str(keys / "key.pem")),
            *("--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
        ]

    def workers(self) -> dict[str, bool]:
        """By name, whether each connected worker is busy."""
        return {str(each.name): bool(each.processing) for each in [*self._state.workers.values()]}

    def show_progress(self, calls: dict[str, tuple[int, int]]) -> None:
        """Put the calls that are done and left, by label, in the dashboard's progress panel.

        By itself it would count only the few in flight. Nothing is scheduled by these counts.
        """

        def show() -> None:
            for label, (done, left) in calls.items():
                if prefix := self._state.task_prefixes.get(task_name(label)):
                    sent = prefix.states["queued"] + prefix.states["processing"]
                    prefix.states["released"], prefix.states["waiting"] = done, max(left - sent, 0)

        self._state.loop.add_callback(show)


@contextmanager
def start_scheduler(host: str, folder: Path) -> Iterator[Scheduler]:
    """Listen on `host`. The keys go into a private folder within `folder`, for the workers."""
    with ExitStack() as stack:
        keys = Path(tempfile.mkdtemp(prefix="keys-", dir=folder))
        stack.callback(shutil.rmtree, keys, ignore_errors=True)
        security = Security.temporary()
        for name, text in (("certificate", security.tls_ca_file), ("key", security.tls_worker_key)):
            (keys / f"{name}.pem").touch(0o600)
            (keys / f"{name}.pem").write_text(text)
        stack.enter_context(dask.config.set(_SETTINGS))
        stack.enter_context(_quiet("distributed", "bokeh", "tornado"))
        with warnings.catch_warnings():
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
        client = stack.enter_context(Client(cluster, security=security, set_as_default=False))
        yield Scheduler(cluster, client, keys)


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
