"""Solves `(shift M + A) u = f` for a time step, as a client of the solver."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..errors import ConvergenceError
from ..fem.controls import Datum
from ..linalg.arrays import Block, Reals
from ..solver.choice import MatrixInfo
from ..solver.direct_first import AnySolver
from ..solver.refinement import Goal
from .pencil import Operator, Pencil
from .tolerance import MOST_NOISE

_OF_VECTOR = Goal(settled=MOST_NOISE, drops_noise=False)
_UNDER_GROWTH = Goal(tail=1.0, drops_noise=False)  # the least value may be the seed that grows


class _Shifted(NamedTuple):
    """The matrix `shift M + A` of an operator."""

    operator: Operator
    shift: float
    matrix: csr_array


class ShiftedSolver:
    """Solves with `shift M + A`. All methods are collective.

    Args:
        pencil: The matrices M and A.
        solver: The solver that gets their sums.
        shift: The constant that stands for the shift in the solver's local form.

    Attributes:
        solve_count: The number of solves so far.
        iterations: The iterations of the last solve.
        engines: The engines that have done work, in their order.
        noise: The largest relative error that rounding may have left in a solve.
    """

    def __init__(self, pencil: Pencil, solver: AnySolver, shift: Datum) -> None:
        self.pencil = pencil
        self.solve_count = 0
        self.iterations = 0
        self.engines: list[str] = []
        self.noise = 0.0
        self._solver = solver
        self._shift = shift
        self._shifted: _Shifted | None = None

    def prepare(self, shift: float, many_solves: bool) -> None:
        """Choose the shift, and say whether many solves with it will follow."""
        pencil = self.pencil
        operator = pencil.operator
        before = self._shifted
        if before is not None and before.operator is operator and before.shift == shift:
            return
        self._shifted = before = None
        matrix = pencil.matrix(shift * operator.mass.matrix.data)
        matrix.data += operator.stiffness.matrix.data
        mass, stiffness = pencil.comm.sum(
            [operator.mass.sizes.sum(), operator.stiffness.sizes.sum()]
        )
        info = MatrixInfo(many_solves, stiffness=stiffness / (shift * mass))
        self._shift.value = shift
        self._solver.update(pencil.rows(matrix.data), info)
        self._shifted = _Shifted(operator, shift, matrix)

    def residual(self, load: Reals, u: Reals) -> Reals:
        """Return `load - (shift M + A) u` at the free dofs, and zero at the others."""
        assert self._shifted is not None, "No shift has been prepared."
        return (load - self.pencil.product(self._shifted.matrix, u)) * self.pencil.free

    def solve(self, load: Reals, dirichlet: Reals | float) -> Reals:
        """Return the solution for a load and Dirichlet values, with no initial guess."""
        return self._solve(load, dirichlet, _OF_VECTOR, in_sequence=False)

    def solve_step(self, load: Reals, dirichlet: Reals, grows: bool) -> Reals:
        """Return the stage of a fine step, with a guess from the steps before it."""
        goal = _UNDER_GROWTH if grows else Goal()
        return self._solve(load, dirichlet, goal, in_sequence=True)

    def solve_block(
        self, loads: Block, transposed: bool, guess: Block | None = None, grows: bool = False
    ) -> Block:
        """Solve at the free dofs for a gradient, whose solves do not count as the run's."""
        if loads.shape[1] == 2 and guess is None:  # exact factors pay for wider blocks only
            return np.hstack([self.solve_block(each, transposed) for each in np.hsplit(loads, 2)])
        free = self.pencil.free[:, None]
        solve = self._solver.solve_transposed if transposed else self._solver.solve
        u = solve(loads * free, _UNDER_GROWTH if grows else _OF_VECTOR, guess).u
        return np.multiply(u, free, out=u)

    def forget_run(self) -> None:
        """Count the engines and the errors anew. Not collective."""
        self.iterations = 0
        self.engines = []
        self.noise = 0.0

    def _solve(self, load: Reals, dirichlet: Reals | float, goal: Goal, in_sequence: bool) -> Reals:
        given = self.pencil.fine.dirichlet.imposed(load[:, None].copy(), dirichlet)
        try:
            result = self._solver.solve(given, goal, in_sequence=in_sequence)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error} Stabilize the forms, or take shorter steps.") from None
        self.solve_count += 1
        self.iterations = result.iterations
        self.engines += [each for each in result.engines if each not in self.engines]
        self.noise = max(self.noise, result.error)
        return result.u[:, 0]
