"""Turn the user's predictors, over one window of observations, into a well-conditioned matrix.

The columns are weighted, centred and scaled into `design.x`, and then orthonormalised into
`design.q`. The coefficients of `q` are θ = Uβ, where U is triangular. Both arrays are indexed
[column, row]. A column starts with `width` = len(basis.theta) *penalty rows*: artificial
observations, of which row j has the fitted value β(j) and carries β(j)'s l1 penalty. The real
observations come next, and then *padding*: rows of zeros, up to a multiple of `LANES`.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, broadcast, load, multiply_add, square_root, store
from mcsim.quantile.kernels.records import Floats, State
from mcsim.quantile.kernels.signals import poll_signals
from mcsim.quantile.kernels.vectors import add_multiple, copy, dot, fill, multiply

# A scaled column is redundant if the part that earlier columns do not explain is smaller than this.
REDUNDANT_LENGTH = 1e-10
# A column's scale is at least this share of its mean, or rounding could look like variation.
MIN_COLUMN_SCALE = 1e-4


@kernel
def load_design(state: State, x: Floats, weight: Floats, has_intercept: bool) -> None:
    """Build the design from one window's predictors and weights."""
    _load_columns(state, x, weight, has_intercept)
    _orthonormalise(state)
    _measure_rows(state)


@kernel
def append_row(state: State, row: int, x: Floats, weight: float, has_intercept: bool) -> None:
    """Add one observation to the design, without changing its centres, scales or coordinates."""
    design = state.design
    m = len(design.q)
    design.x[0, row] = weight if has_intercept else 0.0
    for j in range(1, m):
        design.x[j, row] = weight * (x[j - 1] - design.centre[j]) / design.scale[j]
    squared_length = 1e-300  # not 0, so that a row of zeros has a finite inverse length
    # Repeat the steps of `_orthonormalise`, so that with collinear columns this row loses no more
    # digits than the others did.
    for k in range(m):
        entry = design.x[k, row]
        for j in range(k):
            entry -= design.to_theta[k, j] * design.q[j, row]
        design.q[k, row] = entry / design.to_theta[k, k]
        squared_length += design.q[k, row] ** 2
    design.inverse_length[row] = 1.0 / math.sqrt(squared_length)


@kernel
def clear_row(state: State, row: int) -> None:
    """Turn a row of the design into padding."""
    for j in range(len(state.design.q)):
        state.design.x[j, row] = state.design.q[j, row] = 0.0
    state.design.inverse_length[row] = 1.0


@inlined
def _load_columns(state: State, x: Floats, weight: Floats, has_intercept: bool) -> None:
    """Fill `design.x` with the weighted, centred and scaled columns."""
    design = state.design
    n = len(x)
    width = len(state.basis.theta)
    rows = state.scalars.row_count
    for first in range(0, n, 4 * LANES):  # transpose in tiles that stay in the CPU's cache
        for j in range(x.shape[1]):
            tile = x[first : first + 4 * LANES]
            column = design.x[j + 1, width + first :]
            for i in range(len(tile)):
                column[i] = tile[i, j]
    intercept_column = design.x[0, width:rows]
    for i in range(n):
        intercept_column[i] = weight[i]
    for j in range(len(design.x)):
        design.x[j, j] = 1.0  # the fitted value of penalty row j is β(j)
        for i in range(width + n, rows):
            design.x[j, i] = 0.0
    squared_weight = dot(intercept_column, intercept_column)
    for j in range(1, len(design.x)):
        column = design.x[j, width:rows]
        multiply(column, intercept_column)
        centre = dot(column, intercept_column) / squared_weight if has_intercept else 0.0
        add_multiple(column, -centre, intercept_column, len(column))
        scale = max(math.sqrt(dot(column, column) / n), MIN_COLUMN_SCALE * abs(centre))
        design.centre[j] = centre
        design.scale[j] = scale if scale > 0.0 else 1.0
        _rescale(column, 1.0 / design.scale[j])
        poll_signals(state.scalars, 10 * rows)
    if not has_intercept:  # a column of zeros is redundant, so its coefficient stays 0
        fill(intercept_column, 0.0)


@inlined
def _rescale(values: Floats, factor: float) -> None:
    for i in range(0, len(values), LANES):
        store(values, i, load(values, i) * factor)


@inlined
def _orthonormalise(state: State) -> None:
    """Fill `design.q` and `design.to_theta` by modified Gram-Schmidt on the observations.

    Each column's observations are scaled to a mean square of 1, or zeroed if the column is
    redundant. The penalty rows start as the identity and undergo the same steps, ending as U⁻¹.
    """
    design = state.design
    n = state.scalars.n
    width = len(state.basis.theta)
    rows = state.scalars.row_count
    for j in range(len(design.q)):
        column = design.q[j, :rows]
        observations = design.q[j, width:rows]
        copy(design.x[j], column)
        fill(design.to_theta[j], 0.0)
        for k in range(j):
            projection = dot(observations, design.q[k, width:rows]) / n
            design.to_theta[j, k] = projection
            add_multiple(column, -projection, design.q[k], rows)
        length = math.sqrt(dot(observations, observations) / n)
        design.kept[j] = length >= REDUNDANT_LENGTH
        if length < REDUNDANT_LENGTH:
            fill(observations, 0.0)
            length = 1.0
        design.to_theta[j, j] = length
        _rescale(column, 1.0 / length)
        poll_signals(state.scalars, 2 * j * rows)


@inlined
def _measure_rows(state: State) -> None:
    """Fill `design.inverse_length` for the observations, and copy out `design.penalty_rows`."""
    design = state.design
    width = len(state.basis.theta)
    m = len(design.q)
    for i in range(width, state.scalars.row_count, LANES):
        squared_lengths = broadcast(1e-300)  # not 0, as in `append_row`
        for k in range(m):
            entries = load(design.q, (k, i))
            squared_lengths = multiply_add(entries, entries, squared_lengths)
        store(design.inverse_length, i, 1.0 / square_root(squared_lengths))
    for j in range(m):
        for k in range(m):
            design.penalty_rows[j, k] = design.q[k, j]
