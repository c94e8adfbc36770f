"""Divide the CPUs, memory and GPUs of a job among its workers.

A *worker* is one process that runs the user's code. It needs `threads` CPUs, and the `memory` and
`gpus` of the site profile. Slurm may grant more CPUs than a job has asked for: a whole node, both
hyperthreads of a core, or further CPUs for the sake of their memory (under MaxMemPerCPU).
"""

import math
import os

from mcsim.common.progress import format_count
from mcsim.engine.cluster.other_schedulers import int_from_environment
from mcsim.engine.cluster.site import Site

# The variables in which Slurm lists a job's GPUs, for the libraries of NVIDIA, AMD and Intel.
_GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "ZE_AFFINITY_MASK")


def granted_megabytes(cpus: int) -> float:
    """Return the memory that comes with `cpus` CPUs of this process's job. Infinite if unknown."""
    per_cpu = int_from_environment("SLURM_MEM_PER_CPU")
    return cpus * per_cpu if per_cpu else math.inf


def workers_that_fit(
    cpus: int, threads: int, megabytes: int | None = None, most: int | None = None
) -> int:
    """Return how many workers to start on `cpus` CPUs of this process's job. It is at least 1.

    Each worker needs `threads` CPUs and, if given, that many `megabytes` of the job's memory.
    """
    cpus_per_worker = threads
    if megabytes:
        cpus_per_worker = max(threads, math.ceil(megabytes / granted_megabytes(1)))
    workers = max(cpus // cpus_per_worker, 1)
    return min(workers, most or workers)


def workers_for_site(cpus: int, threads: int, site: Site) -> int:
    """Return `workers_that_fit` for the needs and the limit that a site profile states."""
    return workers_that_fit(cpus, threads, site.megabytes, site.most_workers_per_job(threads))


def describe_grant(subject: str, cpus: int, workers: int, threads: int, site: Site) -> str | None:
    """Return a sentence if a job got another number of `cpus` than it asked for, or else None."""
    asked = site.cpus_per_job(threads)
    if cpus == asked:
        return None
    sentence = (
        f"Slurm granted {subject} {format_count(cpus, 'CPU')}, not the {asked} that it asked for. "
        f"It runs {format_count(workers, 'worker')}"
    )
    if site.memory:
        sentence += f" with at least {site.memory} of memory for each"
    return f"{sentence}."


def gpu_environment(worker: int, workers: int) -> dict[str, str]:
    """Return the variables that confine worker number `worker` to its share of the job's GPUs.

    If the job has fewer GPUs than workers, several workers share each GPU.
    """
    if not ("SLURM_JOB_GPUS" in os.environ or "SLURM_STEP_GPUS" in os.environ):
        return {}
    environment = {}
    for name in _GPU_VARIABLES:
        if listed := os.environ.get(name):
            devices = listed.split(",")
            share = max(len(devices) // workers, 1)
            first = worker * share % len(devices)
            environment[name] = ",".join(devices[first : first + share])
    # AMD's libraries apply CUDA_VISIBLE_DEVICES to the devices that ROCR_VISIBLE_DEVICES leaves.
    # So only one of the two may narrow the choice.
    if "CUDA_VISIBLE_DEVICES" in environment:
        environment.pop("ROCR_VISIBLE_DEVICES", None)
    return environment
