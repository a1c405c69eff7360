"""Groups a rank's rows into *aggregates*: the strongly coupled dofs within one small box.

A box is split where its dofs are only weakly coupled: at a liner, around a lens, or between the
lines of a strong anisotropy. Small pieces then join their neighbors across the boxes' sides.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from .arrays import Block, Ints, Longs, Reals
from .communicator import Communicator
from .jit import inline, kernel
from .numba_internals import at

_WEAK = 1e-3  # of the geometric mean of two rows' sizes
_LEAST_MEAN = 8  # dofs in an aggregate; splitting boxes further would make a second fine system
_CROWDED = 4  # times the wanted size; such a box is halved along each axis
_MOST_HALVINGS = 10


def box_counts(comm: Communicator, positions: Block, cells: Longs, size: float) -> Longs:
    """Return the boxes along each axis with which a box has about `size` dofs. Collective.

    `positions` are the coordinates of this rank's dofs in a grid of `cells` unit cells.
    """
    filled = comm.sum(np.bincount(_cells_and_offsets(positions, cells)[0], minlength=cells.prod()))
    fill = filled.sum() / max(np.count_nonzero(filled), 1)
    return np.maximum(np.rint(cells * (fill / size) ** (1 / len(cells))), 1).astype(np.int64)


def in_boxes(positions: Block, counts: Longs, size: float) -> Longs:
    """Return the box of each position, in a grid of `counts` unit boxes that should hold `size`."""
    boxes, within = _cells_and_offsets(positions, counts)
    for _ in range(_MOST_HALVINGS):  # no tensor grid follows a mesh that is refined in one spot
        is_crowded = np.bincount(boxes) > _CROWDED * size
        if not is_crowded.any():
            break
        is_crowded = is_crowded[boxes]
        parts, within[is_crowded] = _cells_and_offsets(
            2 * within[is_crowded], np.full(len(counts), 2)
        )
        keys = boxes[is_crowded] * 2 ** len(counts) + parts
        boxes[is_crowded] = boxes.max() + 1 + np.unique(keys, return_inverse=True)[1]
    return boxes


def _cells_and_offsets(positions: Block, counts: Longs) -> tuple[Longs, Block]:
    """Return the cell of each position in a grid of unit cells, and the position within it."""
    corners = np.minimum(positions.astype(np.int64), counts - 1)
    return np.ravel_multi_index(tuple(corners.T), tuple(counts)), positions - corners


def aggregates(matrix: csr_array, row_sizes: Reals, boxes: Longs, size: float) -> Ints:
    """Return the aggregate of each row, or -1 if it has no strong coupling or a box of -1.

    `size` is the number of rows that an aggregate should have.
    """
    rows = matrix.indptr, matrix.indices, matrix.data
    for weak in (_WEAK, 0.0):
        found = _join(*rows, np.sqrt(row_sizes), boxes, weak, int(size))
        if found.max(initial=0) * min(_LEAST_MEAN, size / 4) <= np.count_nonzero(boxes >= 0):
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
