"""ILU alone as a preconditioner."""

from __future__ import annotations

import math

import numpy as np

from ..linalg.arrays import Block
from ..linalg.ilu import IncompleteFactors, in_pairs, richardson_step, solve_incomplete
from ..linalg.krylov import DEEPEST, Gmres, Result, Stop
from ..linalg.layout import Dofs
from ..linalg.own_rows import OwnRows
from ..linalg.versions import Cache
from ..monitoring import stage
from .preconditioner import Preconditioner

_RELAXATION = 0.5  # it saves iterations, but is unstable without a dominant mass term
_LEAST_GAIN = 2.5  # Richardson steps go on while each lowers the residual by this factor


class Ilu(Preconditioner[OwnRows]):
    """ILU(0) on each rank's rows and one layer around them, with no coarse space.

    It is the cheapest preconditioner where a mass term or a reaction dominates the matrix, as in a
    short time step.
    """

    kind = "ilu"

    def __init__(self, dofs: Dofs, layout: OwnRows) -> None:
        super().__init__(layout, Gmres(restart=15))
        self._keeps_pivot = layout.of_species(dofs.discontinuous)
        self._factors = Cache[IncompleteFactors]()
        self._transposes = Cache[IncompleteFactors]()
        self._gain = 0.0  # by which the last measured Richardson step has lowered the residual

    def set_up(self) -> IncompleteFactors:
        """Return the factors of the present matrix."""
        return self._factors.get(self.matrix.version, self._factorize)

    def _factorize(self) -> IncompleteFactors:
        with stage("local problems"):
            return self.layout.factors(_RELAXATION, keeps_pivot=self._keeps_pivot)

    def apply(self, residual: Block, transposed: bool = False) -> Block:
        """Solve with the incomplete factors."""
        return in_pairs(self._apply_transpose if transposed else self._apply, residual)

    def _apply_transpose(self, residual: Block) -> Block:
        transposes = self._transposes.get(self.matrix.version, self.set_up().transpose)
        return self.layout.solve_transposed(transposes, residual.copy())

    def _apply(self, residual: Block) -> Block:
        u = residual.copy()
        solve_incomplete(*self.set_up(), u)
        u[self.layout.row_count :] = 0.0  # a load may hold the Dirichlet data there
        return self.layout.halo.spread_primary(u)

    def iterate(self, residual: Block, stop: Stop, transposed: bool = False) -> Result:
        """Take Richardson steps while they converge fast, since they cost half as much as GMRES.

        A step tells only the residual before it. The one after it is predicted from the last gain.
        """
        if residual.shape[1] > 1 or transposed:
            return super().iterate(residual, stop, transposed)
        first = size = self.matrix.load_norms(residual)[0]
        target = max(stop.targets[0], DEEPEST * first)
        limit = min(stop.limit, stop.allowance)
        count = 1
        with stage("iteration"), np.errstate(all="ignore"):  # a pivot may be near zero
            u = self._apply(residual)
            workspace = np.empty(u.shape)
            while not size <= self._gain * target and count < limit:
                before = size
                size = self._richardson_step(residual, u, workspace)
                count += 1
                self._gain = before / size if size else math.inf
                if not self._gain > _LEAST_GAIN and count < limit:
                    if not size < first:
                        u[:] = 0.0
                    rest = Stop(np.array([target]), stop.limit - count, stop.allowance - count)
                    more = super().iterate(self.matrix.residual(residual, u), rest)
                    return Result(u + more.u, count + more.iterations, more.converged)
        return Result(u, count, bool(size <= self._gain * target))

    def _richardson_step(self, load: Block, u: Block, workspace: Block) -> float:
        """Correct `u` in place, and return the norm of the residual that it had."""
        sparse = self.matrix.sparse
        rows = sparse.indptr, sparse.indices, sparse.data
        arrays = *rows, *self.set_up(), self.matrix.weights, load, u, workspace
        squares = richardson_step(*arrays)
        self.layout.halo.spread_primary(u)
        return math.sqrt(self.layout.comm.sum(squares))
