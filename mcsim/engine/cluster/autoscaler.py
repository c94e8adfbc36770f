"""Keep a run supplied with workers from Slurm.

Slurm's controller can be slow to answer. So a background thread makes the requests, and the
*driver* (the process that hands out the replications) never waits for Slurm in its main loop.

A number of workers, such as `wanted`, counts the processes that run the user's code, and not jobs.
"""

import threading
from collections.abc import Set
from typing import Protocol

from mcsim.errors import RunError

POLL_SECONDS = 0.5  # the pause between two calls of `SlurmWorkers.poll`
JOIN_SECONDS = 15  # how long `Autoscaler.close` waits for a poll that is under way
STARTING_SECONDS = 120  # a worker that has not connected this long after its start is not awaited
MAX_FAILED_STARTS = 3  # starts in a row that fail on one node, after which it is set aside
# How long a run without workers keeps trying, if Slurm's errors give no sign of passing.
PATIENCE_SECONDS = 600


class SlurmWorkers(Protocol):
    """A way to get workers from Slurm: `JobWorkers` or `AllocationWorkers`."""

    is_queued: bool  # whether no worker is connected because their jobs wait for Slurm
    lifetime: float  # the seconds for which each worker stays

    def poll(self, wanted: int) -> None:
        """Check the workers, and start or end some. The run can keep `wanted` workers busy."""

    def expects_other_node(self, nodes: Set[str], may_ask: bool) -> bool:
        """Return whether a worker on a node outside `nodes` is connected, or soon may be.

        If `may_ask`, try to obtain such a worker. The driver's thread calls this repeatedly.
        """

    def close(self, keeps_jobs: bool) -> None:
        """End the workers, unless they have jobs of their own and `keeps_jobs` is true."""


class Autoscaler:
    """A thread that calls `workers.poll` with the latest number from `want`, until `close`."""

    def __init__(self, workers: SlurmWorkers, wanted: int) -> None:
        self.workers = workers  # the object that starts and ends the workers
        # Whether worker jobs should outlive this cluster, and connect to the run's next scheduler.
        self.keeps_jobs = False
        self._wanted = wanted
        self._error: Exception | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._poll_until_closed, daemon=True)
        self._thread.start()

    def want(self, workers: int) -> None:
        """Set how many workers the run can use. If an error has ended the thread, raise it."""
        self._wanted = workers
        if self._error:
            raise self._error

    def close(self) -> None:
        """Stop polling, and end the workers."""
        self._closing.set()
        self._thread.join(JOIN_SECONDS)
        self.workers.close(self.keeps_jobs)

    def _poll_until_closed(self) -> None:
        try:
            while not self._closing.is_set():
                self.workers.poll(self._wanted)
                self._closing.wait(POLL_SECONDS)
        except Exception as error:
            self._error = error  # `want` raises it in the driver's thread


def never_connected_error(address: str, evidence: str) -> RunError:
    """Return the error for workers that fail to connect. `evidence` quotes or locates their log."""
    return RunError(
        f"workers start but never connect to the scheduler at {address}. Check that the site's "
        "setup lines work, and that scheduler_interface and worker_interface name a network that "
        f"all nodes share (`ip -br -4 addr` lists a node's). {evidence}"
    )
