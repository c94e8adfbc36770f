"""Count the CPUs that Grid Engine, PBS or LSF has granted to the current job on this host.

These schedulers often leave a job free to run on every CPU of its node, so only their environment
variables tell its share. docs/other-schedulers.md has job scripts for them.
"""

import os
import socket
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def granted_cpus() -> int:
    """Return the CPUs that the job has on this host, or 0 outside a job of these schedulers."""
    if "LSB_JOBID" in os.environ:
        return _lsf_cpus()
    if "PBS_JOBID" in os.environ:
        return _pbs_cpus()
    if "JOB_ID" in os.environ:
        return _grid_engine_cpus()
    return 0


def _grid_engine_cpus() -> int:
    # A parallel job has a file with lines "HOST SLOTS QUEUE ...". NSLOTS is the sum over all hosts.
    lines = _words_by_line("PE_HOSTFILE")
    slots = [(words[0], words[1]) for words in lines if len(words) > 1]
    return _sum_on_this_host(slots) or int_from_environment("NSLOTS")


def _pbs_cpus() -> int:
    # PBS Professional and OpenPBS set NCPUS, and Torque sets PBS_NUM_PPN. The file of nodes names a
    # host once for each CPU under Torque, and otherwise once for each MPI process. Depending on how
    # the job was requested, any of the three may count only some of its CPUs.
    listed = _sum_on_this_host((words[0], "1") for words in _words_by_line("PBS_NODEFILE") if words)
    return max(listed, int_from_environment("NCPUS"), int_from_environment("PBS_NUM_PPN"))


def _lsf_cpus() -> int:
    # This variable reads "HOST SLOTS HOST SLOTS ...". LSB_DJOB_NUMPROC is the sum over all hosts.
    words = os.environ.get("LSB_MCPU_HOSTS", "").split()
    slots = zip(words[::2], words[1::2], strict=False)
    return _sum_on_this_host(slots) or int_from_environment("LSB_DJOB_NUMPROC")


def _sum_on_this_host(slots: Iterable[tuple[str, str]]) -> int:
    """Add up this host's slots, given pairs of a host and a number of slots.

    A scheduler may know this host by another name, such as that of its InfiniBand interface. The
    first host then counts, since that is where a job's script runs.
    """
    by_host: dict[str, int] = {}
    for host, count in slots:
        if count.isdecimal():
            name = _without_domain(host)
            by_host[name] = by_host.get(name, 0) + int(count)
    first = next(iter(by_host.values()), 0)
    return by_host.get(_without_domain(socket.gethostname()), first)


def _without_domain(host: str) -> str:
    is_address = host.replace(".", "").isdecimal()
    return host if is_address else host.partition(".")[0].lower()


def _words_by_line(variable: str) -> list[list[str]]:
    """Return the words of the file that an environment variable names, if it can be read."""
    with suppress(KeyError, OSError, ValueError):
        return [line.split() for line in Path(os.environ[variable]).read_text().splitlines()]
    return []


def int_from_environment(variable: str) -> int:
    """Return an environment variable as an int, or 0 if it is unset or not a number."""
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0
