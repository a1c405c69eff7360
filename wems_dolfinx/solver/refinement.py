"""Iterative refinement: the one rule that ends every iteration, whatever its preconditioner.

Each step solves the error equation `A e = f - A u` roughly, by a Krylov iteration, and adds `e` to
`u`. As in LAPACK, the steps go on until the backward error is at the level of rounding or stops
falling there, and the last correction is the estimate of the error. Each species of each load is
judged by itself.
"""

from __future__ import annotations

import math
import sys
from typing import Literal, NamedTuple

import numpy as np

from ..errors import ConvergenceError, NotFiniteError
from ..linalg.arrays import EPS, Block, Reals
from ..linalg.krylov import DEEPEST, Result, Stop
from ..monitoring import log
from .backward_error import Equations, species_peaks
from .preconditioner import Preconditioner

MAX_ITERATIONS = 500
ROUNDING = 4 * EPS  # the backward error of a rounded solution
SETTLED = 1e-11  # after a correction of this share of the solution, no step need check it
_NEAR = 32 * ROUNDING  # a backward error that stops falling below this is rounding too
_CANCELLED = 1e-4  # if a step leaves less of a species, the rest is only that step's own error
_REGION = 0.01  # the least share of the dofs that counts as a region


class Goal(NamedTuple):
    """What a solve is to reach, and at what cost. By default that is the level of rounding.

    Attributes:
        settled: The relative size of a last correction that needs no further step as a check.
        rtol: If it is not 0, the solve of one load also ends once its residual has fallen that far.
        least_peaks: The sizes of the species, if the solution is only a change of a larger vector.
        tail: If a solution is below this share of its peak in a whole region, as it is ahead of a
            front, the last step gains as many digits as one can.
        known_error: The error of one step with exact factors, if an earlier solve has measured it.
            If it is small, a step whose backward error is near rounding needs no check.
        drops_noise: Whether values that are only the solve's own error are set to zero.
        limit: The most iterations of each engine.
        total: The most iterations of all engines together.
        adaptive: Whether the coarse space may grow, and another engine may take over.
    """

    settled: float = SETTLED
    rtol: float = 0.0
    least_peaks: Block | float = 0.0
    tail: float = 0.0
    known_error: float = math.inf
    drops_noise: bool = True
    limit: int = MAX_ITERATIONS
    total: int = sys.maxsize
    adaptive: bool = True


def refine(
    equations: Equations,
    preconditioner: Preconditioner,
    load: Block,
    guess: Block | None,
    goal: Goal,
    allowance: float = math.inf,
) -> Result:
    """Solve to rounding, for owned loads and from owned guesses. Collective.

    Args:
        equations: The preconditioner's matrix or its transpose, with the scales of its rows.
        preconditioner: Its Krylov iteration solves the error equation of each step.
        load: The loads, with the Dirichlet values at their dofs.
        guess: The first iterate. It is dropped if its residual is larger than that of zero.
        goal: The accuracy to reach, and the limit of the iterations.
        allowance: The iterations within which the solve should end; see `Stop.allowance`.

    Raises:
        ConvergenceError: If the iteration is too slow, stalls, or reaches its limit.
        NotFiniteError: If the solution is beyond the range of doubles.
    """
    layout = equations.layout
    free, dirichlet = layout.load(load)
    least_peaks = np.maximum(equations.dirichlet_peaks(dirichlet), goal.least_peaks)
    start = None if guess is None else layout.guess(guess)
    iterate = _Iterate(equations, free, start, goal._replace(least_peaks=least_peaks))
    spent = 0

    def result() -> Result:
        u = layout.to_owners(iterate.u, dirichlet)
        error = float(iterate.errors.max())
        return Result(u, spent, iterate.is_done, error, (preconditioner.name,))

    def failure(cause: Literal["slow", "stalled", "limit"]) -> ConvergenceError:
        message = (
            f"The iteration did not converge: after {spent} iterations, the residual of some row "
            f"is still {iterate.backward.max():.1e} of its terms."
        )
        return ConvergenceError(message, result(), "limit" if spent >= goal.limit else cause)

    while not iterate.is_done:
        if spent >= goal.limit:
            raise failure("limit")
        residual, targets, units = iterate.error_equation()
        stop = Stop(targets, goal.limit - spent, allowance - spent)
        correction = preconditioner.iterate(residual, stop, equations.matrix.is_transposed)
        spent += max(correction.iterations, 1)
        if not iterate.add(correction.u, units):
            raise failure("stalled")
        log(layout.comm, "iteration %d: backward error %.1e", spent, iterate.backward.max())
        if iterate.is_done:
            break
        if not correction.converged and allowance < math.inf:
            raise failure("slow")
        if correction.converged and iterate.has_stalled():
            raise failure("stalled")
    if goal.drops_noise and not goal.rtol:
        iterate.drop_noise(load)
    return result()


class _Iterate:
    """The solutions so far. Arrays of figures have the shape (species, loads).

    Attributes:
        u: The solutions, in the layout of the equations.
        backward: The backward errors.
        errors: The sizes of the last corrections, relative to the solutions.
        is_done: Whether the goal has been reached.
    """

    def __init__(self, equations: Equations, load: Block, guess: Block | None, goal: Goal) -> None:
        matrix = equations.matrix
        self._equations = equations
        self._load = load
        self._goal = goal
        self.u = np.zeros(load.shape)
        self._residual = load
        self._load_norms = matrix.load_norms(load)
        if guess is not None:
            residual = matrix.residual(load, guess)
            if (matrix.load_norms(residual) < self._load_norms).all():
                self.u = guess
                self._residual = residual
        self._own_peaks = equations.peaks(self.u)
        self._peaks = np.maximum(self._own_peaks, goal.least_peaks)
        self.backward = equations.backward_errors(self._residual, load, self._peaks)
        self.errors = np.full(self._peaks.shape, np.inf)
        self.is_done = False
        self._is_open = np.ones(self._peaks.shape, dtype=np.bool_)  # whether it needs another step
        self._is_settled = ~self._is_open  # whether its last correction was small
        self._before = self.backward, self._is_open  # at the start of the last step
        self._residual_norms = np.zeros(load.shape[1])  # of the open rows, at the same time

    def error_equation(self) -> tuple[Block, Reals, Reals]:
        """Return the loads of the next step, the norms of the residuals to reach, and their units.

        The loads leave out the rows of finished species, whose rounding errors would drown a
        smaller one. The units are powers of two near their norms, so that nothing underflows.
        """
        equations = self._equations
        goal = self._goal
        residual = self._residual
        if not self._is_open.all():
            residual = residual * equations.at_dofs(self._is_open)
        self._residual_norms = _finite(equations.matrix.load_norms(residual))
        units = np.ldexp(0.5, np.frexp(self._residual_norms)[1])
        reductions = self._reductions()
        if goal.rtol:
            reached = 1.0 if self._residual is self._load else self._reduction() or 1.0
            reductions = np.maximum(reductions, min(goal.rtol / (2 * reached), 0.1))
        return residual / units, self._residual_norms / units * reductions, units

    def _reduction(self) -> float:
        return self._equations.reduction(self._residual, self._load, self._peaks)

    def _reductions(self) -> Reals:
        """Return the factors by which the next step is to lower the residuals.

        The last correction has to be small, so a step from afar stops short of rounding.
        """
        goal = self._goal
        worst = np.maximum((self.backward * self._is_open).max(axis=0), ROUNDING)
        is_last = worst <= goal.settled
        aims = np.where(is_last, ROUNDING / 2, max(goal.settled / 100, _NEAR))
        # A solution that dwarfs its load may be a null vector, which only a deep step would show.
        aims[is_last & (self._load_norms <= SETTLED * self._own_peaks.max(axis=0))] = 0.0
        if goal.tail and is_last.any():
            has_tail = self._equations.share_below(self.u, goal.tail * self._peaks) > _REGION
            aims[is_last & has_tail.any(axis=0)] = 0.0
        return np.clip(aims / worst, DEEPEST, 0.1)

    def add(self, correction: Block, units: Reals) -> bool:
        """Add a correction, and judge the new iterate. Return False if it is not finite."""
        equations = self._equations
        goal = self._goal
        changes = equations.peaks(correction)
        if not np.isfinite(changes).all():
            return False
        with np.errstate(over="ignore", invalid="ignore"):
            changes *= units
            self.u += np.multiply(correction, units, out=correction)
        peaks = _finite(equations.peaks(self.u))
        if (is_cancelled := peaks < _CANCELLED * changes).any():
            self.u *= equations.at_dofs(~is_cancelled)
        self._own_peaks = peaks * ~is_cancelled
        self._peaks = np.maximum(self._own_peaks, goal.least_peaks)
        self._residual = equations.matrix.residual(self._load, self.u)
        before = self.backward
        self._before = before, self._is_open
        self.backward = backward = equations.backward_errors(
            self._residual, self._load, self._peaks
        )
        with np.errstate(over="ignore"):
            changes /= equations.magnitudes(self._peaks)
        is_known = (backward <= _NEAR) & (goal.known_error <= goal.settled)
        changes = np.where(is_known, np.minimum(changes, goal.known_error), changes)
        is_noise = (before <= _NEAR) & (changes > self.errors / 2)
        is_small = (changes <= goal.settled) | is_noise
        self._is_settled = np.where(self._is_open, is_small, self._is_settled)
        self.errors = np.where(self._is_open, changes, self.errors)
        stays_near = (before / 2 < backward) & (backward <= np.minimum(2 * before, _NEAR))
        self._is_open = ~(((backward <= ROUNDING) | stays_near | is_known) & self._is_settled)
        self.is_done = not self._is_open.any() or (goal.rtol > 0 and self._reduction() <= goal.rtol)
        return True

    def has_stalled(self) -> bool:
        """Return whether the last step has halved neither a backward error nor a residual."""
        equations = self._equations
        before, was_open = self._before
        # While one species gets its last check, its rounding can keep a smaller one from falling.
        is_checking = (was_open & (self.backward <= _NEAR)).any(axis=0)
        if not ((self.backward > np.maximum(_NEAR, before / 2)) & was_open & ~is_checking).any():
            return False
        norms = equations.matrix.load_norms(self._residual * equations.at_dofs(was_open))
        return not (norms < self._residual_norms / 2).any()

    def drop_noise(self, owned_load: Block) -> None:
        """Set the values to zero that are nothing but the iteration's own error.

        Where the solution of a monotone scheme is next to zero, LU keeps its sign and its size. An
        iteration leaves noise of either sign there, which a root cannot take and which a growing
        reaction amplifies.
        """
        equations = self._equations
        u = self.u
        errors = 4 * np.minimum(self.errors, 1.0) * self._peaks  # with a margin for the estimate
        floors = ROUNDING * self._peaks
        if self._goal.tail:
            u[np.abs(u) < equations.at_dofs(np.minimum(DEEPEST * errors, floors))] = 0.0
        # A load that is negative only by the rounding of its assembly does not count.
        parts = np.minimum(owned_load, 0.0), owned_load
        extremes = [species_peaks(each, np.empty(0, np.int32), 1)[0] for each in parts]
        lowest, highest = equations.layout.comm.max(extremes)
        is_positive = lowest <= ROUNDING * highest
        if is_positive.any():
            # Deeper negative values show a scheme that is not monotone, whose small ones are real.
            depths = equations.peaks(np.minimum(u, 0.0))
            floors = np.where(depths <= errors, depths, floors) * is_positive
            if depths.any():
                u[(u < 0) & (u >= -equations.at_dofs(floors))] = 0.0


def _finite(figures: np.ndarray) -> np.ndarray:
    if not np.isfinite(figures).all():
        raise NotFiniteError(
            "The solution has NaN or infinite values. Check the sizes of the data."
        )
    return figures
