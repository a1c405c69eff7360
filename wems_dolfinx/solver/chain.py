"""Solves groups of species in turn, where none feeds an earlier one, as in a decay chain.

The matrix is then block triangular. Local factors cost the cube of the species that they hold
together, so each group gets a multiscale method of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..linalg.arrays import Block, Flags, Ints, Reals
from ..linalg.layout import Dofs
from ..linalg.matrix import Matrix
from ..linalg.own_rows import OwnRows
from ..linalg.redistribution import Rows
from ..monitoring import stage
from ..multiscale.coarse_grid import CoarseGrid
from ..multiscale.overlap import Overlap
from ..multiscale.settings import Settings
from ..multiscale.space import Build
from .groups import SpeciesGroup, feeds
from .method import Method
from .multiscale import Multiscale
from .refinement import Effort, Outcome


class Chain(Method[OwnRows]):
    """Forward substitution, with a `Multiscale` for each block on the diagonal.

    Args:
        dofs: The owned dofs.
        grid: The coarse grid.
        layout: The rows of the first matrix.
        turns: The group of each species.
        settings, has_successor: Those of each `Multiscale`.
    """

    def __init__(
        self,
        dofs: Dofs,
        grid: CoarseGrid,
        layout: OwnRows,
        turns: Ints,
        settings: Settings,
        has_successor: Callable[[], bool],
    ) -> None:
        super().__init__(settings.exact_engine, layout, Matrix.of(layout))
        self._turns = turns
        self._groups = [
            SpeciesGroup(dofs, layout, turns == turn) for turn in range(turns.max() + 1)
        ]
        self._methods = [
            Multiscale(Overlap(group.dofs, grid, group.rows()), settings, None, has_successor)
            for group in self._groups
        ]
        self._slow: list[Multiscale] = []  # in the last round

    @property
    def settings(self) -> Settings:
        """The user's choices, with what `configure` or a solve has changed. Not collective."""
        return self._methods[0].settings

    def configure(self, **changes: Any) -> None:
        """Replace some settings for all groups."""
        for method in self._methods:
            method.configure(**changes)

    def update(self, rows: Rows, only: Flags | None, local: Rows | None, lasting: bool) -> None:
        """Take new values, as `Solver.update` does. There is no local matrix."""
        layout = self.layout
        if layout.comm.any(layout.update(layout.matrix, rows, only).any()):
            self.matrix = Matrix.of(layout)
        for group, method in zip(self._groups, self._methods, strict=True):
            method.update(group.rows(), None, None, lasting)

    @property
    def is_in_order(self) -> bool:
        """Whether still no group feeds an earlier one. Otherwise the chain is of no use."""
        turns = self._turns
        return not feeds(self.layout, len(turns))[turns[:, None] < turns].any()

    @property
    def is_outdated(self) -> bool:
        """Whether old factors serve some group."""
        return any(method.is_outdated for method in self._methods)

    @property
    def figures(self) -> Build | None:
        """Those of the space that was built last, with the functions of all. Not collective."""
        built = [method.figures for method in self._methods if method.figures is not None]
        dimension = sum(each.coarse_dimension for each in built)
        return max(built)._replace(coarse_dimension=dimension) if built else None

    def build(self) -> None:
        """Build or mend now what the next solve would."""
        for method in self._methods:
            method.build()

    def release(self) -> None:
        """Free the factors and the bases."""
        for method in self._methods:
            method.release()

    def _in_turn(self, load: Block, solve: Callable[[Multiscale, Block], Block]) -> Block:
        """Call `solve` for each group: with its method, and its load in that method's layout."""
        layout = self.layout
        u = np.zeros(load.shape)
        for turn, (group, method) in enumerate(zip(self._groups, self._methods, strict=True)):
            rest = self.matrix.residual(load, u) if turn else load
            owned = layout.to_owners(rest)
            solution = solve(method, method.layout.from_owners(owned[group.kept]))
            owned[:] = 0.0
            owned[group.kept] = method.layout.to_owners(solution)
            u += layout.from_owners(owned)
        return u

    def precondition(self, load: Block) -> Block:
        """Return the result of one run of each group's method."""
        return self._in_turn(load, Multiscale.precondition)

    def correct(self, residual: Block, targets: Reals, effort: Effort) -> Outcome:
        """Solve for some residuals. The iterations are those of the group that needs the most."""
        counts = []
        self._slow = []

        def solve(method: Multiscale, own: Block) -> Block:
            outcome = method.correct(own, targets / len(self._methods), effort)
            counts.append(outcome.iterations)
            if not outcome.converged:
                self._slow.append(method)
            return outcome.correction

        with stage("iteration"):
            correction = self._in_turn(residual, solve)
        return Outcome(correction, max(counts), not self._slow)

    def improve(self) -> bool:
        """Improve the groups that were too slow. Give up if one of them does."""
        for method in self._slow:
            if not method.improve():
                self.complaint = method.complaint
                return False
        return True

    def sharpen(self) -> bool:
        """Give up old or rounded factors in all groups. Return False if there are none."""
        return sum(method.sharpen() for method in self._methods) > 0

    def record(self, iterations: int) -> None:
        """Note what a solve has cost."""
        for method in self._methods:
            method.record(iterations)
