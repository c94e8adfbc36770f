"""Start a Dask worker in this process: in the driver, or in the program of a Slurm job.

The *driver* is the process that hands out the work. A Dask worker runs no user code itself. Each of
its threads supervises a *runner*, a child process that does.
"""

from pathlib import Path

from distributed import Worker
from distributed.comm import get_address_host

from mcsim.common.types import Json
from mcsim.engine.cluster.node import address_toward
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


async def start_worker(
    address: str,
    keys: Path,
    threads: int,
    host: str | None = None,
    name: str | None = None,
    lifetime: float | None = None,
    lifetime_stagger: float | None = None,
) -> Worker:
    """Start a Dask worker in this process, and connect it to the scheduler at `address`.

    The worker listens on `host`. By default, that is this node's address on the scheduler's
    network, whereas Dask would listen on all interfaces. The worker shuts down after `lifetime`
    seconds, give or take a random amount of up to `lifetime_stagger`.
    """
    return await Worker(
        address,
        nthreads=threads,
        security=load_security(keys),
        host=host or address_toward(get_address_host(address)),
        protocol="tls",
        dashboard=False,
        dashboard_address=f"{LOOPBACK}:0",
        memory_limit=0,  # 0 means no limit, since Slurm enforces its own
        death_timeout=CONNECT_SECONDS,
        name=name,
        lifetime=lifetime,
        lifetime_stagger=lifetime_stagger,
    )
