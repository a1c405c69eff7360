"""Splits the dofs into the interiors of the coarse cells, and the skeleton between them.

The *interior* of a coarse cell is its dofs that are on no grid line, and are coupled neither to a
dof below one nor to a dof beyond the next cell. Two interiors are never coupled, whether or not
the grid follows the mesh. The *skeleton* is all other dofs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Block, Flags, Ints, take
from ..linalg.jit import kernel
from .overlap import Overlap


class Interiors(NamedTuple):
    """For each overlap row: whether it is interior, and the lowest positions coupled to it."""

    flags: Flags
    lowest: Block


def find_interiors(overlap: Overlap) -> Interiors:
    """Return the interiors among the overlap's rows."""
    matrix = overlap.matrix
    return Interiors(
        *find_lowest(matrix.indptr, matrix.indices, overlap.positions, overlap.row_count)
    )


class Skeleton:
    """The overlap dofs that are in no interior, in their order. Building it is collective.

    Attributes:
        dofs: The overlap dof of each skeleton dof.
        index: The skeleton dof of each overlap dof, or -1.
        halo: Sums vectors on the skeleton.
        positions: Where the partition of unity is evaluated. A dof that is coupled across a grid
            line counts as on that line. So only a cell's own corners have weight on its border,
            and the rank of a node has every cell that its rows of the Schur complement need.
    """

    def __init__(self, overlap: Overlap, interiors: Interiors) -> None:
        flags = np.zeros((overlap.dof_count, 1))
        flags[: overlap.row_count, 0] = interiors.flags
        self.dofs: Ints = np.flatnonzero(overlap.halo.spread_primary(flags) == 0).astype(np.int32)
        self.index: Ints = np.full(overlap.dof_count, -1, dtype=np.int32)
        self.index[self.dofs] = np.arange(len(self.dofs))
        self.halo = overlap.halo.subset(self.dofs)

        rows = self.dofs[self.dofs < overlap.row_count]
        self.positions = take(overlap.positions, self.dofs)
        lines = np.floor(self.positions)
        crossing = np.zeros(lines.shape)
        crossing[: len(rows)] = take(interiors.lowest, rows) < lines[: len(rows)]
        np.copyto(self.positions, lines, where=self.halo.spread_primary(crossing) > 0)


@kernel
def find_lowest(
    indptr: Ints, indices: Ints, positions: Block, row_count: int
) -> tuple[Flags, Block]:
    """Return the fields of `Interiors` for the first rows of a pattern."""
    flags = np.ones(row_count, np.bool_)
    lowest = np.empty((row_count, positions.shape[1]))
    for row in range(row_count):
        for axis in range(positions.shape[1]):
            low = high = positions[row, axis]
            for e in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
                other = positions[np.uint32(indices[e]), axis]
                low = min(low, other)
                high = max(high, other)
            line = np.floor(positions[row, axis])
            flags[row] &= positions[row, axis] > line and low >= line and high < line + 2
            lowest[row, axis] = low
    return flags, lowest
