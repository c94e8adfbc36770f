"""An array task that kills or pauses itself at a chosen change to its store.

It is forked from a process that has imported the libraries, which saves most of its time.
"""

import ctypes
import errno
import fcntl
import itertools
import os
import signal
import sys
import tempfile
from typing import NamedTuple

PRELOADED = [
    *(
        "mcsim.cli",
        "mcsim.driver.submit.submission",
        "mcsim.driver.run.loop",
        "mcsim.engine.cluster.scheduler",
    ),
    *("zarr", "distributed.dashboard.scheduler", "cryptography.x509"),
]


class Fault(NamedTuple):
    signal: int
    place: str  # it counts the changes to paths that hold this text
    count: int


def main(host, user, environment, folder, command, has_locks, fault):
    from mcsim import cli
    from mcsim.engine.store import lease

    _enter(host, user)
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    os.chdir(folder)
    os.dup2(os.open(f"task-{os.getpid()}.log", os.O_WRONLY | os.O_CREAT), 2)
    lease.PULSE_SECONDS, lease.PATIENCE_SECONDS = 0.1, 1
    if not has_locks:
        fcntl.flock = _no_flock
    if fault:
        _arrange(fault)
    sys.argv = ["mcsim", *command]
    cli.main()


def _enter(host, user):
    """As that user, on the host whose first process is `host`."""
    for kind in ("net", "uts", "mnt"):
        with open(f"/proc/{host}/ns/{kind}") as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    os.setgroups([])
    os.setgid(user)
    os.setuid(user)


def _no_flock(*_):
    raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))


def _arrange(fault):
    changes = itertools.count(1)

    def strike(event, arguments):
        is_write = event == "open" and arguments[2] & os.O_CREAT
        is_change = is_write or event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir")
        paths = str(arguments[:2]) if is_change else ""
        if fault.place in paths and "pulse" not in paths and next(changes) == fault.count:
            print(f"{'Paused' if fault.signal == signal.SIGSTOP else 'Killed'}", file=sys.stderr)
            os.kill(os.getpid(), fault.signal)

    sys.addaudithook(strike)
