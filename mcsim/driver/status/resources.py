"""Work out the `--memory` and `--walltime` to ask for, from what a store's runs have needed.

docs/store.md explains the rules to users. docs/glossary.md defines worker, driver and replication.
"""

import math

import numpy as np

from mcsim.driver.status.records import Resources
from mcsim.driver.tally import Tally
from mcsim.engine.store.peak_memory import StudyMemory, study_memory
from mcsim.engine.store.run_notes import SlowStep
from mcsim.engine.store.store import Store

MEBIBYTE = 2**20
MEMORY_MARGIN = 1.25  # for replications that need more than those so far
# A driver in a long run holds more unsaved results than in a trial, and compacts larger blocks.
# With 160 kB of results in each replication, one grew from 125 to 436 MiB.
DRIVER_GROWTH_BYTES = 400 * MEBIBYTE
# A driver imports the study, as a worker does, and needs at most this much besides. Whatever else
# it was seen to hold is not mcsim's, as in a notebook with data of its own.
MAX_DRIVER_OWN_BYTES = 600 * MEBIBYTE

SLOWEST_PER_JOB = 4  # a job has time for this many of the slowest replication
# The time that a job may lose: a worker retires up to 6.25 minutes early, and has to start first.
UNUSED_SECONDS = 600


def resources_of(store: Store, tally: Tally, slow_steps: list[SlowStep]) -> Resources:
    """Return what the study has needed, and what to ask for. `slow_steps` have yet to finish."""
    memory = study_memory(store.path, store.revision)
    step_means = tally.mean_seconds()
    is_timed = not np.isnan(step_means).all()
    slowest = max([tally.slowest_seconds, *(step["seconds"] for step in slow_steps)])
    # A worker that ran out of memory has shown only that it needs more than it had.
    is_memory_known = memory.worker_bytes > 0 and not tally.out_of_memory_count
    return {
        "peak_bytes": memory.worker_bytes or None,
        "peak_may_be_less": memory.may_be_less,
        "unmeasured_cells": memory.unmeasured_cells,
        "out_of_memory": tally.out_of_memory_count,
        "mean_seconds": float(np.nansum(step_means)) if is_timed else None,
        "slowest_seconds": slowest if is_timed or slow_steps else None,
        "memory": memory_to_ask_for(memory) if is_memory_known else None,
        "walltime": walltime_to_ask_for(slowest) if is_timed or slow_steps else None,
    }


def memory_to_ask_for(memory: StudyMemory) -> str:
    """Return a value of `--memory` that suffices for a job with one worker and a driver.

    That is an array task, the job that needs most. A worker job has a Dask worker in place of the
    driver, which is smaller, and a job with more workers still has only one of either.
    """
    driver_bytes = min(
        memory.driver_bytes + DRIVER_GROWTH_BYTES, memory.worker_bytes + MAX_DRIVER_OWN_BYTES
    )
    mebibytes = (MEMORY_MARGIN * memory.worker_bytes + driver_bytes) / MEBIBYTE
    if mebibytes > 4000:
        return f"{math.ceil(mebibytes / 1024)}G"
    return f"{_round_up(mebibytes, 100)}M"


def walltime_to_ask_for(slowest_seconds: float) -> str:
    """Return a value of `--walltime` in which the slowest replication finishes several times."""
    minutes = (SLOWEST_PER_JOB * slowest_seconds + UNUSED_SECONDS) / 60
    hours, minutes = divmod(_round_up(minutes, 15 if minutes <= 120 else 60), 60)
    return f"{hours:02}:{minutes:02}:00"


def _round_up(amount: float, unit: int) -> int:
    return unit * math.ceil(amount / unit)
