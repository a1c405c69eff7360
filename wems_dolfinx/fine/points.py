"""The value of a function at a point, as a vector of weights for its dofs."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from dolfinx import la

from ..kernels.arrays import Block
from .system import FineSystem

_INSIDE = 1e-9  # in reference coordinates, so free of units


def point_weights(fine: FineSystem, point: Any) -> Block:
    """Return the owned vector whose product with a function is its value there. Collective."""
    space, comm = fine.space, fine.comm
    geometry, dimension = space.mesh.geometry, space.mesh.geometry.dim
    point = np.atleast_1d(np.asarray(point, dtype=np.float64))
    if point.shape != (dimension,):
        raise ValueError(f"An output is the point {point}, but the mesh has {dimension} axes.")
    # For a few points, this filter is ten times faster than building DOLFINx's bounding-box tree.
    nodes = geometry.dofmaps[0]
    cells = np.arange(len(nodes))
    for axis in range(dimension):
        x = geometry.x[:, axis][nodes[cells].T]
        low, high = x.min(axis=0), x.max(axis=0)
        cells = cells[np.abs(point[axis] - (low + high) / 2) <= 0.75 * (high - low)]

    simplex, found = space.mesh.ufl_domain().ufl_cell().is_simplex, None
    for cell in cells:
        with contextlib.suppress(RuntimeError):  # Newton's method may fail for a point outside
            corners = geometry.x[nodes[cell], :dimension] - point
            inside = geometry.cmaps[0].pull_back(np.zeros((1, dimension)), corners)
            if min(inside.min(), 1 - (inside.sum() if simplex else inside.max())) > -_INSIDE:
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
