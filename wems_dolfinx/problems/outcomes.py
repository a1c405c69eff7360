"""Tells the user how a steady solve has ended: in the report, and by an error or a warning."""

from __future__ import annotations

from ..linalg.arrays import Block
from ..linalg.versions import new_version
from ..monitoring import warn
from ..report import Report
from ..solver.solver import Solved
from .client import fill_report
from .members import Convergence, Reason
from .steady_forms import SteadyForms

DEFAULT_TOL = 1e-3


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

    def of_iteration(self, solved: Solved, tol: float | None) -> Block:
        """Return an iteration's solutions. Raise if it has failed, or rounding exceeds `tol`."""
        self.fill_report(*solved.engines)
        self.record(solved.iterations, Reason.DIVERGED_MAX_IT)
        if solved.failure:
            advice = "Stabilize the forms, or raise `max_iterations`."
            fixed = " In a fixed space, raise `level` or pass `tol`." if tol is None else ""
            raise RuntimeError(f"{solved.failure} {advice}{fixed}")
        if tol is not None and not solved.error <= tol:
            raise RuntimeError(ill_conditioned(solved.error, tol))
        self.record(solved.iterations, Reason.CONVERGED_RTOL)
        self._report.estimated_error = solved.error
        return solved.u

    def of_one_run(self, solved: Solved) -> Block:
        """Return the solutions in a fixed space, and warn if one is far off."""
        self.fill_report(*solved.engines)
        self.record(0, Reason.DIVERGED_MAX_IT if solved.failure else Reason.CONVERGED_ITS)
        self._report.estimated_error = solved.error
        if solved.failure:
            advice = "For the fine solution, pass `tol` or leave out `coarse`."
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


def ill_conditioned(error: float, tol: float | None) -> str:
    """Return the message for a solution that rounding has left with too large an error."""
    start = "The residual is at rounding level" if tol is None else f"`tol` is {tol:.2g}"
    advice = "It may even be singular."
    if tol is not None and error < 0.1:
        advice = f"Choose `tol` above {5 * error:.1g}."
    return (
        f"{start}, but rounding errors alone change the solution by {error:.1e} of its largest "
        "value, as they would in a direct solve. A high contrast of the diffusion makes a problem "
        f"that ill-conditioned, and so does a very fast exchange between species. {advice}"
    )
