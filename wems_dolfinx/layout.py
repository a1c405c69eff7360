"""The fine dofs and matrix rows that one rank holds for the neighborhoods that it owns.

The mesh's partition knows nothing of the coarse grid, so rows move once to the ranks that need
them. A rank then holds, in this order:

1. its *rows*: the free dofs where the hat of one of its nodes is positive;
2. the other free dofs that those are coupled to;
3. the Dirichlet dofs that they are coupled to.

Within each group dofs are sorted into *pieces*. A piece is a vertex, or an open edge, face or cell
of the coarse grid, so its dofs lie in the same neighborhoods. Within a piece they are sorted by
position, so that congruent coarse cells have identical matrix patterns.

A *held vector* is a `Block` with one row for each held dof. A solution is valid on all of them, a
load on the rows only.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from .arrays import Block, Flags, Ints, Longs, offsets
from .grid import CoarseGrid
from .kernels import kernel
from .parallel import Exchange, Team, add_at, take
from .rows import Numbering, Rows, overwrite

_GROUP_BIT, _PIECE_BIT = 60, 30  # a sort key is (group, piece, position within the piece)


class Layout:
    """The held dofs of one rank, and the moves between them and the mesh's owned dofs.

    Args:
        team: The ranks.
        grid: The coarse grid.
        points: Coordinates of the owned dofs, shape (n, dimension).
        fixed: Which owned dofs have Dirichlet data.
        rows: The matrix rows of the owned dofs, with global columns and a symmetric pattern.

    Attributes:
        matrix: The held rows, square, with empty rows for the other held dofs.
        owner: The rank of each coarse node.
        positions: Positions of the held dofs.
        rows, free, size: Where the three groups end.
        pieces: Where each piece of the first two groups starts, then `free`.
    """

    def __init__(
        self, team: Team, grid: CoarseGrid, points: Block, fixed: Flags, rows: Rows
    ) -> None:
        self.team, self.grid = team, grid
        self.starts = offsets(team.comm.allgather(len(points)))
        positions = grid.positions(points)
        free = np.flatnonzero(~fixed).astype(np.int32)
        self._sent, self._destinations = free, np.zeros(len(free), np.uint16)
        self.owner = grid.owners(team, take(positions, free))
        if team.size > 1:
            items, self._destinations = self.holders(take(positions, free))
            self._sent = free[items]
        dofs, received, chosen = self._ship(rows, None)

        self.numbering = Numbering(self.starts[-1], dofs, received.columns)
        self._exchange = Exchange(team, self.starts, self.numbering.dofs)
        self.positions = self.fetch(positions)
        group = 1 + self.fetch(fixed[:, None].astype(np.float64))[:, 0].astype(np.int64)
        group[self.numbering[dofs]] = 0
        self._sort(group)

        order = np.empty(len(dofs), dtype=np.int32)
        order[self.numbering[dofs]] = chosen
        held = received.renumbered(order, self.numbering)
        if team.any(len(held.columns) >= 2**31):
            raise MemoryError("A rank would hold over 2^31 matrix entries. Use more ranks.")
        indptr = np.pad(held.starts.astype(np.int32), (0, self.size - self.rows), mode="edge")
        self.matrix = csr_array((held.values, held.columns, indptr), shape=(self.size, self.size))
        if team.size > 1:
            self._find_shared()

    def holders(self, positions: Block) -> tuple[Longs, np.ndarray]:
        """Return the pairs (j, rank), by rank, where the rank has a row at `positions[j]`."""
        ranks = self.owner[self.grid.nodes_over(positions).T].astype(np.uint16)
        items = [np.arange(len(positions))]
        items += [np.flatnonzero((ranks[c] != ranks[:c]).all(axis=0)) for c in range(1, len(ranks))]
        destinations = np.concatenate([r[j] for r, j in zip(ranks, items, strict=True)])
        order = np.argsort(destinations, kind="stable")
        return np.concatenate(items)[order], destinations[order]

    def _ship(self, rows: Rows, only: Flags | None) -> tuple[Ints, Rows, Ints]:
        """Send owned rows to their holders. Return global dofs, rows, and the row of each dof."""
        team, sent, destinations = self.team, self._sent, self._destinations
        if only is not None:
            sent, destinations = sent[only[sent]], destinations[only[sent]]
        if team.size == 1:
            return sent, rows, sent
        rows = rows.select(sent)
        outgoing = np.bincount(destinations, minlength=team.size)
        entries = np.diff(rows.starts[offsets(outgoing)])
        by_row, by_entry = (outgoing, team.transpose(outgoing)), (entries, team.transpose(entries))
        dofs = team.send(sent + np.int32(self.starts[team.rank]), *by_row)
        starts = offsets(team.send(np.diff(rows.starts).astype(np.int32), *by_row))
        received = Rows(
            starts, team.send(rows.columns, *by_entry), team.send(rows.values, *by_entry)
        )
        return dofs, received, np.arange(len(dofs), dtype=np.int32)

    def _sort(self, group: Longs) -> None:
        keys = group << _GROUP_BIT
        _add_position_keys(self.positions, np.array(self.grid.nodes), keys)
        order = np.argsort(keys)
        keys = keys[order] >> _PIECE_BIT
        self.size = len(keys)
        bounds = np.searchsorted(keys, np.array([1, 2]) << (_GROUP_BIT - _PIECE_BIT))
        self.rows, self.free = int(bounds[0]), int(bounds[1])
        self.pieces: Longs = np.flatnonzero(np.diff(keys[: self.free], prepend=-1, append=-1))
        if self.free == 0:
            self.pieces = np.zeros(1, dtype=np.int64)
        self.numbering.reorder(order)
        self.positions = take(self.positions, order.astype(np.int32))
        self._exchange = Exchange(self.team, self.starts, self.numbering.dofs)

    def _find_shared(self) -> None:
        copies = self.fetch(self._exchange.add_up(np.ones((self.size, 1))))[:, 0]
        self._shared = np.flatnonzero(copies > 1).astype(np.int32)
        self._halo = Exchange(self.team, self.starts, self.numbering.dofs[self._shared])
        first_node = self.grid.nodes_over(self.positions[self._shared])[:, 0]
        self._secondary = self._shared[self.owner[first_node] != self.team.rank]

    def update(self, matrix: csr_array, rows: Rows, only: Flags | None = None) -> Flags:
        """Put owned rows, all or the flagged ones, into a held matrix. Return which changed."""
        dofs, received, chosen = self._ship(rows, only)
        changed = np.zeros(self.size, dtype=np.bool_)
        held = received.renumbered(chosen, self.numbering)
        overwrite(matrix.indptr, matrix.indices, matrix.data, self.numbering[dofs], *held, changed)
        return changed

    def hold(self, rows: Rows) -> csr_array:
        """Return the held rows of another matrix within the first one's pattern."""
        pattern = self.matrix
        matrix = csr_array((np.zeros(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
        self.update(matrix, rows)
        return matrix

    def fetch(self, owned: Block) -> Block:
        """Return the held vector with the given values at the mesh's owned dofs."""
        return self._exchange.fetch(owned)

    def once(self, held: Block) -> Block:
        """Return a copy of a held vector in which each free dof is non-zero on one rank only."""
        held = held.copy()
        held[self.rows :] = 0.0
        if self.team.size > 1:
            held[self._secondary] = 0.0
        return held

    def primary(self) -> Ints:
        """Return the rows that `once` keeps."""
        return np.flatnonzero(self.once(np.ones((self.size, 1)))).astype(np.int32)

    def deliver(self, held: Block) -> Block:
        """Return a held vector at the mesh's owned dofs, with zero at the Dirichlet dofs."""
        if self.team.size == 1:
            return add_at(self.starts[1], self.numbering.dofs[: self.rows], held[: self.rows])
        return self._exchange.add_up(self.once(held))

    def accumulate(self, held: Block) -> Block:
        """Sum the ranks' contributions to a held vector, in place."""
        if self.team.size > 1:
            self.team.wait()
            held[self._shared] = self._halo.fetch(self._halo.add_up(take(held, self._shared)))
        return held


@kernel
def _add_position_keys(positions: Block, nodes: Longs, keys: Longs) -> None:
    bits = _PIECE_BIT // len(nodes)
    for p in range(len(keys)):
        piece, within = 0, 0
        for axis in range(len(nodes)):
            cell = int(positions[p, axis])
            t = positions[p, axis] - cell
            piece = piece * 2 * nodes[axis] + 2 * cell + (t > 0.0)
            within = (within << bits) + min(int(t * (1 << bits) + 0.5), (1 << bits) - 1)
        keys[p] += (piece << _PIECE_BIT) + within
