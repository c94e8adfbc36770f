"""The simplex tableau for problems with many predictors, and its exchange step.

The variables are the m coefficients and then the n residuals. Each costs its `upper` slope per unit
above 0, and its `lower` one below. m of them are held at 0, and the other n follow:

    value = value at the vertex − T·(the held ones)

An exchange changes T by an outer product. Those wait in `downs` and `acrosses` until BLAS applies
them together, so that T is read once for many pivots and the arithmetic sets the pace.
"""

from typing import Any, NamedTuple

import numpy as np

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, load, maximum, multiply_add, store
from mcsim.quantile.kernels.memory import aligned, staggered
from mcsim.quantile.kernels.records import Floats, Integers
from mcsim.quantile.kernels.vectors import add_multiple, copy, dot, fill

MOST_WAITING = 48

_NOW = np.dtype(
    [
        ("waiting", np.int64),
        ("level", np.float64),  # λ on the path, and otherwise 0
    ]
)


class Tableau(NamedTuple):
    """Arrays of floats along n and m are padded with zeros."""

    lower: Floats  # (m + n,) by variable
    upper: Floats
    weight: Floats  # (m + n,) on the path, the slopes are lower − λ·weight and upper + λ·weight
    basic: Integers  # (n,) the variable of each of T's rows
    value: Floats  # (n,) for the response with its jitter
    exact: Floats  # (n,) for the true one
    side: Floats  # (n,) the sign of `value`
    held: Integers  # (m,) the variable of each of T's columns
    pull: Floats  # (m,) as it rises, the basic variables' cost falls by pull + λ·drift
    drift: Floats
    norms: Floats  # (m,) the columns' squared lengths, estimated while products wait
    matrix: Floats  # (n, m) T is this plus Σk downs[k] ⊗ acrosses[k]
    downs: Floats  # (MOST_WAITING, n)
    acrosses: Floats  # (MOST_WAITING, m)
    column: Floats  # (n,) the one last read
    row: Floats  # (m,) likewise
    steps: Floats  # (n,) how far the line search goes before each variable is 0
    now: Any  # the scalars, as one record of type `_NOW`


def allocate_tableau(x: Floats, y: Floats, jitter: Floats, tau: float) -> Tableau:
    """At β = 0, and without a penalty."""
    n, m = x.shape
    height, width = staggered(n), staggered(m)
    value, exact, side, column, steps = aligned(5, height)
    pull, drift, norms, row = aligned(4, width)
    matrix = aligned(height, width)
    matrix[:n, :m], value[:n], exact[:n] = x, y + jitter, y
    side[:n] = np.where(value[:n] < 0, -1.0, 1.0)
    pull[:m] = (tau - (side[:n] < 0)) @ x
    return Tableau(
        lower=np.repeat([0.0, tau - 1.0], [m, n]),
        upper=np.repeat([0.0, tau], [m, n]),
        weight=np.zeros(m + n),
        basic=m + np.arange(n),
        value=value,
        exact=exact,
        side=side,
        held=np.arange(m),
        pull=pull,
        drift=drift,
        norms=norms,
        matrix=matrix,
        downs=aligned(MOST_WAITING, height),
        acrosses=aligned(MOST_WAITING, width),
        column=column,
        row=row,
        steps=steps,
        now=np.zeros(1, _NOW)[0],
    )


@kernel
def read_column(tableau: Tableau, k: int) -> None:
    column = tableau.column
    for i in range(len(tableau.basic)):
        column[i] = tableau.matrix[i, k]
    for product in range(tableau.now.waiting):
        add_multiple(column, tableau.acrosses[product, k], tableau.downs[product], len(column))


@kernel
def read_row(tableau: Tableau, i: int) -> None:
    row = tableau.row
    copy(tableau.matrix[i], row)
    for product in range(tableau.now.waiting):
        add_multiple(row, tableau.downs[product, i], tableau.acrosses[product], len(row))


@inlined
def slope_on(tableau: Tableau, variable: int, side: float) -> float:
    """At λ = 0. On its kink, a variable pulls on nothing."""
    if side == 0.0:
        return 0.0
    return tableau.upper[variable] if side > 0.0 else tableau.lower[variable]


@kernel
def set_side(tableau: Tableau, i: int, side: float) -> None:
    """It leaves row i in `tableau.row`."""
    variable, before, row = tableau.basic[i], tableau.side[i], tableau.row
    change = slope_on(tableau, variable, side) - slope_on(tableau, variable, before)
    read_row(tableau, i)
    add_multiple(tableau.pull, change, row, len(row))
    add_multiple(tableau.drift, (side - before) * tableau.weight[variable], row, len(row))
    tableau.side[i] = side


@kernel
def exchange(tableau: Tableau, i: int, k: int, side: float, step: float) -> None:
    """Column k's variable goes `step` to one side, where row i's is 0. The column has been read."""
    column, entering, pivot = tableau.column, tableau.held[k], tableau.column[i]
    set_side(tableau, i, 0.0)
    exact_step = tableau.exact[i] / pivot
    add_multiple(tableau.value, -side * step, column, len(column))
    add_multiple(tableau.exact, -exact_step, column, len(column))
    tableau.value[i], tableau.exact[i], tableau.side[i] = side * step, exact_step, side
    tableau.basic[i], tableau.held[k] = entering, tableau.basic[i]

    # With these two entries changed, one outer product gives the new row i and column k too.
    norm, row = 1.0 + dot(column, column), tableau.row
    column[i] -= 1.0
    row[k] += 1.0
    down, across = tableau.downs[tableau.now.waiting], tableau.acrosses[tableau.now.waiting]
    copy(column, down)
    for j in range(0, len(across), LANES):
        store(across, j, load(row, j) * (-1.0 / pivot))
    tableau.now.waiting += 1

    pull = tableau.pull[k] - slope_on(tableau, entering, side)
    drift = tableau.drift[k] - side * tableau.weight[entering]
    add_multiple(tableau.pull, pull, across, len(across))
    add_multiple(tableau.drift, drift, across, len(across))
    for j in range(0, len(across), LANES):  # Harris's Devex rule
        entries = load(across, j)
        store(tableau.norms, j, maximum(load(tableau.norms, j), entries * entries * norm))
    tableau.pull[k], tableau.drift[k] = -pull / pivot, -drift / pivot
    tableau.norms[k] = norm / pivot**2


@kernel
def measure_columns(tableau: Tableau) -> None:
    """While no product waits."""
    norms = tableau.norms
    fill(norms, 1.0)
    for i in range(len(tableau.basic)):
        for j in range(0, len(norms), LANES):
            entries = load(tableau.matrix, (i, j))
            store(norms, j, multiply_add(entries, entries, load(norms, j)))
