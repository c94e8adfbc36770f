"""Centring and scaling a window's response, so that wild values do not swamp the others."""

import numpy as np

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.records import Floats, State

# The centre and the scale are medians, which outliers leave alone, of this many values.
MEDIAN_SAMPLE = 15
# If this share of the non-zero values are that far below the scale, they set the scale instead.
SWAMPED_SHARE = 0.02
SWAMPED = 1e-4
# But a minority cannot set it below this share of the largest value, lest a fit's squares overflow.
LEAST_SCALE = 1e-140
# Beyond this many times the scale, a value's jitter grows with it, or rounding would remove it.
LARGE = 1e3


@kernel
def scale_response(state: State, y: Floats, has_intercept: bool) -> None:
    n, room, small = len(y), state.rows.fit, state.rows.loss
    centre, scale = _centre_and_scale(y, has_intercept, room)
    count = _gather_swamped(y, scale, small)
    while count:
        inner_centre, inner_scale = _centre_and_scale(small[:count], has_intercept, room)
        if 2 * count < n and inner_scale < LEAST_SCALE * _largest(y):
            break
        centre, scale = inner_centre, inner_scale
        count = _gather_swamped(y, scale, small)
    state.design.centre[0], state.design.scale[0] = centre, scale


@kernel
def load_response(state: State, y: Floats, weight: Floats) -> None:
    centre, scale = state.design.centre[0], state.design.scale[0]
    response = state.design.response[len(state.basis.theta) :]
    for i in range(len(y)):
        response[i] = weight[i] * (y[i] - centre) / scale


@kernel
def draw_jitter(state: State, first_row: int, weight: Floats) -> None:
    """By a row's place in the window, so that ties are broken as in that window alone."""
    response, jitter = state.design.response[first_row:], state.design.jitter[first_row:]
    for i in range(len(weight)):
        jitter[i] = max(weight[i], abs(response[i]) * (1.0 / LARGE)) * _noise(i)


@kernel
def _centre_and_scale(y: Floats, has_intercept: bool, room: Floats) -> tuple[float, float]:
    centre = _median_distance(y, 0.0, False, room) if has_intercept else 0.0
    scale = _median_distance(y, centre, True, room)
    if scale <= 1e-12 * abs(centre):  # most values are equal
        scale = 0.0
        for value in y:
            scale += abs(value - centre) / len(y)
    if scale == 0.0:
        scale = abs(centre) if centre != 0.0 else 1.0
    return centre, scale


@kernel
def _gather_swamped(y: Floats, scale: float, small: Floats) -> int:
    """Copy the values far below the scale, and return their number, or 0 if they are too few."""
    limit, zeros, count = SWAMPED * scale, 0, 0
    for i in range(len(y)):
        zeros += y[i] == 0.0
        count += abs(y[i]) < limit
    if count - zeros < max(SWAMPED_SHARE * (len(y) - zeros), 2.0):
        return 0
    count = 0
    for value in y:
        if abs(value) < limit:
            small[count] = value
            count += 1
    return count


@kernel
def _largest(y: Floats) -> float:
    largest = 0.0
    for value in y:
        largest = max(largest, abs(value))
    return largest


@kernel
def _median_distance(y: Floats, origin: float, unsigned: bool, room: Floats) -> float:
    count = min(len(y), MEDIAN_SAMPLE)
    for k in range(count):
        value = y[k * len(y) // count] - origin
        value = abs(value) if unsigned else value
        place = k
        while place > 0 and room[place - 1] > value:
            room[place] = room[place - 1]
            place -= 1
        room[place] = value
    return room[count // 2]


@inlined
def _noise(index: int) -> float:
    """A hash of the index, in (−1, 1). It must have no pattern that a predictor could share."""
    bits = np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits) / 2.0**63
