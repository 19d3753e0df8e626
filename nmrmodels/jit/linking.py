"""Calls between kernels that are linked when they are first made.

Numba copies a function into each of its callers, and optimises it again there. A call through an
address avoids that, and a branch that a model never takes is then never compiled.
"""

from functools import partial
from importlib import import_module
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from nmrmodels.jit.references import pass_value, passed_as

_RETURN_TYPES = {
    None: types.none,
    bool: types.boolean,
    int: types.int64,
    float: types.float64,
    complex: types.complex128,
    tuple[int, float]: types.Tuple([types.int64, types.float64]),
}


def linked_late(compiled: Any) -> Any:
    """What kernels call in place of the dispatcher `compiled`."""
    function = compiled.py_func

    @intrinsic
    def call(typing_context: Any, *given: types.Type) -> Any:
        passed = tuple(map(passed_as, given))
        returned = _RETURN_TYPES.get(function.__annotations__["return"])
        signature = returned(*passed) if returned else passed
        if not returned:  # only compiling tells
            compiled.compile(signature)
            returned = compiled.overloads[passed].signature.return_type
        find = partial(_address_of, function.__module__, function.__name__, signature, passed)

        def generate(context: Any, builder: ir.IRBuilder, _: Any, packed: Any) -> ir.Value:
            values = cgutils.unpack_tuple(builder, packed[0])
            values = [pass_value(context, builder, *x) for x in zip(values, given, strict=True)]
            convention = context.call_conv
            pointer = convention.get_function_type(returned, passed).as_pointer()
            callee = builder.bitcast(_found_once(context, builder, find), pointer)
            status, result = convention.call_function(builder, callee, returned, passed, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return returned(types.StarArgTuple.from_types(given)), generate

    call.compiled = compiled
    return call


def _address_of(module: str, name: str, signature: Any, arguments: tuple) -> int:
    compiled = getattr(import_module(module), name).compiled
    compiled.compile(signature)
    result = compiled.overloads[arguments]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def _found_once(context: Any, builder: ir.IRBuilder, find: partial) -> ir.Value:
    """The address that `find` returns. The cached code holds no address, only this question."""
    name = builder.module.get_unique_name("address")
    slot = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, name)
    slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        python = context.get_python_api(builder)
        state = python.gil_ensure()
        function = python.unserialize(python.serialize_object(find))
        with builder.if_then(cgutils.is_not_null(builder, function)):
            answer = python.call_function_objargs(function, [])
            with builder.if_then(cgutils.is_not_null(builder, answer)):
                builder.store(python.long_as_voidptr(answer), slot)
                python.decref(answer)
            python.decref(function)
        python.gil_release(state)
        with builder.if_then(cgutils.is_null(builder, builder.load(slot))):
            context.call_conv.return_exc(builder)
    return builder.load(slot)
