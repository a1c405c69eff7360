"""Pointers for use inside kernels: raw ones, or with `CHECK_BOUNDS` ones that know their array."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from .jit import CHECK_BOUNDS

Pointer = Any  # unlike an array it has no reference count, and a negative index does not wrap

_LONG = ir.IntType(64)


class _Bounded(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"wems_bounded_{dtype}")


@register_model(_Bounded)
class _BoundedModel(models.StructModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        raw = types.CPointer(numba_type.dtype)
        members = [("start", raw), ("length", types.int64), ("offset", types.int64)]
        super().__init__(manager, numba_type, members)


pointer_type = _Bounded if CHECK_BOUNDS else types.CPointer
DOUBLES = pointer_type(types.float64)


def operation(typing_rule: Callable[..., Any]) -> Callable[..., Any]:
    """Declare an operation that is written in LLVM's own instructions."""
    return cast(Callable[..., Any], intrinsic(typing_rule))


def accessed(context: Any, builder: Any, pointer: Any, count: Any) -> Any:
    """Emit the address at which `count` items are about to be read or written."""
    if not CHECK_BOUNDS:
        return pointer
    start, length, offset = (builder.extract_value(pointer, j) for j in range(3))
    before = builder.icmp_signed("<", offset, _LONG(0))
    beyond = builder.icmp_signed(">", builder.add(offset, count), length)
    outside = builder.and_(builder.icmp_signed(">", count, _LONG(0)), builder.or_(before, beyond))
    with cgutils.if_unlikely(builder, outside):
        context.call_conv.return_user_exc(builder, IndexError, ("A pointer has left its array.",))
    return builder.gep(start, [offset])


def _pointer(builder: Any, start: Any, length: Any, offset: Any) -> Any:
    if CHECK_BOUNDS:
        return cgutils.make_anonymous_struct(builder, [start, length, offset])
    return builder.gep(start, [offset])


@operation
def at(_: Any, base: Any, offset: Any) -> Any:
    """`at(base, offset)` points that many items past an array's start, or past a pointer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        origin, steps = values
        if isinstance(base, types.Array):
            array = context.make_array(base)(context, builder, origin)
            return _pointer(builder, array.data, array.nitems, steps)
        if not CHECK_BOUNDS:
            return builder.gep(origin, [steps])
        return builder.insert_value(origin, builder.add(builder.extract_value(origin, 2), steps), 2)

    return pointer_type(base.dtype)(base, types.int64), emit


def _at_address(dtype: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.inttoptr(values[0], context.get_value_type(dtype).as_pointer())
        return _pointer(builder, start, values[1], _LONG(0))

    return pointer_type(dtype)(types.int64, types.int64), emit


@operation
def doubles_at(_: Any, address: Any, count: Any) -> Any:
    """`doubles_at(address, count)` points to an array that the caller keeps alive."""
    return _at_address(types.float64)


@operation
def ints_at(_: Any, address: Any, count: Any) -> Any:
    """`ints_at(address, count)` does the same for integers of 32 bits."""
    return _at_address(types.int32)


@operation
def _item(_: Any, pointer: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return accessed(context, builder, values[0], _LONG(1))

    return types.CPointer(pointer.dtype)(pointer), emit


# numba compares these signatures with their annotations, so the inner ones repeat them.
@overload(operator.getitem)
def _read(pointer: Any, index: Any) -> Any:
    def read(pointer: Any, index: Any) -> Any:
        return _item(at(pointer, index))[0]

    return read if isinstance(pointer, _Bounded) else None


@overload(operator.setitem)
def _write(pointer: Any, index: Any, value: Any) -> Any:
    def write(pointer: Any, index: Any, value: Any) -> Any:
        _item(at(pointer, index))[0] = value

    return write if isinstance(pointer, _Bounded) else None
