"""Start the cluster of a run, wherever its workers come from.

A `WorkerSource` holds the user's choice: this machine, Slurm jobs, srun within the current job, or
an existing Dask cluster. Its `start` method gives the driver the same `Cluster` in each case.

A number of workers counts *runners*, the processes that run the user's code. One Dask worker
supervises several of them. The *driver* is this process, which hands out the work.

docs/glossary.md defines study, store and task. A `Site` holds the settings for one Slurm cluster.

Dask is slow to import, so the modules that need it are imported only when a cluster starts.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

from mcsim.common.types import LogFunction
from mcsim.engine.cluster.autoscaler import Autoscaler, SlurmWorkers
from mcsim.engine.cluster.node import (
    allow_open_files,
    is_remote,
    scheduler_host,
    ssh_tunnel_command,
    usable_cpus,
)
from mcsim.engine.cluster.site import Site
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

    from mcsim.engine.cluster.pool import TaskPool
    from mcsim.engine.cluster.scheduler import Scheduler

# How many open files the driver needs: some for itself, and a few more for each of its
# connections. It has one connection to each worker job, and one to each runner on its own machine.
DRIVER_FILES = 100
FILES_PER_CONNECTION = 4


class Cluster(NamedTuple):
    """A running cluster, as the driver uses it."""

    pool: "TaskPool"  # it sends out mcsim's tasks, each of which is some replications of one cell
    # "dashboard" is the dashboard's URL. "ssh", if present, is the command for a tunnel to it.
    links: dict[str, str]
    scheduler: "Scheduler | None" = None  # None on a cluster of the user's
    autoscaler: Autoscaler | None = None  # None unless the workers come from Slurm


@dataclass(frozen=True)
class WorkerSource:
    """Where a run's workers come from, and how many there are."""

    launch: Literal["local", "jobs", "srun"] = "local"  # as in `mcsim run --launch`
    workers: int | None = None  # None means one for each CPU, or `site.workers` for "jobs"
    site: Site = field(default_factory=Site)
    client: "Client | str | None" = None  # the user's Dask client, or its scheduler's address

    def __post_init__(self) -> None:
        if self.client is not None and (self.workers or self.launch != "local"):
            raise InputError("your own cluster already has its workers. Leave out --workers")
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers must be 1 or more, not {self.workers}")
        if self.launch == "srun" and "SLURM_JOB_ID" not in os.environ:
            raise InputError("--launch srun works inside a Slurm job. Use `mcsim submit --nodes N`")

    @property
    def is_local(self) -> bool:
        """Whether the workers run on this machine."""
        return self.launch == "local" and self.client is None

    @contextmanager
    def start(
        self,
        study: PackedStudy,
        store: Path,
        run_folder: Path,
        useful_workers: int,
        log: LogFunction,
    ) -> Iterator[Cluster]:
        """Yield a cluster that is ready for tasks. On exit, stop whatever this method started.

        `useful_workers` is the most workers that the work can keep busy. The TLS keys and the
        logs of worker jobs are written to `run_folder`.
        """
        from mcsim.engine.cluster.dask_worker import LOOPBACK
        from mcsim.engine.cluster.pool import TaskPool
        from mcsim.engine.cluster.scheduler import start_scheduler
        from mcsim.engine.cluster.tls import publish_address

        allow_open_files()
        # The stack closes in reverse order, so the workers end before the pool and the scheduler.
        with ExitStack() as stack:
            if self.client is not None:
                client = self.client
                if isinstance(client, str):
                    client = stack.enter_context(_connect(client))
                pool = stack.enter_context(closing(TaskPool(client, study, is_ours=False)))
                yield Cluster(pool, {"dashboard": client.dashboard_link})
                return

            uses_slurm = self.launch != "local"
            host = scheduler_host(self.site.scheduler_interface) if uses_slurm else LOOPBACK
            scheduler = stack.enter_context(start_scheduler(host, run_folder))
            pool = stack.enter_context(closing(TaskPool(scheduler.client, study, is_ours=True)))

            local_workers = min(self._count_local_workers(), useful_workers)
            local_workers = _cap_by_file_limit(local_workers, workers_per_connection=1, log=log)
            if local_workers:
                stack.enter_context(scheduler.local_worker(local_workers))

            autoscaler = None
            if uses_slurm:
                publish_address(scheduler.keys, scheduler.address)
                supplier = self._slurm_workers(scheduler, store, run_folder, local_workers, log)
                autoscaler = stack.enter_context(closing(Autoscaler(supplier, useful_workers)))

            port = scheduler.dashboard_port
            links = {"dashboard": f"http://{LOOPBACK}:{port}/status"}
            if uses_slurm or is_remote():
                links["ssh"] = ssh_tunnel_command(port, self.site.login)
            yield Cluster(pool, links, scheduler, autoscaler)

    def _count_local_workers(self) -> int:
        """Return how many runners the driver itself should start on its machine."""
        if self.launch == "local":
            return self.workers or usable_cpus()
        is_driver_job = self.launch == "jobs" and "SLURM_JOB_ID" in os.environ
        # The driver's job asked for one CPU. If it has over two, assume it has a whole node.
        if is_driver_job and usable_cpus() > 2:
            return self.site.exact_cores or usable_cpus() - 1  # one CPU is left for the driver
        return 0

    def _slurm_workers(
        self,
        scheduler: "Scheduler",
        store: Path,
        run_folder: Path,
        local_workers: int,
        log: LogFunction,
    ) -> SlurmWorkers:
        """Return the object that obtains workers from Slurm, in addition to the `local_workers`."""
        if self.launch == "srun":
            from mcsim.engine.cluster.allocation import AllocationWorkers

            return AllocationWorkers(scheduler, self.site, log)
        from mcsim.engine.cluster.jobs import JobWorkers

        total_workers = self.workers or self.site.workers
        max_workers = max(total_workers - local_workers, 0)
        max_workers = _cap_by_file_limit(max_workers, self.site.cores, log)
        jobs = JobWorkers(scheduler, self.site, max_workers, store, run_folder, log)
        if local_workers and not self.site.exact_cores:
            jobs.cores_per_job = usable_cpus()  # expect whole nodes, since the driver has one
        return jobs


def _cap_by_file_limit(workers: int, workers_per_connection: int, log: LogFunction) -> int:
    """Return `workers`, or fewer if the limit on open files requires it. If fewer, log why."""
    limit = allow_open_files()
    connections = max((limit - DRIVER_FILES) // FILES_PER_CONNECTION, 1)
    allowed = connections * workers_per_connection
    if workers > allowed:
        log(
            f"The hard limit of {limit:,} open files (ulimit -Hn) allows {allowed:,} workers, not "
            f"{workers:,}. Have it raised or, for worker jobs, give each more --cores."
        )
    return min(workers, allowed)


def _connect(address: str) -> "Client":
    """Return a new client for the user's scheduler at `address`."""
    from distributed import Client

    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). Check the address, "
            "and for tls:// the keys in your Dask configuration"
        ) from None
