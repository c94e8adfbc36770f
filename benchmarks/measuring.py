"""Timing, and printing a measured figure beside its target."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import psutil


def seconds(call: Callable[[], Any], budget: float = 1.5) -> float:
    """The median over as many calls as fit the budget."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 300:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


@contextmanager
def on_one_core() -> Iterator[None]:
    """Where the system allows it. The processes that are started meanwhile stay there too."""
    if sys.platform != "linux":
        yield
        return
    every_cpu = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(every_cpu)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, every_cpu)


class Usage(NamedTuple):
    seconds: float
    own_megabytes: float
    largest_megabytes: float  # of it and its descendants
    output: str


def usage(command: list[str], **options: Any) -> Usage:
    started, peaks = time.perf_counter(), {}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        while process.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                for each in [root := psutil.Process(process.pid), *root.children(recursive=True)]:
                    peaks[each.pid] = _peak_megabytes(each)
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
        took, output = time.perf_counter() - started, process.communicate()[0]
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return Usage(took, peaks[process.pid], max(peaks.values()), output)


def _peak_megabytes(process: psutil.Process) -> float:
    if not psutil.LINUX:
        return process.memory_info().rss / 1e6
    with open(f"/proc/{process.pid}/status") as status:
        return int(status.read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def line(name: str, text: str) -> None:
    print(f"  {name:<42} {text}", flush=True)


def verdict(name: str, value: float, unit: str, *, least: float = 0, most: float = 0) -> None:
    met = value >= least if least else value <= most
    target = f"at least {least:,g}" if least else f"at most {most:,g}"
    shown = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    line(name, f"{shown}{unit}  (target: {target}{unit}; {'met' if met else 'MISSED'})")
