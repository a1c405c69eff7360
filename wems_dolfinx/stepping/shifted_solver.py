"""Solves `(shift M + A) u = f` for a time step, as a client of the solver.

It adds what a long run needs: units in which nothing overflows, and an exact mass balance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..kernels.arrays import Reals
from ..solver.damped import Damping
from ..solver.solver import Solver, Traits
from ..solver.step_goals import Demand
from .pencil import Operator, Pencil
from .series import Field, Series, undefined


class _Shifted(NamedTuple):
    """`shift M + A`, as a `Part` of the pencil has it."""

    operator: Operator
    shift: float
    matrix: csr_array
    sizes: Reals
    balance: Reals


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
    """

    def __init__(self, pencil: Pencil, solver: Solver, shift: fem.Constant, choose: bool) -> None:
        self.pencil = pencil
        self.solve_count = 0
        self.iterations = 0
        self.engines: list[str] = []
        self._solver = solver
        self._shift = shift
        self._choose = choose
        self._shifted: _Shifted | None = None
        self._series = Series(solver)
        self._changes_in_a_row = 0  # of the matrix, from one fine step to the next

    @property
    def noise(self) -> float:
        """The largest relative error that an audit has put down to rounding. Not collective."""
        return self._series.noise

    def prepare(self, shift: float, lasting: bool) -> None:
        """Choose the shift. It is `lasting` if many solves of full accuracy will follow."""
        pencil = self.pencil
        operator = pencil.operator
        before = self._shifted
        if before is not None and before.operator is operator and before.shift == shift:
            self._changes_in_a_row = 0
            return
        if lasting or not self._changes_in_a_row:
            self._series.restart()
        self._changes_in_a_row = 0 if lasting or before is None else self._changes_in_a_row + 1
        self._shifted = before = None

        matrix = pencil.matrix(shift * operator.mass.matrix.data)
        matrix.data += operator.rest.matrix.data
        # The bound holds if M is near its lumped form, and A does not make the norm grow.
        divisors = shift * operator.norm.capacity * operator.norm.scales
        mass, rest = pencil.comm.sum([operator.mass.sizes.sum(), operator.rest.sizes.sum()])
        damping = Damping(operator.norm.scales, rest / (shift * mass), divisors)
        traits = Traits(lasting, damping=damping if self._choose else None)
        self._shift.value = shift
        self._solver.update(pencil.rows(matrix.data), traits)
        balance = shift * operator.mass.balance + operator.rest.balance
        self._shifted = _Shifted(operator, shift, matrix, operator.sizes(shift), balance)

    @property
    def _system(self) -> _Shifted:
        assert self._shifted is not None, "No shift has been prepared."
        return self._shifted

    def residual(self, load: Reals, u: Reals) -> Reals:
        """Return `load - (shift M + A) u` at the free dofs, and zero at the others."""
        return (load - self.pencil.product(self._system.matrix, u)) * self.pencil.free

    def solve(
        self, load: Reals, accuracy: float, guess: Reals | None = None, size: float = 0.0
    ) -> Field:
        """Return a solution whose error is `accuracy` times its norm, or `size` if that is larger.

        It has the Dirichlet values of `guess`, and an exact mass balance.
        """
        self.solve_count += 1
        # In this unit the solution is near 1, so that no square underflows or overflows.
        unit = self._unit(load, guess)
        load = load * self.pencil.free / unit
        given = load
        if guess is not None:
            guess = guess / unit
            given = np.where(self.pencil.fine.dirichlet.flags, guess, load)
        found = self._series.solve(given, Demand(accuracy, self.pencil.norm, size / unit), guess)
        self.iterations = found.iterations
        if found.iterations:
            self.engines += [each for each in found.engines if each not in self.engines]
        u, norm, error, *_ = self._balanced(load, found)
        if not math.isfinite(norm * unit):
            raise undefined()
        u *= unit
        return Field(u, norm * unit, error * unit, found.iterations, found.engines)

    def _unit(self, load: Reals, guess: Reals | None) -> float:
        """Return a power of two near the values of a solution."""
        sizes = self._system.sizes
        with np.errstate(all="ignore"):
            values = np.abs(load * self.pencil.free / sizes)
        peak = np.max(values, initial=0.0, where=sizes > 0)
        if guess is not None:
            peak = np.maximum(peak, np.abs(guess).max(initial=0.0))
        peak = self.pencil.comm.max(peak if np.isfinite(peak) else np.inf)
        if peak > 1e300:
            raise undefined()
        return math.ldexp(1.0, math.frexp(peak)[1])

    def _balanced(self, load: Reals, found: Field) -> Field:
        """Make the sum of the residual zero, by a change where the solution is."""
        u = found.u
        balance = self._system.balance
        direction = np.abs(u)
        direction *= self.pencil.free
        lacking, gain = self.pencil.comm.sum([load.sum() - balance @ u, balance @ direction])
        change = abs(lacking / gain) * found.norm if gain > 0 else math.inf
        # A larger change would mean that the sum is no balance: a source of growth cancels it.
        if not change <= 10 * found.error:
            return found
        direction *= lacking / gain
        u += direction
        return found._replace(error=found.error + change)
