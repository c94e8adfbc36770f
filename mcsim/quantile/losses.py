"""The check loss, and the sizes by which a response's losses are judged."""

import numpy as np

from mcsim.quantile.kernels.records import Floats

# A mean loss below this share of the response is rounding.
PERFECT = 1e-14


def check_loss(errors: Floats, tau: Floats | float) -> Floats:
    """ρτ(u) = u·(τ − 1{u < 0})."""
    return errors * (tau - (errors < 0))


def perfect_loss(y: Floats) -> float:
    """Fits with no larger a mean loss tie."""
    return float(PERFECT * np.abs(y).mean() + np.finfo(float).tiny)


def typical_distance(y: Floats) -> float:
    """From the median, among the values that differ from it."""
    distances = np.abs(y - np.median(y))
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0
