"""The runner: it unpacks a study, and computes each task that it is sent in its main thread."""

import builtins
import ctypes
import functools
import math
import os
import pickle
import platform
import re
import signal
import sys
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from ..stopwatch import STOPWATCH, untimed
from .computing import compute
from .trail import Trail

_PR_SET_PDEATHSIG = 1


def serve(keeper: Connection, trail: Trail) -> None:
    packed, cpu = keeper.recv(), _cpu_type()
    sys.path += [folder for folder in packed.folders if folder not in sys.path]
    try:
        study, on_alarm = pickle.loads(packed.pickled)
    except Exception:
        keeper.recv()
        keeper.send(traceback.format_exc())
        return
    signal.signal(signal.SIGALRM, on_alarm)
    STOPWATCH.on_change = trail.set_paused
    _leave_compiling_untimed()
    if min(packed.timeouts) < math.inf:
        _leave_importing_untimed()
    while True:
        report = compute(study, keeper.recv(), trail)
        sys.stdout.flush()  # a runner ends by being killed
        keeper.send(report._replace(cpu=cpu))


def _leave_compiling_untimed() -> None:
    """Otherwise a short timeout would kill each new runner while it compiles the user's code."""
    if hasattr(sys.modules.get("numba.core.event"), "register"):
        _listen_to_numba()


@functools.cache
def _listen_to_numba() -> None:
    event: Any = sys.modules["numba.core.event"]

    class Pausing(event.Listener):
        def on_start(self, _: object) -> None:
            STOPWATCH.pause()

        def on_end(self, _: object) -> None:
            STOPWATCH.resume()

    event.register("numba:compile", Pausing())


def _leave_importing_untimed() -> None:
    """Likewise for a library that a function imports at its first call."""
    plain_import = builtins.__import__

    def untimed_import(*arguments: Any, **options: Any) -> Any:
        with untimed():
            module = plain_import(*arguments, **options)
        _leave_compiling_untimed()
        return module

    builtins.__import__ = untimed_import


def _cpu_type() -> str:
    with suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.machine()


def _die_with(parent: int) -> None:
    """The kernel sees to it, so it works in the middle of C code too."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        sys.exit()


if __name__ == "__main__":
    parent, channel, shared = map(int, sys.argv[1:])
    _die_with(parent)
    for descriptor in (channel, shared):
        os.set_inheritable(descriptor, False)
    with suppress(EOFError, ConnectionError):  # the keeper is gone
        serve(Connection(channel), Trail(shared))
