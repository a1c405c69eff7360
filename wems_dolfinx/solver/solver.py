"""The solver for one sparse matrix, whose values may change. The problem classes are its clients.

Loads and solutions are blocks over the owned dofs. At a Dirichlet dof, both hold the given value.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..fine.compiler import Compiled
from ..fine.gauges import Gauges
from ..fine.physics import Extremes
from ..geometry.coarse_grid import CoarseGrid
from ..geometry.dofs import Dofs
from ..kernels.arrays import Block, Flags, Longs, Reals
from ..kernels.versions import Cache
from ..local.engine import LocalLoad
from ..multiscale.settings import Settings
from ..multiscale.singularity import require_regular
from ..multiscale.space import Build
from ..parallel.layout import Layout, Load
from ..parallel.own_rows import OwnRows
from ..parallel.sparse_rows import Rows
from ..support.log import log
from ..support.timing import stage
from .adapt import Adapted, adapt
from .damped import Damped, Damping, Rivalry
from .estimate import Estimate, estimate
from .fixed_space import FixedSpace
from .goals import REDUCTION
from .ladder import Ladder
from .method import Method
from .refinement import Effort, Goal, Iterate, Preconditioner, refine

MAX_ITERATIONS = 500
_FLOOR = 1e-3  # down to which the probe tests a weak preconditioner that is used unchecked


class Traits(NamedTuple):
    """What a client knows of a matrix beside its entries.

    Attributes:
        lasting: Whether so many solves will follow that the old factors are not worth a try.
        extremes: Those of the coefficients.
        damping: If it is given, incomplete factors alone may serve where they are cheaper.
    """

    lasting: bool = False
    extremes: Extremes = Extremes()
    damping: Damping | None = None


class Accuracy(NamedTuple):
    """What a solve is to reach.

    Attributes:
        goal: That for an engine that the probe vouches for.
        effort: The most iterations of each engine, and whether the space may change.
        bounded: The goal for incomplete factors alone. A matrix with `Damping` needs one.
    """

    goal: Goal[Method]
    effort: Effort = Effort(MAX_ITERATIONS, adaptive=True)
    bounded: Goal[Damped] | None = None


class Bubbles(NamedTuple):
    """The load of the bubble problems, where they do not take the global one as it is.

    Attributes:
        load: The owned vector, if the local problems have a matrix of their own.
        form: The linear form, which the submesh engine assembles.
    """

    load: Block | None = None
    form: Compiled | None = None


class Solved(NamedTuple):
    """The solutions, their estimated error, the iterations, and the engines that have worked.

    Attributes:
        failure: If the solutions lack the accuracy, the reason in words for the user.
    """

    u: Block
    error: float
    iterations: int
    engines: tuple[str, ...]
    failure: str = ""

    def after(self, earlier: Solved) -> Solved:
        """Return this result, with the work of an earlier solve added."""
        engines = tuple(dict.fromkeys(earlier.engines + self.engines))
        return self._replace(iterations=earlier.iterations + self.iterations, engines=engines)


class Solver:
    """Solves with the matrix of the last `update`. All methods but `figures` are collective.

    After an exception in `update`, the next call must bring all rows. After any other, the solver
    can be used as before.

    Args:
        dofs: The dofs that this rank owns.
        grid: The coarse grid.
        settings: The user's choices.

    Attributes:
        field_count: The species.
    """

    def __init__(self, dofs: Dofs, grid: CoarseGrid, settings: Settings) -> None:
        self.dofs = dofs
        self.field_count = dofs.count_fields()
        self._ladder = Ladder(dofs, grid, settings)
        self._plain = Cache[OwnRows]()
        self._damped: Damped | None = None
        self._rivalry = Rivalry(grid.dimension)
        # While incomplete factors alone serve, the matrix waits here for the other engines.
        self._waiting: tuple[Rows, Traits] | None = None

    def update(
        self,
        matrix: Rows,
        traits: Traits = Traits(),  # noqa: B008 - it cannot be changed
        only: Flags | None = None,
        local: Rows | None = None,
    ) -> bool:
        """Take a matrix. Return whether the factors of an earlier one are kept for it.

        Otherwise the next solve builds the method, or mends it where rows have changed.

        Args:
            matrix: The owned rows, with global columns. The first has a symmetric pattern, and
                later ones lie within it. Rows at Dirichlet dofs are not read.
            traits: What else is known of it.
            only: The rows that may have changed, if not all. See `takes_parts`.
            local: The rows of the local problems' matrix, if that is another.
        """
        damped = self._damped
        self._damped = self._waiting = None
        damping = traits.damping
        if damping is None or not self._rivalry.tries(damping.stiffness, traits.lasting):
            self._ladder.update(matrix, traits.extremes, traits.lasting, only, local)
            return self._ladder.method.is_outdated
        with stage("ILU iteration"):
            if damped is None:
                damped = Damped(self.dofs, matrix, damping)
            else:
                damped.update(matrix, damping)
        self._damped = damped
        self._waiting = matrix, traits
        return False

    @property
    def _engines(self) -> Ladder:
        """The engines with a coarse space, for the present matrix. From here on, they work."""
        if self._waiting is not None:
            matrix, traits = self._waiting
            self._damped = None
            self._ladder.update(matrix, traits.extremes, traits.lasting)
            self._waiting = None
        return self._ladder

    @property
    def takes_parts(self) -> bool:
        """Whether `update` may be given only some rows. Not collective."""
        return self._ladder.coupled is None

    @property
    def _layout(self) -> Layout:
        """One that holds the present matrix, as it came."""
        method = self._damped or self._ladder.method
        coupled = self._ladder.coupled
        if method is self._damped or coupled is None:
            return method.layout
        dofs = self.dofs
        arguments = dofs.comm, dofs.is_dirichlet, dofs.fields, coupled
        return self._plain.get(method.matrix.version, lambda: OwnRows(*arguments))

    def apply(self, load: Block) -> Block:
        """Return the result of one run of the method, unchecked."""
        method = self._engines.method
        free, walls = method.layout.load(self._ladder.load(load))
        return method.layout.to_owners(method.precondition(free), walls)

    def solve(self, load: Block, accuracy: Accuracy, guess: Block | None = None) -> Solved:
        """Refine a guess until it has the accuracy. A guess that is worse than none is dropped.

        If an engine gives up, the next one starts from what it has reached.
        """
        if self._damped is not None and accuracy.bounded is not None:
            limit = min(self._rivalry.allowance, accuracy.effort.limit)
            with stage("ILU iteration"):
                if self._damped.test(limit):
                    solved = _refined(self._damped, load, guess, accuracy.bounded, Effort(limit))
                    if not solved.failure:
                        self._rivalry.record(solved.iterations)
                        return solved
            self._rivalry.record_failure()
            log(self.dofs.comm, "ILU alone gives way to an engine with a coarse space")
        self._engines.economize()
        try:
            solved = self._climb(load, accuracy, guess)
        except RuntimeError:
            if not self._ladder.recouple():
                raise
        else:
            if not (solved.failure and self._ladder.recouple()):
                return solved
        return self._climb(load, accuracy, guess)

    def _climb(self, load: Block, accuracy: Accuracy, guess: Block | None) -> Solved:
        solved = self._attempt(load, accuracy, guess)
        while solved.failure and self._ladder.escalate():
            solved = self._attempt(load, accuracy, solved.u).after(solved)
        return solved

    def _attempt(self, load: Block, accuracy: Accuracy, guess: Block | None) -> Solved:
        method = self._ladder.method
        combined = self._ladder.load(load)
        solved = None
        with stage("error check"), self._ladder.forgiving():
            solved = _refined(method, combined, guess, accuracy.goal, accuracy.effort)
        if solved is None:
            u = np.zeros(load.shape) if guess is None else guess
            return Solved(u, math.nan, 0, (method.engine,), "The engine has broken down.")
        method.record(solved.iterations)
        return solved

    def approximate(self, load: Block, gauges: Gauges, bubbles: Bubbles) -> Solved:
        """Solve in the space as it is. The result has a `failure` if it is far off."""
        method = self._engines.exact()
        given = method.layout.load(self._ladder.load(load))
        u, finding = FixedSpace(method, gauges, given).solve(self._local(given, bubbles))
        owned = method.layout.to_owners(u, given.walls)
        return Solved(owned, math.nan, 0, (method.engine,), finding)

    def estimate(self, load: Block, u: Block, gauges: Gauges) -> Estimate:
        """Estimate the errors of a solution in L2 and H1."""
        method = self._engines.method
        given = method.layout.load(self._ladder.load(load))
        return estimate(method, gauges.norms, given, method.layout.guess(u))

    def adapt(self, load: Block, gauges: Gauges, bubbles: Bubbles, tol: float) -> Adapted:
        """Enrich the space until one run of the method is within `tol` in L2 and H1."""
        method = self._engines.exact()
        given = method.layout.load(self._ladder.load(load))
        return adapt(method, gauges.norms_with_flux, given, self._local(given, bubbles), tol)

    def _local(self, load: Load, bubbles: Bubbles) -> LocalLoad:
        method = self._engines.exact()
        vector = load.free
        if bubbles.load is not None:
            vector = method.layout.load(bubbles.load, method.local_matrix).free
        if bubbles.form is None:
            return LocalLoad(vector)
        return LocalLoad(vector, bubbles.form, method.layout.dirichlet_part(load.free))

    @property
    def settings(self) -> Settings:
        """The user's choices, with what `configure` or a solve has changed. Not collective."""
        return self._ladder.settings

    def configure(self, **changes: Any) -> None:
        """Replace some of the settings, from the next solve on. Not collective."""
        self._ladder.configure(**changes)

    def build(self) -> None:
        """Build or mend now what the next solve would.

        An engine on trial must pass the probe, since no goal may follow that would test it.
        """
        ladder = self._engines
        if ladder.method.is_on_trial:
            reduction = None
            with ladder.forgiving():
                reduction = ladder.method.safe_reduction(REDUCTION, _FLOOR, Effort(MAX_ITERATIONS))
            if reduction is None:
                ladder.escalate()
        ladder.method.build()

    def require_regular(self) -> None:
        """Raise if the matrix is plainly singular, or that of a saddle point."""
        with stage("checks"):
            # W A has lost the sums of A's columns, which matter only without a wall.
            is_decoupled = self._damped is None and self._ladder.coupled is not None
            has_walls = is_decoupled and self.dofs.comm.any(self.dofs.is_dirichlet.any())
            require_regular(self._ladder.method.layout if has_walls else self._layout, self.dofs)

    def figures(self) -> Build | None:
        """Return the figures of the coarse space, if it has been built."""
        return self._ladder.figures

    def fill(self, matrix: PETSc.Mat, places: Longs) -> None:
        """Copy the matrix into one of PETSc's, as `Layout.fill` does."""
        self._layout.fill(matrix, places)

    def lifted(self, load: Block) -> Block:
        """Return the loads that go with `fill`: with the Dirichlet data moved into them."""
        return self._layout.to_owners(*self._layout.load(load))

    def product(self, u: Block) -> Block:
        """Return the loads of which these are the solutions."""
        return self._layout.product(u)

    def peaks(self, u: np.ndarray) -> Reals:
        """Return the largest magnitude of each species in an owned vector."""
        peaks = np.zeros(self.field_count)
        np.maximum.at(peaks, self.dofs.fields, np.abs(u.ravel()))
        return self.dofs.comm.max(peaks)

    def row_sizes(self) -> Reals:
        """Return the sum of the magnitudes in each owned row, and 1 at the Dirichlet dofs."""
        return self._layout.to_owners(self._layout.row_sizes()[:, None], 1.0)[:, 0]


def _refined[P: Preconditioner](
    preconditioner: P, load: Block, guess: Block | None, goal: Goal[P], effort: Effort
) -> Solved:
    """Take owned vectors into the preconditioner's layout, refine there, and bring them back."""
    free, walls = preconditioner.layout.load(load)
    iterate = Iterate(preconditioner, free, None, effort, walls)
    if guess is not None:
        guessed = dataclasses.replace(iterate, guess=preconditioner.layout.guess(guess))
        if (guessed.residual_norms < iterate.residual_norms).all():
            iterate = guessed
    iterate, verdict = refine(iterate, goal)
    spent = iterate.effort.spent
    return Solved(iterate.owned, verdict.error, spent, (preconditioner.engine,), verdict.failure)
