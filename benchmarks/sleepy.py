"""A study whose replications sleep for seconds, and note who slept and when."""

import os
import time

import numpy as np


def simulate(rng: np.random.Generator, seconds: float) -> float:
    return seconds * rng.uniform(0.5, 1.5)


def analyse(data: float) -> dict[str, float]:
    started = time.time()
    time.sleep(data)
    with open(f"slept/{os.environ['SLURM_JOB_ID']}-{os.getpid()}", "a") as log:
        print(started, time.time(), file=log)
    return {"slept": data}
