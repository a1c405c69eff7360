"""The value of a function at a point, as a vector of weights for its dofs."""

from __future__ import annotations

import contextlib
from typing import Any

import basix
import numpy as np
from dolfinx import la

from ..kernels.arrays import Block
from .system import FineSystem

_INSIDE = 1e-9  # in reference coordinates, so free of units
_ENDS = np.array([[-1.0], [1.0]])


def point_weights(fine: FineSystem, point: Any) -> Block:
    """Return the owned vector whose product with a function is its value there. Collective."""
    space, comm = fine.space, fine.comm
    geometry, dimension = space.mesh.geometry, space.mesh.geometry.dim
    point = np.atleast_1d(np.asarray(point, dtype=np.float64))
    if point.shape != (dimension,):
        raise ValueError(f"An output is the point {point}, but the mesh has {dimension} axes.")
    # For a few points, this filter is ten times faster than building DOLFINx's bounding-box tree.
    nodes = fine.nodes
    cells = np.arange(len(nodes))
    for axis in range(dimension):
        x = geometry.x[:, axis][nodes[cells].T]
        low, high = x.min(axis=0), x.max(axis=0)
        cells = cells[np.abs(point[axis] - (low + high) / 2) <= 0.75 * (high - low)]

    # The reference cell is where no facet's normal reaches farther than at the vertices.
    kind, found = space.mesh.basix_cell(), None
    normals = basix.cell.facet_outward_normals(kind) if space.mesh.topology.dim > 1 else _ENDS
    reaches = (basix.geometry(kind) @ normals.T).max(axis=0)
    for cell in cells:
        with contextlib.suppress(RuntimeError):  # Newton's method may fail for a point outside
            corners = geometry.x[nodes[cell], :dimension] - point
            inside = geometry.cmaps[0].pull_back(np.zeros((1, dimension)), corners)
            if (normals @ inside[0] < reaches + _INSIDE).all():
                found = cell, inside
                break
    finder = comm.max(-1 if found is None else comm.rank)
    if finder < 0:
        raise ValueError(f"The output point {point} lies outside the mesh.")
    weights = la.vector(space.dofmap.index_map)
    if found is not None and finder == comm.rank:
        values = space.element.basix_element.tabulate(0, found[1])
        weights.array[space.dofmap.list[found[0]]] = values.ravel()
    weights.scatter_reverse(la.InsertMode.add)
    return weights.array[: fine.owned_count].reshape(-1, 1)
