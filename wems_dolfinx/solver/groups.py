"""Sorts the species into groups, of which none feeds an earlier one, and cuts out their blocks."""

from __future__ import annotations

import graphlib

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..linalg.arrays import Block, ConstInts, ConstReals, Flags, Ints, Longs, Reals, offsets
from ..linalg.jit import kernel
from ..linalg.layout import Dofs
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows


def feeds(layout: OwnRows, count: int) -> Flags:
    """Return at (i, j) whether species j is in an equation of species i. Collective."""
    matrix = layout.matrix
    found = np.zeros((count, count))
    _mark_feeds(matrix.indptr, matrix.indices, matrix.data, layout.fields, found)
    return layout.comm.max(found) > 0


def turns(fed: Flags) -> Ints:
    """Return the group of each species. Those that feed each other, even by a detour, share one."""
    count, labels = connected_components(fed, connection="strong")
    earlier = {
        group: set(labels[fed[labels == group].any(axis=0)].tolist()) - {group}
        for group in range(count)
    }
    order = list(graphlib.TopologicalSorter(earlier).static_order())
    return np.argsort(order).astype(np.int32)[labels]


class SpeciesGroup:
    """Some species, with their dofs numbered as if there were no others. All is collective.

    Args:
        dofs: The owned dofs of all species.
        whole: The layout of their matrix.
        is_member: Which species belong to the group.

    Attributes:
        kept: The owned dofs of the group.
        dofs: Their description.
    """

    def __init__(self, dofs: Dofs, whole: OwnRows, is_member: Flags) -> None:
        comm = dofs.comm
        self._whole = whole
        self.kept = kept = np.flatnonzero(is_member[dofs.fields])
        places = dofs.places[kept]
        points = places if dofs.points is dofs.places else dofs.points[kept]
        fields = (np.cumsum(is_member, dtype=np.int32) - 1)[dofs.fields[kept]]
        self.dofs = Dofs(comm, places, points, fields, dofs.is_dirichlet[kept])
        numbers = np.full((len(dofs.fields), 1), -1.0)
        numbers[kept, 0] = offsets(comm.mpi.allgather(len(kept)))[comm.rank] + np.arange(len(kept))
        self._numbers = whole.from_owners(numbers)[:, 0].astype(np.int32)
        rows = np.full(len(dofs.fields), -1, np.int32)
        rows[whole.owned] = whole.halo.primary
        self._rows = rows[kept]  # in the layout

    def rows(self) -> Rows:
        """Return the group's own block of the matrix as it is now."""
        matrix = self._whole.matrix
        room = matrix.nnz  # what is not written takes no memory
        starts, columns, values = block = Rows(
            np.zeros(len(self.kept) + 1, np.int64), np.empty(room, np.int32), np.empty(room)
        )
        _cut(matrix.indptr, matrix.indices, matrix.data, self._rows, self._numbers, *block)
        return Rows(starts, columns[: starts[-1]], values[: starts[-1]])


@kernel
def _cut(
    starts: ConstInts,
    columns: ConstInts,
    values: ConstReals,
    rows: Ints,
    numbers: Ints,
    new_starts: Longs,
    new_columns: Ints,
    new_values: Reals,
) -> None:
    """Copy some rows at the columns that have a number. A row of -1 is empty."""
    count = 0
    for r, row in enumerate(rows):
        if row >= 0:
            for e in range(starts[row], starts[row + 1]):
                if numbers[columns[e]] >= 0:
                    new_columns[count] = numbers[columns[e]]
                    new_values[count] = values[e]
                    count += 1
        new_starts[r + 1] = count


@kernel
def _mark_feeds(
    starts: ConstInts, columns: ConstInts, values: ConstReals, fields: ConstInts, found: Block
) -> None:
    for row in range(len(starts) - 1):
        sums = found[fields[row]]
        for e in range(starts[row], starts[row + 1]):
            sums[fields[columns[e]]] += values[e] != 0.0
