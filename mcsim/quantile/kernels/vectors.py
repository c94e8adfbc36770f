"""Linear algebra on arrays whose last axis is padded with zeros to a multiple of `LANES`."""

from typing import Any

from numba.cpython.unsafe.numbers import trailing_zeros

from mcsim.quantile.kernels.compiling import inlined
from mcsim.quantile.kernels.lanes import (
    LANES,
    load,
    minimum,
    multiply_add,
    repeat,
    smallest,
    store,
    total,
)
from mcsim.quantile.kernels.records import Floats


@inlined
def round_up(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inlined
def copy(source: Floats, out: Floats) -> None:
    for i in range(0, len(out), LANES):
        store(out, i, load(source, i))


@inlined
def fill(out: Floats, value: float) -> None:
    for i in range(0, len(out), LANES):
        store(out, i, value)


@inlined
def dot(a: Floats, b: Floats) -> float:
    sums = repeat(0.0)
    for i in range(0, len(a), LANES):
        sums = multiply_add(load(a, i), load(b, i), sums)
    return total(sums)


@inlined
def add_multiple(out: Floats, factor: float, a: Floats, length: int) -> None:
    """out += factor·a."""
    for i in range(0, length, LANES):
        store(out, i, multiply_add(factor, load(a, i), load(out, i)))


@inlined
def multiply(values: Floats, factors: Floats) -> None:
    for i in range(0, len(values), LANES):
        store(values, i, load(values, i) * load(factors, i))


@inlined
def combine(matrix: Floats, factors: Floats, out: Floats, length: int) -> None:
    """out = Σk factors[k]·matrix[k]."""
    paired = length & -(2 * LANES)
    for i in range(0, paired, 2 * LANES):  # with two sums, neither waits for its last addition
        sums, next_sums = repeat(0.0), repeat(0.0)
        for k in range(len(matrix)):
            sums = multiply_add(factors[k], load(matrix, (k, i)), sums)
            next_sums = multiply_add(factors[k], load(matrix, (k, i + LANES)), next_sums)
        store(out, i, sums)
        store(out, i + LANES, next_sums)
    if paired < length:
        store(out, paired, combined(matrix, factors, paired))


@inlined
def combined(matrix: Floats, factors: Floats, i: int) -> Any:
    """The lanes of that sum which start at i."""
    sums = repeat(0.0)
    for k in range(len(matrix)):
        sums = multiply_add(factors[k], load(matrix, (k, i)), sums)
    return sums


@inlined
def subtract_outer(matrix: Floats, left: Floats, right: Floats) -> None:
    """matrix[k] -= left[k]·right, for each k."""
    for i in range(0, len(right), LANES):
        negative = 0.0 - load(right, i)
        for k in range(len(matrix)):
            store(matrix, (k, i), multiply_add(left[k], negative, load(matrix, (k, i))))


@inlined
def first_at_most(values: Floats, length: int, bound: float) -> int:
    for i in range(0, length, LANES):
        within = ~(bound < load(values, i)) & (2**LANES - 1)
        if within:
            return i + trailing_zeros(within)
    return 0


@inlined
def least(values: Floats, length: int) -> float:
    lowest = load(values, 0)
    for i in range(LANES, length, LANES):
        lowest = minimum(lowest, load(values, i))
    return smallest(lowest)
