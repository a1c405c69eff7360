"""The prolongation P, which has a few functions on each aggregate, and the product `A P`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import bsr_array, csr_array

from ..linalg.arrays import Block, Ints, Longs, Reals
from ..linalg.jit import inline, kernel
from ..linalg.numba_internals import (
    Pointer,
    at,
    fma,
    load_four,
    prefetch,
    spread,
    store_four,
    total,
)
from ..linalg.sparse import AHEAD

WIDTH = 4  # the functions of an aggregate. Those that it lacks are zero.
_DEPENDENT = 1e-7  # what is left of a function that the earlier ones span


class Prolongation(NamedTuple):
    """The matrix P, with `WIDTH` columns for each aggregate.

    Vectors have the shape (n, k), where k is 1 or 2.

    Attributes:
        groups: The aggregate of each row, or -1.
        values: The values of that aggregate's functions at the row.
    """

    groups: Ints
    values: Block

    def add_to(self, vectors: Block, weights: Block) -> None:
        """Add P times some coefficients (k, columns) to the first rows of some vectors."""
        _add_functions(*self, weights, vectors)

    def restrict(self, vectors: Block, count: int) -> Block:
        """Return P^T times some vectors, for `count` aggregates: shape (k, columns)."""
        return _test_functions(*self, vectors, count)


class MatrixProlongation(NamedTuple):
    """The product `A P`, as compressed rows whose entries are groups of `WIDTH` values."""

    starts: Longs
    aggregates: Ints
    values: Block

    def add_to(self, vectors: Block, weights: Block) -> None:
        """Add the product with some weights, as `Prolongation.add_to` does."""
        _add_product(*self, weights, vectors)

    def tested_by(self, basis: Prolongation, shape: tuple[int, int]) -> csr_array:
        """Return the Galerkin matrix `P^T A P`. `shape` counts the aggregates."""
        starts, columns, blocks = _galerkin(basis.groups, basis.values, *self, *shape)
        parts = blocks.reshape(-1, WIDTH, WIDTH), columns, starts
        return bsr_array(parts, (WIDTH * shape[0], WIDTH * shape[1])).tocsr()


def times_prolongation(
    matrix: csr_array, row_count: int, groups: Ints, values: Block, count: int
) -> MatrixProlongation:
    """Return `A P` for the first rows of a matrix A.

    Args:
        matrix: The matrix A.
        row_count: How many of its rows count.
        groups: The aggregate of each column, or -1 where there is none.
        values: The values of that aggregate's functions there.
        count: The number of aggregates.
    """
    indptr = matrix.indptr[: row_count + 1]
    starts = np.zeros(row_count + 1, np.int64)
    # Only the part of this workspace that is used gets memory.
    found = np.empty(indptr[-1], np.int32)
    _image_pattern(indptr, matrix.indices, groups, count, starts, found)
    result = MatrixProlongation(starts, found[: starts[-1]].copy(), np.zeros((starts[-1], WIDTH)))
    _image_values(indptr, matrix.indices, matrix.data, groups, values, count, *result)
    return result


@kernel
def orthonormalize(groups: Ints, count: int, weights: Reals, values: Block) -> None:
    """Make the columns orthonormal on each aggregate, with weighted rows. Dependent ones vanish."""
    for c in range(WIDTH):
        before = np.zeros(count + 1)  # the last is for the rows of no aggregate
        for row in range(len(groups)):
            before[groups[row]] += weights[row] * values[row, c] ** 2
        for _ in range(2 if c else 0):
            shares = np.zeros((count + 1, WIDTH))
            for row in range(len(groups)):
                for b in range(c):
                    shares[groups[row], b] += weights[row] * values[row, b] * values[row, c]
            for row in range(len(groups)):
                for b in range(c):
                    values[row, c] -= shares[groups[row], b] * values[row, b]
        factors = np.zeros(count + 1)
        for row in range(len(groups)):
            factors[groups[row]] += weights[row] * values[row, c] ** 2
        for j in range(count + 1):
            is_kept = j < count and factors[j] > _DEPENDENT**2 * before[j]
            factors[j] = 1 / np.sqrt(factors[j]) if is_kept else 0.0
        for row in range(len(groups)):
            values[row, c] *= factors[groups[row]]


@kernel
def _image_pattern(
    indptr: Ints, indices: Ints, groups: Ints, count: int, starts: Longs, found: Ints
) -> None:
    last_rows = np.full(count + 1, -1, np.int32)
    size = 0
    for row in range(len(starts) - 1):
        last_rows[0] = row
        e = indptr[row]
        while e < indptr[row + 1]:
            group = at(groups, at(indices, e)[0])[0]
            at(found, size)[0] = group
            size += at(last_rows, group)[1] != row
            at(last_rows, group)[1] = row
            e += 1
        starts[row + 1] = size


@kernel
def _image_values(
    indptr: Ints,
    indices: Ints,
    data: Reals,
    groups: Ints,
    values: Block,
    count: int,
    starts: Longs,
    found: Ints,
    sums: Block,
) -> None:
    places = np.empty(count, np.int64)
    for row in range(len(starts) - 1):
        for e in range(starts[row], starts[row + 1]):
            places[found[e]] = e
        for e in range(indptr[row], indptr[row + 1]):
            column = at(indices, e)[0]
            group = at(groups, column)[0]
            if group >= 0:
                target = at(sums, WIDTH * at(places, group)[0])
                _add_group(at(data, e)[0], at(values, WIDTH * column), target)


@kernel
def _galerkin(
    groups: Ints,
    basis: Block,
    starts: Longs,
    found: Ints,
    values: Block,
    count: int,
    column_count: int,
) -> tuple[Longs, Ints, Block]:
    """Return compressed rows of square blocks."""
    heads = np.full(count, -1, np.int32)  # with `links`, a list of the rows of each aggregate
    links = np.empty(len(starts) - 1, np.int32)
    for row in range(len(links)):
        if groups[row] >= 0:
            links[row] = heads[groups[row]]
            heads[groups[row]] = row
    block_starts = np.zeros(count + 1, np.int64)
    columns = np.empty(len(found), np.int32)
    blocks = np.zeros((0, WIDTH * WIDTH))
    for _ in range(2):  # the first pass counts the blocks
        places = np.full(column_count, -1, np.int64)
        size = 0
        for group in range(count):
            row = heads[group]
            while row >= 0:
                tests = at(basis, WIDTH * row)
                for e in range(starts[row], starts[row + 1]):
                    if places[found[e]] < block_starts[group]:
                        places[found[e]] = size
                        columns[size] = found[e]
                        size += 1
                    for i in range(WIDTH if len(blocks) else 0):
                        target = at(blocks, WIDTH * (WIDTH * places[found[e]] + i))
                        _add_group(tests[i], at(values, WIDTH * e), target)
                row = links[row]
            block_starts[group + 1] = size
        if not len(blocks):
            blocks = np.zeros((size, WIDTH * WIDTH))
    return block_starts, columns[:size].copy(), blocks


@inline
def _add_group(factor: float, source: Pointer, target: Pointer) -> None:
    store_four(target, fma(spread(factor), load_four(source), load_four(target)))


@kernel
def _add_product(starts: Longs, groups: Ints, values: Block, weights: Block, x: Block) -> None:
    k, stride = weights.shape
    for row in range(len(starts) - 1):
        first = last = spread(0.0)
        e = at(starts, row)[0]
        prefetch(at(values, WIDTH * e + AHEAD), 4 * WIDTH)
        while e < at(starts, row)[1]:
            entries = load_four(at(values, WIDTH * e))
            known = at(weights, WIDTH * at(groups, e)[0])
            first = fma(entries, load_four(known), first)
            last = fma(entries, load_four(at(known, (k - 1) * stride)), last)
            e += 1
        at(x, k * row)[0] += total(first)
        if k == 2:
            at(x, k * row)[1] += total(last)


@kernel
def _add_functions(groups: Ints, values: Block, weights: Block, x: Block) -> None:
    k, stride = weights.shape
    for row in range(len(groups)):
        if groups[row] >= 0:
            entries = load_four(at(values, WIDTH * row))
            known = at(weights, WIDTH * groups[row])
            at(x, k * row)[0] += _dot(entries, known)
            if k == 2:
                at(x, k * row)[1] += _dot(entries, at(known, stride))


@inline
def _dot(entries: Any, known: Pointer) -> Any:
    return total(fma(entries, load_four(known), spread(0.0)))


@kernel
def _test_functions(groups: Ints, values: Block, x: Block, count: int) -> Block:
    k = x.shape[1]
    sums = np.zeros((k, WIDTH * count))
    for row in range(len(groups)):
        if groups[row] >= 0:
            target = at(sums, WIDTH * groups[row])
            _add_group(at(x, k * row)[0], at(values, WIDTH * row), target)
            if k == 2:
                _add_group(at(x, k * row)[1], at(values, WIDTH * row), at(target, WIDTH * count))
    return sums
