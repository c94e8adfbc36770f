"""The program that Slurm runs in a worker job or under srun: a Dask worker that serves a driver.

    python -m mcsim.engine.cluster.worker FOLDER [--cores N] [--threads N] [--megabytes N]
        [--interface NAME] [--lifetime SECONDS]

The worker reads from FOLDER the address of the Dask scheduler, which runs in the *driver* (the
process that hands out the work). It supervises as many *runners* (processes for the user's code) as
fit into its job, if each needs that many threads and megabytes. `--cores` limits their number.

With a lifetime, the worker is a job of its own, and outlives its scheduler: it waits for the next
address. So the job goes on serving a driver that is requeued.

`script.worker_command` writes this module's name and options into scripts, which may wait in
Slurm's queue while mcsim is upgraded. So do not rename the module or its options.
"""

import argparse
import asyncio
import math
import os
import random
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import dask
from distributed.comm import get_address_host_port

from mcsim.engine.cluster.dask_worker import DASK_SETTINGS, start_worker
from mcsim.engine.cluster.node import (
    allow_open_files,
    interface_address,
    node_name,
    usable_cpus,
)
from mcsim.engine.cluster.resources import workers_that_fit
from mcsim.engine.cluster.tls import SchedulerContact, latest_contact
from mcsim.errors import InputError

# How long a job waits for a requeued driver. Slurm usually holds such a driver for two minutes.
DRIVER_WAIT_SECONDS = 600
MIN_SERVICE_SECONDS = 5  # with less of its lifetime left, a worker connects to no scheduler
# The largest random change to a worker's lifetime. It must stay below
# `script.RETIRE_EARLY_SECONDS`, or a worker may reach its job's walltime before it shuts down.
MAX_STAGGER_SECONDS = 75


def job_of(worker_name: str) -> str:
    """Return the number of the Slurm job in which the Dask worker of this name runs."""
    return worker_name.partition("-")[0]


def node_of(worker_name: str) -> str:
    """Return the node of a Dask worker that this program, or the driver itself, has started."""
    return worker_name.partition("-")[2].rpartition("-")[0] or node_name()


async def _serve(folder: Path, runners: int, interface: str | None, lifetime: float) -> None:
    """Serve each scheduler whose address appears in `folder`, until the lifetime is over."""
    host = interface_address(interface, "worker_interface") if interface else None
    name = f"{os.environ.get('SLURM_JOB_ID')}-{node_name()}-{os.getpid()}"  # see `job_of`
    has_own_job = lifetime < math.inf
    # The random part keeps jobs that began together from all ending together.
    stagger = random.uniform(-1, 1) * min(lifetime / 12, MAX_STAGGER_SECONDS)
    retires_at = time.monotonic() + lifetime + stagger
    served = None
    while contact := await _next_contact(folder, served, retires_at):
        seconds_left = retires_at - time.monotonic() if has_own_job else None
        try:
            worker = await start_worker(
                contact.address, contact.keys, runners, host=host, name=name, lifetime=seconds_left
            )
        except (OSError, RuntimeError) as error:
            if contact != served and latest_contact(folder) == contact:
                sys.exit(f"{node_name()} cannot reach the scheduler at {contact.address}: {error}")
            continue  # that driver has ended meanwhile, so wait for the next one
        await worker.finished()
        if not has_own_job:
            return
        served = contact
    if served is None:
        sys.exit(f"No driver has published a scheduler's address in {folder}")


async def _next_contact(
    folder: Path, served: SchedulerContact | None, retires_at: float
) -> SchedulerContact | None:
    """Wait for a scheduler to connect to. Return None if none comes in time.

    The address of the one just `served` stays behind if its driver was killed. So that address
    counts only if it answers, as it does after a mere break in the connection.
    """
    deadline = min(time.monotonic() + DRIVER_WAIT_SECONDS, retires_at - MIN_SERVICE_SECONDS)
    while time.monotonic() < deadline:
        contact = latest_contact(folder)
        if contact and contact != served:
            return contact
        await asyncio.sleep(1)
        if served and latest_contact(folder) == served and _answers(served.address):
            return served
    return None


def _answers(address: str) -> bool:
    with suppress(OSError), socket.create_connection(get_address_host_port(address), timeout=2):
        return True
    return False


def main() -> None:
    """Run a worker as the command line asks."""
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--megabytes", type=int)
    parser.add_argument("--interface")
    parser.add_argument("--lifetime", type=float, default=math.inf)
    options = parser.parse_args()
    runners = options.cores  # without --threads, the driver has counted them already
    if options.threads or not runners:
        runners = workers_that_fit(usable_cpus(), options.threads or 1, options.megabytes, runners)
    allow_open_files()
    try:
        with dask.config.set(DASK_SETTINGS):
            asyncio.run(_serve(options.folder, runners, options.interface, options.lifetime))
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
