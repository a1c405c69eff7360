"""Incomplete factors alone as a preconditioner, and the rule for when they are the cheapest one.

They are where a mass term or a reaction dominates the matrix, as in a short time step. Costs are
counted in their iterations, not by the clock, so that runs repeat.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dasum

from ..linalg.arrays import Block, Reals
from ..linalg.communicator import Communicator
from ..linalg.ilu import IncompleteFactors, solve_incomplete, sweep_incomplete
from ..linalg.layout import Dofs
from ..linalg.matrix import Matrix
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache
from .account import Account
from .krylov import Fgmres
from .refinement import DEEPEST, Effort, Outcome

STIFFEST = 200  # beyond it, ILU alone is not worth a try
_RESTART = 15
_SWEEP_GAIN = 2.5  # plain sweeps go on while each lowers the residual by this factor
_RELAXATION = 0.5  # it saves iterations, but without a dominant mass matrix it is unstable
_MANY = 25  # the solves over which the build for a lasting matrix is written off
_FRESH = 2  # the solves of one time step; after them, a matrix no longer counts as changing


def stiffness_of(comm: Communicator, rows: Rows) -> float:
    """Return the size of a matrix over that of its mass term, or infinity if it has none.

    The entries of diffusion and of convection sum to zero, and those of a mass term do not.
    """
    total, size = comm.sum([rows.values.sum(), dasum(rows.values) if len(rows.values) else 0.0])
    return size / abs(total) if total else math.inf


class Ilu:
    """ILU on each rank's free dofs and those beside them, for one load. All is collective.

    Args:
        dofs: The owned dofs.
        rows: Their matrix rows.
    """

    engine = "ilu"

    def __init__(self, dofs: Dofs, rows: Rows) -> None:
        self.layout = layout = OwnRows(dofs.comm, dofs.is_dirichlet, dofs.fields, rows)
        self.matrix = Matrix.of(layout)
        self._is_broken = layout.of_fields(dofs.broken)
        self._factors = Cache[IncompleteFactors]()
        self._gain = 0.0  # the factor by which the last measured sweep has lowered the residual
        self._fgmres: Fgmres | None = None  # a new one costs as much as a few iterations

    def update(self, rows: Rows) -> None:
        """Take new values."""
        self.layout.update(self.layout.matrix, rows)
        self.matrix = Matrix.of(self.layout)

    def correct(self, residual: Block, targets: Reals, effort: Effort) -> Outcome:
        """Solve for one residual. Plain sweeps take half the time of FGMRES, so they go first.

        A sweep tells only the residual before it. The one after it is foretold from the last gain.
        """
        matrix = self.matrix
        size = matrix.load_norms(residual)[0]
        target = max(targets[0], DEEPEST * size)
        first = size
        count = 1
        with np.errstate(all="ignore"):  # a pivot may be near zero
            u = self._inverse(residual.copy())
            room = np.empty(u.shape)
            while not size <= self._gain * target and count < effort.left:
                before = size
                size = self._sweep(residual, u, room)
                count += 1
                self._gain = before / size if size else math.inf
                if not self._gain > _SWEEP_GAIN and count < effort.left:
                    if not size < first:
                        u[:] = 0.0
                    more = self._by_fgmres(
                        matrix.residual(residual, u), target, effort.left - count
                    )
                    return Outcome(u + more.correction, count + more.iterations, more.converged)
        return Outcome(u, count, bool(size <= self._gain * target))

    def _current_factors(self) -> IncompleteFactors:
        layout = self.layout
        return self._factors.get(
            self.matrix.version, lambda: layout.factors(_RELAXATION, is_spared=self._is_broken)
        )

    def _sweep(self, load: Block, u: Block, room: Block) -> float:
        """Correct `u` in place, and return the norm of the residual that it had."""
        sparse = self.matrix.sparse
        rows = sparse.indptr, sparse.indices, sparse.data
        arrays = *rows, *self._current_factors(), self.matrix.weights, load, u, room
        squares = sweep_incomplete(*arrays)
        self.layout.halo.spread_primary(u)
        return math.sqrt(self.layout.comm.sum(squares))

    def _inverse(self, load: Block) -> Block:
        layout = self.layout
        solve_incomplete(*self._current_factors(), layout.halo.spread_primary(load))
        load[layout.row_count :] = 0.0  # a load may hold the Dirichlet data there
        return layout.halo.spread_primary(load)

    def _by_fgmres(self, residual: Block, target: float, limit: int) -> Outcome:
        fgmres = self._fgmres or Fgmres(self.layout.comm, residual.shape, _RESTART)
        self._fgmres = None  # after an exception it is of no use
        pace = limit / math.log10(max(self.matrix.load_norms(residual)[0] / target, 10.0))
        targets = np.array([target])
        outcome = fgmres.solve(self.matrix, self._inverse, residual, targets, limit, pace)
        self._fgmres = fgmres
        return outcome

    def improve(self) -> bool:
        """Give up: the solver moves on to an engine with a coarse space."""
        return False

    sharpen = improve


class _Costs(NamedTuple):
    """Those of the engine that follows ILU, and the stiffness beyond which ILU is not tried."""

    build: int
    solve: int
    outdated_solve: int
    stiffness: float


_EXACT = _Costs(120, 25, 100, 10)
_INCOMPLETE = _Costs(50, 70, 120, 100)


class Rivalry:
    """Decides on which matrices ILU is tried, and for how long, before the next engine."""

    def __init__(self, dimension: int) -> None:
        self._costs = _INCOMPLETE if dimension == 3 else _EXACT
        self._account = Account(self._costs.build)
        self._stiffest = math.inf  # at which ILU is tried; a failure lowers it
        self._stiffness = math.nan
        self._is_lasting = False
        self._solve_count = 0  # with the present matrix

    def tries(self, stiffness: float, lasting: bool) -> bool:
        """Take note of a new matrix, and return whether ILU is to be tried on it."""
        is_first = math.isnan(self._stiffness)
        self._solve_count = _FRESH if lasting or is_first else 0
        self._stiffness = stiffness
        self._is_lasting = lasting
        return stiffness < self._stiffest and not (lasting and stiffness > self._costs.stiffness)

    @property
    def _rival_cost(self) -> int:
        return self._costs.outdated_solve if self._solve_count < _FRESH else self._costs.solve

    @property
    def allowance(self) -> int:
        """The iterations that ILU gets for the next solve."""
        return self._rival_cost + int(self._account.credit / (_MANY if self._is_lasting else 1))

    def record(self, iterations: int) -> None:
        """Note what a solve with ILU has cost."""
        self._account.book(iterations, self._rival_cost)
        self._solve_count += 1

    def record_failure(self) -> None:
        """Note that ILU has used up its allowance."""
        self._stiffest = self._stiffness / 2
