"""Describes the dofs of a space for the solver: their coordinates, species and conditions."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

from ..linalg.arrays import Block, ConstInts, ConstReals, Ints
from ..linalg.jit import kernel
from ..linalg.layout import Dofs
from ..linalg.numba_internals import at
from .stacked import AnySystem
from .system import FineSystem


def describe_dofs(fine: AnySystem) -> Dofs:
    """Return the owned dofs, as they are now. Collective."""
    scalars = fine.species.scalars
    discontinuous = tuple(j for j, scalar in enumerate(scalars) if scalar.element.discontinuous)

    def owned(values: list[Block]) -> Block:
        parts = [each[: m.full_count] for each, m in zip(values, fine.members, strict=True)]
        return np.ascontiguousarray((np.vstack(parts) if len(parts) > 1 else parts[0])[fine.kept])

    local = list(map(_points, fine.members))
    points = owned(local)
    places = owned(list(map(_places, fine.members, local))) if discontinuous else points
    nodes = _nodes(fine.members)[fine.kept] if len(scalars) > 1 else None
    flags = fine.dirichlet.flags
    return Dofs(fine.comm, places, points, fine.species_of_dofs, flags, nodes, discontinuous)


def _places(fine: FineSystem, points: Block) -> Block:
    """Return `Dofs.places` for the points of all local dofs."""
    places = points.copy()
    if discontinuous := [each for each in fine.species.scalars if each.element.discontinuous]:
        of_cells = _cell_places(fine)[:, None]
        for scalar in discontinuous:
            places[fine.species.cell_dofs[:, scalar.columns]] = of_cells
    return places


def _cell_places(fine: FineSystem) -> Block:
    """Return the one place of each cell's discontinuous dofs, so that the cell stays whole.

    Along each axis it is the lowest middle of a facet. So the cells that stand on a grid line
    count as on it, and stay out of the neighborhoods that end there. That halves the crosses.
    """
    domain = fine.space.mesh
    mapping = domain.ufl_domain().ufl_coordinate_element().basix_element
    corners = basix.geometry(mapping.cell_type)
    middles = [corners[facet].mean(axis=0) for facet in basix.topology(mapping.cell_type)[-2]]
    weights = mapping.tabulate(0, np.array(middles))[0, :, :, 0]
    axes = domain.geometry.x.T[: domain.geometry.dim]
    return np.column_stack([(weights @ axis[fine.nodes].T).min(axis=0) for axis in axes])


def _nodes(systems: list[FineSystem]) -> Ints:
    """Return `Dofs.nodes` for all owned dofs. Species need one mesh and one element to share."""
    labels: dict[Any, np.ndarray] = {}  # for the dofs of each cell
    found = []
    first = 0
    for fine in systems:
        species = fine.species
        nodes = np.empty(species.local_count, np.int32)
        for scalar in species.scalars:
            dofs = species.cell_dofs[:, scalar.columns]
            nodes[dofs] = labels.setdefault((fine.space.mesh, scalar.element), first + dofs)
        found.append(nodes[: species.dofs.size_local])
        first += len(nodes)
    return np.concatenate(found)


def _points(fine: FineSystem) -> Block:
    """Return the coordinates of the dofs, ghosts too."""
    species = fine.species
    geometry = fine.space.mesh.geometry
    mapping = fine.space.mesh.ufl_domain().ufl_coordinate_element().basix_element
    points = np.empty((species.local_count, geometry.dim))
    for scalar in species.scalars:
        dofs = species.cell_dofs[:, scalar.columns] if species.count > 1 else species.cell_dofs
        if np.array_equal(scalar.points, mapping.points):
            # Computed coordinates have rounding errors, which would show in `report.coarse_lines`.
            _copy_points(geometry.x.ravel(), fine.nodes.ravel(), dofs.ravel(), points)
            continue
        weights = mapping.tabulate(0, scalar.points)[0, :, :, 0]
        for axis in range(geometry.dim):
            points[dofs, axis] = geometry.x[:, axis][fine.nodes] @ weights.T
    return points


def dof_points(space: fem.FunctionSpace) -> Block:
    """Return the coordinates of a space's dofs, ghosts too, and the same on all ranks."""
    points = _points(FineSystem(space))
    shared = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs * points.shape[1])
    shared.array[:] = points.ravel()
    shared.scatter_forward()
    return shared.array.reshape(points.shape).copy()


@kernel
def _copy_points(x: ConstReals, nodes: ConstInts, dofs: ConstInts, points: Block) -> None:
    d = points.shape[1]
    for j in range(len(dofs)):
        source = at(x, 3 * nodes[j])
        target = at(points, d * dofs[j])
        for axis in (0, d // 2, d - 1):  # every axis, in a loop of fixed length
            target[axis] = source[axis]
