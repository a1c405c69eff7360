"""All that leans on the internals of numba: pointers, SIMD vectors, and calls of BLAS and UFCx.

These are operations for use inside kernels, written in LLVM's own instructions. Pointers are raw,
unless `CHECK_BOUNDS` makes them know their array.

The rows in the local solves are 4 to 32 numbers long. At that length a loop that the compiler
vectorizes by itself, or a BLAS call, spends most of its time getting started. So there is a type
for vectors of eight doubles, which LLVM maps to whatever the processor has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, models, overload, register_model

from .jit import CHECK_BOUNDS, inline

Pointer = Any  # unlike an array it has no reference count, and a negative index does not wrap

_LONG = ir.IntType(64)
LANES = 8

# Calling BLAS by symbol, not by address, is what lets numba cache the kernels.
binding.add_symbol("wems_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))

_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)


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


@operation
def call_ufcx_kernel(_: Any, address: Any, arrays: Any) -> Any:
    """Call a UFCx kernel with the data of six arrays."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, builder.extract_value(values[1], j)).data
            for j, kind in enumerate(arrays)
        ]
        pointers.append(ir.Constant(pointers[0].type, None))
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.void(types.int64, arrays), emit


class _VectorType(types.Type):
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


_VECTOR = _VectorType("wems_vector")


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _spread(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, value, _INT(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT, LANES), None))


def _mask(builder: Any, count: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(count.type, LANES), list(range(LANES)))
    return builder.icmp_signed("<", lanes, _spread(builder, count))


def _lanes(context: Any, builder: Any, pointer: Any, count: Any) -> Any:
    """Emit the address of a vector of which `count` lanes are used, or all if there are fewer."""
    used = builder.select(
        builder.icmp_signed("<", count, count.type(LANES)), count, count.type(LANES)
    )
    return builder.bitcast(accessed(context, builder, pointer, used), _LLVM_VECTOR.as_pointer())


def _matrix(context: Any, builder: Any, matrix: Any, rows: Any, columns: Any) -> list[Any]:
    """Emit the address and the row stride of a matrix that is about to be used."""
    pointer, stride = cgutils.unpack_tuple(builder, matrix)
    extent = builder.add(builder.mul(builder.sub(rows, rows.type(1)), stride), columns)
    empty = cgutils.is_null(builder, builder.mul(rows, columns))
    return [
        accessed(context, builder, pointer, builder.select(empty, rows.type(0), extent)),
        stride,
    ]


def _resized(builder: Any, vector: Any, width: int) -> Any:
    """Emit a vector's first lanes, or the vector with more lanes that are zero."""
    lanes = [min(j, vector.type.count) for j in range(width)]
    order = ir.Constant(ir.VectorType(_INT, width), lanes)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), order)


def _exactly(context: Any, builder: Any, pointer: Any, count: int) -> Any:
    """Emit the address of a vector of just `count` doubles."""
    address = accessed(context, builder, pointer, ir.IntType(64)(count))
    return builder.bitcast(address, ir.VectorType(ir.DoubleType(), count).as_pointer())


def _short_access(count: int) -> tuple[Any, Any]:
    """Return `load` and `store` for a fixed count. They need no mask, and so are faster."""

    def read(context: Any, builder: Any, _: Any, values: Any) -> Any:
        lanes = builder.load(_exactly(context, builder, values[0], count), align=8)
        return _resized(builder, lanes, LANES)

    def write(context: Any, builder: Any, _: Any, values: Any) -> Any:
        lanes = _resized(builder, values[1], count)
        builder.store(lanes, _exactly(context, builder, values[0], count), align=8)
        return context.get_dummy_value()

    return (
        operation(lambda _, source: (_VECTOR(source), read)),
        operation(lambda _, target, vector: (types.void(DOUBLES, _VECTOR), write)),
    )


load_two, store_two = _short_access(2)
load_four, store_four = _short_access(4)


@operation
def spread(_: Any, value: Any) -> Any:
    """`spread(x)` is the vector with x in every lane."""
    return _VECTOR(types.float64), lambda _, builder, __, values: _spread(builder, values[0])


@operation
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`fma(a, b, c)` is `a * b + c` for vectors."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f64", _LLVM_VECTOR, list(values))

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), emit


@operation
def total(_: Any, vector: Any) -> Any:
    """`total(v)` is the sum of a vector's lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = [builder.extract_element(values[0], _INT(j)) for j in range(LANES)]
        while len(lanes) > 1:
            lanes = [builder.fadd(a, b) for a, b in zip(lanes[::2], lanes[1::2], strict=True)]
        return lanes[0]

    return types.float64(_VECTOR), emit


@operation
def load(_: Any, source: Any, count: Any) -> Any:
    """`load(pointer, count)` reads up to `LANES` doubles. The lanes from `count` on are zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = ir.Constant(_LLVM_VECTOR, None)
        arguments = [_lanes(context, builder, *values), _INT(8), _mask(builder, values[1]), zeros]
        return _call(builder, "llvm.masked.load.v8f64.p0", _LLVM_VECTOR, arguments)

    return _VECTOR(DOUBLES, types.int64), emit


@operation
def store(_: Any, target: Any, vector: Any, count: Any) -> Any:
    """`store(pointer, vector, count)` writes the first `count` lanes, or all if there are fewer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _lanes(context, builder, values[0], values[2])
        whole = builder.icmp_signed(">=", values[2], values[2].type(LANES))
        with builder.if_else(whole) as (plain, masked):  # masked stores are slow to read back
            with plain:
                builder.store(values[1], pointer, align=8)
            with masked:
                arguments = [values[1], pointer, _INT(8), _mask(builder, values[2])]
                _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), arguments)
        return context.get_dummy_value()

    return types.void(DOUBLES, _VECTOR, types.int64), emit


@operation
def _prefetch(_: Any, source: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = accessed(context, builder, values[0], ir.IntType(64)(0))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _INT(0), _INT(2), _INT(1)])
        return context.get_dummy_value()

    return types.void(source), emit


@operation
def _line_length(_: Any, source: Any) -> Any:
    return types.int64(source), lambda *_: ir.IntType(64)(512 // source.dtype.bitwidth)


@operation
def gemm(_: Any, transposed: Any, sizes: Any, alpha: Any, a: Any, b: Any, beta: Any, c: Any) -> Any:
    """`gemm(transposed, (m, n, k), alpha, a, b, beta, c)` sets c (m, n) to `alpha a b + beta c`.

    A matrix is a pair (pointer, row stride). If `transposed`, a is stored as (k, m).
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        transposed, sizes, alpha, a, b, beta, c = values
        m, n, k = cgutils.unpack_tuple(builder, sizes)
        stored = builder.select(transposed, k, m), builder.select(transposed, m, k)
        a, b, c = (_matrix(context, builder, *x) for x in ((a, *stored), (b, k, n), (c, m, n)))
        plain, turned = (ir.IntType(8)(ord(letter)) for letter in "NT")
        # Fortran sees the transposes, so the factors change places.
        layouts = plain, builder.select(transposed, turned, plain)
        arguments = [*layouts, n, m, k, alpha, *b, *a, beta, *c]
        arguments = [builder.trunc(x, _INT) if x.type == ir.IntType(64) else x for x in arguments]
        arguments = [
            x if isinstance(x.type, ir.PointerType) else cgutils.alloca_once_value(builder, x)
            for x in arguments
        ]
        _call(builder, "wems_dgemm", ir.VoidType(), arguments)
        return context.get_dummy_value()

    real = types.float64
    matrix = types.Tuple((DOUBLES, types.int64))
    shape = types.UniTuple(types.int64, 3)
    return types.void(types.boolean, shape, real, matrix, matrix, real, matrix), emit


@inline
def prefetch(source: Pointer, count: int) -> None:
    """Start to bring `count` numbers into the cache. The addresses need not be valid."""
    for j in range(0, count, _line_length(source)):
        _prefetch(at(source, j))
