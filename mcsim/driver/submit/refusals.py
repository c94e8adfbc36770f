"""Tell from sbatch's refusal of a job which setting to change."""

import re

from mcsim.driver.submit.site_config import max_array_tasks
from mcsim.engine.cluster.pending import remedy_if_stuck
from mcsim.engine.cluster.slurm import Job

_REMEDIES = {  # by a pattern in sbatch's message. The first match counts
    "invalid account": "Check --account, and that it may use this --partition",
    "invalid partition|no partition specified|not permitted to use this partition": (
        "Choose a --partition that `sinfo -s` lists"
    ),
    "invalid qos": "Check the --qos in the site's `sbatch` key",
    "Submit\\w*Limit": (
        "You have as many jobs as the site allows, or would have. Wait until some have ended, or "
        "ask for a smaller --array with more --cores"
    ),
    "requested time limit": (
        "Ask for a shorter --walltime (or driver_walltime), or another --partition"
    ),
    "memory specification|memory required": "Ask for less --memory, or another --partition",
    "generic resource": "Check `gpus`, and choose a --partition that has GPUs",
    "invalid feature": "Check the --constraint in the site's `sbatch` key",
    "reservation": "Check the --reservation in the site's `sbatch` key",
    "node count": "Ask for fewer --nodes, or another --partition",
    "node configuration|more processors|cpu count": (
        "Ask for fewer --cores, --threads or gpus, less --memory, or another --partition"
    ),
    "accounting/QOS policy": (
        "Ask for a shorter --walltime, fewer --cores or --nodes, or a smaller --array"
    ),
    "unrecognized option|invalid option|ambiguous|requires an argument": (
        "Correct that option in the site's `sbatch` key"
    ),
}


def remedy_for_refusal(message: str, array: int | None) -> str | None:
    """Return what to change, given sbatch's `message`. `array` is the number of array tasks."""
    if array and "job array specification" in message:
        return _array_remedy(array)
    # A site may refuse at once what others leave waiting, and then names the same reason.
    for word in re.findall(r"\w+", message):
        if remedy := remedy_if_stuck(Job(id="", state="PENDING", where=word, name="")):
            return remedy
    matching = (text for pattern, text in _REMEDIES.items() if re.search(pattern, message, re.I))
    return next(matching, None)


def _array_remedy(array: int) -> str:
    limit = max_array_tasks()
    if limit == 0:
        return "This site allows no job arrays (MaxArraySize = 0). Use --workers or --nodes"
    if limit is None or limit >= array:
        return "The array may exceed the site's MaxArraySize. Ask for a smaller --array"
    return (
        f"This site allows {limit} tasks in an array (MaxArraySize). Ask for --array {limit} or "
        "less, and give each task more --cores"
    )
