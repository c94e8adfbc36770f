"""An array task that kills or pauses itself at a chosen change to its store.

test_random_faults.py forks it from a process that has already imported `PRELOADED`, because those
imports would take most of its time.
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
    "mcsim.cli",
    "mcsim.driver.submit.submission",
    "mcsim.driver.run.loop",
    "mcsim.engine.cluster.scheduler",
    "zarr",
    "cryptography.x509",
]


class Fault(NamedTuple):
    """A signal that the task sends itself, just before a chosen change to the file system."""

    signal: int
    path_part: str  # only changes to paths that contain this string are counted
    count: int  # the signal comes at this change, counting from 1


def main(host_pid, user, environment, folder, command, has_locks, fault):
    """Run the mcsim `command` on a host of the test bed, with `fault` unless that is None."""
    from mcsim import cli
    from mcsim.engine.store import lease

    _enter_host(host_pid, user)
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    os.chdir(folder)
    os.dup2(os.open(f"task-{os.getpid()}.log", os.O_WRONLY | os.O_CREAT), 2)
    lease.PULSE_SECONDS = 0.1
    lease.PATIENCE_SECONDS = 1
    if not has_locks:
        fcntl.flock = _no_flock
    if fault:
        _install_fault(fault)
    sys.argv = ["mcsim", *command]
    cli.main()


def _enter_host(host_pid, user):
    """Join the namespaces of the process `host_pid`, and become `user`."""
    for kind in ("net", "uts", "mnt"):
        with open(f"/proc/{host_pid}/ns/{kind}") as namespace:
            assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
    os.setgroups([])
    os.setgid(user)
    os.setuid(user)


def _no_flock(*_):
    raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))


def _install_fault(fault):
    changes = itertools.count(1)

    def on_audit_event(event, arguments):
        is_write = event == "open" and arguments[2] & os.O_CREAT
        is_change = is_write or event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir")
        paths = str(arguments[:2]) if is_change else ""
        is_heartbeat = "pulse" in paths  # a lease's heartbeat does not count as a change
        if fault.path_part in paths and not is_heartbeat and next(changes) == fault.count:
            print("Paused" if fault.signal == signal.SIGSTOP else "Killed", file=sys.stderr)
            os.kill(os.getpid(), fault.signal)

    sys.addaudithook(on_audit_event)
