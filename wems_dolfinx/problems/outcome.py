"""Records how each solve of a steady problem has ended, in its `report` and its `solver`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial

from ..errors import ConvergenceError
from ..linalg.arrays import Block
from ..linalg.krylov import Result
from ..linalg.versions import new_version
from ..report import Report, defer
from .client import describe_flow, describe_solver, ill_conditioned
from .members import Convergence, Reason
from .steady_operator import SteadyOperator


class Outcome:
    """The outcome of the last solve.

    Args:
        report: The problem's report.
        operator: Its matrix and its solver.

    Attributes:
        convergence: The same outcome in PETSc's terms.
    """

    def __init__(self, report: Report, operator: SteadyOperator) -> None:
        self.convergence = Convergence(report)
        self._report = report
        self._operator = operator
        self._started = new_version()  # of the present solve, to tell what it has rebuilt
        self.describe()

    def begin(self) -> None:
        """Forget the last solve, since a new one begins."""
        self._report.iterations = self.convergence.its = 0
        self.convergence.reason = Reason.ITERATING
        self._started = new_version()

    @contextlib.contextmanager
    def recording_failures(self, is_fixed: bool) -> Iterator[None]:
        """Leave a negative reason if the block fails, and add advice to a `ConvergenceError`."""
        self.convergence.reason = Reason.DIVERGED_MAX_IT
        try:
            yield
        except ConvergenceError as error:
            self.record(error.result._replace(converged=False))
            advice = "Stabilize the forms, or raise `max_iterations`."
            if is_fixed:
                advice += " In a fixed space, raise `level` or pass `tol`."
            raise ConvergenceError(f"{error} {advice}", error.result, error.cause) from None

    def accepted(self, result: Result, tol: float | None) -> Block:
        """Return an iteration's solutions, unless rounding has left a larger error than `tol`."""
        if tol is not None and not result.error <= tol:
            self.record(result._replace(converged=False))
            raise ill_conditioned(result.error, tol)
        self.record(result)
        return result.u

    def record(self, result: Result, success: int = Reason.CONVERGED_RTOL) -> None:
        """Take the result of a solve. `success` is its reason if it has converged."""
        self._report.iterations = self.convergence.its = result.iterations
        self._report.estimated_error = result.error
        self.convergence.reason = success if result.converged else Reason.DIVERGED_MAX_IT
        self.describe(result.engines)

    def describe(self, engines: Sequence[str] = ()) -> None:
        """Put the present grid and space into the report."""
        operator = self._operator
        summary = operator.solver.summary()
        describe_solver(self._report, operator.solver, engines)
        if operator.checks_on_demand:
            defer(self._report, partial(_describe_unchecked, operator))
        else:
            describe_flow(self._report, operator.solver.grid, operator.bounds)
        if summary is None or summary.version < self._started:
            self._report.rebuilt = 0


def _describe_unchecked(operator: SteadyOperator, report: Report) -> None:
    with contextlib.suppress(ValueError):  # a mesh that is flat along an axis has no grid
        describe_flow(report, operator.solver.grid, operator.measured_bounds())
