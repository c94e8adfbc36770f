"""A Dask worker with a thread for each CPU of its job.

    python -m mcsim.engine.cluster.worker FOLDER [--cores N] [--interface NAME] [--lifetime SECONDS]

It finds its scheduler in the run's folder, so a job that waits in the queue serves the next driver.
"""

import argparse
import asyncio
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import dask
from distributed import Worker
from distributed.comm import get_address_host

from mcsim.engine.cluster.node import (
    address_toward,
    allow_open_files,
    interface_address,
    node_name,
    usable_cpus,
)
from mcsim.engine.cluster.tls import latest_invitation, security_of
from mcsim.errors import InputError

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 60
DRIVER_SECONDS = 300  # how long a job waits for a driver that is being requeued

DASK_SETTINGS: dict[str, Any] = {
    "distributed.worker.use-file-locking": False,  # not every $TMPDIR can
    # Dask's usual self-monitoring takes a tenth of a core from the workers of a small machine.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


async def start_worker(
    address: str, keys: Path, threads: int, host: str | None = None, **options: Any
) -> Worker:
    """Told no `host`, Dask would listen on all interfaces. This takes the scheduler's network."""
    return await Worker(
        address,
        nthreads=threads,
        security=security_of(keys),
        host=host or address_toward(get_address_host(address)),
        protocol="tls",
        dashboard=False,
        dashboard_address=f"{LOOPBACK}:0",
        memory_limit=0,  # Slurm's limit is the one that counts
        death_timeout=CONNECT_SECONDS,
        **options,
    )


async def _serve(folder: Path, cores: int | None, interface: str | None, lifetime: float) -> None:
    host = interface_address(interface, "worker_interface") if interface else None
    name = f"{os.environ.get('SLURM_JOB_ID')}-{node_name()}-{os.getpid()}"
    started, patience = time.monotonic(), min(DRIVER_SECONDS, lifetime / 2)
    while (waited := time.monotonic() - started) < patience:
        if not (invitation := latest_invitation(folder)):
            await asyncio.sleep(1)
            continue
        keys, address = invitation
        options: dict[str, Any] = {"name": name, "host": host}
        if lifetime < math.inf:  # staggered, so that jobs which began together do not end so
            options |= {"lifetime": lifetime - waited, "lifetime_stagger": min(lifetime / 12, 75)}
        try:
            worker = await start_worker(address, keys, cores or usable_cpus(), **options)
        except (OSError, RuntimeError) as error:
            if latest_invitation(folder) == invitation:
                sys.exit(f"{node_name()} cannot reach the scheduler at {address}: {error}")
            continue
        await worker.finished()
        return
    sys.exit(f"No driver has called for workers in {folder}")


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--interface")
    parser.add_argument("--lifetime", type=float, default=math.inf)
    allow_open_files()
    try:
        with dask.config.set(DASK_SETTINGS):
            asyncio.run(_serve(**vars(parser.parse_args())))
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
