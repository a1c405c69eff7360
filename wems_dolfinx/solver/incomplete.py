"""Incomplete factors as a preconditioner, and the rule for when they are the cheaper one.

No probe vouches for so weak a preconditioner. It serves where the residual itself bounds the
error, as in a time step in which the mass matrix dominates. Costs are counted in its iterations,
not by the clock, so that runs repeat.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..geometry.dofs import Dofs
from ..kernels.arrays import Block, Ints, Reals
from ..kernels.incomplete import IncompleteFactors, incomplete_factors, solve_incomplete
from ..kernels.versions import Cache
from ..parallel.layout import Arrival, Layout
from ..parallel.matrix import Matrix
from ..parallel.sparse_rows import Rows
from .krylov import Fgmres
from .refinement import Aim, Effort, Outcome

_RESTART = 15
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


class Incomplete:
    """ILU on each rank's own free dofs. All methods are collective.

    Args:
        dofs: The owned dofs.
        rows: Their matrix rows.
        divisors: Those of the matrix's `Damping`.
    """

    engine = "ilu"

    def __init__(self, dofs: Dofs, rows: Rows, divisors: Reals) -> None:
        comm = dofs.comm
        free = np.flatnonzero(~dofs.is_dirichlet).astype(np.int32)
        bounds = len(free) * (np.arange(comm.size + 1) > comm.rank)
        arrival = Arrival(comm, dofs.is_dirichlet, rows, (bounds, free))
        keys = np.zeros(len(arrival.groups), np.int32)
        if dofs.places.shape[1] == 3 and len(free):  # this order saves a sixth of the iterations
            first, stop = arrival.starts[comm.rank : comm.rank + 2]
            keys[arrival.groups == 0] = _narrow_places(rows, first, stop, arrival.starts[-1])[free]
        order = np.lexsort((keys, arrival.groups)).astype(np.int32)
        self.layout = Layout(arrival, order, is_primary=True)
        self.matrix = self._measured_by(divisors)
        self._factors = Cache[IncompleteFactors]()
        self._fgmres: Fgmres | None = None  # a new one would cost as much as a few iterations

    def update(self, rows: Rows, divisors: Reals) -> None:
        """Take new values."""
        self.layout.update(self.layout.matrix, rows)
        self.matrix = self._measured_by(divisors)

    def _measured_by(self, divisors: Reals) -> Matrix:
        layout = self.layout
        return Matrix(layout.matrix, layout.halo, layout.guess(divisors[:, None])[:, 0])

    def _factorize(self) -> IncompleteFactors:
        sparse = self.matrix.sparse
        starts = sparse.indptr[: self.layout.row_count + 1]
        return incomplete_factors(starts, sparse.indices, sparse.data)

    def correct(self, residual: Block, aim: Aim, effort: Effort) -> Outcome:
        """Solve for one residual, down to the aim's bound."""
        factors = self._factors.get(self.matrix.version, self._factorize)
        halo = self.layout.halo

        def inverse(load: Block) -> Block:
            solve_incomplete(*factors, load.ravel())
            return halo.spread_primary(load)

        fgmres = self._fgmres or Fgmres(halo.comm, residual.shape, _RESTART)
        self._fgmres = None
        targets = np.atleast_1d(aim.bound)
        with np.errstate(all="ignore"):  # after a pivot near zero, the goal sees what is left
            outcome = fgmres.solve(self.matrix, inverse, residual, targets, effort.left)
        self._fgmres = fgmres
        # Unlike `load - A u`, this residual has no floor, so a faint part of a field can be exact.
        return outcome._replace(rest=self.matrix.residual(residual, outcome.correction))

    def improve(self) -> None:
        """Do nothing: the solver moves on to the multiscale method instead."""


def _narrow_places(rows: Rows, first: int, stop: int, size: int) -> Ints:
    """Return the place of each owned dof in the reverse Cuthill-McKee order of their block."""
    pattern = np.ones(len(rows.columns), np.bool_), rows.columns, rows.starts
    block = csr_array(pattern, (stop - first, size))[:, first:stop]
    return np.argsort(reverse_cuthill_mckee(block, symmetric_mode=True)).astype(np.int32)


class _Costs(NamedTuple):
    """Those of the multiscale method, and the stiffness beyond which ILU is not even tried."""

    build: int
    solve: int
    outdated_solve: int
    stiffness: float


_COSTS = {1: _Costs(120, 10, 50, 10), 2: _Costs(120, 10, 50, 10), 3: _Costs(450, 45, 150, 300)}


class Rivalry:
    """The account of ILU against the multiscale method. ILU may overdraw it by one build."""

    def __init__(self, dimension: int) -> None:
        self._costs = _COSTS[dimension]
        self._credit = self._costs.build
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
        return self._rival_cost + self._credit // (_MANY if self._is_lasting else 1)

    def record(self, iterations: int, succeeded: bool) -> None:
        """Note how a solve with ILU has ended."""
        if succeeded:
            self._credit = min(self._credit + self._rival_cost - iterations, self._costs.build)
            self._solve_count += 1
        else:
            self._stiffest = self._stiffness / 2
