"""Compare what a run has asked for with what its machine or Slurm job provides.

A *worker* is a process that runs the user's code, and `threads` is the number of CPUs for each.
"""

import os
from collections.abc import Iterator

from mcsim.common.progress import format_count
from mcsim.engine.cluster.node import node_name, usable_cpus
from mcsim.engine.cluster.other_schedulers import int_from_environment
from mcsim.engine.cluster.resources import describe_grant, workers_for_site
from mcsim.engine.cluster.worker_source import WorkerSource


def resource_notices(source: WorkerSource, threads: int, is_submitted: bool) -> Iterator[str]:
    """Yield a sentence for each difference. If `is_submitted`, mcsim wrote the job's script."""
    if source.client is not None or source.launch == "jobs":
        return  # the workers' CPUs are not this process's
    cpus = usable_cpus()
    workers = workers_for_site(cpus, threads, source.site)
    if source.is_local:
        workers = source.count_local_workers(threads)

    if is_submitted:
        subject = f"this job, on {node_name()},"
        if notice := describe_grant(subject, cpus, workers, threads, source.site):
            yield notice
    elif threads > 1 and workers * threads > cpus:
        yield (
            f"{format_count(workers, 'worker')} with {threads} threads would need "
            f"{workers * threads} CPUs, and only {cpus} can be used here. The threads share them."
        )

    wanted_threads = int_from_environment("OMP_NUM_THREADS")
    if threads == 1 and wanted_threads > 1 and not is_submitted:
        yield (
            f"OMP_NUM_THREADS={wanted_threads} does not reach the workers, which have one thread "
            f"each. For more, add --threads {wanted_threads}."
        )

    nodes = int(os.environ.get("SLURM_JOB_NUM_NODES", 1))
    if source.is_local and nodes > 1 and "SLURM_STEP_ID" not in os.environ:
        yield (
            f"Warning: this job has the nodes {os.environ.get('SLURM_JOB_NODELIST')}, and the run "
            f"uses only {node_name()}. Add --launch srun to use them all."
        )


def advice_if_duplicated_by_srun() -> str:
    """Return advice if srun has started this command several times, and otherwise ""."""
    copies = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    if copies == 1:
        return ""
    return (
        f"\nsrun has started this command {copies} times. Leave out srun, and add --launch srun: "
        "mcsim then starts workers on all of the job's nodes"
    )
