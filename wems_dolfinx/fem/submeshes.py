"""Assembles a form on the DOLFINx submesh of each coarse neighborhood.

A neighborhood's cells may lie on several ranks. So the cells that a rank needs are first brought to
it, as one serial mesh, from which the submeshes are cut.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from scipy.sparse import csc_array, csr_array

from ..linalg.arrays import Block, Ints, Reals, joined, touching
from ..linalg.communicator import Communicator
from ..linalg.jit import kernel
from ..linalg.layout import Layout, Route
from .assembly import global_numbers, zero_rows
from .dofs import dof_points
from .dolfinx_internals import (
    Compiled,
    Integral,
    bind,
    compacted,
    cpp_object,
    integrals_of,
    serial_mesh,
    space_like,
    submesh_of,
    with_data,
)
from .element_loop import add_integrals, has_simple_integrals
from .rewriting import assemble_alike, by_tags, perturbed_copies, self_contained
from .system import FineSystem


class _Parcel(NamedTuple):
    """Cells on their way to another rank. All numbers are global, but for the rows of `x`."""

    cells: np.ndarray
    dofs: np.ndarray
    nodes: np.ndarray
    node_numbers: np.ndarray
    x: np.ndarray
    integrals: list[Integral]


class _Submesh(NamedTuple):
    """A submesh and its space as arrays only: meshes hold communicators, which are scarce."""

    x: np.ndarray
    nodes: np.ndarray  # of each cell
    cell_dofs: np.ndarray
    layout_dofs: Ints  # the layout's number of each dof


class Submeshes:
    """The cells of a form's integrals that touch the rows of a layout. Construction is collective.

    Args:
        form: A linear or bilinear form, with its present values.
        layout: This rank's rows.
        route: Gives, for the coordinates of the local dofs, the dofs that each rank needs.
        like: The submeshes of another form. With the same cells, the two share their meshes.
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
        self._is_simple = has_simple_integrals(form)
        self._place = np.full(layout.dof_count + 1, -1, np.int32)
        parcels = layout.comm.alltoall(_parcels(layout.comm, space, form, route(dof_points(space))))
        numbers, first = np.unique(np.concatenate([p.cells for p in parcels]), return_index=True)
        self._numbers: np.ndarray = numbers
        self._mesh: Any = None
        self._dofs = np.empty((0, 0), np.int32)
        self._kept: dict[bytes, _Submesh] = {}  # by the cells
        self._integrals: list[Integral] = []
        self._touching: list[csr_array] = []
        if not len(numbers):
            return
        if like is not None and np.array_equal(like._numbers, numbers):
            self._mesh = like._mesh
            self._dofs = like._dofs
            self._kept = like._kept
        else:
            self._mesh = _merged_mesh(space.mesh, parcels, first)
            self._dofs = layout.numbering.find(np.vstack([p.dofs for p in parcels])[first])
        for parts in zip(*(parcel.integrals for parcel in parcels), strict=True):
            parts = tuple(part for part in parts if len(part.entities)) or parts[:1]
            integral = Integral(
                np.concatenate([part.entities for part in parts]),
                np.concatenate([part.coefficients for part in parts]),
            )
            integral = integral.moved(np.searchsorted(numbers, integral.cells))
            dofs = self._dofs.take(integral.cells, axis=0)
            starts = np.arange(len(dofs) + 1, dtype=np.int32) * dofs.shape[1] * dofs.shape[2]
            rows = np.where(dofs < 0, layout.dof_count, dofs).astype(np.int32).ravel()
            pattern = np.ones(len(rows), np.bool_), rows, starts
            self._integrals.append(integral)
            self._touching.append(csc_array(pattern, (layout.dof_count + 1, len(dofs))).tocsr())

    def matrix(self, unknowns: Ints, interface: Ints, keep: bool) -> csr_array | None:
        """Assemble a bilinear form on the submesh of the cells around some dofs of the layout.

        Return the rows of the `unknowns`, or None if one has no integral. Their columns count the
        unknowns and then the `interface`. With `keep`, linear forms can use the same submesh.
        """
        cells, integrals = self._around(unknowns)
        if not len(cells):
            return None
        space, submesh = self._submesh(cells)
        places = self._places(np.append(unknowns, interface), submesh)
        count = len(unknowns)
        shape = count, count + len(interface)
        assert places.min() >= 0
        if np.count_nonzero(places < count) < count:
            return None
        if keep:
            self._kept[cells.tobytes()] = submesh
        if self._is_simple:
            dofs = places.take(submesh.cell_dofs)
            rows = zero_rows(dofs, range(count), shape[1])
            add_integrals(self._form, integrals, submesh.x, submesh.nodes, dofs, rows)
            return csr_array((rows.values, rows.columns, rows.starts.astype(np.int32)), shape)
        a = bind(self._form, integrals, space, space)
        whole = fem.assemble_matrix(a.form, None, 1.0, a.constants, a.coefficients)
        own = whole.to_scipy()[np.argsort(places)[:count]]
        return csr_array((own.data, places[own.indices], own.indptr), shape)

    def vector(self, unknowns: Ints) -> Reals:
        """Assemble a linear form at some dofs of the layout, on the submesh of their cells."""
        vector = np.zeros(len(unknowns))
        cells, integrals = self._around(unknowns)
        if not len(cells):
            return vector
        if self._is_simple:
            submesh = self._kept.get(cells.tobytes()) or self._submesh(cells)[1]
            dofs = self._places(unknowns, submesh).take(submesh.cell_dofs)
            add_integrals(self._form, integrals, submesh.x, submesh.nodes, dofs, vector)
            return vector
        space, submesh = self._submesh(cells)
        L = bind(self._form, integrals, space)
        whole = fem.assemble_vector(L.form, L.constants, L.coefficients).array
        places = self._places(unknowns, submesh)
        vector[places[places >= 0]] = whole[places >= 0]
        return vector

    def _around(self, unknowns: Ints) -> tuple[Ints, list[Integral]]:
        """Return the cells of the submesh around some dofs, and the integrals on it."""
        integrals = [
            each.select(_columns_of(at.indptr, at.indices, unknowns, at.shape[1]))
            for each, at in zip(self._integrals, self._touching, strict=True)
        ]
        cells = _distinct(joined([each.cells.ravel() for each in integrals], np.int32))
        return cells, [each.moved(np.searchsorted(cells, each.cells)) for each in integrals]

    def _submesh(self, cells: Ints) -> tuple[Any, _Submesh]:
        """Build the submesh of some cells. Return the C++ space on it, and its arrays."""
        whole = self._mesh
        if whole.topology.cell_type in (mesh.CellType.prism, mesh.CellType.pyramid):
            # `create_submesh` fails on cells with facets of two shapes.
            geometry = whole.geometry
            submesh = serial_mesh(self._space.mesh, geometry.dofmaps[0][cells], geometry.x)
        else:
            submesh = submesh_of(whole, cells)
        space = space_like(cpp_object(self._space).element, submesh)
        dofs = space.dofmap.map().copy()
        layout_dofs = np.empty(space.dofmap.index_map.size_local, dtype=np.int32)
        layout_dofs[dofs] = self._dofs.take(cells, axis=0)
        geometry = submesh.geometry
        return space, _Submesh(geometry.x.copy(), geometry.dofmaps[0].copy(), dofs, layout_dofs)

    def _places(self, dofs: Ints, submesh: _Submesh) -> Ints:
        """Return the place in `dofs` of each dof of a submesh, or -1."""
        self._place[dofs] = np.arange(len(dofs))
        places = self._place[submesh.layout_dofs]
        self._place[dofs] = -1
        return places


def _distinct(numbers: np.ndarray) -> np.ndarray:
    """Return `np.unique(numbers)`, whose hash table is several times slower than sorting."""
    numbers = np.sort(numbers, axis=None)
    return np.append(numbers[:1], numbers[1:][numbers[1:] != numbers[:-1]])


@kernel
def _columns_of(starts: Ints, columns: Ints, rows: Ints, count: int) -> Ints:
    """Return the distinct columns in some rows of a pattern that has `count` columns."""
    seen = np.zeros(count, np.bool_)
    found = np.empty(count + 1, np.int32)
    total = 0
    for row in rows:
        for e in range(starts[row], starts[row + 1]):
            found[total] = columns[e]
            total += not seen[columns[e]]
            seen[columns[e]] = True
    return found[:total].copy()


def _merged_mesh(like: mesh.Mesh, parcels: list[_Parcel], cells: np.ndarray) -> Any:
    """Return the serial C++ mesh of some of the parcels' cells, which are counted in turn."""
    numbers = np.concatenate([p.node_numbers for p in parcels])
    _, first, merged = np.unique(numbers, return_index=True, return_inverse=True)
    own = np.split(merged, np.cumsum([len(p.x) for p in parcels]))[:-1]
    nodes = np.vstack([each[p.nodes] for each, p in zip(own, parcels, strict=True)])
    return serial_mesh(like, nodes[cells], np.vstack([p.x for p in parcels])[first])


def _parcels(
    comm: Communicator, space: fem.FunctionSpace, form: Compiled, route: Route
) -> list[_Parcel]:
    """Return for each rank the local entities that touch its rows, with their cells."""
    domain = space.mesh
    dofmap = space.dofmap.list
    geometry = domain.geometry
    bounds, dofs = route
    cell_numbers = global_numbers(domain.topology.index_map(domain.topology.dim))
    dof_numbers = global_numbers(space.dofmap.index_map)
    node_numbers = global_numbers(geometry.index_map())
    cell_nodes = geometry.dofmaps[0]
    with comm.collective_errors():
        integrals = integrals_of(form)
    parcels = []
    for rank in range(comm.size):
        is_row = np.zeros(len(dof_numbers), dtype=np.bool_)
        is_row[dofs[bounds[rank] : bounds[rank + 1]]] = True
        wanted = touching(dofmap, is_row) if is_row.any() else np.zeros(len(dofmap), np.bool_)
        parts = [integral.select(touching(integral.cells, wanted)) for integral in integrals]
        cells = _distinct(joined([part.cells.ravel() for part in parts], np.int32))
        used, nodes = compacted(cell_nodes[cells], len(node_numbers))
        parcels.append(
            _Parcel(
                cell_numbers[cells],
                dof_numbers[dofmap[cells]],
                nodes,
                node_numbers[used],
                geometry.x[used],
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
