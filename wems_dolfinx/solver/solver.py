"""The solver for one sparse matrix, whose values may change. The problem classes are its clients.

Loads and solutions are blocks over the owned dofs. At a Dirichlet dof, both hold the given value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import Breakdown, FactorizationError
from ..fem.coefficients import Extremes
from ..fem.compiler import Compiled
from ..fem.norms import Norms
from ..linalg.arrays import Block, Flags, Longs, Reals
from ..linalg.layout import Dofs, Layout, LiftedLoad
from ..linalg.matrix import Matrix
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows
from ..linalg.versions import Cache, new_version
from ..monitoring import log, stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.coarse_solver import is_chosen
from ..multiscale.local_problems import LocalLoad
from ..multiscale.settings import Settings
from ..multiscale.space import Build
from .adapt import Adapted, adapt
from .backward_error import Equations, species_peaks
from .estimate import Estimate, estimate
from .fixed_space import FixedSpace
from .ilu import Ilu, Rivalry
from .ladder import Ladder
from .noise import drop_noise
from .refinement import ROUNDING, Corrector, Goal, refine
from .singularity import require_regular

_MASSLESS = 1e6  # a stiffness at which one step carries a front across any mesh
_TRIAL = Goal(rtol=1e-5)  # for a weak preconditioner that is to be used unchecked


class Traits(NamedTuple):
    """What a client knows of a matrix beside its entries.

    Attributes:
        lasting: Whether so many solves will follow that the old factors are not worth a try.
        extremes: Those of the coefficients.
        stiffness: Its size over that of its mass term.
        allows_ilu: Whether incomplete factors alone may serve, where they are cheaper.
    """

    lasting: bool = False
    extremes: Extremes = Extremes()
    stiffness: float = math.inf
    allows_ilu: bool = False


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
        error: The largest last correction, relative to the peak of its species.
        failure: If the solutions lack the accuracy, the reason in words for the user.
        is_exhausted: Whether that is for lack of iterations.
    """

    u: Block
    error: float
    iterations: int
    engines: tuple[str, ...]
    failure: str = ""
    is_exhausted: bool = False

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
        version: Is renewed with each matrix.
    """

    def __init__(self, dofs: Dofs, grid: CoarseGrid, settings: Settings) -> None:
        self.dofs = dofs
        self.field_count = dofs.count_fields()
        self.version = 0
        self._ladder = Ladder(dofs, grid, settings)
        self._equations = Cache[Equations]()
        self._ilu: Ilu | None = None
        self._has_mass = False
        self._rivalry = Rivalry(grid.dimension)
        # While incomplete factors alone serve, the matrix waits here for the other engines.
        self._waiting: tuple[Rows, Traits] | None = None

    def update(
        self,
        matrix: Rows,
        traits: Traits = Traits(),  # noqa: B008 - it cannot be changed
        only: Flags | None = None,
        local: Rows | None = None,
    ) -> None:
        """Take a matrix. The next solve keeps the old factors, or mends or builds them.

        Args:
            matrix: The owned rows, with global columns. The first has a symmetric pattern, and
                later ones lie within it. Rows at Dirichlet dofs are not read.
            traits: What else is known of it.
            only: The rows that may have changed, if not all. See `takes_parts`.
            local: The rows of the local problems' matrix, if that is another.
        """
        self.version = new_version()
        ilu = self._ilu
        self._ilu = self._waiting = None
        if only is None:
            self._has_mass = traits.stiffness < _MASSLESS
        may_try = traits.allows_ilu and only is None and local is None
        if not (may_try and self._rivalry.tries(traits.stiffness, traits.lasting)):
            self._ladder.update(matrix, traits.extremes, traits.lasting, only, local)
            return
        with stage("ILU iteration"):
            if ilu is None:
                ilu = Ilu(self.dofs, matrix)
            else:
                ilu.update(matrix)
        self._ilu = ilu
        self._waiting = matrix, traits

    @property
    def _engines(self) -> Ladder:
        """The engines with a coarse space, for the present matrix. From here on, they work."""
        if self._waiting is not None:
            matrix, traits = self._waiting
            self._ilu = None
            self._ladder.update(matrix, traits.extremes, traits.lasting)
            self._waiting = None
        return self._ladder

    @property
    def uses_ilu(self) -> bool:
        """Whether the present matrix has gone to incomplete factors alone. Not collective."""
        return self._waiting is not None

    @property
    def takes_parts(self) -> bool:
        """Whether `update` may be given only some rows. Not collective."""
        return self._ladder.coupled is None and not self.uses_ilu

    @property
    def _given(self) -> Equations:
        """The present matrix as the client gave it, before any decoupling of its species."""
        method = self._ilu or self._engines.method
        coupled = None if self._ilu else self._ladder.coupled

        def equations() -> Equations:
            if coupled is None:
                return Equations(method.layout, method.matrix, self.field_count)
            layout = OwnRows(self.dofs.comm, self.dofs.is_dirichlet, self.dofs.fields, coupled)
            return Equations(layout, Matrix.of(layout), self.field_count)

        return self._equations.get(method.matrix.version, equations)

    @property
    def _layout(self) -> Layout:
        return self._given.layout

    def apply(self, load: Block) -> Block:
        """Return the result of one run of the method, unchecked."""
        method = self._engines.method
        free, walls = method.layout.load(self._ladder.load(load))
        return method.layout.to_owners(method.precondition(free), walls)

    def solve(
        self,
        load: Block,
        guess: Block | None = None,
        goal: Goal = Goal(),  # noqa: B008 - it cannot be changed
    ) -> Solved:
        """Solve to rounding. If an engine gives up, the next starts from what it has reached.

        Raises:
            Breakdown: If the last engine that could be tried has broken down.
        """
        solved = Solved(load, math.nan, 0, ())
        if self._ilu is not None and load.shape[1] == 1:
            solved = self._by_ilu(self._ilu, load, guess, goal)
            if not solved.failure or solved.iterations >= goal.total:
                return solved
            self._rivalry.record_failure()
            log(self.dofs.comm, "ILU alone gives way to an engine with a coarse space")
            guess = solved.u
        ladder = self._engines
        ladder.economize()
        if self._has_mass and goal.drops_noise and not goal.rtol:
            # A coarse space spreads its error everywhere, and ahead of a front a loop amplifies it.
            goal = goal._replace(tail=max(goal.tail, ROUNDING))
        while True:
            method = ladder.method
            own = goal._replace(limit=min(goal.limit, goal.total - solved.iterations))
            try:
                corrector = ladder.corrector(self._layout)
                solved = self._refined(corrector, method.engine, load, guess, own).after(solved)
            except Breakdown as error:
                solved = Solved(load, math.nan, 0, (method.engine,)).after(solved)
                method.complaint = f"it has broken down ({error})"
                is_users = isinstance(error, FactorizationError) and is_chosen(self.settings)
                if is_users or not (goal.adaptive and ladder.escalate()):
                    method.complaint = ""
                    raise
                continue
            if not solved.failure:
                method.record(solved.iterations)
                return solved
            if not solved.is_exhausted:
                method.complaint = method.complaint or "it converges too slowly, or stalls"
            if solved.iterations >= goal.total or not (goal.adaptive and ladder.escalate()):
                method.complaint = ""
                return solved
            guess = solved.u

    def _by_ilu(self, ilu: Ilu, load: Block, guess: Block | None, goal: Goal) -> Solved:
        limit = min(self._rivalry.allowance, goal.limit, goal.total)
        with stage("ILU iteration"):
            solved = self._refined(ilu, ilu.engine, load, guess, goal._replace(limit=limit))
        if not solved.failure:
            self._rivalry.record(solved.iterations)
        return solved

    def _refined(
        self, corrector: Corrector, engine: str, load: Block, guess: Block | None, goal: Goal
    ) -> Solved:
        """Take owned vectors into the layout of the matrix, refine there, and bring them back."""
        equations = self._given
        layout = equations.layout
        with stage("refinement"):
            free, walls = layout.load(load)
            fields = self.dofs.fields[layout.walls]
            data = self.dofs.comm.max(species_peaks(walls, fields, self.field_count))
            goal = goal._replace(least_peaks=np.maximum(data, goal.least_peaks))
            start = None if guess is None else layout.guess(guess)
            found = refine(equations, corrector, free, start, goal)
            if goal.drops_noise and not (found.failure or goal.rtol):
                drop_noise(equations, found, load, goal.tail > 0)
            u = layout.to_owners(found.u, walls)
        is_exhausted = bool(found.failure) and found.iterations >= goal.limit
        error = float(found.errors.max())
        return Solved(u, error, found.iterations, (engine,), found.failure, is_exhausted)

    def approximate(self, load: Block, norms: Callable[[], Norms], bubbles: Bubbles) -> Solved:
        """Solve in the space as it is. The result has a `failure` if it is far off."""
        method = self._engines.exact()
        given = method.layout.load(self._ladder.load(load))
        u, finding = FixedSpace(method, norms, given).solve(self._local(given, bubbles))
        owned = method.layout.to_owners(u, given.walls)
        return Solved(owned, math.nan, 0, (method.engine,), finding)

    def estimate(self, load: Block, u: Block, norms: Norms) -> Estimate:
        """Estimate the errors of a solution in L2 and H1."""
        method = self._engines.method
        given = method.layout.load(self._ladder.load(load))
        return estimate(method, norms, given, method.layout.guess(u))

    def adapt(self, load: Block, norms: Norms, bubbles: Bubbles, tol: float) -> Adapted:
        """Enrich the space until one run of the method is within `tol` in L2 and H1."""
        method = self._engines.exact()
        given = method.layout.load(self._ladder.load(load))
        return adapt(method, norms, given, self._local(given, bubbles), tol)

    def _local(self, load: LiftedLoad, bubbles: Bubbles) -> LocalLoad:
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
        self._ilu = None
        self._ladder.configure(**changes)

    def build(self) -> None:
        """Build or mend now what the next solve would."""
        self._engines.method.build()

    def try_out(self) -> None:
        """Build for `apply`. The incomplete engine first solves a load, and may give way."""
        if self._engines.method.engine == "incomplete":
            self.solve(self.row_sizes()[:, None], goal=_TRIAL)
        self.build()

    def require_regular(self) -> None:
        """Raise if the matrix is plainly singular, or that of a saddle point."""
        with stage("checks"):
            # W A has lost the sums of A's columns, which matter only without a wall.
            is_decoupled = not self.uses_ilu and self._ladder.coupled is not None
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

    def peaks(self, u: np.ndarray) -> Block:
        """Return as a column the largest magnitude of each species in an owned vector."""
        own = species_peaks(u.reshape(len(u), 1), self.dofs.fields, self.field_count)
        return self.dofs.comm.max(own)

    def row_sizes(self) -> Reals:
        """Return the sum of the magnitudes in each owned row, and 1 at the Dirichlet dofs."""
        return self._layout.to_owners(self._given.matrix.row_sizes[:, None], 1.0)[:, 0]
