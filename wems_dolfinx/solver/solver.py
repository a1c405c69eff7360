"""The solver for one sparse matrix, whose values may change. The problem classes are its clients.

Loads and solutions are blocks over the owned dofs. At a Dirichlet dof, both hold the given value.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..fine.compiler import Compiled
from ..fine.gauges import Gauges
from ..fine.physics import Extremes
from ..geometry.coarse_grid import CoarseGrid
from ..geometry.dofs import Dofs
from ..geometry.overlap import Overlap
from ..kernels.arrays import Block, Flags, Ints
from ..local.engine import LocalLoad
from ..multiscale.settings import Settings
from ..multiscale.singularity import require_regular
from ..multiscale.space import Build
from ..parallel.layout import Load
from ..parallel.sparse_rows import Rows
from ..support.timing import stage
from .adapt import Adapted, adapt
from .estimate import Estimate, estimate
from .fixed_space import FixedSpace
from .incomplete import Damping, Incomplete, Rivalry
from .multiscale import Multiscale
from .refinement import Effort, Goal, Iterate, Preconditioner, refine

MAX_ITERATIONS = 500


class Traits(NamedTuple):
    """What a client knows of a matrix beside its entries.

    Attributes:
        lasting: Whether so many solves will follow that the old factors are not worth a try.
        extremes: Those of the coefficients.
        damping: If it is given, incomplete factors may serve where they are cheaper.
    """

    lasting: bool = False
    extremes: Extremes = Extremes()
    damping: Damping | None = None


class Accuracy(NamedTuple):
    """What a solve is to reach.

    Attributes:
        goal: That for the multiscale method.
        effort: Its most iterations, and whether the space may change.
        bounded: The goal for incomplete factors. A matrix with `Damping` needs one.
    """

    goal: Goal[Multiscale]
    effort: Effort = Effort(MAX_ITERATIONS, adaptive=True)
    bounded: Goal[Incomplete] | None = None


class Bubbles(NamedTuple):
    """The load of the bubble problems, where they do not take the global one as it is.

    Attributes:
        load: The owned vector, if the local problems have a matrix of their own.
        form: The linear form, which the submesh engine assembles.
    """

    load: Block | None = None
    form: Compiled | None = None


class Solved(NamedTuple):
    """The solutions, their estimated error, the iterations, and the engine that has done the work.

    Attributes:
        failure: If the solutions lack the accuracy, the reason in words for the user.
    """

    u: Block
    error: float
    iterations: int
    engine: str
    failure: str = ""


class Solver:
    """Solves with the matrix of the last `update`. All methods but `figures` are collective.

    After an exception in `update`, the next call must bring all rows. After any other, the solver
    can be used as before.

    Args:
        dofs: The dofs that this rank owns.
        grid: The coarse grid.
        settings: The user's choices.
    """

    def __init__(self, dofs: Dofs, grid: CoarseGrid, settings: Settings) -> None:
        self._dofs = dofs
        self._grid = grid
        self._first_settings = settings  # until the multiscale method has them
        self._multiscale: Multiscale | None = None
        self._incomplete: Incomplete | None = None
        self._rivalry = Rivalry(grid.dimension)
        # While incomplete factors serve, the matrix waits here for the multiscale method.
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
            only: The rows that may have changed, if not all.
            local: The rows of the local problems' matrix, if that is another.
        """
        incomplete = self._incomplete
        self._incomplete = self._waiting = None
        damping = traits.damping
        if damping is None or not self._rivalry.tries(damping.stiffness, traits.lasting):
            return self._update_multiscale(matrix, traits, only, local).is_outdated
        with stage("ILU iteration"):
            if incomplete is None:
                incomplete = Incomplete(self._dofs, matrix, damping.divisors)
            else:
                incomplete.update(matrix, damping.divisors)
        self._incomplete = incomplete
        self._waiting = matrix, traits
        return False

    def _update_multiscale(
        self, matrix: Rows, traits: Traits, only: Flags | None = None, local: Rows | None = None
    ) -> Multiscale:
        method = self._multiscale
        self._first_settings = self.settings
        self._multiscale = None  # half an update is not kept
        with stage("distribution"):
            if method is None:
                method = Multiscale(Overlap(self._dofs, self._grid, matrix), self.settings, local)
            else:
                method.update(matrix, only, local, traits.lasting)
        method.extremes = traits.extremes
        self._multiscale = method
        return method

    @property
    def _method(self) -> Multiscale:
        """The multiscale method, for the present matrix. From here on, it does the work."""
        if self._waiting is not None:
            self._incomplete = None
            self._update_multiscale(*self._waiting)
            self._waiting = None
        assert self._multiscale is not None, "The solver has no matrix."
        return self._multiscale

    def apply(self, load: Block) -> Block:
        """Return the result of one run of the multiscale method, unchecked."""
        layout = self._method.layout
        free, walls = layout.load(load)
        return layout.to_owners(self._method.current().precondition(free), walls)

    def solve(self, load: Block, accuracy: Accuracy, guess: Block | None = None) -> Solved:
        """Refine a guess until it has the accuracy. A guess that is worse than none is dropped."""
        if self._incomplete is not None and accuracy.bounded is not None:
            effort = Effort(self._rivalry.allowance)
            with stage("ILU iteration"):
                solved = _refined(self._incomplete, load, guess, accuracy.bounded, effort)
            self._rivalry.record(solved.iterations, succeeded=not solved.failure)
            if not solved.failure:
                return solved
        method = self._method
        with stage("error check"):
            solved = _refined(method, load, guess, accuracy.goal, accuracy.effort)
        method.record(solved.iterations)
        return solved

    def approximate(self, load: Block, gauges: Gauges, bubbles: Bubbles) -> Solved:
        """Solve in the space as it is. The result has a `failure` if it is far off."""
        method = self._method
        given = method.layout.load(load)
        u, finding = FixedSpace(method, gauges, given).solve(self._local(given, bubbles))
        owned = method.layout.to_owners(u, given.walls)
        return Solved(owned, math.nan, 0, method.engine, finding)

    def estimate(self, load: Block, u: Block, gauges: Gauges) -> Estimate:
        """Estimate the errors of a solution in L2 and H1."""
        layout = self._method.layout
        return estimate(self._method, gauges.norms, layout.load(load), layout.guess(u))

    def adapt(self, load: Block, gauges: Gauges, bubbles: Bubbles, tol: float) -> Adapted:
        """Enrich the space until one run of the method is within `tol` in L2 and H1."""
        given = self._method.layout.load(load)
        return adapt(self._method, gauges.norms_with_flux, given, self._local(given, bubbles), tol)

    def _local(self, load: Load, bubbles: Bubbles) -> LocalLoad:
        layout = self._method.layout
        vector = load.free
        if bubbles.load is not None:
            vector = layout.load(bubbles.load, self._method.local_matrix).free
        if bubbles.form is None:
            return LocalLoad(vector)
        return LocalLoad(vector, bubbles.form, layout.dirichlet_part(load.free))

    @property
    def settings(self) -> Settings:
        """The user's choices, with what `configure` or a solve has changed. Not collective."""
        return self._first_settings if self._multiscale is None else self._multiscale.settings

    def configure(self, **changes: Any) -> None:
        """Replace some of the settings, from the next solve on. Not collective."""
        if self._multiscale is None:
            self._first_settings = dataclasses.replace(self.settings, **changes)
        else:
            self._multiscale.configure(**changes)

    def build(self) -> None:
        """Build or mend now what the next solve would."""
        self._method.algorithm()

    def require_regular(self) -> None:
        """Raise if a connected part of the matrix, or of its transpose, maps constants to zero."""
        with stage("checks"):
            require_regular(self._method.layout)

    def figures(self) -> Build | None:
        """Return the figures of the multiscale space, if it has been built."""
        return None if self._multiscale is None else self._multiscale.figures

    def entries(self) -> tuple[Ints, Ints, np.ndarray]:
        """Return the matrix as rows, columns and values, with the identity's at Dirichlet dofs."""
        return self._method.layout.entries()

    def lifted(self, load: Block) -> Block:
        """Return the loads that go with `entries`: with the Dirichlet data moved into them."""
        layout = self._method.layout
        return layout.to_owners(*layout.load(load))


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
    return Solved(iterate.owned, verdict.error, spent, preconditioner.engine, verdict.failure)
