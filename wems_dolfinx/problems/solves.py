"""The solves of a steady problem that iterate: with its means, its loop and its faint species."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..fine.gauges import Gauges
from ..fine.norms import Comparison
from ..fine.system import FineSystem
from ..fine.tracking import TrackedForm
from ..kernels.arrays import Block, Flags, Reals
from ..solver.faint import with_faint_species
from ..solver.goals import steady_goal
from ..solver.refinement import Effort
from ..solver.solver import MAX_ITERATIONS, Accuracy, Solved
from .loop import Loop
from .steady_forms import SteadyForms, Version

_NEGLIGIBLE = 0.1  # of `tol`


class Ask(NamedTuple):
    """What the user asks of a solve: `tol`, `rtol` or both, within so many iterations."""

    tol: float | None
    rtol: float | None = None
    limit: int = MAX_ITERATIONS


class Solves:
    """All methods are collective. The arguments are those of `Loop`, but `tol` may be None."""

    def __init__(
        self,
        fine: FineSystem,
        forms: SteadyForms,
        load: TrackedForm,
        gauges: Gauges,
        tol: float | None,
    ) -> None:
        self._forms = forms
        self._gauges = gauges
        self._loop = None if tol is None else Loop(fine, forms, load, gauges, tol)

    def solve(self, ask: Ask, load: Block, version: Version, is_next: bool) -> tuple[Block, Solved]:
        """Return the loads for the solver's matrix, and their solutions.

        The solver must have the matrix of that version, unless the solve `is_next` in the loop.
        """

        def in_loop(load: Block, _: Block | None) -> Solved:
            assert self._loop is not None
            solved = self._loop.solve(load, version, self._accuracy(ask), ask.rtol is not None)
            return self._mended(ask, load, solved)

        def is_small(correction: Block, u: Block) -> bool:
            assert ask.tol is not None
            allowed = _NEGLIGIBLE * min(ask.tol, ask.rtol or 1.0)
            pairs = zip(correction.T.copy(), u.T.copy(), strict=True)
            found = [self._gauges.bound(*pair, allowed, False) for pair in pairs]
            return all(each.without_offset.worst <= allowed for each in found)

        alone = functools.partial(self.alone, ask)
        first = in_loop if is_next else alone
        if means := self._forms.means(version):
            return means.solve(lambda: self._forms.solver, load, first, alone, is_small)
        return load, first(load, None)

    def alone(self, ask: Ask, load: Block, guess: Block | None) -> Solved:
        """Solve with the solver's matrix, apart from the loop."""
        return self._mended(ask, load, self._forms.solver.solve(load, self._accuracy(ask), guess))

    def _mended(self, ask: Ask, load: Block, solved: Solved) -> Solved:
        solver = self._forms.solver

        def solve(load: Block, guess: Block, seen: Flags) -> Solved:
            return solver.solve(load, self._accuracy(ask, seen), guess)

        return with_faint_species(solver, load, solved, self._gauges.faint, solve)

    def _accuracy(self, ask: Ask, seen: Flags | None = None) -> Accuracy:
        """Return what to ask of the solver, with a view to the flagged dofs or to all."""

        def norm(error: Reals, u: Reals, enough: float, is_mild: bool) -> Comparison:
            if seen is not None:
                error, u = np.multiply([error, u], seen)
            return self._gauges.bound(error, u, enough, is_mild)

        goal = steady_goal(ask.tol, ask.rtol, norm)
        assert goal is not None
        return Accuracy(goal, Effort(ask.limit, adaptive=ask.tol is not None))
