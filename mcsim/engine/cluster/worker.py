"""Start a Dask worker. As a program, this is what Slurm runs in a worker job or under srun.

    python -m mcsim.engine.cluster.worker FOLDER [--cores N] [--interface NAME] [--lifetime SECONDS]

The worker has a thread for each CPU of its job. When it starts, it reads from FOLDER the address of
the Dask scheduler, which runs in the *driver* (the process that hands out the work). So a job that
waited in the queue while its driver was requeued serves the next driver.

`script.worker_command` writes this module's name and options into scripts, which may wait in
Slurm's queue while mcsim is upgraded. So do not rename the module or its options.
"""

import argparse
import asyncio
import math
import os
import sys
import time
from pathlib import Path

import dask

from mcsim.engine.cluster.dask_worker import DASK_SETTINGS, start_worker
from mcsim.engine.cluster.node import (
    allow_open_files,
    interface_address,
    node_name,
    usable_cpus,
)
from mcsim.engine.cluster.tls import latest_contact
from mcsim.errors import InputError

DRIVER_WAIT_SECONDS = 300  # how long a job waits for the address of a driver that is being requeued
# The largest random change to a worker's lifetime. It must stay below
# `jobs.RETIRE_EARLY_SECONDS`, or a worker may reach its job's walltime before it shuts down.
MAX_STAGGER_SECONDS = 75


async def _serve(folder: Path, cores: int | None, interface: str | None, lifetime: float) -> None:
    """Wait for an address in `folder`, and serve that scheduler until it or the worker ends."""
    host = interface_address(interface, "worker_interface") if interface else None
    # Keep the job's number first: `jobs.py` reads it from the name, up to the first hyphen.
    name = f"{os.environ.get('SLURM_JOB_ID')}-{node_name()}-{os.getpid()}"
    retires = lifetime < math.inf
    # The stagger keeps jobs that began together from all ending together.
    stagger = min(lifetime / 12, MAX_STAGGER_SECONDS) if retires else None
    max_wait = min(DRIVER_WAIT_SECONDS, lifetime / 2)
    started = time.monotonic()
    while (waited := time.monotonic() - started) < max_wait:
        contact = latest_contact(folder)
        if contact is None:
            await asyncio.sleep(1)
            continue
        try:
            worker = await start_worker(
                contact.address,
                contact.keys,
                cores or usable_cpus(),
                host=host,
                name=name,
                lifetime=lifetime - waited if retires else None,
                lifetime_stagger=stagger,
            )
        except (OSError, RuntimeError) as error:
            if latest_contact(folder) == contact:
                sys.exit(f"{node_name()} cannot reach the scheduler at {contact.address}: {error}")
            continue  # that driver has ended meanwhile, so wait for the next one
        await worker.finished()
        return
    sys.exit(f"No driver has published a scheduler's address in {folder}")


def main() -> None:
    """Run a worker as the command line asks."""
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--interface")
    parser.add_argument("--lifetime", type=float, default=math.inf)
    options = parser.parse_args()
    allow_open_files()
    try:
        with dask.config.set(DASK_SETTINGS):
            asyncio.run(_serve(options.folder, options.cores, options.interface, options.lifetime))
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
