"""The multiscale method as a preconditioner: built when needed, and renewed when it must be."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..linalg.arrays import Block, Flags, Reals
from ..linalg.matrix import Matrix
from ..linalg.redistribution import Rows
from ..monitoring import stage
from ..multiscale.algorithm import Algorithm
from ..multiscale.overlap import Overlap
from ..multiscale.settings import Settings
from ..multiscale.skeleton_system import build_system
from ..multiscale.space import Build, Space
from .krylov import Iteration
from .method import Method
from .refinement import Effort, Outcome
from .reuse import OUTDATED_PACE, Reuse

# The iterations for each digit beyond which a richer space is the faster way, by variant.
_PACE = {"default": 4, "paper": 10}
# Strengthening doubles a space, and with twice this share of the dofs its coarse system is about as
# dear as the fine one.
_BLOATED = 1 / 16
_CHEAP = 1000  # functions; so few cost next to nothing


class Multiscale(Method[Overlap]):
    """The method for the matrix of an overlap. All methods are collective.

    The method is *outdated* while the factors and the basis of an earlier matrix serve.

    Args:
        layout: The rows of the first matrix.
        settings: The user's choices.
        local: The owned rows of the local problems' matrix, if it is another.
        has_successor: Says whether it may give up, rather than grow beyond its use.

    Attributes:
        local_matrix: That of the local problems.
    """

    def __init__(
        self,
        layout: Overlap,
        settings: Settings,
        local: Rows | None,
        has_successor: Callable[[], bool],
    ) -> None:
        super().__init__(settings.exact_engine, layout, Matrix.of(layout))
        self.settings = settings
        self.local_matrix = None if local is None else layout.distribute(local)
        self._has_successor = has_successor
        self._algorithm: Algorithm | None = None
        self._changed = np.zeros(layout.dof_count, dtype=np.bool_)  # rows, since its build
        self._reuse: Reuse | None = None
        self._strongest = 0  # the version of a space that could not be strengthened

    @property
    def is_outdated(self) -> bool:
        """Whether old factors serve."""
        return self._reuse is not None

    @property
    def figures(self) -> Build | None:
        """Those of the space, if it has been built. Not collective."""
        return None if self._algorithm is None else self._algorithm.space.figures

    def update(self, rows: Rows, only: Flags | None, local: Rows | None, lasting: bool) -> None:
        """Take new values, as `Solver.update` does, and decide whether the old method serves."""
        layout = self.layout
        changed = layout.update(layout.matrix, rows, only)
        if self.local_matrix is not None and local is not None:
            changed |= layout.update(self.local_matrix, local, only)
        if layout.comm.any(changed.any()):
            usable = self._usable()
            self.matrix = Matrix.of(layout)
            self._changed |= changed
            if usable is not None and not lasting:
                self._reuse = (self._reuse or Reuse()).for_matrix(
                    usable, self.matrix, self._changed
                )
        if lasting:
            self._reuse = None

    def _usable(self) -> Algorithm | None:
        """Return the method, unless it is yet to be built or mended."""
        algorithm = self._algorithm
        if algorithm is None or algorithm.settings is not self.settings:
            return None
        return algorithm if self.is_outdated or algorithm.system.fine is self.matrix else None

    def configure(self, **changes: Any) -> None:
        """Replace some settings. The local factors stay, unless their precision changes."""
        before = self.settings
        self.settings = dataclasses.replace(before, **changes)
        self._reuse = None
        if self.settings.single != before.single:
            self._algorithm = None

    def algorithm(self) -> Algorithm:
        """Return the method, after building or mending what must be."""
        if (usable := self._usable()) is not None:
            return usable
        algorithm = self._algorithm
        self._algorithm = None  # half a build is not kept
        if algorithm is None:
            self._reuse = None
            with stage("neighborhoods"):
                system = build_system(self.layout, self.matrix, self.local_matrix, self.settings)
            algorithm = Algorithm(system, self.settings)
        elif algorithm.system.fine is not self.matrix:
            algorithm.space.refresh(self.matrix, algorithm.system.cover.touching(self._changed))
        if algorithm.settings is not self.settings:
            algorithm = Algorithm(algorithm.system, self.settings)
        self._changed[:] = False
        self._algorithm = algorithm
        return algorithm

    def current(self) -> Algorithm:
        """Return the method for the matrix as it is now, not for an earlier one."""
        self._reuse = None
        return self.algorithm()

    @contextlib.contextmanager
    def changing_space(self) -> Iterator[Space]:
        """Lend the current space for a change. If that breaks off, the method is built afresh."""
        algorithm = self.current()
        self._algorithm = None
        yield algorithm.space
        self._algorithm = algorithm

    def build(self) -> None:
        """Build or mend now what the next solve would."""
        self.algorithm()

    def release(self) -> None:
        """Free the factors and the basis. The next use builds them again."""
        self._algorithm = self._reuse = None

    def precondition(self, load: Block) -> Block:
        """Return the result of one run of the method."""
        return self.current().precondition(load)

    def correct(self, residual: Block, targets: Reals, effort: Effort) -> Outcome:
        """Solve for fine residuals: on the skeleton, where there is one and it is current."""
        algorithm = self.algorithm()
        algorithm.coarse()
        pace = self._pace if effort.adaptive else math.inf
        with stage("iteration"):
            if self._reuse is not None:  # the system no longer stands for the fine matrix
                limit = min(effort.left, max(self._reuse.allowance - effort.spent, 1))
                iteration = Iteration(self.matrix, algorithm.precondition, pace)
                return iteration.correct(residual, targets, limit)
            system = algorithm.system
            inverse = functools.partial(algorithm.apply, with_bubble=not self._saves_sweeps)
            condensed = system.condense(residual)
            iteration = Iteration(system.matrix, inverse, pace)
            outcome = iteration.correct(condensed.load, targets, effort.left)
            return outcome._replace(correction=system.expand(outcome.correction, condensed))

    @property
    def _saves_sweeps(self) -> bool:
        """In 3-D a sweep costs so much that more iterations with one are cheaper."""
        return self.settings.margin > 0 and self.layout.grid.dimension == 3

    @property
    def _pace(self) -> float:
        """The iterations for each digit beyond which it is better to `improve` than to go on."""
        if self.is_outdated:
            return OUTDATED_PACE
        if not (self._can_strengthen() or self._has_successor()):
            return math.inf
        return _PACE[self.settings.variant] * (1.5 if self._saves_sweeps else 1)

    def _can_strengthen(self) -> bool:
        return self.algorithm().space.version != self._strongest

    def improve(self) -> bool:
        """Give up old factors, or else strengthen the space, unless it is too large already."""
        if self.is_outdated:
            self._reuse = None
            return True
        count = self.algorithm().space.figures.coarse_dimension
        is_bloated = count > max(_BLOATED * self.layout.starts[-1], _CHEAP)
        is_final = (is_bloated and self.settings.on_skeleton) or not self._can_strengthen()
        if is_final and self._has_successor():
            self.complaint = f"its {count} functions do not hold the solutions"
            return False
        if self._can_strengthen():
            neighborhoods = self.algorithm().system.cover.neighborhoods
            with self.changing_space() as space:
                if not space.strengthen(neighborhoods):
                    self._strongest = space.version
        return True

    def sharpen(self) -> bool:
        """Give up old factors, or else rounded ones. Return False if there are neither."""
        if self.is_outdated:
            self._reuse = None
        elif self.settings.single:
            self.configure(single=False)
        else:
            return False
        return True

    def record(self, iterations: int) -> None:
        """Note what a solve has cost. The next one gets new factors if the old no longer pay."""
        if self._reuse is not None:
            self._reuse = self._reuse.after_solve(iterations)
