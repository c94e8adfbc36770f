"""From a window of the user's data to a well-conditioned design."""

import math

from .basis import JITTER
from .compiling import inlined, kernel
from .lanes import LANES, load, multiply_add, repeat, square_root, store
from .records import Floats, Samples, State
from .response import load_response
from .vectors import add_multiple, copy, dot, fill, round_up

# A scaled column whose part outside the earlier columns is smaller than this is redundant.
REDUNDANT = 1e-10
# A column's scale is at least this share of its mean, so that rounding never passes for variation.
LEAST_SCALE = 1e-4


@kernel
def load_window(state: State, samples: Samples, window: int) -> None:
    now, width = state.now, len(state.basis.theta)
    start, stop = samples.spans[window, 0], samples.spans[window, 1]
    now.start, now.n, now.rows = start, stop - start, width + round_up(stop - start)
    now.radius = 0.0  # an earlier guess would leave its trace in the last bits
    now.jitter, weight = JITTER, samples.weight[start:stop]
    load_response(state, samples.y[start:stop], weight, samples.has_intercept)
    _load_columns(state, samples.x[start:stop], weight, samples.has_intercept)
    _orthonormalise(state)
    _measure_rows(state)


@inlined
def _load_columns(state: State, x: Floats, weight: Floats, has_intercept: bool) -> None:
    design, n, width, rows = state.design, len(x), len(state.basis.theta), state.now.rows
    for first in range(0, n, 4 * LANES):  # transposed in tiles that stay in the cache
        for j in range(x.shape[1]):
            tile, column = x[first : first + 4 * LANES], design.x[j + 1, width + first :]
            for i in range(len(tile)):
                column[i] = tile[i, j]
    ones = design.x[0, width:rows]
    for i in range(n):
        ones[i] = weight[i]
    for j in range(len(design.x)):
        design.x[j, j] = 1.0
        for i in range(width + n, rows):
            design.x[j, i] = 0.0
    squared_weight = dot(ones, ones)
    for j in range(1, len(design.x)):
        column = design.x[j, width:rows]
        for i in range(0, len(column), LANES):
            store(column, i, load(column, i) * load(ones, i))
        centre = dot(column, ones) / squared_weight if has_intercept else 0.0
        add_multiple(column, -centre, ones, len(column))
        scale = max(math.sqrt(dot(column, column) / n), LEAST_SCALE * abs(centre))
        design.centre[j], design.scale[j] = centre, scale if scale > 0.0 else 1.0
        _multiply(column, 1.0 / design.scale[j])
    if not has_intercept:  # a column of zeros is redundant, and its coefficient stays 0
        fill(ones, 0.0)


@inlined
def _multiply(values: Floats, factor: float) -> None:
    for i in range(0, len(values), LANES):
        store(values, i, load(values, i) * factor)


@inlined
def _orthonormalise(state: State) -> None:
    """Modified Gram-Schmidt on the observations. The penalty rows follow, and so become U⁻¹."""
    design, n, width, rows = state.design, state.now.n, len(state.basis.theta), state.now.rows
    for j in range(len(design.q)):
        column, observed = design.q[j, :rows], design.q[j, width:rows]
        copy(design.x[j], column)
        fill(design.to_theta[j], 0.0)
        for k in range(j):
            share = dot(observed, design.q[k, width:rows]) / n
            design.to_theta[j, k] = share
            add_multiple(column, -share, design.q[k], rows)
        length = math.sqrt(dot(observed, observed) / n)
        design.kept[j] = length >= REDUNDANT
        if length < REDUNDANT:
            fill(observed, 0.0)
            length = 1.0
        design.to_theta[j, j] = length
        _multiply(column, 1.0 / length)


@inlined
def _measure_rows(state: State) -> None:
    design, width, m = state.design, len(state.basis.theta), len(state.design.q)
    for i in range(width, state.now.rows, LANES):
        squares = repeat(1e-300)
        for k in range(m):
            entries = load(design.q, (k, i))
            squares = multiply_add(entries, entries, squares)
        store(design.closeness, i, 1.0 / square_root(squares))
    for j in range(m):
        for k in range(m):
            design.penalty_rows[j, k] = design.q[k, j]
