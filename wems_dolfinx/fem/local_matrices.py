"""Assembles what one rank's entities give to a matrix, for forms that our element loop cannot take.

The result has all local rows and columns, ghosts too, and is not summed over the ranks.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy.sparse import coo_array, csr_array, safely_cast_index_arrays

from ..linalg.arrays import Ints
from ..linalg.communicator import Communicator
from .dolfinx_internals import (
    Compiled,
    bind,
    cell_numbers,
    compacted,
    entities_of,
    find_map,
    is_foreign,
    keys_of,
    local_count,
    packed_integrals,
    serial_mesh,
    space_like,
)
from .species import unrolled

_FEW = 0.1  # entities for each cell of the mesh; all interior facets would be 1.5 or more


def local_part(form: fem.Form, constants: Any = None, coefficients: Any = None) -> csr_array:
    """Assemble by PETSc, whose blocks need not be square. Collective."""
    matrix = petsc.assemble_matrix(form, constants=constants, coeffs=coefficients, kind="is")
    matrix.assemble()
    local = matrix.getISLocalMat()
    rows = csr_array(local.getValuesCSR()[::-1], local.getSize())
    matrix.destroy()
    return local_columns(rows, form)


def local_columns(rows: csr_array, form: fem.Form) -> csr_array:
    """Return a copy of a form's local rows, without the empty columns of other ranks' dofs."""
    rows = rows[:, : _dof_count(form.function_spaces[1])]
    rows.indices, rows.indptr = safely_cast_index_arrays(rows)  # they may have 64 bits
    return rows


def _dof_count(space: Any) -> int:
    return local_count(space.dofmap.index_map) * space.dofmap.index_map_bs


def is_on_interface(comm: Communicator, form: fem.Form) -> bool:
    """Return whether a form couples submeshes of cells, over few interior facets. Collective."""
    if not isinstance(form, Compiled) or not is_foreign(form):
        return False
    topology = form.mesh.topology
    parts = [space.mesh for space in form.function_spaces]
    is_linked = all(find_map(part, form.mesh, form.entity_maps) for part in parts)
    has_cells = all(part.topology.dim == topology.dim for part in parts)
    if not (is_linked and has_cells and fem.IntegralType.interior_facet in form.integral_types):
        return False
    count = sum(len(entities_of(form, *key)) for key in keys_of(form))
    return comm.sum(count) < _FEW * topology.index_map(topology.dim).size_global


def interface_matrix(form: Compiled, like: mesh.Mesh) -> csr_array:
    """Assemble a form that `is_on_interface`, on a mesh of only the cells beside its facets.

    On the whole mesh, DOLFINx would first find out how all facets and edges are turned. In 3-D that
    takes as long as the rest of a solve. `like` is any mesh with the same kind of cells.
    """
    shape = tuple(map(_dof_count, form.function_spaces))
    integrals = list(packed_integrals(form).values())
    geometry = form.mesh.geometry
    nodes = geometry.dofmaps[0]
    cells = compacted(np.concatenate([each.cells.ravel() for each in integrals]), len(nodes))[0]
    if not len(cells):
        return csr_array(shape)
    corners = form.mesh.topology.connectivity(like.topology.dim, 0).array.reshape(len(nodes), -1)
    strip = serial_mesh(like, nodes[cells], geometry.x, corners[cells])
    spaces = [space_like(each.element, strip) for each in form.function_spaces]
    part = bind(
        form, [each.moved(np.searchsorted(cells, each.cells)) for each in integrals], *spaces
    )
    matrix = local_part(part.form, part.constants, part.coefficients).tocoo()
    rows, columns = (
        _own_dofs(small, own, cell_numbers(form.mesh, own.mesh, form.entity_maps)[cells])[dofs]
        for small, own, dofs in zip(spaces, form.function_spaces, matrix.coords, strict=True)
    )
    kept = (rows >= 0) & (columns >= 0)
    return coo_array((matrix.data[kept], (rows[kept], columns[kept])), shape).tocsr()


def _own_dofs(small: Any, own: Any, cells: Ints) -> Ints:
    """Return for each dof of a strip that of a submesh, or -1. `cells` does the same for cells."""
    theirs, ours = (each.dofmap for each in (small, own))
    dofs = np.full(_dof_count(small), -1, np.int32)
    dofs[unrolled(theirs.map()[cells >= 0], theirs.bs)] = unrolled(
        ours.map()[cells[cells >= 0]], ours.bs
    )
    return dofs
