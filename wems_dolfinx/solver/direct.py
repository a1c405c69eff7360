"""The last resort, where other engines are too slow or break down: MUMPS on the fine matrix."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..errors import Breakdown, SingularSystemError
from ..linalg.arrays import Block, Reals
from ..linalg.layout import Layout
from ..linalg.versions import Cache, new_version
from ..monitoring import stage
from ..multiscale.coarse_solver import CoarseSolver
from ..multiscale.settings import Settings
from ..multiscale.space import Build
from .krylov import Iteration
from .method import Method, Successor
from .refinement import Effort, Outcome

_PREFIX = "wems_direct_"
_PACE = 10  # iterations for each digit
_ALONE = {"mat_mumps_icntl_7": 5}  # METIS, if MUMPS has it
# Without this, MUMPS gathers the pattern on one rank to order it.
_SPREAD = {"mat_mumps_icntl_28": 2}


class Direct(Method[Layout]):
    """Exact factors for the present matrix of another method, which keeps the rows."""

    def __init__(self, other: Method) -> None:
        super().__init__("direct", other.layout, other.matrix)
        self.extremes = other.extremes
        sizes = self.matrix.row_sizes[:, None]
        self._scales = np.divide(1.0, np.sqrt(sizes), np.zeros(sizes.shape), where=sizes > 0)
        self._solver = Cache[CoarseSolver]()
        self._built = new_version()

    @property
    def figures(self) -> Build:
        """Those of a space that has every function."""
        return Build(self._built, coarse_dimension=int(self.layout.starts[-1]))

    @property
    def successors(self) -> tuple[Successor, ...]:
        """None."""
        return ()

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
            try:
                return CoarseSolver(layout.comm, matrix, settings, shift=0.0)
            except Breakdown as error:
                raise SingularSystemError(
                    "The problem is singular, or MUMPS has too little memory for it: the direct "
                    "factorization has failed. Check that the diffusion is positive, and that "
                    "every part of the domain has Dirichlet data, a Robin term or a reaction."
                ) from error

    def precondition(self, load: Block) -> Block:
        """Solve with the factors."""
        layout = self.layout
        solver = self.build()
        with stage("coarse solve"):
            u = solver.solve(layout.to_owners(self._scales * load))
            return self._scales * layout.from_owners(u)

    def correct(self, residual: Block, targets: Reals, effort: Effort) -> Outcome:
        """Solve for some residuals."""
        self.build()
        with stage("iteration"):
            iteration = Iteration(self.matrix, self.precondition, _PACE)
            return iteration.correct(residual, targets, effort.left)
