"""Incomplete factors alone as a preconditioner, and the rule for when they are the cheapest one.

No probe vouches for so weak a preconditioner. It serves where a small multiple of the residual
bounds the error, as in a time step in which the mass matrix dominates. Costs are counted in its
iterations, not by the clock, so that runs repeat.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dasum

from ..geometry.dofs import Dofs
from ..kernels.arrays import Block, Reals
from ..kernels.incomplete import IncompleteFactors, solve_incomplete
from ..kernels.versions import Cache
from ..parallel.communicator import Communicator
from ..parallel.matrix import Matrix
from ..parallel.own_rows import OwnRows
from ..parallel.sparse_rows import Rows
from .account import Account
from .krylov import Fgmres
from .refinement import Aim, Effort, Iterate, Outcome, Verdict, refine

STIFFEST = 200  # beyond it, ILU alone is not worth a test
_RESTART = 15
_SWEEP_GAIN = 5  # plain sweeps go on while each lowers the residual by this factor
_RELAXATION = 0.5  # it saves iterations, but without a dominant mass matrix it is unstable
_LEVELS = 0.5, 2.5  # of the test's load
_MANY = 25  # the solves over which the build for a lasting matrix is written off
_FRESH = 2  # the solves of one time step; after them, a matrix no longer counts as changing


class Damping(NamedTuple):
    """What a dominant mass matrix M does for `M + A`.

    Attributes:
        scales: The norm of an error is the Euclidean one of `scales * error`.
        stiffness: The size of A over that of M.
        divisors: The Euclidean norm of `residual / divisors` bounds the norm of the error. Only a
            client that knows M can give them. Otherwise a test finds such a bound.
    """

    scales: Reals
    stiffness: float
    divisors: Reals | None = None


def stiffness_of(comm: Communicator, rows: Rows) -> float:
    """Return the `Damping.stiffness` of a matrix. All entries of A sum to zero, and M's do not."""
    total, size = comm.sum([rows.values.sum(), dasum(rows.values) if len(rows.values) else 0.0])
    return size / abs(total) if total else math.inf


class Damped:
    """ILU on each rank's free dofs and those beside them. All methods are collective.

    Args:
        dofs: The owned dofs.
        rows: Their matrix rows.
        damping: That of the matrix.

    Attributes:
        error_factor: Turns the norm of a residual into a bound for its error. It is NaN until the
            matrix has passed the `test`.
    """

    engine = "ilu"

    def __init__(self, dofs: Dofs, rows: Rows, damping: Damping) -> None:
        self.layout = layout = OwnRows(dofs.comm, dofs.is_dirichlet, dofs.fields, rows)
        self.matrix, self.error_factor = self._measured_by(damping)
        self._is_broken = layout.of_fields(dofs.broken)
        self._factors = Cache[IncompleteFactors]()
        self._fgmres: Fgmres | None = None  # a new one costs as much as a few iterations
        levels = np.random.default_rng(dofs.comm.rank).choice(_LEVELS, (layout.dof_count, 1))
        self._levels = layout.halo.spread_primary(levels)
        self._response: Block | None = None  # to the last test

    def update(self, rows: Rows, damping: Damping) -> None:
        """Take new values."""
        self.layout.update(self.layout.matrix, rows)
        self.matrix, self.error_factor = self._measured_by(damping)

    def _measured_by(self, damping: Damping) -> tuple[Matrix, float]:
        layout = self.layout
        if damping.divisors is not None:
            divisors = layout.guess(damping.divisors[:, None])[:, 0]
            return Matrix(layout.matrix, layout.halo, divisors), 1.0
        divisors = layout.row_sizes() / layout.from_owners(damping.scales[:, None])[:, 0]
        return Matrix(layout.matrix, layout.halo, divisors), math.nan

    def test(self, limit: int) -> bool:
        """Find the `error_factor` within so many iterations, if it is not known. Return success.

        It is the peak of the solution for a load of about each row's size. The load is positive,
        which brings out every smooth error that a residual hides, and random, for the rough ones.
        The solution for the last matrix usually passes as it is.
        """
        if not math.isnan(self.error_factor):
            return True
        sizes = self.layout.row_sizes()[:, None]
        start = Iterate(self, sizes * self._levels, self._response, Effort(limit))
        last, verdict = refine(start, _EveryRow(sizes))
        self._response = None if verdict.failure else last.u
        if not verdict.failure:
            self.error_factor = self.layout.comm.max(np.abs(last.u).max(initial=1.0))
        return not verdict.failure

    def correct(self, residual: Block, aim: Aim, effort: Effort) -> Outcome:
        """Solve for one residual, down to the aim's bound.

        After a good guess one or two plain sweeps do that, in half the time of FGMRES.
        """
        matrix = self.matrix
        targets = np.atleast_1d(aim.bound)
        outcome = Outcome(np.zeros(residual.shape), 0, False, residual)
        size = matrix.load_norms(residual)
        with np.errstate(all="ignore"):  # after a pivot near zero, the goal sees what is left
            while not outcome.converged and outcome.iterations < effort.left:
                assert outcome.rest is not None
                step = self._inverse(outcome.rest.copy())
                rest = matrix.residual(outcome.rest, step)
                before = size
                size = matrix.load_norms(rest)
                if size < before:
                    step += outcome.correction
                    outcome = Outcome(step, outcome.iterations + 1, bool(size <= targets), rest)
                if not size <= max(before / _SWEEP_GAIN, targets):
                    return self._by_fgmres(outcome, targets, effort)
        return outcome

    def _inverse(self, load: Block) -> Block:
        layout = self.layout
        factors = self._factors.get(
            self.matrix.version, lambda: layout.factors(_RELAXATION, is_spared=self._is_broken)
        )
        solve_incomplete(*factors, layout.halo.spread_primary(load))
        load[layout.row_count :] = 0.0  # a load may hold the Dirichlet data there
        return layout.halo.spread_primary(load)

    def _by_fgmres(self, first: Outcome, targets: Reals, effort: Effort) -> Outcome:
        assert first.rest is not None
        fgmres = self._fgmres or Fgmres(self.layout.comm, first.rest.shape, _RESTART)
        self._fgmres = None  # after an exception it is of no use
        limit = max(effort.left - first.iterations, 1)
        more = fgmres.solve(self.matrix, self._inverse, first.rest, targets, limit)
        self._fgmres = fgmres
        # Unlike `load - A u`, this residual has no floor, so a faint part of a field can be exact.
        rest = self.matrix.residual(first.rest, more.correction)
        count = first.iterations + more.iterations
        return Outcome(first.correction + more.correction, count, more.converged, rest)

    def improve(self) -> bool:
        """Give up: the solver moves on to an engine with a coarse space."""
        return False


class _EveryRow:
    """The goal that the residual is small in every row, so that no few rows can hide an error."""

    def __init__(self, sizes: Block) -> None:
        self._sizes = sizes

    def judge(self, iterate: Iterate[Damped]) -> Verdict:
        halo = iterate.corrector.matrix.halo
        with np.errstate(all="ignore"):
            shares = np.abs(iterate.residual) / self._sizes
        peak = shares[halo.primary].max(initial=0.0)
        peak = halo.comm.max(peak if peak < math.inf else math.inf)
        if peak <= _LEVELS[0] / 2:
            return Verdict()
        if peak == math.inf or (iterate.last is not None and not iterate.last.converged):
            return Verdict(failure="too slow")
        return Verdict(Aim(bound=iterate.residual_norms[0] * _LEVELS[0] / 10 / peak), "too slow")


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

    def record(self, iterations: int) -> None:
        """Note what a solve with ILU has cost."""
        self._account.book(iterations, self._rival_cost)
        self._solve_count += 1

    def record_failure(self) -> None:
        """Note that ILU has used up its allowance."""
        self._stiffest = self._stiffness / 2
