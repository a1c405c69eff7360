"""The steady problem: the multiscale counterpart of DOLFINx's `LinearProblem`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, overload

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from .errors import ConvergenceError, SingularError
from .fem import validation
from .fem.blocks import Blocks, Forms
from .fem.fluxes import fluxes
from .fem.norms import Errors, Norms, SolverErrors
from .fem.point_sources import PointSources
from .fem.stacked import common_mesh, new_system
from .linalg.arrays import Block
from .monitoring import recording, stage, warn
from .multiscale.coarse_grid import Coarse
from .multiscale.settings import Settings
from .problems.batch import in_batches
from .problems.client import DEFAULT_TOL, check_literal, collective_call, is_small
from .problems.last_solve import LastSolve, Solve
from .problems.members import Convergence, FixedArguments, PetscMembers, Reason
from .problems.mesh_error import MeshError, NextDegree
from .problems.outcome import Outcome
from .problems.reduced_system import ReducedSystem, reduced_system
from .problems.steady_gradient import SteadyGradient
from .problems.steady_load import SteadyLoad
from .problems.steady_operator import SteadyOperator, Version
from .report import Report
from .solver.adapt import SAFETY, adapt
from .solver.estimate import estimate
from .solver.fixed_space import BubbleLoad, exact_method, solve_in_fixed_space
from .solver.mean import checked_means
from .solver.refinement import MAX_ITERATIONS, SETTLED, Goal

_TRUNCATION = 0.1  # for the few solves of a steady problem, more modes cost more than they save


def _copy_of(function: fem.Function) -> fem.Function:
    """Return a copy of a function. A new one would take two of MPI's few communicators."""
    copy = function.copy()
    copy.name = "u"
    return copy


class MultiscaleProblem(FixedArguments):
    """Solves `a(u, v) = L(v)` with the wavelet-based edge multiscale method.

    With no other argument than `bcs`, it iterates until it has the solution of LU. A problem in 1-D
    or with at most 8000 dofs is solved directly, unless an argument asks for the multiscale method.
    The constructor checks and compiles the forms, and the first solve builds the basis. Every solve
    sees the current values of the forms' constants and functions and of the boundary conditions,
    and rebuilds at most the neighborhoods in which `a` has changed. All methods are collective. Of
    the arguments, only `bcs` and `level` may be assigned later.

    Args:
        a: A bilinear form on Lagrange or DG elements, with one species or several. It may also be a
            list of rows of such forms, with None for an empty block. Then `L`, `u`, `mpc` and the
            solution are lists too, and the rows may be on different submeshes.
        L: A linear form. If it and `a` are compiled, `u` must be given. Compiled forms have no
            `gradient`.
        bcs: The Dirichlet conditions. A list may be changed later, also in place.
        tol: A solve raises an error if rounding alone leaves a larger error than this, relative to
            the largest value of a species. It is 1e-3 by default, and does not steer the iteration.
            There is one exception: on a scalar, continuous space with no `mpc` or `mean`, `coarse`
            without `tol` fixes the multiscale space. A solve then runs the method once, as the
            paper does, and warns if the result is far off.
        coarse: The coarse grid over the mesh: a number of cells, one number for each axis, or the
            grid lines of each axis. By default it is chosen from the mesh.
        level: The level of the edge basis: a side of a neighborhood has `2**level + 1` nodes. The
            default is 1. It is 0 where the default variant iterates, since that adds modes to the
            hats.
        variant: `"paper"` is Algorithm 1 of the paper. `"default"` runs that algorithm on the
            skeleton between the coarse cells, and ends with one more sweep of local solves.
        engine: How the local problems are solved. `"condensed"` solves them exactly from the
            assembled matrix, and `"submesh"` assembles them on DOLFINx submeshes, which is
            slower. `"incomplete"` has ILU smoothing and aggregates in their place, and has no fixed
            space. If it is too slow or breaks down, an exact engine takes over. By default it
            starts in 3-D and for large, easy problems in 2-D, unless one of `coarse`, `level`,
            `variant`, `local_forms` and `keep_factors` is given. Otherwise `"condensed"` starts.
        local_forms: Other forms `(a, L)` for the local problems, such as SUPG under a Galerkin
            system.
        keep_factors: Whether the local factors stay in memory. Without them a solve is several
            times slower. By default they are kept if they fit.
        u: The function that receives the solution. By default a new one is created.
        petsc_options: Options for the coarse solver. They take precedence over PETSc's database,
            which takes precedence over our own choice.
        petsc_options_prefix: The coarse solver's prefix in that database, by default
            `"wems_coarse_"`.
        form_compiler_options: Options for FFCx.
        jit_options: Options for the C compiler.
        entity_maps: The maps between a submesh and its parent, if the forms use functions or
            measures of both.
        mpc: A finalized `MultiPointConstraint` of dolfinx_mpc, for example for periodic sides.
        mean: The prescribed mean value, for pure Neumann or periodic problems. For several species,
            give one number for all, or a list with a number or None for each.
        point_sources: Pairs of a point and a strength, each of which adds `strength * v(point)` to
            the load. A strength is a number, a `Constant` or an expression of constants. For
            several species it is a list or a vector of these.
        P: The form of `LinearProblem`'s preconditioner. It gives `P_mat`, and no solve uses it.
        kind: This is ignored. `LinearProblem` chooses the type of its matrix by it.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=(1, 0.5), source=1)
        >>> problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        >>> u = problem.solve()
        >>> problem.report.estimated_error < 1e-10
        True
        >>> v, w = problem.solve_many([L, L + L])
        >>> fixed = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=4, level=1)
        >>> u = fixed.adapt(1e-4)
        >>> fixed.estimate_error().h1 < 1e-4
        True
    """

    def __init__(
        self,
        a: Forms,
        L: Forms,
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        tol: float | None = None,
        coarse: Coarse | None = None,
        level: int | None = None,
        variant: Literal["default", "paper"] | None = None,
        engine: Literal["condensed", "submesh", "incomplete"] | None = None,
        local_forms: tuple[Forms, Forms] | None = None,
        keep_factors: bool | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[mesh.EntityMap] | None = None,
        mpc: Any = None,
        mean: float | Sequence[float | None] | None = None,
        point_sources: Sequence[tuple[Any, Any]] | None = None,
        P: Forms | None = None,
        kind: Any = None,
    ) -> None:
        self._blocks = blocks = Blocks({"a": a}, entity_maps, mpc, L, u)
        self._written = a, L
        pairs = [(blocks.form("a", a, 2), blocks.form("L", L, 1))]
        blocks.refuse_saddle_point(pairs[0][0])
        if local_forms is not None:
            if not isinstance(local_forms, (tuple, list)) or len(local_forms) != 2:
                raise TypeError("`local_forms` must be a pair (a, L) of UFL forms.")
            local_a, local_L = local_forms
            local_a = blocks.form("local_forms[0]", local_a, 2)
            pairs.append((local_a, blocks.form("local_forms[1]", local_L, 1)))
        self._functions = blocks.functions(u)
        steered = coarse, level, variant, engine, local_forms, keep_factors
        self._fine = fine = new_system(
            blocks,
            bcs,
            is_direct=all(each is None for each in steered) and is_small(blocks.spaces),
            form_options=form_compiler_options,
            jit_options=jit_options,
        )
        points = PointSources(fine, point_sources)
        means = checked_means(mean, fine.species.count)
        is_plain = fine.is_plain and not means
        check_literal(is_plain, variant=variant, engine=engine, local_forms=local_forms)
        if tol is not None:
            validation.check_positive("tol", tol, below=1)
        if engine == "incomplete" and local_forms is not None:
            raise ValueError("`local_forms` need exact local problems: leave out `engine`.")
        is_fixed = coarse is not None and engine != "incomplete" and is_plain
        self._tol = tol = DEFAULT_TOL if tol is None and not is_fixed else tol
        settings = Settings.chosen(
            engine,
            coarse,
            level,
            variant,
            local_forms,
            keep_factors,
            variant="default" if variant is None else variant,
            keep_factors=keep_factors,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            modes=tol is not None and variant != "paper",
            truncation=Settings.truncation if tol is None else _TRUNCATION,
            iterates=tol is not None,
        )
        settings = dataclasses.replace(settings, allows_ilu=settings.engine is None)
        self._report = Report(fine_dimension=fine.species.global_count)
        with recording(self._report.times):
            self._operator = SteadyOperator(
                fine, [pair[0] for pair in pairs], coarse, settings, means
            )
        self._load = SteadyLoad(self._operator, [pair[1] for pair in pairs], points)
        self._outcome = Outcome(self._report, self._operator)
        self._last = LastSolve(self._operator, self._load, self._functions, tol is None)
        self._members = PetscMembers(fine, blocks, self._functions, P)

    @property
    def a(self) -> Any:
        """The compiled bilinear form, or the rows of compiled forms."""
        return self._compiled_lists[0] if self._blocks.is_list else self._operator.forms[0].compiled

    @property
    def L(self) -> Any:
        """The compiled linear form, or the list of compiled forms."""
        return self._compiled_lists[1] if self._blocks.is_list else self._load.forms[0]

    @functools.cached_property
    def _compiled_lists(self) -> Any:
        return self._fine.compiler.forms(self._written)

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """The Dirichlet conditions. They may be set; conditions on other dofs need a new basis."""
        return self._fine.dirichlet.bcs

    @bcs.setter
    def bcs(self, bcs: Sequence[fem.DirichletBC] | None) -> None:
        self._fine.dirichlet.assign(bcs)

    @property
    def A(self) -> PETSc.Mat:
        """The fine matrix of the last solve, as `LinearProblem` has it.

        The first use of it or of `b` builds both, and is collective. Later solves update them,
        and heed a null space that is attached to the matrix.
        """
        return self._petsc_system()[0]

    @property
    def b(self) -> PETSc.Vec:
        """The load of the last solve, with the Dirichlet data as `LinearProblem` applies them."""
        return self._petsc_system()[1]

    @property
    def x(self) -> PETSc.Vec:
        """The last solution as a PETSc vector. Its first use is collective."""
        return self._members.x

    @property
    def preconditioner(self) -> Any:
        """The compiled `P`, or None. Its first use is collective."""
        return self._members.preconditioner

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of `P`, or None. Its first use is collective."""
        return self._members.P_mat

    def _petsc_system(self) -> tuple[PETSc.Mat, PETSc.Vec]:
        if self._members.system is None:
            self._build_petsc_system()
        assert self._members.system is not None
        return self._members.system

    @collective_call
    def _build_petsc_system(self) -> None:
        if (last := self._last.of_present_matrix()) is not None:
            load = last.load
        else:
            load, version = self._load.present()
            with contextlib.suppress(SingularError):  # a null space may be attached next
                self._update(version)
        self._members.fill_system(self._operator.solver.iterative(), load)

    @property
    def solver(self) -> Convergence:
        """Answers `getIterationNumber()`, `getConvergedReason()` and `view()` for the last solve.

        The reason is negative after an iteration that has failed, or a warning that the solution
        is far off.
        """
        return self._outcome.convergence

    @property
    def u(self) -> Any:
        """The function that `solve` and `adapt` fill and return, or the list of functions."""
        return self._blocks.as_given(self._functions)

    @property
    def level(self) -> int:
        """The level of the hats. Setting it keeps the local factors, and undoes `adapt`."""
        return self._operator.solver.settings.level

    @level.setter
    def level(self, level: int) -> None:
        self._operator.set_level(level)

    @property
    def report(self) -> Report:
        """Dimensions, Peclet numbers, error, iterations and times, as of the last solve."""
        return self._report

    @collective_call
    def solve(self, rtol: float | None = None, *, max_iterations: int = MAX_ITERATIONS) -> Any:
        """Return the solution. Like `LinearProblem`, every call fills the same function.

        It starts from the earlier solutions, and iterates until the residual is at the level of
        rounding. In a fixed space it runs the method once, unless `rtol` is given.

        Args:
            rtol: In a fixed space, iterate until the residual, with each row divided by its size,
                has fallen by this factor. Any other solve goes on to rounding anyway.
            max_iterations: The most iterations of each engine.

        Raises:
            RuntimeError: If the iteration fails, or rounding alone leaves more than `tol`. The
                function keeps its values.
            ValueError: If a load is not compatible with `mean`.
        """
        if rtol is not None:
            validation.check_positive("rtol", rtol, below=1)
        validation.check_count("max_iterations", max_iterations)
        self._outcome.begin()
        load, bubbles = self._loads_now()
        if self._tol is not None:
            return self._keep(
                load, *self._iterate(load, self._goal(max_iterations), in_sequence=True)
            )
        if rtol is None:
            return self._keep(load, load, self._one_run(load, bubbles))
        goal = Goal(rtol=rtol, limit=max_iterations, adaptive=False)
        return self._keep(load, *self._iterate(load, goal))

    def _goal(self, limit: int = MAX_ITERATIONS) -> Goal:
        """Return the goal of an iteration, whose last correction must not exceed `tol`."""
        return Goal(min(SETTLED, self._tol or SETTLED), limit=limit)

    def _loads_now(self) -> tuple[Block, BubbleLoad]:
        """Give the solver the present matrix, and return the load and the bubbles' load."""
        self._heed_null_space()
        load, bubbles, version = self._load.with_bubbles()
        self._update(version)
        return load, bubbles

    def _heed_null_space(self) -> None:
        if self._tol is not None:
            self._operator.take_null_space(self._members.null_space_means())

    def _update(self, version: Version | None = None) -> None:
        """Give the solver the present matrix."""
        self._operator.update(version or self._operator.poll(), many_solves=self._tol is None)

    def _iterate(self, load: Block, goal: Goal, in_sequence: bool = False) -> tuple[Block, Block]:
        """Return the loads as the solver's matrix takes them, and their solutions."""
        solver = self._operator.solver
        with self._outcome.recording_failures(self._tol is None):
            if means := self._operator.means(self._operator.version):
                load, result = means.solve(solver, load, goal, in_sequence=in_sequence)
            else:
                result = solver.solve(load, goal, in_sequence=in_sequence)
        return load, self._outcome.accepted(result, self._tol)

    def _one_run(self, load: Block, bubbles: BubbleLoad) -> Block:
        """Return the solutions in the fixed space, and warn if one is far off."""
        solver = self._operator.solver.iterative()
        peclet = self._operator.bounds.fine_peclet
        with self._outcome.recording_failures(self._tol is None):
            result, finding = solve_in_fixed_space(
                solver, load, bubbles, lambda: self._norms, peclet
            )
        self._outcome.record(result, Reason.CONVERGED_ITS)
        if finding:
            advice = "For the fine solution, pass `tol` or leave out `coarse`."
            warn(f"The solution {finding}. {advice}")
        return result.u

    @functools.cached_property
    def _norms(self) -> Norms:
        with stage("compilation"):
            return Norms(self._fine)

    def _stored(self, u: Block, functions: list[fem.Function]) -> Any:
        self._fine.require_finite(u, "The solution", "the sizes of the data and the forms")
        return self._blocks.as_given(self._fine.store_parts(u, functions))

    def _keep(self, given: Block, load: Block, u: Block) -> Any:
        solution = self._stored(u, self._functions)
        self._last.solve = Solve(given, load, u, self._operator.version)
        self._members.fill(self._operator.solver, load)
        return solution

    @overload
    def solve_many(self, loads: Sequence[Forms]) -> list[Any]: ...
    @overload
    def solve_many(self, loads: Iterator[Forms]) -> Iterator[Any]: ...
    def solve_many(self, loads: Iterable[Forms]) -> Iterable[Any]:
        """Return a new function for each load, solved in batches.

        A load takes the place of `L`, so the Dirichlet data and the point sources stay. It is a
        linear form, or an assembled `la.Vector` whose owners have got the shares of the ghosts.

        A list of forms gives a list. An iterator gives an iterator, so that memory stays bounded
        however many there are. Each form is solved with the data as they are when it is drawn, so a
        generator may yield one form again and again with new values in its coefficients. With
        `local_forms`, each load serves the local problems too.
        """
        stages = self._draw, self._begin_batch, self._solve_batch
        return in_batches(self._fine, self._blocks, loads, *stages)

    def _draw(self, load: Any) -> tuple[Block, Version]:
        with recording(self._report.times):
            self._heed_null_space()
            return self._load.present(load)

    @collective_call
    def _begin_batch(self, version: Version) -> None:
        self._outcome.begin()
        self._update(version)
        if self._operator.solver.settings.engine == "submesh":
            self._operator.solver.iterative().set_up()  # it reads the forms, which may change next

    @collective_call
    def _solve_batch(self, loads: Block, version: Version) -> list[Any]:
        if version != self._operator.version:
            raise RuntimeError(
                "The problem was solved with another operator while `solve_many` had loads "
                "waiting. Use a second problem for that."
            )
        if self._tol is None:
            solutions = self._one_run(loads, BubbleLoad())
        else:
            solutions = self._iterate(loads, self._goal())[1]
        return [
            self._stored(u, list(map(_copy_of, self._functions)))
            for u in np.ascontiguousarray(solutions.T)
        ]

    @collective_call
    def gradient(self, J: Any, controls: Sequence[Any]) -> list[Any]:
        """Return the derivatives of a functional of the last solution, by the adjoint method.

        They are those of the discrete problem on the fine mesh, also in a fixed space. They take
        one transposed solve with the factors and the basis that are there, which `report` then
        describes.

        Args:
            J: A UFL functional of the solution `u` and of the controls. For any other function of
                the solution alone, pass its derivative by each dof as a `la.Vector`.
            controls: `Function`s and `Constant`s of `a`, `L`, `J`, `bcs` or `point_sources`.

        Returns:
            For a `Function`, a new one on its space, with the derivative by each dof. For a
            `Constant`, an array of its shape.

        Raises:
            RuntimeError: If the data or `u` have changed since the last solve.

        Example:
            >>> import ufl
            >>> import wems_dolfinx as wems
            >>> from dolfinx import fem
            >>> from wems_dolfinx import paper
            >>> V, bcs = paper.unit_box(2, 32)
            >>> k = fem.Constant(V.mesh, 2.0)
            >>> a, L = wems.convection_diffusion(V, diffusion=k, velocity=(0, 0), source=1)
            >>> problem = wems.MultiscaleProblem(a, L, bcs=bcs)
            >>> u = problem.solve()
            >>> (slope,) = problem.gradient(u * ufl.dx, [k])
            >>> print(f"{slope:.4f}")
            -0.0088
        """
        return self._gradient(J, controls, self._last, self._goal())

    @functools.cached_property
    def _gradient(self) -> SteadyGradient:
        return SteadyGradient(
            self._blocks, self._operator, self._load, self._functions, self._outcome, self._tol
        )

    @collective_call
    def mesh_error(self) -> MeshError:
        """Estimate the last solution's error against the solution of the equation itself.

        It solves the same forms on the next degree, with the same conditions and constraints. The
        mesh's geometry and the functions in the forms count as exact.

        Raises:
            RuntimeError: If the data have changed since the last solve.
            ValueError: If a form or a constraint cannot be carried over to the next degree.
        """
        u = self._last.current("mesh error").u
        higher = NextDegree(self._fine, self._blocks, self._written, u)
        with warnings.catch_warnings(action="ignore"):  # they would be about our own forms
            problem = MultiscaleProblem(
                **higher.arguments,
                tol=max(self._tol or DEFAULT_TOL, DEFAULT_TOL),
                jit_options=self._fine.compiler.jit_options,
                entity_maps=self._blocks.maps,
                mean=self._operator.mean_values(u),
                point_sources=self._load.points.pairs,
            )
            problem.solve()
        whole = common_mesh(self._fine, self._compiled)
        return higher.error(problem._fine, problem._functions, whole)

    @property
    def _compiled(self) -> tuple[Any, Any]:
        return self._operator.forms[0].compiled, self._load.forms[0]

    @collective_call
    def flux(self, facets: Any, cells: Any = None) -> Any:
        """Return the outward flux of the last solution, as the discrete equations give it.

        It comes from their residual and not from the gradient, so the fluxes out of a region
        balance its sources to rounding. With the convection written as `b . grad(u) v`, it is the
        diffusive flux. With `-u b . grad(v)`, it has the convective flux too. Where two surfaces
        meet, they share the residual in proportion to the areas of their facets.

        Args:
            facets: This rank's facets of the surface, as `tags.find` returns them. With several
                submeshes, facets and cells are those of the parent.
            cells: The cells of the region out of which the flux goes; by default all. Only the
                facets on its boundary count.

        Returns:
            A number, or for several species an array with a number for each.

        Raises:
            RuntimeError: If the data have changed since the last solve.
            ValueError: If a number is out of range, or a facet has the region on both sides.

        Example:
            >>> import wems_dolfinx as wems
            >>> from dolfinx import mesh
            >>> from wems_dolfinx import paper
            >>> V, bcs = paper.unit_box(2, 32)
            >>> a, L = wems.convection_diffusion(V, diffusion=0.01, velocity=(1, 0.5), source=3)
            >>> problem = wems.MultiscaleProblem(a, L, bcs=bcs)
            >>> u = problem.solve()
            >>> print(f"{problem.flux(mesh.exterior_facet_indices(V.mesh.topology)):.10f}")
            3.0000000000
        """
        u = self._last.fine_solution(self._last.current("flux"), self._goal())
        found = fluxes(self._fine, self._compiled, self._load.points, u, facets, cells)
        return found if self._blocks.is_list or len(found) > 1 else float(found[0])

    @collective_call
    def reduced_model(self, orthonormal: bool = True) -> ReducedSystem:
        """Return the basis of a fixed space and its Galerkin system, for the present data.

        In the paper's variant, `solve` returns the bubble plus the basis times the solution of
        that system. The default variant adds one more sweep, and what its check has found.

        Args:
            orthonormal: Whether the functions of each coarse node are orthonormalized, as the
                solver has them. Otherwise each is the node's weight times the local solution for
                one trace, as the paper has them, and what `adapt` has added is left out.

        Raises:
            ValueError: If the space is not fixed.
        """
        if self._tol is not None:
            raise ValueError(
                "`reduced_model` is for a fixed space. Pass `coarse` and no `tol`, with one "
                'species on a continuous space, and no `mpc`, `mean` or `engine="incomplete"`.'
            )
        load, bubbles = self._loads_now()
        method, lifted, local = exact_method(self._operator.solver.iterative(), load, bubbles)
        bubble = _copy_of(self._functions[0])
        (fine,) = self._fine.members
        system = reduced_system(fine, method.set_up(), lifted, local, bubble, orthonormal)
        self._outcome.describe([method.name])
        return system

    @collective_call
    def estimate_error(self) -> Errors:
        """Return the relative errors `.l2` and `.h1` of the last solution against the fine one.

        The fine solution is the exact one on your mesh. How far that is from the solution of the
        equation itself, `mesh_error` tells. So this call is for a fixed space; after an iteration
        it finds only rounding errors. It costs a few solves, and warns if the space is too poor
        for the estimate to hold.
        """
        if (last := self._last.of_present_matrix()) is None:
            raise RuntimeError("There is no solution for the current operator. Call `solve` first.")
        preconditioner = self._operator.solver.iterative().choice.preconditioner()
        layout = preconditioner.layout
        found = estimate(preconditioner, self._norms, layout.load(last.load), layout.guess(last.u))
        if not found.trusted and self._tol is None:
            warn(
                f"The space is too poor for the error estimate ({found.errors.errors}) "
                "to hold: the true error may be much larger. Pass `tol`, or call `adapt`."
            )
        return SolverErrors(*found.errors.errors)

    @collective_call
    def adapt(self, tol: float) -> Any:
        """Enrich the space until the estimated errors in L2 and H1 are below `tol`, and solve.

        Later solves use the enriched space. The solution that is returned is iterated to rounding
        unless the space is fixed, and also if its diffusive flux could be off by more than `tol`.

        Raises:
            RuntimeError: If the tolerance is out of reach. `u` then holds the last solution.
        """
        validation.check_positive("tol", tol, below=1)
        self._outcome.begin()
        given, bubbles = self._loads_now()
        load = given
        if self._operator.means(self._operator.version):
            load = self._iterate(load, self._goal())[0]
        result, found = adapt(self._operator.solver.iterative(), load, bubbles, self._norms, tol)
        self._keep(given, load, result.u)
        self._outcome.record(result)
        if not result.converged:
            raise ConvergenceError(
                f"`adapt` stopped at an estimated error of {max(found.errors):.2g}, with `tol` "
                f"{tol:.2g} and {self._report.coarse_dimension} basis functions. Choose a larger "
                "`tol`, stabilize the forms, or use `solve(rtol=...)`."
            )
        flux = found.h1 * self._operator.bounds.contrast  # a bound for its error
        if self._tol is None and found.centered < SAFETY * tol and flux < tol:
            return self.u
        with self._outcome.recording_failures(self._tol is None):
            result = self._operator.solver.solve(load, self._goal(), result.u)
        return self._keep(given, load, self._outcome.accepted(result, min(tol, self._tol or tol)))
