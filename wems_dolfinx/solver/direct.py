"""The direct solver as a preconditioner."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..errors import FactorizationError, SingularError
from ..linalg.arrays import Block, Flags
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache, new_version
from ..monitoring import stage
from ..multiscale.coarse_solver import CoarseSolver
from ..multiscale.settings import Settings
from ..multiscale.space import SpaceSummary
from .lu import PREFIX
from .preconditioner import ExactFactors, Preconditioner


class Direct(ExactFactors[Preconditioner]):
    """MUMPS on the fine matrix: the last resort, and in 3-D the cheapest way for many loads."""

    kind = "direct"

    def __init__(self, iterative: Preconditioner) -> None:
        super().__init__(iterative)
        self._factors = Cache[tuple[CoarseSolver, Block]]()
        self._summary: SpaceSummary | None = None

    def updated(self, rows: Rows, only: Flags | None, local: Rows | None) -> Preconditioner:
        """Take new values of the matrix."""
        self.matrix = self.iterative.updated(rows, only, local).matrix
        return self

    def summary(self) -> SpaceSummary | None:
        """Return the dimension of the fine space, in place of a coarse one."""
        return self._summary

    def set_up(self) -> tuple[CoarseSolver, Block]:
        """Return the factors of `S A S`, which has no units, and the diagonal of S."""
        return self._factors.get(self.matrix.version, self._factorize)

    def _factorize(self) -> tuple[CoarseSolver, Block]:
        layout = self.layout
        comm = layout.comm
        sizes = self.matrix.row_sizes[:, None]
        scales = np.divide(1.0, np.sqrt(sizes), np.zeros(sizes.shape), where=sizes > 0)
        owned = layout.to_owners(scales, 1.0)[:, 0]
        # One rank orders by METIS. Several order in parallel, or MUMPS would gather the pattern.
        options = {"mat_mumps_icntl_28": 2} if comm.size > 1 else {"mat_mumps_icntl_7": 5}
        settings = Settings(petsc_options=options, petsc_options_prefix=PREFIX)
        with stage("coarse factorization"):
            matrix = PETSc.Mat().create(comm.mpi)
            matrix.setSizes([(len(owned), PETSc.DECIDE)] * 2)
            matrix.setType("aij")
            layout.fill(matrix, np.arange(len(owned)))
            vector = PETSc.Vec().createWithArray(owned.copy(), comm=comm.mpi)
            matrix.diagonalScale(vector, vector)
            try:
                solver = CoarseSolver(comm, matrix, settings, shift=0.0)
            except FactorizationError as error:
                raise SingularError(
                    "The problem is singular, or MUMPS has too little memory for it: the direct "
                    "factorization has failed. Check that the diffusion is positive, and that "
                    "every part of the domain has Dirichlet data, a Robin term or a reaction."
                ) from error
        self._summary = SpaceSummary(new_version(), coarse_dimension=int(layout.starts[-1]))
        return solver, scales

    def apply(self, residual: Block, transposed: bool = False) -> Block:
        """Solve with the exact factors."""
        solver, scales = self.set_up()
        with stage("coarse solve"):
            u = solver.solve(self.layout.to_owners(scales * residual), transposed)
            return scales * self.layout.from_owners(u)
