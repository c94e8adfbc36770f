"""What Python asks of a tableau: the optimum at a penalty, or the next pieces of the l1 path."""

import math

from mcsim.quantile.kernels.compiling import entry, inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, load, maximum, store, where
from mcsim.quantile.kernels.path import is_piece, name_piece
from mcsim.quantile.kernels.records import Floats, Pieces
from mcsim.quantile.kernels.references import by_reference
from mcsim.quantile.kernels.tableau import (
    MOST_WAITING,
    Tableau,
    exchange,
    measure_columns,
    read_column,
    set_side,
    slope_on,
)
from mcsim.quantile.kernels.vectors import dot, first_at_most, least

# An edge is flat if its slope is below this share of its length.
FLAT = 1e-12
# An entry below this share of its column's length is no pivot.
PARALLEL = 1e-11


# How a call ends. Each makes at most as many pivots as can wait.
DONE, FULL, STUCK = 0, 1, 2


@entry
def optimise(tableau: Tableau, l1: Floats) -> int:
    """From the present vertex, by the steepest edges and steps that cross many kinks."""
    tableau = by_reference(tableau)
    _set_penalty(tableau, l1)
    if tableau.now.waiting == 0:
        measure_columns(tableau)
    while tableau.now.waiting < MOST_WAITING:
        k, side, slope = _steepest_edge(tableau)
        if k < 0:
            return DONE
        if not _advance(tableau, k, side, slope):
            return STUCK
    return FULL


@entry
def walk_down(tableau: Tableau, pieces: Pieces) -> tuple[int, int]:
    """Write down the pieces as λ falls from `now.level`. Return how it ends, and their number."""
    tableau, count = by_reference(tableau), 0
    measure_columns(tableau)
    while tableau.now.waiting < MOST_WAITING:
        level, k, side = _next_breakpoint(tableau)
        if is_piece(level, tableau.now.level):
            pieces.level[count] = name_piece(level, tableau.now.level)
            pieces.loss[count] = _write_vertex(tableau, pieces.coef[count])
            tableau.now.level, count = level, count + 1
        if k < 0:
            return DONE, count
        if not _advance(tableau, k, side, 0.0):
            return STUCK, count
    return FULL, count


@inlined
def _set_penalty(tableau: Tableau, l1: Floats) -> None:
    for i in range(len(tableau.basic)):
        j, side = tableau.basic[i], tableau.side[i]
        if j < len(l1) and tableau.upper[j] != l1[j]:
            set_side(tableau, i, 0.0)
            tableau.lower[j], tableau.upper[j] = -l1[j], l1[j]
            set_side(tableau, i, side)
    for j in range(len(l1)):
        tableau.lower[j], tableau.upper[j] = -l1[j], l1[j]


@inlined
def _slope_along(tableau: Tableau, k: int, side: float) -> float:
    """The objective's, at λ = 0, as column k's variable goes to one side."""
    return side * (slope_on(tableau, tableau.held[k], side) - tableau.pull[k])


@kernel
def _steepest_edge(tableau: Tableau) -> tuple[int, float, float]:
    """Its column or −1, its side and its slope."""
    best, steepest = -1, FLAT**2
    for k in range(len(tableau.held)):
        variable, pull = tableau.held[k], tableau.pull[k]
        excess = max(pull - tableau.upper[variable], tableau.lower[variable] - pull, 0.0)
        if excess**2 > steepest * tableau.norms[k]:
            best, steepest = k, excess**2 / tableau.norms[k]
    side = math.copysign(1.0, tableau.pull[best])
    return best, side, _slope_along(tableau, best, side)


@kernel
def _next_breakpoint(tableau: Tableau) -> tuple[float, int, float]:
    """The largest λ below which an edge leads down, its column or −1, and its side."""
    highest, best, best_side = 0.0, -1, 0.0
    for k in range(len(tableau.held)):
        side = math.copysign(1.0, tableau.pull[k])
        slope = _slope_along(tableau, k, side)
        rise = tableau.weight[tableau.held[k]] - side * tableau.drift[k]
        if rise > 0.0 and -slope > highest * rise and slope**2 > FLAT**2 * tableau.norms[k]:
            highest, best, best_side = -slope / rise, k, side
    return highest, best, best_side


@kernel
def _advance(tableau: Tableau, k: int, side: float, slope: float) -> bool:
    """To the minimum along an edge. Each kink adds to its slope. False if there is none."""
    column, steps = tableau.column, tableau.steps
    read_column(tableau, k)
    slowest = PARALLEL * math.sqrt(1.0 + dot(column, column))
    for i in range(0, len(steps), LANES):
        sides = load(tableau.side, i)
        approach, distance = load(column, i) * sides * side, load(tableau.value, i) * sides
        store(steps, i, where(slowest < approach, maximum(distance, 0.0) / approach, math.inf))
    step = least(steps, len(steps))
    while step < math.inf:
        i = first_at_most(steps, len(steps), step)
        variable = tableau.basic[i]
        kink = tableau.upper[variable] - tableau.lower[variable]
        kink += 2.0 * tableau.now.level * tableau.weight[variable]
        slope += kink * abs(column[i])
        if kink > 0.0 and slope >= 0.0:
            exchange(tableau, i, k, side, step)
            return True
        set_side(tableau, i, -tableau.side[i])
        steps[i] = math.inf
        step = least(steps, len(steps))
    return False


@kernel
def _write_vertex(tableau: Tableau, coef: Floats) -> float:
    """Return its loss."""
    loss = 0.0
    for j in range(len(coef)):
        coef[j] = 0.0
    for i in range(len(tableau.basic)):
        variable, value = tableau.basic[i], tableau.exact[i]
        if variable < len(coef):
            coef[variable] = value
        else:
            loss += max(value * tableau.upper[variable], value * tableau.lower[variable])
    return loss
