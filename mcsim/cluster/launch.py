"""The ways to get workers, behind one door."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ..errors import InputError
from .site import Site
from .slurm import scheduler_host, ssh_line
from .workers import ProcessWorkers, usable_cpus

if TYPE_CHECKING:
    from .pool import Pool

# A task that ends must not take the others with it.
_SRUN = ["srun", "--overlap", "--no-kill", "--kill-on-bad-exit=0", "--wait=0", "--export=ALL"]


@dataclass(frozen=True)
class Launch:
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

    @property
    def expected_workers(self) -> int:
        if self.how == "srun":
            return int(os.environ.get("SLURM_NTASKS", 1)) * _cores_per_task()
        return self.workers or (self.site.workers if self.how == "jobs" else usable_cpus())

    @contextmanager
    def start(
        self, store: Path, folder: Path, calls: int, say: Callable[[str], None]
    ) -> Iterator[tuple["Pool", dict[str, str]]]:
        """The pool, and how to reach its dashboard. Keys and logs go into `folder`."""
        from .pool import Pool
        from .scheduler import LOOPBACK, start_scheduler

        with ExitStack() as stack:
            if self.client is not None:
                client = self.client
                client = (
                    stack.enter_context(_connect(client)) if isinstance(client, str) else client
                )
                yield (
                    stack.enter_context(closing(Pool(client))),
                    {"dashboard": client.dashboard_link},
                )
                return
            host = (
                LOOPBACK if self.how == "local" else scheduler_host(self.site.scheduler_interface)
            )
            scheduler = stack.enter_context(start_scheduler(host, folder))
            workers: Any
            if self.how == "jobs":
                from .jobs import JobWorkers

                site = self.site.model_copy(update={"workers": self.expected_workers})
                workers = JobWorkers(scheduler, site, store, folder / "logs", say)
            elif self.how == "srun":
                srun = [*_SRUN, f"--cpus-per-task={_cores_per_task()}"]
                interface = self.site.worker_interface
                workers = ProcessWorkers(scheduler, _cores_per_task(), srun, interface)
            else:
                workers = ProcessWorkers(scheduler, min(self.expected_workers, calls), [])
            stack.callback(workers.close)
            port = scheduler.dashboard_port
            links = {"dashboard": f"http://{LOOPBACK}:{port}/status"}
            pool = Pool(scheduler.client, workers.tend, scheduler.show_progress)
            yield (
                stack.enter_context(closing(pool)),
                links | {"ssh": ssh_line(port, self.site.login)},
            )


def _cores_per_task() -> int:
    return int(os.environ.get("SLURM_CPUS_PER_TASK", 1))


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). Check the address, "
            "and for tls:// the keys in your Dask configuration"
        ) from None
