"""A SIMD type for numba: sixteen doubles, called lanes, that are processed at once.

The solver's vectors are often only 13 long. LLVM's auto-vectoriser leaves such short loops scalar,
and it is not allowed to reorder a sum or a minimum at all. With `Lanes` the hot loops are vector
code by construction, on any CPU, and every sum has one fixed order.

`Lanes` exists only inside kernels, the functions that numba compiles (see __init__.py). It has the
binary operators + − * /, and a float operand is repeated across the lanes. There is no unary minus,
so write `0.0 - a`. `a < b`, the only comparison, gives an integer with one bit per lane.

The operations are numba *intrinsics*. numba calls an intrinsic while it compiles, with a typing
context and the types of the arguments, and gets back the code to emit. A kernel calls it with
values and without the context, as in `load(array, i)`. The docstrings describe a kernel's call.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

# Do not tune this for speed alone: it fixes the order of every sum, and so the last bits of every
# fit. It must be a power of two, because other code rounds to it with bit masks.
LANES = 16

# A function that numba calls with (context, builder, signature, values) to emit an intrinsic.
CodeGenerator = Callable[..., ir.Value | None]
# What an intrinsic returns to numba.
IntrinsicDefinition = tuple[Signature, CodeGenerator]
# A function of (builder, *vectors) that emits one operation on LLVM vectors.
_VectorOperation = Callable[..., ir.Value]

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_MASK = ir.VectorType(ir.IntType(1), LANES)
_INDEX = ir.IntType(32)


class Lanes(Protocol):
    """Sixteen doubles inside a kernel. This class is only for type annotations."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...
    def __lt__(self, other: "Lanes | float") -> int: ...


class _LanesType(types.Type):
    """The type that numba gives to `Lanes`."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to represent `Lanes` as one LLVM vector."""

    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    """Emit a vector of the lanes that `order` lists."""
    indices = ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    return builder.shuffle_vector(vector, vector, indices)


def _as_vector(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Repeat a float across the lanes. A vector is returned as it is."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
    return _shuffle(builder, first, [0] * LANES)


def _generator_for(operation: _VectorOperation) -> CodeGenerator:
    """Return a code generator that turns its arguments into vectors and applies `operation`."""

    def generate(
        _: BaseContext, builder: ir.IRBuilder, __: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        vectors = [_as_vector(builder, value) for value in values]
        return operation(builder, *vectors)

    return generate


def _llvm_function(name: str) -> _VectorOperation:
    """Return the operation that calls LLVM's built-in function of that name."""

    def emit(builder: ir.IRBuilder, *vectors: ir.Value) -> ir.Value:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(vectors))
        full_name = f"llvm.{name}.v{LANES}f64"
        function = cgutils.get_or_insert_function(builder.module, signature, full_name)
        return builder.call(function, vectors)

    return emit


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    """Emit a vector pointer to array[index], where `values` starts with the array and the index.

    Nothing checks that the array is contiguous, or that sixteen entries remain from `index` on.
    """
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    is_tuple = isinstance(index_type, types.BaseTuple)
    index = cgutils.unpack_tuple(builder, values[1]) if is_tuple else [values[1]]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def load(_: object, array: types.Type, index: types.Type) -> IntrinsicDefinition:
    """Return the sixteen entries of a contiguous array that start at `index`."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_VECTOR)

    return _lanes(array, index), generate


@intrinsic
def store(
    _: object, array: types.Type, index: types.Type, value: types.Type
) -> IntrinsicDefinition:
    """Write `value` to the sixteen entries of a contiguous array that start at `index`."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> None:
        address = _address(context, builder, signature, values)
        builder.store(_as_vector(builder, values[2]), address, align=8)

    return types.void(array, index, value), generate


@intrinsic
def broadcast(_: object, value: types.Type) -> IntrinsicDefinition:
    """Return lanes that all hold the float `value`."""
    return _lanes(types.float64), _generator_for(lambda _, vector: vector)


@intrinsic
def multiply_add(_: object, a: types.Type, b: types.Type, c: types.Type) -> IntrinsicDefinition:
    """Return a·b + c, in one fused instruction where the CPU has it."""
    return _lanes(a, b, c), _generator_for(_llvm_function("fmuladd"))


@intrinsic
def absolute(_: object, a: types.Type) -> IntrinsicDefinition:
    """Return the absolute value of each lane."""
    return _lanes(a), _generator_for(_llvm_function("fabs"))


@intrinsic
def square_root(_: object, a: types.Type) -> IntrinsicDefinition:
    """Return the square root of each lane."""
    return _lanes(a), _generator_for(_llvm_function("sqrt"))


def _emit_minimum(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _emit_maximum(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def minimum(_: object, a: types.Type, b: types.Type) -> IntrinsicDefinition:
    """Return the smaller of a and b in each lane."""
    return _lanes(a, b), _generator_for(_emit_minimum)


@intrinsic
def maximum(_: object, a: types.Type, b: types.Type) -> IntrinsicDefinition:
    """Return the larger of a and b in each lane."""
    return _lanes(a, b), _generator_for(_emit_maximum)


@intrinsic
def where(_: object, bits: types.Type, a: types.Type, b: types.Type) -> IntrinsicDefinition:
    """Return a in the lanes whose bit is set, and b in the others. `bits` comes from `<`."""

    def generate(
        _: BaseContext, builder: ir.IRBuilder, __: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        mask = builder.bitcast(builder.trunc(values[0], ir.IntType(LANES)), _MASK)
        return builder.select(mask, _as_vector(builder, values[1]), _as_vector(builder, values[2]))

    return _lanes(types.int64, a, b), generate


@intrinsic
def count_bits(_: object, bits: types.Type) -> IntrinsicDefinition:
    """Return the number of set bits, which is the number of lanes in which a comparison holds."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


def _reduction(operation: _VectorOperation) -> CodeGenerator:
    """Return a code generator that merges a vector's halves by `operation`, down to one lane."""

    def emit(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
        while vector.type.count > 1:
            half = vector.type.count // 2
            low = _shuffle(builder, vector, list(range(half)))
            high = _shuffle(builder, vector, list(range(half, 2 * half)))
            vector = operation(builder, low, high)
        return builder.extract_element(vector, _INDEX(0))

    return _generator_for(emit)


@intrinsic
def sum_of_lanes(_: object, a: types.Type) -> IntrinsicDefinition:
    """Return the sum of the sixteen lanes, as a float."""
    return types.float64(a), _reduction(ir.IRBuilder.fadd)


@intrinsic
def min_of_lanes(_: object, a: types.Type) -> IntrinsicDefinition:
    """Return the smallest of the sixteen lanes, as a float."""
    return types.float64(a), _reduction(_emit_minimum)


def _define_operator(
    python_operator: Callable[..., Lanes | int],
    operation: _VectorOperation,
    result_type: types.Type = _lanes,
) -> None:
    """Make a binary operator work in kernels, on two `Lanes` or on `Lanes` and a float."""

    @intrinsic
    def apply(_: object, a: types.Type, b: types.Type) -> IntrinsicDefinition:
        return result_type(a, b), _generator_for(operation)

    # numba requires this function's signature to equal the lambda's, so it has no annotations.
    @overload(python_operator)
    def implement(a, b):  # type: ignore[no-untyped-def]
        # Here a and b are types. None tells numba that this overload does not apply to them.
        if _lanes in (a, b) and {a, b} <= {_lanes, types.float64}:
            return lambda a, b: apply(a, b)
        return None


def _emit_less_than(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)
_define_operator(operator.lt, _emit_less_than, types.int64)
