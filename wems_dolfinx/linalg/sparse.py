"""Kernels on a matrix in compressed sparse rows (CSR)."""

from __future__ import annotations

import numpy as np

from .arrays import Block, ConstBlock, Flags, Ints, Longs, Reals
from .jit import inline, kernel
from .numba_internals import (
    LANES,
    Pointer,
    at,
    fma,
    load,
    load_two,
    prefetch,
    spread,
    store,
    store_two,
)
from .short_rows import axpy

AHEAD = 256  # entries
USUAL_ROW = 24  # a prefetch of fixed length needs no loop


@kernel
def overwrite(
    indptr: Ints,
    indices: Ints,
    data: Reals,
    rows: Ints,
    starts: Longs,
    columns: Ints,
    values: Reals,
    changed: Flags,
) -> None:
    """Replace rows of a CSR matrix by sorted rows within its pattern, and flag the changed."""
    for r in range(len(rows)):
        source = starts[r]
        for e in range(indptr[rows[r]], indptr[rows[r] + 1]):
            value = 0.0
            if source < starts[r + 1] and columns[source] == indices[e]:
                value = values[source]
                source += 1
            if value != data[e]:
                data[e] = value
                changed[rows[r]] = True


@kernel
def row_sizes(indptr: Ints, data: Reals, rows: Ints) -> Reals:
    """Return the sum of the magnitudes in each of some rows of a CSR matrix."""
    sizes = np.empty(len(rows))
    for j in range(len(rows)):
        size = 0.0
        e = indptr[rows[j]]
        stop = indptr[rows[j] + 1]
        while e < stop:
            size += abs(at(data, e)[0])
            e += 1
        sizes[j] = size
    return sizes


@kernel
def shift_diagonal(indptr: Ints, indices: Ints, data: Reals, shifts: Reals) -> None:
    """Add to the diagonal entries that a CSR matrix has."""
    for row in range(len(shifts)):
        for e in range(indptr[row], indptr[row + 1] if shifts[row] else 0):
            if indices[e] == row:
                data[e] += shifts[row]


@kernel
def sort_rows(indptr: Ints, indices: Ints, data: Reals, keys: Longs) -> None:
    """Sort the entries in each row of a CSR matrix by the keys of their columns."""
    for row in range(len(indptr) - 1):
        for e in range(indptr[row] + 1, indptr[row + 1]):
            column = indices[e]
            value = data[e]
            place = e
            while place > indptr[row] and keys[indices[place - 1]] > keys[column]:
                indices[place] = indices[place - 1]
                data[place] = data[place - 1]
                place = place - 1
            indices[place] = column
            data[place] = value


@inline
def less_row(
    given: Pointer,
    factor: float,
    row: tuple[Pointer, Pointer, int],
    x: Pointer,
    k: int,
    to: Pointer,
) -> None:
    """Store `factor * given` less a sparse row times the k columns of x. k is a literal 1 or 2.

    The row has its values, its columns and their count.
    """
    values, columns, count = row
    e = 0
    if k == 1:
        rest = factor * given[0]
        while e < count:
            rest -= values[e] * x[columns[e]]
            e += 1
        to[0] = rest
        return
    rests = fma(spread(factor), load_two(given), spread(0.0))
    while e < count:
        rests = fma(spread(-values[e]), load_two(at(x, 2 * columns[e])), rests)
        e += 1
    store_two(to, rests)


@inline
def _subtract_narrow(
    indptr: Ints, indices: Ints, data: Reals, b: Block, x: ConstBlock, out: Block, k: int
) -> None:
    for row in range(len(b)):
        e = at(indptr, row)[0]
        count = at(indptr, row)[1] - e
        prefetch(at(data, e + AHEAD), USUAL_ROW)
        prefetch(at(indices, e + AHEAD), USUAL_ROW)
        entries = at(data, e), at(indices, e), count
        less_row(at(b, k * row), 1.0, entries, at(x, 0), k, at(out, k * row))


@kernel
def subtract_product(
    indptr: Ints, indices: Ints, data: Reals, b: Block, x: ConstBlock, out: Block
) -> None:
    """Set `out` to `b - A x` for a CSR matrix A, in one pass."""
    k = x.shape[1]
    if k == 1:
        _subtract_narrow(indptr, indices, data, b, x, out, 1)
        return
    if k == 2:
        _subtract_narrow(indptr, indices, data, b, x, out, 2)
        return
    for row in range(len(b)):
        values = at(data, indptr[row])
        columns = at(indices, indptr[row])
        count = indptr[row + 1] - indptr[row]
        for c in range(0, k, LANES):
            rests = load(at(b, row * k + c), k - c)
            for e in range(count):
                rests = fma(spread(-values[e]), load(at(x, columns[e] * k + c), k - c), rests)
            store(at(out, row * k + c), rests, k - c)


@kernel
def subtract_transposed(
    indptr: Ints, indices: Ints, data: Reals, counted: Flags, x: ConstBlock, out: Block
) -> None:
    """Subtract `A^T x` from `out`, for the counted rows of a CSR matrix A."""
    k = x.shape[1]
    for row in range(len(counted)):
        e = at(indptr, row)[0]
        stop = at(indptr, row)[1] if counted[row] else e
        prefetch(at(data, e + AHEAD), USUAL_ROW)
        prefetch(at(indices, e + AHEAD), USUAL_ROW)
        given = at(x, k * row)
        value = given[0]
        while e < stop:
            target = at(out, k * at(indices, e)[0])
            if k == 1:
                target[0] -= at(data, e)[0] * value
            elif k == 2:
                store_two(target, fma(spread(-at(data, e)[0]), load_two(given), load_two(target)))
            else:
                axpy(-at(data, e)[0], given, target, k)
            e += 1


@kernel
def extract(
    indptr: Ints, indices: Ints, data: Reals, dofs: Ints, n: int, local: Ints
) -> tuple[Ints, Ints, Reals]:
    """Return the compressed rows of a matrix at `dofs`, without the block of `dofs[n:]`.

    `local` is scratch space, all -1 before and after.
    """
    bound = 1
    for j in range(len(dofs)):
        local[dofs[j]] = j
        bound += indptr[dofs[j] + 1] - indptr[dofs[j]]
    starts = np.zeros(len(dofs) + 1, np.int32)
    columns = np.empty(bound, np.int32)
    values = np.empty(bound)
    count = np.uint32(0)
    for j in range(len(dofs)):
        limit = np.uint32(len(dofs) if j < n else n)
        for e in range(np.uint32(indptr[dofs[j]]), np.uint32(indptr[dofs[j] + 1])):
            column = local[np.uint32(indices[e])]
            columns[count] = column
            values[count] = data[e]
            count += np.uint32(np.uint32(column) < limit)
        starts[j + 1] = count
    for dof in dofs:
        local[dof] = -1
    return starts, columns[:count], values[:count]


@kernel
def coupled(indptr: Ints, indices: Ints, dofs: Ints, inside: Flags) -> Ints:
    """Return the other dofs that `dofs` are coupled to. `inside` is all false before and after."""
    bound = found = 0
    for dof in dofs:
        inside[dof] = True
        bound += indptr[dof + 1] - indptr[dof]
    outer = np.empty(bound, np.int32)
    for dof in dofs:
        for e in range(np.uint32(indptr[dof]), np.uint32(indptr[dof + 1])):
            if not inside[np.uint32(indices[e])]:
                inside[indices[e]] = True
                outer[found] = indices[e]
                found = found + 1
    for dof in dofs:
        inside[dof] = False
    for dof in outer[:found]:
        inside[dof] = False
    return outer[:found].copy()
