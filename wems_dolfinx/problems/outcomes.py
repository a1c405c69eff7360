"""Tells the user how a steady solve has ended: in the report, and by an error or a warning."""

from __future__ import annotations

from ..kernels.arrays import Block
from ..kernels.versions import new_version
from ..solver.solver import Solved
from ..support.report import Report
from ..support.warn import warn
from .client import fill_report
from .members import Convergence, Reason
from .steady_forms import SteadyForms


class Outcomes:
    """Keeps a problem's `report` and its `solver`, which is the `convergence` here."""

    def __init__(self, forms: SteadyForms, report: Report) -> None:
        self._forms = forms
        self._report = report
        self.convergence = Convergence()
        self._started = new_version()
        fill_report(report, forms.grid, forms.extremes, None)

    def begin(self) -> None:
        """Count the neighborhoods as rebuilt that are built from now on."""
        self._started = new_version()

    def record(self, iterations: int, reason: int) -> None:
        """Note the state of the present solve."""
        self._report.iterations = self.convergence.its = iterations
        self.convergence.reason = reason

    def noted(self, solved: Solved, iterated: bool) -> Block:
        """Return the solutions. A failure raises after an iteration, and otherwise warns."""
        self.fill_report(*solved.engines)
        success = Reason.CONVERGED_RTOL if iterated else Reason.CONVERGED_ITS
        self.record(solved.iterations, Reason.DIVERGED_MAX_IT if solved.failure else success)
        if solved.failure and iterated:
            raise RuntimeError(solved.failure)
        self._report.estimated_error = solved.error
        if solved.failure:
            advice = "For a known error, pass `tol` or leave out `coarse`."
            warn(f"The solution {solved.failure}. {advice}")
        return solved.u

    def fill_report(self, *engines: str) -> None:
        """Note the figures of the space, and the engines that have worked."""
        forms = self._forms
        build = forms.solver.figures()
        fill_report(self._report, forms.grid, forms.extremes, build)
        self._report.engine = " + ".join(engines)
        settings = forms.solver.settings
        self._report.variant = settings.variant if settings.exact_engine in engines else ""
        if build is None or build.version < self._started:
            self._report.rebuilt = 0
