"""Tests the error estimate on a problem whose solution is known.

An estimate solves the error equation until its residual has fallen by some factor. An error with a
tiny residual can escape that: the level of a highly conductive lens, say, or of a closed eddy, if
the space lacks it. The probe finds the factor at which none does.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..geometry.coarse_grid import CoarseGrid
from ..kernels.arrays import Block
from .krylov import DEEPEST, Iteration
from .refinement import Aim, Effort, Iterate, Outcome, Verdict, refine

_LIGHT = 0.1  # the reduction of a light round
_MARGIN = 0.01  # a user's solution may have that much more of a hidden error than the known one
_USUAL_LAG = 30  # an error may lag so much behind its residual and still be found by a usual round
_GOLDEN_ANGLE = 2.4  # its multiples stay far apart on the circle
_LEAST_SPREAD = 1e-10  # below it, rounding takes the digits that a tolerance asks for


class Safe(NamedTuple):
    """The factors by which a round must lower the residual, so that it leaves little error.

    Attributes:
        reduction: That of any round. It is 1 if the probe's first choice has done.
        light: That of a round which follows another, or 0 if it is no larger.
    """

    reduction: float = 1.0
    light: float = 0.0


class Trial(NamedTuple):
    """What the probe is to do.

    Attributes:
        iteration: The preconditioner under test.
        known: An error to start from. With no load, the iterate is its own error.
        least, deepest: The first and the last factor to try.
        floor: The relative error down to which the estimate must hold.
        light: Whether to try light rounds after the first.
    """

    iteration: Iteration
    known: Block
    least: float
    deepest: float
    floor: float
    light: bool


def probe(trial: Trial, loads: Block | None, effort: Effort) -> tuple[Safe | None, Outcome]:
    """Return what is safe, and what the same iterations have made of some loads. Collective.

    Nothing is safe if no factor will do, or the iteration runs out of patience. The effort
    counts only with loads, since the iterations are theirs.
    """
    known = trial.known
    effort = Effort() if loads is None else Effort(effort.left)
    loads = np.empty((len(known), 0)) if loads is None else loads
    start = np.hstack([np.zeros(known.shape), loads]), np.hstack([known, np.zeros(loads.shape)])
    goal = _Vanishing(trial)
    last, verdict = refine(Iterate(trial.iteration, *start, effort), goal)
    is_done = verdict.aim is None and not verdict.failure
    outcome = Outcome(last.u[:, 1:].copy(), last.effort.spent, is_done)
    if not is_done:
        return None, outcome
    # The early rounds here have cleared the way to a hidden error. A solve's last round must get
    # there alone, from an error as easy to see as the first one.
    lag = max(goal.gains) / goal.gains[0] if goal.gains else 1.0
    reduction = max(min(goal.reduction, trial.least * _USUAL_LAG / lag), DEEPEST)
    outcome = outcome._replace(digits=-math.log10(_MARGIN * trial.floor))
    if last.last is not None and goal.has_fallen(3):
        outcome = outcome._replace(watched=last.last.correction[:, 1:].copy())
    light = goal.light if lag <= _USUAL_LAG / _LIGHT else 0.0  # beyond that, something hides
    return Safe(1.0 if reduction == trial.least else reduction, light), outcome


class _Vanishing:
    """The goal that the true error falls to the floor: threefold in a round, twofold if light."""

    def __init__(self, trial: Trial) -> None:
        self.reduction = trial.least
        self.light = _LIGHT if trial.light else 0.0
        self.gains: list[float] = []  # the error over its residual, before each round
        self._deepest = trial.deepest
        self._floor = trial.floor
        self._sizes: list[float] = []

    def has_fallen(self, factor: float) -> bool:
        """Return whether the last round has lowered the error by a factor."""
        return self._sizes[-1] <= self._sizes[-2] / factor

    def judge(self, iterate: Iterate[Iteration]) -> Verdict:
        if iterate.last is not None and not iterate.last.converged:
            return Verdict(failure="the iteration is too slow")
        size = iterate.corrector.matrix.halo.comm.max(np.abs(iterate.u[:, 0]).max(initial=0.0))
        self._sizes.append(size)
        if not size > _MARGIN * self._floor * self._sizes[0]:
            return Verdict()
        was_light = self.light and len(self._sizes) > 2
        if iterate.last is not None and not self.has_fallen(2 if was_light else 3):
            # The correction was no bound for what is left.
            self.light = 0.0
            if not was_light:
                if self.reduction <= self._deepest:
                    return Verdict(failure="an error escapes the deepest round")
                self.reduction = max(self.reduction / 100, self._deepest)
        if not iterate.residual_norms[0] > 0:
            return Verdict(failure="an error has no residual")
        self.gains.append(size / iterate.residual_norms[0])
        follows = iterate.last is not None
        return Verdict(Aim((follows and self.light) or self.reduction))


def waves(positions: Block, fields: np.ndarray, grid: CoarseGrid) -> Block:
    """Return a known error without symmetry: waves as long as the domain, and of a few cells.

    Each species has an amplitude of its own, between a half and 1.
    """
    total = np.zeros(len(positions))
    for phase, (x, cell_count) in enumerate(zip(positions.T, grid.cells, strict=True), 1):
        total += np.sin(2.3 / cell_count * x + phase)
        total += 0.3 * np.sin(math.sqrt(phase) * x + 1)
    if fields.any():
        total *= 0.75 + 0.25 * np.cos(_GOLDEN_ANGLE * fields.ravel())
    return total[:, None]


def beneath_offset(floor: float, spread: float) -> float:
    """Return the floor for a solution that varies by the fraction `spread` of its size.

    A hidden error is a share of the whole solution, but counts against its variation alone.
    """
    decades = math.floor(-math.log10(min(max(_LEAST_SPREAD, spread), 1.0)))
    return floor / 10**decades
