"""Measure the CPU and memory of this process together with all its descendants, for the dashboard.

Dask measures only a worker's own process. But the user's code runs in *runners*, which are children
of that process, and in what they start in turn, such as R.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

import psutil

from mcsim.common.process_memory import descendants

MAX_SHARE_OF_CORE = 0.003  # measurements are skipped so that they take no more of a core than this


class ProcessTreeUsage:
    """The latest measurement of this process and its descendants. `update` makes the next."""

    def __init__(self) -> None:
        self.cpu_percent = 0.0  # since the measurement before. A busy core counts as 100
        self.memory_bytes = 0  # the resident memory. Pages that processes share count for each
        self._cpu_seconds: float | None = None
        self._measured_at = 0.0
        self._due_at = 0.0

    def update(self) -> None:
        """Measure again, unless the last measurement was too costly to be repeated so soon."""
        now = time.monotonic()
        if now <= self._due_at:
            return
        started = time.thread_time()
        cpu_seconds, self.memory_bytes = _measure_tree()
        if self._cpu_seconds is not None:
            # The total falls if a process ends and its parent does not wait for it.
            used = max(cpu_seconds - self._cpu_seconds, 0)
            self.cpu_percent = 100 * used / (now - self._measured_at)
        self._cpu_seconds = cpu_seconds
        self._measured_at = now
        self._due_at = now + (time.thread_time() - started) / MAX_SHARE_OF_CORE


def _measure_tree() -> tuple[float, int]:
    """Return the CPU seconds so far, and the resident bytes, of this process and those below it."""
    cpu_seconds = 0.0
    memory_bytes = 0
    for pid in [os.getpid(), *_descendants()]:
        with suppress(psutil.Error, OSError):  # it may have ended meanwhile
            process = psutil.Process(pid)
            times = process.cpu_times()
            # The children's times are those of ended children, so short-lived programs count too.
            cpu_seconds += times.user + times.system + times.children_user + times.children_system
            memory_bytes += process.memory_info().rss
    return cpu_seconds, memory_bytes


def _descendants() -> list[int]:
    """Return the ids of all processes below this one."""
    pid = os.getpid()
    if Path(f"/proc/{pid}/task/{pid}/children").exists():
        return descendants(pid)
    # This is slower, since psutil reads every process of the machine to find the children.
    with suppress(psutil.Error, OSError):
        return [child.pid for child in psutil.Process().children(recursive=True)]
    return []
