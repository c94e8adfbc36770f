"""The check (pinball) loss of quantile regression, and two measures of a response's scale."""

import numpy as np

from mcsim.quantile.kernels.records import Floats

# A mean loss below this share of the mean of |y| is only rounding error.
PERFECT_LOSS_SHARE = 1e-14


def check_loss(errors: Floats, tau: Floats | float) -> Floats:
    """Return the check loss ρτ(u) = u·(τ − 1{u < 0}) of each error u."""
    return errors * (tau - (errors < 0))


def perfect_loss(y: Floats) -> float:
    """Return the mean loss up to which a fit of `y` counts as perfect.

    The criteria that choose λ, such as BIC, raise smaller losses to this value, so that all perfect
    fits tie. The value is positive even if `y` is all 0, because the criteria take its log.
    """
    return float(PERFECT_LOSS_SHARE * np.abs(y).mean() + np.finfo(float).tiny)


def typical_distance(y: Floats) -> float:
    """Return the median distance of `y` from its median, a scale that outliers do not affect.

    Values that equal the median are left out, so the result is 0 only if `y` is constant.
    """
    distances = np.abs(y - np.median(y))
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0
