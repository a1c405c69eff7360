"""The steady problem: the multiscale counterpart of DOLFINx's `LinearProblem`."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, overload

import numpy as np
import ufl
from dolfinx import fem

from ..control.adapt import refine
from ..control.estimate import Solution, estimate
from ..control.iteration import iterate
from ..fine import validation
from ..fine.norms import Errors, Norms
from ..geometry.coarse_grid import Coarse
from ..multiscale.algorithm import Algorithm
from ..multiscale.settings import Settings
from ..support.progress import progress
from ..support.report import Report
from ..support.threads import single_threaded
from ..support.warn import warn
from .batch import solve_in_batches
from .tracked_operator import TrackedOperator

_ADAPT_ROUNDS = 30
_ADAPT_ITERATIONS = 60  # for one estimate


class MultiscaleProblem:
    """Solves `a(u, v) = L(v)` with the wavelet-based edge multiscale method.

    The first solve builds the basis. Every solve sees the current values of the forms' constants
    and functions and of the boundary conditions, and rebuilds only the neighborhoods in which `a`
    has changed. All methods are collective.

    Args:
        a: A bilinear UFL form on a scalar, continuous Lagrange space.
        L: A linear UFL form.
        bcs: Dirichlet conditions.
        coarse: The coarse grid over the mesh: a number of cells, one number for each axis, or the
            grid lines of each axis.
        level: A side of a neighborhood has `2**level + 1` nodes for its traces.
        variant: `"paper"` is Algorithm 1 of the paper. `"default"` also splits the hats at
            Dirichlet walls, and ends with one more sweep.
        engine: `"condensed"` is fast. `"submesh"` assembles each local problem on a submesh.
        local_forms: Forms `(a, L)` for the local problems, such as SUPG under a Galerkin system.
        keep_factors: Whether the local factors stay in memory. Without them a solve is several
            times slower. By default they are kept if they fit.
        u: The function that receives the solution. By default a new one.
        petsc_options: Options for the coarse solver.
        petsc_options_prefix: Their prefix in PETSc's database.
        form_compiler_options: Options for FFCx.
        jit_options: Options for the C compiler.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        coarse: Coarse,
        level: int = 1,
        variant: Literal["default", "paper"] = "default",
        engine: Literal["condensed", "submesh"] = "condensed",
        local_forms: tuple[ufl.Form, ufl.Form] | None = None,
        keep_factors: bool | None = None,
        u: fem.Function | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        self._space = space = validation.space_of(a)
        forms, loads = {"a": a}, [L]
        validation.check_form("L", L, 1, space)
        if local_forms is not None:
            forms["local"], local_load = validation.checked_pair("local_forms", local_forms, space)
            loads.append(local_load)
        if u is not None:
            validation.check_function("u", u, space)
        settings = Settings(
            level, variant, engine, keep_factors, petsc_options, petsc_options_prefix
        )
        self._operator = TrackedOperator(
            forms, bcs, coarse, settings, form_compiler_options, jit_options
        )
        self._fine = self._operator.fine
        self._loads = [self._operator.compiler.form(form) for form in loads]
        self._u = fem.Function(space, name="u") if u is None else u
        self._last: tuple[Algorithm, int, Solution] | None = None

    @property
    def u(self) -> fem.Function:
        """The function that `solve` and `adapt` fill and return."""
        return self._u

    @property
    def level(self) -> int:
        """The level of the traces. Setting it keeps the local factors, and undoes `adapt`."""
        return self._operator.settings.level

    @level.setter
    def level(self, level: int) -> None:
        self._operator.change_settings(level=level)

    @property
    def report(self) -> Report:
        """Dimensions, Peclet numbers, iterations and times, as of the last solve."""
        return self._operator.report

    @single_threaded
    def solve(self, rtol: float | None = None, *, max_iterations: int = 500) -> fem.Function:
        """Return the solution. Like `LinearProblem`, every call fills the same function.

        Args:
            rtol: If given, iterate to the fine solution until the residual has fallen by this
                factor, with the method as the preconditioner.
            max_iterations: The most iterations for that.

        Raises:
            RuntimeError: If the iteration does not converge. The function keeps its values.
        """
        if rtol is not None:
            validation.check_positive("rtol", rtol, below=1)
        validation.check_count("max_iterations", max_iterations)
        dirichlet = self._fine.lift(self._fine.dirichlet_values())
        vectors = [self._operator.vector(form) for form in self._loads]
        algorithm = self._operator.current()
        overlap_dirichlet = algorithm.overlap.from_owners(dirichlet)
        load = algorithm.residual(algorithm.overlap.from_owners(vectors[0]), overlap_dirichlet)
        self.report.iterations = 0
        if rtol is None:
            local_load = load
            if "local" in self._operator.matrices:
                local_load = algorithm.overlap.from_owners(vectors[1])
                local_load -= self._operator.matrices["local"] @ overlap_dirichlet
            bubble = algorithm.bubble(self._loads[-1], overlap_dirichlet, local_load)
            galerkin, free = algorithm.approximate(load, bubble)
            return self._keep(algorithm, Solution(load, free, dirichlet, galerkin))

        outcome = iterate(algorithm, load, rtol, max_iterations)
        self.report.iterations = outcome.iterations
        if not outcome.converged:
            raise RuntimeError(
                f"The iteration did not converge: after {outcome.iterations} iterations the "
                f"relative residual is {outcome.residual:.2g}, and `rtol` is {rtol:.2g}. Raise "
                "`level`, call `adapt` first, stabilize the forms, or raise `max_iterations`."
            )
        return self._keep(algorithm, Solution(load, outcome.solution, dirichlet, outcome.solution))

    def _keep(self, algorithm: Algorithm, solution: Solution) -> fem.Function:
        self._fine.store_solutions(
            algorithm.overlap.to_owners(solution.free), solution.dirichlet, [self._u]
        )
        self._last = algorithm, self._operator.version, solution
        return self._u

    @overload
    def solve_many(self, loads: Sequence[ufl.Form]) -> list[fem.Function]: ...
    @overload
    def solve_many(self, loads: Iterator[ufl.Form]) -> Iterator[fem.Function]: ...
    def solve_many(self, loads: Iterable[ufl.Form]) -> Iterable[fem.Function]:
        """Return a new function for each linear form, solved in batches.

        A list of forms gives a list. An iterator gives an iterator, so that memory stays bounded
        however many there are. Each form is solved with the data as they are when it is drawn, so a
        generator may yield one form again and again with new values in its coefficients.
        """
        if isinstance(loads, ufl.BaseForm) or not np.iterable(loads):
            raise TypeError("`loads` must be a list or an iterator of linear UFL forms.")
        operator = self._operator
        if isinstance(loads, Iterator):
            return solve_in_batches(operator, progress(operator.comm, loads, None, "loads"))
        loads = list(loads)
        for form in loads:
            validation.check_form("loads", form, 1, self._space)
        return list(solve_in_batches(operator, progress(operator.comm, loads, len(loads), "loads")))

    @functools.cached_property
    def _norms(self) -> Norms:
        return Norms(self._space)

    @single_threaded
    def estimate_error(self) -> Errors:
        """Return the relative errors `.l2` and `.h1` of the last solution against the fine one.

        This costs a few solves. It warns if the space is too poor for the estimate to hold.
        """
        if self._last is None or self._last[1] != self._operator.version:
            raise RuntimeError("There is no solution for the current operator. Call `solve` first.")
        found = estimate(self._last[0], self._norms, self._last[2])
        if not found.trusted:
            warn(
                f"The space is too poor for the error estimate ({found.errors}) to hold: the true "
                "error may be much larger. Raise `level`, or call `adapt`."
            )
        return found.errors

    @single_threaded
    def adapt(self, tol: float) -> fem.Function:
        """Enrich the space until the estimated relative H1 error is below `tol`, and solve.

        Later solves use the enriched space.

        Raises:
            RuntimeError: If the tolerance is out of reach. `u` then holds the last solution.
        """
        validation.check_positive("tol", tol, below=1)
        for attempt in range(_ADAPT_ROUNDS + 1):
            self.solve()
            assert self._last is not None
            algorithm, _, solution = self._last
            found = estimate(algorithm, self._norms, solution, _ADAPT_ITERATIONS)
            if found.trusted and found.errors.h1 < tol:
                return self._u
            if attempt == _ADAPT_ROUNDS or not refine(algorithm, solution, found, self._norms, tol):
                break
        raise RuntimeError(
            f"`adapt` stopped at an estimated H1 error of {found.errors.h1:.2g}, with `tol` "
            f"{tol:.2g} and {self.report.coarse_dimension} basis functions. Choose a larger `tol`, "
            "stabilize the forms, or use `solve(rtol=...)`."
        )
