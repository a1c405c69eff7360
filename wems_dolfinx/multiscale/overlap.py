"""The overlap of a rank: the layout of the fine dofs and rows that its neighborhoods need.

The mesh's partition knows nothing of the coarse grid, so rows move once to the ranks that need
them. A rank's rows are the free dofs where the hat of one of its nodes is positive.

Within each group of the layout, dofs are sorted by the *entity* of the coarse grid that they lie
in: a vertex, or an open edge, face or cell. The dofs of an entity lie in the same neighborhoods.
They are sorted by position, so that congruent coarse cells have identical matrix patterns.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..linalg.arrays import Block, Flags, Ints, Longs, offsets
from ..linalg.indexing import take
from ..linalg.jit import kernel
from ..linalg.layout import Dofs, Layout, ReceivedRows, Route
from ..linalg.redistribution import Rows
from .coarse_grid import CoarseGrid, too_fine
from .node_owners import holders, node_loads, partition

_GROUP_BIT = 60  # a sort key is (group, entity, position within the entity)
_ENTITY_BIT = 30
_DOF_BITS = 31


class Overlap(Layout):
    """One rank's overlap. A dof is primary on the rank of the first node over it.

    Args:
        dofs: The owned dofs.
        grid: The coarse grid.
        rows: Their matrix rows, with global columns and a symmetric pattern.

    Attributes:
        owner: The rank of each coarse node.
        positions, trace_positions: The positions of the overlap dofs' places, and of their points.
        species, species_count: The species of each overlap dof, and how many there are on all ranks.
        entity_starts: Where each entity of the free dofs starts, and then `free_count`.
    """

    def __init__(self, dofs: Dofs, grid: CoarseGrid, rows: Rows) -> None:
        if math.prod(2 * count for count in grid.nodes) > 2 ** (_GROUP_BIT - _ENTITY_BIT):
            raise too_fine(f"its {math.prod(grid.cells)} cells are more than can be numbered")
        self.comm = comm = dofs.comm
        self.grid = grid
        shape = np.array(grid.nodes)
        positions = grid.positions(dofs.places)
        free = np.flatnonzero(~dofs.is_dirichlet).astype(np.int32)
        self.owner: Ints = np.zeros(shape.prod(), dtype=np.int32)
        route = offsets([len(free)]), free
        if comm.size > 1:
            self.owner = partition(comm, grid.nodes, node_loads(positions, free, shape))
            route = self.holders(positions, free)

        received = ReceivedRows(comm, dofs.is_dirichlet, rows, route)
        positions = received.exchange.from_owners(positions)
        order, entity_starts = _sorted(positions, shape, received.groups)
        self.positions = positions = take(positions, order)
        is_primary: Flags | bool = True
        if comm.size > 1:
            first_nodes = np.ravel_multi_index(tuple(positions.astype(np.int64).T), grid.nodes)
            is_primary = self.owner[first_nodes] == comm.rank
        super().__init__(received, order, is_primary)
        self.entity_starts: Longs = entity_starts[entity_starts <= self.free_count]

        self.trace_positions = self.positions
        if comm.any(dofs.points is not dofs.places):
            self.trace_positions = self.from_owners(grid.positions(dofs.points))
        self.species_count: int = dofs.count_species()
        self.species = np.zeros(self.dof_count, np.int32)
        if self.species_count > 1:
            self.species[:] = self.from_owners(dofs.species[:, None].astype(float))[:, 0]

    def holders(self, positions: Block, dofs: Ints) -> Route:
        """Return, as compressed rows, the `dofs` at whose positions each rank has rows."""
        return holders(positions, dofs, np.array(self.grid.nodes), self.owner, self.comm.size)

    def position_order(self, dofs: Ints) -> Longs:
        """Return the order of some dofs by position, which is the same on any number of ranks."""
        keys = np.zeros(len(dofs), dtype=np.int64)
        _add_position_keys(take(self.positions, dofs), np.array(self.grid.nodes), keys)
        return np.argsort(keys, kind="stable")


def _sorted(positions: Block, shape: Longs, groups: Longs) -> tuple[Ints, Longs]:
    """Return the order of the dofs by group, entity and position, and where the entities start."""
    keys = groups << _GROUP_BIT
    _add_position_keys(positions, shape, keys)
    # Sorting plain numbers, with the dof in their low bits, is much faster than argsort.
    marked = keys >> _ENTITY_BIT << _DOF_BITS
    marked |= np.arange(len(keys))
    marked.sort()
    starts = _mark_positions(keys, marked)
    for start, stop in itertools.pairwise(starts.tolist()):
        marked[start:stop].sort()
    return (marked & (2**_DOF_BITS - 1)).astype(np.int32), starts


@kernel
def _add_position_keys(positions: Block, nodes: Longs, keys: Longs) -> None:
    bits = _ENTITY_BIT // len(nodes)
    for p in range(len(keys)):
        entity = 0
        within = 0
        for axis in range(len(nodes)):
            cell = int(positions[p, axis])
            t = positions[p, axis] - cell
            entity = entity * 2 * nodes[axis] + 2 * cell + (t > 0.0)
            within = (within << bits) + min(int(t * (1 << bits) + 0.5), (1 << bits) - 1)
        keys[p] += (entity << _ENTITY_BIT) + within


@kernel
def _mark_positions(keys: Longs, marked: Longs) -> Longs:
    """Replace the entity above each dof by its position. Return where the entities start."""
    starts = np.empty(len(marked) + 1, np.int64)
    count = 0
    last = -1
    for j in range(len(marked)):
        entity = marked[j] >> _DOF_BITS
        dof = marked[j] & (2**_DOF_BITS - 1)
        if entity != last:
            starts[count] = j
            count = count + 1
            last = entity
        marked[j] = (keys[dof] & (2**_ENTITY_BIT - 1)) << _DOF_BITS | dof
    starts[count] = len(marked)
    return starts[: count + 1].copy()
