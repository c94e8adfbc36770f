"""Tell from Slurm's reason whether a waiting job can ever start, and which setting to change.

squeue gives a reason for each job that waits, such as "(Priority)". Most reasons pass. But Slurm
also accepts a job that breaks a limit of its partition, account or QOS, and lets it wait for ever.
"""

import re

from mcsim.engine.cluster.slurm import Job

# A reason must last this long before a run gives up, since Slurm revises a new job's first reason.
CONFIRM_SECONDS = 10

_LIMIT_ON_ONE_JOB = r"(?:Assoc|QOS)Max{}Per(?:Job|Node)(?:Limit)?"
_REMEDIES = {  # by the pattern of a reason that cannot pass. The first match counts
    f"PartitionTimeLimit|{_LIMIT_ON_ONE_JOB.format('(?:WallDuration|.*Minutes)')}": (
        "Ask for a shorter --walltime (or driver_walltime), or another --partition"
    ),
    f"MaxMemPerLimit|{_LIMIT_ON_ONE_JOB.format('Mem(?:ory)?')}": (
        "Ask for less --memory, or another --partition"
    ),
    "PartitionConfig": (
        "Ask for a shorter --walltime, fewer --cores or --nodes, less --memory, or another "
        "--partition"
    ),
    f"PartitionNodeLimit|BadConstraints|{_LIMIT_ON_ONE_JOB.format('.*')}": (
        "Ask for fewer --cores, --nodes or gpus, less --memory, or another --partition"
    ),
    "QOSMin.*": "Ask for more --cores or gpus, or for another --qos in the site's `sbatch` key",
    "InvalidAccount|AccountNotAllowed": "Check --account and --partition",
    "InvalidQOS|QOSNotAllowed": "Check --partition, and the --qos in the site's `sbatch` key",
    "DependencyNeverSatisfied": "Remove the --dependency from the site's `sbatch` key",
}


def remedy_if_stuck(job: Job) -> str | None:
    """Return what to change if `job` waits for a reason that cannot pass, and otherwise None."""
    if job.state != "PENDING":
        return None
    reason = job.where.strip("()")
    return next(
        (text for pattern, text in _REMEDIES.items() if re.fullmatch(pattern, reason)), None
    )
