"""Describes the dofs of a function space for the solver: place, point, field, Dirichlet or not."""

from __future__ import annotations

import basix.ufl
import numpy as np
from dolfinx import fem, la

from ..geometry.dofs import Dofs
from ..kernels.arrays import Block
from .system import FineSystem


def describe_dofs(fine: FineSystem) -> Dofs:
    """Return the owned dofs of a scalar Lagrange space, as they are now. Collective."""
    points = np.ascontiguousarray(dof_points(fine.space)[: fine.owned_count])
    fields = np.zeros(len(points), dtype=np.int32)
    return Dofs(fine.comm, points, points, fields, fine.dirichlet.flags)


def dof_points(space: fem.FunctionSpace) -> Block:
    """Return the coordinates of the dofs, ghosts too. Collective."""
    domain = space.mesh
    if space.element.interpolation_ident:
        return space.tabulate_dof_coordinates()[:, : domain.geometry.dim]
    # The dofs of a Bernstein space are no point values. They belong to an even lattice.
    element = space.ufl_element()
    even = basix.LagrangeVariant.equispaced
    lattice = fem.functionspace(
        domain, basix.ufl.element("P", element.cell_type, element.degree, even)
    )
    vector = la.vector(space.dofmap.index_map, 3)
    values = vector.array.reshape(-1, 3)
    values[space.dofmap.list] = lattice.tabulate_dof_coordinates()[lattice.dofmap.list]
    vector.scatter_forward()
    return values[:, : domain.geometry.dim].copy()
