"""A numba type for sixteen doubles that are processed at once.

The solver's vectors are often 13 long, which LLVM's auto-vectoriser leaves scalar, and it may not
reorder a sum or a minimum at all. With `Lanes` the hot loops are vector code by construction, on
any CPU, and every sum has one fixed order. Arithmetic works as on floats, and a float operand is
repeated across the lanes. `a < b` gives an integer with one bit per lane.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

# What an intrinsic returns: its signature, and the function that generates its code.
Typed = tuple[Signature, Callable[..., ir.Value | None]]

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_MASK = ir.VectorType(ir.IntType(1), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    indices = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(vector, vector, indices)


def _widen(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return _shuffle(builder, first, [0] * LANES)


def _emitter(emit: Callable[..., Any]) -> Callable[..., Any]:
    """The code generator for `emit(builder, *vectors)`."""
    return lambda _, builder, __, values: emit(builder, *(_widen(builder, v) for v in values))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        full_name = f"llvm.{name}.v{LANES}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, signature, full_name), vectors
        )

    return emit


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    is_tuple = isinstance(index_type, types.BaseTuple)
    index = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def load(_: object, array: types.Type, index: types.Type) -> Typed:
    """The sixteen entries of a contiguous array that start at `index`."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_VECTOR)

    return _lanes(array, index), generate


@intrinsic
def store(_: object, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        address = _address(context, builder, signature, values)
        builder.store(_widen(builder, values[2]), address, align=8)

    return types.void(array, index, value), generate


@intrinsic
def repeat(_: object, value: types.Type) -> Typed:
    return _lanes(types.float64), _emitter(lambda _, vector: vector)


@intrinsic
def multiply_add(_: object, a: types.Type, b: types.Type, c: types.Type) -> Typed:
    """a·b + c."""
    return _lanes(a, b, c), _emitter(_llvm("fmuladd"))


@intrinsic
def absolute(_: object, a: types.Type) -> Typed:
    return _lanes(a), _emitter(_llvm("fabs"))


@intrinsic
def square_root(_: object, a: types.Type) -> Typed:
    return _lanes(a), _emitter(_llvm("sqrt"))


def _lesser(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _greater(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def minimum(_: object, a: types.Type, b: types.Type) -> Typed:
    return _lanes(a, b), _emitter(_lesser)


@intrinsic
def maximum(_: object, a: types.Type, b: types.Type) -> Typed:
    return _lanes(a, b), _emitter(_greater)


@intrinsic
def where(_: object, bits: types.Type, a: types.Type, b: types.Type) -> Typed:
    def generate(
        _: object, builder: ir.IRBuilder, __: object, values: Sequence[ir.Value]
    ) -> ir.Value:
        mask = builder.bitcast(builder.trunc(values[0], ir.IntType(LANES)), _MASK)
        return builder.select(mask, _widen(builder, values[1]), _widen(builder, values[2]))

    return _lanes(types.int64, a, b), generate


@intrinsic
def count_bits(_: object, bits: types.Type) -> Typed:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


def _fold(pair: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        while (half := vector.type.count // 2) > 0:
            low = _shuffle(builder, vector, list(range(half)))
            high = _shuffle(builder, vector, list(range(half, 2 * half)))
            vector = pair(builder, low, high)
        return builder.extract_element(vector, _INDEX(0))

    return _emitter(emit)


@intrinsic
def total(_: object, a: types.Type) -> Typed:
    return types.float64(a), _fold(ir.IRBuilder.fadd)


@intrinsic
def smallest(_: object, a: types.Type) -> Typed:
    return types.float64(a), _fold(_lesser)


def _define(operation: Callable[..., Any], emit: Callable[..., Any], result: Any = _lanes) -> None:
    @intrinsic
    def apply(_: object, a: types.Type, b: types.Type) -> Typed:
        return result(a, b), _emitter(emit)

    @overload(operation)
    def implement(a, b):  # type: ignore[no-untyped-def]  # numba compares it with the lambda's
        if _lanes in (a, b) and {a, b} <= {_lanes, types.float64}:
            return lambda a, b: apply(a, b)
        return None


def _less_bits(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.lt, _less_bits, types.int64)
