"""Linear algebra for the kernels, written with the SIMD operations of lanes.py.

This is numba code (see __init__.py), which only other kernels (compiled functions) can call.

Each loop handles `LANES` entries at a time. So every array's last axis must be padded with zeros
to a multiple of `LANES`, and every `length` must be such a multiple. Nothing checks that: a loop
would read or write past the end of a shorter array.
"""

from numba.cpython.unsafe.numbers import trailing_zeros

from mcsim.quantile.kernels.compiling import inlined
from mcsim.quantile.kernels.lanes import (
    LANES,
    Lanes,
    broadcast,
    load,
    min_of_lanes,
    minimum,
    multiply_add,
    store,
    sum_of_lanes,
)
from mcsim.quantile.kernels.records import Floats


@inlined
def round_up(count: int) -> int:
    """Round `count` up to a multiple of `LANES`."""
    return (count + LANES - 1) & -LANES  # the mask rounds down, since `LANES` is a power of two


@inlined
def copy(source: Floats, out: Floats) -> None:
    """Fill `out` from the start of `source`, which may be longer."""
    for i in range(0, len(out), LANES):
        store(out, i, load(source, i))


@inlined
def fill(out: Floats, value: float) -> None:
    """Set every entry of `out` to `value`."""
    for i in range(0, len(out), LANES):
        store(out, i, value)


@inlined
def dot(a: Floats, b: Floats) -> float:
    """Return the dot product over the length of `a`. `b` may be longer."""
    sums = broadcast(0.0)
    for i in range(0, len(a), LANES):
        sums = multiply_add(load(a, i), load(b, i), sums)
    return sum_of_lanes(sums)


@inlined
def add_multiple(out: Floats, factor: float, a: Floats, length: int) -> None:
    """Add factor·a to the first `length` entries of `out`."""
    for i in range(0, length, LANES):
        store(out, i, multiply_add(factor, load(a, i), load(out, i)))


@inlined
def multiply(values: Floats, factors: Floats) -> None:
    """Multiply `values` by `factors` in place, entry by entry."""
    for i in range(0, len(values), LANES):
        store(values, i, load(values, i) * load(factors, i))


@inlined
def combine(matrix: Floats, factors: Floats, out: Floats, length: int) -> None:
    """Set the first `length` entries of `out` to Σk factors[k]·matrix[k]."""
    # Two blocks of lanes are summed in one loop, so that the CPU can overlap their additions.
    paired_length = length & -(2 * LANES)  # rounded down to a multiple of 2·LANES
    for i in range(0, paired_length, 2 * LANES):
        sums = broadcast(0.0)
        next_sums = broadcast(0.0)
        for k in range(len(matrix)):
            sums = multiply_add(factors[k], load(matrix, (k, i)), sums)
            next_sums = multiply_add(factors[k], load(matrix, (k, i + LANES)), next_sums)
        store(out, i, sums)
        store(out, i + LANES, next_sums)
    if paired_length < length:
        store(out, paired_length, combine_at(matrix, factors, paired_length))


@inlined
def combine_at(matrix: Floats, factors: Floats, i: int) -> Lanes:
    """Return the `LANES` entries of Σk factors[k]·matrix[k] that start at i."""
    sums = broadcast(0.0)
    for k in range(len(matrix)):
        sums = multiply_add(factors[k], load(matrix, (k, i)), sums)
    return sums


@inlined
def subtract_outer(matrix: Floats, left: Floats, right: Floats) -> None:
    """Subtract the outer product of `left` and `right` from `matrix`."""
    for i in range(0, len(right), LANES):
        negative = 0.0 - load(right, i)  # `Lanes` has no unary minus
        for k in range(len(matrix)):
            store(matrix, (k, i), multiply_add(left[k], negative, load(matrix, (k, i))))


@inlined
def first_at_most(values: Floats, length: int, bound: float) -> int:
    """Return the index of the first value that is not above `bound`, or 0 if there is none.

    With the result of `least` as the bound, this returns the index of the minimum.
    """
    for i in range(0, length, LANES):
        not_above = ~(bound < load(values, i)) & (2**LANES - 1)  # one bit for each lane
        if not_above:
            return i + trailing_zeros(not_above)
    return 0


@inlined
def least(values: Floats, length: int) -> float:
    """Return the minimum of the first `length` values."""
    lowest = load(values, 0)
    for i in range(LANES, length, LANES):
        lowest = minimum(lowest, load(values, i))
    return min_of_lanes(lowest)
