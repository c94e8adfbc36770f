"""The ways to get workers, behind one door."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from mcsim.engine.cluster.autoscaler import Autoscaler, SlurmWorkers
from mcsim.engine.cluster.node import (
    allow_open_files,
    is_remote,
    scheduler_host,
    ssh_line,
    usable_cpus,
)
from mcsim.engine.cluster.site import Site
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.errors import InputError

if TYPE_CHECKING:
    from mcsim.engine.cluster.pool import TaskPool
    from mcsim.engine.cluster.scheduler import Scheduler

# Open files in the driver: its own, and those for each worker job or each runner beside it.
OWN_FILES, FILES_PER_WORKER = 100, 4


class Cluster(NamedTuple):
    pool: "TaskPool"
    links: dict[str, str]  # how to reach the dashboard
    scheduler: "Scheduler | None" = None
    autoscaler: Autoscaler | None = None


@dataclass(frozen=True)
class WorkerSource:
    how: Literal["local", "jobs", "srun"] = "local"
    workers: int | None = None
    site: Site = field(default_factory=Site)
    client: Any = None  # the user's own Dask client, or its scheduler's address

    def __post_init__(self) -> None:
        if self.client is not None and (self.workers or self.how != "local"):
            raise InputError("a cluster of your own brings its workers. Leave out --workers")
        if self.workers is not None and self.workers < 1:
            raise InputError(f"--workers must be 1 or more, not {self.workers}")
        if self.how == "srun" and "SLURM_JOB_ID" not in os.environ:
            raise InputError("--launch srun works inside a Slurm job. Use `mcsim submit --nodes N`")

    @contextmanager
    def start(
        self, study: PackedStudy, store: Path, folder: Path, most: int, log: Callable[[str], None]
    ) -> Iterator[Cluster]:
        """For work that can use `most` workers. Keys and logs go into `folder`."""
        from mcsim.engine.cluster.pool import TaskPool
        from mcsim.engine.cluster.scheduler import start_scheduler
        from mcsim.engine.cluster.tls import invite_workers
        from mcsim.engine.cluster.worker import LOOPBACK

        allow_open_files()
        with ExitStack() as stack:
            if self.client is not None:
                is_address = isinstance(self.client, str)
                client = stack.enter_context(_connect(self.client)) if is_address else self.client
                pool = stack.enter_context(closing(TaskPool(client, study, is_ours=False)))
                yield Cluster(pool, {"dashboard": client.dashboard_link})
                return
            is_local = self.how == "local"
            host = LOOPBACK if is_local else scheduler_host(self.site.scheduler_interface)
            scheduler, autoscaler = stack.enter_context(start_scheduler(host, folder)), None
            pool = stack.enter_context(closing(TaskPool(scheduler.client, study, is_ours=True)))
            if own := _within_file_limit(min(self._own_workers(), most), 1, log):
                stack.enter_context(scheduler.own_worker(own))
            if not is_local:
                invite_workers(scheduler.keys, scheduler.address)
                workers = self._slurm_workers(scheduler, store, folder, own, log)
                autoscaler = stack.enter_context(closing(Autoscaler(workers, most)))
            port = scheduler.dashboard_port
            links = {"dashboard": f"http://{LOOPBACK}:{port}/status"}
            if not is_local or is_remote():
                links["ssh"] = ssh_line(port, self.site.login)
            yield Cluster(pool, links, scheduler, autoscaler)

    def _own_workers(self) -> int:
        if self.how == "local":
            return self.workers or usable_cpus()
        is_driver_job = self.how == "jobs" and "SLURM_JOB_ID" in os.environ
        if is_driver_job and usable_cpus() > 2:  # it was given a whole node
            return self.site.exact_cores or usable_cpus() - 1
        return 0

    def _slurm_workers(
        self,
        scheduler: "Scheduler",
        store: Path,
        folder: Path,
        own: int,
        log: Callable[[str], None],
    ) -> SlurmWorkers:
        if self.how == "srun":
            from mcsim.engine.cluster.allocation import AllocationWorkers

            return AllocationWorkers(scheduler, self.site, log)
        from mcsim.engine.cluster.jobs import JobWorkers

        most = max((self.workers or self.site.workers) - own, 0)
        most = _within_file_limit(most, self.site.cores, log)
        workers = JobWorkers(scheduler, self.site, most, store, folder, log)
        if own and not self.site.exact_cores:  # they will get whole nodes as the driver did
            workers.cores = usable_cpus()
        return workers


def _within_file_limit(workers: int, per_job: int, log: Callable[[str], None]) -> int:
    limit = allow_open_files()
    allowed = max((limit - OWN_FILES) // FILES_PER_WORKER, 1) * per_job
    if workers > allowed:
        log(
            f"The hard limit of {limit:,} open files (ulimit -Hn) allows {allowed:,} workers, not "
            f"{workers:,}. Have it raised or, for worker jobs, give each more --cores."
        )
    return min(workers, allowed)


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). Check the address, "
            "and for tls:// the keys in your Dask configuration"
        ) from None
