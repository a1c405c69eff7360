"""Groups a rank's rows into *aggregates*: the strongly coupled dofs within one small box.

A box is split where its dofs are only weakly coupled: at a liner, around a lens, or between the
lines of a strong anisotropy. Small pieces then join their neighbors across the boxes' sides.
"""

from __future__ import annotations

import math

import numpy as np

from ..linalg.arrays import Block, Ints, Longs, Reals
from ..linalg.communicator import Communicator
from ..linalg.jit import inline, kernel
from ..linalg.layout import Dofs
from ..linalg.matrix import Matrix
from ..linalg.numba_internals import at
from ..linalg.own_rows import OwnRows
from ..multiscale.coarse_grid import CoarseGrid

_WEAK = 1e-3  # of the geometric mean of two rows' sizes
_LEAST_MEAN = 8  # dofs in an aggregate; splitting boxes further would make a second fine system
_CROWDED = 4  # times the wanted size; such a box is halved along each axis
_MOST_HALVINGS = 10
_LEAST_SIZES = (8, 36, 216)  # by dimension
_BALANCE = 0.4


def aggregates_of(
    dofs: Dofs, grid: CoarseGrid, layout: OwnRows, matrix: Matrix, follows_grid: bool
) -> Ints:
    """Return the aggregate of each of this rank's own rows, or -1. Collective.

    If `follows_grid`, the boxes are the cells of the grid. Otherwise their size is chosen here.
    """
    comm = layout.comm
    count = dofs.count_species()
    entry_count = np.diff(layout.matrix.indptr)[layout.halo.primary].sum()
    totals = comm.sum([len(layout.owned), entry_count]).tolist()
    wanted = None if follows_grid else count * _best_size(totals[0], totals[1], grid.dimension)
    boxes, size = in_boxes(comm, grid.positions(dofs.places[layout.owned]), grid.cells, wanted)
    return aggregates(matrix, boxes * count + dofs.species[layout.owned], size / count)


def _best_size(dof_count: int, entry_count: int, dimension: int) -> float:
    """Return the dofs of an aggregate at which the coarse factors cost as much as they save.

    In 3-D they cost the square of the aggregates' number, and a sweep costs the entries.
    """
    balanced = _BALANCE * dof_count / math.sqrt(max(entry_count, 1)) if dimension == 3 else 0.0
    return max(balanced, _LEAST_SIZES[dimension - 1])


def in_boxes(
    comm: Communicator, positions: Block, cells: tuple[int, ...], size: float | None
) -> tuple[Longs, float]:
    """Return each dof's box, and the number of dofs that a box should have. Collective.

    Args:
        comm: The ranks.
        positions: The coordinates of this rank's dofs in a coarse grid.
        cells: The number of the grid's cells along each axis.
        size: The number of dofs that a box should have. With None, the boxes are the grid's cells.
    """
    counts = np.array(cells)
    boxes, _ = _cells_and_offsets(positions, counts)
    filled = comm.sum(np.bincount(boxes, minlength=counts.prod()))
    fill = filled.sum() / max(np.count_nonzero(filled), 1)
    if size is None:
        return boxes, fill
    finer = np.maximum(np.rint(counts * (fill / size) ** (1 / len(cells))), 1).astype(np.int64)
    boxes, within = _cells_and_offsets(positions * (finer / counts), finer)
    for _ in range(_MOST_HALVINGS):  # no tensor grid follows a mesh that is refined in one spot
        is_crowded = (np.bincount(boxes) > _CROWDED * size)[boxes]
        if not is_crowded.any():
            break
        parts, within[is_crowded] = _cells_and_offsets(
            2 * within[is_crowded], np.full(len(cells), 2)
        )
        keys = boxes[is_crowded] * 2 ** len(cells) + parts
        boxes[is_crowded] = boxes.max() + 1 + np.unique(keys, return_inverse=True)[1]
    return boxes, size


def _cells_and_offsets(positions: Block, counts: Longs) -> tuple[Longs, Block]:
    """Return the cell of each position in a grid of unit cells, and the position within it."""
    corners = np.minimum(positions.astype(np.int64), counts - 1)
    return np.ravel_multi_index(tuple(corners.T), tuple(counts)), positions - corners


def aggregates(matrix: Matrix, boxes: Longs, size: float) -> Ints:
    """Return the aggregate of each primary row, or -1 if it has no strong coupling.

    `boxes` has the box of each primary row, and `size` is the number of rows that an aggregate
    should have.
    """
    sparse = matrix.sparse
    primary = matrix.halo.primary
    roots = np.sqrt(matrix.row_sizes)
    everywhere = np.full(matrix.halo.dof_count, -1)
    everywhere[primary] = boxes
    for weak in (_WEAK, 0.0):
        rows = sparse.indptr, sparse.indices, sparse.data
        found = _join(*rows, roots, everywhere, weak, int(size))[primary]
        if found.max(initial=0) * _LEAST_MEAN <= len(boxes):
            break
    return found


@kernel
def _join(
    indptr: Ints, indices: Ints, data: Reals, roots: Reals, boxes: Longs, weak: float, size: int
) -> Ints:
    """Unite rows along strong couplings: first within a box, then up to `size` rows anywhere.

    A row whose box is negative stays alone.
    """
    n = len(boxes)
    parents = np.empty(n, np.int32)
    counts = np.ones(n, np.int32)
    for row in range(n):
        parents[row] = row
    for across in range(2):
        for row in range(n):
            own = _root_of(parents, row)
            if boxes[row] < 0 or (across and 2 * counts[own] > size):
                continue
            for e in range(indptr[row], indptr[row + 1]):
                column = at(indices, e)[0]
                if at(parents, column)[0] == own or at(boxes, column)[0] < 0:
                    continue
                if not (across or at(boxes, column)[0] == boxes[row]):
                    continue
                if abs(data[e]) < weak * roots[row] * roots[column]:
                    continue
                other = _root_of(parents, column)
                total = counts[own] + counts[other]
                if other != own and not (across and total > size):
                    parents[max(own, other)] = own = min(own, other)
                    counts[own] = total
    count = 0
    for row in range(n):  # a parent is never above its child, so it has its number by now
        if parents[row] != row:
            parents[row] = parents[parents[row]]
        elif counts[row] > 1:
            parents[row] = count
            count += 1
        else:
            parents[row] = -1
    return parents


@inline
def _root_of(parents: Ints, item: int) -> int:
    """Return the root of an item's tree, and halve the way there."""
    while parents[item] != item:
        parents[item] = parents[parents[item]]
        item = parents[item]
    return item
