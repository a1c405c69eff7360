"""Solves `(shift M + A) u = f` for a time step, as a client of the solver."""

from __future__ import annotations

from typing import NamedTuple

from dolfinx import fem
from scipy.sparse import csr_array

from ..linalg.arrays import Block, Reals
from ..solver.guess import History
from ..solver.refinement import Goal
from ..solver.solver import Solved, Solver, Traits
from .pencil import Operator, Pencil
from .tolerance import MOST_NOISE

_OF_VECTOR = Goal(settled=MOST_NOISE, drops_noise=False)
_UNDER_GROWTH = Goal(tail=1.0, drops_noise=False)  # the least value may be the seed that grows


class _Shifted(NamedTuple):
    """`shift M + A`, as a `RowBlock` of the pencil has it."""

    operator: Operator
    shift: float
    matrix: csr_array


class ShiftedSolver:
    """All methods are collective.

    Args:
        pencil: The matrices.
        solver: Solves with their sums.
        shift: The constant that the solver's local form has for the shift.
        choose: Whether the solver may take ILU where that is cheaper.

    Attributes:
        solve_count: The solves so far.
        iterations: Those of the last one.
        engines: Those that have done work, in their order.
        noise: The largest relative error that rounding may have left in a solve.
    """

    def __init__(self, pencil: Pencil, solver: Solver, shift: fem.Constant, choose: bool) -> None:
        self.pencil = pencil
        self.solve_count = 0
        self.iterations = 0
        self.engines: list[str] = []
        self.noise = 0.0
        self._solver = solver
        self._shift = shift
        self._choose = choose
        self._shifted: _Shifted | None = None
        self._history = History(solver)

    def prepare(self, shift: float, lasting: bool) -> None:
        """Choose the shift. It is `lasting` if many solves will follow."""
        pencil = self.pencil
        operator = pencil.operator
        before = self._shifted
        if before is not None and before.operator is operator and before.shift == shift:
            return
        self._shifted = before = None
        matrix = pencil.matrix(shift * operator.mass.matrix.data)
        matrix.data += operator.rest.matrix.data
        mass, rest = pencil.comm.sum([operator.mass.sizes.sum(), operator.rest.sizes.sum()])
        traits = Traits(lasting, stiffness=rest / (shift * mass), allows_ilu=self._choose)
        self._shift.value = shift
        self._solver.update(pencil.rows(matrix.data), traits)
        self._shifted = _Shifted(operator, shift, matrix)

    def residual(self, load: Reals, u: Reals) -> Reals:
        """Return `load - (shift M + A) u` at the free dofs, and zero at the others."""
        assert self._shifted is not None, "No shift has been prepared."
        return (load - self.pencil.product(self._shifted.matrix, u)) * self.pencil.free

    def solve(self, load: Reals, walls: Reals | float) -> Reals:
        """Return the solution for a load and Dirichlet values that no earlier ones foretell."""
        return self._noted(self._solver.solve(self._given(load, walls), None, _OF_VECTOR))

    def solve_step(self, load: Reals, walls: Reals, grows: bool) -> Reals:
        """Return the stage of a fine step. It starts from those before it."""
        goal = _UNDER_GROWTH if grows else Goal()
        return self._noted(self._history.solve(self._given(load, walls), goal))

    def _given(self, load: Reals, walls: Reals | float) -> Block:
        return self.pencil.fine.dirichlet.imposed(load[:, None].copy(), walls)

    def _noted(self, solved: Solved) -> Reals:
        self.solve_count += 1
        self.iterations = solved.iterations
        self.engines += [each for each in solved.engines if each not in self.engines]
        if solved.failure:
            raise RuntimeError(f"{solved.failure} Stabilize the forms, or take shorter steps.")
        self.noise = max(self.noise, solved.error)
        return solved.u[:, 0]
