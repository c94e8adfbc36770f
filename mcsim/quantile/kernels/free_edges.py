"""Maintain the free edges: the directions in which a ridge penalty decides the solution.

The *basis*, the rows that a fit interpolates, has one *slot* for each coefficient. Each slot has an
*edge*: a direction of θ (the coefficients in orthonormal coordinates) that keeps the other slots'
rows interpolated. With a ridge penalty the optimum can leave slots without a row, and these are
marked FREE. Along their edges, the penalty's curvature determines the minimum.

The free edges are kept orthonormal in the penalty's metric, where a move has the squared length
Σ l2(j)·Δβ(j)². So a Newton step along them needs no linear solve.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.basis import assign_slot, best_pivot_slot, compute_rates
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.records import FREE, Floats, State
from mcsim.quantile.kernels.vectors import combine, dot, multiply, subtract_outer


@kernel
def make_slot_free(state: State, slot: int) -> float:
    """Mark a slot as FREE, and make its edge orthonormal to the other free edges.

    Return the penalty's curvature along the edge before the edge was scaled to length 1. The
    curvature is 0 if the edge moves no penalised coefficient, and then the slot is not marked.
    """
    basis = state.basis
    edge = state.theta_work.edge
    overlaps = state.slot_work.free_weights
    for k in range(len(basis.edges)):
        edge[k] = basis.edges[k, slot]
    # Project out the other free edges, if any. Two Gram-Schmidt passes leave only rounding error.
    for _ in range(2 if state.scalars.free_count else 0):
        apply_ridge_hessian(state, edge, state.theta_work.move)
        combine(basis.edges, state.theta_work.move, overlaps, len(edge))
        zero_unless_free(state, overlaps)
        for k in range(len(basis.edges)):
            edge[k] -= dot(basis.edges[k], overlaps)
    beta_step = state.beta_work.step
    combine(state.design.q, edge, beta_step, len(edge))
    curvature = 0.0
    for j in range(len(basis.edges)):
        curvature += basis.l2[j] * beta_step[j] ** 2
    length = math.sqrt(curvature) if curvature > 0.0 else 1.0
    for k in range(len(basis.edges)):
        basis.edges[k, slot] = edge[k] / length
    if curvature > 0.0:
        assign_slot(state, slot, FREE)
        state.scalars.free_count += 1
    return curvature


@kernel
def apply_ridge_hessian(state: State, move: Floats, out: Floats) -> None:
    """Fill `out` with how a move of θ changes the ridge penalty's gradient, per unit of its λ.

    `out` may be the same array as `move`. `beta_work.scratch` is overwritten.
    """
    in_beta = state.beta_work.scratch
    combine(state.design.q, move, in_beta, len(in_beta))
    multiply(in_beta, state.basis.l2)
    combine(state.design.penalty_rows, in_beta, out, len(in_beta))


@inlined
def zero_unless_free(state: State, values: Floats) -> None:
    """Set `values` to 0 at every slot that is not FREE."""
    for slot in range(len(state.basis.edges)):
        values[slot] = values[slot] if state.basis.row[slot] == FREE else 0.0


@kernel
def claim_free_slot(state: State, position: int) -> int:
    """Return a FREE slot for the row at `position` in `state.near`, which is entering the basis.

    The free edges are mixed by a Householder reflection, which keeps them orthonormal. Afterwards,
    the returned slot's edge is the only free one that changes the row's residual. The caller must
    then put the row in that slot, because `free_count` no longer includes the slot.
    """
    edges = state.basis.edges
    reflector = state.slot_work.free_weights
    move = state.theta_work.move
    compute_rates(state, state.near.q, position, reflector)
    slot = best_pivot_slot(state, reflector, FREE)
    zero_unless_free(state, reflector)
    reflector[slot] += math.copysign(math.sqrt(dot(reflector, reflector)), reflector[slot])
    factor = 2.0 / dot(reflector, reflector)
    for k in range(len(edges)):
        move[k] = factor * dot(edges[k], reflector)
    subtract_outer(edges, move, reflector)
    state.scalars.free_count -= 1
    return slot
