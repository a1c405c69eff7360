"""The paper's examples, on a unit square or cube with a source of 1 and zero boundary values."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import cos, pi, sin

from ..fem.validation import check_count
from ..forms import convection_diffusion
from ..steady import MultiscaleProblem


def unit_box(
    dimension: int, cells: int, comm: MPI.Intracomm = MPI.COMM_WORLD
) -> tuple[fem.FunctionSpace, list[fem.DirichletBC]]:
    """Return the Q1 space on the unit square or cube, and zero Dirichlet data for it.

    Example:
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> V.dofmap.index_map.size_global
        1089
    """
    if dimension not in (2, 3):
        raise ValueError(f"`dimension` is {dimension!r}; use 2 or 3.")
    check_count("cells", cells)
    if cells < 1:
        raise ValueError("`cells` is 0; a mesh needs at least 1.")
    if dimension == 2:
        domain = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(comm, cells, cells, cells, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1))
    boundary = fem.locate_dofs_geometrical(
        V, lambda x: (abs(x[:dimension] - 0.5) > 0.5 - 1e-9).any(0)
    )
    return V, [fem.dirichletbc(0.0, boundary, V)]


@dataclass(frozen=True)
class Example:
    """One example: a source of 1 on a `unit_box`.

    `EXAMPLES` holds the paper's under the names 1a, 1b, 2, 3, 4a, 4b and 5a to 5d.

    Attributes:
        dimension: 2 or 3.
        epsilon: The size of the diffusion.
        velocity: Maps the spatial coordinate to a UFL vector.
        speed: What the paper takes as `|b|` in its Peclet numbers: sqrt(2) times the largest
            component.
        period: The period of the diffusion's oscillation along x, if it has one.

    Example:
        >>> from wems_dolfinx import paper
        >>> example = paper.EXAMPLES["3"]
        >>> V, bcs = paper.unit_box(example.dimension, 32)
        >>> a, L = example.forms(V)
        >>> round(example.peclet(coarse=8))
        50
    """

    dimension: int
    epsilon: float
    velocity: Callable[[Any], Any]
    speed: float
    period: float | None = None

    @property
    def fine(self) -> int:
        """The fine cells along an axis."""
        return 1024 if self.dimension == 2 else 64

    def peclet(self, coarse: int) -> float:
        """Return the paper's mesh Peclet number."""
        return math.sqrt(self.dimension) / coarse * self.speed / self.epsilon

    def coefficients(self, V: fem.FunctionSpace) -> dict[str, Any]:
        """Return the keyword arguments of `convection_diffusion` and of the baselines."""
        x = ufl.SpatialCoordinate(V.mesh)
        diffusion = fem.Constant(V.mesh, self.epsilon)
        if self.period is not None:
            diffusion *= 1 + 0.5 * cos(2 * pi * x[0] / self.period)
        return {"diffusion": diffusion, "velocity": self.velocity(x), "source": 1.0}

    def forms(self, V: fem.FunctionSpace) -> tuple[ufl.Form, ufl.Form]:
        """Return the Galerkin forms."""
        return convection_diffusion(V, **self.coefficients(V), stabilization=None)


def _cellular(beta: float, k: float, x: Any) -> Any:
    s = k * pi * x[0]
    t = k * pi * x[1]
    return beta * ufl.as_vector([sin(s) * cos(t), -cos(s) * sin(t)])


def _eddies(x: Any) -> Any:
    g = sin(5 * pi * x[0]) * sin(6 * pi * x[1]) / (60 * pi) + (x[0] + x[1]) / 200
    return ufl.as_vector([-g.dx(1), g.dx(0)])


def _cells_3d(beta: float, k: float, x: Any) -> Any:
    g = [
        beta * k * cos(k * x[i]) * sin(k * x[(i + 1) % 3]) * sin(k * x[(i + 2) % 3])
        for i in range(3)
    ]
    return ufl.as_vector([g[1] - g[2], g[2] - g[0], g[0] - g[1]])


def _example5(beta: float, k: float) -> Example:
    return Example(3, 1 / 16, partial(_cells_3d, beta, k), math.sqrt(2) * beta * k)


_ROOT2 = math.sqrt(2)
EXAMPLES = {
    "1a": Example(2, 1e-2, partial(_cellular, 2, 24), 2 * _ROOT2),
    "1b": Example(2, 1e-2, partial(_cellular, 8, 48), 8 * _ROOT2),
    "2": Example(2, 1e-3, _eddies, 0.105 * _ROOT2),
    "3": Example(2, 1.0, lambda x: ufl.as_vector([200 * sin(48 * pi * x[1]), 0]), 200 * _ROOT2),
    "4a": Example(2, 1 / 128, lambda x: ufl.as_vector([1.0, 1.0]), _ROOT2, 1.0),
    "4b": Example(2, 1 / 128, lambda x: ufl.as_vector([1.0, 1.0]), _ROOT2, 1 / 64),
    "5a": _example5(1, 4 * pi),
    "5b": _example5(1, 8 * pi),
    "5c": _example5(4, 4 * pi),
    "5d": _example5(4, 8 * pi),
}


def basis_functions(example: Example, coarse: int, level: int) -> dict[str, fem.Function]:
    """Return the basis functions of the neighborhood around (0.5, 0.5), by title. Collective.

    Each is the coarse hat times the local solution for one trace. They live on a mesh of that
    neighborhood alone, whose cells are those of `example.fine`.

    Args:
        example: One of the 2-D examples.
        coarse: The coarse cells along an axis of the unit square.
        level: The level of the traces.

    Example:
        >>> from wems_dolfinx import paper
        >>> len(paper.basis_functions(paper.EXAMPLES["3"], coarse=64, level=1))
        8
    """
    if example.dimension != 2:
        raise ValueError("`basis_functions` needs one of the 2-D examples.")
    if not 1 <= coarse <= example.fine >> max(level, 1):
        raise ValueError(f"`coarse` {coarse} and `level` {level} do not fit {example.fine} cells.")
    V, bcs = unit_box(2, 2 * example.fine // coarse)
    V.mesh.geometry.x[:, :2] = 0.5 + (2 * V.mesh.geometry.x[:, :2] - 1) / coarse
    problem = MultiscaleProblem(*example.forms(V), bcs=bcs, coarse=2, level=level, variant="paper")
    model = problem.reduced_model(orthonormal=False)
    nodes = np.vstack(V.mesh.comm.allgather(model.nodes))
    functions = {}
    for j, column in enumerate(np.flatnonzero((np.abs(nodes - 0.5) < 0.5 / coarse).all(axis=1))):
        functions[f"basis function {j + 1}"] = function = fem.Function(V)
        model.basis.getColumnVector(column, function.x.petsc_vec)
        function.x.scatter_forward()
    return functions
