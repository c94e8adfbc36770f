"""The Dickey-Fuller regression of a random walk on its own lag."""

import numpy as np


def random_walk(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.standard_normal(n).cumsum()


def statistics(y: np.ndarray, terms: int) -> dict[str, float]:
    """n·(ρ − 1) and its t ratio, over t = 2, …, n. The `terms` are a constant, and then a trend."""
    lag, change = y[:-1], np.diff(y)
    time = np.arange(len(lag)) - (len(lag) - 1) / 2
    for term in [np.ones(len(lag)), time][:terms]:  # orthogonal, so each is removed on its own
        lag, change = (each - term * (term @ each) / (term @ term) for each in (lag, change))
    slope = lag @ change / (lag @ lag)
    residuals = change - slope * lag
    variance = residuals @ residuals / (len(lag) - terms - 1)
    return {"rho": len(y) * slope, "tau": slope / np.sqrt(variance / (lag @ lag))}
