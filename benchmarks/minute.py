"""A study whose replications take a minute each, without using a CPU."""

import time

import numpy as np


def simulate(rng: np.random.Generator) -> float:
    return rng.normal()


def analyse(data: float) -> dict[str, float]:
    time.sleep(60)
    return {"estimate": data}
