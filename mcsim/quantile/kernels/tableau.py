"""The simplex tableau for problems with many predictors, and its pivot.

The variables are the m coefficients and then the n residuals. Each variable has a cost in the
objective, with the slope `upper` above 0 and `lower` below 0. At a vertex, m *non-basic* variables
are held at 0. They determine the n *basic* variables through the tableau T:

    basic variables = their values at the vertex − T·(non-basic variables)

These are the textbook's terms. The kernels that use `records.State` name the sets the other way
round: their basis is the rows that are held at 0.

A *pivot* exchanges a basic variable for a non-basic one, which adds an outer product to T. The
products are kept *pending* until BLAS applies many of them together. So T is read once for many
pivots, and speed is limited by arithmetic rather than by memory. simplex.py chooses the pivots, and
large/vertices.py calls BLAS.

The decorated functions are numba code (see __init__.py), and `allocate_tableau` is plain Python.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.lanes import LANES, load, maximum, multiply_add, store
from mcsim.quantile.kernels.memory import aligned_zeros, staggered_length
from mcsim.quantile.kernels.records import Floats, Integers, record_dtype
from mcsim.quantile.kernels.vectors import add_multiple, copy, dot, fill

# The number of outer products that can be pending. It decides how the sums are grouped, and so the
# last bits of the fits.
MAX_PENDING = 48


class TableauScalars(Protocol):
    """The single numbers of a `Tableau`. At run time this is a numpy record."""

    pending: int  # the number of outer products that are not yet in `matrix`
    lam: float  # λ while the l1 path is followed, and otherwise 0


_SCALARS_DTYPE = record_dtype(TableauScalars)


class Tableau(NamedTuple):
    """A vertex and its tableau T. Arrays of floats along n or m are padded with zeros."""

    # For each of the m + n variables:
    lower: Floats
    upper: Floats
    l1_weight: Floats  # on the path, the slopes are lower − λ·l1_weight and upper + λ·l1_weight
    # For each of T's n rows:
    basic: Integers  # the row's variable
    value: Floats  # its value for the response with jitter, the noise that breaks ties
    exact_value: Floats  # its value for the true response
    sign: Floats  # the sign of `value`
    # For each of T's m columns:
    nonbasic: Integers  # the column's variable
    dual: Floats  # per unit of that variable, the basic variables' cost falls by dual + λ·dual_rate
    dual_rate: Floats
    norms: Floats  # 1 + the column's squared length; only an estimate while products are pending
    # T is matrix + Σk pending_columns[k] ⊗ pending_rows[k].
    matrix: Floats  # (n, m)
    pending_columns: Floats  # (MAX_PENDING, n)
    pending_rows: Floats  # (MAX_PENDING, m)
    # Work arrays:
    column: Floats  # (n,) the column of T that was read last
    row: Floats  # (m,) the row of T that was read last
    steps: Floats  # (n,) in the ratio test, the step at which each basic variable reaches 0
    scalars: TableauScalars


def allocate_tableau(x: Floats, y: Floats, jitter: Floats, tau: float) -> Tableau:
    """Return the tableau at the vertex β = 0, without a penalty."""
    n, m = x.shape
    height, width = staggered_length(n), staggered_length(m)
    value, exact_value, sign, column, steps = aligned_zeros(5, height)
    dual, dual_rate, norms, row = aligned_zeros(4, width)
    matrix = aligned_zeros(height, width)
    matrix[:n, :m] = x
    value[:n] = y + jitter
    exact_value[:n] = y
    sign[:n] = np.where(value[:n] < 0, -1.0, 1.0)
    # Each residual's cost has the slope τ above 0, and τ − 1 below.
    dual[:m] = (tau - (sign[:n] < 0)) @ x
    return Tableau(
        lower=np.repeat([0.0, tau - 1.0], [m, n]),
        upper=np.repeat([0.0, tau], [m, n]),
        l1_weight=np.zeros(m + n),
        basic=m + np.arange(n),
        value=value,
        exact_value=exact_value,
        sign=sign,
        nonbasic=np.arange(m),
        dual=dual,
        dual_rate=dual_rate,
        norms=norms,
        matrix=matrix,
        pending_columns=aligned_zeros(MAX_PENDING, height),
        pending_rows=aligned_zeros(MAX_PENDING, width),
        column=column,
        row=row,
        steps=steps,
        scalars=np.zeros(1, _SCALARS_DTYPE)[0],
    )


@kernel
def read_column(tableau: Tableau, k: int) -> None:
    """Put column k of T, with the pending products included, in `tableau.column`."""
    column = tableau.column
    for i in range(len(tableau.basic)):
        column[i] = tableau.matrix[i, k]
    for product in range(tableau.scalars.pending):
        factor = tableau.pending_rows[product, k]
        add_multiple(column, factor, tableau.pending_columns[product], len(column))


@kernel
def read_row(tableau: Tableau, i: int) -> None:
    """Put row i of T, with the pending products included, in `tableau.row`."""
    row = tableau.row
    copy(tableau.matrix[i], row)
    for product in range(tableau.scalars.pending):
        factor = tableau.pending_columns[product, i]
        add_multiple(row, factor, tableau.pending_rows[product], len(row))


@inlined
def cost_slope(tableau: Tableau, variable: int, sign: float) -> float:
    """Return the slope of a variable's cost where it has this sign, at λ = 0. At 0 it is 0."""
    if sign == 0.0:
        return 0.0
    return tableau.upper[variable] if sign > 0.0 else tableau.lower[variable]


@kernel
def set_basic_sign(tableau: Tableau, i: int, sign: float) -> None:
    """Change the sign of row i's variable, and update the duals. Row i is left in `tableau.row`."""
    variable = tableau.basic[i]
    old_sign = tableau.sign[i]
    row = tableau.row
    change = cost_slope(tableau, variable, sign) - cost_slope(tableau, variable, old_sign)
    read_row(tableau, i)
    add_multiple(tableau.dual, change, row, len(row))
    add_multiple(tableau.dual_rate, (sign - old_sign) * tableau.l1_weight[variable], row, len(row))
    tableau.sign[i] = sign


@kernel
def pivot(tableau: Tableau, i: int, k: int, sign: float, step: float) -> None:
    """Exchange the variables of row i and column k. `tableau.column` must hold column k.

    Column k's variable enters with the value sign·step, at which row i's variable is 0. There must
    be room for one more pending product. `tableau.column` and `tableau.row` are overwritten.
    """
    column = tableau.column
    entering = tableau.nonbasic[k]
    leaving = tableau.basic[i]
    pivot_entry = column[i]
    set_basic_sign(tableau, i, 0.0)  # also leaves row i in `tableau.row`, which is used below
    exact_step = tableau.exact_value[i] / pivot_entry
    add_multiple(tableau.value, -sign * step, column, len(column))
    add_multiple(tableau.exact_value, -exact_step, column, len(column))
    tableau.value[i] = sign * step
    tableau.exact_value[i] = exact_step
    tableau.sign[i] = sign
    tableau.basic[i] = entering
    tableau.nonbasic[k] = leaving

    norm = 1.0 + dot(column, column)  # taken before `column` is changed
    row = tableau.row
    # With these two entries changed, one outer product gives the new row i and column k too.
    column[i] -= 1.0
    row[k] += 1.0
    copy(column, tableau.pending_columns[tableau.scalars.pending])
    pending_row = tableau.pending_rows[tableau.scalars.pending]
    for j in range(0, len(pending_row), LANES):
        store(pending_row, j, load(row, j) * (-1.0 / pivot_entry))
    tableau.scalars.pending += 1

    # Update the duals as one more row of T, with the entering variable's cost counted in.
    excess = tableau.dual[k] - cost_slope(tableau, entering, sign)
    excess_rate = tableau.dual_rate[k] - sign * tableau.l1_weight[entering]
    add_multiple(tableau.dual, excess, pending_row, len(pending_row))
    add_multiple(tableau.dual_rate, excess_rate, pending_row, len(pending_row))
    for j in range(0, len(pending_row), LANES):  # estimate the norms by Harris's Devex rule
        entries = load(pending_row, j)
        store(tableau.norms, j, maximum(load(tableau.norms, j), entries * entries * norm))
    tableau.dual[k] = -excess / pivot_entry
    tableau.dual_rate[k] = -excess_rate / pivot_entry
    tableau.norms[k] = norm / pivot_entry**2


@kernel
def compute_norms(tableau: Tableau) -> None:
    """Compute `tableau.norms` exactly. No product may be pending."""
    norms = tableau.norms
    fill(norms, 1.0)
    for i in range(len(tableau.basic)):
        for j in range(0, len(norms), LANES):
            entries = load(tableau.matrix, (i, j))
            store(norms, j, multiply_add(entries, entries, load(norms, j)))
