"""Pass a named tuple by reference between kernels, the functions that numba compiles.

numba passes a tuple by value, and the solver's state has some three hundred machine words. Copying
them at every call multiplies the time to compile. A reference is one word, and a kernel reads its
fields as it would read the tuple's. A kernel that Python calls (an `@entry`) applies `by_reference`
to each tuple that it passes on.

This file extends numba, and emits LLVM code. lanes.py explains how an `@intrinsic` does that.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from mcsim.quantile.kernels.lanes import IntrinsicDefinition


class _ReferenceType(types.Type):
    """The numba type of a reference to a named tuple of type `target`."""

    def __init__(self, target: types.BaseNamedTuple) -> None:
        self.target = target
        # numba tells types apart by this name alone. So within a process, all tuples of one class
        # must have the same field types, down to each array's memory order. Nothing checks that.
        super().__init__(name=f"Reference({target.instance_class.__name__})")


@register_model(_ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    """Tells numba to represent a reference as a pointer to the tuple."""

    def __init__(self, manager: DataModelManager, reference: _ReferenceType) -> None:
        pointer = manager.lookup(reference.target).get_value_type().as_pointer()
        super().__init__(manager, reference, pointer)

    def from_argument(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        # This tells LLVM that no store changes the tuple, so one read of each field is enough.
        value.add_attribute("noalias")
        return value


@intrinsic
def by_reference(_: object, record: types.Type) -> IntrinsicDefinition:
    """Return a reference to a named tuple, which is valid until the calling kernel returns."""

    def generate(
        _: BaseContext, builder: ir.IRBuilder, __: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return cgutils.alloca_once_value(builder, values[0])  # one copy, on the caller's stack

    return _ReferenceType(record)(record), generate


@infer_getattr
class _ReferenceFields(AttributeTemplate):
    """Tells numba the type of `reference.name`. A nested named tuple is a reference too."""

    key = _ReferenceType

    def generic_resolve(self, reference: _ReferenceType, name: str) -> types.Type:
        field = reference.target[reference.target.fields.index(name)]
        return _ReferenceType(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_ReferenceType)
def _read_field(
    _: BaseContext, builder: ir.IRBuilder, reference: _ReferenceType, pointer: ir.Value, name: str
) -> ir.Value:
    """Emit the code for `reference.name`."""
    index = reference.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, pointer, 0, index)
    if isinstance(reference.target[index], types.BaseNamedTuple):
        return address
    return builder.load(address)
