"""Move the open window (the observations being fitted) forward, and keep the current fit.

lower_bounds.py uses this to carry a fit from one window to the next in a few pivots. The scaled
data in `state.design` must already cover both windows. An *observation* is an index into the whole
sample, and its *row* is its index in those arrays.

`design.response` has every row's y. `design.y` is a copy in which a row outside the open window has
the huge value `FAR`, so that no fit reaches it. The *basis* is the rows that the fit passes
through, each in a *slot*. The *near rows* are a copy of the rows that lie close to the fit.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.basis import assign_slot, loss_slope
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.records import EMPTY, FAR, STALE, State
from mcsim.quantile.kernels.windows import row_of


@kernel
def slide_window(state: State, start: int, stop: int) -> None:
    """Make the observations from `start` up to `stop` the open window.

    Neither end may move back, because rows are only removed at the start and added at the end.
    Nothing checks that.
    """
    scalars = state.scalars
    for observation in range(scalars.window_start, start):
        _remove_row(state, row_of(state, observation))
    for observation in range(scalars.window_start + scalars.n, stop):
        _add_row(state, row_of(state, observation))
    scalars.window_start = start
    scalars.n = stop - start


@inlined
def _remove_row(state: State, row: int) -> None:
    """Take a row out of the loss, the near rows and the basis."""
    basis = state.basis
    near = state.near
    _add_to_loss(state, row, -loss_slope(state, basis.sign[row]))
    basis.sign[row] = 0.0
    state.design.y[row] = basis.jittered_y[row] = FAR
    position = near.position[row]
    if near.row[position] == row:  # otherwise the row is not near, and its position is stale
        near.sign[position] = 0.0
    for slot in range(len(basis.edges)):  # this length is the number of slots
        if basis.row[slot] == row:
            assign_slot(state, slot, EMPTY)


@inlined
def _add_row(state: State, row: int) -> None:
    """Bring a row into the loss, with the sign that its residual has at the current fit."""
    design = state.design
    basis = state.basis
    scalars = state.scalars
    design.y[row] = design.response[row]
    # Add the noise that breaks ties: `scalars.jitter` is its size, and `design.jitter` its pattern.
    basis.jittered_y[row] = design.y[row] + scalars.jitter * design.jitter[row]
    # `q` holds the orthonormalised predictors, and `theta` the fit's coefficients on them.
    residual = residual_at_centre = basis.jittered_y[row]
    for k in range(len(design.q)):
        residual -= design.q[k, row] * basis.theta[k]
        residual_at_centre -= design.q[k, row] * state.near.centre[k]
    basis.sign[row] = math.copysign(1.0, residual)
    _add_to_loss(state, row, loss_slope(state, basis.sign[row]))
    # A row is near if some `theta` within `radius` of `near.centre` gives it the residual 0. The
    # product is the distance from that centre to the closest such `theta`.
    if abs(residual_at_centre) * design.inverse_length[row] < scalars.radius:
        scalars.near_count = STALE  # the copy of the near rows lacks this row


@inlined
def _add_to_loss(state: State, row: int, dual: float) -> None:
    """Add the row's term, dual·(y − q·theta), to the loss. `dual` is the slope of that term.

    The loss is kept as loss_offset − dual_sum·theta, so y and q are added to separate sums.
    """
    state.scalars.loss_offset += dual * state.basis.jittered_y[row]
    for k in range(len(state.design.q)):
        state.basis.dual_sum[k] += dual * state.design.q[k, row]
