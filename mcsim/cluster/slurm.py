"""Talking to Slurm."""

import getpass
import hashlib
import os
import re
import socket
import subprocess
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, RunError
from .site import Site


class Job(NamedTuple):
    id: str
    state: str
    where: str  # its nodes, or why it waits
    name: str


def slurm(*command: str, script: str = "") -> str:
    try:
        ended = subprocess.run(command, input=script, capture_output=True, text=True, timeout=120)
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} is not on the PATH, so Slurm cannot be reached from here. Log in to the "
            "cluster, or use `mcsim run` on this machine"
        ) from None
    except subprocess.TimeoutExpired:
        raise RunError(f"{command[0]} gets no answer from Slurm. Try again later") from None
    if ended.returncode:
        raise RunError(f"Slurm refused: {ended.stderr.strip() or ended.stdout.strip()}")
    return ended.stdout


def store_tag(store: Path) -> str:
    """Part of the name of every job that works on this store."""
    return hashlib.sha256(os.fsencode(store.resolve())).hexdigest()[:8]


def worker_job_name(store: Path) -> str:
    return f"mcsim-worker-{store_tag(store)}"


def queued_jobs() -> list[Job]:
    """The user's jobs that wait or run."""
    listing = slurm("squeue", "--noheader", f"--user={os.getuid()}", "--format=%i|%T|%R|%j")
    return [Job(*line.split("|", 3)) for line in listing.splitlines() if line.count("|") >= 3]


def directive(option: str, value: object) -> str:
    """An option as sbatch reads it from a script: it knows quotes, but no shell."""
    text = str(value)
    if re.search(r"[\x00-\x1f\\]", text):
        raise InputError(f"Slurm cannot take a line break or backslash in {text!r}. Rename it")
    plain = re.fullmatch(r"[\w@%+=:,./-]+", text)
    return f"--{option}=" + (text if plain else '"' + text.replace('"', '\\"') + '"')


def site_directives(site: Site, walltime: str, logs: Path, log_name: str) -> list[str]:
    """The site's own options come last, so they win."""
    log = f"{str(logs).replace('%', '%%')}/{log_name}"
    options = {"time": walltime, "account": site.account, "partition": site.partition}
    options |= {"mem-per-cpu": site.memory, "output": log, "open-mode": "append"}
    return [directive(*item) for item in options.items() if item[1] is not None] + site.sbatch


def current_job() -> str | None:
    """This job as squeue and scontrol name it."""
    array, task = (os.environ.get(f"SLURM_ARRAY_{each}_ID") for each in ("JOB", "TASK"))
    return f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID")


def node_name() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def scheduler_host(interface: str | None) -> str:
    """The interface's address, or else the one by which Slurm itself reaches this node."""
    from distributed.utils import get_ip_interface

    if interface:
        try:
            return get_ip_interface(interface)
        except ValueError as error:
            raise InputError(
                f"scheduler_interface: on {node_name()}, {error}. Name another, or leave it out"
            ) from None
    name = node_name()
    with suppress(RunError, IndexError):
        name = re.findall(r"NodeAddr=(\S+)", slurm("scontrol", "show", "node", name))[0]
    try:
        return socket.gethostbyname(name)
    except OSError:
        raise InputError(f"{name} has no address. Set scheduler_interface in the site") from None


def ssh_line(port: int, login: str | None) -> str:
    """The dashboard listens on the node's loopback, so the tunnel has to end on that node."""
    user, node = getpass.getuser(), node_name()
    login = login or os.environ.get("SLURM_SUBMIT_HOST")
    jump = f"-J {login if '@' in login else f'{user}@{login}'} " if login else ""
    return f"ssh -N -L {port}:127.0.0.1:{port} {jump}{user}@{node}"
