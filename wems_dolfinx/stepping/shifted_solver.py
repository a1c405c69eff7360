"""Solves `(shift M + A) u = f` to a given error, with the cheaper of two solvers.

Costs are counted in iterations with ILU, not by the clock, so that runs repeat.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..control.krylov import DEEPEST
from ..kernels.arrays import Reals
from ..support.report import note_engine
from ..support.timing import stage
from .ilu import IluSolver
from .multiscale_solver import MultiscaleSolver
from .pencil import Operator, Pencil

_ROUNDS = 6  # beyond these, only rounding is left
_AUDITS = (1, 8, 64)  # these solves of a series are checked, and then every one in the last
_AUDIT_ACCURACIES = (0.03, 1e-6, 1e-6)  # the first correction usually settles it
_ROUNDING = 1e-11  # a relative error below this may be rounding, which no solver claims to know
_RECURRING = 0.2
_MOST_EXCESS = 1e6
_MANY = 25  # the solves over which the build for a lasting shift is written off


class _Costs(NamedTuple):
    """Of the multiscale method; and the `|A| / (shift |M|)` beyond which ILU is not even tried."""

    build: int
    solve: int
    outdated_solve: int
    stiffness: float


_COSTS = {1: _Costs(120, 10, 50, 10), 2: _Costs(120, 10, 50, 10), 3: _Costs(450, 45, 150, 300)}


class Solved(NamedTuple):
    """A solution, its norm, and a bound for the norm of its error."""

    u: Reals
    norm: float
    error: float


class ShiftedSolver:
    """All methods are collective.

    Args:
        pencil: The matrices.
        multiscale: The solver that always works.
        choose: Whether ILU may take its place where that is cheaper.

    Attributes:
        solves: How many there have been.
        noise: The largest relative error that an audit has put down to rounding.
    """

    def __init__(self, pencil: Pencil, multiscale: MultiscaleSolver, choose: bool) -> None:
        self.pencil = pencil
        self.solves = 0
        self.noise = 0.0
        self._multiscale = multiscale
        self._costs = _COSTS[pencil.fine.space.mesh.topology.dim]
        self._credit = self._costs.build
        self._ilu_above = 0.0 if choose else math.inf
        self._ilu: IluSolver | None = None
        self._key: tuple[Operator, float] | None = None
        self._ready: object = None  # the solver that has the current matrix
        self._last_step = math.inf  # the last correction of a guess, relative to the field
        self._gain = 1 / 3  # the last solution from zero, over the bound that its load gave
        self._lasting = False
        self._changing = False  # whether fine steps have just met a new matrix
        self._series = 0  # the solves since the solver or a lasting matrix was new
        self._excess = 1.0  # by how much true errors have exceeded those that the solver claimed

    def prepare(self, shift: float, lasting: bool) -> None:
        """Choose the shift. It is `lasting` if many solves of full accuracy will follow."""
        operator = self.pencil.operator
        is_new = self._key != (operator, shift)
        if is_new and (lasting or not self._changing):
            self._series = 0
        self._lasting = lasting
        self._changing = is_new and self._key is not None and not lasting
        if not is_new:
            return
        self._key = None
        self._ready = None
        self.shift = shift
        self._matrix = self.pencil.matrix(shift * operator.mass.matrix.data)
        self._matrix.data += operator.rest.matrix.data
        self._balance = shift * operator.mass.balance + operator.rest.balance
        self._sizes = operator.sizes(shift)
        self._wants_ilu: bool = shift > self._ilu_above
        if lasting and self._wants_ilu:
            sums = [operator.mass.sizes.sum(), operator.rest.sizes.sum()]
            mass, rest = self.pencil.comm.sum(sums)
            self._wants_ilu = rest <= self._costs.stiffness * shift * mass
        self._key = operator, shift

    def residual(self, load: Reals, u: Reals) -> Reals:
        """Return `load - (shift M + A) u`."""
        return load - self.pencil.product(self._matrix, u)

    def solve(
        self, load: Reals, accuracy: float, guess: Reals | None = None, size: float = 0.0
    ) -> Solved:
        """Return a solution whose error is `accuracy` times its norm, or `size` if that is larger.

        It has the Dirichlet values of `guess`, and an exact mass balance.
        """
        self.solves += 1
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
        return Solved(u, norm * unit, error * unit)

    def _unit(self, load: Reals, guess: Reals | None) -> float:
        """Return a power of two near the values of a solution."""
        with np.errstate(all="ignore"):
            values = np.abs(load * self.pencil.free / self._sizes)
        peak = np.max(values, initial=0.0, where=self._sizes > 0)
        if guess is not None:
            peak = np.maximum(peak, np.abs(guess).max(initial=0.0))
        peak = self.pencil.comm.max(peak if np.isfinite(peak) else np.inf)
        if peak > 1e300:
            raise _undefined()
        return math.ldexp(1.0, math.frexp(peak)[1])

    def _claimed(self, load: Reals, guess: Reals | None, accuracy: float, size: float) -> Solved:
        """Solve by the solver's own measure of the error, as the audits have corrected it."""
        u = np.zeros(len(load)) if guess is None else guess
        residual = load if guess is None else self.residual(load, u)
        accuracy /= self._excess
        found = self._by_ilu(load, u, residual, accuracy, size) if self._wants_ilu else None
        if found is None:
            if self._wants_ilu:
                self._wants_ilu = False
                self._ilu_above = 2 * self.shift
                self._ilu = None
                self._series = 0
                residual = self.residual(load, u)
            found = self._by_multiscale(load, u, residual, accuracy, size)
        if not math.isfinite(found.norm):
            raise _undefined()
        return found._replace(error=found.error * self._excess)

    def _is_audited(self, found: Solved) -> bool:
        """Count a solve, and return whether its error is to be checked."""
        if not found.error:
            return False
        self._series += 1
        return self._series in _AUDITS or self._series % _AUDITS[-1] == 0

    def _audited(self, load: Reals, found: Solved) -> tuple[Solved, bool]:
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
        self._series = 0
        return found._replace(u=u), False

    def _by_ilu(
        self, load: Reals, u: Reals, residual: Reals, accuracy: float, size: float
    ) -> Solved | None:
        pencil, costs = self.pencil, self._costs
        rival = costs.outdated_solve if self._changing else costs.solve
        limit, spent = rival + self._credit // (_MANY if self._lasting else 1), 0
        from_zero = residual is load
        with stage(pencil.report, "ILU iteration"):
            ilu = self._ilu = self._ilu or IluSolver(pencil)
            if self._ready is not ilu:
                ilu.update(self._matrix, self.shift)
                self._ready = ilu
            error = first = ilu.error_bound(residual)
            while True:
                norm = pencil.norm(u)
                if error <= accuracy * max(size, norm):
                    self._credit = min(self._credit + rival - spent, costs.build)
                    pencil.report.iterations = spent
                    if spent:
                        note_engine(pencil.report, "ilu")
                    if from_zero and norm:
                        self._gain = norm / first
                    return Solved(u, norm, error)
                if spent >= limit or not math.isfinite(error):
                    return None
                target = 0.8 * accuracy * (max(size, norm) or self._gain * error)
                target = max(target, DEEPEST * error)
                self._ilu = None  # an exception within PETSc's solve leaves its vectors locked
                step, iterations = ilu.correct(residual, target, limit - spent)
                self._ilu = ilu
                if step is None:
                    return None
                # With a pivot near zero, the iteration's own residual is far from the true one.
                residual = self.residual(residual, step)
                before = error
                error = ilu.error_bound(residual)
                if not error < before:
                    return None
                u += step
                spent += iterations

    def _by_multiscale(
        self, load: Reals, u: Reals, residual: Reals, accuracy: float, size: float
    ) -> Solved:
        pencil, multiscale = self.pencil, self._multiscale
        if self._ready is not multiscale or not multiscale.is_whole:
            multiscale.update(self._matrix.data, self.shift, self._lasting)
            self._ready = multiscale
        # A guess is usually about as good as the one before.
        wanted = accuracy * max(1 / self._last_step, 1.0) / 2 if size else accuracy
        expected = math.inf
        for attempt in range(_ROUNDS):
            step, relative = multiscale.correct(residual, wanted)
            u += step
            length, norm = pencil.norm(step), pencil.norm(u)
            if attempt == 0 and size:
                self._last_step = length / size or math.inf
            allowed = accuracy * max(size, norm)
            if not relative * length > 1.01 * allowed:
                break
            residual = self.residual(load, u)
            # A step far beyond the error that was left is rounding, and will come again.
            expected = length if length > 2 * expected else relative * length
            wanted = allowed / expected
        return Solved(u, norm, relative * length)

    def _balanced(self, load: Reals, found: Solved) -> Solved:
        """Make the sum of the residual zero, by a change where the solution is."""
        pencil, u = self.pencil, found.u
        direction = np.abs(u)
        direction *= pencil.free
        lacking, gain = pencil.comm.sum([load.sum() - self._balance @ u, self._balance @ direction])
        # A larger change would mean that the sum is no balance: a source of growth cancels it.
        if gain > 0 and (change := abs(lacking / gain) * found.norm) <= 10 * found.error:
            direction *= lacking / gain
            u += direction
            return found._replace(error=found.error + change)
        return found


def _undefined() -> ValueError:
    return ValueError(
        "The solution has NaN or infinite values. Check the sizes of the data and `dt`."
    )
