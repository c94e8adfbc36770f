"""Start workers with srun, on every node of the Slurm job that the driver runs in.

This serves `mcsim submit --nodes N`, for sites where a job may not submit further jobs.

A "worker" here is a Dask worker. Each is one *Slurm task*, which is a process that srun starts.
The "tasks" in srun's options and variables are these, and not mcsim's tasks or array tasks.
"""

import os
import subprocess
import time
from contextlib import suppress

from mcsim.common.types import LogFunction
from mcsim.engine.cluster.autoscaler import MAX_FAILED_STARTS, never_connected_error
from mcsim.engine.cluster.scheduler import Scheduler
from mcsim.engine.cluster.script import worker_command
from mcsim.engine.cluster.site import Site

MISSING_NODE_SECONDS = 20  # the user is told once some nodes have lacked a worker for this long
TERMINATE_SECONDS = 10  # how long srun gets to end its workers before it is killed

_SRUN_COMMAND = [
    "srun",
    "--overlap",  # the workers may share their CPUs with whatever else runs in the job
    # With these three, the end of one node's worker does not end the others.
    "--no-kill",
    "--kill-on-bad-exit=0",
    "--wait=0",
    "--export=ALL",
    # With these three, each node has one Dask worker, which may use all of the job's CPUs there.
    "--ntasks-per-node=1",
    "--whole",
    "--cpu-bind=none",
]

# srun must not inherit the environment variables that start with these prefixes. They describe
# the Slurm tasks of the batch script, or even those of the job that submitted this one.
_PREFIXES_HIDDEN_FROM_SRUN = (
    "SLURM_MEM_PER_",
    "SLURM_CPU_BIND",
    "SLURM_NTASKS",
    "SLURM_NPROCS",
    "SLURM_CPUS_PER_TASK",
    "SRUN_CPUS_PER_TASK",
    "SLURM_TRES_PER_TASK",
)


class AllocationWorkers:
    """One Dask worker on each node of this job. It implements `SlurmWorkers`.

    A worker that is killed is started again, and so is srun if it ends.
    """

    is_queued = False  # the nodes are allocated already

    def __init__(self, scheduler: Scheduler, site: Site, log: LogFunction) -> None:
        self._scheduler = scheduler
        self._site = site
        self._log = log
        self._nodes = int(os.environ.get("SLURM_JOB_NUM_NODES", 1))
        self._failed_starts = 0  # how often srun has ended since a worker was last connected
        self._all_connected_at = time.monotonic()  # the last time that every node had a worker
        self._reported_nodes = self._nodes  # how many nodes the user believes to be connected
        self._srun = self._start_srun()

    def poll(self, wanted: int) -> None:
        """Restart srun if it has ended, and report missing nodes. `wanted` makes no difference."""
        connected = len(self._scheduler.workers())
        if connected:
            self._failed_starts = 0
        if self._srun.poll() is not None:  # this is `Popen.poll`: srun has ended
            self._failed_starts += 1
            if self._failed_starts >= MAX_FAILED_STARTS:
                raise never_connected_error(self._scheduler.address, "Their messages are above.")
            self._srun = self._start_srun()
        self._report_missing_nodes(connected)

    def close(self, will_return: bool) -> None:
        """End srun and its workers. They belong to this job, so none can stay for a requeue."""
        self._srun.terminate()  # srun passes the signal on to the other nodes
        with suppress(subprocess.TimeoutExpired):
            self._srun.wait(TERMINATE_SECONDS)
        self._srun.kill()
        self._srun.wait()

    def _report_missing_nodes(self, connected: int) -> None:
        """Tell the user of nodes that stay without a worker, and again if their number changes."""
        if connected >= self._nodes:
            self._all_connected_at = time.monotonic()
            self._reported_nodes = self._nodes
            return
        missing_seconds = time.monotonic() - self._all_connected_at
        if missing_seconds > MISSING_NODE_SECONDS and connected != self._reported_nodes:
            self._reported_nodes = connected
            self._log(
                f"Workers have connected from only {connected} of {self._nodes} nodes. If that "
                "lasts, check scheduler_interface and worker_interface."
            )

    def _start_srun(self) -> "subprocess.Popen[bytes]":
        worker = worker_command(self._site, self._scheduler.keys)
        # In the shell, an exit code above 128 means that a signal ended the process.
        restart_when_killed = f'while {worker}; [ "$?" -gt 128 ]; do sleep 1; done'
        size_options = [f"--nodes={self._nodes}", f"--ntasks={self._nodes}"]
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(_PREFIXES_HIDDEN_FROM_SRUN)
        }
        return subprocess.Popen(
            [*_SRUN_COMMAND, *size_options, "bash", "-c", restart_when_killed],
            env=environment | {"DASK_LOGGING__DISTRIBUTED": "warning"},
            stdin=subprocess.DEVNULL,
            stdout=2,  # what a study prints goes to stderr, since stdout is reserved for results
            start_new_session=True,  # so that Ctrl-C reaches only the driver, which handles it
        )
