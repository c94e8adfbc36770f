"""A study that costs next to nothing, so that the framework's own cost shows."""

import numpy as np


def simulate(rng: np.random.Generator) -> float:
    return rng.random()


def analyse(data: float) -> dict[str, float]:
    return {"a": data}
