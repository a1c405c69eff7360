"""Incomplete LU factors without fill, in single precision.

They are *relaxed*: half of the fill that a row drops goes to its pivot. PETSc's are not, so they
take more iterations, and each pass through them is longer, since they are doubles. Only the pivots
have the units of the matrix, so they alone need the range of doubles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .arrays import Ints, Longs, Reals, Singles
from .jit import kernel
from .pointers import at
from .simd import prefetch

_AHEAD = 256  # entries
_RELAXATION = 0.5


class IncompleteFactors(NamedTuple):
    """The factors `L D U` with unit diagonals, as compressed rows in the order of their use.

    Of n rows, row j is that of L, and row 2 n - 1 - j that of U. In each, the entry that is nearest
    to the diagonal comes last, since it waits for the newest result.
    """

    starts: Longs
    columns: Ints
    values: Singles
    inverse_pivots: Reals


def incomplete_factors(indptr: Ints, indices: Ints, data: Reals) -> IncompleteFactors:
    """Factorize the square part of compressed rows with increasing columns."""
    count = len(indptr) - 1
    factors = IncompleteFactors(
        np.zeros(2 * count + 1, np.int64),
        np.empty(len(indices), np.int32),
        np.empty(len(indices), np.float32),
        np.empty(count),
    )
    _factorize(indptr, indices, data, *factors, np.zeros(count))
    return factors


@kernel
def _factorize(
    indptr: Ints,
    indices: Ints,
    data: Reals,
    starts: Longs,
    columns: Ints,
    values: Singles,
    inverse_pivots: Reals,
    room: Reals,
) -> None:
    n = len(inverse_pivots)
    for row in range(n):
        for column in indices[indptr[row] : indptr[row + 1]]:
            starts[row + 1] += column < row
            starts[2 * n - row] += (row < column) & (column < n)
    for j in range(2 * n):
        starts[j + 1] += starts[j]
    work = at(room, 0)  # the fill lands here too, but a row overwrites all that it reads
    for row in range(n):
        lower = starts[row]
        upper = starts[2 * n - row]
        work[row] = dropped = 0.0  # at first the row's sum, from which what is kept is taken
        for e in range(indptr[row], indptr[row + 1]):
            other = indices[e]
            if other < n:
                work[other] = data[e]
                dropped += data[e]
            if other < row:
                columns[lower] = other
                lower += 1
            elif row < other < n:
                upper -= 1
                columns[upper] = other
        for e in range(starts[row], lower):
            pivot = columns[e]
            multiple = work[pivot]
            values[e] = multiple * inverse_pivots[pivot]
            dropped -= multiple
            f = starts[2 * n - 1 - pivot]
            stop = starts[2 * n - pivot]
            while f < stop:
                work[at(columns, f)[0]] -= multiple * at(values, f)[0]
                dropped -= multiple * at(values, f)[0]
                f += 1
        dropped -= work[row]
        for e in range(upper, starts[2 * n - row]):
            dropped -= work[columns[e]]
        work[row] += _RELAXATION * dropped
        inverse_pivots[row] = 1.0 / work[row] if work[row] else 1.0
        for e in range(upper, starts[2 * n - row]):
            values[e] = work[columns[e]] * inverse_pivots[row]


@kernel
def solve_incomplete(
    starts: Longs, columns: Ints, values: Singles, inverse_pivots: Reals, x: Reals
) -> None:
    """Solve with the factors, in place."""
    n = len(inverse_pivots)
    known = at(x, 0)
    for j in range(2 * n):
        row = j if j < n else 2 * n - 1 - j
        rest = known[row] if j < n else known[row] * at(inverse_pivots, row)[0]
        e = at(starts, j)[0]
        stop = at(starts, j)[1]
        prefetch(at(columns, e + _AHEAD), 1)
        prefetch(at(values, e + _AHEAD), 1)
        while e < stop:
            rest -= at(values, e)[0] * known[at(columns, e)[0]]
            e += 1
        known[row] = rest
