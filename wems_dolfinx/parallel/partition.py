"""Deals the nodes of a Cartesian grid to the ranks."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..kernels.arrays import Ints, Longs, Table
from .communicator import Communicator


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
