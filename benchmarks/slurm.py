"""How much of the workers' time goes to the user's code, on the tests' cluster of three hosts."""

import os
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import heading, line, verdict

STUDY = Path(__file__).with_name("sleepy.toml")
WAYS = ("--workers 6 --cores 3", "--nodes 2 --cores 3", "--array 2 --cores 3")


def share_used(bed: Any, way: str) -> float:
    """A worker's time runs from its first replication until Slurm takes its CPU back."""
    Path("slept").mkdir()
    bed.shell(f"mcsim submit {STUDY} {way}")
    held_until: dict[str, float] = {}
    while jobs := bed.queue("%A"):
        time.sleep(0.2)
        held_until |= dict.fromkeys(jobs, time.time())
    sleeps = [
        (log.name.partition("-")[0], np.loadtxt(log, ndmin=2)) for log in Path("slept").iterdir()
    ]
    # The checks on the results compute a few replications again, perhaps in a new process that
    # takes the place of one of the first six.
    assert len(sleeps) >= 6
    assert 360 <= sum(len(spans) for _, spans in sleeps) < 380
    used = sum(np.diff(spans).sum() for _, spans in sleeps)
    starts = sorted((spans.min(), job) for job, spans in sleeps)[:6]
    return used / sum(held_until[job] - start for start, job in starts)


def main() -> None:
    heading("360 replications that sleep for 0.5 to 7.5 s, on six workers under Slurm")
    if os.getuid():
        line("left out", "the cluster needs root, and the programs that .ci/run installs")
        return
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    from bed import Bed

    with Bed() as bed:
        for way in WAYS:
            with chdir(tempfile.mkdtemp(dir=bed.home)):
                verdict(f"in the user's code, {way}", 100 * share_used(bed, way), "%", least=95)
