"""Named tuples that kernels pass by their address.

Numba passes a tuple of arrays as hundreds of numbers, which is slow to compile and to run.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model


class Reference(types.Type):
    """Has the fields of a named tuple that a calling kernel keeps alive."""

    def __init__(self, target: types.BaseNamedTuple) -> None:
        self.target = target
        super().__init__(f"&{target.instance_class.__name__}")

    @property
    def key(self) -> types.Type:
        return self.target


def passed_as(kind: types.Type) -> types.Type:
    return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else types.unliteral(kind)


def pass_value(context: Any, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> ir.Value:
    if isinstance(kind, types.BaseNamedTuple):
        return cgutils.alloca_once_value(builder, value)
    return context.cast(builder, value, kind, passed_as(kind))


@register_model(Reference)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> types.Type | None:
        fields = kind.target.fields
        return passed_as(kind.target[fields.index(name)]) if name in fields else None


@lower_getattr_generic(Reference)
def _field(context: Any, builder: ir.IRBuilder, kind: Reference, value: ir.Value, name: str) -> Any:
    index = kind.target.fields.index(name)
    address, field = cgutils.gep_inbounds(builder, value, 0, index), kind.target[index]
    if isinstance(field, types.BaseNamedTuple):
        return address
    return impl_ret_borrowed(context, builder, field, _load_constant(builder, address))


def _load_constant(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    """Number by number, with the promise that none changes, which lets LLVM vectorise loops."""
    kind = address.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(address)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(ir.Undefined)
    for index in range(len(kind)):
        part = _load_constant(builder, cgutils.gep_inbounds(builder, address, 0, index))
        value = builder.insert_value(value, part, index)
    return value
