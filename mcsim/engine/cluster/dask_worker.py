"""Start a Dask worker in this process: in the driver, or in the program of a Slurm job.

The *driver* is the process that hands out the work. A Dask worker runs no user code itself. Each of
its threads supervises a *runner*, a child process that does.
"""

import asyncio
from pathlib import Path

import distributed
from distributed.comm import get_address_host
from distributed.system import MEMORY_LIMIT
from tornado.ioloop import PeriodicCallback

from mcsim.common.types import Json
from mcsim.engine.cluster.node import address_toward
from mcsim.engine.cluster.other_schedulers import int_from_environment
from mcsim.engine.cluster.process_usage import ProcessTreeUsage
from mcsim.engine.cluster.tls import load_security

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 60  # how long a worker tries to reach a scheduler whose address it has

# Dask's configuration, in the driver and in worker jobs.
DASK_SETTINGS: dict[str, Json] = {
    "distributed.worker.use-file-locking": False,  # not every $TMPDIR supports locks
    # Dask's usual self-monitoring takes a tenth of a core from the workers of a small machine.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


class Worker(distributed.Worker):
    """A Dask worker that reports its runners' CPU and memory as its own, and serves no HTTP."""

    async def start_unsafe(self) -> distributed.Worker:
        self._usage = ProcessTreeUsage()
        self._usage.update()
        interval = self.periodic_callbacks["monitor"].callback_time
        self.periodic_callbacks["runners"] = PeriodicCallback(self._measure, interval)
        # Dask has set up no memory management, since it was given no limit. So this one is only
        # shown, as the full length of the dashboard's bars.
        self.memory_manager.memory_limit = _available_memory()
        return await super().start_unsafe()

    async def _measure(self) -> None:
        await asyncio.to_thread(self._usage.update)

    async def get_metrics(self) -> dict[str, object]:
        """Return what the worker tells the scheduler in each heartbeat."""
        usage = {"cpu": self._usage.cpu_percent, "memory": self._usage.memory_bytes}
        return await super().get_metrics() | usage

    def start_http_server(self, *args: object, **kwargs: object) -> None:
        """Start none. The dashboard does not need it, and other users could connect to it."""


def _available_memory() -> int:
    """Return the bytes that Slurm has granted on this node or, outside a job, the machine's."""
    cpus = int_from_environment("SLURM_CPUS_ON_NODE")
    for_all_cpus = cpus * int_from_environment("SLURM_MEM_PER_CPU")
    mebibytes = int_from_environment("SLURM_MEM_PER_NODE") or for_all_cpus
    return mebibytes * 2**20 or MEMORY_LIMIT


async def start_worker(
    address: str,
    keys: Path,
    threads: int,
    host: str | None = None,
    name: str | None = None,
    lifetime: float | None = None,
) -> Worker:
    """Start a Dask worker in this process, and connect it to the scheduler at `address`.

    The worker listens on `host`. By default, that is this node's address on the scheduler's
    network, whereas Dask would listen on all interfaces. The worker shuts down after `lifetime`
    seconds.
    """
    return await Worker(
        address,
        nthreads=threads,
        security=load_security(keys),
        host=host or address_toward(get_address_host(address)),
        protocol="tls",
        dashboard=False,
        memory_limit=0,  # 0 means no limit, since Slurm enforces its own
        death_timeout=CONNECT_SECONDS,
        name=name,
        lifetime=lifetime,
    )
