"""Lays the coarse grid over a space's mesh: the user's grid, or one of our choice."""

from __future__ import annotations

import numpy as np

from ..geometry.coarse_grid import Coarse, CoarseGrid, bounding_box, too_fine
from ..geometry.grid_choice import choose_lines
from ..kernels.arrays import Block
from ..kernels.indexing import take
from .system import FineSystem

_SAMPLE = 30_000  # about this many cells guide the choice


def place_grid(fine: FineSystem, coarse: Coarse | None, points: Block) -> CoarseGrid:
    """Return the grid for the owned dofs at `points`. Collective."""
    comm = fine.comm
    space = fine.space
    if not fine.is_plain and len(points):  # the dofs may stop short of the mesh's sides
        x = space.mesh.geometry.x[:, : points.shape[1]]
        points = np.vstack([points, x.min(axis=0), x.max(axis=0)])
    if coarse is not None:
        grid = CoarseGrid(comm, coarse, points)
        _check_resolution(fine, grid)
        return grid
    box = bounding_box(comm, points)
    geometry = space.mesh.geometry
    topology = space.mesh.topology
    cells = topology.index_map(topology.dim)
    corners = geometry.x[fine.nodes[fine.sample(_SAMPLE)].T]
    sample = np.array([corners.min(axis=0), corners.max(axis=0)])
    boxes = np.concatenate(comm.mpi.allgather(sample), axis=1)
    sizes = cells.size_global, _node_count(fine), max(fine.species.degree, 1)
    lines = choose_lines(boxes[..., : geometry.dim], box, *sizes, topology.dim)
    return CoarseGrid(comm, lines, points)


def _node_count(fine: FineSystem) -> int:
    """Return about the dofs of one continuous species of the highest degree.

    More dofs on the same nodes make the skeleton thicker too, so they call for no smaller cells.
    """
    count = fine.species.dofs.size_global
    topology = fine.space.mesh.topology
    nodes = topology.index_map(0).size_global * max(fine.species.degree, 1) ** topology.dim
    return count if fine.species.is_plain else min(count, nodes)


def _check_resolution(fine: FineSystem, grid: CoarseGrid) -> None:
    """Raise if, along some axis, most fine cells are wider than the coarse cells around them."""
    comm = fine.comm
    space = fine.space
    geometry = fine.space.mesh.geometry
    count = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    stride = max(1, comm.sum(count) // 10_000)
    nodes = fine.nodes[:count:stride]
    points = take(np.ascontiguousarray(geometry.x), nodes.ravel().copy())[:, : geometry.dim]
    widths = np.ptp(grid.positions(points).reshape(*nodes.shape, geometry.dim), axis=1)
    share = comm.sum((widths > 1 + 1e-6).sum(axis=0)) / comm.sum(len(nodes))
    if share.max() > 0.5:
        axis = "xyz"[share.argmax()]
        raise too_fine(f"along {axis}, {share.max():.0%} of the fine cells are the wider")
