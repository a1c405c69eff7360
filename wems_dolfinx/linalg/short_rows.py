"""Copies, sums and products of short rows, for use inside kernels."""

from __future__ import annotations

from .jit import inline
from .numba_internals import LANES, Pointer, at, fma, load, spread, store, total

CHUNK = 256  # rows that are gathered for one matrix product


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
        sums = fma(spread(factor), load(at(source, j), count - j), load(at(target, j), count - j))
        store(at(target, j), sums, count - j)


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
        i1 = min(i + 1, count - 1)
        i2 = min(i + 2, count - 1)
        i3 = min(i + 3, count - 1)
        w0 = at(matrix, i * down)
        w1 = at(matrix, i1 * down)
        w2 = at(matrix, i2 * down)
        w3 = at(matrix, i3 * down)
        t0 = at(target, target_rows[i] * k)
        t1 = at(target, target_rows[i1] * k)
        t2 = at(target, target_rows[i2] * k)
        t3 = at(target, target_rows[i3] * k)
        for c in range(0, k, LANES):
            s0 = s1 = s2 = s3 = spread(0.0)
            for j in range(terms):
                row = load(at(source, source_rows[j] * k + c), k - c)
                s0 = fma(spread(w0[j * across]), row, s0)
                s1 = fma(spread(w1[j * across]), row, s1)
                s2 = fma(spread(w2[j * across]), row, s2)
                s3 = fma(spread(w3[j * across]), row, s3)
            # All four are read before any is written, since rows may repeat.
            s0 = fma(factor, s0, load(at(t0, c), k - c))
            s1 = fma(factor, s1, load(at(t1, c), k - c))
            s2 = fma(factor, s2, load(at(t2, c), k - c))
            s3 = fma(factor, s3, load(at(t3, c), k - c))
            store(at(t0, c), s0, k - c)
            store(at(t1, c), s1, k - c)
            store(at(t2, c), s2, k - c)
            store(at(t3, c), s3, k - c)


@inline
def add_rows_times(weights: Pointer, matrix: Pointer, rows: int, n: int, target: Pointer) -> None:
    """Add the vector `weights` times the matrix (rows, n) to the target."""
    for c in range(0, n, 2 * LANES):
        low = load(at(target, c), n - c)
        high = load(at(target, c + LANES), n - c - LANES)
        for j in range(rows):
            low = fma(spread(weights[j]), load(at(matrix, j * n + c), n - c), low)
            high = fma(spread(weights[j]), load(at(matrix, j * n + c + LANES), n - c - LANES), high)
        store(at(target, c), low, n - c)
        store(at(target, c + LANES), high, n - c - LANES)
