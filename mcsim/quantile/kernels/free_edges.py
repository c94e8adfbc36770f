"""The edges along which a ridge penalty's curvature, and no row, decides where θ lies.

They are kept orthonormal in the penalty's metric, so a Newton step needs no solve.
"""

import math

from mcsim.quantile.kernels.basis import assign_slot, express_row, fastest_slot
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.records import FREE, Floats, State
from mcsim.quantile.kernels.vectors import combine, dot, multiply, subtract_outer


@kernel
def free_slot(state: State, slot: int) -> float:
    """Hand a slot to the ridge penalty, and return the curvature along its new edge."""
    basis, edge, overlap = state.basis, state.theta.edge, state.slots.shares
    for k in range(len(basis.edges)):
        edge[k] = basis.edges[k, slot]
    for _ in range(2 if state.now.free else 0):  # twice, as Gram-Schmidt needs to be exact
        ridge_pull(state, edge, state.theta.move)
        combine(basis.edges, state.theta.move, overlap, len(edge))
        keep_free(state, overlap)
        for k in range(len(basis.edges)):
            edge[k] -= dot(basis.edges[k], overlap)
    combine(state.design.q, edge, state.beta.step, len(edge))
    curvature = 0.0
    for j in range(len(basis.edges)):
        curvature += basis.l2[j] * state.beta.step[j] ** 2
    length = math.sqrt(curvature) if curvature > 0.0 else 1.0
    for k in range(len(basis.edges)):
        basis.edges[k, slot] = edge[k] / length
    if curvature > 0.0:  # it is 0 when no penalised slope moves
        assign_slot(state, slot, FREE)
        state.now.free += 1
    return curvature


@kernel
def ridge_pull(state: State, move: Floats, out: Floats) -> None:
    """How a move of θ changes the ridge penalty's gradient, per unit of `now.ridge`."""
    forces = state.beta.forces
    combine(state.design.q, move, forces, len(forces))
    multiply(forces, state.basis.l2)
    combine(state.design.penalty_rows, forces, out, len(forces))


@inlined
def keep_free(state: State, values: Floats) -> None:
    for slot in range(len(state.basis.edges)):
        values[slot] = values[slot] if state.basis.row[slot] == FREE else 0.0


@kernel
def claim_free_slot(state: State, place: int) -> int:
    """Reflect the FREE edges so that one alone moves a near row, and return its slot."""
    edges, mirror, move = state.basis.edges, state.slots.shares, state.theta.move
    express_row(state, state.near.q, place, mirror)
    slot = fastest_slot(state, mirror, FREE)
    keep_free(state, mirror)
    mirror[slot] += math.copysign(math.sqrt(dot(mirror, mirror)), mirror[slot])
    factor = 2.0 / dot(mirror, mirror)
    for k in range(len(edges)):
        move[k] = factor * dot(edges[k], mirror)
    subtract_outer(edges, move, mirror)
    state.now.free -= 1
    return slot
