"""The overlap of a rank: the fine dofs and matrix rows that its neighborhoods need.

The mesh's partition knows nothing of the coarse grid, so rows move once to the ranks that need
them. The overlap then has, in this order:

1. its *rows*: the free dofs where the hat of one of its nodes is positive;
2. the other free dofs that those are coupled to;
3. the Dirichlet dofs that they are coupled to.

Within each group dofs are sorted by the *entity* of the coarse grid that they lie in: a vertex, or
an open edge, face or cell. The dofs of an entity lie in the same neighborhoods. They are sorted by
position, so that congruent coarse cells have identical matrix patterns.

An *overlap vector* is a `Block` with one row for each overlap dof. A solution is valid on all of
them, a load on the rows only.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ..kernels.arrays import Block, Flags, Ints, Longs, offsets
from ..kernels.indexing import add_at, take
from ..kernels.jit import kernel
from ..kernels.sparse import overwrite
from ..parallel.communicator import Communicator
from ..parallel.exchange import Exchange
from ..parallel.halo import Halo
from ..parallel.partition import partition
from ..parallel.shipping import Shipment, ship
from ..parallel.sparse_rows import Rows
from .coarse_grid import CoarseGrid
from .hats import holders, node_loads, nodes_over_each

_GROUP_BIT, _ENTITY_BIT = 60, 30  # a sort key is (group, entity, position within the entity)
_DOF_BITS = 31


class Overlap:
    """One rank's overlap, and the moves between it and the mesh's owned dofs.

    Args:
        comm: The ranks.
        grid: The coarse grid.
        points: Coordinates of the owned dofs, shape (n, dimension).
        is_dirichlet: Which owned dofs have Dirichlet data.
        rows: The matrix rows of the owned dofs, with global columns and a symmetric pattern.

    Attributes:
        matrix: The overlap rows, square, with empty rows for the other overlap dofs.
        halo: Sums overlap vectors. A dof is primary on the rank of the first node over it.
        owner: The rank of each coarse node.
        positions: Positions of the overlap dofs.
        row_count, free_count, dof_count: Where the three groups end.
        entity_starts: Where each entity of the first two groups starts, then `free_count`.
    """

    def __init__(
        self, comm: Communicator, grid: CoarseGrid, points: Block, is_dirichlet: Flags, rows: Rows
    ) -> None:
        self.comm, self.grid = comm, grid
        self.starts = offsets(comm.mpi.allgather(len(points)))
        positions = grid.positions(points)
        free = np.flatnonzero(~is_dirichlet).astype(np.int32)
        self.owner: Ints = np.zeros(math.prod(grid.nodes), dtype=np.int32)
        self._route = offsets([len(free)]), free
        if comm.size > 1:
            loads = node_loads(positions, free, np.array(grid.nodes))
            self.owner = partition(comm, grid.nodes, loads)
            self._route = self.holders(positions, free)
        shipment = self._ship(rows, None)

        self.numbering = shipment.numbering(self.starts[-1])
        self._exchange = Exchange(comm, self.starts, self.numbering.dofs)
        self.positions = self.from_owners(positions)
        group = np.where(self.from_owners(is_dirichlet[:, None].astype(float))[:, 0], 2, 1)
        group[self.numbering[shipment.dofs]] = 0
        self._sort(group)

        local = shipment.renumbered(self.numbering, self.numbering[shipment.dofs])
        if comm.any(len(local.columns) >= 2**31):
            raise MemoryError("A rank would hold over 2^31 matrix entries. Use more ranks.")
        indptr = np.pad(
            local.starts.astype(np.int32), (0, self.dof_count - self.row_count), mode="edge"
        )
        self.matrix = csr_array(
            (local.values, local.columns, indptr), shape=(self.dof_count, self.dof_count)
        )
        self.halo = self._find_shared()

    def holders(self, positions: Block, dofs: Ints) -> tuple[Longs, Ints]:
        """Return, as compressed rows, the `dofs` at whose positions each rank has rows."""
        return holders(positions, dofs, np.array(self.grid.nodes), self.owner, self.comm.size)

    def _ship(self, rows: Rows, only: Flags | None) -> Shipment:
        return ship(self.comm, rows, int(self.starts[self.comm.rank]), *self._route, only)

    def _sort(self, group: Longs) -> None:
        keys = group << _GROUP_BIT
        _add_position_keys(self.positions, np.array(self.grid.nodes), keys)
        # Sorting plain numbers, with the dof in their low bits, is much faster than argsort.
        marked = keys >> _ENTITY_BIT << _DOF_BITS
        marked |= np.arange(len(keys))
        marked.sort()
        self.dof_count = len(keys)
        bounds = np.searchsorted(marked, np.array([1, 2]) << (_GROUP_BIT - _ENTITY_BIT + _DOF_BITS))
        self.row_count, self.free_count = int(bounds[0]), int(bounds[1])
        starts = _mark_positions(keys, marked)
        for start, stop in itertools.pairwise(starts.tolist()):
            marked[start:stop].sort()
        self.entity_starts: Longs = starts[starts <= self.free_count]
        order = (marked & (2**_DOF_BITS - 1)).astype(np.int32)
        self.numbering.reorder(order)
        self.positions = take(self.positions, order)
        self._exchange = Exchange(self.comm, self.starts, self.numbering.dofs)

    def _find_shared(self) -> Halo:
        is_shared = np.zeros(self.dof_count, dtype=np.bool_)
        is_primary = np.arange(self.dof_count) < self.row_count
        if self.comm.size > 1:
            copies = self.from_owners(self._exchange.add_up(np.ones((self.dof_count, 1))))
            is_shared = copies[:, 0] > 1
            first_node = nodes_over_each(self.positions[is_shared], np.array(self.grid.nodes))[:, 0]
            is_primary[is_shared] &= self.owner[first_node] == self.comm.rank
        return Halo(self.comm, self.starts, self.numbering.dofs, is_shared, is_primary)

    def position_order(self, dofs: Ints) -> Longs:
        """Return the order of some dofs by position, which is the same on any number of ranks."""
        keys = np.zeros(len(dofs), dtype=np.int64)
        _add_position_keys(take(self.positions, dofs), np.array(self.grid.nodes), keys)
        return np.argsort(keys, kind="stable")

    def update(self, matrix: csr_array, rows: Rows, only: Flags | None = None) -> Flags:
        """Put owned rows, all or the flagged ones, into an overlap matrix. Return which changed."""
        shipment, changed = self._ship(rows, only), np.zeros(self.dof_count, dtype=np.bool_)
        places, local = self.numbering[shipment.dofs], shipment.renumbered(self.numbering)
        overwrite(matrix.indptr, matrix.indices, matrix.data, places, *local, changed)
        return changed

    def distribute(self, rows: Rows) -> csr_array:
        """Return the overlap rows of another matrix within the first one's pattern."""
        pattern = self.matrix
        matrix = csr_array((np.zeros(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
        self.update(matrix, rows)
        return matrix

    def from_owners(self, owned: Block) -> Block:
        """Return the overlap vector with the given values at the mesh's owned dofs."""
        return self._exchange.from_owners(owned)

    def without_copies(self, vector: Block) -> Block:
        """Return the overlap vector in which each free dof is non-zero on one rank only."""
        return add_at(self.dof_count, self.halo.primary, take(vector, self.halo.primary))

    def to_owners(self, vector: Block) -> Block:
        """Return an overlap vector at the mesh's owned dofs, with zero at the Dirichlet dofs."""
        if self.comm.size == 1:
            return add_at(
                self.starts[1], self.numbering.dofs[: self.row_count], vector[: self.row_count]
            )
        return self._exchange.add_up(self.without_copies(vector))

    def columns_to_owners(self, vectors: Block) -> Iterator[Block]:
        """Yield `to_owners` of each column. Whole blocks would cost more in page faults."""
        for j in range(vectors.shape[1]):
            yield self.to_owners(np.ascontiguousarray(vectors[:, j : j + 1]))


@kernel
def _add_position_keys(positions: Block, nodes: Longs, keys: Longs) -> None:
    bits = _ENTITY_BIT // len(nodes)
    for p in range(len(keys)):
        entity, within = 0, 0
        for axis in range(len(nodes)):
            cell = int(positions[p, axis])
            t = positions[p, axis] - cell
            entity = entity * 2 * nodes[axis] + 2 * cell + (t > 0.0)
            within = (within << bits) + min(int(t * (1 << bits) + 0.5), (1 << bits) - 1)
        keys[p] += (entity << _ENTITY_BIT) + within


@kernel
def _mark_positions(keys: Longs, marked: Longs) -> Longs:
    """Replace the entity above each dof by its position. Return where the entities start."""
    starts, count, last = np.empty(len(marked) + 1, np.int64), 0, -1
    for j in range(len(marked)):
        entity, dof = marked[j] >> _DOF_BITS, marked[j] & (2**_DOF_BITS - 1)
        if entity != last:
            starts[count], count, last = j, count + 1, entity
        marked[j] = (keys[dof] & (2**_ENTITY_BIT - 1)) << _DOF_BITS | dof
    starts[count] = len(marked)
    return starts[: count + 1].copy()
