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

from .lanes import LANES

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Index = int | slice | tuple[int, ...] | Integers

# What a slot of the basis holds when it does not hold a row.
ANCHOR = -1  # θ is held along this edge for no reason but that it has not moved yet
FREE = -2  # the ridge penalty's curvature decides where θ lies along this edge


class Design(NamedTuple):
    """One training sample, centred, scaled and orthonormalised. Shapes are in m, width and rows."""

    x: Floats  # (m, rows) the scaled columns; column 0 is the intercept's
    y: Floats  # (rows,) the scaled response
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

    theta: Floats  # (width,)
    row: Integers  # (width,) each slot's row, or ANCHOR or FREE
    edges: Floats  # (m, width) the inverse of the slots' rows: column s moves slot s's row alone
    dual: Floats  # (width,) each slot's dual value
    lower: Floats  # (width,) a slot's dual must lie in [lower − spread, upper + spread]
    upper: Floats
    spread: Floats
    side: Floats  # (rows,) the residual's sign; 0 in the basis, the intercept's row and padding
    target: Floats  # (rows,) the response with its jitter
    pull: Floats  # (width,) Σ dual·row over the observations outside the basis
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


class Scratch(NamedTuple):
    direction: Floats  # (width,) of the line search
    gradient: Floats  # (width,) in θ, of all but the basis rows
    beta: Floats  # (width,)
    first: Floats  # (width,)
    second: Floats  # (width,)
    third: Floats  # (width,)
    levels: Floats  # (width,) each slot's breakpoint; the only one whose padding is not zero
    residual: Floats  # (rows,)
    dual: Floats  # (rows,) after a fit is certified, its dual solution


_NOW = np.dtype(
    [
        ("n", np.int64),  # observations in this window
        ("rows", np.int64),  # all its rows, with padding
        ("start", np.int64),  # its first observation in the whole sample
        ("near", np.int64),  # rows in `Near`, with padding; 0 when it is out of date
        ("pivots", np.int64),  # since the edges were last built afresh
        ("free", np.int64),  # FREE slots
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
    scratch: Scratch
    now: Any  # the scalars, as one record of type `_NOW`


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


class Fits(NamedTuple):
    """Fits on the axes (windows, quantiles, k), where k runs over grid points or criteria."""

    coef: Floats  # (..., m) the intercept, then the slopes
    interpolated: Integers  # (..., m) the observations in the basis, padded with −1
    l1: Floats
    l2: Floats
    loss: Floats
    objective: Floats
    gap: Floats


def allocate_state(n: int, p: int) -> State:
    """Room for windows of up to n observations: about three copies of the data."""
    m = p + 1
    width = -(-m // LANES) * LANES
    rows = width + -(-n // LANES) * LANES
    wide, long = iter(_aligned(20, width)), iter(_aligned(11, rows))
    x, q, near_q = _aligned(3 * m, rows).reshape(3, m, rows)
    to_theta, penalty_rows, edges = _aligned(3 * m, width).reshape(3, m, width)
    slots, near_rows, places = (np.zeros(size, np.int64) for size in (width, rows, rows))
    w, r = wide.__next__, long.__next__
    return State(
        Design(x, r(), q, to_theta, penalty_rows, r(), w(), w(), w(), r()),
        Basis(w(), slots, edges, w(), w(), w(), w(), r(), r(), w(), w(), w()),
        Near(w(), near_rows, places, near_q, r(), r(), r(), r()),
        Scratch(w(), w(), w(), w(), w(), w(), w(), r(), r()),
        np.zeros(1, _NOW)[0],
    )


def allocate_fits(shape: tuple[int, ...], p: int) -> Fits:
    numbers = np.zeros((5, *shape))
    return Fits(np.zeros((*shape, p + 1)), np.full((*shape, p + 1), -1), *numbers)


def take_fits(fits: Fits, index: Index) -> Fits:
    return Fits._make(field[index] for field in fits)


def put_fits(fits: Fits, index: Index, some: Fits) -> None:
    for everywhere, here in zip(fits, some, strict=True):
        everywhere[index] = here


def _aligned(count: int, length: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    room = np.zeros(count * length + 8)
    skip = -room.__array_interface__["data"][0] % 64 // 8
    return room[skip : skip + count * length].reshape(count, length)
