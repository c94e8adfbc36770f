"""Keeping workers coming from Slurm, in a thread, so that a slow controller holds up no task."""

import threading
from typing import Protocol

from mcsim.errors import RunError

TEND_SECONDS = 0.5
MAX_FAILED_STARTS = 3


class SlurmWorkers(Protocol):
    is_queued: bool  # none is connected, since their jobs wait their turn

    def poll(self, wanted: int) -> None: ...

    def close(self, will_return: bool) -> None: ...


class Autoscaler:
    def __init__(self, workers: SlurmWorkers, wanted: int) -> None:
        self.workers, self._wanted = workers, wanted
        self.will_return = False  # the driver is being requeued
        self._error: Exception | None = None
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._tend, daemon=True)
        self._thread.start()

    def want(self, workers: int) -> None:
        """Raises whatever has ended the supply."""
        self._wanted = workers
        if self._error:
            raise self._error

    def _tend(self) -> None:
        try:
            while not self._ended.is_set():
                self.workers.poll(self._wanted)
                self._ended.wait(TEND_SECONDS)
        except Exception as error:
            self._error = error

    def close(self) -> None:
        self._ended.set()
        self._thread.join(15)
        self.workers.close(self.will_return)


def never_connected(address: str, evidence: str) -> RunError:
    return RunError(
        f"workers start but never connect to the scheduler at {address}. Check that the site's "
        "setup lines work, and that scheduler_interface and worker_interface name a network that "
        f"all nodes share (`ip -br -4 addr` lists a node's). {evidence}"
    )
