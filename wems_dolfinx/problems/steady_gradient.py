"""The gradient of a functional of a steady solution, by the adjoint method.

With `A u = f` and `A^T z = dJ/du`, it is the derivative of `J + L(z) - a(u, z)` at fixed u and z.
At the Dirichlet dofs, the transposed solve gives the derivatives by their data instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx import fem

from ..fem import validation
from ..fem.blocks import Blocks
from ..fem.controls import Datum, Gradient, Sums, among, require_used
from ..fem.derivatives import Derivative, data_of, evaluated
from ..linalg.arrays import Block
from ..linalg.versions import Cache, Same
from .steady_load import SteadyLoad
from .steady_operator import SteadyOperator


class SteadyGradient:
    """Keeps the compiled derivatives from one gradient to the next. All methods are collective.

    Args:
        blocks: The user's spaces.
        operator: The problem's matrix.
        load: Its load.
        solution: The functions that receive its solution.
    """

    def __init__(
        self,
        blocks: Blocks,
        operator: SteadyOperator,
        load: SteadyLoad,
        solution: list[fem.Function],
    ) -> None:
        self._blocks = blocks
        self._operator = operator
        self._load = load
        self._solution = solution
        self._fine = fine = operator.tracker.fine
        self._forms = operator.forms[0].compiled.source, load.forms[0].source
        self._state = fem.Function(fine.space)
        self._adjoint = self._state.copy()
        self._of_functional = Cache[Derivative]()
        self._of_residual = Cache[Derivative]()

    def check(self, J: Any, controls: list[Datum]) -> None:
        """Raise unless these are a functional and its controls."""
        fine = self._fine
        if not self._blocks.is_assembled(J):
            validation.check_functional("J", J, fine.space.mesh, self._blocks.maps)
            if not among([*self._solution, *controls], data_of(J)):
                raise ValueError(
                    "`J` has neither a control nor the function `u` that `solve` fills."
                )
        if among(controls, self._solution):
            raise ValueError("`controls` has the solution itself. Pass what it depends on.")
        data = data_of(J, *self._forms) + self._load.points.constants
        data += [bc.g for bc in fine.dirichlet.bcs]
        require_used(controls, data, "`a`, `L`, `J`, `bcs` or `point_sources`")

    def __call__(
        self, J: Any, controls: list[Datum], u: Block, solve: Callable[[Block], Block]
    ) -> list[Gradient]:
        """Return the gradients at the owned solution `u`. `solve` solves with the transpose."""
        fine = self._fine
        sums = Sums(fine.comm, [*self._solution, *controls])
        if self._blocks.is_assembled(J):
            slopes = self._blocks.each("J", J)
        else:
            self._add_functional(J, controls, u, sums)
            slopes = [each.x for each in sums.gradients(self._solution)]
        z = solve(fine.load_from_parts(slopes, "J"))
        fine.dirichlet.pull_back(z[:, 0], controls, sums)
        fine.store(fine.dirichlet.imposed(z, 0.0), self._adjoint)
        fine.store(u, self._state)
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
