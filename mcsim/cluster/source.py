"""The ways to get workers, behind one door."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from ..errors import InputError
from ..study.design import PackedStudy
from .node import allow_open_files, is_remote, scheduler_host, ssh_line, usable_cpus
from .site import Site
from .supply import SlurmWorkers, Supply

if TYPE_CHECKING:
    from .pool import Pool
    from .scheduler import Scheduler

# Open files in the driver: its own, and those for each worker job or each runner beside it.
OWN_FILES, FILES_PER_WORKER = 100, 4


class Cluster(NamedTuple):
    pool: "Pool"
    links: dict[str, str]  # how to reach the dashboard
    scheduler: "Scheduler | None" = None
    supply: Supply | None = None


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
        self, study: PackedStudy, store: Path, folder: Path, most: int, say: Callable[[str], None]
    ) -> Iterator[Cluster]:
        """For work that can use `most` workers. Keys and logs go into `folder`."""
        from .keys import invite_workers
        from .pool import Pool
        from .scheduler import start_scheduler
        from .worker import LOOPBACK

        allow_open_files()
        with ExitStack() as stack:
            if self.client is not None:
                is_address = isinstance(self.client, str)
                client = stack.enter_context(_connect(self.client)) if is_address else self.client
                pool = stack.enter_context(closing(Pool(client, study, is_ours=False)))
                yield Cluster(pool, {"dashboard": client.dashboard_link})
                return
            is_local = self.how == "local"
            host = LOOPBACK if is_local else scheduler_host(self.site.scheduler_interface)
            scheduler, supply = stack.enter_context(start_scheduler(host, folder)), None
            pool = stack.enter_context(closing(Pool(scheduler.client, study, is_ours=True)))
            if own := _within_file_limit(min(self._own_workers(), most), 1, say):
                stack.enter_context(scheduler.own_worker(own))
            if not is_local:
                invite_workers(scheduler.keys, scheduler.address)
                workers = self._slurm_workers(scheduler, store, folder, own, say)
                supply = stack.enter_context(closing(Supply(workers, most)))
            port = scheduler.dashboard_port
            links = {"dashboard": f"http://{LOOPBACK}:{port}/status"}
            if not is_local or is_remote():
                links["ssh"] = ssh_line(port, self.site.login)
            yield Cluster(pool, links, scheduler, supply)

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
        say: Callable[[str], None],
    ) -> SlurmWorkers:
        if self.how == "srun":
            from .allocation import AllocationWorkers

            return AllocationWorkers(scheduler, self.site, say)
        from .jobs import JobWorkers

        most = max((self.workers or self.site.workers) - own, 0)
        most = _within_file_limit(most, self.site.cores, say)
        workers = JobWorkers(scheduler, self.site, most, store, folder, say)
        if own and not self.site.exact_cores:  # they will get whole nodes as the driver did
            workers.cores = usable_cpus()
        return workers


def _within_file_limit(workers: int, per_job: int, say: Callable[[str], None]) -> int:
    limit = allow_open_files()
    allowed = max((limit - OWN_FILES) // FILES_PER_WORKER, 1) * per_job
    if workers > allowed:
        say(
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
