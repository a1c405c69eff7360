"""The method as the linear solver of a problem that DOLFINx, or another library, has made."""

from __future__ import annotations

import math
import weakref
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from .fine.compiler import load_kernels
from .fine.dofs import describe_dofs
from .fine.grid import place_grid
from .fine.system import FineSystem
from .fine.validation import check_space, saddle_point
from .geometry.dofs import Dofs
from .kernels.arrays import Block, Flags, Reals
from .kernels.threads import serial_blas
from .multiscale.settings import Settings
from .multiscale.singularity import require_diagonals
from .parallel.sparse_rows import Rows
from .problems.forcing import EXACT, Forcing
from .problems.mean import Means, checked_means
from .problems.petsc_matrix import MatrixReader, require_on_spaces
from .solver.damped import STIFFEST, Damping, stiffness_of
from .solver.faint import with_faint_species
from .solver.solver import MAX_ITERATIONS, Solved, Traits
from .solver.step_goals import Demand, Scrutiny
from .stepping.budget import FINE_FLOOR
from .stepping.series import Series
from .stepping.vectors import norm
from .support.log import log

# Newton's own test judges the result, and a probe of old factors would cost as much as new ones.
_IN_NEWTON = Scrutiny(1e-3, tests_old_factors=False)
_ALIKE = 0.1  # species within this factor of each other need no stricter solve
_Reason = PETSc.KSP.ConvergedReason


def precondition[P: (LinearProblem, NonlinearProblem)](problem: P, *, mean: Any = None) -> P:
    """Make the multiscale method the linear solver of one of DOLFINx's problems, and return that.

    It replaces any linear solver that was set, and leaves Newton's own settings alone. Factors and
    basis are kept from one matrix to the next, for as long as that is cheaper. Within Newton's
    method a linear solve is as exact as that needs, and otherwise to 1e-10 of its solution. One
    that fails gets a negative reason, as in PETSc, and the log tells the cause. Collective.

    Args:
        problem: A `NonlinearProblem` or `LinearProblem` of DOLFINx or dolfinx_mpc, on any spaces
            that `MultiscaleProblem` takes.
        mean: As for `MultiscaleProblem`.

    Example:
        >>> import ufl
        >>> import wems_dolfinx as wems
        >>> from dolfinx import fem
        >>> from dolfinx.fem.petsc import NonlinearProblem
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = ((1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 10 * v) * ufl.dx
        >>> problem = wems.precondition(NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="n_"))
        >>> u = problem.solve()
        >>> problem.solver.getConvergedReason() > 0
        True
    """
    if not isinstance(problem, (LinearProblem, NonlinearProblem)):
        raise TypeError(
            "`precondition` takes a `NonlinearProblem` or `LinearProblem` of `dolfinx.fem.petsc`, "
            f"not a {type(problem).__name__}."
        )
    if "aij" not in problem.A.getType() and problem.A.getType() != "nest":
        raise ValueError(f"`precondition` needs an assembled matrix, not a {problem.A.getType()}.")
    context = LinearSolver(problem, mean)
    ksp = problem.solver.getKSP() if isinstance(problem, NonlinearProblem) else problem.solver
    ksp.getPC().setType("none")
    ksp.setType("python")
    ksp.setPythonContext(context)
    return problem


def _spaces_of(problem: LinearProblem | NonlinearProblem) -> list[fem.FunctionSpace]:
    """Return the checked space of each block of a problem. Collective."""
    functions = [problem.u] if isinstance(problem.u, fem.Function) else problem.u
    spaces = [function.function_space for function in functions]
    forms = problem.J if isinstance(problem, NonlinearProblem) else problem.a
    rows = [[forms]] if isinstance(forms, fem.Form) else forms
    for j, space in enumerate(spaces):
        check_space(space)
        if space.mesh is not spaces[0].mesh:
            raise ValueError("The problem's functions are on different meshes. All need one mesh.")
        if rows[j][j] is None or not rows[j][j].integral_types:
            raise saddle_point(f"The diagonal block {j} is empty")
        if space.ufl_element().is_mixed:
            fine = FineSystem(space)
            diagonal = fine.diagonal(rows[j][j])
            require_diagonals(fine.comm, diagonal, fine.species.fields, fine.species.count)
    return spaces


class LinearSolver:
    """The Python context of PETSc's KSP, which calls `solve`."""

    def __init__(self, problem: LinearProblem | NonlinearProblem, mean: Any) -> None:
        self._spaces = _spaces_of(problem)
        # The problem owns the KSP, and Python cannot see a cycle that runs through PETSc.
        self._newton = weakref.ref(problem) if isinstance(problem, NonlinearProblem) else None
        systems = list(map(FineSystem, self._spaces))
        self._targets = checked_means(mean, sum(each.species.count for each in systems))
        if self._targets and any(hasattr(problem, name) for name in ("mpc", "_mpc")):
            raise ValueError("For `mean` with a constraint, use `MultiscaleProblem(mpc=, mean=)`.")
        self._means: Means | None = None
        self._integrals = [each.integrals() for each in systems if self._targets]
        fine = max(systems, key=lambda each: each.species.degree)
        self._comm = fine.comm
        load_kernels(fine.comm)
        grid = place_grid(fine, None, describe_dofs(fine).places)
        self._reader = MatrixReader(grid, Settings.chosen(None, None, None, modes=True))
        self._forcing = Forcing()
        self._series: Series | None = None
        self._state: tuple[int, ...] = ()  # of the matrix that has been read

    @serial_blas
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the KSP's matrix, and set its iterations and its reason."""
        matrix = ksp.getOperators()[0]
        require_on_spaces(matrix, self._spaces, "precondition")
        size = b.norm()
        reason = _Reason.DIVERGED_NANORINF
        try:
            if not math.isfinite(size):
                raise ValueError("The load has NaN or infinite values.")
            reason = _Reason.DIVERGED_PCSETUP_FAILED
            series = self._series_for(matrix)
            series.limit = min(ksp.max_it, MAX_ITERATIONS)
            found = self._solved(series, self._reader.load(b), self._accuracy(ksp, size))
        except (ValueError, RuntimeError, MemoryError) as error:
            log(self._comm, "a linear solve has failed: %s", error)
            x.set(math.inf)  # as after a factorization that has failed
            is_slow = isinstance(error, RuntimeError)
            ksp.setConvergedReason(_Reason.DIVERGED_MAX_IT if is_slow else reason)
            return
        x.array_w[:] = found.u[:, 0]
        rest = b.duplicate()
        matrix.mult(x, rest)
        rest.axpy(-1.0, b)
        ksp.setResidualNorm(rest.norm())
        rest.destroy()
        ksp.setIterationNumber(found.iterations)
        ksp.setConvergedReason(_Reason.CONVERGED_RTOL)
        engines = " + ".join(found.engines)
        log(self._comm, "a linear solve took %d iterations of %s", found.iterations, engines)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Refuse, since PETSc would otherwise go on with a plain iteration."""
        raise ValueError("For the transpose, `precondition` a problem of the adjoint form.")

    def _accuracy(self, ksp: PETSc.KSP, size: float) -> float:
        problem = None if self._newton is None else self._newton()
        if problem is None:
            return min(ksp.rtol or EXACT, EXACT)
        return self._forcing.accuracy(problem.solver, size)

    def _solved(self, series: Series, load: Block, accuracy: float) -> Solved:
        """Return the solution, with each species as exact as if it stood alone."""
        solver = series.solver
        problem = None if self._newton is None else self._newton()
        state = None if problem is None else problem.solver.getSolution().array_r

        def solve(load: Block, guess: Block | None, seen: Flags | None = None) -> Solved:
            def measure(u: Reals) -> float:
                return norm(self._comm, u if seen is None else u * seen)

            start = None if guess is None else guess[:, 0]
            found = series.solve(load[:, 0], Demand(accuracy, measure, 0.0), start)
            if solver.field_count > 1:
                peaks = solver.peaks(found.u if seen is None else found.u * seen)
                peaks = peaks if state is None else np.maximum(peaks, solver.peaks(state))
                share = peaks[peaks > 0].min(initial=math.inf) / (peaks.max() or 1.0)
                if share < _ALIKE:
                    stricter = Demand(max(accuracy * share, FINE_FLOOR), measure, 0.0)
                    found = series.solve(load[:, 0], stricter, found.u).after(found)
            return Solved(found.u[:, None], found.error, found.iterations, found.engines)

        def mended(load: Block, guess: Block | None) -> Solved:
            solved = solve(load, guess)
            if problem is not None:  # its next step does that
                return solved
            return with_faint_species(solver, load, solved, FINE_FLOOR / accuracy, solve)

        if self._means is None:
            return mended(load, None)
        self._means.targets = np.array(list(self._targets.values()))
        if state is not None:  # Newton's method subtracts its step
            self._means.targets = self._means.of(state) - self._means.targets
        fallen = self._forcing.fallen
        return self._means.solve(lambda: solver, load, mended, mended, lambda *_: True, fallen)[1]

    def _series_for(self, matrix: PETSc.Mat) -> Series:
        state = _state_of(matrix)
        if self._comm.any(state != self._state):
            self._state = ()
            whole = matrix.convert("aij", PETSc.Mat()) if matrix.getType() == "nest" else matrix
            self._reader.read(self._spaces, whole, self._prepare)
            self._reader.solver.require_regular()
            self._state = state
        if self._series is None or self._series.solver is not self._reader.solver:
            self._series = Series(self._reader.solver)
            if self._newton is not None:
                self._series.scrutiny = _IN_NEWTON
        return self._series

    def _prepare(self, rows: Rows, dofs: Dofs) -> Traits:
        if self._targets:
            self._means = self._means or Means(dofs, np.hstack(self._integrals), self._targets)
            self._means.pin(rows)
            return Traits()
        stiffness = stiffness_of(self._comm, rows)
        damping = Damping(np.ones(len(dofs.fields)), stiffness)
        return Traits(damping=damping if stiffness < STIFFEST else None)


def _state_of(matrix: PETSc.Mat) -> tuple[int, ...]:
    """Return numbers that change with a matrix. A nest does not count its blocks' changes."""
    parts = [matrix]
    if matrix.getType() == "nest":
        parts += [matrix.getNestSubMatrix(*place) for place in np.ndindex(matrix.getNestSize())]
    return tuple(number for part in parts if part for number in (part.handle, part.stateGet()))
