"""Describes the dofs of a function space for the solver: place, point, field, Dirichlet or not."""

from __future__ import annotations

import basix.ufl
import numpy as np
from dolfinx import fem, la

from ..geometry.dofs import Dofs
from ..kernels.arrays import Block, ConstInts, ConstReals
from ..kernels.jit import kernel
from ..kernels.pointers import at
from .system import FineSystem


def describe_dofs(fine: FineSystem) -> Dofs:
    """Return the owned dofs of a scalar Lagrange space, as they are now. Collective."""
    space = fine.space
    if space.element.interpolation_ident and _dofs_are_nodes(space, fine.nodes):
        # Tabulated coordinates have rounding errors, which would show in `report.coarse_lines`.
        points = np.empty((fine.dof_count, space.mesh.geometry.dim))
        _copy_points(
            space.mesh.geometry.x.ravel(), fine.nodes.ravel(), space.dofmap.list.ravel(), points
        )
    else:
        points = dof_points(space)
    points = np.ascontiguousarray(points[: fine.owned_count])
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


def _dofs_are_nodes(space: fem.FunctionSpace, nodes: np.ndarray) -> bool:
    corners = len(basix.geometry(space.ufl_element().cell_type))
    layouts = space.dofmap.dof_layout, space.mesh.geometry.cmaps[0].create_dof_layout()
    return space.dofmap.list.shape[1] == nodes.shape[1] == corners and all(
        layouts[0].entity_dofs(0, j) == layouts[1].entity_dofs(0, j) for j in range(corners)
    )


@kernel
def _copy_points(x: ConstReals, nodes: ConstInts, dofs: ConstInts, points: Block) -> None:
    d = points.shape[1]
    for j in range(len(dofs)):
        source = at(x, 3 * nodes[j])
        target = at(points, d * dofs[j])
        for axis in (0, d // 2, d - 1):  # every axis, in a loop of fixed length
            target[axis] = source[axis]
