"""Allocate the kernels' work arrays, laid out for vector loads and for the CPU's caches.

The kernels are the solver's numba code, and cannot allocate. So these plain Python functions run
first. records.py describes each array. The kernels read `LANES` entries at a time, so lengths are
*padded* to a multiple of `LANES`. The arrays must start as zeros: some entries are never written.
"""

import numpy as np

from mcsim.quantile.kernels.lanes import LANES
from mcsim.quantile.kernels.records import (
    MAX_EXTRA_ROWS,
    Basis,
    BetaWork,
    Choices,
    Design,
    Floats,
    NearRows,
    RowWork,
    Scalars,
    SlotWork,
    State,
    ThetaWork,
    record_dtype,
)

_SCALARS_DTYPE = record_dtype(Scalars)


def allocate_state(n: int, p: int) -> State:
    """Return the work arrays for up to n observations of p predictors: about 3·n·p floats."""
    m = p + 1
    width = padded_length(m)
    # A row for each coefficient's penalty, then the observations, then those of later windows.
    rows = staggered_length(width + n + MAX_EXTRA_ROWS)
    # Vectors of one length are cut from one allocation, and handed out in turn. 10 and 12 count the
    # calls of `next` below, so increase the matching count when you add a vector.
    width_vectors = iter(aligned_zeros(10, width))
    row_vectors = iter(aligned_zeros(12, rows))
    x, q, near_q = aligned_zeros(3 * m, rows).reshape(3, m, rows)
    to_theta, penalty_rows = aligned_zeros(2 * m, width).reshape(2, m, width)
    design = Design(
        x=x,
        response=next(row_vectors),
        y=next(row_vectors),
        q=q,
        to_theta=to_theta,
        penalty_rows=penalty_rows,
        inverse_length=next(row_vectors),
        centre=next(width_vectors),
        scale=next(width_vectors),
        kept=next(width_vectors),
        jitter=next(row_vectors),
    )
    # Five fields of the basis are views of `storage`, so that search.py saves them with one copy.
    storage = aligned_zeros(1, (3 + m) * width + rows)[0]
    stored_vectors = storage[:-rows].reshape(3 + m, width)
    basis = Basis(
        storage=storage,
        theta=stored_vectors[0],
        row=stored_vectors[1].view(np.int64),
        dual_sum=stored_vectors[2],
        edges=stored_vectors[3:],
        sign=storage[-rows:],
        dual=next(width_vectors),
        lower=next(width_vectors),
        upper=next(width_vectors),
        slot_l1=next(width_vectors),
        jittered_y=next(row_vectors),
        l1=next(width_vectors),
        l2=next(width_vectors),
    )
    near = NearRows(
        centre=next(width_vectors),
        row=np.zeros(rows, np.int64),
        position=np.zeros(rows, np.int64),
        q=near_q,
        residual=next(row_vectors),
        sign=next(row_vectors),
        rate=next(row_vectors),
        step=next(row_vectors),
    )
    return State(
        design=design,
        basis=basis,
        near=near,
        slot_work=SlotWork._make(aligned_zeros(len(SlotWork._fields), width)),
        theta_work=ThetaWork._make(aligned_zeros(len(ThetaWork._fields), width)),
        beta_work=BetaWork._make(aligned_zeros(len(BetaWork._fields), width)),
        row_work=RowWork(
            fitted=next(row_vectors),
            loss=next(row_vectors),
            dual=next(row_vectors),
            basis_rows=np.zeros(rows, np.int64),
        ),
        scalars=np.zeros(1, _SCALARS_DTYPE)[0],
    )


def allocate_choices(state: State, criteria: int) -> Choices:
    """Return room for one best fit per criterion. `criteria` is their number."""
    return Choices(
        basis_storage=aligned_zeros(criteria, len(state.basis.storage)),
        score=np.zeros(criteria),
        l1=np.zeros(criteria),
        l2=np.zeros(criteria),
        loss_offset=np.zeros(criteria),
    )


def padded_length(count: int) -> int:
    """Round `count` up to a multiple of `LANES`."""
    return -(-count // LANES) * LANES


def staggered_length(count: int) -> int:
    """Round `count` up to an odd multiple of `LANES`.

    With an even multiple, the rows of a matrix could all compete for one set of the CPU's cache.
    """
    return padded_length(count) | LANES  # adds `LANES`, a power of two, to an even multiple


def aligned_zeros(count: int, length: int) -> Floats:
    """Return a (count, length) array of zeros that starts on a cache line of 64 bytes.

    That keeps each vector load from straddling two lines.
    """
    buffer = np.zeros(count * length + 8)  # a line holds 8 floats of 8 bytes
    skip = -buffer.ctypes.data % 64 // 8  # the floats before the start of the next line
    return buffer[skip : skip + count * length].reshape(count, length)
