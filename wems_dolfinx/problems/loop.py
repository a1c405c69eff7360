"""The solves of a steady problem, one after another: each starts from the earlier solutions.

A solve is a *step* if it may belong to a time loop: a function in the load has changed, and the
matrix has a mass term. Unless that term is large, the earlier solutions must also foretell the new
one. Any other solve stands alone, and `tol` refers to its own solution only.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..fine.gauges import Gauges
from ..fine.system import FineSystem
from ..fine.tracking import TrackedForm
from ..kernels.arrays import Block, Reals
from ..kernels.versions import Cache, new_version
from ..solver.damped import STIFFEST
from ..solver.goals import REDUCTION
from ..solver.solver import Accuracy, Solved
from ..stepping.own_steps import Change, Lumped, OwnSteps, Sizes
from ..stepping.secants import Secants
from ..stepping.series import Series
from .steady_forms import SteadyForms, Version

_MASSLESS = 1e13  # at this stiffness, the sum of a matrix's entries is rounding
_PLAINLY_A_STEP = 10  # up to this one, ILU alone is the cheapest even for a single solve


class _Known(NamedTuple):
    """A solution, and when it was found.

    Attributes:
        sizes: They are zero if it has had no need of them.
        was_foreseen: Whether it was a step, and near its guess.
        image: Its product with the matrix of a version, once that is known.
    """

    u: Reals
    stamp: int
    sizes: Sizes = Sizes()
    was_foreseen: bool = False
    image: tuple[Version, Reals] | None = None


class Loop:
    """All methods are collective.

    Args:
        fine: The space.
        forms: Have the solver.
        load: The linear form.
        gauges: Measure errors.
        tol: That of the problem.
    """

    def __init__(
        self, fine: FineSystem, forms: SteadyForms, load: TrackedForm, gauges: Gauges, tol: float
    ) -> None:
        self._fine = fine
        self._forms = forms
        self._load = load
        self._steps = OwnSteps(gauges, tol)
        self._tools = Cache[tuple[Series, Secants]]()
        self._last: _Known | None = None

    def solve(self, load: Block, version: Version, accuracy: Accuracy, has_rtol: bool) -> Solved:
        """Solve with the matrix of a version. `has_rtol` says that a step needs `accuracy` too."""
        forms = self._forms
        steps_below = self._stiffest_step()
        keeps_factors = forms.update(version, False, steps_below)
        solver = forms.solver
        if self._last is None and not forms.is_stepping:
            solved = solver.solve(load, accuracy)
            self._last = None if solved.failure else _Known(solved.u[:, 0], new_version())
            return solved

        series, secants = self._tools.get(version.frame, self._new_tools)
        series.limit = accuracy.effort.limit
        last = self._last or _Known(np.zeros(len(load)), 0)
        image = last.image[1] if last.image and last.image[0] == version else self._image(last.u)
        rest = load[:, 0] - image
        change = Change(last.u, last.sizes, rest, secants.guess(rest))
        step: Change | None = change
        solved = Solved(load, math.nan, 0, ())
        if not forms.is_stepping:
            solved = solver.solve(load, accuracy, self._guess(change, secants, load, keeps_factors))
            may_step = steps_below and forms.stiffness < _MASSLESS and not solved.failure
            step = self._as_step(change, solved.u[:, 0]) if may_step else None
        known = _Known(last.u, new_version())
        if step is not None:
            known, stepped = self._stepped(step, series, load)
            solved = stepped.after(solved)
            if has_rtol or math.isnan(solved.error):
                solved = solver.solve(load, accuracy, solved.u).after(solved)
        if not solved.failure:
            u = solved.u[:, 0]
            new_image = self._image(u)
            secants.add(u - last.u, new_image - image)
            self._last = known._replace(u=u, image=(version, new_image))
        return solved

    def _stiffest_step(self) -> float:
        """Return the stiffness below which the next solve counts as a step from its start."""
        last = self._last
        if last is None:
            return _PLAINLY_A_STEP if self._holds_a_state() else 0.0
        if self._forms.is_stepping or self._load.changed_functions(last.stamp):
            return _MASSLESS if last.was_foreseen else STIFFEST
        return 0.0

    def _stepped(self, step: Change, series: Series, load: Block) -> tuple[_Known, Solved]:
        stepped = self._steps.step(step, series, self._lumped, self._forms.extremes.contrast)
        u, sizes, miss, error, iterations, engines = stepped
        np.copyto(u, load[:, 0], where=self._fine.dirichlet.flags)
        known = _Known(u, new_version(), sizes, sizes.is_foreseen(miss))
        return known, Solved(u[:, None], error, iterations, engines)

    def _as_step(self, change: Change, u: Reals) -> Change | None:
        """Return the step that finishes a solution, if that has turned out to be near its guess."""
        lumped = self._lumped
        found = u - change.last
        sizes = lumped.sizes(u, lumped.norm(found))
        is_foreseen = sizes.is_foreseen(lumped.norm(found - change.guess))
        return change._replace(sizes=sizes, guess=found) if is_foreseen else None

    def _holds_a_state(self) -> bool:
        """Return whether the load has a function that could be an earlier solution."""
        element = self._fine.space.ufl_element()
        elements = element, *(element.sub_elements if element.is_mixed else ())
        return any(f.ufl_element() in elements for f in self._load.compiled.source.coefficients())

    def _new_tools(self) -> tuple[Series, Secants]:
        solver = self._forms.solver
        return Series(solver), Secants(self._fine.comm, solver.row_sizes())

    @property
    def _lumped(self) -> Lumped:
        return Lumped(self._fine.comm, self._forms.scales(), self._fine.selections)

    def _image(self, u: Reals) -> Reals:
        return self._forms.solver.product(u[:, None])[:, 0]

    def _guess(
        self, change: Change, secants: Secants, load: Block, at_any_rate: bool
    ) -> Block | None:
        """Return the guess of a solve that stands alone, if it is near enough to save a round.

        Old factors need more iterations, so any guess is worth having for them.
        """
        guess = change.last + change.guess
        if not at_any_rate:
            rest = load[:, 0] - self._image(guess)
            if not secants.size(rest) <= REDUCTION * secants.size(load[:, 0]):
                return None
        return guess[:, None]
