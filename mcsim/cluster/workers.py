"""Worker processes that the driver starts itself: on this machine, or through srun."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from ..errors import RunError

if TYPE_CHECKING:
    from .scheduler import Scheduler

WORKER_MODULE = "mcsim.cluster.worker_main"
CONNECT_SECONDS = 60
MAX_FAILED_STARTS = 3

_THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR")
WORKER_ENVIRONMENT = {f"{library}_NUM_THREADS": "1" for library in _THREADS} | {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "2s",
    "DASK_DISTRIBUTED__WORKER__DAEMON": "False",  # a user's function may start processes
    "PYTHONSAFEPATH": "1",  # a study called random.py must not shadow the library
}


def usable_cpus() -> int:
    """Dask counts by affinity and cgroups, but not every Slurm confines its jobs."""
    from dask.system import cpu_count

    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(cpu_count(), int(granted)) if granted.isdigit() else cpu_count()


def worker_options(scheduler: "Scheduler", interface: str | None) -> list[str]:
    where = ["--interface", interface] if interface else []
    return [*scheduler.worker_options, *where, "--death-timeout", str(CONNECT_SECONDS)]


def never_connected(scheduler: "Scheduler", evidence: str) -> RunError:
    return RunError(
        f"workers start but never connect to the scheduler at {scheduler.address}. Check that the "
        "site's setup lines work, and that scheduler_interface and worker_interface name a network "
        f"that all nodes share (`ip -br -4 addr` lists a node's). {evidence}"
    )


class ProcessWorkers:
    """One command whose nannies replace workers that die. If it ends, it is started again."""

    def __init__(
        self, scheduler: "Scheduler", count: int, launcher: list[str], interface: str | None = None
    ) -> None:
        self.scheduler, self.count, self.launcher = scheduler, count, launcher
        self.options = worker_options(scheduler, interface)
        self.processes: list[subprocess.Popen[bytes]] = []
        self.failed_starts = 0

    def tend(self, left: int) -> None:
        if self.scheduler.workers():
            self.failed_starts = 0
        alive = [process for process in self.processes if process.poll() is None]
        for process in set(self.processes) - set(alive):
            _kill_group(process)
            self.failed_starts += 1
        if self.failed_starts >= MAX_FAILED_STARTS:
            raise never_connected(self.scheduler, "Their messages are above.")
        self.processes = alive or [self._start()]

    def _start(self) -> "subprocess.Popen[bytes]":
        worker = [sys.executable, "-m", WORKER_MODULE, self.scheduler.address, *self.options]
        worker += ["--nworkers", str(self.count), "--nthreads", "1", "--memory-limit", "0"]
        level = "warning" if self.launcher or self.failed_starts else "critical"
        return subprocess.Popen(
            self.launcher + worker,
            env=os.environ | WORKER_ENVIRONMENT | {"DASK_LOGGING__DISTRIBUTED": level},
            stdin=subprocess.DEVNULL,
            stdout=2,  # what a study prints is no result
            start_new_session=True,  # Ctrl-C is for the driver to handle
        )

    def close(self) -> None:
        for process in self.processes:
            if self.launcher:  # srun passes this on to the other nodes
                process.terminate()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(10)
            _kill_group(process)


def _kill_group(process: "subprocess.Popen[bytes]") -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()
