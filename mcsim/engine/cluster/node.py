"""The machine that this process is on: its CPUs, its open files and its address."""

import getpass
import ipaddress
import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress

from mcsim.engine.cluster.slurm import run_slurm_command
from mcsim.errors import InputError, RunError

MAX_OPEN_FILES = 65_536


def usable_cpus() -> int:
    """All that Slurm has granted here, which on some partitions is more than was asked for."""
    on_node, per_task = _number("SLURM_CPUS_ON_NODE"), _number("SLURM_CPUS_PER_TASK")
    if _number("SLURM_STEP_NUM_TASKS") > _number("SLURM_STEP_NUM_NODES"):
        return per_task or 1  # the other tasks of this srun have theirs
    if on_node:
        return on_node
    from dask.system import cpu_count  # it knows affinity and cgroups

    return min(cpu_count(), per_task or cpu_count())


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else 0


def allow_open_files() -> int:
    """Raise the soft limit, which Slurm copies from the login shell. Returns the new one."""
    if sys.platform == "win32":  # it has no such limit on sockets
        return MAX_OPEN_FILES
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def node_name() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def interface_address(interface: str, key: str) -> str:
    from distributed.utils import get_ip_interface

    try:
        return get_ip_interface(interface)
    except ValueError as error:
        raise InputError(
            f"{key}: on {node_name()}, {error}. Name another, or leave it out"
        ) from None


def scheduler_host(interface: str | None) -> str:
    """The interface's address, or else one by which the other nodes reach this one.

    A node's own name often stands for 127.0.1.1. Then the route to its peers shows the address.
    """
    if interface:
        return interface_address(interface, "scheduler_interface")
    name, loopback = node_name(), None
    with suppress(RunError, IndexError):
        name = re.findall(r"NodeAddr=(\S+)", run_slurm_command("scontrol", "show", "node", name))[0]
    for host in _hosts(name):
        with suppress(OSError):
            address = address_toward(host)
            if not ipaddress.ip_address(address).is_loopback:
                return address
            loopback = address
    if loopback is None:
        raise InputError(f"{name} has no address. Set scheduler_interface in the site")
    return loopback


def _hosts(own_name: str) -> Iterator[str]:
    """This node, Slurm's controllers, and a few other nodes."""
    yield own_name
    with suppress(RunError):
        settings = run_slurm_command("scontrol", "show", "config")
        for name, address in re.findall(r"SlurmctldHost\S* *= *([^\s(]+)(?:\((\S+)\))?", settings):
            yield address or name
        yield from run_slurm_command(
            "sinfo", "--all", "--Node", "--noheader", "--format=%o"
        ).split()[:8]


def address_toward(host: str) -> str:
    """This node's address on the route to `host`. Nothing is sent."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))
        return probe.getsockname()[0]


def is_remote() -> bool:
    """Whether the user's browser is on another machine."""
    return any(name in os.environ for name in ("SLURM_JOB_ID", "SSH_CONNECTION"))


def ssh_line(port: int, login: str | None) -> str:
    """The dashboard listens on the node's loopback, so the tunnel has to end on that node."""
    user, node = getpass.getuser(), node_name()
    login = login or os.environ.get("SLURM_SUBMIT_HOST")
    jump = f"-J {login if '@' in login else f'{user}@{login}'} " if login else ""
    return f"ssh -N -L {port}:127.0.0.1:{port} {jump}{user}@{node}"
