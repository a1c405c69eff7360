"""The last resort, where no small coarse space can hold the solutions: MUMPS on the fine matrix."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from petsc4py import PETSc

from ..geometry.coarse_grid import CoarseGrid
from ..geometry.dofs import Dofs
from ..kernels.arrays import Block
from ..kernels.versions import Cache, new_version
from ..multiscale.coarse_solver import CoarseSolver
from ..multiscale.settings import Settings
from ..multiscale.space import Build
from ..parallel.layout import Layout
from ..support.timing import stage
from .krylov import Iteration
from .method import Method, Probed
from .probe import waves
from .refinement import Aim, Effort, Outcome

_PREFIX = "wems_direct_"
_PACE = 10  # iterations for each digit
_ALONE = {"mat_mumps_icntl_7": 5}  # METIS, if MUMPS has it
# Without this, MUMPS gathers the pattern on one rank to order it.
_SPREAD = {"mat_mumps_icntl_28": 2}


class Direct(Probed[Layout]):
    """Exact factors for the present matrix of another method, in whose layout it works.

    Args:
        other: Keeps the rows.
        dofs: The owned dofs.
        grid: The coarse grid.
    """

    def __init__(self, other: Method, dofs: Dofs, grid: CoarseGrid) -> None:
        super().__init__("direct", other.layout, other.matrix)
        self.extremes = other.extremes
        self._known = self.layout.from_owners(waves(grid.positions(dofs.places), dofs.fields, grid))
        sizes = self.matrix.row_sizes[:, None]
        self._scales = np.divide(1.0, np.sqrt(sizes), np.zeros(sizes.shape), where=sizes > 0)
        self._solver = Cache[CoarseSolver]()
        self._built = new_version()

    @property
    def figures(self) -> Build:
        """Those of a space that has every function."""
        return Build(self._built, coarse_dimension=int(self.layout.starts[-1]))

    def build(self) -> CoarseSolver:
        """Return the factors."""
        return self._solver.get(0, self._factorize)

    def _factorize(self) -> CoarseSolver:
        """Scale the matrix by the roots of its rows' sizes, so that it has no units."""
        layout = self.layout
        with stage("coarse factorization"):
            scales = layout.to_owners(self._scales, 1.0)[:, 0]
            matrix = PETSc.Mat().create(layout.comm.mpi)
            matrix.setSizes([(len(scales), PETSc.DECIDE)] * 2)
            matrix.setType("aij")
            layout.fill(matrix, np.arange(len(scales)))
            vector = PETSc.Vec().createWithArray(scales.copy(), comm=layout.comm.mpi)
            matrix.diagonalScale(vector, vector)
            options = _SPREAD if layout.comm.size > 1 else _ALONE
            settings = Settings(petsc_options=options, petsc_options_prefix=_PREFIX)
            return CoarseSolver(layout.comm, matrix, settings)

    def precondition(self, load: Block) -> Block:
        """Solve with the factors."""
        layout = self.layout
        solver = self.build()
        with stage("coarse solve"):
            u = solver.solve(layout.to_owners(self._scales * load))
            return self._scales * layout.from_owners(u)

    def _iteration(self, effort: Effort) -> Iteration:
        self.build()
        return Iteration(self.matrix, self.precondition, lambda _: effort.limit, _PACE)

    def correct(self, residual: Block, aim: Aim, effort: Effort) -> Outcome:
        """Solve for some residuals."""
        with stage("iteration"):
            return self._iteration(effort).correct(residual, aim, effort)

    def improve(self) -> bool:
        """Give up: only rounding can have slowed it."""
        return False

    def _version(self) -> Hashable:
        return 0

    def _tested(self, effort: Effort) -> tuple[Iteration, Block]:
        return self._iteration(effort), self._known.copy()
