"""Brings the fine cells of one rank's neighborhoods to that rank, as a serial DOLFINx mesh."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse import csr_array

from ..multiscale.neighborhoods import Neighborhood
from ..multiscale.overlap import Overlap
from .assembly import global_numbers
from .compiler import Compiled
from .dofs import dof_points
from .integrals import Bound, Integral, bind, integrals_of


class _Parcel(NamedTuple):
    """Cells on their way to another rank. All numbers are global."""

    cells: np.ndarray
    dofs: np.ndarray
    nodes: np.ndarray
    points: np.ndarray
    integrals: list[Integral]


class Patch:
    """The cells of a form's integrals that touch this rank's rows. Building it is collective."""

    def __init__(self, overlap: Overlap, space: fem.FunctionSpace, form: Compiled) -> None:
        self._form = form
        self._element = space.ufl_element()
        parcels = overlap.comm.alltoall(_parcels(overlap, space, form))
        numbers, first = np.unique(np.concatenate([p.cells for p in parcels]), return_index=True)
        if not len(numbers):
            self._mesh = None
            return
        dofs, nodes, points = (np.concatenate([p[j] for p in parcels])[first] for j in (1, 2, 3))
        self._mesh = _serial_mesh(space.mesh, nodes, points)
        order = self._mesh.topology.original_cell_index
        renumbered = np.argsort(order)
        self._dofs = overlap.numbering.find(dofs[order])
        self._integrals = []
        self._touching = []
        for parts in zip(*(parcel.integrals for parcel in parcels), strict=True):
            parts = tuple(part for part in parts if len(part.entities)) or parts[:1]
            integral = Integral(
                np.concatenate([part.entities for part in parts]),
                np.concatenate([part.coefficients for part in parts]),
            )
            integral = integral.moved(renumbered[np.searchsorted(numbers, integral.cells)])
            overlap_dofs = self._dofs[integral.cells]
            where = np.nonzero(overlap_dofs >= 0)
            shape = overlap.dof_count, len(overlap_dofs)
            self._integrals.append(integral)
            self._touching.append(
                csr_array((np.ones(len(where[0])), (overlap_dofs[where], where[0])), shape)
            )

    def restrict(self, neighborhood: Neighborhood) -> tuple[Bound, np.ndarray] | None:
        """Return the form on the neighborhood's submesh, and the overlap dof of each dof there.

        Returns None if the form has no integral there.
        """
        if self._mesh is None:
            return None
        integrals = [
            integral.select(np.unique(touching[neighborhood.unknowns].indices))
            for integral, touching in zip(self._integrals, self._touching, strict=True)
        ]
        cells = np.unique(np.concatenate([integral.cells.ravel() for integral in integrals]))
        if not len(cells):
            return None
        submesh, inside = _submesh(self._mesh, cells)
        space = fem.functionspace(submesh, self._element)
        integrals = [i.moved(inside[np.searchsorted(cells, i.cells)]) for i in integrals]
        overlap_dofs = np.empty(space.dofmap.index_map.size_local, dtype=np.int32)
        overlap_dofs[space.dofmap.list[inside]] = self._dofs[cells]
        return bind(self._form, integrals, space), overlap_dofs


def _serial_mesh(like: mesh.Mesh, nodes: np.ndarray, points: np.ndarray) -> mesh.Mesh:
    """Return the mesh of the cells with these nodes (n, k), at these points (n, k, dimension).

    DOLFINx reorders the cells, but keeps the order of the nodes and dofs within each.
    """
    _, kept, cells = np.unique(nodes, return_index=True, return_inverse=True)
    domain = ufl.Mesh(like.ufl_domain().ufl_coordinate_element())
    points = points.reshape(-1, points.shape[-1])[kept]
    return mesh.create_mesh(
        MPI.COMM_SELF, cells.reshape(nodes.shape).astype(np.int64), domain, points
    )


def _submesh(whole: mesh.Mesh, cells: np.ndarray) -> tuple[mesh.Mesh, np.ndarray]:
    """Return the submesh of some cells, and the number that each has there."""
    if whole.topology.cell_type in (mesh.CellType.prism, mesh.CellType.pyramid):
        # `create_submesh` fails on cells with facets of two shapes.
        nodes = whole.geometry.dofmaps[0][cells]
        geometry = whole.geometry
        submesh = _serial_mesh(whole, nodes, geometry.x[nodes, : geometry.dim])
        return submesh, np.argsort(submesh.topology.original_cell_index)
    submesh, cell_map = mesh.create_submesh(whole, whole.topology.dim, cells)[:2]
    return submesh, cell_map.sub_topology_to_topology(cells, inverse=True)


def _parcels(overlap: Overlap, space: fem.FunctionSpace, form: Compiled) -> list[_Parcel]:
    """Return for each rank the local entities that touch its rows, with their cells."""
    domain = space.mesh
    dofmap = space.dofmap.list
    ranks = overlap.comm.size
    geometry = domain.geometry
    dimension = domain.geometry.dim
    positions = overlap.grid.positions(dof_points(space))
    bounds, dofs = overlap.holders(positions, np.arange(len(positions), dtype=np.int32))
    cell_numbers = global_numbers(domain.topology.index_map(domain.topology.dim))
    dof_numbers = global_numbers(space.dofmap.index_map)
    node_numbers = global_numbers(geometry.index_map())
    with overlap.comm.collective_errors():
        integrals = integrals_of(form)
        parcels = []
    for rank in range(ranks):
        is_row = np.zeros(len(dof_numbers), dtype=np.bool_)
        is_row[dofs[bounds[rank] : bounds[rank + 1]]] = True
        wanted = is_row[dofmap].any(axis=1) if is_row.any() else np.zeros(len(dofmap), np.bool_)
        parts = [integral.select(wanted[integral.cells].any(axis=1)) for integral in integrals]
        cells = np.unique(np.concatenate([np.empty(0, int), *(p.cells.ravel() for p in parts)]))
        nodes = geometry.dofmaps[0][cells]
        parcels.append(
            _Parcel(
                cell_numbers[cells],
                dof_numbers[dofmap[cells]],
                node_numbers[nodes],
                geometry.x[nodes, :dimension],
                [part.moved(cell_numbers[part.cells]) for part in parts],
            )
        )
    return parcels
