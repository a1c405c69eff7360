"""The interface of a preconditioner, and the two that are a single factorization: ILU and LU.

A preconditioner knows its matrix, but no accuracy and no costs. `choice.py` says which one runs.
"""

from __future__ import annotations

import abc
import math

import numpy as np
from petsc4py import PETSc

from ..errors import FactorizationError, SingularError
from ..linalg.arrays import Block, Flags
from ..linalg.ilu import IncompleteFactors, in_pairs, solve_incomplete
from ..linalg.krylov import Gmres, Result, Stop
from ..linalg.layout import Dofs, Layout
from ..linalg.matrix import Matrix
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache, new_version
from ..monitoring import stage
from ..multiscale.coarse_solver import CoarseSolver
from ..multiscale.settings import Settings
from ..multiscale.space import SpaceSummary

_MILD_CONTRAST = 100
_RELAXATION = 0.5  # of ILU; it saves iterations, but is unstable without a dominant mass term


class Preconditioner[L: Layout](abc.ABC):
    """An approximate inverse of a matrix whose values may change. All methods are collective.

    Attributes:
        name: The name of its engine in the report.
        layout: The numbering of its vectors on this rank.
        matrix: The present matrix in that numbering.
        contrast: The largest diffusion over the smallest, which its owner sets if it is known.
    """

    def __init__(self, name: str, layout: L, gmres: Gmres | None = None) -> None:
        self.name = name
        self.layout = layout
        self.matrix = Matrix.of(layout)
        self.contrast = math.nan
        self._gmres = gmres or Gmres()

    @abc.abstractmethod
    def set_up(self) -> object:
        """Compute the factors for the present matrix, unless they exist. `apply` does so too."""

    @abc.abstractmethod
    def apply(self, residual: Block) -> Block:
        """Return the approximate solutions for a block of residuals."""

    def iterate(self, residual: Block, stop: Stop) -> Result:
        """Solve for a block of residuals by GMRES with this preconditioner."""
        self.set_up()
        with stage("iteration"), np.errstate(all="ignore"):  # a pivot may be near zero
            return self._gmres.solve(self.matrix, self.apply, residual, stop)

    def update(self, rows: Rows, only: Flags | None = None, local: Rows | None = None) -> None:
        """Take new values of the matrix. The arguments are those of `Solver.update`."""
        layout = self.layout
        if layout.comm.any(layout.update(layout.matrix, rows, only).any()):
            self.matrix = Matrix.of(layout)

    def summary(self) -> SpaceSummary | None:
        """Return the dimensions of the coarse space, if one has been built. Not collective."""
        return None

    @property
    def is_mild(self) -> bool:
        """Whether the diffusion has a low contrast, and no row dwarfs the others."""
        return self.contrast <= _MILD_CONTRAST and not self.matrix.has_stiff_rows


class Ilu(Preconditioner[OwnRows]):
    """ILU(0) on each rank's rows and one layer around them, with no coarse space.

    It is the cheapest preconditioner where a mass term or a reaction dominates the matrix, as in a
    short time step.
    """

    def __init__(self, dofs: Dofs, layout: OwnRows) -> None:
        super().__init__("ilu", layout, Gmres(restart=15))
        self._keeps_pivot = layout.of_species(dofs.discontinuous)
        self._factors = Cache[IncompleteFactors]()

    def set_up(self) -> IncompleteFactors:
        """Return the factors of the present matrix."""
        return self._factors.get(self.matrix.version, self._factorize)

    def _factorize(self) -> IncompleteFactors:
        with stage("local problems"):
            return self.layout.factors(_RELAXATION, keeps_pivot=self._keeps_pivot)

    def apply(self, residual: Block) -> Block:
        """Solve with the incomplete factors."""
        return in_pairs(self._apply, residual)

    def _apply(self, residual: Block) -> Block:
        u = residual.copy()
        solve_incomplete(*self.set_up(), u)
        u[self.layout.row_count :] = 0.0  # a load may hold the Dirichlet data there
        return self.layout.halo.spread_primary(u)


class Direct(Preconditioner[Layout]):
    """MUMPS on the fine matrix: the last resort, if the others are too slow or break down.

    Attributes:
        previous: The preconditioner that it has replaced, whose layout it shares.
    """

    def __init__(self, previous: Preconditioner) -> None:
        super().__init__("direct", previous.layout)
        self.previous = previous
        self._factors = Cache[tuple[CoarseSolver, Block]]()
        self._summary: SpaceSummary | None = None

    def update(self, rows: Rows, only: Flags | None = None, local: Rows | None = None) -> None:
        """Take new values of the matrix."""
        self.previous.update(rows, only, local)
        self.matrix = self.previous.matrix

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
        settings = Settings(petsc_options=options, petsc_options_prefix="wems_direct_")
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

    def apply(self, residual: Block) -> Block:
        """Solve with the exact factors."""
        solver, scales = self.set_up()
        with stage("coarse solve"):
            u = solver.solve(self.layout.to_owners(scales * residual))
            return scales * self.layout.from_owners(u)
