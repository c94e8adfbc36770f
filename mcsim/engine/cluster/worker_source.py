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
from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.node import (
    allow_open_files,
    is_remote,
    scheduler_host,
    ssh_tunnel_command,
    usable_cpus,
)
from mcsim.engine.cluster.resources import granted_megabytes, workers_for_site, workers_that_fit
from mcsim.engine.cluster.sbatch_options import parse_options
from mcsim.engine.cluster.site import Site
from mcsim.engine.cluster.slots import WorkerInfo
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

    from mcsim.engine.cluster.dispatcher import Dispatcher
    from mcsim.engine.cluster.pool import TaskPool
    from mcsim.engine.cluster.scheduler import Scheduler
    from mcsim.engine.cluster.second_opinion import NodeFinder

# How many open files the driver needs: some for itself, and a few more for each of its
# connections. It has one connection to each worker job, and one to each runner on its own machine.
DRIVER_FILES = 100
FILES_PER_CONNECTION = 4


class Cluster(NamedTuple):
    """A running cluster, as the driver uses it."""

    dispatcher: "Dispatcher"  # it sends out mcsim's tasks, each some replications of one cell
    pool: "TaskPool"  # the tasks that it has in flight, and the workers
    # "dashboard" is the dashboard's URL. "ssh", if present, is the command for a tunnel to it.
    links: dict[str, str]
    scheduler: "Scheduler | None" = None  # None on a cluster of the user's
    autoscaler: Autoscaler | None = None  # None unless the workers come from Slurm


@dataclass(frozen=True)
class WorkerSource:
    """Where a run's workers come from, and how many there are."""

    launch: Literal["local", "jobs", "srun"] = "local"  # as in `mcsim run --launch`
    workers: int | None = None  # None means as many as fit, or `site.workers` for "jobs"
    site: Site = field(default_factory=Site)
    client: "Client | str | None" = None  # the user's Dask client, or its scheduler's address
    # For local workers in a Slurm job that can move: it obtains another node to try failures on.
    node_finder: "NodeFinder | None" = None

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
        bad_nodes: BadNodes,
        log: LogFunction,
    ) -> Iterator[Cluster]:
        """Yield a cluster that is ready for tasks. On exit, stop whatever this method started.

        `useful_workers` is the most workers that the work can keep busy. The TLS keys and the
        logs of worker jobs are written to `run_folder`.
        """
        from mcsim.engine.cluster.dask_worker import LOOPBACK
        from mcsim.engine.cluster.dispatcher import Dispatcher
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
                pool = stack.enter_context(closing(TaskPool(client, study, None, bad_nodes)))
                dispatcher = Dispatcher(pool, study.methods, bad_nodes, log)
                yield Cluster(dispatcher, pool, {"dashboard": client.dashboard_link})
                return

            uses_slurm = self.launch != "local"
            host = scheduler_host(self.site.scheduler_interface) if uses_slurm else LOOPBACK
            scheduler = stack.enter_context(start_scheduler(host, run_folder))
            pool = TaskPool(scheduler.client, study, lambda: _locate_workers(scheduler), bad_nodes)
            stack.enter_context(closing(pool))

            local_workers = min(self.count_local_workers(study.threads), useful_workers)
            local_workers = _cap_by_file_limit(local_workers, workers_per_connection=1, log=log)
            if local_workers:
                stack.enter_context(scheduler.local_worker(local_workers))

            autoscaler = None
            if uses_slurm:
                publish_address(scheduler.keys, scheduler.address)
                supplier = self._slurm_workers(
                    scheduler, study.threads, store, run_folder, local_workers, bad_nodes, log
                )
                autoscaler = stack.enter_context(closing(Autoscaler(supplier, useful_workers)))
                dispatcher = Dispatcher(
                    pool, study.methods, bad_nodes, log, supplier, supplier.lifetime
                )
            else:
                dispatcher = Dispatcher(pool, study.methods, bad_nodes, log, self.node_finder)

            port = scheduler.dashboard_port
            links = {"dashboard": f"http://{LOOPBACK}:{port}/status"}
            if uses_slurm or is_remote():
                links["ssh"] = ssh_tunnel_command(port, self.site.login)
            yield Cluster(dispatcher, pool, links, scheduler, autoscaler)

    def count_local_workers(self, threads: int) -> int:
        """Return how many runners of `threads` CPUs the driver starts on its own machine."""
        cpus = usable_cpus()
        is_in_job = "SLURM_JOB_ID" in os.environ
        if self.launch == "local" and is_in_job:
            return self.workers or workers_for_site(cpus, threads, self.site)
        if self.launch == "local":
            return self.workers or workers_that_fit(cpus, threads)
        # The driver's job asked for one CPU. If it has over two, assume it has a whole node.
        has_spare_cpus = self.launch == "jobs" and is_in_job and cpus > max(2, threads)
        if has_spare_cpus and self._may_share_drivers_job:
            return workers_for_site(cpus - 1, threads, self.site)  # one is left for the driver
        return 0

    @property
    def _may_share_drivers_job(self) -> bool:
        """Whether the driver's job has what a worker needs, judged by what each has asked for."""
        site = self.site
        wants_gpus = site.gpus or any(option.is_about_gpus for option in parse_options(site.sbatch))
        has_memory = (site.megabytes or 0) <= granted_megabytes(usable_cpus() - 1)
        return has_memory and not (wants_gpus or site.driver_sbatch or site.worker_sbatch)

    def _slurm_workers(
        self,
        scheduler: "Scheduler",
        threads: int,
        store: Path,
        run_folder: Path,
        local_workers: int,
        bad_nodes: BadNodes,
        log: LogFunction,
    ) -> SlurmWorkers:
        """Return the object that obtains workers from Slurm, in addition to the `local_workers`."""
        site = self.site
        if self.launch == "srun":
            from mcsim.engine.cluster.allocation import AllocationWorkers

            return AllocationWorkers(scheduler, site, threads, bad_nodes, log)
        from mcsim.engine.cluster.jobs import JobWorkers

        max_workers = max((self.workers or site.workers) - local_workers, 0)
        max_workers = _cap_by_file_limit(max_workers, site.workers_per_job(threads), log)
        jobs = JobWorkers(scheduler, site, threads, max_workers, store, run_folder, bad_nodes, log)
        if local_workers:  # expect whole nodes, since the driver has one
            jobs.workers_per_job = workers_for_site(usable_cpus(), threads, site)
        return jobs


def _locate_workers(scheduler: "Scheduler") -> dict[str, WorkerInfo]:
    """Return the node and the threads of each Dask worker, by its address."""
    from mcsim.engine.cluster.worker import node_of

    workers = scheduler.workers().items()
    return {
        address: WorkerInfo(node_of(worker.name), worker.threads) for address, worker in workers
    }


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
