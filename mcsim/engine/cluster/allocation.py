"""Workers that srun starts on every node of the driver's own allocation."""

import os
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress

from mcsim.engine.cluster.autoscaler import MAX_FAILED_STARTS, never_connected
from mcsim.engine.cluster.scheduler import Scheduler
from mcsim.engine.cluster.script import worker_command
from mcsim.engine.cluster.site import Site

MISSING_SECONDS = 20

# A task that ends must not take the others with it.
_SRUN = ["srun", "--overlap", "--no-kill", "--kill-on-bad-exit=0", "--wait=0", "--export=ALL"]
_SRUN += ["--ntasks-per-node=1", "--whole", "--cpu-bind=none"]
# These describe the batch script's tasks, or even those of the job that submitted this one.
_NOT_FOR_SRUN = (
    *("SLURM_MEM_PER_", "SLURM_CPU_BIND", "SLURM_NTASKS", "SLURM_NPROCS"),
    *("SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK", "SLURM_TRES_PER_TASK"),
)


class AllocationWorkers:
    """One Dask worker on each node. If it is killed, or srun ends, it is started again."""

    is_queued = False

    def __init__(self, scheduler: Scheduler, site: Site, log: Callable[[str], None]) -> None:
        self.scheduler, self.site, self.log = scheduler, site, log
        self.nodes = int(os.environ.get("SLURM_JOB_NUM_NODES", 1))
        self.failed_starts, self.complete_at, self.said = 0, time.monotonic(), self.nodes
        self.srun = self._start()

    def poll(self, wanted: int) -> None:
        connected = len(self.scheduler.workers())
        if connected:
            self.failed_starts = 0
        if self.srun.poll() is not None:
            self.failed_starts += 1
            if self.failed_starts >= MAX_FAILED_STARTS:
                raise never_connected(self.scheduler.address, "Their messages are above.")
            self.srun = self._start()
        if connected >= self.nodes:
            self.complete_at, self.said = time.monotonic(), self.nodes
        elif time.monotonic() - self.complete_at > MISSING_SECONDS and connected != self.said:
            self.said = connected
            self.log(
                f"Workers have connected from only {connected} of {self.nodes} nodes. If that "
                "lasts, check scheduler_interface and worker_interface."
            )

    def _start(self) -> "subprocess.Popen[bytes]":
        worker = worker_command(self.site, self.scheduler.keys)
        while_killed = f'while {worker}; [ "$?" -gt 128 ]; do sleep 1; done'
        shape = f"--nodes={self.nodes}", f"--ntasks={self.nodes}"
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_NOT_FOR_SRUN)}
        return subprocess.Popen(
            [*_SRUN, *shape, "bash", "-c", while_killed],
            env=environment | {"DASK_LOGGING__DISTRIBUTED": "warning"},
            stdin=subprocess.DEVNULL,
            stdout=2,  # what a study prints is no result
            start_new_session=True,  # Ctrl-C is for the driver to handle
        )

    def close(self, will_return: bool) -> None:
        self.srun.terminate()  # it passes this on to the other nodes
        with suppress(subprocess.TimeoutExpired):
            self.srun.wait(10)
        self.srun.kill()
        self.srun.wait()
