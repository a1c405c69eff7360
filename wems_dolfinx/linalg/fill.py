"""Widens the pattern of a matrix by the first level of fill, which turns ILU(0) into ILU(1).

Eliminating a dof couples all of its later neighbors with each other.
"""

from __future__ import annotations

import numpy as np

from .arrays import Ints, Reals
from .jit import kernel
from .numba_internals import at

MOST_FILL = 2  # the entries with the fill, over those without


def with_fill(indptr: Ints, indices: Ints, data: Reals) -> tuple[Ints, Ints, Reals]:
    """Return a copy of some compressed rows, with zeros at the fill of their square part.

    The columns must increase within a row. If the fill would exceed `MOST_FILL`, there is none.
    """
    room = min(MOST_FILL * len(data), 2**31 - 1)  # only what is used of it gets memory
    wider = np.zeros(len(indptr), np.int32), np.empty(room, np.int32), np.empty(room)
    return wider if _widen(indptr, indices, data, *wider) else (indptr, indices, data.copy())


@kernel
def _widen(
    indptr: Ints, indices: Ints, data: Reals, starts: Ints, columns: Ints, values: Reals
) -> bool:
    """Write the rows with their fill. Return False if there is no room for them."""
    n = len(indptr) - 1
    later = np.empty(n, np.int32)  # the first entry beyond the diagonal, in each row so far
    last_rows = np.full(n, -1, np.int32)  # in which each column has been seen
    found = np.empty(n + 1, np.int32)
    for row in range(n):
        stop = later[row] = indptr[row]
        while stop < indptr[row + 1] and at(indices, stop)[0] < n:
            at(last_rows, at(indices, stop)[0])[0] = row
            later[row] += at(indices, stop)[0] <= row
            stop += 1
        count = 0
        for e in range(indptr[row], later[row] - 1):
            pivot = at(indices, e)[0]
            f = at(later, pivot)[0]
            while f < at(indptr, pivot)[1] and at(indices, f)[0] < n:
                seen = at(last_rows, at(indices, f)[0])
                at(found, count)[0] = at(indices, f)[0]
                count += seen[0] != row
                seen[0] = row
                f += 1
        for j in range(1, count):  # an insertion sort, since there are few
            column = found[j]
            while j and at(found, j)[-1] > column:
                at(found, j)[0] = at(found, j)[-1]
                j -= 1
            at(found, j)[0] = column
        end = np.int64(starts[row]) + stop - indptr[row] + count
        if end > len(columns):
            return False
        starts[row + 1] = end
        found[count] = n
        e = indptr[row]
        j = 0
        for place in range(starts[row], end):
            is_old = e < stop and at(indices, e)[0] < at(found, j)[0]
            at(columns, place)[0] = at(indices, e)[0] if is_old else at(found, j)[0]
            at(values, place)[0] = at(data, e)[0] if is_old else 0.0
            e += is_old
            j += not is_old
    return True
