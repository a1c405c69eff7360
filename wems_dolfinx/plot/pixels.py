"""Samples functions on planes of pixels. Each rank does its own cells, so none holds the mesh."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pyvista
from dolfinx import fem
from dolfinx.plot import vtk_mesh

from ..linalg.arrays import Block, Reals
from ..linalg.communicator import Communicator

_SIDE = 520  # pixels along the longest side of a square domain
_CUT = 0.3125  # a slice lies off the middle, where symmetric solutions are often bland
_LINEAR_CELLS = {"triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}


class Box(NamedTuple):
    """The corners of a domain's bounding box, with three coordinates each."""

    low: Reals
    high: Reals

    @property
    def size(self) -> float:
        """The length of the longest side."""
        return float((self.high - self.low).max())

    @property
    def extent(self) -> Reals:
        """The sides, as fractions of the longest."""
        return (self.high - self.low) / self.size

    @property
    def is_wide(self) -> bool:
        """Whether pictures of it are better stacked than set side by side."""
        return bool(self.extent[2] == 0 and self.extent[1] < 0.6)


class Pixels:
    """The planes through a space's domain: one in 2-D, and three in 3-D. Collective.

    Attributes:
        box: The bounding box.
        planes: For each normal axis, pixels in the box after it is moved to 0 and scaled to size 1.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._comm = comm = Communicator.of(space.mesh.comm)
        if not space.element.interpolation_ident:  # its dofs are no point values
            space = fem.functionspace(space.mesh, ("Lagrange", space.ufl_element().degree))
        if space.ufl_element().degree == 0:
            space = fem.functionspace(space.mesh, ("DG", 1))
        self._space = space
        self._piece = None
        points = space.tabulate_dof_coordinates()
        low, high = (sign * comm.max((sign * points).max(0, initial=-np.inf)) for sign in (-1, 1))
        self.box = box = Box(low, high)
        topology = space.mesh.topology
        with comm.collective_errors():
            if topology.index_map(topology.dim).size_local:
                cells, kinds, _ = vtk_mesh(space)
                if space.ufl_element().degree == 1:
                    kinds = np.full(len(kinds), _LINEAR_CELLS[topology.cell_name()], np.uint8)
                # VTK's tolerances are absolute.
                self._piece = pyvista.UnstructuredGrid(cells, kinds, (points - low) / box.size)
        solid = space.mesh.geometry.dim == 3
        side = _SIDE // 2 if solid else 2 * _SIDE if box.is_wide else _SIDE
        self.planes = {
            axis: _plane(box.extent, side, axis) for axis in (0, 1, 2)[2 * (not solid) :]
        }

    def values(self, functions: list[fem.Function]) -> list[list[Reals]]:
        """Return for each function and each plane the values at its pixels, NaN outside."""
        for j, function in enumerate(functions):
            if function.function_space != self._space:
                source = function
                function = fem.Function(self._space)
                function.interpolate(source)
            if self._piece is not None:
                self._piece.point_data[str(j)] = function.x.array.copy()
        blocks = [self._sampled(plane, len(functions)) for plane in self.planes.values()]
        return [list(rows) for rows in zip(*blocks, strict=True)]

    def _sampled(self, plane: pyvista.ImageData, count: int) -> Block:
        values: Block = np.full((count, plane.n_points), -np.inf)
        with self._comm.collective_errors():
            if self._piece is not None:
                found = plane.sample(self._piece)
                inside = found["vtkValidPointMask"] == 1
                values[:, inside] = [found[str(j)][inside] for j in range(count)]
        values = self._comm.max(values)
        return np.where(np.isinf(values), np.nan, values)


def _plane(extent: Reals, side: int, normal: int) -> pyvista.ImageData:
    counts = np.maximum(np.rint(side * extent), 2).astype(int)
    spacing = extent / counts
    origin = spacing * (0.4817, 0.5239, 0.5)  # VTK can miss a point that lies on a diagonal
    counts[normal] = 1
    spacing[normal] = 1.0
    origin[normal] = _CUT * extent[normal]
    return pyvista.ImageData(dimensions=counts, spacing=spacing, origin=origin)
