"""Does a 95% t interval cover the mean when the data are skewed?"""

import numpy as np
from scipy.special import stdtrit


def simulate(rng: np.random.Generator, n: int, skewness: float) -> np.ndarray:
    """Arguments come by name from [grid] and [parameters]. Draw only from `rng`."""
    shape = 4 / skewness**2
    return (rng.gamma(shape, size=n) - shape) / np.sqrt(shape)  # mean 0, variance 1


def t_interval(data: np.ndarray, level: float) -> dict[str, float]:
    """The first argument is what `simulate` returned. Return named numbers or labelled arrays."""
    n, mean = len(data), data.mean()
    half = stdtrit(n - 1, (1 + level) / 2) * data.std(ddof=1) / np.sqrt(n)
    return {"mean": mean, "lower": mean - half, "upper": mean + half, "width": 2 * half}
