"""Describes the dofs of a space for the solver: their coordinates, species and conditions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

from ..linalg.arrays import Block, ConstInts, ConstReals, Ints, offsets
from ..linalg.jit import kernel
from ..linalg.layout import Dofs
from ..linalg.numba_internals import at
from .species import Species
from .system import FineSystem


def describe_dofs(fine: FineSystem) -> Dofs:
    """Return the owned dofs, as they are now. Collective."""
    species = fine.species
    points = places = _points(fine)
    if discontinuous := _discontinuous([species]):
        places = points.copy()
        of_cells = _cell_places(fine)[:, None]
        for number in discontinuous:
            places[species.cell_dofs[:, species.scalars[number].columns]] = of_cells

    def owned(values: Block) -> Block:
        return np.ascontiguousarray(values[: species.dofs.size_local][fine.kept])

    kept = owned(points)
    places = kept if places is points else owned(places)
    nodes = _nodes([species])[fine.kept] if species.count > 1 else None
    of_dofs = species.of_dofs[fine.kept]
    return Dofs(fine.comm, places, kept, of_dofs, fine.dirichlet.flags, nodes, discontinuous)


def _discontinuous(spaces: list[Species]) -> tuple[int, ...]:
    scalars = [scalar for species in spaces for scalar in species.scalars]
    return tuple(number for number, scalar in enumerate(scalars) if scalar.element.discontinuous)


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


def describe_spaces(spaces: Sequence[fem.FunctionSpace]) -> Dofs:
    """Return the owned dofs of some spaces on one mesh, one space after another. Collective."""
    each = [describe_dofs(FineSystem(space)) for space in spaces]
    if len(each) == 1:
        return each[0]
    species = list(map(Species, spaces))
    firsts = offsets([one.count for one in species]).tolist()
    parts = [
        (dofs.places, dofs.points, dofs.species + first, dofs.is_dirichlet)
        for dofs, first in zip(each, firsts, strict=False)
    ]
    places, points, of_dofs, is_dirichlet = map(np.concatenate, zip(*parts, strict=True))
    return Dofs(
        each[0].comm,
        places,
        points,
        of_dofs,
        is_dirichlet,
        _nodes(species),
        _discontinuous(species),
    )


def _nodes(spaces: list[Species]) -> Ints:
    """Return `Dofs.nodes` for all owned dofs of some spaces. Species need one element to share."""
    labels: dict[Any, np.ndarray] = {}  # by element, for the dofs of each cell
    found = []
    first = 0
    for species in spaces:
        nodes = np.empty(species.dofs.size_local + len(species.dofs.ghosts), np.int32)
        for scalar in species.scalars:
            dofs = species.cell_dofs[:, scalar.columns]
            nodes[dofs] = labels.setdefault(scalar.element, first + dofs)
        found.append(nodes[: species.dofs.size_local])
        first += len(nodes)
    return np.concatenate(found)


def _points(fine: FineSystem) -> Block:
    """Return the coordinates of the dofs, ghosts too."""
    species = fine.species
    geometry = fine.space.mesh.geometry
    mapping = fine.space.mesh.ufl_domain().ufl_coordinate_element().basix_element
    points = np.empty((species.dofs.size_local + len(species.dofs.ghosts), geometry.dim))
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
    shared = la.vector(space.dofmap.index_map, points.shape[1])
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
