"""From a window of the user's data to a well-conditioned design."""

import math

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, load, multiply_add, repeat, square_root, store
from mcsim.quantile.kernels.records import Floats, State
from mcsim.quantile.kernels.signals import heed_signals
from mcsim.quantile.kernels.vectors import add_multiple, copy, dot, fill, multiply

# A scaled column whose part outside the earlier columns is smaller than this is redundant.
REDUNDANT = 1e-10
# A column's scale is at least this share of its mean, so that rounding never passes for variation.
LEAST_SCALE = 1e-4


@kernel
def load_design(state: State, x: Floats, weight: Floats, has_intercept: bool) -> None:
    _load_columns(state, x, weight, has_intercept)
    _orthonormalise(state)
    _measure_rows(state)


@kernel
def append_row(state: State, row: int, x: Floats, weight: float, has_intercept: bool) -> None:
    """One more observation, in the coordinates of those before it."""
    design, m, squares = state.design, len(state.design.q), 1e-300
    design.x[0, row] = weight if has_intercept else 0.0
    for j in range(1, m):
        design.x[j, row] = weight * (x[j - 1] - design.centre[j]) / design.scale[j]
    for k in range(m):  # as Gram-Schmidt would, so that collinear columns lose no more digits
        entry = design.x[k, row]
        for j in range(k):
            entry -= design.to_theta[k, j] * design.q[j, row]
        design.q[k, row] = entry / design.to_theta[k, k]
        squares += design.q[k, row] ** 2
    design.closeness[row] = 1.0 / math.sqrt(squares)


@kernel
def clear_row(state: State, row: int) -> None:
    for j in range(len(state.design.q)):
        state.design.x[j, row] = state.design.q[j, row] = 0.0
    state.design.closeness[row] = 1.0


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
        multiply(column, ones)
        centre = dot(column, ones) / squared_weight if has_intercept else 0.0
        add_multiple(column, -centre, ones, len(column))
        scale = max(math.sqrt(dot(column, column) / n), LEAST_SCALE * abs(centre))
        design.centre[j], design.scale[j] = centre, scale if scale > 0.0 else 1.0
        _rescale(column, 1.0 / design.scale[j])
        heed_signals(state.now, 10 * rows)
    if not has_intercept:  # a column of zeros is redundant, and its coefficient stays 0
        fill(ones, 0.0)


@inlined
def _rescale(values: Floats, factor: float) -> None:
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
        _rescale(column, 1.0 / length)
        heed_signals(state.now, 2 * j * rows)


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
