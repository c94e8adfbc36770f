"""Facts about the machine that this process runs on: its CPUs, open files, name and address."""

import getpass
import ipaddress
import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress

from mcsim.engine.cluster.other_schedulers import granted_cpus, int_from_environment
from mcsim.engine.cluster.slurm import run_slurm_command
from mcsim.errors import InputError, RunError

MAX_OPEN_FILES = 65_536  # the limit on open files is raised no further than this
MAX_NODES_TRIED = 8  # `scheduler_host` tries the routes to at most this many other nodes
_SUBMIT_HOST_VARIABLES = ("SLURM_SUBMIT_HOST", "SGE_O_HOST", "PBS_O_HOST", "LSB_SUB_HOST")


def usable_cpus() -> int:
    """Return how many CPUs this process may use.

    In a Slurm job, that is every CPU that Slurm has granted on this node, which on some partitions
    is more than the job asked for. Likewise in a job of Grid Engine, PBS or LSF.
    """
    cpus_on_node = int_from_environment("SLURM_CPUS_ON_NODE")
    cpus_per_task = int_from_environment("SLURM_CPUS_PER_TASK")
    srun_tasks = int_from_environment("SLURM_STEP_NUM_TASKS")
    srun_nodes = int_from_environment("SLURM_STEP_NUM_NODES")
    # In these variables, a "step" is one call of srun, and a "task" is a process that it starts.
    if srun_tasks > srun_nodes:  # several of srun's processes share this node and its CPUs
        return cpus_per_task or 1
    if cpus_on_node:
        return cpus_on_node
    if not cpus_per_task and (cpus := granted_cpus()):
        return cpus
    from dask.system import cpu_count  # unlike os.cpu_count, it respects affinity and cgroups

    return min(cpu_count(), cpus_per_task or cpu_count())


def allow_open_files() -> int:
    """Raise the soft limit on open files toward the hard limit, and return the new soft limit.

    A job's limit is often low, since Slurm copies it from the login shell.
    """
    if sys.platform == "win32":  # Windows has no such limit on sockets
        return MAX_OPEN_FILES
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MAX_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MAX_OPEN_FILES)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]


def node_name() -> str:
    """Return Slurm's name for this machine or, outside a job, its host name."""
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def interface_address(interface: str, site_key: str) -> str:
    """Return the IP address of a network interface.

    `site_key` is the name of the user's setting that chose the interface, for an error message.
    """
    from distributed.utils import get_ip_interface

    try:
        return get_ip_interface(interface)
    except ValueError as error:
        raise InputError(
            f"{site_key}: on {node_name()}, {error}. Name another, or leave it out"
        ) from None


def scheduler_host(interface: str | None) -> str:
    """Return the IP address on which Dask's scheduler should listen for other nodes.

    That is the address of `interface`, if one is given, and otherwise the address of this node's
    name. But a node often resolves its own name to the loopback address 127.0.1.1. In that case,
    the route to another host of the cluster shows the right address.
    """
    if interface:
        return interface_address(interface, "scheduler_interface")
    name = node_name()
    with suppress(RunError, IndexError):
        # Prefer the address that Slurm has on record for this node, if there is one.
        description = run_slurm_command("scontrol", "show", "node", name)
        name = re.findall(r"NodeAddr=(\S+)", description)[0]
    loopback = None
    for host in _cluster_hosts(name):
        with suppress(OSError):
            address = address_toward(host)
            if not ipaddress.ip_address(address).is_loopback:
                return address
            loopback = address
    if loopback is None:
        raise InputError(f"{name} has no address. Set scheduler_interface in the site")
    return loopback  # no other route was found, as on a cluster of one machine


def _cluster_hosts(this_node: str) -> Iterator[str]:
    """Yield this node, Slurm's controllers and a few other nodes. Slurm is asked only if needed."""
    yield this_node
    with suppress(RunError):
        config = run_slurm_command("scontrol", "show", "config")
        # A controller's line reads "SlurmctldHost[0] = name" or "... = name(address)".
        for name, address in re.findall(r"SlurmctldHost\S* *= *([^\s(]+)(?:\((\S+)\))?", config):
            yield address or name
        node_addresses = run_slurm_command("sinfo", "--all", "--Node", "--noheader", "--format=%o")
        yield from node_addresses.split()[:MAX_NODES_TRIED]


def address_toward(host: str) -> str:
    """Return this node's IP address on the route to `host`."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))  # UDP only chooses a route and sends nothing. Any port will do
        return probe.getsockname()[0]


def is_remote() -> bool:
    """Return whether the user's browser is on another machine, as in a job or under ssh."""
    is_in_job = "SLURM_JOB_ID" in os.environ or granted_cpus() > 0
    return is_in_job or "SSH_CONNECTION" in os.environ


def ssh_tunnel_command(port: int, login: str | None) -> str:
    """Return the ssh command that forwards the dashboard's `port` to the user's computer.

    The dashboard listens on this node's loopback, so the tunnel must end on this node. It passes
    through the jump host `login`, which by default is the host that submitted the job.
    """
    user = getpass.getuser()
    login = login or next(filter(None, map(os.environ.get, _SUBMIT_HOST_VARIABLES)), None)
    jump = ""
    if login:
        jump_host = login if "@" in login else f"{user}@{login}"
        jump = f"-J {jump_host} "
    return f"ssh -N -L {port}:127.0.0.1:{port} {jump}{user}@{node_name()}"
