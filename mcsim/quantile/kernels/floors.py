"""Lower bounds on the loss with one predictor left out, for each window of a stretch.

With a penalty on that predictor alone, the optimum is such a bound, and it is exact once the slope
is 0. The first fit takes some dozens of pivots, but the next window's only a few.
"""

import math

from .basis import assign_slot, density_of, loss_of, rebuild, slope_of
from .compiling import inlined, kernel
from .finish import finish
from .records import ANCHOR, FAR, Floats, Samples, State
from .screening import gather_near
from .vectors import add_multiple, combine, copy, dot, fill
from .windows import row_of, show_window

# A predictor gets no bound if leaving it out seems to cost less than this many of BIC's prices.
LEAST_PRICES = 0.5
# A bound is lowered by this share of the response's scale for each row, far more than any rounding.
MARGIN = 1e-6


@kernel
def bound_stretch(
    state: State, samples: Samples, first: int, plain_loss: float, bounds: Floats
) -> None:
    """Fill bounds[window, predictor], from the first window's unpenalised fit in `beta.coef`."""
    design, basis, now, plain = state.design, state.basis, state.now, state.beta.trial
    copy(state.beta.coef, plain)
    loss, p = plain_loss / design.scale[0], len(design.q) - 1
    price = loss * math.log(now.n) / now.n
    curvature = now.n * density_of(state, loss)  # of the loss in θ
    for j in range(1, p + 1):
        length = math.sqrt(dot(design.penalty_rows[j], design.penalty_rows[j]))
        distance = abs(plain[j]) / length  # from θ to where β(j) is 0
        if not 0.5 * curvature * distance**2 > LEAST_PRICES * price:
            continue
        fill(basis.l1, 0.0)
        basis.l1[j] = 2.0 * p * price / abs(plain[j])  # enough to prove a rise of p prices
        move = min(basis.l1[j] * length / curvature, distance)
        show_window(state, samples, first)
        combine(design.to_theta, plain, basis.theta, len(plain))
        step = -math.copysign(move / length, plain[j])
        add_multiple(basis.theta, step, design.penalty_rows[j], len(plain))
        state.rows.wanted[0] = j
        rebuild(state, state.rows.wanted[: 1 if move == distance else 0])
        gather_near(state, 1.0)
        for window in range(first, now.end):
            _slide(state, samples.spans[window, 0], samples.spans[window, 1])
            if finish(state):
                bounds[window, j - 1] = _proved_objective(state, j)


@inlined
def _proved_objective(state: State, j: int) -> float:
    theta = state.basis.theta
    penalty = state.basis.l1[j] * abs(dot(state.design.penalty_rows[j], theta))
    margin = MARGIN * state.now.n * math.sqrt(1.0 + dot(theta, theta))
    return (loss_of(state) + penalty - margin) * state.design.scale[0]


@inlined
def _slide(state: State, start: int, stop: int) -> None:
    """Move the window on, and keep the basis."""
    now = state.now
    for observation in range(now.start, start):
        _dismiss(state, row_of(state, observation))
    for observation in range(now.start + now.n, stop):
        _admit(state, row_of(state, observation))
    now.start, now.n = start, stop - start


@kernel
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


@kernel
def _admit(state: State, row: int) -> None:
    design, basis, now = state.design, state.basis, state.now
    design.y[row] = design.response[row]
    residual = basis.target[row] = design.y[row] + now.jitter * design.jitter[row]
    at_centre = residual
    for k in range(len(design.q)):
        residual -= design.q[k, row] * basis.theta[k]
        at_centre -= design.q[k, row] * state.near.centre[k]
    basis.side[row] = math.copysign(1.0, residual)
    _add_pull(state, row, slope_of(state, basis.side[row]))
    if abs(at_centre) * design.closeness[row] < now.radius:
        now.near = 0


@inlined
def _add_pull(state: State, row: int, dual: float) -> None:
    state.now.offset += dual * state.basis.target[row]
    for k in range(len(state.design.q)):
        state.basis.pull[k] += dual * state.design.q[k, row]
