"""Solves `(shift M + A) u = f` to a given error, with the cheaper of two solvers.

Costs are counted in iterations with ILU, not by the clock, so that runs repeat.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Reals
from ..kernels.sparse import absolute_sum
from ..support.timing import stage
from .ilu import IluSolver
from .multiscale_solver import MultiscaleSolver
from .pencil import Pencil

_ROUNDS = 6  # beyond these, only rounding is left
_TRUSTED = 1e-9  # down to this relative error, the iteration's own residual is the true one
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
    """

    def __init__(self, pencil: Pencil, multiscale: MultiscaleSolver, choose: bool) -> None:
        self.pencil, self._multiscale, self.solves = pencil, multiscale, 0
        self._costs = _COSTS[pencil.fine.space.mesh.topology.dim]
        self._credit, self._ilu_above = self._costs.build, 0.0 if choose else math.inf
        self._ilu: IluSolver | None = None
        self._key: tuple[int, float] | None = None
        self._ready: object = None  # the solver that has the current matrix
        self._last_step = math.inf
        self._gain = 1 / 3  # the last solution from zero, over the bound that its load gave

    def prepare(self, shift: float, lasting: bool) -> None:
        """Choose the shift. It is `lasting` if many solves of full accuracy will follow."""
        pencil, self._lasting = self.pencil, lasting
        self._changing = self._key is not None and self._key != (pencil.version, shift)
        if self._key != (pencil.version, shift):
            self._key, self._ready = None, None
            self._matrix = pencil.matrix(shift * pencil.values[0])
            self._matrix.data += pencil.values[1]
            self._balance = shift * pencil.balance[0] + pencil.balance[1]
            self._key, self.shift = (pencil.version, shift), shift
            self._wants_ilu: bool = shift > self._ilu_above
            if lasting and self._wants_ilu:
                self._wants_ilu = self._stiffness() <= self._costs.stiffness

    def _stiffness(self) -> float:
        mass, rest = self.pencil.comm.sum([absolute_sum(each) for each in self.pencil.values])
        return rest / (self.shift * mass)

    def solve(
        self, load: Reals, accuracy: float, guess: Reals | None = None, size: float = 0.0
    ) -> Solved:
        """Return a solution whose error is `accuracy` times its norm, or `size` if that is larger.

        It has the Dirichlet values of `guess`, which is overwritten, and an exact mass balance.
        """
        pencil, self.solves = self.pencil, self.solves + 1
        u = np.zeros(len(load)) if guess is None else guess
        residual = load if guess is None else load - pencil.product(self._matrix, u)
        found = self._by_ilu(load, u, residual, accuracy, size) if self._wants_ilu else None
        if found is None:
            if self._wants_ilu:
                self._wants_ilu, self._ilu_above, self._ilu = False, 2 * self.shift, None
                residual = load - pencil.product(self._matrix, u)
            found = self._by_multiscale(load, u, residual, accuracy, size)
        if not math.isfinite(found.norm):
            raise ValueError(
                "The solution has NaN or infinite values. Check the sizes of the data and `dt`."
            )
        return self._balanced(load, found)

    def _by_ilu(
        self, load: Reals, u: Reals, residual: Reals, accuracy: float, size: float
    ) -> Solved | None:
        pencil, costs = self.pencil, self._costs
        rival = costs.outdated_solve if self._changing and not self._lasting else costs.solve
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
                    if from_zero and norm:
                        self._gain = norm / first
                    return Solved(u, norm, error)
                if spent >= limit or not math.isfinite(error):
                    return None
                target = 0.8 * accuracy * (max(size, norm) or self._gain * error)
                step, left, iterations = ilu.correct(residual, target, limit - spent)
                if step is None:
                    return None
                u += step
                spent += iterations
                scale = size or pencil.norm(u)
                if _TRUSTED * scale < left <= accuracy * scale:
                    error = left
                else:
                    residual = load - pencil.product(self._matrix, u)
                    error = ilu.error_bound(residual)

    def _by_multiscale(
        self, load: Reals, u: Reals, residual: Reals, accuracy: float, size: float
    ) -> Solved:
        pencil, multiscale = self.pencil, self._multiscale
        if self._ready is not multiscale or not multiscale.is_whole:
            multiscale.update(self._matrix.data, self.shift, self._lasting)
            self._ready = multiscale
        # A guess is usually about as good as the one before.
        wanted = accuracy * max(size / self._last_step, 1.0) / 2 if size else accuracy
        for attempt in range(_ROUNDS):
            step, relative = multiscale.correct(residual, wanted)
            u += step
            length, norm = pencil.norm(step), pencil.norm(u)
            if attempt == 0:
                self._last_step = length or math.inf
            allowed = accuracy * max(size, norm)
            if not relative * length > 1.01 * allowed:
                break
            residual, wanted = load - pencil.product(self._matrix, u), allowed / (relative * length)
        return Solved(u, norm, relative * length)

    def _balanced(self, load: Reals, found: Solved) -> Solved:
        """Make the sum of the residual zero, by a change where the solution is."""
        pencil, u = self.pencil, found.u
        direction = np.abs(u)
        direction *= pencil.free
        lacking, gain = pencil.comm.sum(
            [load @ pencil.free - self._balance @ u, self._balance @ direction]
        )
        # A larger change would mean that the sum is no balance: a source of growth cancels it.
        if gain > 0 and (change := abs(lacking / gain) * found.norm) <= 10 * found.error:
            direction *= lacking / gain
            u += direction
            return found._replace(error=found.error + change)
        return found
