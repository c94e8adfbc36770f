"""The simplex method on a tableau: find the optimum at a penalty, or follow the l1 path down.

large/vertices.py calls `optimise` and `walk_down`, for problems with many predictors. Each pivot
leaves an update of the tableau's matrix *pending*, and a call returns when there is no room for
more. The caller then applies the updates and calls again.

Each column k of the tableau belongs to a *non-basic* variable, which is held at 0. An *edge* moves
that variable away from 0 with a given sign, and the edge's *reduced cost* is the objective's slope
along it. The *l1 path* is the solution as λ varies. A *piece* of the path is an interval of λ with
one solution.

This is numba code (see __init__.py). tableau.py explains the tableau and its variables.
"""

import math

from mcsim.quantile.kernels.compiling import entry, inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, load, maximum, store, where
from mcsim.quantile.kernels.path import is_piece, piece_lambda
from mcsim.quantile.kernels.records import Floats, Pieces
from mcsim.quantile.kernels.references import by_reference
from mcsim.quantile.kernels.tableau import (
    MAX_PENDING,
    Tableau,
    compute_norms,
    cost_slope,
    pivot,
    read_column,
    set_basic_sign,
)
from mcsim.quantile.kernels.vectors import dot, first_at_most, least

# An edge counts as flat if |reduced cost| is below this share of the edge's length.
FLAT_TOLERANCE = 1e-12
# An element below this share of its column's length is too small to pivot on.
PIVOT_TOLERANCE = 1e-11

# The status that `optimise` and `walk_down` return.
DONE = 0  # the optimum, or the end of the path, has been reached
FULL = 1  # the caller must apply the pending updates, and call again
STUCK = 2  # the objective seems to fall without end along an edge


@entry
def optimise(tableau: Tableau, l1: Floats) -> int:
    """Pivot from the current vertex toward the optimum at penalties `l1`. Return the status.

    Each pivot takes the steepest edge, and its step may cross many kinks of the objective.
    """
    tableau = by_reference(tableau)  # not a no-op: the kernels below get a pointer, not a copy
    _set_penalty(tableau, l1)
    if tableau.scalars.pending == 0:
        compute_norms(tableau)
    while tableau.scalars.pending < MAX_PENDING:
        k, sign, reduced_cost = _steepest_edge(tableau)
        if k < 0:
            return DONE
        if not _follow_edge(tableau, k, sign, reduced_cost):
            return STUCK
    return FULL


@entry
def walk_down(tableau: Tableau, pieces: Pieces) -> tuple[int, int]:
    """Follow the l1 path down from `scalars.lam`, and write its next pieces to `pieces`.

    Return the status and the number of pieces written. No update may be pending, and `pieces` must
    have room for `MAX_PENDING` pieces.
    """
    tableau = by_reference(tableau)  # a pointer, as in `optimise`
    count = 0
    compute_norms(tableau)
    while tableau.scalars.pending < MAX_PENDING:
        lam, k, sign = _next_breakpoint(tableau)
        if is_piece(lam, tableau.scalars.lam):
            pieces.lam[count] = piece_lambda(lam, tableau.scalars.lam)
            pieces.loss[count] = _write_vertex(tableau, pieces.coef[count])
            tableau.scalars.lam = lam
            count += 1
        if k < 0:  # no breakpoint is left
            return DONE, count
        if not _follow_edge(tableau, k, sign, 0.0):  # at this λ the edge is flat
            return STUCK, count
    return FULL, count


@inlined
def _set_penalty(tableau: Tableau, l1: Floats) -> None:
    """Give each coefficient's cost the slopes ±l1, and update the duals to match."""
    for i in range(len(tableau.basic)):
        j = tableau.basic[i]
        sign = tableau.sign[i]
        is_coefficient = j < len(l1)  # the later variables are the residuals
        if is_coefficient and tableau.upper[j] != l1[j]:  # its penalty has changed
            set_basic_sign(tableau, i, 0.0)  # takes the old slope out of the duals
            tableau.lower[j], tableau.upper[j] = -l1[j], l1[j]
            set_basic_sign(tableau, i, sign)
    for j in range(len(l1)):
        tableau.lower[j], tableau.upper[j] = -l1[j], l1[j]


@inlined
def _reduced_cost(tableau: Tableau, k: int, sign: float) -> float:
    """Return the objective's slope along an edge, at λ = 0."""
    return sign * (cost_slope(tableau, tableau.nonbasic[k], sign) - tableau.dual[k])


@kernel
def _steepest_edge(tableau: Tableau) -> tuple[int, float, float]:
    """Return the steepest edge's column, sign and reduced cost. The column is −1 at the optimum."""
    best = -1
    steepest = FLAT_TOLERANCE**2
    for k in range(len(tableau.nonbasic)):
        variable = tableau.nonbasic[k]
        dual = tableau.dual[k]
        excess = max(dual - tableau.upper[variable], tableau.lower[variable] - dual, 0.0)
        # This compares the slope per unit of the edge's length, in squares to save a square root.
        if excess**2 > steepest * tableau.norms[k]:
            best = k
            steepest = excess**2 / tableau.norms[k]
    sign = math.copysign(1.0, tableau.dual[best])
    return best, sign, _reduced_cost(tableau, best, sign)


@kernel
def _next_breakpoint(tableau: Tableau) -> tuple[float, int, float]:
    """Return the largest λ below which some edge is downhill, with that edge's column and sign.

    If there is no such edge, λ is 0 and the column is −1.
    """
    lam = 0.0
    best = -1
    best_sign = 0.0
    for k in range(len(tableau.nonbasic)):
        # The edge's reduced cost is cost + λ·rate.
        sign = math.copysign(1.0, tableau.dual[k])
        cost = _reduced_cost(tableau, k, sign)
        rate = tableau.l1_weight[tableau.nonbasic[k]] - sign * tableau.dual_rate[k]
        # The edge turns downhill below λ = −cost/rate. Keep the largest such λ, unless `cost` is so
        # small that the edge counts as flat.
        if rate > 0.0 and -cost > lam * rate and cost**2 > FLAT_TOLERANCE**2 * tableau.norms[k]:
            lam = -cost / rate
            best = k
            best_sign = sign
    return lam, best, best_sign


@kernel
def _follow_edge(tableau: Tableau, k: int, sign: float, slope: float) -> bool:
    """Move to the minimum along an edge and pivot there. Return False if there is no minimum.

    `slope` is the objective's slope at the start. The slope jumps up wherever a basic variable
    crosses 0.
    """
    column = tableau.column
    steps = tableau.steps
    read_column(tableau, k)
    min_rate = PIVOT_TOLERANCE * math.sqrt(1.0 + dot(column, column))
    for i in range(0, len(steps), LANES):  # the ratio test
        signs = load(tableau.sign, i)
        shrink_rate = load(column, i) * signs * sign
        distance = maximum(load(tableau.value, i) * signs, 0.0)
        store(steps, i, where(min_rate < shrink_rate, distance / shrink_rate, math.inf))
    step = least(steps, len(steps))
    while step < math.inf:
        i = first_at_most(steps, len(steps), step)
        variable = tableau.basic[i]
        jump = tableau.upper[variable] - tableau.lower[variable]
        jump += 2.0 * tableau.scalars.lam * tableau.l1_weight[variable]
        slope += jump * abs(column[i])
        if jump > 0.0 and slope >= 0.0:  # an unpenalised coefficient has no jump, and stays basic
            pivot(tableau, i, k, sign, step)
            return True
        set_basic_sign(tableau, i, -tableau.sign[i])
        steps[i] = math.inf
        step = least(steps, len(steps))
    return False


@kernel
def _write_vertex(tableau: Tableau, coef: Floats) -> float:
    """Write the current vertex's coefficients to `coef`, and return its loss."""
    loss = 0.0
    for j in range(len(coef)):
        coef[j] = 0.0
    for i in range(len(tableau.basic)):
        variable = tableau.basic[i]
        value = tableau.exact_value[i]
        if variable < len(coef):  # the variables after the coefficients are the residuals
            coef[variable] = value
        else:
            loss += max(value * tableau.upper[variable], value * tableau.lower[variable])
    return loss
