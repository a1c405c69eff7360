"""The gradient of a functional of a steady solution, by the adjoint method.

With `A u = f` and `A^T z = dJ/du`, it is the derivative of `J + L(z) - a(u, z)` at fixed u and z.
At the Dirichlet dofs, the transposed solve gives the derivatives by their data instead.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..fem import validation
from ..fem.blocks import Blocks
from ..fem.controls import Datum, Gradient, Sums, among, checked_controls, require_used
from ..fem.derivatives import Derivative, data_of, evaluated
from ..fem.stacked import member_functions, store_members
from ..linalg.arrays import Block
from ..linalg.versions import Cache, Same
from ..solver.mean import solve_adjoint
from ..solver.refinement import Goal
from .client import DEFAULT_TOL
from .last_solve import LastSolve, stale
from .outcome import Outcome
from .steady_load import SteadyLoad
from .steady_operator import SteadyOperator


class SteadyGradient:
    """Keeps the compiled derivatives from one gradient to the next. All methods are collective.

    Args:
        blocks: The user's spaces.
        operator: The problem's matrix.
        load: Its load.
        solution: The functions that receive its solution.
        outcome: Records how its solves end.
        tol: Its tolerance, or None in a fixed space.
    """

    def __init__(
        self,
        blocks: Blocks,
        operator: SteadyOperator,
        load: SteadyLoad,
        solution: list[fem.Function],
        outcome: Outcome,
        tol: float | None,
    ) -> None:
        self._blocks = blocks
        self._operator = operator
        self._load = load
        self._solution = solution
        self._outcome = outcome
        self._tol = tol
        self._fine = fine = operator.tracker.fine
        self._forms = operator.forms[0].compiled.source, load.forms[0].source
        self._state = member_functions(fine)
        self._adjoint = [each.copy() for each in self._state]
        self._of_functional = Cache[Derivative]()
        self._of_residual = Cache[Derivative]()

    def __call__(self, J: Any, controls: Any, last: LastSolve, goal: Goal) -> list[Gradient]:
        """Check the user's arguments, and return the gradients at the last solution."""
        controls = checked_controls(controls)
        self._check(J, controls)
        solve = last.current("gradient")
        fine = self._fine
        if fine.comm.any(not np.array_equal(fine.from_parts(self._solution), solve.u[:, 0])):
            raise stale("gradient")
        self._outcome.begin()
        with self._outcome.recording_failures(self._tol is None):
            u = last.fine_solution(solve, goal)
        goal = goal._replace(adaptive=self._tol is not None)
        return self._gradients(J, controls, u, goal)

    def _check(self, J: Any, controls: list[Datum]) -> None:
        """Raise unless these are a functional and its controls."""
        fine = self._fine
        if not self._blocks.is_assembled(J):
            validation.check_functional("J", J, self._blocks.spaces, self._blocks.maps)
            if not among([*self._solution, *controls], data_of(J)):
                raise ValueError(
                    "`J` has neither a control nor the function `u` that `solve` fills."
                )
        if among(controls, self._solution):
            raise ValueError("`controls` has the solution itself. Pass what it depends on.")
        data = data_of(J, *self._forms) + self._load.points.constants
        data += [bc.g for bc in fine.dirichlet.bcs]
        require_used(controls, data, "`a`, `L`, `J`, `bcs` or `point_sources`")

    def _solve_adjoint(self, load: Block, goal: Goal) -> Block:
        operator = self._operator
        with self._outcome.recording_failures(self._tol is None):
            result = solve_adjoint(operator.solver, operator.means(operator.version), load, goal)
        return self._outcome.accepted(result, self._tol or DEFAULT_TOL)

    def _gradients(self, J: Any, controls: list[Datum], u: Block, goal: Goal) -> list[Gradient]:
        """Return the gradients at the owned solution `u`."""
        fine = self._fine
        sums = Sums(fine.comm, [*self._solution, *controls])
        if self._blocks.is_assembled(J):
            slopes = self._blocks.each("J", J)
        else:
            self._add_functional(J, controls, u, sums)
            slopes = [each.x for each in sums.gradients(self._solution)]
        z = self._solve_adjoint(fine.load_from_parts(slopes, "J"), goal)
        fine.dirichlet.pull_back(z[:, 0], controls, sums)
        store_members(fine, fine.dirichlet.imposed(z, 0.0), self._adjoint)
        store_members(fine, u, self._state)
        self._of_residual.get(Same(*controls), lambda: self._residual(controls)).add_to(sums)
        points = self._load.points
        at_points = points.rows(self._operator.version.geometry) @ z[:, 0]
        for strength, value in zip(points.strengths, at_points, strict=True):
            for control in among(controls, strength.constants):
                sums[control][:] += [value * slope() for slope in strength.derivatives(control)]
        return sums.gradients(controls)

    def _add_functional(self, J: ufl.Form, controls: list[Datum], u: Block, sums: Sums) -> None:
        """Add the partial derivatives of J at `u`. In a fixed space, that is not what J has."""
        solution = self._solution
        derivative = self._of_functional.get(
            Same(J, *controls), lambda: Derivative(self._fine, evaluated(J), solution + controls)
        )
        kept = [each.x.array.copy() for each in solution]
        try:
            self._fine.store_parts(u, solution)
            derivative.add_to(sums)
        finally:
            for each, values in zip(solution, kept, strict=True):
                each.x.array[:] = values

    def _residual(self, controls: list[Datum]) -> Derivative:
        a, L = self._forms
        integrals = [-each for each in evaluated(a, self._adjoint, self._state)]
        return Derivative(self._fine, integrals + evaluated(L, self._adjoint), controls)
