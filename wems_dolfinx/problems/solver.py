"""From load vectors to solutions: one run of the method, or an iteration to a tolerance."""

from __future__ import annotations

import functools
import math

from ..control.fixed_space import FixedSpaceSolver
from ..control.iteration import Corrector, iterate
from ..control.probe import Probe
from ..control.reuse import Reuse
from ..control.tolerance import REDUCTION, solve_within
from ..kernels.arrays import Block
from ..local.engine import LocalLoad
from ..multiscale.algorithm import Algorithm
from ..support.timing import stage
from .gauges import Gauges
from .members import Convergence, Reason
from .tracked_operator import TrackedOperator

MAX_ITERATIONS = 500
_TIGHT_CONTRAST = 1e4


class Solver:
    """Solves with a tracked operator, in the way that `tol` selects. All methods are collective.

    Args:
        operator: The bilinear forms.
        tol: The relative error of every solution, or None for a fixed space.
    """

    def __init__(self, operator: TrackedOperator, tol: float | None) -> None:
        self._operator, self._tol, self._reuse = operator, tol, Reuse()
        self.probe = Probe(lambda: operator.extremes.contrast > _TIGHT_CONTRAST)
        self.convergence = Convergence()
        self.gauges = Gauges(operator)

    def record(self, iterations: int, reason: int) -> None:
        """Note how a solve has ended."""
        self._operator.report.iterations = self.convergence.its = iterations
        self.convergence.reason = reason

    def algorithm(self) -> Algorithm:
        """Return the method for the current operator; with `tol`, maybe an outdated one."""
        return self._operator.current(
            Algorithm.refresh if self._tol is None else self._reuse.review
        )

    def solve(
        self,
        algorithm: Algorithm,
        load: Block,
        dirichlet: Block,
        local: LocalLoad | None = None,
        rtol: float | None = None,
        limit: int = MAX_ITERATIONS,
        earlier: Block | None = None,
    ) -> Block:
        """Return the overlap vectors of the solutions, less the Dirichlet data.

        Args:
            algorithm: From `algorithm`.
            load: Overlap vectors, with the Dirichlet data moved into them.
            dirichlet: The owned vector of those data.
            local: The load of the bubble problems, for a single run of the method.
            rtol: The relative residual to reach, for a single load.
            limit: The most iterations.
            earlier: The solution for an earlier operator, which may serve as a first guess.
        """
        if self._tol is None and rtol is None:
            self._operator.report.estimated_error = math.nan
            extremes = self._operator.extremes
            fixed = FixedSpaceSolver(
                algorithm, self.probe, lambda: self.gauges.rough_norms, extremes, dirichlet
            )
            u = fixed.solve(load, local)
            self.record(0, Reason.DIVERGED_MAX_IT if fixed.warned else Reason.CONVERGED_ITS)
            return u
        start = _first_guess(algorithm, load, earlier)
        return self.iterate(algorithm, load, dirichlet, self._tol, rtol, limit, start)

    def iterate(
        self,
        algorithm: Algorithm,
        load: Block,
        dirichlet: Block,
        tol: float | None,
        rtol: float | None = None,
        limit: int = MAX_ITERATIONS,
        start: Block | None = None,
    ) -> Block:
        """Return solutions that meet `tol`, `rtol` or both. Only a `tol` may change the space."""
        report, u, estimate = self._operator.report, start, math.nan
        corrector = Corrector(algorithm, limit, None if tol is None else self._reuse)
        reason = Reason.DIVERGED_MAX_IT
        try:
            with self._operator.rebuilding(), stage(report, "error check"):
                if tol is not None:
                    if rtol is not None:  # the round that checks `tol` gains the last two digits
                        u = iterate(corrector, load, min(rtol / REDUCTION, tol), u)[0]
                    stiff = algorithm.fine.has_stiff_rows
                    measure = functools.partial(self.gauges.bound, stiff=stiff)
                    u, estimate = solve_within(
                        corrector, self.probe, measure, load, dirichlet, tol, u
                    )
                if rtol is not None:
                    u = _iterated(corrector, load, rtol, u)
            reason = Reason.CONVERGED_RTOL
        finally:
            self.record(corrector.iterations, reason)
        report.estimated_error = estimate
        self._reuse.record(algorithm, corrector.iterations)
        assert u is not None
        return u


def _first_guess(algorithm: Algorithm, load: Block, earlier: Block | None) -> Block | None:
    """Return a copy of the earlier solution, if an outdated method is in use and that helps it."""
    if earlier is None or not algorithm.outdated:
        return None
    fine = algorithm.fine
    return (
        earlier.copy()
        if fine.load_norms(fine.residual(load, earlier)) < fine.load_norms(load)
        else None
    )


def _iterated(corrector: Corrector, load: Block, rtol: float, start: Block | None) -> Block:
    u, missed = iterate(corrector, load, rtol, start)
    if missed is not None:
        raise RuntimeError(
            f"The iteration did not converge: after {corrector.iterations} iterations the "
            f"relative residual is {missed:.2g}, and `rtol` is {rtol:.2g}. Pass `tol`, raise "
            "`level`, stabilize the forms, or raise `max_iterations`."
        )
    return u
