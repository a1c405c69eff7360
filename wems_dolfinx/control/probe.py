"""Tests the error estimate on a problem whose solution is known.

An estimate solves the error equation until its residual has fallen by some factor. An error with a
tiny residual can escape that: the level of a highly conductive lens, say, or of a closed eddy, if
the space lacks it. The probe finds the factor at which none does.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable

import numpy as np

from ..kernels.arrays import Block
from ..multiscale.algorithm import Algorithm
from ..multiscale.space import Space
from ..multiscale.system import System
from ..support.timing import stage
from .krylov import DEEPEST, fgmres

_MARGIN = 0.01  # a user's solution may have that much more of a hidden error than the known one


class Probe:
    """Remembers its finding for as long as the space stays the same."""

    def __init__(self) -> None:
        self._space: tuple[weakref.ref[Space], int] | None = None

    def _follow(self, algorithm: Algorithm) -> None:
        """Forget all that was found for another space."""
        if self._space != (space := (weakref.ref(algorithm.space), algorithm.space.revision)):
            self._space, self._floor, self._reduction = space, math.inf, 1.0
            self._first_step: list[Block] = []

    def apply_beside(self, algorithm: Algorithm, loads: Block) -> Block:
        """Run the method, the first time with the probe's load too: one more column is cheap."""
        self._follow(algorithm)
        if self._first_step:
            return algorithm.apply(loads)
        system = algorithm.system
        steps = algorithm.apply(np.hstack([loads, _image(system, _known_solution(system))]))
        self._first_step = [steps[:, -1:].copy()]
        return steps[:, :-1].copy()

    def reduction(
        self, algorithm: Algorithm, least: float, floor: float, patience: Callable[[float], int]
    ) -> float | None:
        """Return by what factor the residual must fall, or None if that takes too long. Collective.

        Args:
            algorithm: The preconditioner.
            least: The first factor to try, and the largest to return.
            floor: The relative error down to which the estimate must hold.
            patience: Gives the most iterations for a factor.
        """
        self._follow(algorithm)
        if self._floor > floor:
            with stage(algorithm.report, "error check"):
                found = _needed(algorithm, self._first_step.copy(), least, floor, patience)
            if found is None:
                return None
            self._floor, self._reduction = floor, 1.0 if found == least else found
        return min(least, self._reduction)


def _image(system: System, x: Block) -> Block:
    return -system.residual(np.zeros(x.shape), x)


def _needed(
    algorithm: Algorithm,
    known: list[Block],
    reduction: float,
    floor: float,
    patience: Callable[[float], int],
) -> float | None:
    def precondition(load: Block) -> Block:
        return known.pop() if known else algorithm.apply(load)

    system = algorithm.system
    error = _known_solution(system)
    size = algorithm.comm.max(np.abs(error).max(initial=0.0))
    floor *= _MARGIN * size
    while size > floor:
        residual = _image(system, error)
        targets = reduction * system.load_norms(residual)
        outcome = fgmres(system, precondition, residual, targets, patience(reduction))
        if not outcome.converged:
            return None
        error -= outcome.solution
        before, size = size, algorithm.comm.max(np.abs(error).max(initial=0.0))
        if size > max(before / 3, floor):  # then the correction was no bound for what is left
            if reduction <= DEEPEST:
                return None
            reduction = max(reduction / 100, DEEPEST)
    return reduction


def _known_solution(system: System) -> Block:
    """Return waves without symmetry: some as long as the domain, some of a few coarse cells."""
    positions, cells = system.partition.positions, np.array(system.overlap.grid.cells)
    phases = np.arange(1, len(cells) + 1)
    waves = np.sin(2.3 * positions / cells + phases) + 0.3 * np.sin(positions * np.sqrt(phases) + 1)
    return (waves.sum(axis=1) * (system.row_sizes > 0))[:, None]
