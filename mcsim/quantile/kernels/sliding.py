"""Move the open window forward without rebuilding the basis.

lower_bounds.py uses this to carry a fit from one window to the next in a few pivots. Both windows
must be in one stretch: a run of windows whose rows are all in the design already. A row outside the
open window has the response FAR. records.py explains the basis, its slots and the near rows.
"""

import math

from mcsim.quantile.kernels.basis import assign_slot, loss_slope
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.records import EMPTY, FAR, State
from mcsim.quantile.kernels.windows import row_of


@kernel
def slide_window(state: State, start: int, stop: int) -> None:
    """Make the observations from `start` up to `stop` the open window. Neither end moves back."""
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
    for slot in range(len(basis.edges)):
        if basis.row[slot] == row:
            assign_slot(state, slot, EMPTY)


@inlined
def _add_row(state: State, row: int) -> None:
    """Bring a row into the loss, with the sign that its residual has at the current fit."""
    design = state.design
    basis = state.basis
    scalars = state.scalars
    design.y[row] = design.response[row]
    basis.jittered_y[row] = design.y[row] + scalars.jitter * design.jitter[row]
    residual = residual_at_centre = basis.jittered_y[row]
    for k in range(len(design.q)):
        residual -= design.q[k, row] * basis.theta[k]
        residual_at_centre -= design.q[k, row] * state.near.centre[k]
    basis.sign[row] = math.copysign(1.0, residual)
    _add_to_loss(state, row, loss_slope(state, basis.sign[row]))
    if abs(residual_at_centre) * design.inverse_length[row] < scalars.radius:
        scalars.near_count = 0  # the row belongs among the near rows, so they are out of date


@inlined
def _add_to_loss(state: State, row: int, dual: float) -> None:
    """Add dual·(the row's residual) to the loss."""
    state.scalars.loss_offset += dual * state.basis.jittered_y[row]
    for k in range(len(state.design.q)):
        state.basis.dual_sum[k] += dual * state.design.q[k, row]
