"""Lays the coarse grid over a space's mesh: the user's grid, or one of our choice."""

from __future__ import annotations

import numpy as np
from dolfinx import fem

from ..geometry.coarse_grid import Coarse, CoarseGrid, bounding_box, too_fine
from ..geometry.grid_choice import choose_lines
from ..kernels.arrays import Block, ConstInts, ConstReals
from ..kernels.indexing import take
from ..kernels.jit import kernel
from ..parallel.communicator import Communicator
from .system import FineSystem

_SAMPLE = 30_000  # about this many cells guide the choice


def place_grid(fine: FineSystem, coarse: Coarse | None, points: Block) -> CoarseGrid:
    """Return the grid for the owned dofs at `points`. Collective."""
    comm, space = fine.comm, fine.space
    if coarse is not None:
        grid = CoarseGrid(comm, coarse, points)
        _check_resolution(comm, grid, space)
        return grid
    box, geometry, topology = bounding_box(comm, points), space.mesh.geometry, space.mesh.topology
    cells = topology.index_map(topology.dim)
    nodes = np.ascontiguousarray(geometry.dofmaps[0][: cells.size_local])
    share = min(_SAMPLE / cells.size_global, 1.0)
    sample = _sampled_boxes(geometry.x.ravel(), nodes.ravel(), nodes.shape[1], share)
    boxes = np.concatenate(comm.mpi.allgather(sample)).reshape(-1, 2, 3).swapaxes(0, 1)
    sizes = cells.size_global, space.dofmap.index_map.size_global
    lines = choose_lines(
        boxes[..., : geometry.dim], box, *sizes, space.ufl_element().degree, topology.dim
    )
    return CoarseGrid(comm, lines, points)


@kernel
def _sampled_boxes(x: ConstReals, nodes: ConstInts, width: int, share: float) -> Block:
    """Return the bounding boxes (n, 6) of about that share of the cells.

    A hash of its box decides on each cell, so the sample is the same on any partition.
    """
    count = len(nodes) // width
    boxes, box, found = np.empty((count, 6)), np.empty(6), 0
    bits = box.view(np.uint64)
    for cell in range(count):
        for axis in range(3):
            low, high = np.inf, -np.inf
            for j in range(cell * width, (cell + 1) * width):
                low, high = min(low, x[3 * nodes[j] + axis]), max(high, x[3 * nodes[j] + axis])
            box[axis], box[3 + axis] = low, high
        digest = np.uint64(1)
        for j in range(8):
            digest = (digest ^ bits[j % 6] ^ (digest >> np.uint64(31))) * np.uint64(
                0x9E3779B97F4A7C15
            )
        if (digest >> np.uint64(11)) < share * 2.0**53:
            for j in range(6):
                boxes[found, j] = box[j]
            found += 1
    return boxes[:found].copy()


def _check_resolution(comm: Communicator, grid: CoarseGrid, space: fem.FunctionSpace) -> None:
    """Raise if, along some axis, most fine cells are wider than the coarse cells around them."""
    geometry = space.mesh.geometry
    count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    stride = max(1, comm.sum(count) // 10_000)
    nodes = geometry.dofmaps[0][:count:stride]
    points = take(np.ascontiguousarray(geometry.x), nodes.ravel().copy())[:, : geometry.dim]
    widths = np.ptp(grid.positions(points).reshape(*nodes.shape, geometry.dim), axis=1)
    share = comm.sum((widths > 1 + 1e-6).sum(axis=0)) / comm.sum(len(nodes))
    if share.max() > 0.5:
        axis = "xyz"[share.argmax()]
        raise too_fine(f"along {axis}, {share.max():.0%} of the fine cells are the wider")
