"""Incomplete LU factors with no fill or with one level of it, in single precision.

Convection makes plain incomplete factors unstable: an error grows from row to row in their solves.
So a pivot is raised where the rest of its row or of its column would outweigh it. An M-matrix whose
rows and columns have no negative sums never needs that. PETSc's factors have no such rule, and each
pass through them is longer, since they are doubles. Only the pivots have the units of the matrix,
so they alone need the range of doubles.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import SingularError
from .arrays import Block, Ints, Longs, Reals, Singles
from .fill import with_fill
from .jit import inline, kernel
from .numba_internals import Pointer, at, prefetch
from .sparse import AHEAD, USUAL_ROW, less_row

_ONE_SPECIES = np.empty(0, np.int32)


class IncompleteFactors(NamedTuple):
    """The factors `L D U` with unit diagonals, as compressed rows in the order of their use.

    Of n rows, row j is that of L, and row 2 n - 1 - j that of U. In each, the entry that is nearest
    to the diagonal comes last, since it waits for the newest result.
    """

    starts: Longs
    columns: Ints
    values: Singles
    inverse_pivots: Reals

    def transpose(self) -> IncompleteFactors:
        """Return the factors `U^T D L^T`. The pattern is symmetric, so only the values move."""
        return self._replace(values=_mirrored(self.starts, self.columns, self.values))


def incomplete_factors(
    indptr: Ints,
    indices: Ints,
    data: Reals,
    relaxation: float = 0.0,
    shift: float = 0.0,
    species: Ints = _ONE_SPECIES,
    raises: bool = True,
    fills: bool = False,
) -> IncompleteFactors:
    """Return the incomplete factors of the square part of some compressed rows.

    Args:
        indptr: The start of each row.
        indices: The columns, which must increase within a row.
        data: The values.
        relaxation: The share of a row's dropped fill that is added to its pivot.
        shift: The share of a row's convection that is added to its pivot. The convection is the sum
            of the differences between the rest of the row and the rest of the column.
        species: The species of each row. Only entries within a species count towards a pivot, since
            another may have any unit. If it is negative, no entry counts.
        raises: Whether pivots are raised to the sums of their rows and columns. That suits a matrix
            in which the constant function has all coefficients 1.
        fills: Whether the factors are ILU(1) rather than ILU(0).

    Raises:
        SingularError: If the pattern is not symmetric, or lacks a part of the diagonal.
    """
    if fills:
        indptr, indices, data = with_fill(indptr, indices, data)
    else:
        data = data.copy()
    count = len(indptr) - 1
    starts = np.zeros(2 * count + 1, np.int64)
    diagonals = np.empty(count, np.int32)
    ends = np.empty(count, np.int32)
    is_whole = _count(indptr, indices, starts, diagonals, ends)
    size = starts[-1]
    factors = IncompleteFactors(
        starts, np.empty(size, np.int32), np.empty(size, np.float32), np.empty(count)
    )
    rest = indptr[:-1].copy(), ends, diagonals, indices, data, species, int(raises)
    if not (is_whole and _factorize(*rest, relaxation, shift, *factors, np.zeros(count))):
        raise SingularError(
            "The matrix lacks a diagonal entry, or its pattern is not symmetric. Check that the "
            "bilinear form covers the whole mesh."
        )
    return factors


@kernel
def _count(indptr: Ints, indices: Ints, starts: Longs, diagonals: Ints, ends: Ints) -> bool:
    """Find where the factors' rows start, and each row's diagonal and end in the square part.

    Return False if a row has no diagonal entry.
    """
    n = len(diagonals)
    for row in range(n):
        lower = upper = 0
        for column in indices[indptr[row] : indptr[row + 1]]:
            lower += column < row
            upper += (row < column) & (column < n)
        if indptr[row] + lower == indptr[row + 1] or indices[indptr[row] + lower] != row:
            return False
        starts[row + 1] = lower
        starts[2 * n - row] = upper
        diagonals[row] = indptr[row] + lower
        ends[row] = diagonals[row] + 1 + upper
    for j in range(2 * n):
        starts[j + 1] += starts[j]
    return True


@kernel
def _factorize(
    firsts: Ints,
    ends: Ints,
    diagonals: Ints,
    indices: Ints,
    data: Reals,
    species: Ints,
    raises: int,
    relaxation: float,
    shift: float,
    starts: Longs,
    columns: Ints,
    values: Singles,
    inverse_pivots: Reals,
    workspace: Reals,
) -> bool:
    """Eliminate column by column. Return False if the pattern is not symmetric.

    What is left of a row is `data[firsts[row]:ends[row]]`.
    """
    n = len(inverse_pivots)
    pivot_row = at(workspace, 0)  # by column, and zero outside its pattern
    for k in range(n):
        if firsts[k] != diagonals[k]:
            return False
        count = ends[k] - diagonals[k] - 1
        later = at(indices, diagonals[k] + 1)
        row_sum = column_sum = convection = 0.0
        for e in range(count):
            pivot_row[later[e]] = at(data, diagonals[k] + 1)[e]
            if len(species) and not species[later[e]] == species[k] >= 0:
                continue
            row_sum += pivot_row[later[e]]
            mirrored = at(data, at(firsts, later[e])[0])[0]
            column_sum += mirrored
            convection += abs(pivot_row[later[e]] - mirrored)
        sign = np.copysign(1.0, data[diagonals[k]])
        shifted = sign * data[diagonals[k]] + shift * convection
        pivot = sign * (max(shifted, -sign * row_sum, -sign * column_sum) if raises else shifted)
        inverse = inverse_pivots[k] = 1.0 / pivot if pivot else 1.0
        for e in range(count):
            row = later[e]
            f = at(firsts, row)[0]
            if at(indices, f)[0] != k:
                return False
            at(firsts, row)[0] = f + 1
            diagonal = at(diagonals, row)[0]
            multiple = at(data, f)[0] * inverse
            lower = at(starts, row)[1] - (diagonal - f)
            at(columns, lower)[0] = k
            at(values, lower)[0] = multiple
            upper = starts[2 * n - k] - 1 - e
            at(columns, upper)[0] = row
            at(values, upper)[0] = pivot_row[row] * inverse
            dropped = row_sum
            stop = at(ends, row)[0]
            while f + 1 < stop:
                f += 1
                entry = pivot_row[at(indices, f)[0]]
                at(data, f)[0] -= multiple * entry
                dropped -= entry
            at(data, diagonal)[0] -= relaxation * multiple * dropped
        for e in range(count):
            pivot_row[later[e]] = 0.0
    return True


@kernel
def _mirrored(starts: Longs, columns: Ints, values: Singles) -> Singles:
    n = len(starts) // 2
    mirrored = np.empty(len(values), np.float32)
    uppers = starts[2 * n : n : -1].copy()  # in each row of U, the entry that was moved last
    for lower in range(starts[n]):
        upper = at(uppers, columns[lower])
        upper[0] -= 1
        mirrored[lower] = at(values, upper[0])[0]
        at(mirrored, upper[0])[0] = values[lower]
    return mirrored


@inline
def _substitute(
    starts: Longs,
    columns: Ints,
    values: Singles,
    j: int,
    scale: float,
    to: Pointer,
    x: Block,
    k: int,
) -> None:
    """Replace a row of x by `scale` times it, less row j of the factors times x."""
    e = at(starts, j)[0]
    last = at(starts, j)[1] - 1
    prefetch(at(values, e + AHEAD), 1)
    prefetch(at(columns, e + AHEAD), 1)
    less_row(to, scale, (at(values, e), at(columns, e), last - e), at(x, 0), k, to)
    if last >= e:  # within the loop, the compiler would make the other terms wait for this one
        less_row(to, 1.0, (at(values, last), at(columns, last), 1), at(x, 0), k, to)


@inline
def _solve(
    starts: Longs, columns: Ints, values: Singles, inverse_pivots: Reals, x: Block, k: int
) -> None:
    n = len(inverse_pivots)
    for j in range(2 * n):
        row = j if j < n else 2 * n - 1 - j
        scale = 1.0 if j < n else at(inverse_pivots, row)[0]
        _substitute(starts, columns, values, j, scale, at(x, k * row), x, k)


@kernel
def solve_incomplete(
    starts: Longs, columns: Ints, values: Singles, inverse_pivots: Reals, x: Block
) -> None:
    """Solve with the factors, in place, for one column or two."""
    if x.shape[1] == 1:
        _solve(starts, columns, values, inverse_pivots, x, 1)
    else:
        _solve(starts, columns, values, inverse_pivots, x, 2)


def in_pairs(task: Callable[[Block], Block], block: Block) -> Block:
    """Run a task on two columns at a time, which take little longer than one."""
    if block.shape[1] <= 2:
        return task(block)
    return np.hstack([task(block[:, j : j + 2].copy()) for j in range(0, block.shape[1], 2)])


@kernel
def richardson_step(
    indptr: Ints,
    indices: Ints,
    data: Reals,
    starts: Longs,
    columns: Ints,
    values: Singles,
    inverse_pivots: Reals,
    weights: Block,
    load: Block,
    u: Block,
    workspace: Block,
) -> float:
    """Add to one column `u` the factors' solution for its residual with a matrix, `load - A u`.

    Return the sum of the squares of that residual, times the weights of its rows. A substitution
    waits for each row's result, so the product runs beside it almost for free.
    """
    n = len(inverse_pivots)
    squares = 0.0
    for row in range(n):
        e = at(indptr, row)[0]
        prefetch(at(data, e + AHEAD), USUAL_ROW)
        prefetch(at(indices, e + AHEAD), USUAL_ROW)
        target = at(workspace, row)
        entries = at(data, e), at(indices, e), at(indptr, row)[1] - e
        less_row(at(load, row), 1.0, entries, at(u, 0), 1, target)
        squares += (target[0] * at(weights, row)[0]) ** 2
        _substitute(starts, columns, values, row, 1.0, target, workspace, 1)
    for j in range(n, 2 * n):
        row = 2 * n - 1 - j
        target = at(workspace, row)
        _substitute(starts, columns, values, j, at(inverse_pivots, row)[0], target, workspace, 1)
        at(u, row)[0] += target[0]
    return squares
