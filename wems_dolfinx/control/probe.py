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
from ..multiscale.system import LinearSystem
from ..support.timing import stage
from .krylov import DEEPEST, fgmres

_MARGIN = 0.01  # a user's solution may have that much more of a hidden error than the known one
# Behind a tight wall or near a resonance, the known solution may by chance have next to no hidden
# error, and the user's a large one. So there, and for an old method, no floor is above these.
_TIGHT_FLOOR = 1e-6
_OUTDATED_FLOOR = 1e-3
_USUAL_LAG = 30  # an error may lag so much behind its residual and still be found by a usual round
_LEAST_SPREAD = 1e-10  # below it, rounding takes the digits that a tolerance asks for


class Probe:
    """Remembers its finding for as long as the space and the fine matrix stay the same.

    Args:
        is_tight: Tells whether the present contrast can all but seal off a part of the domain.

    Attributes:
        iterations: All that it has taken so far.
    """

    def __init__(self, is_tight: Callable[[], bool] = lambda: False) -> None:
        self._is_tight = is_tight
        self.iterations = 0
        self._tested: tuple[weakref.ref[Space], int, weakref.ref[LinearSystem]] | None = None

    def _follow(self, algorithm: Algorithm) -> None:
        """Forget all that was found for another space or another matrix."""
        space = algorithm.space
        tested = weakref.ref(space), space.revision, weakref.ref(algorithm.fine)
        if self._tested != tested:
            self._tested = tested
            self._floor = math.inf
            self._reduction = 1.0
            self._first_step: list[Block] = []

    def apply_beside(self, algorithm: Algorithm, loads: Block) -> Block:
        """Run the method, the first time with the probe's load too: one more column is cheap."""
        self._follow(algorithm)
        if self._first_step:
            return algorithm.apply(loads)
        system = algorithm.system
        steps = algorithm.apply(np.hstack([loads, _image(system, _known_solution(algorithm))]))
        self._first_step = [steps[:, -1:].copy()]
        return steps[:, :-1].copy()

    def reduction(
        self, algorithm: Algorithm, least: float, floor: float, patience: Callable[[float], int]
    ) -> float | None:
        """Return by what factor the residual must fall, or None if that takes too long. Collective.

        An outdated method is tested against the present fine matrix, and gets no second factor.

        Args:
            algorithm: The preconditioner.
            least: The first factor to try, and the largest to return.
            floor: The relative error down to which the estimate must hold.
            patience: Gives the most iterations for a factor.
        """
        self._follow(algorithm)
        fine = algorithm.fine
        if self._is_tight() or fine.has_stiff_rows or fine.has_negative_sums:
            floor = min(floor, _TIGHT_FLOOR)
        elif algorithm.outdated:
            floor = min(floor, _OUTDATED_FLOOR)
        if self._floor > floor:
            with stage(algorithm.report, "error check"):
                found = self._needed(algorithm, least, floor, patience)
            if found is None:
                return None
            self._floor = floor
            self._reduction = 1.0 if found == least else found
        return min(least, self._reduction)

    def _needed(
        self, algorithm: Algorithm, least: float, floor: float, patience: Callable[[float], int]
    ) -> float | None:
        known = self._first_step.copy()
        system, inverse = algorithm.iterated()

        def precondition(load: Block) -> Block:
            return known.pop() if known else inverse(load)

        error = _known_solution(algorithm)
        size = algorithm.comm.max(np.abs(error).max(initial=0.0))
        floor *= _MARGIN * size
        reduction = least
        gains = []  # the error over its residual, in each round
        while size > floor:
            residual = _image(system, error)
            norms = system.load_norms(residual)
            if not norms[0] > 0:
                return None
            gains.append(size / norms[0])
            targets = reduction * norms
            outcome = fgmres(system, precondition, residual, targets, patience(reduction))
            self.iterations += outcome.iterations
            if not outcome.converged:
                return None
            error -= outcome.solution
            before = size
            size = algorithm.comm.max(np.abs(error).max(initial=0.0))
            if size > max(before / 3, floor):  # then the correction was no bound for what is left
                if reduction <= DEEPEST or algorithm.outdated:
                    return None
                reduction = max(reduction / 100, DEEPEST)
        # The early rounds here have cleared the way to a hidden error. A solve's last round must
        # get there alone, from an error as easy to see as the first one.
        lag = max(gains) / gains[0] if gains else 1.0
        return max(min(reduction, least * _USUAL_LAG / lag), DEEPEST)


def beneath_offset(floor: float, spread: float) -> float:
    """Return the floor for a solution that varies by the fraction `spread` of its size.

    A hidden error is a share of the whole solution, but counts against its variation alone.
    """
    decades = math.floor(-math.log10(min(max(_LEAST_SPREAD, spread), 1.0)))
    return floor / 10**decades


def _image(system: LinearSystem, x: Block) -> Block:
    return -system.residual(np.zeros(x.shape), x)


def _known_solution(algorithm: Algorithm) -> Block:
    """Return waves without symmetry: some as long as the domain, some of a few coarse cells."""
    overlap = algorithm.overlap
    positions = overlap.positions if algorithm.outdated else algorithm.system.partition.positions
    waves = np.zeros(len(positions))
    for phase, (x, cell_count) in enumerate(zip(positions.T, overlap.grid.cells, strict=True), 1):
        waves += np.sin(2.3 / cell_count * x + phase)
        waves += 0.3 * np.sin(math.sqrt(phase) * x + 1)
    waves *= algorithm.iterated()[0].row_sizes > 0
    return waves[:, None]
