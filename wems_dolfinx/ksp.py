"""The method as the linear solver of a problem that DOLFINx, or another library, has made."""

from __future__ import annotations

import functools
import math
import weakref

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from .fine.compiler import load_kernels
from .fine.dofs import describe_dofs
from .fine.grid import place_grid
from .fine.system import FineSystem
from .fine.validation import check_space
from .kernels.threads import serial_blas
from .multiscale.settings import Settings
from .parallel.sparse_rows import Rows
from .problems.forcing import EXACT, Forcing
from .problems.petsc_matrix import MatrixReader, require_on_space
from .solver.damped import STIFFEST, Damping, stiffness_of
from .solver.solver import MAX_ITERATIONS, Traits
from .solver.step_goals import Demand, Scrutiny
from .stepping.series import Series
from .stepping.vectors import norm
from .support.log import log

# Newton's own test judges the result, and a probe of old factors would cost as much as new ones.
_IN_NEWTON = Scrutiny(1e-3, tests_old_factors=False)
_Reason = PETSc.KSP.ConvergedReason


def precondition[P: (LinearProblem, NonlinearProblem)](problem: P) -> P:
    """Make the multiscale method the linear solver of one of DOLFINx's problems, and return that.

    It replaces any linear solver that was set, and leaves Newton's own settings alone. Factors and
    basis are kept from one matrix to the next, for as long as that is cheaper. Within Newton's
    method a linear solve is as exact as that needs, and otherwise to 1e-10 of its solution. One
    that fails gets a negative reason, as in PETSc, and the log tells the cause. Collective.

    Args:
        problem: A `NonlinearProblem` or `LinearProblem` on a scalar, continuous Lagrange space.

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
    if not isinstance(problem.u, fem.Function):
        raise ValueError("`precondition` takes a problem for one function, not for a list of them.")
    check_space(problem.u.function_space)
    if "aij" not in problem.A.getType():
        raise ValueError(f"`precondition` needs an assembled matrix, not a {problem.A.getType()}.")
    ksp = problem.solver.getKSP() if isinstance(problem, NonlinearProblem) else problem.solver
    context = LinearSolver(problem)
    ksp.getPC().setType("none")
    ksp.setType("python")
    ksp.setPythonContext(context)
    return problem


class LinearSolver:
    """The Python context of PETSc's KSP, which calls `solve`."""

    def __init__(self, problem: LinearProblem | NonlinearProblem) -> None:
        self._space = problem.u.function_space
        # The problem owns the KSP, and Python cannot see a cycle that runs through PETSc.
        self._newton = weakref.ref(problem) if isinstance(problem, NonlinearProblem) else None
        fine = FineSystem(self._space)
        self._comm = fine.comm
        load_kernels(fine.comm)
        grid = place_grid(fine, None, describe_dofs(fine).places)
        self._reader = MatrixReader(grid, Settings.chosen(None, None, None, modes=True))
        self._scales = np.ones(fine.owned_count)
        self._forcing = Forcing()
        self._series: Series | None = None
        self._state: tuple[int, int] | None = None  # of the matrix that has been read

    @serial_blas
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the KSP's matrix, and set its iterations and its reason."""
        matrix = ksp.getOperators()[0]
        require_on_space(matrix, self._space, "precondition")
        size = b.norm()
        reason = _Reason.DIVERGED_NANORINF
        try:
            if not math.isfinite(size):
                raise ValueError("The load has NaN or infinite values.")
            reason = _Reason.DIVERGED_PCSETUP_FAILED
            series = self._series_for(matrix)
            series.limit = min(ksp.max_it, MAX_ITERATIONS)
            demand = Demand(self._accuracy(ksp, size), functools.partial(norm, self._comm), 0.0)
            found = series.solve(self._reader.load(b)[:, 0], demand)
        except (ValueError, RuntimeError, MemoryError) as error:
            log(self._comm, "a linear solve has failed: %s", error)
            x.set(math.inf)  # as after a factorization that has failed
            is_slow = isinstance(error, RuntimeError)
            ksp.setConvergedReason(_Reason.DIVERGED_MAX_IT if is_slow else reason)
            return
        x.array_w[:] = found.u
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

    def _series_for(self, matrix: PETSc.Mat) -> Series:
        state = matrix.handle, matrix.stateGet()
        if self._comm.any(state != self._state):
            self._state = None
            self._reader.read(self._space, matrix, self._traits)
            self._reader.solver.require_regular()
            self._state = state
        if self._series is None or self._series.solver is not self._reader.solver:
            self._series = Series(self._reader.solver)
            if self._newton is not None:
                self._series.scrutiny = _IN_NEWTON
        return self._series

    def _traits(self, rows: Rows) -> Traits:
        stiffness = stiffness_of(self._comm, rows)
        return Traits(damping=Damping(self._scales, stiffness) if stiffness < STIFFEST else None)
