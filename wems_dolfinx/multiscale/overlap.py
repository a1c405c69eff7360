"""Deals the coarse nodes to the ranks, and gives each rank its *overlap*: the rows that it needs.

The mesh's partition knows nothing of the coarse grid, so the matrix rows move once. A node is
*over* a dof if its hat is positive there, and a rank's rows are the free dofs under its nodes.

Within each group of the layout, the dofs are sorted by the *entity* of the coarse grid that they
lie in: a vertex, or an open edge, face or cell. The dofs of an entity lie in the same
neighborhoods. They are sorted by position, so that congruent coarse cells have identical matrix
patterns.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..linalg.arrays import Block, Flags, Ints, Longs, Table, offsets, take
from ..linalg.communicator import Communicator
from ..linalg.jit import inline, kernel
from ..linalg.layout import Dofs, Layout, ReceivedRows, Route
from ..linalg.redistribution import Rows
from .coarse_grid import CoarseGrid, too_fine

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
        positions: The position of each dof's `Dofs.places` in the grid.
        trace_positions: The position of its `Dofs.points`.
        species, species_count: The species of each dof, and how many there are on all ranks.
        entity_starts: Where the free dofs of each entity start, followed by `free_count`.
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


def partition(comm: Communicator, shape: tuple[int, ...], weights: Longs) -> Ints:
    """Return a rank for every node, so that each rank gets a compact and equal share of the work.

    Args:
        comm: The ranks.
        shape: The nodes along each axis.
        weights: For each node, how much of its work lies on this rank now.
    """
    owner = np.zeros(len(weights), dtype=np.int32)
    work = comm.sum(weights)
    used = np.flatnonzero(work)
    _bisect(used, np.array(np.unravel_index(used, shape)), work, 0, comm.size, owner)
    # A share goes to the rank that has most of its dofs already, so that few rows travel.
    overlaps = np.array(comm.mpi.allgather(np.bincount(owner, weights, comm.size)))
    return linear_sum_assignment(overlaps.T, maximize=True)[1].astype(np.int32)[owner]


def _bisect(nodes: Table, index: Table, work: Table, first: int, ranks: int, owner: Ints) -> None:
    """Deal nodes to `ranks` ranks by recursive cuts across the longest axis."""
    if ranks == 1 or len(nodes) <= 1:
        owner[nodes] = first
        return
    order = np.argsort(index[np.argmax(np.ptp(index, axis=1))], kind="stable")
    load = work[nodes[order]]
    half = ranks // 2
    cut = np.searchsorted(np.cumsum(load) - load / 2, load.sum() * half / ranks)
    for part, start, count in (order[:cut], first, half), (order[cut:], first + half, ranks - half):
        _bisect(nodes[part], index[:, part], work, start, count, owner)


@inline
def _nodes_over(positions: Block, dof: int, shape: Longs, nodes: Longs) -> int:
    """Put the distinct nodes over a dof into `nodes`, and return their number."""
    nodes[0] = 0
    count = 1
    for axis in range(len(shape)):
        cell = int(positions[dof, axis])
        for j in range(count):
            nodes[j] = nodes[j] * shape[axis] + cell
            nodes[count + j] = nodes[j] + 1
        count += count * (positions[dof, axis] > cell)
    return count


@kernel
def nodes_over_each(positions: Block, shape: Longs) -> Table:
    """Return the nodes over each position, shape (n, 2^d). The lowest comes first, and pads."""
    table = np.empty((len(positions), 1 << len(shape)), np.int64)
    for dof in range(len(positions)):
        for j in range(_nodes_over(positions, dof, shape, table[dof]), table.shape[1]):
            table[dof, j] = table[dof, 0]
    return table


@kernel
def nodes_over_any(positions: Block, dofs: Ints, shape: Longs) -> Longs:
    """Return the nodes over some of the dofs, with some repeats."""
    nodes = np.empty(len(dofs) << len(shape), np.int64)
    count = 0
    last = -1
    for dof in dofs:
        entity = 0
        for axis in range(len(shape)):
            cell = int(positions[dof, axis])
            entity = entity * 2 * shape[axis] + 2 * cell + (positions[dof, axis] > cell)
        if entity != last:
            count += _nodes_over(positions, dof, shape, nodes[count:])
        last = entity
    return nodes[:count]


@kernel
def node_loads(positions: Block, dofs: Ints, shape: Longs) -> Longs:
    """Return the work of each node of a grid. Each dof shares 2^d among the nodes over it."""
    loads = np.zeros(shape.prod(), np.int64)
    nodes = np.empty(1 << len(shape), np.int64)
    for dof in dofs:
        count = _nodes_over(positions, dof, shape, nodes)
        share = len(nodes) // count
        for j in range(count):
            loads[nodes[j]] += share
    return loads


@kernel
def holders(
    positions: Block, dofs: Ints, shape: Longs, owner: Ints, ranks: int
) -> tuple[Longs, Ints]:
    """Return, as compressed rows, the `dofs` that each rank needs. `owner` has each node's rank."""
    nodes = np.empty(1 << len(shape), np.int64)
    last = np.full(ranks, -1, np.int32)
    # Only the part of this workspace that is used gets memory.
    pairs = np.empty((min(len(nodes), ranks) * len(dofs), 2), np.int32)
    bounds = np.zeros(ranks + 2, np.int64)
    total = 0
    for dof in dofs:
        for j in range(_nodes_over(positions, dof, shape, nodes)):
            rank = owner[nodes[j]]
            if last[rank] != dof:
                last[rank] = dof
                pairs[total, 0] = rank
                pairs[total, 1] = dof
                bounds[rank + 2] += 1
                total += 1
    for rank in range(ranks):
        bounds[rank + 2] += bounds[rank + 1]
    needed = np.empty(total, np.int32)
    for j in range(total):
        needed[bounds[pairs[j, 0] + 1]] = pairs[j, 1]
        bounds[pairs[j, 0] + 1] += 1
    return bounds[:-1], needed
