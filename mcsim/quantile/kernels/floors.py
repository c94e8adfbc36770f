"""Lower bounds on the loss with one predictor left out, for each window of a stretch.

With a penalty on that predictor alone, the optimum is such a bound, and it is exact once the slope
is 0. The first fit takes some dozens of pivots, but the next window's only a few.
"""

import math

from .basis import assign_slot, density_of, length_of, loss_of, rebuild, slope_of
from .compiling import inlined, kernel
from .finish import finish
from .records import ANCHOR, FAR, Floats, Samples, State
from .vectors import add_multiple, combine, copy, dot, fill
from .windows import row_of, show_rows

# A predictor gets no bound if leaving it out seems to cost less than this many of BIC's prices.
LEAST_PRICES = 1.0
# The penalty starts at this many times the rise that is to be proved, since shrinking lowers it.
SURPLUS = 1.3
# A bound is lowered by this share of the response's scale for each row, far more than any rounding.
MARGIN = 1e-6


@kernel
def bound_stretch(
    state: State, samples: Samples, first: int, plain_loss: float, bounds: Floats
) -> None:
    """Fill bounds[window, predictor], from the first window's unpenalised fit in `beta.coef`."""
    design, basis, now, spans = state.design, state.basis, state.now, samples.spans
    plain, p, n = state.beta.trial, len(design.q) - 1, spans[first, 1] - spans[first, 0]
    copy(state.beta.coef, plain)
    loss = plain_loss / design.scale[0]
    price, curvature = loss * math.log(n) / n, n * density_of(state, loss)
    enough = p * price + loss * (now.end - first) / n  # a larger rise would rule out no more
    for j in range(1, p + 1):
        length = length_of(state, j)
        distance = abs(plain[j]) / length  # from θ to where β(j) is 0
        if not 0.5 * curvature * distance**2 > LEAST_PRICES * price:
            continue
        fill(basis.l1, 0.0)
        basis.l1[j] = SURPLUS * enough / abs(plain[j])
        share = basis.l1[j] * length / (curvature * distance)  # of β(j), that the penalty takes
        if share < 1.0:  # so far ahead that the rows common to all windows will do
            show_rows(state, spans[now.end - 1, 0], spans[first, 1])
        else:
            show_rows(state, spans[first, 0], spans[first, 1])
        _start_shrunk(state, plain, j, min(share, 1.0))
        for window in range(first, now.end):
            if share >= 1.0:
                _slide(state, spans[window, 0], spans[window, 1])
            if finish(state):
                bounds[window, j - 1] = _proved_objective(state, j)


@inlined
def _start_shrunk(state: State, coef: Floats, j: int, share: float) -> None:
    """Take a share off β(j), and let the others make up for it as least squares would."""
    normal, theta = state.design.penalty_rows[j], state.basis.theta
    combine(state.design.to_theta, coef, theta, len(theta))
    add_multiple(theta, -share * coef[j] / dot(normal, normal), normal, len(theta))
    state.rows.wanted[0] = j if share == 1.0 else -1
    rebuild(state, state.rows.wanted[:1])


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
