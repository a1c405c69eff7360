"""Iterates to the fine solution, with the method as the preconditioner."""

from __future__ import annotations

import math

import numpy as np

from ..kernels.arrays import Block, Reals
from ..multiscale.algorithm import Algorithm
from ..support.timing import stage
from .krylov import DEEPEST, ROUNDING, Outcome, fgmres, finite_norms
from .probe import Probe
from .reuse import Reuse

# The iterations for each digit beyond which a richer space is the faster way, by variant.
_PATIENCE = {"default": 4, "paper": 10}


class Corrector:
    """Solves fine error equations within one budget of iterations. All methods are collective.

    Args:
        algorithm: The preconditioner.
        limit: The most iterations in all.
        reuse: If given, a slow preconditioner is renewed or strengthened, as that policy says.

    Attributes:
        iterations: Those taken so far.
    """

    def __init__(self, algorithm: Algorithm, limit: int, reuse: Reuse | None = None) -> None:
        self.algorithm, self.limit, self.iterations = algorithm, limit, 0
        self._reuse, self._may_strengthen, self._slow = reuse, reuse is not None, False

    @property
    def exhausted(self) -> bool:
        """Whether the budget is used up."""
        return self.iterations >= self.limit

    def correct(self, residual: Block, reduction: float, bounds: Reals | None = None) -> Outcome:
        """Return the correction that reduces fine residuals by that factor, or to the bounds."""
        algorithm, system = self.algorithm, self.algorithm.system
        if self._slow and algorithm.outdated:
            algorithm.refresh()
        elif self._slow:
            self._strengthen()
        algorithm.coarse()
        with stage(algorithm.report, "iteration"):
            if algorithm.outdated:
                outcome = self._run(residual, reduction, bounds)
            else:
                condensed = system.condense(residual)
                outcome = self._run(condensed.load, reduction, bounds)
                outcome = outcome._replace(solution=system.expand(outcome.solution, condensed))
        self.iterations += max(outcome.iterations, 1)
        self._slow = self._may_strengthen and not outcome.converged
        return outcome

    def safe_reduction(self, probe: Probe, least: float, floor: float) -> float | None:
        """Return what `Probe.reduction` finds, for a method that is renewed if need be.

        An outdated method that fails the probe is refreshed, and a current one strengthened.
        """
        algorithm = self.algorithm
        while True:
            before = probe.iterations
            found = probe.reduction(algorithm, least, floor, self._patience)
            if self._reuse is not None and algorithm.outdated:
                self._reuse.charge(probe.iterations - before)
            if found is not None:
                return found
            if algorithm.outdated:
                algorithm.refresh()
                self._slow = False
            elif self._may_strengthen:
                self._strengthen()
            else:
                return None

    def sharpen(self) -> bool:
        """Give up old factors, or else rounded ones. Return False if there are neither."""
        algorithm = self.algorithm
        if algorithm.outdated:
            algorithm.refresh()
            return True
        return algorithm.space.use_double(algorithm.fine)

    def _strengthen(self) -> None:
        algorithm, self._slow = self.algorithm, False
        self._may_strengthen = algorithm.space.strengthen(algorithm.cover.neighborhoods)

    def _patience(self, reduction: float) -> int:
        if self._reuse is None or not self._may_strengthen:
            return self.limit
        if self.algorithm.outdated:
            return self._reuse.allowance(_digits(reduction), self.iterations)
        return math.ceil(_PATIENCE[self.algorithm.settings.variant] * _digits(reduction)) + 2

    def _run(self, load: Block, reduction: float, bounds: Reals | None) -> Outcome:
        system, precondition = self.algorithm.iterated()
        sizes = system.load_norms(load)
        targets = np.maximum(reduction * sizes, 0.0 if bounds is None else bounds)
        ratio = np.divide(targets, sizes, np.ones_like(sizes), where=sizes > 0).min()
        limit = min(self.limit - self.iterations, self._patience(ratio))
        return fgmres(system, precondition, load, targets, limit)


def _digits(reduction: float) -> float:
    return -math.log10(min(max(DEEPEST, reduction), 0.1))


def iterate(
    corrector: Corrector, load: Block, rtol: float, start: Block | None = None, noise: float = 0.0
) -> tuple[Block, float | None]:
    """Solve the fine system until the true residual is `rtol` times the load's. Collective.

    A residual that rounding alone explains counts as converged.

    Args:
        corrector: The preconditioner and the budget.
        load: One overlap vector.
        rtol: The relative tolerance.
        start: The first guess, if not zero. It is overwritten.
        noise: The norm of a vector that the solution corrects, whose rounding is in the load.

    Returns:
        The solution, and its relative residual if that has not met the tolerance.
    """
    fine = corrector.algorithm.fine
    u = np.zeros(load.shape) if start is None else start
    initial = finite_norms(fine, load)
    residual = load if start is None else fine.residual(load, u)
    while True:
        size = fine.load_norms(residual)
        target = np.maximum(rtol * initial, ROUNDING * (noise + fine.halo.norms(u)))
        if size[0] <= target[0]:
            return u, None
        if corrector.exhausted or not np.isfinite(size[0]):
            return u, float(size[0] / initial[0])
        u += corrector.correct(residual, 0.0, target).solution
        residual = fine.residual(load, u)
