"""Where the dofs of a space lie."""

from __future__ import annotations

import basix.ufl
import numpy as np
from dolfinx import fem, la

from ..kernels.arrays import Block, ConstInts, ConstReals
from ..kernels.jit import kernel
from ..kernels.pointers import at


def dof_points(space: fem.FunctionSpace, nodes: np.ndarray | None = None) -> np.ndarray:
    """Return the coordinates of the dofs, ghosts too; faster given the cells' nodes. Collective."""
    domain, element = space.mesh, space.ufl_element()
    if space.element.interpolation_ident:
        if nodes is None or not _dofs_are_nodes(space, nodes):
            return space.tabulate_dof_coordinates()[:, : domain.geometry.dim]
        dofs, index_map = space.dofmap.list, space.dofmap.index_map
        points = np.empty((index_map.size_local + index_map.num_ghosts, domain.geometry.dim))
        _copy_points(domain.geometry.x.ravel(), nodes.ravel(), dofs.ravel(), points)
        return points
    # The dofs of a Bernstein space are no point values. They belong to an even lattice.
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
        source, target = at(x, 3 * nodes[j]), at(points, d * dofs[j])
        for axis in (0, d // 2, d - 1):  # every axis, in a loop of fixed length
            target[axis] = source[axis]
