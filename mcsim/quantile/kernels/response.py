"""Centre and scale the response y of one fit, so that outliers do not swamp the ordinary values.

The solver's tolerances assume that ordinary values of the scaled response are near 1. Scaling by
medians achieves that, unless most values are huge, such as a code of 1e20 for "missing". Then the
small values set the scale. This module also draws the *jitter*, the fixed noise that breaks ties.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import numpy as np

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.records import Floats, State

# The centre and the scale are medians, which resist outliers, of this many evenly spaced values.
MEDIAN_SAMPLE = 15
# A value is small if it is below this share of the scale.
SMALL_VALUE = 1e-4
# If at least this share of the non-zero values are small, the small values set the scale instead.
MIN_SMALL_SHARE = 0.02
# If the small values are a minority, they cannot set the scale below this share of the largest
# value. With a smaller scale, the squares of the scaled values would overflow.
MIN_RESPONSE_SCALE = 1e-140
# A scaled response beyond this is an outlier. An outlier's jitter grows in proportion to its size,
# or rounding would remove the jitter.
OUTLIER_SIZE = 1e3


@kernel
def scale_response(state: State, y: Floats, has_intercept: bool) -> None:
    """Choose y's centre and scale, and put them in `design.centre[0]` and `design.scale[0]`."""
    scratch = state.row_work.fitted  # this and the next are borrowed: a kernel cannot allocate
    small_values = state.row_work.loss
    centre, scale = _centre_and_scale(y, has_intercept, scratch)
    count = _gather_small_values(y, scale, small_values)
    while count:  # the small values may have still smaller ones among them
        small_centre, small_scale = _centre_and_scale(small_values[:count], has_intercept, scratch)
        if 2 * count < len(y) and small_scale < MIN_RESPONSE_SCALE * _largest_absolute(y):
            break
        centre = small_centre
        scale = small_scale
        count = _gather_small_values(y, scale, small_values)
    state.design.centre[0] = centre
    state.design.scale[0] = scale


@kernel
def load_response(state: State, y: Floats, weight: Floats) -> None:
    """Fill `design.response` with the centred, scaled and weighted y."""
    centre = state.design.centre[0]
    scale = state.design.scale[0]
    response = state.design.response[len(state.basis.theta) :]  # skip the penalty rows
    for i in range(len(y)):
        response[i] = weight[i] * (y[i] - centre) / scale


@kernel
def draw_jitter(state: State, first_row: int, weight: Floats) -> None:
    """Fill `design.jitter` from `first_row` on, where a window (the rows of one fit) starts.

    A row's noise depends on its index within the window. So ties are broken as they would be if
    that window were fitted alone.
    """
    response = state.design.response[first_row:]
    jitter = state.design.jitter[first_row:]
    for i in range(len(weight)):
        jitter[i] = max(weight[i], abs(response[i]) * (1.0 / OUTLIER_SIZE)) * _noise(i)


@kernel
def _centre_and_scale(y: Floats, has_intercept: bool, scratch: Floats) -> tuple[float, float]:
    """Return roughly the median of y and the median distance from it. The scale is never 0."""
    centre = _median_deviation(y, 0.0, False, scratch) if has_intercept else 0.0
    scale = _median_deviation(y, centre, True, scratch)
    if scale <= 1e-12 * abs(centre):  # most values are equal, so use the mean distance
        scale = 0.0
        for value in y:
            scale += abs(value - centre) / len(y)
    if scale == 0.0:
        scale = abs(centre) if centre != 0.0 else 1.0
    return centre, scale


@kernel
def _gather_small_values(y: Floats, scale: float, out: Floats) -> int:
    """Copy the small values to `out`. Return their number, or 0 if too few to set the scale."""
    limit = SMALL_VALUE * scale
    zeros = 0
    count = 0
    for i in range(len(y)):
        zeros += y[i] == 0.0
        count += abs(y[i]) < limit
    # Exact zeros say nothing about a scale, so they do not count toward the minimum.
    if count - zeros < max(MIN_SMALL_SHARE * (len(y) - zeros), 2.0):
        return 0
    count = 0
    for value in y:
        if abs(value) < limit:
            out[count] = value
            count += 1
    return count


@kernel
def _largest_absolute(y: Floats) -> float:
    largest = 0.0
    for value in y:
        largest = max(largest, abs(value))
    return largest


@kernel
def _median_deviation(y: Floats, origin: float, is_absolute: bool, scratch: Floats) -> float:
    """Return the median of y − origin, or of its absolute value, over a sample of y."""
    count = min(len(y), MEDIAN_SAMPLE)
    for k in range(count):  # an insertion sort into `scratch`
        value = y[k * len(y) // count] - origin
        value = abs(value) if is_absolute else value
        i = k
        while i > 0 and scratch[i - 1] > value:
            scratch[i] = scratch[i - 1]
            i -= 1
        scratch[i] = value
    return scratch[count // 2]


@inlined
def _noise(index: int) -> float:
    """Hash the index into (−1, 1). The noise must have no pattern that a predictor could share."""
    # The constants are SplitMix64's. Changing them could change which of several optima is found.
    bits = np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits) / 2.0**63
