"""Decides how long the factors and the basis of an earlier operator may precondition a new one.

Costs are counted in iterations with the old method, which each pass through all factors.
"""

from __future__ import annotations

import math
import weakref

import numpy as np

from ..kernels.arrays import Block
from ..kernels.indexing import take
from ..multiscale.algorithm import Algorithm
from ..multiscale.space import Space

_BUILD = 12  # the cost of building every neighborhood
_COARSE = 1  # that of the coarse factorization, which any change brings
_FRESH_SOLVE = 2  # that of a solve with a current method
_DRIFT = 2.0  # the factor by which a row or the slowest mode may change


class Reuse:
    """The account of one problem since its last build. All methods are collective."""

    def __init__(self) -> None:
        self._built: tuple[weakref.ref[Space], int] | None = None
        self._rebuild_cost = 0.0

    def review(self, algorithm: Algorithm) -> None:
        """Before a solve: refresh an outdated method, unless it is safe and cheaper to keep it."""
        if not algorithm.outdated:
            return
        if self._built != (built := (weakref.ref(algorithm.space), algorithm.space.revision)):
            self._built, self._solves, self._excess, self._last_excess = built, 1, 0.0, 0.0
        self._rebuild_cost = _COARSE + _BUILD * algorithm.outdated_share()
        # The cost for each solve is least if we rebuild once a solve costs more than their mean.
        dear = self._last_excess > (self._rebuild_cost + self._excess) / self._solves
        if dear or not algorithm.system.local.keep or not self._is_small_change(algorithm):
            algorithm.refresh()

    def allowance(self, digits: float, spent: int) -> int:
        """Return the iterations that the old method gets for so many digits."""
        return min(math.ceil(2.5 * digits), math.ceil(self._rebuild_cost) + _FRESH_SOLVE - spent)

    def record(self, algorithm: Algorithm, iterations: int) -> None:
        """After a solve: note what it has cost."""
        if algorithm.outdated:
            self._last_excess = max(iterations - _FRESH_SOLVE, 0)
            self._solves, self._excess = self._solves + 1, self._excess + self._last_excess

    def _is_small_change(self, algorithm: Algorithm) -> bool:
        """Return whether the old method can still see every error.

        A residual hardly shows an error in a slow mode, such as the level within an eddy. If the
        change has made such a mode much slower, the iteration would converge without it.
        """
        system, fine = algorithm.system, algorithm.fine
        new, old = fine.row_sizes, system.fine_row_sizes
        if algorithm.comm.any(((new > _DRIFT * old) | (old > _DRIFT * new)).any()):
            return False
        load, rows = old[:, None].copy(), fine.halo.primary
        if self._solves == 1:
            self._slow_mode = algorithm.precondition(load)
            self._energy = self._product(algorithm, load[rows])
        image = fine.residual(np.zeros(load.shape), self._slow_mode)
        return bool(
            1 / _DRIFT * self._energy
            <= -self._product(algorithm, image[rows])
            <= _DRIFT * self._energy
        )

    def _product(self, algorithm: Algorithm, primary_values: Block) -> float:
        mode = take(self._slow_mode, algorithm.fine.halo.primary)
        return algorithm.comm.sum(np.vdot(mode, primary_values))
