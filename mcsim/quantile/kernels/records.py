"""The records that the kernels work on.

A penalty l1·|β(j)| is the loss of one more observation, whose residual is −β(j) and whose slopes
are ±l1. So a problem with m = p + 1 coefficients is a set of *rows*: first one penalty row per
coefficient, padded to `width`, then the n observations, padded too. Each row is a kink of the
objective, and has a dual value between its two slopes.

The pivots work in coordinates θ = Uβ in which the predictors are orthonormal. That makes them
indifferent to scale and collinearity, and makes |Δθ| the root mean square change of the fit.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Index = int | slice | tuple[int, ...] | Integers

# A stretch holds at most this many observations beyond those of its first window.
MOST_JOINING = 16
# The response of a row outside the open window, and of padding: far from any fit.
FAR = 1e250

# What a slot of the basis holds when it does not hold a row.
ANCHOR = -1  # θ is held along this edge for no reason but that it has not moved yet
FREE = -2  # the ridge penalty's curvature decides where θ lies along this edge


class Design(NamedTuple):
    """A stretch of windows, centred, scaled and orthonormalised as suits the first of them.

    Shapes are in m, width and rows.
    """

    x: Floats  # (m, rows) the scaled columns; column 0 is the intercept's
    response: Floats  # (rows,) scaled
    y: Floats  # (rows,) the response within the open window, and FAR outside it
    q: Floats  # (m, rows) the orthonormal columns; its penalty rows turn θ into β
    to_theta: Floats  # (m, width) row j is the θ of a unit β(j)
    penalty_rows: Floats  # (m, width) the penalty rows of q, each contiguous
    closeness: Floats  # (rows,) 1/|row|, so that |residual|·closeness is θ's distance to the kink
    centre: Floats  # (width,) of each column; entry 0 is the response's
    scale: Floats  # (width,) likewise
    kept: Floats  # (width,) 0 for a column that is a combination of earlier ones, else 1
    jitter: Floats  # (rows,) fixed noise in (−1, 1) that breaks ties


class Basis(NamedTuple):
    """The rows that θ interpolates, one per slot, and what follows from them."""

    position: Floats  # the memory of the next five, so that one copy keeps them all
    theta: Floats  # (width,)
    row: Integers  # (width,) each slot's row, or ANCHOR or FREE
    pull: Floats  # (width,) Σ dual·row over the observations outside the basis
    edges: Floats  # (m, width) the inverse of the slots' rows: column s moves slot s's row alone
    side: Floats  # (rows,) the residual's sign; 0 in the basis, the intercept's row and padding
    dual: Floats  # (width,) each slot's dual value
    lower: Floats  # (width,) a slot's dual must lie in [lower − spread, upper + spread]
    upper: Floats
    spread: Floats
    target: Floats  # (rows,) `design.y` with its jitter
    l1: Floats  # (width,) the penalty rows' slopes
    l2: Floats  # (width,) the ridge penalty is now.ridge·Σ l2(j)·β(j)²/2


class Near(NamedTuple):
    """A copy of the rows whose kinks lie within `now.radius` of `centre`. No other can be met."""

    centre: Floats  # (width,)
    row: Integers  # (rows,) which row stands at each place; the penalty rows keep theirs
    place: Integers  # (rows,) the reverse
    q: Floats  # (m, rows)
    residual: Floats  # (rows,)
    side: Floats  # (rows,)
    rate: Floats  # (rows,) how fast the fit rises along the direction of search
    step: Floats  # (rows,) the step that reaches the kink


class BySlot(NamedTuple):
    """Work arrays with an entry for each slot."""

    rates: Floats  # how fast a row's fit rises along each edge
    misses: Floats  # the residuals of the slots' rows
    slopes: Floats  # the objective's, along each edge
    drift: Floats  # how fast each dual falls as λ rises
    breakpoints: Floats  # the λ at which each dual meets its bound
    shares: Floats  # of the FREE edges, in a move or a reflection


class InTheta(NamedTuple):
    """Work arrays with an entry for each coordinate of θ."""

    direction: Floats  # of the line search
    gradient: Floats  # of all but the basis rows; on the path, of the penalty alone
    heading: Floats  # on the path, that gradient with length 1, and otherwise 0
    edge: Floats  # a column of `basis.edges`, while they change
    move: Floats  # a step, or the pull of the ridge penalty against one
    exact: Floats  # θ without the jitter


class InBeta(NamedTuple):
    """Work arrays with an entry for each coefficient."""

    coef: Floats  # β itself
    forces: Floats  # the slopes of the penalties
    trial: Floats  # the descent's next β
    step: Floats  # a change of β
    pull: Floats  # minus the smoothed loss's gradient at `coef`
    downhill: Floats  # the same at `trial`, by the quadratic model


class ByRow(NamedTuple):
    """Work arrays with an entry for each row."""

    fit: Floats
    loss: Floats
    dual: Floats  # after a fit is certified, its dual solution
    wanted: Integers  # the rows from which to build a basis


NOW = np.dtype(
    [
        ("origin", np.int64),  # the stretch's first observation in the whole sample
        ("first", np.int64),  # its first window
        ("end", np.int64),  # the window after its last
        ("rows", np.int64),  # all its rows, with padding
        ("start", np.int64),  # the open window's first observation in the whole sample
        ("n", np.int64),  # its observations
        ("near", np.int64),  # rows in `Near`, with padding; 0 when it is out of date
        ("pivots", np.int64),  # since the edges were last built afresh
        ("free", np.int64),  # FREE slots
        ("work", np.int64),  # multiplications since signals were last heeded
        ("tau", np.float64),
        ("jitter", np.float64),  # the size of the noise in `basis.target`
        ("ridge", np.float64),
        ("radius", np.float64),
        ("offset", np.float64),  # the loss is offset − pull·θ
    ]
)


class State(NamedTuple):
    design: Design
    basis: Basis
    near: Near
    slots: BySlot
    theta: InTheta
    beta: InBeta
    rows: ByRow
    now: Any  # the scalars, as one record of type `NOW`


class Samples(NamedTuple):
    """What a batch fits: each window of one data set, at each quantile."""

    x: Floats  # (N, p)
    y: Floats  # (N,)
    weight: Floats  # (N,) positive, with mean near 1
    spans: Integers  # (windows, 2) each window's first row, and the row after its last
    taus: Floats  # (quantiles,)
    has_intercept: bool


class Penalties(NamedTuple):
    """At point g the penalty is l1[g]·Σ l1_weight(j)·|β(j)| + l2[g]·Σ l2_weight(j)·β(j)²."""

    l1_weight: Floats  # (windows, quantiles, 1 or points, p); inf drops a predictor
    l2_weight: Floats  # (windows, p)
    l1: Floats  # (windows, quantiles, points)
    l2: Floats  # (windows, quantiles, points)


class Search(NamedTuple):
    """For each criterion c, the fit is sought that minimises loss·factors[window, c, size]."""

    factors: Floats  # (windows, criteria, p + 2)
    counts_rows: bool  # the size is the number of interpolated rows, or else of non-zero slopes
    floors: Floats  # (quantiles, windows, p + 2) no fit of that size has a smaller loss
    lacks_floors: bool  # they are 0 so far, and are to be raised on the way


class Choices(NamedTuple):
    """Each criterion's best fit so far, in one search."""

    position: Floats  # (criteria, …) copies of `basis.position`
    score: Floats
    l1: Floats
    l2: Floats
    offset: Floats


class Pieces(NamedTuple):
    """The fits along an l1 path."""

    level: Floats  # a λ within each piece
    loss: Floats
    coef: Floats  # (pieces, m)


class Fits(NamedTuple):
    """Fits on the axes (windows, quantiles, k), where k runs over grid points or criteria."""

    coef: Floats  # (..., m) the intercept, then the slopes
    interpolated: Integers  # (..., m) the observations in the basis, padded with −1
    l1: Floats
    l2: Floats
    loss: Floats
    objective: Floats
    gap: Floats


def allocate_fits(shape: tuple[int, ...], p: int) -> Fits:
    numbers = np.zeros((5, *shape))
    return Fits(np.zeros((*shape, p + 1)), np.full((*shape, p + 1), -1), *numbers)


def allocate_pieces(count: int, p: int) -> Pieces:
    return Pieces(level=np.zeros(count), loss=np.zeros(count), coef=np.zeros((count, p + 1)))


def take_fits(fits: Fits, index: Index) -> Fits:
    return Fits._make(field[index] for field in fits)


def put_fits(fits: Fits, index: Index, some: Fits) -> None:
    for everywhere, here in zip(fits, some, strict=True):
        everywhere[index] = here
