"""Vectors of eight doubles and BLAS, for use inside kernels.

The rows in the local solves are 4 to 32 numbers long. At that length a loop that the compiler
vectorizes by itself, or a BLAS call, spends most of its time getting started. LLVM maps these
vectors to whatever the processor has.
"""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import get_cython_function_address, models, register_model

from .jit import inline
from .pointers import DOUBLES, Pointer, accessed, at, operation

LANES = 8
# Whether a vector is one register, of 32. Otherwise eight sums would not fit in the registers.
_WIDE = "+avx512f" in (config.CPU_FEATURES or get_host_cpu_features())

# Calling BLAS by symbol, not by address, is what lets numba cache the kernels.
binding.add_symbol("wems_dgemm", get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))

_LLVM_VECTOR, _INT = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)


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
    """`load(pointer, count)` reads up to `LANES` numbers; the lanes from `count` on are zero.

    Numbers in single precision become doubles.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits, pointer = source.dtype.bitwidth, _lanes(context, builder, *values)
        stored = ir.VectorType(context.get_value_type(source.dtype), LANES)
        pointer, zeros = builder.bitcast(pointer, stored.as_pointer()), ir.Constant(stored, None)
        arguments = [pointer, _INT(bits // 8), _mask(builder, values[1]), zeros]
        lanes = _call(builder, f"llvm.masked.load.v8f{bits}.p0", stored, arguments)
        return lanes if bits == 64 else builder.fpext(lanes, _LLVM_VECTOR)

    return _VECTOR(source, types.int64), emit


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

    real, matrix = types.float64, types.Tuple((DOUBLES, types.int64))
    shape = types.UniTuple(types.int64, 3)
    return types.void(types.boolean, shape, real, matrix, matrix, real, matrix), emit


@inline
def prefetch(source: Pointer, count: int) -> None:
    """Start to bring `count` numbers into the cache. The addresses need not be valid."""
    for j in range(0, count, _line_length(source)):
        _prefetch(at(source, j))


@inline
def clear(target: Pointer, count: int) -> None:
    """Set `count` doubles to zero."""
    for j in range(0, count, LANES):
        store(at(target, j), spread(0.0), count - j)


@inline
def copy(source: Pointer, target: Pointer, count: int) -> None:
    """Copy `count` doubles."""
    for j in range(0, count, LANES):
        store(at(target, j), load(at(source, j), count - j), count - j)


@inline
def gather(source: Pointer, rows: Pointer, count: int, k: int, target: tuple[Pointer, int]) -> None:
    """Copy row `rows[j]` of the source to row j of the target (pointer, stride), for j < count.

    Rows are k long.
    """
    for j in range(count):
        if k == 1:
            target[0][j * target[1]] = source[rows[j]]
        else:
            copy(at(source, rows[j] * k), at(target[0], j * target[1]), k)


@inline
def scatter(
    source: tuple[Pointer, int], rows: Pointer, count: int, k: int, target: Pointer
) -> None:
    """Undo `gather`: copy row j of the source (pointer, stride) to row `rows[j]` of the target."""
    for j in range(count):
        if k == 1:
            target[rows[j]] = source[0][j * source[1]]
        else:
            copy(at(source[0], j * source[1]), at(target, rows[j] * k), k)


@inline
def copy_rows(source: tuple[Pointer, int], target: tuple[Pointer, int], count: int, k: int) -> None:
    """Copy `count` rows of length k between two matrices, each (pointer, stride)."""
    for j in range(count):
        if k == 1:
            target[0][j * target[1]] = source[0][j * source[1]]
        else:
            copy(at(source[0], j * source[1]), at(target[0], j * target[1]), k)


@inline
def axpy(factor: float, source: Pointer, target: Pointer, count: int) -> None:
    """Add `factor` times `count` doubles to the target."""
    for j in range(0, count, LANES):
        total = fma(spread(factor), load(at(source, j), count - j), load(at(target, j), count - j))
        store(at(target, j), total, count - j)


@inline
def dot(first: Pointer, second: Pointer, count: int) -> float:
    """Return the sum of the products of `count` pairs of numbers."""
    low = high = spread(0.0)
    for j in range(0, count, 2 * LANES):
        low = fma(load(at(first, j), count - j), load(at(second, j), count - j), low)
        rest = count - j - LANES
        high = fma(load(at(first, j + LANES), rest), load(at(second, j + LANES), rest), high)
    return total(fma(spread(1.0), low, high))


@inline
def scatter_add(
    factor: float, source: tuple[Pointer, int], rows: Pointer, count: int, k: int, target: Pointer
) -> None:
    """Like `scatter`, but add `factor` times the rows to those of the target."""
    for j in range(count):
        if k == 1:
            target[rows[j]] += factor * source[0][j * source[1]]
        else:
            axpy(factor, at(source[0], j * source[1]), at(target, rows[j] * k), k)


@inline
def add_products(
    sign: float,
    weights: tuple[Pointer, int, int],
    sources: tuple[Pointer, Pointer, int],
    targets: tuple[Pointer, Pointer, int],
    k: int,
) -> None:
    """Add `sign * sum_j weights[i, j] * source row j` to each target row i. Rows are k long.

    The weights are (pointer, step of i, step of j). Sources and targets are (pointer to a matrix,
    pointer to the numbers of the rows, how many), and must not overlap.
    """
    matrix, down, across = weights
    source, source_rows, terms = sources
    target, target_rows, count = targets
    factor = spread(sign)
    for i in range(0, count, 4):  # four rows share each load; the last repeats to fill the four
        i1, i2, i3 = min(i + 1, count - 1), min(i + 2, count - 1), min(i + 3, count - 1)
        w0, w1 = at(matrix, i * down), at(matrix, i1 * down)
        w2, w3 = at(matrix, i2 * down), at(matrix, i3 * down)
        t0, t1 = at(target, target_rows[i] * k), at(target, target_rows[i1] * k)
        t2, t3 = at(target, target_rows[i2] * k), at(target, target_rows[i3] * k)
        c = 0
        while _WIDE and k - c > LANES:  # eight sums hide the latency of a product; four do not
            s0 = s1 = s2 = s3 = z0 = z1 = z2 = z3 = spread(0.0)
            for j in range(terms):
                start = at(source, source_rows[j] * k + c)
                low, high = load(start, LANES), load(at(start, LANES), k - c - LANES)
                v0, v1 = spread(w0[j * across]), spread(w1[j * across])
                v2, v3 = spread(w2[j * across]), spread(w3[j * across])
                s0, s1, z0, z1 = (
                    fma(v0, low, s0),
                    fma(v1, low, s1),
                    fma(v0, high, z0),
                    fma(v1, high, z1),
                )
                s2, s3, z2, z3 = (
                    fma(v2, low, s2),
                    fma(v3, low, s3),
                    fma(v2, high, z2),
                    fma(v3, high, z3),
                )
            _add_four(factor, (s0, s1, s2, s3), (t0, t1, t2, t3), c, LANES)
            _add_four(factor, (z0, z1, z2, z3), (t0, t1, t2, t3), c + LANES, k - c - LANES)
            c += 2 * LANES
        while c < k:
            s0 = s1 = s2 = s3 = spread(0.0)
            for j in range(terms):
                row = load(at(source, source_rows[j] * k + c), k - c)
                s0, s1 = fma(spread(w0[j * across]), row, s0), fma(spread(w1[j * across]), row, s1)
                s2, s3 = fma(spread(w2[j * across]), row, s2), fma(spread(w3[j * across]), row, s3)
            _add_four(factor, (s0, s1, s2, s3), (t0, t1, t2, t3), c, k - c)
            c += LANES


@inline
def _add_four(factor: Any, vectors: tuple, rows: tuple, column: int, count: int) -> None:
    """Add multiples of four vectors to four rows. All are read first, so that rows may repeat."""
    t0, t1, t2, t3 = (
        at(rows[0], column),
        at(rows[1], column),
        at(rows[2], column),
        at(rows[3], column),
    )
    s0, s1 = fma(factor, vectors[0], load(t0, count)), fma(factor, vectors[1], load(t1, count))
    s2, s3 = fma(factor, vectors[2], load(t2, count)), fma(factor, vectors[3], load(t3, count))
    store(t0, s0, count)
    store(t1, s1, count)
    store(t2, s2, count)
    store(t3, s3, count)


@inline
def add_rows_times(weights: Pointer, matrix: Pointer, rows: int, n: int, target: Pointer) -> None:
    """Add the vector `weights` times the matrix (rows, n) to the target."""
    for c in range(0, n, 2 * LANES):
        low, high = load(at(target, c), n - c), load(at(target, c + LANES), n - c - LANES)
        for j in range(rows):
            low = fma(spread(weights[j]), load(at(matrix, j * n + c), n - c), low)
            high = fma(spread(weights[j]), load(at(matrix, j * n + c + LANES), n - c - LANES), high)
        store(at(target, c), low, n - c)
        store(at(target, c + LANES), high, n - c - LANES)
