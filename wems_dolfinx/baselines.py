"""Methods to compare with: the fine solve, and coarse Q1 finite elements, SUPG and Stab-MsFEM.

Each coarse method is a Galerkin projection of the fine forms onto coarse functions that are written
in the fine space. So the fine mesh supplies a quadrature that resolves the coefficients, and the
result can be compared with fine solutions. On a grid that follows a mesh of rectangles or boxes,
these are the textbook methods. On other meshes the coarse hats are interpolated, and a node whose
hat reaches a Dirichlet dof takes the value of the nearest one.

The coarse methods take the arguments of `convection_diffusion`, and take `bcs` and `coarse` as
`MultiscaleProblem` does. All calls are collective, and return a function on the fine space.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from scipy.sparse import csr_array

from .fem.compiler import load_kernels
from .fem.dofs import dof_points
from .fem.system import FineSystem
from .forms import coefficient, convection_diffusion, transport
from .linalg.arrays import Block, Table
from .linalg.redistribution import Rows
from .multiscale.coarse_grid import Coarse
from .multiscale.coarse_solver import CoarseSolver, petsc_matrix
from .multiscale.grid_choice import place_grid
from .multiscale.settings import Settings

__all__ = ["coarse_fem", "coarse_supg", "fine_solution", "stab_msfem"]

Conditions = Sequence[fem.DirichletBC] | None
_MUMPS: dict[str, Any] = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 60,
    "ksp_error_if_not_converged": True,
}
# On a cube of 64^3 cells this takes seconds, and MUMPS most of a minute.
_BICGSTAB: dict[str, Any] = {
    "ksp_type": "bcgs",
    "pc_type": "bjacobi",
    "ksp_pc_side": "right",
    "ksp_rtol": 1e-9,
    "ksp_max_it": 2000,
}


def coarse_fem(
    V: fem.FunctionSpace,
    *,
    diffusion: Any,
    velocity: Any,
    source: Any,
    reaction: Any = 0,
    bcs: Conditions,
    coarse: Coarse,
) -> fem.Function:
    """Return the Galerkin solution with the multilinear hats of the coarse grid.

    Example:
        >>> from wems_dolfinx import baselines, paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> u = baselines.coarse_fem(V, diffusion=0.1, velocity=(1, 1), source=1, bcs=bcs, coarse=4)
    """
    return _Baseline(V, (diffusion, velocity, source, reaction), bcs, coarse).solve()


def coarse_supg(
    V: fem.FunctionSpace,
    *,
    diffusion: Any,
    velocity: Any,
    source: Any,
    reaction: Any = 0,
    bcs: Conditions,
    coarse: Coarse,
) -> fem.Function:
    """Return the SUPG solution on the coarse grid, with the parameter of Fu, Chung and Li.

    Example:
        >>> from wems_dolfinx import baselines, paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> u = baselines.coarse_supg(V, diffusion=1, velocity=(1, 1), source=1, bcs=bcs, coarse=4)
    """
    return _Baseline(V, (diffusion, velocity, source, reaction), bcs, coarse).solve(upwind=True)


def stab_msfem(
    V: fem.FunctionSpace,
    *,
    diffusion: Any,
    velocity: Any,
    source: Any,
    reaction: Any = 0,
    bcs: Conditions,
    coarse: Coarse,
) -> fem.Function:
    """Return the coarse SUPG solution with hats that solve the diffusion equation in each cell.

    Example:
        >>> from wems_dolfinx import baselines, paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> u = baselines.stab_msfem(V, diffusion=0.1, velocity=(1, 1), source=1, bcs=bcs, coarse=4)
    """
    baseline = _Baseline(V, (diffusion, velocity, source, reaction), bcs, coarse)
    return baseline.solve(upwind=True, harmonic=True)


class _Baseline:
    def __init__(self, V: fem.FunctionSpace, data: tuple, bcs: Conditions, coarse: Coarse) -> None:
        named = dict(zip(("diffusion", "velocity", "source", "reaction"), data, strict=True))
        self.a, self.L = convection_diffusion(V, **named, stabilization=None)
        self.diffusion, self.velocity = transport(V, *data[:2])
        self.source, self.reaction = (
            coefficient(V, k, named[k], [()]) for k in ("source", "reaction")
        )
        self.fine = FineSystem(V, bcs)
        self.comm = self.fine.comm
        self.compiler = self.fine.compiler
        load_kernels(self.comm)
        points = dof_points(V)
        self.grid = place_grid(self.fine, coarse, points[: self.fine.owned_count])
        self.positions = self.grid.positions(points)
        self.u = ufl.TrialFunction(V)
        self.v = ufl.TestFunction(V)
        self.dx = ufl.dx(V.mesh, degree=2 * V.ufl_element().degree + 1)

    def solve(self, upwind: bool = False, harmonic: bool = False) -> fem.Function:
        fine = self.fine
        a = self.a
        L = self.L
        if upwind:
            along = self._parameter() * ufl.dot(self.velocity, ufl.grad(self.v))
            a += (
                (ufl.dot(self.velocity, ufl.grad(self.u)) + self.reaction * self.u)
                * along
                * self.dx
            )
            L += self.source * along * self.dx
        nodes, hats = self._hats()
        basis = self._harmonic(hats) if harmonic else hats
        known, values = self._dirichlet_nodes(nodes, hats)
        u = (basis * values[nodes]).sum(axis=1)
        u[fine.dirichlet.flags] = fine.dirichlet_values()

        used = np.zeros(len(known), dtype=np.int64)
        used[nodes[hats > 0]] = 1
        free = (self.comm.max(used) > 0) & ~known
        if free.any():
            rows, corners = np.nonzero(free[nodes] & (hats > 0))
            places = rows, (np.cumsum(free) - 1)[nodes[rows, corners]]
            table = csr_array((basis[rows, corners], places), shape=(fine.owned_count, free.sum()))
            u += self._galerkin(a, L, table, u)
        return fine.store(u, fem.Function(fine.space, name="u"))

    def _hats(self) -> tuple[Table, Block]:
        """Return the nodes over each owned dof and their hats, by the parity of the node."""
        positions = self.positions[: self.fine.owned_count]
        grid = self.grid
        cell = np.minimum(positions.astype(np.int64), np.array(grid.cells) - 1)
        nodes = []
        hats = []
        for parity in grid.corners:
            node = cell + (cell + parity) % 2
            nodes.append(np.ravel_multi_index(tuple(node.T), grid.nodes))
            hats.append((1 - np.abs(positions - node)).prod(axis=1))
        return np.column_stack(nodes), np.column_stack(hats)

    def _dirichlet_nodes(self, nodes: Table, hats: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return which nodes have Dirichlet data, and the data where each hat is largest."""
        nodes = nodes[self.fine.dirichlet.flags]
        hats = hats[self.fine.dirichlet.flags]
        largest = np.zeros(math.prod(self.grid.nodes))
        np.maximum.at(largest, nodes, hats)
        largest = self.comm.max(largest)
        dofs, corners = np.nonzero((hats > 0) & (hats >= (1 - 1e-9) * largest[nodes]))
        weights = self.fine.dirichlet_values()[dofs], np.ones(len(dofs))
        sums = [np.bincount(nodes[dofs, corners], w, len(largest)) for w in weights]
        total, count = self.comm.sum(np.array(sums, dtype=np.float64))
        return count > 0, total / np.maximum(count, 1)

    def _parameter(self) -> fem.Function:
        """Return H^2 / (2 sqrt(2) max(12 eps / sqrt(2), H |b|)), constant on each coarse cell."""
        domain = self.fine.space.mesh
        grid = self.grid
        dofmap = self.fine.space.dofmap.list
        middle = self.positions[dofmap].mean(axis=1)
        index = np.minimum(middle.astype(np.int64), np.array(grid.cells) - 1).T
        cell = np.ravel_multi_index(tuple(index), grid.cells)
        count = math.prod(grid.cells)
        scalar = (
            ufl.tr(self.diffusion) / grid.dimension if self.diffusion.ufl_shape else self.diffusion
        )
        data = ufl.as_vector([ufl.sqrt(ufl.dot(self.velocity, self.velocity)), scalar])
        midpoint = basix.geometry(domain.basix_cell()).mean(axis=0, keepdims=True)
        cells = np.arange(len(dofmap), dtype=np.int32)
        expression = self.compiler.expression(data, midpoint)
        speeds, diffusions = expression.eval(domain, cells).reshape(len(cells), 2).T
        speed = np.zeros(count)
        np.maximum.at(speed, cell, speeds)
        owned = slice(domain.topology.index_map(domain.topology.dim).size_local)
        sums = [np.bincount(cell[owned], w, count) for w in (diffusions[owned], None)]
        total, number = self.comm.sum(np.array(sums, dtype=np.float64))[:, cell]
        H = np.sqrt(sum(np.diff(lines)[i] ** 2 for lines, i in zip(grid.lines, index, strict=True)))
        bound = np.maximum(12 / math.sqrt(2) * total / number, H * self.comm.max(speed)[cell])
        parameter = fem.Function(fem.functionspace(domain, ("DG", 0)))
        parameter.x.array[parameter.function_space.dofmap.list[:, 0]] = H**2 / (
            2 * math.sqrt(2) * bound
        )
        return parameter

    def _harmonic(self, hats: Block) -> Block:
        """Extend the hats from the grid lines into the cells, for all cells in one system."""
        fine = self.fine
        corners = self.positions[self.fine.space.dofmap.list]
        cut = (np.ceil(corners.max(axis=1)) - np.floor(corners.min(axis=1)) > 1).any(axis=1)
        given = fine.dofs_of(cut, []) | (self.positions % 1 == 0).any(axis=1)
        given = given[: fine.owned_count] | fine.dirichlet.flags
        form = ufl.inner(self.diffusion * ufl.grad(self.u), ufl.grad(self.v)) * self.dx
        matrix = self._matrix(form)
        matrix.zeroRows(np.flatnonzero(given).astype(PETSc.IntType) + matrix.owner_range[0])
        return self._solved(matrix, hats * given[:, None])

    def _matrix(self, form: ufl.Form) -> PETSc.Mat:
        return petsc_matrix(self.comm, self.fine.matrices([self.compiler.form(form)])[0])

    def _galerkin(
        self, a: ufl.Form, L: ufl.Form, table: csr_array, known: np.ndarray
    ) -> np.ndarray:
        rows = Rows(table.indptr, table.indices, table.data)
        matrix = self._matrix(a)
        basis = petsc_matrix(self.comm, rows, (PETSc.DECIDE, table.shape[1]))
        weights, u = basis.createVecs()
        u.array[:] = known
        residual = u.duplicate()
        matrix.mult(u, residual)
        residual.array[:] = self.fine.vector(self.compiler.form(L))[:, 0] - residual.array
        basis.multTranspose(residual, weights)
        weights.array[:] = self._solved(matrix.ptap(basis), weights.array[:, None])[:, 0]
        basis.mult(weights, u)
        return u.array.copy()

    def _solved(self, matrix: PETSc.Mat, loads: Block) -> Block:
        scales = matrix.getDiagonal()
        scales.reciprocal()
        matrix.diagonalScale(scales)  # the solver assumes entries of size 1
        solver = CoarseSolver(self.comm, matrix, Settings())
        return solver.solve(scales.array[:, None] * loads)


def fine_solution(
    a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC], entity_maps: Any = None
) -> fem.Function:
    """Return the solution of DOLFINx's own `LinearProblem`, which takes the same arguments.

    The solver is MUMPS. A large 3-D problem tries BiCGStab first, to a residual of 1e-9.

    Example:
        >>> from wems_dolfinx import baselines, paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> u = baselines.fine_solution(*paper.EXAMPLES["2"].forms(V), bcs)
    """
    return named_fine_solution(a, L, bcs, entity_maps)[0]


def named_fine_solution(
    a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC], entity_maps: Any = None
) -> tuple[fem.Function, str]:
    """Return the `fine_solution`, and the name of the solver that has found it."""
    space = a.arguments()[0].ufl_function_space()
    large = space.mesh.topology.dim == 3 and space.dofmap.index_map.size_global > 50_000
    for options in [_BICGSTAB, _MUMPS] if large else [_MUMPS]:
        problem = LinearProblem(
            a,
            L,
            bcs=bcs,
            petsc_options_prefix="fine_",
            petsc_options=options,
            entity_maps=entity_maps,
        )
        solution = problem.solve()
        if problem.solver.getConvergedReason() > 0:
            break
    return solution, "MUMPS" if options is _MUMPS else "BiCGStab with ILU"
