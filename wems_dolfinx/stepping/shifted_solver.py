"""Solves `(shift M + A) u = f` for a time step, as a client of the solver.

It adds what a long run needs: units in which nothing overflows, audits of the errors that the
solver claims, and an exact mass balance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..kernels.arrays import Reals
from ..solver.damped import Damping
from ..solver.solver import Accuracy, Solver, Traits
from ..solver.step_goals import Bounded, Demand, Predicted
from .pencil import Operator, Pencil
from .vectors import norms

_AUDITS = (1, 8, 64)  # these solves of a series are checked, and then every one in the last
_AUDIT_ACCURACIES = (0.03, 1e-6, 1e-6)  # the first correction usually settles it
_ROUNDING = 1e-11  # a relative error below this may be rounding, which no solver claims to know
_RECURRING = 0.2
_MOST_EXCESS = 1e6


class Field(NamedTuple):
    """A solution, its norm, and a bound for the norm of its error."""

    u: Reals
    norm: float
    error: float


class _Shifted(NamedTuple):
    """`shift M + A`, as a `Part` of the pencil has it, and the `Damping.divisors` for it."""

    operator: Operator
    shift: float
    matrix: csr_array
    sizes: Reals
    balance: Reals
    divisors: Reals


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
        noise: The largest relative error that an audit has put down to rounding.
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
        self._guess_error = math.inf  # of the last guess, relative to the field
        self._gain = 1 / 3  # the last solution from zero, over the bound that its load gave
        self._changes_in_a_row = 0  # of the matrix, from one fine step to the next
        self._series = "", 0  # an engine, and its solves since it or a lasting matrix was new
        self._excess = 1.0  # by how much true errors have exceeded those that the solver claimed

    def prepare(self, shift: float, lasting: bool) -> None:
        """Choose the shift. It is `lasting` if many solves of full accuracy will follow."""
        pencil = self.pencil
        operator = pencil.operator
        before = self._shifted
        if before is not None and before.operator is operator and before.shift == shift:
            self._changes_in_a_row = 0
            return
        if lasting or not self._changes_in_a_row:
            self._series = "", 0
        self._changes_in_a_row = 0 if lasting or before is None else self._changes_in_a_row + 1
        self._shifted = before = None

        matrix = pencil.matrix(shift * operator.mass.matrix.data)
        matrix.data += operator.rest.matrix.data
        # The bound holds if M is near its lumped form, and A does not make the norm grow.
        divisors = shift * operator.norm.capacity * operator.norm.scales
        mass, rest = pencil.comm.sum([operator.mass.sizes.sum(), operator.rest.sizes.sum()])
        damping = Damping(divisors, rest / (shift * mass)) if self._choose else None
        self._shift.value = shift
        self._solver.update(pencil.rows(matrix.data), Traits(lasting, damping=damping))
        balance = shift * operator.mass.balance + operator.rest.balance
        self._shifted = _Shifted(operator, shift, matrix, operator.sizes(shift), balance, divisors)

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
        found = self._claimed(load, None if guess is None else guess / unit, accuracy, size / unit)
        while self._is_audited(found):
            found, passed = self._audited(load, found)
            if passed:
                break
            found = self._claimed(load, found.u, accuracy, size / unit)
        u, norm, error = self._balanced(load, found)
        if not math.isfinite(norm * unit):
            raise _undefined()
        u *= unit
        return Field(u, norm * unit, error * unit)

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
            raise _undefined()
        return math.ldexp(1.0, math.frexp(peak)[1])

    def _claimed(self, load: Reals, guess: Reals | None, accuracy: float, size: float) -> Field:
        """Solve by the solver's own measure of the error, as the audits have corrected it."""
        pencil = self.pencil
        demand = Demand(accuracy / self._excess, pencil.norm, size)
        goals = Accuracy(Predicted(demand, self._guess_error), bounded=Bounded(demand, self._gain))
        if guess is not None:
            load = np.where(pencil.fine.dirichlet.flags, guess, load)
        solved = self._solver.solve(load[:, None], goals, None if guess is None else guess[:, None])
        if solved.failure:
            raise RuntimeError(solved.failure)
        u = solved.u[:, 0]
        norm = pencil.norm(u)
        if not math.isfinite(norm):
            raise _undefined()

        self.iterations = solved.iterations
        if solved.iterations:
            self.engines += [each for each in solved.engines if each not in self.engines]
        engine = solved.engines[-1]
        if engine != self._series[0]:
            self._series = engine, 0
        if engine == "ilu" and guess is None and norm:
            self._gain = norm / norms(pencil.comm, [load / self._system.divisors])[0]
        elif engine != "ilu" and guess is not None and size:
            self._guess_error = pencil.norm(u - guess) / size or math.inf
        return Field(u, norm, solved.error * self._excess)

    def _is_audited(self, found: Field) -> bool:
        """Count a solve, and return whether its error is to be checked."""
        if not found.error:
            return False
        engine, count = self._series
        self._series = engine, count + 1
        return count + 1 in _AUDITS or (count + 1) % _AUDITS[-1] == 0

    def _audited(self, load: Reals, found: Field) -> tuple[Field, bool]:
        """Solve for the error itself. Return the corrected solution, and whether it is final."""
        u = found.u
        errors = []
        for accuracy in _AUDIT_ACCURACIES:
            correction = self._claimed(self.residual(load, u), None, accuracy, 0.0)
            u = u + correction.u
            errors.append(correction.norm)
            if errors[0] <= max(found.error, _ROUNDING * found.norm):
                return found._replace(u=u), True
        # The solver's error goes with the corrections. That of rounding comes anew.
        *first, last = errors
        if last > _RECURRING * max(first) or self._excess == _MOST_EXCESS:
            self.noise = max(self.noise, last / max(found.norm, last))
            return found._replace(u=u), True
        self._excess = min(self._excess * 2 * sum(first) / found.error, _MOST_EXCESS)
        self._series = "", 0
        return found._replace(u=u), False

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


def _undefined() -> ValueError:
    return ValueError(
        "The solution has NaN or infinite values. Check the sizes of the data and `dt`."
    )
