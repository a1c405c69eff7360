"""Finds *congruent* substructures, whose matrices are equal but for rounding.

A periodic medium has many of them.

Only the representative of each congruence class is factorized and stored. That perturbs the entries
a little, which is harmless. But it must not perturb the row sums, since they determine the level of
the solution in a highly conductive lens or a closed eddy. So an interior row must have the same sum
to the last digits. A row on a cell's border is shared with other cells, and its diagonal entry
makes up for the difference.

A cell at a Dirichlet boundary, or at the end of a rank's overlap, lacks some rows of its border.
Nothing reads the results in those rows, so a cell that has them can represent it.
"""

from __future__ import annotations

import bisect
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...linalg.arrays import EPS, Ints, Reals
from ...linalg.jit import kernel
from ...linalg.numba_internals import at
from ...linalg.sparse import row_sizes
from .substructures import Substructure, Substructures

# Relative to the size of a row. The width of a cell is a difference of coordinates, so an entry has
# lost about as many digits as the number of cells along an axis has.
_ENTRY_TOLERANCE = 1e-12
_SUM_TOLERANCE = 8 * EPS


class Congruence(NamedTuple):
    """A division of substructures into congruence classes.

    Attributes:
        representative: The representative of each substructure's class.
        members: The class of each representative.
        shifts: For each overlap dof, what its diagonal entry must gain for its row to keep its sum.
            Crosses have no border, so they take the shifts of their cells.
    """

    representative: dict[Substructure, Substructure]
    members: dict[Substructure, list[Substructure]]
    shifts: Reals


def find_congruence(
    source: Substructures,
    subs: list[Substructure],
    matrix: csr_array,
    cells: Congruence | None = None,
) -> Congruence:
    """Return the congruence classes of cells, or if `cells` gives those, the classes of crosses."""
    alike: dict[Hashable, list[Substructure]] = {}
    for sub in subs:
        around = [] if cells is None else [cells.representative[cell] for cell in sub.cells]
        alike.setdefault((sub.shape, sub.picks.tobytes(), *around), []).append(sub)

    @functools.lru_cache(maxsize=256)
    def values(sub: Substructure) -> tuple[Ints, Reals]:
        return source.rows(sub, matrix.data)[::2]

    representative = dict(zip(subs, subs, strict=True))
    shifts = np.zeros(matrix.shape[0]) if cells is None else cells.shifts
    for group in (group for group in alike.values() if len(group) > 1):
        group.sort(key=lambda sub: -len(sub.symbolic.entries))
        inner = values(group[0])[0][group[0].eliminated_count]
        weights = np.random.default_rng(0).uniform(0.5, 1.0, inner)
        weights[::2] *= -1
        checksums: list[float] = []  # of the entries of each candidate, in increasing order
        candidates: list[Substructure] = []
        for sub in group:
            starts, _, own = source.rows(sub, matrix.data)
            checksum = float(weights @ own[:inner])
            reach = 2 * _ENTRY_TOLERANCE * np.abs(own).sum()
            place = bisect.bisect(checksums, checksum)
            near = range(max(place - 2, 0), min(place + 2, len(checksums)))
            for other in (candidates[j] for j in near if abs(checksums[j] - checksum) <= reach):
                sizes = row_sizes(matrix.indptr, matrix.data, sub.dofs)
                sums = np.empty(len(sizes))
                strict = sub.eliminated_count if cells is None else 0
                if _agree(starts, own, *values(other), sizes, strict, sums):
                    representative[sub] = other
                    shifts[sub.border] += sums[sub.eliminated_count :]
                    break
            else:
                checksums.insert(place, checksum)
                candidates.insert(place, sub)

    members: dict[Substructure, list[Substructure]] = {}
    for sub in subs:
        members.setdefault(representative[sub], []).append(sub)
    return Congruence(representative, members, shifts)


def are_congruent(starts: Ints, values: Reals, others: Reals, sizes: Reals) -> bool:
    """Return whether two matrices with one pattern and these row sizes may share their factors."""
    return _agree(starts, values, starts, others, sizes, len(sizes), np.empty(len(sizes)))


@kernel
def _agree(
    starts: Ints,
    own: Reals,
    other_starts: Ints,
    other: Reals,
    sizes: Reals,
    strict: int,
    sums: Reals,
) -> bool:
    """Compare the rows that a matrix has with another's, and put their sums' changes into `sums`.

    Those of the first `strict` rows must be rounding errors.
    """
    for row in range(len(sizes)):
        count = starts[row + 1] - starts[row]
        if count and count != other_starts[row + 1] - other_starts[row]:
            return False
        mine = at(own, starts[row])
        theirs = at(other, other_starts[row])
        total = 0.0
        spread = 0.0
        for e in range(count):
            total += mine[e] - theirs[e]
            spread += abs(mine[e] - theirs[e])
        if not spread <= _ENTRY_TOLERANCE * sizes[row]:
            return False
        if row < strict and abs(total) > _SUM_TOLERANCE * sizes[row]:
            return False
        sums[row] = total
    return True
