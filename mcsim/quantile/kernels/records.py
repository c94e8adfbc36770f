"""The records that the kernels (the solver's numba code) work on, and the terms that they all use.

A problem has n observations of p predictors and of the *response* y. It has m = p + 1 coefficients
β, the intercept first. The kernels centre and scale the data, and *scaled* means in those units.

Rows. A penalty l1·|β(j)| is the loss of one more observation, whose residual is −β(j) and whose
loss has the slopes ±l1. So a problem is a set of *rows*: first one *penalty row* per coefficient,
padded to `width`, then the observations, padded too. The objective has a *kink* where a row's
residual is 0, and the row has a *dual* value between the slopes on the two sides of that kink.

Sizes. *Padding* fills an array up to a multiple of `lanes.LANES`. The kernels read `width` as
`len(basis.theta)`, so `row >= len(basis.theta)` tests for an observation. They read m as
`len(basis.edges)` or `len(design.q)`.

Coordinates. The pivots work in coordinates θ = Uβ in which the predictors are orthonormal. That
makes them indifferent to scale and collinearity, and makes |Δθ| the root mean square change of
the fitted values.

The basis. The *basis* is the set of rows whose residuals are held at 0. It has m *slots*, each
with room for one row. A slot's *edge* is the direction of θ that changes the residual of that
slot's row, and of no other row in the basis. A *pivot* moves θ along an edge, and puts the row
that stops the move into the slot.

Jitter. The pivots see the response with a little fixed noise, the *jitter*, which breaks ties.

Windows. A *window* is the range of observations that one fit uses. The *open* window is the one
being fitted. A *stretch* is a run of windows that overlap so closely that they share a design.

The path. As λ rises, the solution under an l1 penalty changes only at *breakpoints*. A *piece* of
the path is the interval of λ between two of them.

The gap. A fit's *duality gap* bounds how far its objective is above the optimum. To *certify* a fit
is to compute that gap from the data.
"""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
# A numpy index into the leading axes of `Fits`.
FitsIndex = int | slice | tuple[int, ...] | Integers

# A stretch holds at most this many observations beyond those of its first window. This decides
# which windows share a design, and so the last bits of their fits.
MAX_EXTRA_ROWS = 16
# The y of the observations' padding, and of a row outside the open window. No fit comes near it, so
# no pivot reaches such a row, and `y < FAR` tests for the open window.
FAR = 1e250

# The two values of `Basis.row` for a slot that holds no row.
EMPTY = -1  # θ stays where it is along this slot's edge, until a pivot moves it
FREE = -2  # the ridge penalty's curvature decides θ's position along this slot's edge

# The value of `Scalars.near_count` while `NearRows` is out of date. A valid copy never has 0 rows,
# because the penalty rows are always near.
STALE = 0


class Design(NamedTuple):
    """The data of one stretch, centred, scaled and orthonormalised to suit its first window.

    In the shapes, `width` is m with padding, and `rows` counts all rows with padding.
    """

    x: Floats  # (m, rows) the scaled columns; column 0 is the intercept's
    response: Floats  # (rows,) the scaled response of the whole stretch
    y: Floats  # (rows,) `response` within the open window, and FAR outside it
    q: Floats  # (m, rows) the orthonormal columns; their penalty rows turn θ into β
    to_theta: Floats  # (m, width) to_theta[j] is the θ of a unit β(j)
    penalty_rows: Floats  # (m, width) the penalty rows of q, each contiguous in memory
    inverse_length: Floats  # (rows,) 1/|row of q|; times |residual|, θ's distance to the kink
    centre: Floats  # (width,) each column's centre; entry 0 is the response's
    scale: Floats  # (width,) each column's scale; entry 0 is the response's
    kept: Floats  # (width,) 0 for a column that is a combination of earlier ones, else 1
    jitter: Floats  # (rows,) the noise's pattern; `Scalars.jitter` is the size that multiplies it


class Basis(NamedTuple):
    """The current θ, the rows that it interpolates, and what follows from them."""

    storage: Floats  # the next five fields are views of this array, so one copy saves them all
    theta: Floats  # (width,)
    row: Integers  # (width,) each slot's row, or EMPTY or FREE
    dual_sum: Floats  # (width,) Σ dual·row over non-basic observations: minus the loss's gradient
    edges: Floats  # (m, width) the inverse of the slots' rows; column s is slot s's edge
    sign: Floats  # (rows,) each residual's sign; 0 in the basis, the intercept's row and padding
    # At the optimum, each slot's dual lies in [lower − slot_l1, upper + slot_l1].
    dual: Floats  # (width,)
    lower: Floats  # (width,) τ − 1 if the slot holds an observation, else 0
    upper: Floats  # (width,) τ if the slot holds an observation, else 0
    slot_l1: Floats  # (width,) l1(j) if the slot holds penalty row j, else 0
    jittered_y: Floats  # (rows,) `design.y` with its jitter
    l1: Floats  # (width,) the l1 penalty is Σ l1(j)·|β(j)|
    l2: Floats  # (width,) the ridge penalty is scalars.ridge·Σ l2(j)·β(j)²/2


class NearRows(NamedTuple):
    """A compact copy of the rows whose kinks lie within `Scalars.radius` of `centre`.

    While θ stays in that ball, no other residual can change sign. A row's index in these arrays
    is its *position*. The penalty rows are always near, and their position is their row number.
    """

    centre: Floats  # (width,) in the coordinates of θ
    row: Integers  # (rows,) the row at each position
    position: Integers  # (rows,) the position of each near row
    q: Floats  # (m, rows)
    residual: Floats  # (rows,)
    sign: Floats  # (rows,)
    rate: Floats  # (rows,) how fast the fitted value rises along the direction of search
    step: Floats  # (rows,) the step along that direction which reaches the kink


class SlotWork(NamedTuple):
    """Work arrays with an entry for each slot."""

    rates: Floats  # how fast one row's fitted value rises along each edge
    residuals: Floats  # the residuals of the slots' rows
    reduced_costs: Floats  # the objective's slope along each edge
    drift: Floats  # how fast each dual falls as λ rises
    breakpoints: Floats  # the λ at which each dual meets its bound
    free_weights: Floats  # the weight of each FREE edge in a move or a reflection


class ThetaWork(NamedTuple):
    """Work arrays with an entry for each coordinate of θ."""

    direction: Floats  # the direction of the line search
    gradient: Floats  # of the objective without the basis rows; on the path, of minus the penalty
    heading: Floats  # on the path, `gradient` scaled to length 1; otherwise 0
    edge: Floats  # a copy of one edge, while the edges change
    move: Floats  # a change of θ, or the change that it makes to the ridge penalty's gradient
    exact: Floats  # θ for the response without jitter


class BetaWork(NamedTuple):
    """Work arrays with an entry for each coefficient."""

    coef: Floats  # the scaled β
    scratch: Floats  # intermediate values, mostly the penalties' gradient
    trial: Floats  # the β that coordinate descent tries next
    step: Floats  # a change of β
    downhill: Floats  # minus the smoothed loss's gradient at `coef`
    trial_downhill: Floats  # the same at `trial`, by the quadratic model


class RowWork(NamedTuple):
    """Work arrays with an entry for each row. Kernels also borrow them as scratch space."""

    fitted: Floats
    loss: Floats
    dual: Floats  # after a fit is certified, its dual solution
    basis_rows: Integers  # the rows from which to build a basis


class Scalars(Protocol):
    """The single numbers of a `State`. At run time this is a numpy record (see `record_dtype`)."""

    stretch_start: int  # the stretch's first observation, as an index into the whole sample
    first_window: int  # the stretch's first window
    end_window: int  # the window after the stretch's last
    row_count: int  # all rows of the stretch, with padding
    window_start: int  # the open window's first observation, as an index into the whole sample
    n: int  # the number of observations in the open window
    near_count: int  # the rows in `NearRows`, with padding, or STALE
    pivots: int  # the pivots since the basis was last rebuilt
    free_count: int  # the FREE slots
    multiplications: int  # the work done since the last check for signals
    tau: float
    jitter: float  # the size of the noise in `basis.jittered_y`
    ridge: float  # the ridge penalty's λ
    radius: float  # the radius of the ball that `NearRows` covers
    loss_offset: float  # the loss is loss_offset − basis.dual_sum·θ


class State(NamedTuple):
    """All the memory that the kernels use. `memory.allocate_state` creates it.

    All kernels share the arrays of the four `_work` records. So before you keep a value in one of
    those arrays across a call, check that the call does not overwrite it.
    """

    design: Design
    basis: Basis
    near: NearRows
    slot_work: SlotWork
    theta_work: ThetaWork
    beta_work: BetaWork
    row_work: RowWork
    scalars: Scalars


class Samples(NamedTuple):
    """One data set of N observations, with the windows and the quantiles to fit."""

    x: Floats  # (N, p)
    y: Floats  # (N,)
    weight: Floats  # (N,) positive, with mean near 1
    spans: Integers  # (windows, 2) each window's first observation, and the one after its last
    taus: Floats  # (quantiles,)
    has_intercept: bool


class Penalties(NamedTuple):
    """A grid of penalties for each window and quantile.

    At point g the penalty is l1[g]·Σ l1_weight(j)·|β(j)| + l2[g]·Σ l2_weight(j)·β(j)².
    """

    l1_weight: Floats  # (windows, quantiles, 1 or points, p); inf drops a predictor
    l2_weight: Floats  # (windows, p)
    l1: Floats  # (windows, quantiles, points)
    l2: Floats  # (windows, quantiles, points)


class Search(NamedTuple):
    """The criteria of a search for λ. Criterion c minimises loss·factors[window, c, size].

    A fit's *size* is the number of predictors that it selects, or of rows that it interpolates.
    """

    factors: Floats  # (windows, criteria, p + 2)
    counts_rows: bool  # whether the size counts interpolated rows
    lower_bounds: Floats  # (quantiles, windows, p + 2) no fit of that size has a smaller loss
    lacks_lower_bounds: bool  # whether the bounds are still 0, so the search must compute them


class Choices(NamedTuple):
    """Each criterion's best fit so far in one search, with what is needed to return to it."""

    basis_storage: Floats  # (criteria, …) copies of `Basis.storage`
    score: Floats  # (criteria,) loss·factor
    l1: Floats
    l2: Floats
    loss_offset: Floats  # copies of `Scalars.loss_offset`


class Pieces(NamedTuple):
    """The fits along an l1 path, one for each piece."""

    lam: Floats  # a λ within each piece
    loss: Floats
    coef: Floats  # (pieces, m)


class Fits(NamedTuple):
    """Fits on the axes (windows, quantiles, k), where k runs over grid points or criteria.

    All values are in the user's units. `l1` and `l2` are the strengths of each fit's penalties.
    """

    coef: Floats  # (..., m) the intercept, then the predictors' coefficients
    interpolated: Integers  # (..., m) the observations in the basis, padded with −1
    l1: Floats
    l2: Floats
    loss: Floats
    objective: Floats
    gap: Floats  # the relative duality gap


def record_dtype(protocol: type) -> np.dtype[np.void]:
    """Return the dtype of a numpy record with the int and float fields that `protocol` declares.

    A kernel can assign to the fields of a record, which it cannot do with a named tuple.
    """
    dtypes = {int: np.int64, float: np.float64}
    fields = [(name, dtypes[kind]) for name, kind in protocol.__annotations__.items()]
    return np.dtype((np.record, fields))


def allocate_fits(shape: tuple[int, ...], p: int) -> Fits:
    """Return blank fits of p predictors, with `shape` as their leading axes."""
    coef = np.zeros((*shape, p + 1))
    interpolated = np.full((*shape, p + 1), -1)
    l1, l2, loss, objective, gap = np.zeros((5, *shape))
    return Fits(coef, interpolated, l1, l2, loss, objective, gap)


def allocate_pieces(count: int, p: int) -> Pieces:
    """Return room for `count` pieces of a path with p predictors."""
    return Pieces(lam=np.zeros(count), loss=np.zeros(count), coef=np.zeros((count, p + 1)))


def take_fits(fits: Fits, index: FitsIndex) -> Fits:
    """Return `fits[index]`, field by field."""
    return Fits._make(field[index] for field in fits)


def put_fits(fits: Fits, index: FitsIndex, new_fits: Fits) -> None:
    """Assign `fits[index] = new_fits`, field by field."""
    for field, values in zip(fits, new_fits, strict=True):
        field[index] = values
