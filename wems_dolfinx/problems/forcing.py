"""How exact the linear solves within Newton's method must be.

A step from a residual F leaves about `C F^2` through the nonlinearity, so a linear error far below
that is wasted (Eisenstat and Walker, 1996). C is taken from the last step. A digit costs far less
than another step with its assembly, so the margin is wide.
"""

from __future__ import annotations

from petsc4py import PETSc

EXACT = 1e-10  # the relative error of a solve that nothing corrects
_LOOSEST = 1e-3
_MARGIN = 0.1  # the solver keeps one of its own
_LEAST_GAIN = 1e-4  # Newton's own tolerance counts as at least this, since time steps add up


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

    def accuracy(self, snes: PETSc.SNES, size: float) -> float:
        """Return the relative error that the step from a residual of this norm may have."""
        rtol, atol, _, most_steps = snes.getTolerances()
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
        if snes.getUseEW():
            return snes.getKSP().rtol
        if not size or step + 1 >= most_steps or not snes.getType().startswith("newton"):
            return EXACT
        goal = min(max(atol, rtol * self._first), _LEAST_GAIN * self._first)
        return min(max(_MARGIN * expected, _MARGIN * goal / size, EXACT), _LOOSEST)
