"""Measure the most resident memory that this process and its children have held.

The operating system keeps each process's peak, so nothing is sampled and no short spike is missed.
On Linux the peak is read from /proc, because `ru_maxrss` of a new program starts at the peak of the
program that started it.
"""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path


def family_peak_bytes() -> int:
    """Return the peak memory of this process plus that of its children, or 0 if it is unknown.

    The children count as the sum of those that are alive, or as the largest that has ended,
    whichever is more. The figure errs on the high side: the peaks need not have been at the same
    time, and Linux reports an ended child as at least as large as this process was at its start.
    """
    live_bytes = sum(map(peak_bytes, descendants(os.getpid())))
    return peak_bytes(os.getpid()) + max(live_bytes, _largest_ended_child_bytes())


if sys.platform == "linux":

    def peak_bytes(pid: int) -> int:
        """Return the peak memory of one process, or 0 if it has ended."""
        with suppress(OSError, IndexError):
            status = Path(f"/proc/{pid}/status").read_bytes()
            return 1024 * int(re.findall(rb"VmHWM:\s*(\d+) kB", status)[0])
        return 0

    def descendants(pid: int) -> list[int]:
        """Return the ids of all processes below this one."""
        # psutil would read the status of every process on the node.
        children: list[int] = []
        with suppress(OSError):
            for thread in os.listdir(f"/proc/{pid}/task"):
                with suppress(OSError):  # the thread may have ended
                    listed = Path(f"/proc/{pid}/task/{thread}/children").read_bytes()
                    children += map(int, listed.split())
        return children + [each for child in children for each in descendants(child)]

else:
    import psutil

    def peak_bytes(pid: int) -> int:
        """Return the peak memory of one process, or 0 if it has ended.

        macOS tells the peak only to the process itself, so another counts with its present memory.
        """
        if sys.platform != "win32" and pid == os.getpid():
            import resource

            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        with suppress(psutil.Error):
            memory = psutil.Process(pid).memory_info()
            return getattr(memory, "peak_wset", memory.rss)
        return 0

    def descendants(pid: int) -> list[int]:
        """Return the ids of all processes below this one."""
        with suppress(psutil.Error):
            return [child.pid for child in psutil.Process(pid).children(recursive=True)]
        return []


def _largest_ended_child_bytes() -> int:
    if sys.platform == "win32":  # Windows keeps no record of them
        return 0
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
