"""The steady problem: the multiscale counterpart of DOLFINx's `LinearProblem`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, overload

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from ..control.adapt import SAFETY, adapt, is_reached
from ..control.estimate import Solution, estimate
from ..fine import validation
from ..fine.compiler import Compiler
from ..fine.norms import Errors
from ..fine.system import FineSystem
from ..geometry.coarse_grid import Coarse
from ..kernels.arrays import Block
from ..kernels.threads import serial_blas
from ..local.engine import LocalLoad
from ..multiscale.algorithm import Algorithm
from ..multiscale.settings import Settings
from ..support.progress import progress
from ..support.report import Report
from ..support.warn import warn
from .batch import solve_in_batches
from .members import Convergence, FixedArguments, PetscSystem, Reason
from .solver import MAX_ITERATIONS, Solver
from .tracked_operator import TrackedOperator

_DEFAULT_TOL = 1e-3
_SINGLE_TOL = 1e-4  # for a smaller one, rounded factors would cost another round


def _suiting(accuracy: float) -> dict[str, Any]:
    """Return the settings for solves that iterate to this relative error."""
    return {"accuracy": accuracy, "single": accuracy >= _SINGLE_TOL}


class MultiscaleProblem(FixedArguments):
    """Solves `a(u, v) = L(v)` with the wavelet-based edge multiscale method.

    With no more than `bcs`, every solution is within 0.1 % of the fine one. The constructor checks
    the arguments and compiles the forms, and the first solve builds the basis. Every solve sees the
    current values of the forms' constants and functions and of the boundary conditions, and
    rebuilds at most the neighborhoods in which `a` has changed. All methods are collective. Of the
    arguments, only `bcs` and `level` may be assigned later.

    Args:
        a: A bilinear UFL form on a scalar, continuous Lagrange space.
        L: A linear UFL form.
        bcs: Dirichlet conditions. A list may be changed later, in place too.
        tol: The relative error of every solution against the fine one: in L2, in H1 and in the
            diffusive flux. In L2 it refers to the solution less its mean, as far as rounding
            allows. It is 1e-3 unless `coarse` is given. With `coarse` and no `tol`, the space is
            fixed, and a solve warns when it is far off.
        coarse: The coarse grid over the mesh: a number of cells, one number for each axis, or the
            grid lines of each axis. By default it is chosen from the mesh.
        level: A side of a neighborhood has `2**level + 1` nodes for its hats. It is 1, or 0 where
            modes join the hats: in the default variant with a `tol`.
        variant: `"paper"` is Algorithm 1 of the paper. `"default"` runs it on the skeleton between
            the coarse cells, and ends with one more sweep.
        engine: `"condensed"` is fast. `"submesh"` assembles each local problem on a submesh.
        local_forms: Forms `(a, L)` for the local problems, such as SUPG under a Galerkin system.
        keep_factors: Whether the local factors stay in memory. Without them a solve is several
            times slower. By default they are kept if they fit.
        u: The function that receives the solution. By default a new one.
        petsc_options: Options for the coarse solver. They win over PETSc's database, which wins
            over our own choice.
        petsc_options_prefix: Their prefix in that database, by default `"wems_coarse_"`.
        form_compiler_options: Options for FFCx.
        jit_options: Options for the C compiler.
        entity_maps: For functions or measures of a submesh or its parent, the maps between them.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=(1, 0.5), source=1)
        >>> problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        >>> u = problem.solve()
        >>> problem.report.estimated_error < 1e-3
        True
        >>> v, w = problem.solve_many([L, L + L])
        >>> fixed = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, level=1)
        >>> u = fixed.adapt(1e-4)
        >>> fixed.estimate_error().h1 < 1e-4
        True
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        tol: float | None = None,
        coarse: Coarse | None = None,
        level: int | None = None,
        variant: Literal["default", "paper"] = "default",
        engine: Literal["condensed", "submesh"] = "condensed",
        local_forms: tuple[ufl.Form, ufl.Form] | None = None,
        keep_factors: bool | None = None,
        u: fem.Function | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[mesh.EntityMap] | None = None,
    ) -> None:
        maps = validation.checked_maps(entity_maps)
        self._space = space = validation.space_of(a, maps)
        forms, loads = {"a": a}, [L]
        validation.check_form("L", L, 1, space, maps)
        if local_forms is not None:
            forms["local"], local_load = validation.checked_pair(
                "local_forms", local_forms, space, maps
            )
            loads.append(local_load)
        if u is not None:
            validation.check_function("u", u, space)
        if tol is not None:
            validation.check_positive("tol", tol, below=1)
        self._tol = tol = _DEFAULT_TOL if tol is None and coarse is None else tol
        modes = tol is not None and variant == "default"
        level = int(not modes) if level is None else level
        choices = level, variant, engine, keep_factors, petsc_options, petsc_options_prefix
        settings = Settings(*choices, modes, **({} if tol is None else _suiting(tol)))
        self._fine = fine = FineSystem(space, bcs)
        compiler = Compiler(fine.comm, form_compiler_options, jit_options, maps)
        self._operator = TrackedOperator(forms, fine, coarse, settings, compiler)
        self._solver = Solver(self._operator, tol)
        self._loads = [compiler.form(form) for form in loads]
        self._u = fem.Function(space, name="u") if u is None else u
        self._last: tuple[Algorithm, int, Solution] | None = None
        self._system: PetscSystem | None = None

    @property
    def a(self) -> fem.Form:
        """The compiled bilinear form."""
        return self._operator.forms["a"]

    @property
    def L(self) -> fem.Form:
        """The compiled linear form."""
        return self._loads[0]

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """The Dirichlet conditions. They may be set; on other dofs they need a new basis."""
        return self._fine.dirichlet.bcs

    @bcs.setter
    def bcs(self, bcs: Sequence[fem.DirichletBC] | None) -> None:
        self._fine.dirichlet.assign(bcs)

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix of the last solve, as `LinearProblem` has it.

        The first use of it or of `b` builds both, and is collective. Later solves update them.
        """
        return self._petsc_system().matrix

    @property
    def b(self) -> PETSc.Vec:
        """The load of the last solve, with the Dirichlet data as `LinearProblem` applies them."""
        return self._petsc_system().vector

    @serial_blas
    def _petsc_system(self) -> PetscSystem:
        if self._system is None:
            if self._last is not None and self._last[1] == self._operator.version:
                algorithm, _, (load, _, dirichlet) = self._last
            else:
                algorithm, _, load, dirichlet = self._prepare(self._solver.algorithm)
            system = PetscSystem(self._fine)
            system.fill(algorithm.overlap, load, dirichlet)
            self._system = system
        return self._system

    @property
    def solver(self) -> Convergence:
        """Answers `getIterationNumber()` and `getConvergedReason()` for the last solve.

        The reason is negative after an iteration that has failed, or a warning that the solution
        is far off.
        """
        return self._solver.convergence

    @property
    def u(self) -> fem.Function:
        """The function that `solve` and `adapt` fill and return."""
        return self._u

    @property
    def level(self) -> int:
        """The level of the hats. Setting it keeps the local factors, and undoes `adapt`."""
        return self._operator.settings.level

    @level.setter
    def level(self, level: int) -> None:
        self._operator.change_settings(level=level)

    @property
    def report(self) -> Report:
        """Dimensions, Peclet numbers, error, iterations and times, as of the last solve."""
        return self._operator.report

    @serial_blas
    def solve(
        self, rtol: float | None = None, *, max_iterations: int = MAX_ITERATIONS
    ) -> fem.Function:
        """Return the solution. Like `LinearProblem`, every call fills the same function.

        Args:
            rtol: If given, also iterate until the residual, with each row divided by its size, has
                fallen by this factor or to the level of rounding.
            max_iterations: The most iterations for `tol` and `rtol`.

        Raises:
            RuntimeError: If `tol` or `rtol` is out of reach. The function keeps its values.
        """
        if rtol is not None:
            validation.check_positive("rtol", rtol, below=1)
        validation.check_count("max_iterations", max_iterations)
        if rtol is not None and self._tol is not None and self._operator.version == 0:
            # The space is still to be built, so it can be made to suit the stricter demand.
            self._operator.change_settings(**_suiting(min(rtol, self._tol)))
        algorithm, local, load, dirichlet = self._prepare(self._solver.algorithm)
        earlier = self._last[2].free if self._last and self._last[0] is algorithm else None
        free = self._solver.solve(algorithm, load, dirichlet, local, rtol, max_iterations, earlier)
        return self._keep(algorithm, Solution(load, free, dirichlet))

    def _prepare(
        self, current: Callable[[], Algorithm]
    ) -> tuple[Algorithm, LocalLoad, Block, Block]:
        """Return the method, the local and the global load, and the owned Dirichlet data."""
        self._solver.record(0, Reason.ITERATING)
        dirichlet = self._fine.dirichlet.lift(self._fine.dirichlet_values())
        vectors = [self._operator.vector(form) for form in self._loads]
        algorithm = current()
        load = local_load = algorithm.free_load(vectors[0], dirichlet)
        data = algorithm.overlap.from_owners(dirichlet)
        if (matrix := self._operator.matrices.get("local")) is not None:
            local_load = algorithm.overlap.from_owners(vectors[1]) - matrix @ data
        form = self._loads[-1] if algorithm.settings.engine == "submesh" else None
        return algorithm, LocalLoad(local_load, form, data), load, dirichlet

    def _keep(self, algorithm: Algorithm, solution: Solution) -> fem.Function:
        free = algorithm.overlap.to_owners(solution.free)
        self._fine.store_solution(free, solution.dirichlet, self._u)
        self._last = algorithm, self._operator.version, solution
        if self._system is not None:
            self._system.fill(algorithm.overlap, solution.load, solution.dirichlet)
        return self._u

    @overload
    def solve_many(self, loads: Sequence[ufl.Form]) -> list[fem.Function]: ...
    @overload
    def solve_many(self, loads: Iterator[ufl.Form]) -> Iterator[fem.Function]: ...
    def solve_many(self, loads: Iterable[ufl.Form]) -> Iterable[fem.Function]:
        """Return a new function for each linear form, solved in batches.

        A list of forms gives a list. An iterator gives an iterator, so that memory stays bounded
        however many there are. Each form is solved with the data as they are when it is drawn, so a
        generator may yield one form again and again with new values in its coefficients. With
        `local_forms`, each load serves the local problems too.
        """
        if isinstance(loads, ufl.BaseForm) or not np.iterable(loads):
            raise TypeError("`loads` must be a list or an iterator of linear UFL forms.")
        operator, count = self._operator, None
        if not isinstance(loads, Iterator):
            count = len(loads := list(loads))
        checked: Iterable[ufl.Form] = self._checked(loads)
        if count is not None:  # a wrong form in a list stops the call before any work
            checked = list(checked)
        shown = progress(operator.comm, checked, count, "loads")
        solutions = solve_in_batches(operator, self._solver, shown, self._u)
        return solutions if count is None else list(solutions)

    def _checked(self, loads: Iterable[ufl.Form]) -> Iterator[ufl.Form]:
        known: object = object()
        for form in loads:
            if form is not known:
                maps = self._operator.compiler.entity_maps
                validation.check_form("loads", form, 1, self._space, maps)
            yield (known := form)

    @serial_blas
    def estimate_error(self) -> Errors:
        """Return the relative errors `.l2` and `.h1` of the last solution against the fine one.

        This costs a few solves. It warns if the space is too poor for the estimate to hold.
        """
        if self._last is None or self._last[1] != self._operator.version:
            raise RuntimeError("There is no solution for the current operator. Call `solve` first.")
        algorithm, _, solution = self._last
        with self._operator.rebuilding():
            found = estimate(algorithm, self._solver.probe, self._solver.gauges.norms, solution)
        if not found.trusted:
            warn(
                f"The space is too poor for the error estimate ({found.errors.errors}) "
                "to hold: the true error may be much larger. Pass `tol`, or call `adapt`."
            )
        return found.errors.errors

    @serial_blas
    def adapt(self, tol: float) -> fem.Function:
        """Enrich the space until the estimated errors in L2 and H1 are below `tol`, and solve.

        Later solves use the enriched space. The solution that is returned is within `tol` in the
        diffusive flux too, if need be by iteration, and within the problem's own `tol`.

        Raises:
            RuntimeError: If the tolerance is out of reach. `u` then holds the last solution.
        """
        validation.check_positive("tol", tol, below=1)
        solver, report = self._solver, self.report
        if self._operator.settings.single:  # a single run must reach `tol`
            self._operator.change_settings(single=False)
        algorithm, local, load, dirichlet = self._prepare(self._operator.current)
        with self._operator.rebuilding():
            solution, found = adapt(
                algorithm, solver.probe, solver.gauges.norms_with_flux, load, dirichlet, local, tol
            )
        self._keep(algorithm, solution)
        report.estimated_error = found.errors.worst
        reached = is_reached(found, tol)
        solver.record(0, Reason.CONVERGED_RTOL if reached else Reason.DIVERGED_MAX_IT)
        if not reached:
            raise RuntimeError(
                f"`adapt` stopped at an estimated error of {max(found.errors.errors):.2g}, with "
                f"`tol` {tol:.2g} and {report.coarse_dimension} basis functions. Choose a larger "
                "`tol`, stabilize the forms, or use `solve(rtol=...)`."
            )
        if self._tol is None and found.errors.without_offset.worst < SAFETY * tol:
            return self._u
        free = solver.iterate(
            algorithm, load, dirichlet, min(tol, self._tol or tol), start=solution.free.copy()
        )
        return self._keep(algorithm, solution._replace(free=free))
