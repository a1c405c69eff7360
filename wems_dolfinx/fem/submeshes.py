"""Assembles a form on the DOLFINx submesh of each coarse neighborhood.

A neighborhood's cells may lie on several ranks. So the cells that a rank needs are first brought to
it, as one serial mesh, from which the submeshes are cut.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, la, mesh
from scipy.sparse import csr_array

from ..linalg.arrays import Block, Ints, Reals
from ..linalg.communicator import Communicator
from ..linalg.layout import Layout, Route
from .assembly import global_numbers
from .dofs import dof_points
from .dolfinx_internals import (
    Bound,
    Compiled,
    Integral,
    bind,
    cpp_object,
    integrals_of,
    space_like,
    with_data,
)
from .rewriting import assemble_alike, by_tags, perturbed_copies, self_contained
from .system import FineSystem


class _Parcel(NamedTuple):
    """Cells on their way to another rank. All numbers are global."""

    cells: np.ndarray
    dofs: np.ndarray
    nodes: np.ndarray
    points: np.ndarray
    integrals: list[Integral]


class Submeshes:
    """The cells of a form's integrals that touch the rows of a layout. Construction is collective.

    Args:
        form: A linear or bilinear form, with its present values.
        layout: This rank's rows.
        route: Gives, for the coordinates of the local dofs, the dofs that each rank needs.
        like: The submeshes of another form. With the same cells, the two share their serial mesh.
    """

    def __init__(
        self,
        form: Compiled,
        layout: Layout,
        route: Callable[[Block], Route],
        like: Submeshes | None = None,
    ) -> None:
        space = form.source.arguments()[0].ufl_function_space()
        self._form = form
        self._space = space
        parcels = layout.comm.alltoall(_parcels(layout.comm, space, form, route(dof_points(space))))
        numbers, first = np.unique(np.concatenate([p.cells for p in parcels]), return_index=True)
        self._numbers: np.ndarray = numbers
        self._mesh: mesh.Mesh | None = None
        if not len(numbers):
            return
        dofs, nodes, points = (np.concatenate([p[j] for p in parcels])[first] for j in (1, 2, 3))
        shared = like._mesh if like is not None and np.array_equal(like._numbers, numbers) else None
        self._mesh = shared or _serial_mesh(space.mesh, nodes, points)
        order = self._mesh.topology.original_cell_index
        renumbered = np.argsort(order)
        self._dofs = layout.numbering.find(dofs[order])
        self._integrals = []
        self._touching = []
        for parts in zip(*(parcel.integrals for parcel in parcels), strict=True):
            parts = tuple(part for part in parts if len(part.entities)) or parts[:1]
            integral = Integral(
                np.concatenate([part.entities for part in parts]),
                np.concatenate([part.coefficients for part in parts]),
            )
            integral = integral.moved(renumbered[np.searchsorted(numbers, integral.cells)])
            layout_dofs = self._dofs[integral.cells]
            where = np.nonzero(layout_dofs >= 0)
            shape = layout.dof_count, len(layout_dofs)
            self._integrals.append(integral)
            self._touching.append(
                csr_array((np.ones(len(where[0])), (layout_dofs[where], where[0])), shape)
            )

    def matrix(self, unknowns: Ints) -> tuple[csr_array, Ints] | None:
        """Assemble a bilinear form on the submesh of the cells around some dofs of the layout.

        Returns:
            The matrix and the layout's number of each of its dofs, or None if the form has no
            integral there.
        """
        if (restricted := self._restrict(unknowns)) is None:
            return None
        a, dofs = restricted
        matrix = fem.assemble_matrix(a.form, None, 1.0, a.constants, a.coefficients)
        return csr_array(matrix.to_scipy(), copy=True), dofs

    def vector(self, unknowns: Ints) -> tuple[Reals, Ints] | None:
        """Assemble a linear form, as `matrix` does a bilinear one."""
        if (restricted := self._restrict(unknowns)) is None:
            return None
        L, dofs = restricted
        return fem.assemble_vector(L.form, L.constants, L.coefficients).array.copy(), dofs

    def _restrict(self, unknowns: Ints) -> tuple[Bound, np.ndarray] | None:
        """Return the form on the submesh around some dofs, and the layout's dofs there."""
        if self._mesh is None:
            return None
        integrals = [
            integral.select(np.unique(touching[unknowns].indices))
            for integral, touching in zip(self._integrals, self._touching, strict=True)
        ]
        cells = np.unique(np.concatenate([integral.cells.ravel() for integral in integrals]))
        if not len(cells):
            return None
        submesh, inside = _submesh(self._mesh, cells)
        space = space_like(self._space, submesh)
        integrals = [i.moved(inside[np.searchsorted(cells, i.cells)]) for i in integrals]
        layout_dofs = np.empty(space.dofmap.index_map.size_local, dtype=np.int32)
        layout_dofs[space.dofmap.map()[inside]] = self._dofs[cells]
        return bind(self._form, integrals, space), layout_dofs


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


def _submesh(whole: mesh.Mesh, cells: np.ndarray) -> tuple[Any, np.ndarray]:
    """Return the submesh of some cells as a C++ object, and the number that each has there."""
    if whole.topology.cell_type in (mesh.CellType.prism, mesh.CellType.pyramid):
        # `create_submesh` fails on cells with facets of two shapes.
        nodes = whole.geometry.dofmaps[0][cells]
        geometry = whole.geometry
        submesh = _serial_mesh(whole, nodes, geometry.x[nodes, : geometry.dim])
        return cpp_object(submesh), np.argsort(submesh.topology.original_cell_index)
    submesh, cell_map = cpp.mesh.create_submesh(cpp_object(whole), whole.topology.dim, cells)[:2]
    return submesh, cell_map.sub_topology_to_topology(cells, True)


def _parcels(
    comm: Communicator, space: fem.FunctionSpace, form: Compiled, route: Route
) -> list[_Parcel]:
    """Return for each rank the local entities that touch its rows, with their cells."""
    domain = space.mesh
    dofmap = space.dofmap.list
    geometry = domain.geometry
    dimension = domain.geometry.dim
    bounds, dofs = route
    cell_numbers = global_numbers(domain.topology.index_map(domain.topology.dim))
    dof_numbers = global_numbers(space.dofmap.index_map)
    node_numbers = global_numbers(geometry.index_map())
    with comm.collective_errors():
        integrals = integrals_of(form)
    parcels = []
    for rank in range(comm.size):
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


def shifted_sum(
    fine: FineSystem, forms: list[Compiled], like: la.MatrixCSR, shift: fem.Constant
) -> Compiled | None:
    """Return one form for `shift` times the first plus the second, if there is one. Collective.

    Args:
        fine: The space.
        forms: The two forms.
        like: A matrix with the pattern of both, which is overwritten.
        shift: The factor.
    """
    m, a = (form.source for form in forms)
    if not isinstance(a, ufl.Form):
        return None
    both, *others = by_tags(
        [*(shift * self_contained(m)).integrals(), *self_contained(a).integrals()]
    )
    if others:  # the two use different tags or meshes
        return None
    total = fine.compiler.form(both)

    copies = perturbed_copies([*both.constants(), *both.coefficients()])

    def entries(form: Compiled) -> Reals:
        return fine.entries(like, with_data(form, copies))

    def apart() -> Reals:
        return copies[shift].value * entries(forms[0]) + entries(forms[1])

    return total if assemble_alike(fine.comm, apart, lambda: entries(total)) else None
