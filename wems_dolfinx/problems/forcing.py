"""How far the linear solves within Newton's method must lower their residuals.

A step from a residual F leaves about `C F^2` through the nonlinearity, so a linear residual far
below that is wasted (Eisenstat and Walker, 1996). C is taken from the last step. A step after which
Newton's method may stop is solved to rounding, so that the result is the one that LU gives.
"""

from __future__ import annotations

from petsc4py import PETSc

_LOOSEST = 1e-3
_MARGIN = 0.01  # a digit costs far less than another step with its assembly


class Forcing:
    """Follows the residuals of Newton's method, over all its solves."""

    def __init__(self) -> None:
        self._first = 0.0  # the norms of the residuals in this solve
        self._last = 0.0
        self._first_contraction = 0.0  # of the first step, in the last solve that had a second
        self._first_then = 0.0

    @property
    def fallen(self) -> float:
        """The first residual of this solve over the last one."""
        return self._first / self._last if self._last else 1.0

    def may_stop_at(self, snes: PETSc.SNES, size: float) -> bool:
        """Return whether a residual of this norm would pass Newton's test."""
        rtol, atol, *_ = snes.getTolerances()
        return size <= max(atol, rtol * self._first)

    def reduction(self, snes: PETSc.SNES, size: float) -> float:
        """Return the `Goal.rtol` of the step from a residual of this norm. 0 means rounding."""
        step = snes.getIterationNumber()
        if not step or not self._last:
            self._first = size
            expected = self._first_contraction * size / (self._first_then or 1.0)
        else:
            contraction = size / self._last
            expected = contraction * contraction
            if step == 1:
                self._first_contraction = contraction
                self._first_then = self._first
        self._last = size
        if step + 1 >= snes.getTolerances()[3] or not snes.getType().startswith("newton"):
            return 0.0
        reduction = snes.getKSP().rtol if snes.getUseEW() else min(_MARGIN * expected, _LOOSEST)
        return 0.0 if self.may_stop_at(snes, reduction * size) else reduction
