"""The solver for one sparse matrix whose values may change. All public solvers are its clients.

Loads and solutions are blocks over the owned dofs. At a Dirichlet dof, both hold the given value.
So the matrix has the rows of the identity there, and its transpose has those columns.
"""

from __future__ import annotations

import collections
import contextlib
import math
from typing import Any

import numpy as np

from ..errors import ConvergenceError, FactorizationError, SingularError
from ..linalg.arrays import Block, Flags, Reals
from ..linalg.krylov import Result
from ..linalg.layout import Dofs, Layout
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache, new_version
from ..monitoring import stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.coarse_solver import is_chosen
from ..multiscale.settings import Settings
from ..multiscale.space import SpaceSummary
from .backward_error import Equations, species_peaks
from .choice import Choice, MatrixInfo
from .guess import History
from .preconditioner import Preconditioner
from .refinement import ROUNDING, Goal, refine
from .singularity import held_at_zero, idle_dofs, require_regular

_MASSLESS = 1e6  # the stiffness at which one time step carries a front across any mesh


class Solver:
    """Solves with the matrix of the last `update`. All methods but `summary` are collective.

    After an exception in `update`, the next call of it must bring all rows. After any other
    exception the solver can be used as before.

    Args:
        dofs: The dofs that this rank owns.
        grid: The coarse grid.
        settings: The user's choices.

    Attributes:
        choice: Holds the preconditioner and the settings.
        version: Is renewed with each matrix.
    """

    is_direct = False  # `DirectFirst` has the same methods

    def __init__(self, dofs: Dofs, grid: CoarseGrid, settings: Settings) -> None:
        self.dofs = dofs
        self.grid = grid
        self.choice = Choice(dofs, grid, settings)
        self.version = 0
        self._species_count = dofs.count_species()
        self._equations = Cache[Equations](), Cache[Equations]()  # the second is the transpose
        self._history = History(dofs.comm, len(dofs.species))
        self._has_mass = False
        self._idle: tuple[Flags, str] | None = None  # the dofs that are held at zero, and why
        self._exact_errors = [0.0, 0.0]  # the largest that exact factors of this matrix have left

    def update(
        self,
        matrix: Rows,
        info: MatrixInfo = MatrixInfo(),  # noqa: B008 - it cannot be changed
        only: Flags | None = None,
        local: Rows | None = None,
        checks: bool = False,
    ) -> None:
        """Take a matrix. The next solve keeps the old factors, or renews them.

        Args:
            matrix: The owned rows, with global columns. The first matrix has a symmetric pattern,
                and later ones lie within it. The rows of Dirichlet dofs are not read.
            info: What else is known of the matrix.
            only: The rows that may have changed, if not all have. It is None if `needs_all_rows`.
            local: The rows of the local problems' matrix, if that is another one.
            checks: Whether to raise if the matrix is plainly singular, or has a saddle point. If
                the cause is a species that nothing feeds, that is held at zero instead.
        """
        self._idle = None
        self.version = new_version()
        self._exact_errors = [0.0, 0.0]
        if only is None:
            self._has_mass = info.stiffness < _MASSLESS
        self.choice.update(matrix, info, only, local)
        try:
            if checks:
                with stage("checks"):
                    require_regular(self.layout, self.dofs)
        except SingularError as error:
            idle = idle_dofs(self.choice.preconditioner(), self.dofs) if only is None else None
            if idle is None:
                raise
            self.choice = Choice(self.dofs, self.grid, self.settings)
            self.choice.update(held_at_zero(self.dofs.comm, matrix, idle), info, None, local)
            require_regular(self.layout, self.dofs)
            self._idle = idle, str(error)

    def solve(
        self,
        load: Block,
        goal: Goal = Goal(),  # noqa: B008 - it cannot be changed
        guess: Block | None = None,
        in_sequence: bool = False,
    ) -> Result:
        """Solve to rounding. If a preconditioner gives way, the next goes on from its iterate.

        Args:
            load: One load in each column.
            goal: The accuracy to reach, and the limits of the iterations.
            guess: The first iterate.
            in_sequence: Whether this is one load of a sequence, such as a time loop. The guess then
                comes from the earlier solutions of that sequence.

        Raises:
            SolverError: If the last preconditioner that could be tried has failed.
        """
        preconditioner = self.choice.preconditioner()
        if in_sequence and not preconditioner.is_exact:
            guess = self._history.guess(load, preconditioner, self.version)
        result = self._solve(load, goal, guess, transposed=False)
        if in_sequence and not self.choice.preconditioner().is_exact:
            self._history.remember(result.u, load, self.version)
        return result

    def solve_transposed(
        self,
        load: Block,
        goal: Goal = Goal(),  # noqa: B008 - it cannot be changed
        guess: Block | None = None,
    ) -> Result:
        """Solve with the transpose, as `solve` does, and with the same factors and basis.

        If the load is the derivative of a functional by the solution, the result is its
        derivative by the load, and so at the Dirichlet dofs by their data.
        """
        free = load.copy()
        free[self.layout.dirichlet_dofs] = 0.0
        result = self._solve(free, goal._replace(drops_noise=False), guess, transposed=True)
        self._finish_transposed(load, result.u)
        return result

    def _finish_transposed(self, load: Block, u: Block) -> Block:
        """Fill in the Dirichlet dofs, at which a solution of the transpose is still zero."""
        dofs = self.layout.dirichlet_dofs
        u[dofs] = load[dofs] - self.layout.product(u, transposed=True)[dofs]
        return u

    def _solve(self, load: Block, goal: Goal, guess: Block | None, transposed: bool) -> Result:
        if self._idle is None:
            return self._refined(load, goal, guess, transposed)
        idle, cause = self._idle
        if transposed or self.dofs.comm.any(load[idle].any()):
            raise SingularError(cause)
        result = self._refined(load, goal, guess, transposed)
        result.u[idle] = 0.0
        return result

    def _refined(self, load: Block, goal: Goal, guess: Block | None, transposed: bool) -> Result:
        choice = self.choice
        choice.begin(load.shape[1], transposed)
        done = Result(load)
        spent = collections.Counter[str]()
        while True:
            preconditioner = choice.preconditioner()
            equations = self._equations_of(preconditioner, transposed)
            limit = min(goal.limit - spent[preconditioner.name], goal.total - done.iterations)
            own_goal = goal._replace(limit=limit, tail=self._tail(goal))
            if preconditioner.is_exact:
                guess = None
                known_error = self._exact_errors[transposed] or math.inf
                own_goal = goal._replace(limit=limit, known_error=known_error)
            allowance = choice.allowance(load.shape[1]) if goal.adaptive else math.inf
            try:
                with stage("refinement"):
                    result = refine(equations, preconditioner, load, guess, own_goal, allowance)
                break
            except ConvergenceError as error:
                spent[preconditioner.name] += error.result.iterations
                error.result = done = error.result.after(done)
                guess = done.u
                if done.iterations >= goal.total or not (goal.adaptive and choice.give_way(error)):
                    raise
            except (FactorizationError, SingularError) as error:
                done = Result(load, engines=(preconditioner.name,)).after(done)
                is_users_solver = isinstance(error, FactorizationError) and is_chosen(self.settings)
                if is_users_solver or not (goal.adaptive and choice.give_way(error)):
                    raise
        choice.record(result.iterations, load.shape[1])
        if preconditioner.is_exact and not goal.rtol:
            self._exact_errors[transposed] = max(self._exact_errors[transposed], result.error)
        return result.after(done)

    def _tail(self, goal: Goal) -> float:
        """A coarse space spreads its error everywhere, and ahead of a front a loop amplifies it."""
        is_needed = self._has_mass and goal.drops_noise and not goal.rtol and not self.uses_ilu
        return max(goal.tail, ROUNDING) if is_needed else goal.tail

    def _equations_of(self, preconditioner: Preconditioner, transposed: bool) -> Equations:
        matrix = preconditioner.matrix.oriented(transposed)
        arguments = preconditioner.layout, matrix, self.dofs, self._species_count
        return self._equations[transposed].get(matrix.version, lambda: Equations(*arguments))

    def apply(self, load: Block, transposed: bool = False) -> Block:
        """Apply the preconditioner or its transpose once, and return the result unchecked."""
        preconditioner = self.choice.preconditioner()
        layout = preconditioner.layout
        if transposed:
            u = preconditioner.apply(layout.guess(load), transposed)
            return self._finish_transposed(load, layout.to_owners(u))
        free, dirichlet = layout.load(load)
        return layout.to_owners(preconditioner.apply(free), dirichlet)

    def set_up(self) -> None:
        """Prepare for `apply`. Aggregation must first solve a trial load, and may give way."""
        if self.choice.preconditioner().kind == "incomplete":
            with contextlib.suppress(ConvergenceError):  # the caller's own iteration will tell
                self.solve(self.row_sizes()[:, None], Goal(rtol=1e-5))
        self.choice.preconditioner().set_up()

    @property
    def settings(self) -> Settings:
        """The user's choices. Not collective."""
        return self.choice.settings

    def configure(self, **changes: Any) -> None:
        """Replace some of the settings, from the next solve on. Not collective."""
        self.choice.configure(**changes)

    def iterative(self) -> Solver:
        """Return itself. Not collective."""
        return self

    @property
    def needs_all_rows(self) -> bool:
        """Whether the next `update` must bring all rows. Not collective."""
        return self.uses_ilu or self._idle is not None

    @property
    def uses_ilu(self) -> bool:
        """Whether ILU alone is the preconditioner of the present matrix. Not collective."""
        return self.choice.current is not None and self.choice.current.kind == "ilu"

    @property
    def layout(self) -> Layout:
        """The rows of the present matrix. Not collective."""
        assert self.choice.current is not None, "The solver has no matrix."
        return self.choice.current.layout

    def summary(self) -> SpaceSummary | None:
        """Return the dimensions of the coarse space, if one has been built."""
        return None if self.choice.current is None else self.choice.current.summary()

    def product(self, u: Block, transposed: bool = False) -> Block:
        """Return the matrix, or its transpose, times some owned vectors."""
        return self.layout.product(u, transposed)

    def peaks(self, u: np.ndarray) -> Block:
        """Return as a column the largest magnitude of each species in an owned vector."""
        own = species_peaks(u.reshape(len(u), 1), self.dofs.species, self._species_count)
        return self.dofs.comm.max(own)

    def row_sizes(self) -> Reals:
        """Return the sum of the magnitudes in each owned row, and 1 at the Dirichlet dofs."""
        sizes = self.choice.preconditioner().matrix.row_sizes
        return self.layout.to_owners(sizes[:, None], 1.0)[:, 0]
