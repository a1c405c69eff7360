"""Iterative refinement: the one rule that ends every iteration, whatever its engine.

Each *round* solves the error equation `A e = f - A u` roughly, and adds `e` to `u`. As in LAPACK,
rounds go on until the backward error is at the level of rounding, or stops falling there, and the
last correction is the estimate of the error. Each species of each load is judged by itself.
"""

from __future__ import annotations

import sys
from typing import NamedTuple, Protocol

import numpy as np

from ..linalg.arrays import Block, Flags, Reals
from ..monitoring import log
from .backward_error import Equations

MAX_ITERATIONS = 500
UNLIMITED = sys.maxsize
ROUNDING = 4 * float(np.finfo(np.float64).eps)  # the backward error of a rounded solution
SETTLED = 1e-11  # after a correction of this share of the solution, no round need check it
DEEPEST = 1e-12  # the most that a round is asked to gain: beyond it, a Krylov recurrence drifts
_NEAR = 32 * ROUNDING  # a backward error that stops falling below this is rounding too
_CANCELLED = 1e-4  # if a round leaves less of a species, the rest is only that round's own error
_REGION = 0.01  # the least share of the dofs that counts as a region


class Goal(NamedTuple):
    """What a solve is to reach, and at what cost. By default that is rounding.

    Attributes:
        settled: The relative size of a last correction that needs no further round as a check.
        rtol: If it is not 0, the solve of one load also ends once its residual has fallen that far.
        least_peaks: Sizes of the species, where the solution is only a change of a larger vector.
        tail: Where a solution is below this share of its peak in a whole region, as ahead of a
            front, the last round is as deep as a round can be.
        drops_noise: Whether values that are only the solve's own error are set to zero.
        limit, total: The most iterations of each engine, and of all together.
        adaptive: Whether the coarse space may grow, and another engine take over.
    """

    settled: float = SETTLED
    rtol: float = 0.0
    least_peaks: Block | float = 0.0
    tail: float = 0.0
    drops_noise: bool = True
    limit: int = MAX_ITERATIONS
    total: int = UNLIMITED
    adaptive: bool = True


class Effort(NamedTuple):
    """The iterations that a round may take, those that the solve has taken, and `Goal.adaptive`."""

    left: int = UNLIMITED
    spent: int = 0
    adaptive: bool = False


class Outcome(NamedTuple):
    """What a round has found, its iterations, and whether it has met its targets."""

    correction: Block
    iterations: int
    converged: bool


class Corrector(Protocol):
    """A preconditioned iteration, which carries out the rounds. All methods are collective."""

    def correct(self, residual: Block, targets: Reals, effort: Effort) -> Outcome:
        """Solve for some residuals, until the `load_norms` of what is left are the targets."""

    def improve(self) -> bool:
        """Become a better preconditioner, since a round was too slow. Return False to give up."""

    def sharpen(self) -> bool:
        """Drop what limits the digits of a correction. Return False if nothing does."""


class Refined(NamedTuple):
    """Solutions, and the iterations that they have taken.

    Attributes:
        peaks, errors: The largest magnitudes, and the relative sizes of the last corrections. Both
            have the shape (species, loads).
        failure: If the goal has not been reached, a sentence for the user.
    """

    u: Block
    peaks: Block
    errors: Block
    iterations: int
    failure: str = ""


def refine(
    equations: Equations, corrector: Corrector, load: Block, guess: Block | None, goal: Goal
) -> Refined:
    """Solve to rounding, with vectors of the equations' layout. Collective.

    Raises:
        ValueError: If a row is empty, or the solution is beyond the range of doubles.
    """
    if equations.has_empty_rows:
        raise ValueError(
            "The problem is singular: the matrix has rows of zeros. Check that the bilinear form "
            "covers the whole mesh, and that its coefficients do not all vanish somewhere."
        )
    matrix = equations.matrix
    u, residual = _start(equations, load, guess)
    peaks = np.maximum(equations.peaks(u), goal.least_peaks)
    backward = equations.backward_errors(residual, load, peaks)
    errors = np.full(peaks.shape, np.inf)
    is_open = np.ones(peaks.shape, dtype=np.bool_)
    is_settled = ~is_open
    spent = 0
    while spent < goal.limit:
        # The rounding errors in the rows of a finished species would drown a smaller one.
        rest, sizes, units = _normalized(equations, residual, is_open)
        targets = sizes * _reductions(equations, u, peaks, backward * is_open, goal)
        if goal.rtol:
            reached = equations.reduction(residual, load, peaks) if spent else 1.0
            targets = np.maximum(targets, sizes * min(goal.rtol / (2 * reached), 0.1))
        outcome = corrector.correct(rest, targets, Effort(goal.limit - spent, spent, goal.adaptive))
        spent += max(outcome.iterations, 1)
        changes = equations.peaks(outcome.correction)
        if not np.isfinite(changes).all():
            break

        with np.errstate(over="ignore", invalid="ignore"):
            changes *= units
            u += np.multiply(outcome.correction, units, out=outcome.correction)
        peaks = _finite(equations.peaks(u))
        if (is_cancelled := peaks < _CANCELLED * changes).any():
            u *= equations.at_dofs(~is_cancelled)
        peaks = np.maximum(peaks * ~is_cancelled, goal.least_peaks)
        residual = matrix.residual(load, u)
        before = backward
        backward = equations.backward_errors(residual, load, peaks)
        log(equations.layout.comm, "iteration %d: backward error %.1e", spent, backward.max())

        with np.errstate(over="ignore"):
            changes /= equations.magnitudes(peaks)
        is_noise = (before <= _NEAR) & (changes > errors / 2)
        is_settled = np.where(is_open, (changes <= goal.settled) | is_noise, is_settled)
        errors = np.where(is_open, changes, errors)
        has_stalled = (before / 2 < backward) & (backward <= np.minimum(2 * before, _NEAR))
        is_rounding = (backward <= ROUNDING) | has_stalled
        was_open = is_open
        is_open = ~(is_rounding & is_settled)
        if not is_open.any():
            return Refined(u, peaks, errors, spent)
        if goal.rtol and equations.reduction(residual, load, peaks) <= goal.rtol:
            return Refined(u, peaks, errors, spent)

        # While one species gets its last check, its rounding can keep a smaller one from falling.
        is_checking = (was_open & (backward <= _NEAR)).any(axis=0)
        if not outcome.converged:
            if goal.adaptive and spent < goal.limit and not corrector.improve():
                break
        elif ((backward > np.maximum(_NEAR, before / 2)) & was_open & ~is_checking).any():
            left = matrix.load_norms(residual * equations.at_dofs(was_open)) / units
            if not (left < sizes / 2).any() and not corrector.sharpen():
                break
    failure = (
        f"The iteration did not converge: after {spent} iterations, the residual of some row is "
        f"still {backward.max():.1e} of its terms."
    )
    return Refined(u, peaks, errors, spent, failure)


def _start(equations: Equations, load: Block, guess: Block | None) -> tuple[Block, Block]:
    """Return the first iterate and its residual. A guess that is worse than none is dropped."""
    if guess is not None:
        matrix = equations.matrix
        residual = matrix.residual(load, guess)
        if (matrix.load_norms(residual) < matrix.load_norms(load)).all():
            return guess, residual
    return np.zeros(load.shape), load


def _normalized(
    equations: Equations, residual: Block, is_open: Flags
) -> tuple[Block, Reals, Reals]:
    """Return the open species' rows of some residuals, their norms, and the units of both.

    The units are powers of two near the norms, so that no engine underflows or overflows.
    """
    if not is_open.all():
        residual = residual * equations.at_dofs(is_open)
    sizes = _finite(equations.matrix.load_norms(residual))
    units = np.ldexp(0.5, np.frexp(sizes)[1])
    return residual / units, sizes / units, units


def _reductions(equations: Equations, u: Block, peaks: Block, backward: Block, goal: Goal) -> Reals:
    """Return the factors by which a round is to lower the residuals, given their backward errors.

    The last correction is to be small, so a round from afar stops short of rounding.
    """
    worst = np.maximum(backward.max(axis=0), ROUNDING)
    is_last = worst <= goal.settled
    aims = np.where(is_last, ROUNDING / 2, max(goal.settled / 100, _NEAR))
    if goal.tail and is_last.any():
        has_tail = equations.share_below(u, goal.tail * peaks) > _REGION
        aims[is_last & has_tail.any(axis=0)] = 0.0
    return np.clip(aims / worst, DEEPEST, 0.1)


def _finite(figures: np.ndarray) -> np.ndarray:
    if not np.isfinite(figures).all():
        raise ValueError("The solution has NaN or infinite values. Check the sizes of the data.")
    return figures
