"""Sparse matrix rows in transit between the mesh's numbering and a rank's own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Block, ConstInts, ConstLongs, ConstReals, Flags, Ints, Longs, Reals, offsets
from .kernels import kernel
from .simd import LANES, at, fma, load, spread, store

_PAGE = 10  # `Numbering` stores 2^_PAGE consecutive global dofs together


class Rows(NamedTuple):
    """Compressed rows of a matrix."""

    starts: Longs
    columns: Ints
    values: Reals

    def select(self, rows: Ints) -> Rows:
        """Return the given rows, in that order."""
        starts = offsets(np.diff(self.starts)[rows])
        result = Rows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1]))
        _copy(*self, rows, *result)
        return result

    def renumbered(self, rows: Ints, numbering: Numbering) -> Rows:
        """Return the given rows with local columns in increasing order."""
        starts = offsets(np.diff(self.starts)[rows])
        result = Rows(starts, np.empty(starts[-1], np.int32), np.empty(starts[-1]))
        _renumber(*self, rows, numbering.pages, numbering.local, *result)
        return result


class Numbering:
    """The local numbers of a set of global dofs, in memory proportional to the set.

    Args:
        size: The number of global dofs.
        lists: Arrays of global dofs, which may repeat. `dofs` becomes their union.
    """

    def __init__(self, size: int, *lists: Ints) -> None:
        used = np.zeros((size >> _PAGE) + 1, dtype=np.bool_)
        for dofs in lists:
            _mark_pages(dofs, used)
        self.pages: Ints = ((np.cumsum(used) - 1) << _PAGE).astype(np.int32)
        self.local: Ints = np.full(used.sum() << _PAGE, -1, dtype=np.int32)
        for dofs in lists:
            _mark_dofs(dofs, self.pages, self.local)
        self.dofs: Ints = self.local[self.local >= 0]
        self.reorder(np.arange(len(self.dofs)))

    def reorder(self, order: Longs) -> None:
        """Give local number j to the dof that now has `order[j]`."""
        self.dofs = self.dofs[order]
        _number(self.dofs, self.pages, self.local)

    def __getitem__(self, dofs: Ints) -> Ints:
        """Return the local numbers of global dofs of the set."""
        return self.local[self.pages[dofs >> _PAGE] + (dofs & (2**_PAGE - 1))]

    def find(self, dofs: np.ndarray) -> Ints:
        """Return the local numbers of any global dofs, with -1 for those outside the set."""
        if not len(self.dofs):
            return np.full(dofs.shape, -1, dtype=np.int32)
        local = self[dofs]  # an unused page reads as its predecessor
        return np.where(self.dofs[local] == dofs, local, -1)


@kernel
def _mark_pages(dofs: ConstInts, used: Flags) -> None:
    for dof in dofs:
        used[dof >> _PAGE] = True


@kernel
def _mark_dofs(dofs: ConstInts, pages: Ints, local: Ints) -> None:
    for dof in dofs:
        local[pages[dof >> _PAGE] + (dof & (2**_PAGE - 1))] = dof


@kernel
def _number(dofs: Ints, pages: Ints, local: Ints) -> None:
    for j in range(len(dofs)):
        local[pages[dofs[j] >> _PAGE] + (dofs[j] & (2**_PAGE - 1))] = j


@kernel
def _copy(
    starts: ConstLongs,
    columns: ConstInts,
    values: ConstReals,
    rows: Ints,
    new_starts: Longs,
    new_columns: Ints,
    new_values: Reals,
) -> None:
    for r in range(len(rows)):
        shift = starts[rows[r]] - new_starts[r]
        for e in range(new_starts[r], new_starts[r + 1]):
            new_columns[e] = columns[e + shift]
            new_values[e] = values[e + shift]


@kernel
def _renumber(
    starts: ConstLongs,
    columns: ConstInts,
    values: ConstReals,
    rows: Ints,
    pages: Ints,
    local: Ints,
    new_starts: Longs,
    new_columns: Ints,
    new_values: Reals,
) -> None:
    longest = 0
    for r in range(len(rows)):
        longest = max(longest, new_starts[r + 1] - new_starts[r])
    order = np.empty(longest, np.int32)
    known = 0
    for r in range(len(rows)):
        source, count = starts[rows[r]], new_starts[r + 1] - new_starts[r]
        old, old_values = at(columns, source), at(values, source)
        new, new_row = at(new_columns, new_starts[r]), at(new_values, new_starts[r])
        if count != known:
            known = count
            for e in range(count):
                order[e] = e
        # An insertion sort from the order of the row before, which is often right already.
        for e in range(count):
            entry, place = order[e], e
            column = at(local, at(pages, old[entry] >> _PAGE)[0])[old[entry] & (2**_PAGE - 1)]
            while place > 0 and new[place - 1] > column:
                new[place], at(order, place)[0] = new[place - 1], at(order, place)[-1]
                place -= 1
            new[place], at(order, place)[0] = column, entry
        for e in range(count):
            new_row[e] = old_values[order[e]]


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
        size, e, stop = 0.0, indptr[rows[j]], indptr[rows[j] + 1]
        while e < stop:
            size += abs(at(data, e)[0])
            e += 1
        sizes[j] = size
    return sizes


@kernel
def subtract_product(
    indptr: Ints, indices: Ints, data: Reals, b: Block, x: Block, out: Block
) -> None:
    """Set `out` to `b - A x` for a CSR matrix A, in one pass."""
    k = x.shape[1]
    for row in range(len(b)):
        values, columns = at(data, indptr[row]), at(indices, indptr[row])
        count = indptr[row + 1] - indptr[row]
        if k == 1:
            rest, e = b[row, 0], 0
            while e < count:
                rest -= values[e] * at(x, columns[e])[0]
                e += 1
            out[row, 0] = rest
            continue
        for c in range(0, k, LANES):
            rests = load(at(b, row * k + c), k - c)
            for e in range(count):
                rests = fma(spread(-values[e]), load(at(x, columns[e] * k + c), k - c), rests)
            store(at(out, row * k + c), rests, k - c)
