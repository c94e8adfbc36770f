"""Moving the window on within its stretch, and keeping the basis."""

import math

from mcsim.quantile.kernels.basis import assign_slot, slope_of
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.records import ANCHOR, FAR, State
from mcsim.quantile.kernels.windows import row_of


@kernel
def slide(state: State, start: int, stop: int) -> None:
    now = state.now
    for observation in range(now.start, start):
        _dismiss(state, row_of(state, observation))
    for observation in range(now.start + now.n, stop):
        _admit(state, row_of(state, observation))
    now.start, now.n = start, stop - start


@inlined
def _dismiss(state: State, row: int) -> None:
    basis, near = state.basis, state.near
    _add_pull(state, row, -slope_of(state, basis.side[row]))
    basis.side[row] = 0.0
    state.design.y[row] = basis.target[row] = FAR
    if near.row[near.place[row]] == row:
        near.side[near.place[row]] = 0.0
    for slot in range(len(basis.edges)):
        if basis.row[slot] == row:
            assign_slot(state, slot, ANCHOR)


@inlined
def _admit(state: State, row: int) -> None:
    design, basis, now = state.design, state.basis, state.now
    design.y[row] = design.response[row]
    basis.target[row] = design.y[row] + now.jitter * design.jitter[row]
    residual = at_centre = basis.target[row]
    for k in range(len(design.q)):
        residual -= design.q[k, row] * basis.theta[k]
        at_centre -= design.q[k, row] * state.near.centre[k]
    basis.side[row] = math.copysign(1.0, residual)
    _add_pull(state, row, slope_of(state, basis.side[row]))
    if abs(at_centre) * design.closeness[row] < now.radius:  # it belongs among the near rows
        now.near = 0


@inlined
def _add_pull(state: State, row: int, dual: float) -> None:
    state.now.offset += dual * state.basis.target[row]
    for k in range(len(state.design.q)):
        state.basis.pull[k] += dual * state.design.q[k, row]
