"""Maintain the basis: move rows into and out of it, and rebuild it to shed rounding error.

The basis is the set of rows that the current fit passes through, so that their residuals are 0.

- θ is the fit's coefficients, in coordinates that make the predictors (`design.q`) orthonormal.
- The first `width` = len(basis.theta) *rows* represent the l1 penalties. The rest are observations.
- A *slot* holds one row of the basis, or one of the negative codes EMPTY and FREE.
- A slot's *edge* is the direction of θ that changes the residual of that slot's row alone.
- A *pivot* moves θ along an edge, and puts a new row in the slot.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, Lanes, load, store, where
from mcsim.quantile.kernels.records import EMPTY, FAR, STALE, Floats, Integers, State
from mcsim.quantile.kernels.signals import poll_signals
from mcsim.quantile.kernels.vectors import combine, combine_at, dot, fill, subtract_outer

# Tied values of y make pivots of length zero, which can cycle. So the pivots see the scaled y with
# this much noise, the *jitter*. The dual solution is feasible for any y, and the coefficients that
# are reported come from the true y.
JITTER = 1e-11
# When the basis is rebuilt, a row that is this close to the span of the others is left out.
DEPENDENCE_TOLERANCE = 1e-9


@inlined
def pivots_between_rebuilds(state: State) -> int:
    """Return how many pivots may add their rounding errors before the basis is rebuilt."""
    return 400 + 10 * len(state.basis.edges)


@inlined
def loss_slope(state: State, sign: float) -> float:
    """Return the check loss's slope for a residual of this sign: τ, τ − 1, or 0 in the basis."""
    return abs(sign) * (state.scalars.tau - 0.5) + 0.5 * sign


@inlined
def loss_slopes(state: State, signs: Lanes) -> Lanes:
    """Return `loss_slope` for sixteen signs at once."""
    return where(signs < 0.0, state.scalars.tau - 1.0, signs * state.scalars.tau)


@inlined
def current_loss(state: State) -> float:
    """Return the scaled loss at θ, for the response with its jitter."""
    return state.scalars.loss_offset - dot(state.basis.dual_sum, state.basis.theta)


@inlined
def residual_density(state: State, loss: float) -> float:
    """Return roughly the density at 0 of normal residuals that have this loss.

    The formula approximates φ(Φ⁻¹(τ))²/(mean loss), where φ and Φ belong to the standard normal.
    """
    tau = state.scalars.tau
    return 0.16 * (4.0 * tau * (1.0 - tau)) ** 1.6 * state.scalars.n / loss


@inlined
def row_length(state: State, row: int) -> float:
    """Return the Euclidean length of a row in the coordinates of θ."""
    is_observation = row >= len(state.basis.theta)
    if is_observation:
        return 1.0 / state.design.inverse_length[row]
    return math.sqrt(dot(state.design.penalty_rows[row], state.design.penalty_rows[row]))


@inlined
def set_sign(state: State, position: int, sign: float) -> None:
    """Record a new sign for the residual at `position` in `state.near`, and update the loss.

    The sign 0 means that the row is in the basis.
    """
    basis = state.basis
    near = state.near
    row = near.row[position]
    is_observation = row >= len(basis.theta)
    if is_observation:  # a penalty row is not part of the loss
        change = loss_slope(state, sign) - loss_slope(state, near.sign[position])
        state.scalars.loss_offset += change * basis.jittered_y[row]
        for k in range(len(near.q)):
            basis.dual_sum[k] += change * near.q[k, position]
    basis.sign[row] = near.sign[position] = sign


@inlined
def assign_slot(state: State, slot: int, row: int) -> None:
    """Record that a slot holds `row`, or is EMPTY or FREE, and set the bounds of its dual."""
    basis = state.basis
    tau = state.scalars.tau
    is_observation = row >= len(basis.theta)
    basis.row[slot] = row
    basis.lower[slot] = tau - 1.0 if is_observation else 0.0
    basis.upper[slot] = tau if is_observation else 0.0
    basis.slot_l1[slot] = 0.0 if is_observation or row < 0 else basis.l1[row]


@inlined
def compute_rates(state: State, q: Floats, index: int, rates: Floats) -> None:
    """Fill `rates` with how fast the fitted value of the row q[:, index] rises along each edge."""
    combine(state.basis.edges, q[:, index], rates, len(rates))


@inlined
def swap_basis_row(state: State, slot: int, row: int, rates: Floats) -> None:
    """Put a row in a slot, by one step of Gauss-Jordan elimination on the edges.

    `rates` must hold the result of `compute_rates` for that row.
    """
    edges = state.basis.edges
    new_edge = state.theta_work.edge
    reciprocal = 1.0 / rates[slot]
    for k in range(len(edges)):
        new_edge[k] = edges[k, slot] * reciprocal
    subtract_outer(edges, new_edge, rates)
    for k in range(len(edges)):
        edges[k, slot] = new_edge[k]
    assign_slot(state, slot, row)
    state.scalars.pivots += 1


@kernel
def build_basis(state: State, rows: Integers) -> None:
    """Build a new basis from `rows`, and move θ to interpolate them. Negative rows are skipped."""
    basis = state.basis
    scalars = state.scalars
    for slot in range(len(basis.edges)):
        fill(basis.edges[slot], 0.0)
        basis.edges[slot, slot] = 1.0
        assign_slot(state, slot, EMPTY)
    for row in rows:
        if row >= 0:
            _insert_if_independent(state, row)
            poll_signals(scalars, 2 * basis.edges.size)
    interpolate(state, basis.theta, scalars.jitter)
    _compute_signs(state)
    scalars.free_count = 0
    reset_pivot_state(state)


@inlined
def reset_pivot_state(state: State) -> None:
    """Reset everything through which earlier work could change the last bits of the next fit."""
    state.scalars.near_count = STALE  # discards `state.near`, the copy of the rows close to the fit
    state.scalars.pivots = 0
    state.scalars.radius = 0.0
    fill(state.theta_work.heading, 0.0)


@kernel
def rebuild_basis(state: State) -> None:
    """Build the basis again from the rows that it holds, which sheds the pivots' rounding error."""
    rows = state.row_work.basis_rows[: len(state.basis.edges)]
    for slot in range(len(rows)):
        rows[slot] = state.basis.row[slot]
    build_basis(state, rows)


@inlined
def _insert_if_independent(state: State, row: int) -> None:
    """Put the row in an EMPTY slot, unless it is a combination of the rows in the basis."""
    rates = state.slot_work.rates
    compute_rates(state, state.design.q, row, rates)
    slot = best_pivot_slot(state, rates, EMPTY)
    if slot >= 0 and abs(rates[slot]) > DEPENDENCE_TOLERANCE * row_length(state, row):
        swap_basis_row(state, slot, row, rates)


@inlined
def best_pivot_slot(state: State, rates: Floats, kind: int) -> int:
    """Return the slot of this kind (EMPTY or FREE) with the largest |rate|, or −1 if there is none.

    The largest rate gives the most stable pivot.
    """
    best_slot = -1
    largest_rate = 0.0
    for slot in range(len(state.basis.edges)):
        if state.basis.row[slot] == kind and abs(rates[slot]) > largest_rate:
            best_slot = slot
            largest_rate = abs(rates[slot])
    return best_slot


@kernel
def interpolate(state: State, theta: Floats, jitter: float) -> None:
    """Move `theta`, in place, until it fits the basis rows' y plus noise of size `jitter`."""
    design = state.design
    basis = state.basis
    residuals = state.slot_work.residuals
    for slot in range(len(design.q)):
        row = basis.row[slot]
        residual = 0.0
        if row >= 0:
            residual = design.y[row] + jitter * design.jitter[row]
            for k in range(len(design.q)):
                residual -= design.q[k, row] * theta[k]
        residuals[slot] = residual
    for k in range(len(design.q)):
        theta[k] += dot(basis.edges[k], residuals)


@inlined
def _compute_signs(state: State) -> None:
    """Compute every residual's sign at θ, and from the signs the loss's gradient and offset."""
    design = state.design
    basis = state.basis
    scalars = state.scalars
    dual = state.row_work.dual
    width = len(basis.theta)
    m = len(design.q)
    for i in range(0, scalars.row_count, LANES):
        y = load(design.y, i) + scalars.jitter * load(design.jitter, i)
        is_below = y < combine_at(design.q, basis.theta, i)
        signs = where(is_below, -1.0, where(y < FAR, 1.0, 0.0))  # 0 outside the open window
        store(basis.jittered_y, i, y)
        store(basis.sign, i, signs)
        store(dual, i, loss_slopes(state, signs))
    basis.sign[0] = 0.0  # the intercept has no penalty
    for row in range(m, width):  # the padding of the penalty rows
        basis.sign[row] = 0.0
    for row in basis.row[:m]:
        if row >= 0:
            basis.sign[row] = dual[row] = 0.0
    for k in range(m):
        basis.dual_sum[k] = dot(dual[width : scalars.row_count], design.q[k, width:])
    scalars.loss_offset = dot(dual[width : scalars.row_count], basis.jittered_y[width:])
