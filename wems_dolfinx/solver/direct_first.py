"""The solver for small problems and for those in 1-D, which tries an LU factorization first.

The LU needs no coordinates, no coarse grid and none of our kernels. It vouches only for the plain
case. A matrix that may be singular, and a solution whose corrections do not become small, go to
`Solver`, which solves them or tells what is wrong. So do short time steps whose matrix keeps
changing, since ILU solves those for less than a factorization costs.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..fem.species import selections_of
from ..linalg.arrays import Block, Flags, Ints, Reals
from ..linalg.communicator import Communicator
from ..linalg.krylov import Result
from ..linalg.redistribution import Rows
from ..linalg.versions import new_version
from ..monitoring import log, stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.settings import Settings
from ..multiscale.space import SpaceSummary
from .choice import SHORT_STEP, MatrixInfo
from .lu import new_lu
from .refinement import ROUNDING, Goal
from .solver import Solver

_MOST_DOFS = 8000  # in 2-D and in 3-D
_LEAST_FOR_ILU = 14_000  # entries; with fewer, an iteration's fixed costs outweigh a factorization
_SHORT_STEPS = 4  # in a row, each with a new matrix, before ILU takes over
_WORST_CONDITION = 1e13  # a singular matrix seems to have one of about 1e16
_LARGEST_ERROR = 1e-5  # of a species, with which a solution is accepted
_MOST_CORRECTIONS = 4
_TINY = float(np.finfo(np.float64).tiny)


def suits_direct(dof_count: int, dimension: int, keeps_changing: bool) -> bool:
    """Return whether LU is the fastest way for so many dofs, on cells of that dimension.

    It stays so for longer if each solve has another matrix, since it keeps its analysis.
    """
    limit = _MOST_DOFS * (4 if keeps_changing and dimension == 2 else 1)
    return dimension == 1 or dof_count <= limit


class _Factors:
    """The LU of the matrices with one pattern. All methods are collective.

    Attributes:
        rows: The present matrix, with the identity's rows at the Dirichlet dofs.
        sizes: The sum of the magnitudes in each row.
    """

    def __init__(self, comm: Communicator, rows: Rows, is_dirichlet: Flags) -> None:
        count = len(is_dirichlet)
        self._comm = comm
        self.rows = rows = Rows(rows.starts.copy(), rows.columns.copy(), rows.values)
        self._row_of = np.repeat(np.arange(count), np.diff(rows.starts))
        first = int(comm.starts(count)[comm.rank]) if comm.size > 1 else 0
        is_diagonal = rows.columns == first + self._row_of
        self._diagonal_entries = np.flatnonzero(is_diagonal)
        self._dirichlet_entries = np.flatnonzero(is_dirichlet[self._row_of])
        self._identity = is_diagonal[self._dirichlet_entries]
        self._free = ~is_dirichlet[:, None]
        self.lu = new_lu(comm, rows, self._row_of, is_dirichlet)
        self._is_regular = False
        self.sizes = np.zeros(count)

    def has_pattern_of(self, rows: Rows) -> bool:
        """Return whether these rows have the same pattern on all ranks."""
        is_same = np.array_equal(rows.starts, self.rows.starts)
        return not self._comm.any(not (is_same and np.array_equal(rows.columns, self.rows.columns)))

    def factorize(self, values: Reals) -> bool:
        """Take new values, and return whether the matrix is clearly regular."""
        values = values.copy()
        values[self._dirichlet_entries] = self._identity
        if not self._is_regular or self._comm.any(not np.array_equal(values, self.rows.values)):
            was_regular = self._is_regular
            self._is_regular = False
            self._is_regular = self._factorize(values) and (was_regular or self._is_well_posed())
        return self._is_regular

    def _factorize(self, values: Reals) -> bool:
        self.rows = self.rows._replace(values=values)
        self.sizes = np.bincount(self._row_of, np.abs(values), len(self.sizes))
        has_diagonal = np.count_nonzero(values[self._diagonal_entries]) == len(self.sizes)
        return not self._comm.any(not has_diagonal) and self.lu.factorize(values)

    def _is_well_posed(self) -> bool:
        """Test a first matrix, whatever its load. A later one shows in its corrections."""
        # For an M-matrix, the solution for this load is as large as Skeel's condition number.
        condition = np.abs(self.lu.solve(self.sizes[:, None] * self._free, False)).max(initial=0.0)
        return not self._comm.any(not condition < _WORST_CONDITION)


class DirectFirst:
    """Has the methods of `Solver`, and builds one of those only when it is needed.

    Args:
        comm: The ranks.
        species: The species of each owned dof.
        is_dirichlet: Flags the owned Dirichlet dofs.
        settings: The user's choices. If they come to name an engine, that solves.
        new_solver: Returns the `Solver` for such settings.
        before_ilu: It is called when ILU takes over. If it is None, that never happens.
    """

    needs_all_rows = True

    def __init__(
        self,
        comm: Communicator,
        species: Ints,
        is_dirichlet: Flags,
        settings: Settings,
        new_solver: Callable[[Settings], Solver],
        before_ilu: Callable[[], object] | None,
    ) -> None:
        self.settings = settings
        self.version = 0
        self._comm = comm
        self._species = species
        self._is_dirichlet = is_dirichlet
        self._free = ~is_dirichlet[:, None]
        self._selections = selections_of(species, 1 + comm.max(int(species.max(initial=0))))
        self._new_solver = new_solver
        self._dof_count = comm.sum(len(species))
        self._before_ilu = before_ilu
        self._short_steps = 0
        self._solver: Solver | None = None
        self._solver_version = 0  # of the matrix that it has
        self._factors: _Factors | None = None
        self._is_regular = False
        self._info = MatrixInfo()
        self._summary: SpaceSummary | None = None

    @property
    def is_direct(self) -> bool:
        """Whether the LU solves with the present matrix. Not collective."""
        return self._is_regular and self.settings.engine is None

    @functools.cached_property
    def grid(self) -> CoarseGrid:
        """A coarse grid for the report. The LU needs none, so it does not follow a moving mesh."""
        return self._built().grid

    def _built(self) -> Solver:
        self._solver = self._solver or self._new_solver(self.settings)
        return self._solver

    def iterative(self) -> Solver:
        """Return the `Solver`, with the present matrix."""
        solver = self._built()
        if self._factors is not None and self._solver_version != self.version:
            solver.update(self._factors.rows, self._info)
            self._solver_version = self.version
        return solver

    def forget_mesh(self) -> None:
        """Drop all that depends on the coordinates. Not collective."""
        self._solver = None
        self._solver_version = 0
        self._short_steps = 0

    def configure(self, **changes: Any) -> None:
        """Replace some of the settings, from the next solve on. Not collective."""
        self.settings = dataclasses.replace(self.settings, **changes)
        if self._solver is not None:
            self._solver.configure(**changes)

    def update(
        self,
        matrix: Rows,
        info: MatrixInfo = MatrixInfo(),  # noqa: B008 - it cannot be changed
        only: Flags | None = None,
        local: Rows | None = None,
        checks: bool = False,
    ) -> None:
        """Take all rows of a matrix, and factorize it."""
        assert only is None and local is None
        self.version = new_version()
        self._is_regular = False
        self._info = info
        self._summary = None
        is_short = info.stiffness < SHORT_STEP and not info.many_solves
        suits_ilu = is_short and self._comm.sum(len(matrix.values)) >= _LEAST_FOR_ILU
        self._short_steps = self._short_steps + 1 if suits_ilu else 0
        if self._before_ilu is not None and self._short_steps > _SHORT_STEPS:
            self._before_ilu()
            self._factors = None
        else:
            with stage("factorization"):
                if self._factors is None or not self._factors.has_pattern_of(matrix):
                    self._factors = _Factors(self._comm, matrix, self._is_dirichlet)
                self._is_regular = self._factors.factorize(matrix.values)
            matrix = self._factors.rows
        if self.is_direct:
            self._summary = SpaceSummary(self.version, coarse_dimension=self._dof_count)
        else:
            solver = self._built()
            self._solver_version = self.version
            solver.update(matrix, info, checks=checks)

    def solve(
        self,
        load: Block,
        goal: Goal = Goal(),  # noqa: B008 - it cannot be changed
        guess: Block | None = None,
        in_sequence: bool = False,
    ) -> Result:
        """Solve to rounding."""
        if (result := self._by_lu(load, goal, transposed=False)) is None:
            return self.iterative().solve(load, goal, guess, in_sequence)
        if goal.drops_noise and self._comm.any((result.u < 0).any()):
            self._drop_noise(load, result.u)
        return result

    def solve_transposed(
        self,
        load: Block,
        goal: Goal = Goal(),  # noqa: B008 - it cannot be changed
        guess: Block | None = None,
    ) -> Result:
        """Solve with the transpose."""
        if (result := self._by_lu(load, goal, transposed=True)) is None:
            return self.iterative().solve_transposed(load, goal, guess)
        result.u[:] += ~self._free * (load - self.product(result.u, transposed=True))
        return result

    def _by_lu(self, load: Block, goal: Goal, transposed: bool) -> Result | None:
        """Solve, and correct while that gains. Return None unless the last correction is small."""
        if self._factors is None or not self.is_direct:
            return None
        lu = self._factors.lu

        def correction(u: Block) -> Block:
            residual = self._free * (load - lu.product(u, transposed))
            return self._free * lu.solve(residual, transposed)

        with stage("refinement"), np.errstate(all="ignore"):
            u = np.zeros(load.shape) if transposed else ~self._free * load
            u += correction(u)
            peaks = np.maximum(self.peaks(u), np.maximum(goal.least_peaks, _TINY))
            error = math.inf
            for _ in range(_MOST_CORRECTIONS):
                before = error
                change = correction(u)
                u += change
                error = float((self.peaks(change) / peaks).max())
                if not goal.settled < error < before / 2:
                    break
        if self._comm.any(not (error <= _LARGEST_ERROR and np.isfinite(u).all())):
            self._summary = None
            return None
        log(self._comm, "solved directly, with a last correction of %.1e", error)
        return Result(u, 1, True, error, ("direct",))

    def _drop_noise(self, load: Block, u: Block) -> None:
        """Without a negative load, set the values to zero that only rounding has made negative."""
        ends = [-load.min(axis=0, initial=0.0), load.max(axis=0, initial=0.0)]
        lowest, highest = self._comm.max(ends)
        if (is_positive := lowest <= ROUNDING * highest).any():
            floors = (ROUNDING * is_positive * self.peaks(u))[self._species]
            u[(u < 0) & (u >= -floors)] = 0.0

    def peaks(self, u: np.ndarray) -> Block:
        """Return the largest magnitude of each species, for each of some owned vectors."""
        sizes = np.abs(u if u.ndim > 1 else u[:, None])
        return self._comm.max([sizes[dofs].max(axis=0, initial=0.0) for dofs in self._selections])

    def product(self, u: Block, transposed: bool = False) -> Block:
        """Return the matrix, or its transpose, times some owned vectors."""
        if self._factors is None or not self.is_direct:
            return self.iterative().product(u, transposed)
        return self._factors.lu.product(u, transposed)

    def row_sizes(self) -> Reals:
        """Return the sum of the magnitudes in each owned row, and 1 at the Dirichlet dofs."""
        if self._factors is None or not self.is_direct:
            return self.iterative().row_sizes()
        return self._factors.sizes

    def summary(self) -> SpaceSummary | None:
        """Return the dimension of the fine space, or what `Solver` has built. Not collective."""
        if self._solver is None or self._solver_version != self.version:
            return self._summary
        return self._solver.summary() or self._summary


AnySolver = Solver | DirectFirst
