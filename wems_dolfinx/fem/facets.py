"""Finds the facets that bound a set of cells, and the dofs on them.

A *side* is a facet as one cell sees it. Tables of sides have the shape (cells, facets of a cell),
and include the ghost cells. A topology is DOLFINx's C++ object. All functions that take one are
collective.
"""

from __future__ import annotations

from typing import Any

import basix
import numpy as np
from dolfinx import cpp, fem, la

from ..linalg.arrays import Flags, Ints
from .dolfinx_internals import cpp_object, local_count
from .species import Scalar, Species, summed_everywhere


def facets_of_cells(topology: Any) -> Ints:
    """Return the facet of each side."""
    dimension = topology.dim
    if len(topology.entity_types[dimension - 1]) > 1:
        raise ValueError(
            "`flux` and `mesh_error` need cells whose facets are all of one kind, but the mesh has "
            f"cells of the type {topology.cell_type.name}."
        )
    topology.create_entities(dimension - 1)
    topology.create_connectivity(dimension, dimension - 1)
    width = cpp.mesh.cell_num_entities(topology.cell_type, dimension - 1)
    return topology.connectivity(dimension, dimension - 1).array.reshape(-1, width)


def flagged(topology: Any, dimension: int, entities: np.ndarray) -> Flags:
    """Flag the entities that any rank has listed, by its own numbers."""
    marks = la.vector(topology.index_map(dimension))
    marks.array[entities] = 1.0
    return summed_everywhere(marks) > 0


def cells_at_sides(topology: Any, region: Flags | None = None) -> np.ndarray:
    """Return for each side how many cells, on any rank, have its facet and are in the region."""
    facets = facets_of_cells(topology)
    owned = facets[: topology.index_map(topology.dim).size_local]
    counts = la.vector(topology.index_map(topology.dim - 1))
    counted = owned if region is None else owned[region[: len(owned)]]
    counts.array[:] = np.bincount(counted.ravel(), minlength=len(counts.array))
    return summed_everywhere(counts).astype(np.int8)[facets]


def facet_dofs(scalar: Scalar) -> Flags:
    """Flag the dofs of a species that lie on each facet of a cell. The shape is (facets, dofs)."""
    kind = scalar.element.cell_type
    hats = basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(0, scalar.points)[
        0, ..., 0
    ]
    return np.array([hats[:, ends].sum(axis=1) > 1 - 1e-10 for ends in basix.topology(kind)[-2]])


def boundary_dofs(space: fem.FunctionSpace) -> Flags:
    """Flag the dofs, ghosts too, that lie on their own cell's part of the boundary. Collective."""
    species = Species(space)
    cells, facets = np.nonzero(cells_at_sides(cpp_object(space.mesh).topology) == 1)
    marks = species.vector()
    for scalar in species.scalars:
        marks.array[species.cell_dofs[cells][:, scalar.columns][facet_dofs(scalar)[facets]]] = 1.0
    return summed_everywhere(marks) > 0


def checked_entities(name: str, given: Any, topology: Any, dimension: int) -> np.ndarray:
    """Return the argument `facets` or `cells` as this rank's numbers. Not collective."""
    entities = np.asarray(given).ravel()
    if entities.size and entities.dtype.kind not in "iu":
        raise TypeError(
            f"`{name}` must hold whole numbers, as `tags.find` and `mesh.locate_entities` return "
            f"them, not values of the type {entities.dtype}."
        )
    count = local_count(topology.index_map(dimension))
    for outside in entities[(entities < 0) | (entities >= count)][:1]:
        raise ValueError(
            f"`{name}` has the number {outside}, on a rank that has {count} {name}. Give each "
            "rank's own numbers, on the mesh of the space or the parent of several submeshes."
        )
    return entities.astype(np.int32)
