"""A study that costs next to nothing, so that the framework's own cost shows."""

import numpy as np


def simulate(rng: np.random.Generator) -> float:
    return rng.random()


def analyse(data: float, results: int = 1) -> dict[str, float]:
    return dict.fromkeys("abcdef"[:results], data)
