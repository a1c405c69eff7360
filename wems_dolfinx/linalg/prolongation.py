"""The prolongation P, which has a few functions on each aggregate, and the product `A P`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .arrays import Block, ConstBlock, Flags, Ints, Longs, Reals
from .jit import helper, inline, kernel
from .numba_internals import Pointer, at, fma, load_four, prefetch, spread, store_four, total
from .redistribution import Rows
from .sparse import AHEAD

WIDTH = 4  # the functions of an aggregate. Those that it lacks are zero.
_DEPENDENT = 1e-6  # what is left of a function that the earlier ones span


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

    def residual(self, load: Block, weights: Block) -> Block:
        """Return `load - A P weights` at the rows, and zero below them."""
        result = np.empty(load.shape)
        result[len(self.starts) - 1 :] = 0.0
        _subtract_product(*self, weights, load, result)
        return result

    def restrict(self, vectors: Block, counted: Flags, count: int) -> Block:
        """Return `(A P)^T` times the counted rows of some vectors, as `Prolongation` does."""
        return _test_image(*self, counted, vectors, count)

    def galerkin_rows(self, basis: Prolongation, count: int, numbers: Ints) -> Rows:
        """Return the rows of `P^T A P` for the first `count` aggregates.

        `numbers` has the global number of each column of P, or -1 if it is to be left out.
        """
        blocks = _galerkin(basis.groups, basis.values, *self, count, len(numbers) // WIDTH)
        return Rows(*_unblocked(*blocks, numbers))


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
def orthonormalize(groups: Ints, count: int, weights: Reals, values: Block) -> Block:
    """Make the columns orthonormal on each aggregate, with weighted rows. Dependent ones vanish.

    Return the coefficients of the old columns in the new ones, with `WIDTH` rows for an aggregate.
    """
    result = np.zeros((WIDTH * (count + 1), WIDTH))  # the last are for the rows of no aggregate
    for j in range(len(result)):
        result[j, j % WIDTH] = 1.0
    for _ in range(2):  # Cholesky's QR, which needs a second pass for columns of nearly one sign
        factors = np.zeros((count + 1, WIDTH * WIDTH))
        for row in range(len(groups)):
            gram = at(factors, WIDTH * WIDTH * (groups[row] if groups[row] >= 0 else count))
            for i in range(WIDTH):
                _add_group(
                    weights[row] * values[row, i], at(values, WIDTH * row), at(gram, WIDTH * i)
                )
        factors[count] = 0.0
        for j in range(count):
            _cholesky(factors[j], result[WIDTH * j : WIDTH * (j + 1)])
        for row in range(len(groups)):
            factor = at(factors, WIDTH * WIDTH * (groups[row] if groups[row] >= 0 else count))
            own = at(values, WIDTH * row)
            for c in range(WIDTH):
                for b in range(c):
                    own[c] -= own[b] * factor[WIDTH * b + c]
                own[c] *= factor[WIDTH * c + c]
    return result[: WIDTH * count]


@helper
def _cholesky(gram: Reals, product: Block) -> None:
    """Turn a Gram matrix into its upper factor R, with the reciprocals on the diagonal.

    The row of a dependent column is zero. `product` is multiplied by R from the left.
    """
    for i in range(WIDTH):
        whole = gram[WIDTH * i + i]
        for c in range(i, WIDTH):
            for b in range(i):
                gram[WIDTH * i + c] -= gram[WIDTH * b + i] * gram[WIDTH * b + c]
        rest = gram[WIDTH * i + i]
        inverse = 1 / np.sqrt(rest) if rest > _DEPENDENT**2 * whole else 0.0
        gram[WIDTH * i + i : WIDTH * (i + 1)] *= inverse
        for c in range(WIDTH):
            product[i, c] *= gram[WIDTH * i + i]
            for b in range(i + 1, WIDTH):
                product[i, c] += gram[WIDTH * i + b] * product[b, c]
        gram[WIDTH * i + i] = inverse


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


@kernel
def _unblocked(
    starts: Longs, columns: Ints, blocks: Block, numbers: Ints
) -> tuple[Longs, Ints, Reals]:
    """Return compressed rows of single entries, for the functions that have a number."""
    new_starts = np.zeros(WIDTH * len(starts), np.int64)
    new_columns = np.empty(blocks.size, np.int32)
    values = np.empty(blocks.size)
    rows = size = 0
    for function in range(WIDTH * (len(starts) - 1)):
        if numbers[function] < 0:
            continue
        for e in range(starts[function // WIDTH], starts[function // WIDTH + 1]):
            for j in range(WIDTH):
                new_columns[size] = numbers[WIDTH * columns[e] + j]
                values[size] = blocks[e, function % WIDTH * WIDTH + j]
                size += new_columns[size] >= 0
        rows += 1
        new_starts[rows] = size
    return new_starts[: rows + 1], new_columns[:size], values[:size]


@inline
def _add_group(factor: float, source: Pointer, target: Pointer) -> None:
    store_four(target, fma(spread(factor), load_four(source), load_four(target)))


@kernel
def _subtract_product(
    starts: Longs, groups: Ints, values: Block, weights: Block, load: ConstBlock, x: Block
) -> None:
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
        at(x, k * row)[0] = at(load, k * row)[0] - total(first)
        if k == 2:
            at(x, k * row)[1] = at(load, k * row)[1] - total(last)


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


@kernel
def _test_image(
    starts: Longs, groups: Ints, values: Block, counted: Flags, x: Block, count: int
) -> Block:
    k = x.shape[1]
    sums = np.zeros((k, WIDTH * count))
    for row in range(len(starts) - 1):
        e = at(starts, row)[0]
        prefetch(at(values, WIDTH * e + AHEAD), 4 * WIDTH)
        while counted[row] and e < at(starts, row)[1]:
            target = at(sums, WIDTH * at(groups, e)[0])
            _add_group(at(x, k * row)[0], at(values, WIDTH * e), target)
            if k == 2:
                _add_group(at(x, k * row)[1], at(values, WIDTH * e), at(target, WIDTH * count))
            e += 1
    return sums
