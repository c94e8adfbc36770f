"""Start workers with srun, on every node of the Slurm job that the driver runs in.

This serves `mcsim submit --nodes N`, for sites where a job may not submit further jobs.

The *driver* is the process that hands out the replications, and it runs the Dask scheduler. Each
node gets one Dask worker, from an srun of its own. Some sites kill all that one srun has started
when any part exceeds its memory, and this way the other nodes are spared.
"""

import math
import os
import re
import subprocess
import time
from collections.abc import Set
from contextlib import suppress
from dataclasses import dataclass

from mcsim.common.types import LogFunction
from mcsim.engine.cluster.autoscaler import (
    MAX_FAILED_STARTS,
    PATIENCE_SECONDS,
    STARTING_SECONDS,
    never_connected_error,
)
from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.resources import workers_for_site
from mcsim.engine.cluster.scheduler import Scheduler
from mcsim.engine.cluster.script import worker_command
from mcsim.engine.cluster.site import Site
from mcsim.engine.cluster.slurm import run_slurm_command, with_retries
from mcsim.engine.cluster.worker import node_of

TERMINATE_SECONDS = 10  # how long srun may take to end its workers before it is killed
LONGEST_PAUSE_SECONDS = 60  # between two attempts of an srun that Slurm does not serve

# srun exits with this code if the worker has started and failed, and with a higher one if a signal
# has ended it. A lower code means that srun could not start it.
WORKER_FAILED = 100

_SRUN_COMMAND = [
    "srun",
    "--nodes=1",
    "--ntasks=1",  # in srun's options, a "task" is a process that it starts
    "--overlap",  # the worker may share its CPUs with whatever else runs in the job
    "--export=ALL",  # the worker inherits srun's environment variables
    # The last two let the worker use all of the job's CPUs on its node.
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


def allocated_cpus() -> dict[str, int]:
    """Return the number of CPUs that this process's job has on each of its nodes."""
    command = ("scontrol", "show", "hostnames", os.environ["SLURM_JOB_NODELIST"])
    names = with_retries(run_slurm_command, *command).split()
    # Slurm writes "8(x2),4" for 8, 8 and 4.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ["SLURM_JOB_CPUS_PER_NODE"])
    counts = [int(cpus) for cpus, repeats in groups for _ in range(int(repeats or 1))]
    return dict(zip(names, counts, strict=False))


@dataclass
class _Node:
    """One node of the job, and the srun that keeps a worker on it. Times are monotonic."""

    name: str
    workers: int  # the number of runners that its Dask worker may have
    last_connected_at: float  # or when the driver began
    srun: "subprocess.Popen[bytes] | None" = None
    has_connected: bool = False  # since this srun began
    failed_starts: int = 0  # in a row: its worker has ended without connecting
    next_start_at: float = 0.0
    pause_seconds: float = 1.0
    is_reported: bool = False  # as missing


class AllocationWorkers:
    """One Dask worker on each node of this job. It implements `autoscaler.SlurmWorkers`.

    A worker that ends is started again. `site` holds the user's settings for this Slurm cluster,
    and each runner needs `threads` CPUs.
    """

    is_queued = False  # the nodes are allocated already
    lifetime = math.inf  # the workers stay as long as the driver

    def __init__(
        self, scheduler: Scheduler, site: Site, threads: int, bad_nodes: BadNodes, log: LogFunction
    ) -> None:
        self._scheduler = scheduler
        self._site = site
        self._bad_nodes = bad_nodes
        self._log = log
        self._nodes = [
            _Node(name, workers_for_site(cpus, threads, site), time.monotonic())
            for name, cpus in allocated_cpus().items()
        ]
        # A requeued job may have been given only nodes that it had set aside. It then tries them.
        if all(node.name in bad_nodes for node in self._nodes):
            bad_nodes.clear()

    def poll(self, wanted: int) -> None:
        """Start a worker on each node that has none. The job's nodes do not depend on `wanted`."""
        connected = {node_of(worker.name) for worker in self._scheduler.workers().values()}
        for node in self._nodes:
            if node.name in self._bad_nodes:
                if node.srun:
                    node.srun.terminate()
            else:
                self._keep_worker_on(node, node.name in connected)
        if all(node.name in self._bad_nodes for node in self._nodes):
            raise never_connected_error(self._scheduler.address, "Their messages are above.")

    def expects_other_node(self, nodes: Set[str], may_ask: bool) -> bool:
        """Return whether a worker is connected or starting on one of the job's other nodes."""
        return any(
            time.monotonic() - node.last_connected_at < STARTING_SECONDS
            for node in self._nodes
            if node.name not in nodes and node.name not in self._bad_nodes
        )

    def close(self, keeps_jobs: bool) -> None:
        """End the workers. They are part of the driver's job, so they cannot be kept."""
        sruns = [node.srun for node in self._nodes if node.srun]
        for srun in sruns:
            srun.terminate()  # srun passes the signal on to its node
        deadline = time.monotonic() + TERMINATE_SECONDS
        for srun in sruns:
            with suppress(subprocess.TimeoutExpired):
                srun.wait(max(deadline - time.monotonic(), 0))
            srun.kill()
            srun.wait()

    def _keep_worker_on(self, node: _Node, is_connected: bool) -> None:
        now = time.monotonic()
        if is_connected and node.srun:
            node.has_connected = True
            node.last_connected_at = now
            node.failed_starts = 0
            node.pause_seconds = 1.0
        elif now - node.last_connected_at > STARTING_SECONDS and not node.is_reported:
            node.is_reported = True
            self._log(
                f"No worker has connected from node {node.name}. If that lasts, check "
                "scheduler_interface and worker_interface."
            )
        if node.srun and (exit_code := node.srun.poll()) is not None:
            self._handle_exit(node, exit_code)
        if not node.srun and now >= node.next_start_at and node.name not in self._bad_nodes:
            node.srun = self._start_srun(node)

    def _handle_exit(self, node: _Node, exit_code: int) -> None:
        """Plan the next start on a node whose srun has ended, or set the node aside."""
        now = time.monotonic()
        if not node.has_connected and exit_code >= WORKER_FAILED:
            node.failed_starts += 1
        node.srun = None
        node.has_connected = False
        node.next_start_at = now + node.pause_seconds
        node.pause_seconds = min(2 * node.pause_seconds, LONGEST_PAUSE_SECONDS)
        is_out_of_time = now - node.last_connected_at > PATIENCE_SECONDS
        if node.failed_starts >= MAX_FAILED_STARTS or is_out_of_time:
            why = "Its worker ends without connecting. The driver's log has its messages."
            self._bad_nodes.add(node.name, why)

    def _start_srun(self, node: _Node) -> "subprocess.Popen[bytes]":
        keys_folder = self._scheduler.keys  # it holds the scheduler's TLS keys and its address
        worker = worker_command(self._site, keys_folder, "--cores", str(node.workers))
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(_PREFIXES_HIDDEN_FROM_SRUN)
        }
        script = f"{worker} || exit {WORKER_FAILED}"
        return subprocess.Popen(
            [*_SRUN_COMMAND, f"--nodelist={node.name}", "bash", "-c", script],
            env=environment | {"DASK_LOGGING__DISTRIBUTED": "warning"},
            stdin=subprocess.DEVNULL,
            stdout=2,  # send the worker's output to stderr, since stdout is reserved for results
            start_new_session=True,  # so that Ctrl-C reaches only the driver, which handles it
        )
