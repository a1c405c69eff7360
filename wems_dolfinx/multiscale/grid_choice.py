"""Lays the coarse grid over a mesh: the user's grid, or one that is chosen from the mesh.

A chosen grid has similar numbers of dofs in its cells. Along each axis, distance is counted in the
fine cells that are found there. Lines at equal such distances make a coarse cell about as many fine
cells long as wide, also on graded and flat cells.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..fem.stacked import AnySystem
from ..fem.system import FineSystem
from ..linalg.arrays import Block, Reals, take
from .coarse_grid import Coarse, CoarseGrid, bounding_box, too_fine

_SAMPLED_CELLS = 30_000  # about this many cells guide the choice
_WINDOW = 33  # neighbors along an axis over which the size of a cell is averaged
_MOST_CELLS = 2**22  # empty ones too: every rank has a few numbers for each


def place_grid(fine: AnySystem, coarse: Coarse | None, points: Block) -> CoarseGrid:
    """Return the grid for the owned dofs at `points`. Collective."""
    comm = fine.comm
    systems = _with_solid_meshes(fine)
    for each in systems if not fine.is_plain else ():  # the dofs may stop short of a mesh's sides
        if len(x := each.space.mesh.geometry.x[:, : points.shape[1]]):
            points = np.vstack([points, x.min(axis=0), x.max(axis=0)])
    if coarse is not None:
        grid = CoarseGrid(comm, coarse, points)
        for each in systems:
            _check_resolution(each, grid)
        return grid
    box = bounding_box(comm, points)
    dimension = systems[0].space.mesh.topology.dim
    counts = [each.space.mesh.topology.index_map(dimension).size_global for each in systems]
    shares = (_SAMPLED_CELLS * count // sum(counts) for count in counts)
    sample = np.concatenate(list(map(_sampled_boxes, systems, shares)), axis=1)
    boxes = np.concatenate(comm.mpi.allgather(sample), axis=1)
    degree = max(1, *(each.species.degree for each in systems))
    sizes = sum(counts), sum(map(_node_count, systems)), degree
    lines = choose_lines(boxes[..., : points.shape[1]], box, *sizes, dimension)
    return CoarseGrid(comm, lines, points)


def _with_solid_meshes(fine: AnySystem) -> list[FineSystem]:
    """Return the system with the highest degree on each mesh, but for the meshes of facets."""
    systems = sorted(fine.members, key=lambda each: each.species.degree)
    dimension = max(each.space.mesh.topology.dim for each in systems)
    solid = (each for each in systems if each.space.mesh.topology.dim == dimension)
    return list({each.space.mesh: each for each in solid}.values())


def _sampled_boxes(fine: FineSystem, count: int) -> np.ndarray:
    """Return the lowest and the highest corners of this rank's share of about so many cells."""
    corners = fine.space.mesh.geometry.x[fine.nodes[fine.sample(count)].T]
    return np.array([corners.min(axis=0), corners.max(axis=0)])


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


def choose_lines(
    boxes: np.ndarray,
    box: tuple[Reals, Reals],
    cell_count: int,
    dof_count: int,
    degree: int,
    dimension: int,
) -> list[Reals]:
    """Return the grid lines of each axis.

    Args:
        boxes: The lowest and highest corners of a sample of the fine cells, shape (2, n, axes).
        box: The lowest and highest corner of the whole mesh.
        cell_count: The number of cells of the mesh.
        dof_count: The number of dofs.
        degree: The degree of the element.
        dimension: The dimension of the cells. On a manifold it is less than the number of axes.
    """
    middles = boxes.mean(axis=0)
    extents = boxes[1] - boxes[0]
    if dimension < len(box[0]):
        extents[:] = extents.max(axis=1, keepdims=True)
    # A gap in the domain counts no further than one in the sample can reach.
    longest = 64 * cell_count / len(middles)
    rulers = [
        _ruler(middles[:, axis], extents[:, axis], low, high, longest)
        for axis, (low, high) in enumerate(zip(*box, strict=True))
    ]
    vertices = [np.unique(boxes[:, :, axis]) for axis in range(len(rulers))]

    def lines_for(width: float) -> list[Reals]:
        return [
            _spaced_lines(*ruler, stops, width / degree)
            for ruler, stops in zip(rulers, vertices, strict=True)
        ]

    # Thin domains and slanted cells fill a coarse cell with fewer or more dofs than its width says.
    best = width = _best_width(dof_count, dimension)
    for _ in range(6):
        fill = dof_count * _chance_of_one_cell(middles, lines_for(width)) / best**dimension
        if 0.7 < fill < 1.45:
            break
        width *= float(np.clip(fill, 1 / 16, 16)) ** (-1 / dimension)
    limit = min(max(dof_count // 4, 1), _MOST_CELLS)
    while math.prod(len(axis) - 1 for axis in lines_for(width)) > limit:
        width *= 1.2
    return lines_for(width)


def _best_width(dof_count: int, dimension: int) -> float:
    """Return the dofs along a coarse cell that balance the local work against the coarse system."""
    across = dof_count ** (1 / dimension)
    if dimension == 1:
        return float(np.clip(across / 8, 8, 1024))
    if dimension == 2:
        return max(float(np.clip(across / 8, 8, 32)), across / 64)
    return float(np.clip(across / 4, 4, 8))


def _ruler(
    middles: Reals, extents: Reals, low: float, high: float, longest: float
) -> tuple[Reals, Reals]:
    """Return increasing coordinates, and how many fine cells lie between the first and each."""
    order = np.lexsort((extents, middles))
    density = uniform_filter1d(
        1 / np.maximum(extents[order], 1e-15 * (high - low)), _WINDOW, mode="nearest"
    )
    coordinates = np.concatenate([[low], middles[order], [high]])
    density = np.pad(density, 1, "edge")
    steps = np.minimum(np.diff(coordinates) * (density[1:] + density[:-1]) / 2, longest)
    return coordinates, np.concatenate([[0.0], np.cumsum(np.maximum(steps, 0.0))])


def _spaced_lines(coordinates: Reals, distances: Reals, vertices: Reals, width: float) -> Reals:
    """Return lines about `width` fine cells apart. They pass through vertices, to follow a mesh."""
    count = max(round(distances[-1] / width), 1)
    wanted = np.interp(distances[-1] * np.arange(1, count) / count, distances, coordinates)
    nearest = np.rint(np.interp(wanted, vertices, np.arange(len(vertices)))).astype(np.int64)
    low = coordinates[0]
    high = coordinates[-1]
    inner = vertices[nearest]
    rounding = 1e-13 * max(abs(low), abs(high))
    distinct = (np.diff(inner, prepend=low) > rounding) & (inner < high - rounding)
    return np.concatenate([[low], inner[distinct], [high]])


def _chance_of_one_cell(points: Block, lines: list[Reals]) -> float:
    """Return the probability that two of the points lie in the same coarse cell."""
    cells = np.zeros(len(points), dtype=np.int64)
    for coordinates, axis in zip(points.T, lines, strict=True):
        cells = cells * len(axis) + np.searchsorted(axis[1:-1], coordinates)
    counts = np.unique(cells, return_counts=True)[1]
    return float(counts @ (counts - 1) / max(len(points) * (len(points) - 1), 1))
