"""Start workers with srun, on every node of the Slurm job that the driver runs in.

This serves `mcsim submit --nodes N`, for sites where a job may not submit further jobs.

The *driver* is the process that hands out the replications, and it runs the Dask scheduler. srun
starts one Dask worker on each node, which connects to that scheduler. In srun's options and
variables, a "task" is a process that srun starts, so here it is a Dask worker.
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
TERMINATE_SECONDS = 10  # how long srun may take to end its workers before it is killed

_SRUN_COMMAND = [
    "srun",
    "--overlap",  # the workers may share their CPUs with whatever else runs in the job
    # The next three options keep the other workers running when one node's worker ends.
    "--no-kill",
    "--kill-on-bad-exit=0",
    "--wait=0",
    "--export=ALL",  # the workers inherit srun's environment variables
    # The last three give each node one Dask worker, which may use all of the job's CPUs there.
    "--ntasks-per-node=1",
    "--whole",
    "--cpu-bind=none",
]

# srun must not inherit the environment variables that start with these prefixes. They describe
# the resources of the batch script, or even of the job that submitted this one, not the workers'.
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
    """One Dask worker on each node of this job. It implements `autoscaler.SlurmWorkers`.

    A worker that is killed is started again, and so is srun if it ends. `site` holds the user's
    settings for this Slurm cluster, such as the command that starts Python.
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
        """Restart srun if it has ended, and report missing nodes.

        The `wanted` number of workers is ignored, because the job's nodes are fixed.
        """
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
        """End srun and its workers.

        `will_return` says that the driver's job will be requeued and run again. It is ignored,
        because these workers are part of that job and cannot outlive it.
        """
        self._srun.terminate()  # srun passes the signal on to the other nodes
        with suppress(subprocess.TimeoutExpired):
            self._srun.wait(TERMINATE_SECONDS)
        self._srun.kill()
        self._srun.wait()

    def _report_missing_nodes(self, connected: int) -> None:
        """Warn if some nodes have long lacked a worker. Warn again if their number changes."""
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
        keys_folder = self._scheduler.keys  # it holds the scheduler's TLS keys and its address
        worker = worker_command(self._site, keys_folder)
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
            stdout=2,  # send the workers' output to stderr, since stdout is reserved for results
            start_new_session=True,  # so that Ctrl-C reaches only the driver, which handles it
        )
