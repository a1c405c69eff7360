"""Deals the nodes of a Cartesian grid to the ranks.

Finds the nodes *over* a dof, whose hats are positive at it. Their ranks need the dof's row.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..linalg.arrays import Block, Ints, Longs, Table
from ..linalg.communicator import Communicator
from ..linalg.jit import inline, kernel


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
    """Return the nodes over each position, shape (n, 2^d). The lowest is first, and fills up."""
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
