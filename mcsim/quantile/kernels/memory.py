"""The kernels' work arrays, laid out for vector loads and for the caches."""

import numpy as np

from mcsim.quantile.kernels.lanes import LANES
from mcsim.quantile.kernels.records import (
    MOST_JOINING,
    NOW,
    Basis,
    ByRow,
    BySlot,
    Choices,
    Design,
    Floats,
    InBeta,
    InTheta,
    Near,
    State,
)


def allocate_state(n: int, p: int) -> State:
    """Room for windows of up to n observations: about three copies of the data."""
    m, width = p + 1, padded(p + 1)
    rows = staggered(width + n + MOST_JOINING)
    wide, long = iter(aligned(10, width)), iter(aligned(12, rows))
    x, q, near_q = aligned(3 * m, rows).reshape(3, m, rows)
    to_theta, penalty_rows = aligned(2 * m, width).reshape(2, m, width)
    design = Design(
        x=x,
        response=next(long),
        y=next(long),
        q=q,
        to_theta=to_theta,
        penalty_rows=penalty_rows,
        closeness=next(long),
        centre=next(wide),
        scale=next(wide),
        kept=next(wide),
        jitter=next(long),
    )
    position = aligned(1, (3 + m) * width + rows)[0]
    by_slot = position[:-rows].reshape(3 + m, width)
    basis = Basis(
        position=position,
        theta=by_slot[0],
        row=by_slot[1].view(np.int64),
        pull=by_slot[2],
        edges=by_slot[3:],
        side=position[-rows:],
        dual=next(wide),
        lower=next(wide),
        upper=next(wide),
        spread=next(wide),
        target=next(long),
        l1=next(wide),
        l2=next(wide),
    )
    near = Near(
        centre=next(wide),
        row=np.zeros(rows, np.int64),
        place=np.zeros(rows, np.int64),
        q=near_q,
        residual=next(long),
        side=next(long),
        rate=next(long),
        step=next(long),
    )
    return State(
        design=design,
        basis=basis,
        near=near,
        slots=BySlot._make(aligned(len(BySlot._fields), width)),
        theta=InTheta._make(aligned(len(InTheta._fields), width)),
        beta=InBeta._make(aligned(len(InBeta._fields), width)),
        rows=ByRow(
            fit=next(long), loss=next(long), dual=next(long), wanted=np.zeros(rows, np.int64)
        ),
        now=np.zeros(1, NOW)[0],
    )


def allocate_choices(state: State, criteria: int) -> Choices:
    return Choices(
        position=aligned(criteria, len(state.basis.position)),
        score=np.zeros(criteria),
        l1=np.zeros(criteria),
        l2=np.zeros(criteria),
        offset=np.zeros(criteria),
    )


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def staggered(count: int) -> int:
    """Padded to an odd number of blocks, or a matrix's rows would all compete for one cache set."""
    return padded(count) | LANES


def aligned(count: int, length: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    room = np.zeros(count * length + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + count * length].reshape(count, length)
