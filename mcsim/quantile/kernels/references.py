"""Passing a named tuple between kernels by reference.

numba passes a tuple by value, and the solver's state has some three hundred words. Copying them at
every call multiplies the time to compile. A reference reads like the tuple and is one word.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from mcsim.quantile.kernels.lanes import Typed


class _Reference(types.Type):
    def __init__(self, target: types.BaseNamedTuple) -> None:
        self.target = target
        super().__init__(name=f"Reference({target.instance_class.__name__})")


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _Reference) -> None:
        pointer = manager.lookup(reference.target).get_value_type().as_pointer()
        super().__init__(manager, reference, pointer)

    def from_argument(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        value.add_attribute("noalias")  # no store changes the tuple, so a field is read only once
        return value


@intrinsic
def by_reference(_: object, record: types.Type) -> Typed:
    """Valid until the calling kernel returns."""

    def generate(
        _: object, builder: ir.IRBuilder, __: object, values: Sequence[ir.Value]
    ) -> ir.Value:
        return cgutils.alloca_once_value(builder, values[0])

    return _Reference(record)(record), generate


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        field = reference.target[reference.target.fields.index(name)]
        return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Reference)
def _read_field(
    _: object, builder: ir.IRBuilder, reference: _Reference, pointer: ir.Value, name: str
) -> ir.Value:
    index = reference.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, pointer, 0, index)
    if isinstance(reference.target[index], types.BaseNamedTuple):
        return address
    return builder.load(address)
