"""Incomplete factors alone as a preconditioner, and the rule for when they are the cheapest one.

No probe vouches for so weak a preconditioner. It serves where the residual itself bounds the
error, as in a time step in which the mass matrix dominates. Costs are counted in its iterations,
not by the clock, so that runs repeat.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..geometry.dofs import Dofs
from ..kernels.arrays import Block, Reals
from ..kernels.incomplete import IncompleteFactors, solve_incomplete
from ..kernels.versions import Cache
from ..parallel.matrix import Matrix
from ..parallel.own_rows import OwnRows
from ..parallel.sparse_rows import Rows
from .account import Account
from .krylov import Fgmres
from .refinement import Aim, Effort, Outcome

_RESTART = 15
_RELAXATION = 0.5  # it saves iterations, but without a dominant mass matrix it is unstable
_MANY = 25  # the solves over which the build for a lasting matrix is written off
_FRESH = 2  # the solves of one time step; after them, a matrix no longer counts as changing


class Damping(NamedTuple):
    """What a dominant mass matrix M guarantees for `M + A`.

    Attributes:
        divisors: The Euclidean norm of `residual / divisors` bounds the norm of the error.
        stiffness: The size of A over that of M.
    """

    divisors: Reals
    stiffness: float


class Damped:
    """ILU on each rank's free dofs and those beside them. All methods are collective.

    Args:
        dofs: The owned dofs.
        rows: Their matrix rows.
        divisors: Those of the matrix's `Damping`.
    """

    engine = "ilu"

    def __init__(self, dofs: Dofs, rows: Rows, divisors: Reals) -> None:
        self.layout = OwnRows(dofs.comm, dofs.is_dirichlet, rows)
        self.matrix = self._measured_by(divisors)
        self._factors = Cache[IncompleteFactors]()
        self._fgmres: Fgmres | None = None  # a new one costs as much as a few iterations

    def update(self, rows: Rows, divisors: Reals) -> None:
        """Take new values."""
        self.layout.update(self.layout.matrix, rows)
        self.matrix = self._measured_by(divisors)

    def _measured_by(self, divisors: Reals) -> Matrix:
        layout = self.layout
        return Matrix(layout.matrix, layout.halo, layout.guess(divisors[:, None])[:, 0])

    def correct(self, residual: Block, aim: Aim, effort: Effort) -> Outcome:
        """Solve for one residual, down to the aim's bound."""
        factors = self._factors.get(self.matrix.version, lambda: self.layout.factors(_RELAXATION))
        halo = self.layout.halo

        def inverse(load: Block) -> Block:
            solve_incomplete(*factors, halo.spread_primary(load))
            return halo.spread_primary(load)

        targets = np.atleast_1d(aim.bound)
        fgmres = self._fgmres or Fgmres(halo.comm, residual.shape, _RESTART)
        self._fgmres = None  # after an exception it is of no use
        with np.errstate(all="ignore"):  # after a pivot near zero, the goal sees what is left
            outcome = fgmres.solve(self.matrix, inverse, residual, targets, effort.left)
        self._fgmres = fgmres
        # Unlike `load - A u`, this residual has no floor, so a faint part of a field can be exact.
        return outcome._replace(rest=self.matrix.residual(residual, outcome.correction))

    def improve(self) -> bool:
        """Give up: the solver moves on to an engine with a coarse space."""
        return False


class _Costs(NamedTuple):
    """Those of the engine that follows ILU, and the stiffness beyond which ILU is not tried."""

    build: int
    solve: int
    outdated_solve: int
    stiffness: float


_EXACT = _Costs(120, 10, 50, 10)
_INCOMPLETE = _Costs(70, 30, 90, 100)  # its build includes the probe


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

    def record(self, iterations: int, succeeded: bool) -> None:
        """Note how a solve with ILU has ended."""
        if succeeded:
            self._account.book(iterations, self._rival_cost)
            self._solve_count += 1
        else:
            self._stiffest = self._stiffness / 2
