"""The multiscale method as the linear solver of another library's problem, such as DOLFINx's."""

from __future__ import annotations

import contextlib
import math
import weakref
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from .errors import ConvergenceError, NotFiniteError, SolverError, StaleMatrixError
from .fem.stacked import system_of
from .fem.system import FineSystem
from .fem.validation import check_space, saddle_point
from .linalg.arrays import Block, Flags
from .linalg.dense import serial_blas
from .linalg.krylov import Result
from .linalg.redistribution import Rows
from .monitoring import log, warn
from .multiscale.settings import Settings
from .problems.client import DEFAULT_TOL, ill_conditioned, is_small, new_solver
from .problems.null_space import null_space_means
from .problems.petsc_matrix import MatrixReader, blocks_of, require_on_spaces, require_readable
from .solver.choice import MatrixInfo, stiffness_of
from .solver.mean import Means, checked_means, solve_adjoint
from .solver.refinement import ROUNDING, Goal
from .solver.singularity import require_diagonals

_SAME = 1000 * ROUNDING  # of a row's terms: two products with one matrix differ by less
_Reason = PETSc.KSP.ConvergedReason
_LOOSEST = 1e-3
_MARGIN = 0.01  # a digit costs far less than another step with its assembly


def precondition[P: (LinearProblem, NonlinearProblem)](problem: P, *, mean: Any = None) -> P:
    """Make the multiscale method the linear solver of one of DOLFINx's problems, and return that.

    It replaces any linear solver that was set, and leaves Newton's own settings alone. Factors and
    basis are kept from one matrix to the next, for as long as that is cheaper. A solve goes on to
    rounding, but Newton's early steps are only as exact as they need be. One that fails gets a
    negative reason, as in PETSc, and a warning tells the cause. Where PETSc is asked to raise an
    error, the cause is in that. A null space that is attached to the matrix is heeded. Monitors
    get the true residual before and after each solve. Collective.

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
    require_readable(problem.A)
    if isinstance(problem, NonlinearProblem) and problem.solver.getType() == "vinewtonrsls":
        raise ValueError(
            'The `snes_type` "vinewtonrsls" solves with a part of the matrix, and `precondition` '
            "needs the whole. Keep PETSc's own linear solver for this problem."
        )
    context = LinearSolver(problem, mean)
    ksp = problem.solver.getKSP() if isinstance(problem, NonlinearProblem) else problem.solver
    context.install(ksp)
    # The options of the solver that we replace may still be in the database, and be read again.
    ksp.setOptionsHandler(context.install)
    ksp.getPC().setOptionsHandler(lambda pc: pc.setType("none"))
    return problem


def _spaces_of(problem: LinearProblem | NonlinearProblem) -> list[fem.FunctionSpace]:
    """Return the checked space of each block of a problem. Collective."""
    functions = [problem.u] if isinstance(problem.u, fem.Function) else problem.u
    spaces = [function.function_space for function in functions]
    forms = problem.J if isinstance(problem, NonlinearProblem) else problem.a
    rows = [[forms]] if isinstance(forms, fem.Form) else forms
    for j, space in enumerate(spaces):
        check_space(space)
        is_empty = [form is None or not form.integral_types for form in rows[j]]
        if is_empty[j] and not all(is_empty):
            raise saddle_point(f"The diagonal block {j} is empty")
        if space.ufl_element().is_mixed and sum(is_empty) == len(is_empty) - 1:
            fine = FineSystem(space)
            terms = fine.diagonal_and_sizes(rows[j][j])
            require_diagonals(fine.comm, *terms, fine.species.of_dofs, fine.species.count)
    return spaces


class _Call(NamedTuple):
    """The arguments of one solve. `snes` is the nonlinear solver, if the solve is for its step."""

    ksp: PETSc.KSP
    b: PETSc.Vec
    x: PETSc.Vec
    snes: PETSc.SNES | None
    transposed: bool


class LinearSolver:
    """The Python context of PETSc's KSP, which calls `solve`."""

    def __init__(self, problem: LinearProblem | NonlinearProblem, mean: Any) -> None:
        self._spaces = _spaces_of(problem)
        # The problem owns the KSP, and Python cannot see a cycle that runs through PETSc.
        self._problem = weakref.ref(problem)
        is_direct = is_small(self._spaces, keeps_changing=isinstance(problem, NonlinearProblem))
        self._fine = fine = system_of(self._spaces, is_direct=is_direct)
        self._comm = fine.comm
        self._targets = checked_means(mean, fine.species.count)
        if self._targets and any(hasattr(problem, name) for name in ("mpc", "_mpc")):
            raise ValueError("For `mean` with a constraint, use `MultiscaleProblem(mpc=, mean=)`.")
        self._has_means = bool(self._targets)  # otherwise a null space may give some
        self._means: Means | None = None
        self._weights = fine.integrals() if self._targets else np.ones(fine.owned_count)
        settings = Settings(0, engine=None, modes=True, allows_ilu=True)
        self._reader = MatrixReader(fine.comm, partial(new_solver, fine, None, settings))
        self._forcing = Forcing()
        self._state: tuple[int, ...] = ()  # of the matrix that has been read

    def install(self, ksp: PETSc.KSP) -> None:
        """Become the solver of a KSP."""
        ksp.getPC().setType("none")
        ksp.setType("python")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)  # this type refuses some of the others
        ksp.setPythonContext(self)

    @serial_blas
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        """Solve with the KSP's matrix, and set its iterations and its reason."""
        matrix = ksp.getOperators()[0]
        require_on_spaces(matrix, self._spaces, "precondition")
        require_readable(matrix)
        snes = None if transposed else self._newton_that_asks(x)
        reason = _Reason.DIVERGED_NANORINF
        try:
            if self._comm.any(not np.isfinite(b.array_r).all()):
                raise NotFiniteError("The load has NaN or infinite values.")
            reason = _Reason.DIVERGED_PCSETUP_FAILED
            self._read(matrix)
            reason = _Reason.DIVERGED_BREAKDOWN
            _record(ksp, 0, b.norm())
            reason = self._solve(_Call(ksp, b, x, snes, transposed))
            _record(ksp, ksp.getIterationNumber(), ksp.getResidualNorm())
            if self._means is not None and not self._has_means and not transposed:
                matrix.getNullSpace().remove(x)
        except SolverError as error:
            x.set(math.inf)  # as after a factorization that has failed
            ksp.setConvergedReason(reason)
            if ksp.getErrorIfNotConverged() or (snes is not None and _raises_after_failure(snes)):
                raise
            warn(f"A linear solve has failed. {error}", UserWarning)
        ksp.setConvergedReason(reason)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve with the transpose. With `mean`, the means of the solution are zero."""
        self.solve(ksp, b, x, transposed=True)

    def _newton_that_asks(self, x: PETSc.Vec) -> PETSc.SNES | None:
        """Return the nonlinear solver if the solve is for its step, and not for the user."""
        if not isinstance(problem := self._problem(), NonlinearProblem):
            return None
        step = problem.solver.getSolutionUpdate()
        is_step = step and step.id == x.id and not problem.solver.getConvergedReason()
        return problem.solver if is_step else None

    def _solve(self, call: _Call) -> int:
        """Fill in the solution, and return the reason."""
        ksp, b, _, snes, transposed = call
        load = self._reader.load(b, transposed)
        goal = Goal(total=ksp.max_it)
        if snes is not None:  # a step need be no more exact than the state that it changes
            peaks = self._reader.solver.peaks(snes.getSolution().array_r)
            rtol = self._forcing.reduction(snes, b.norm()) * (not self._reader.solver.is_direct)
            goal = goal._replace(rtol=rtol, least_peaks=peaks)
        result = Result(load)
        try:
            result = self._solved(load, call, goal)
            size = self._store(result, call)
            if goal.rtol and snes is not None and self._forcing.may_stop_at(snes, size):
                goal = goal._replace(rtol=0.0, total=goal.total - result.iterations)
                result = self._solved(load, call, goal, result.u).after(result)
                self._store(result, call)
        except ConvergenceError as error:
            result = error.result.after(result)
            size = self._store(result, call)
            if result.iterations < ksp.max_it:
                raise
            return _reason_at_the_limit(ksp, b.norm(), size)
        if not goal.rtol and not result.error <= DEFAULT_TOL:
            raise ill_conditioned(result.error, None)
        return _Reason.CONVERGED_RTOL

    def _solved(self, load: Block, call: _Call, goal: Goal, guess: Block | None = None) -> Result:
        snes = call.snes
        solver = self._reader.solver
        in_sequence = snes is None
        means = self._means
        if call.transposed:
            return solve_adjoint(solver, means, load, goal)
        if means is None:
            return solver.solve(load, goal, guess, in_sequence)
        means.targets = np.array(list(self._targets.values()))
        fallen = 1.0
        if snes is not None:
            if self._has_means:  # Newton's method subtracts its step
                means.targets = means.of(snes.getSolution().array_r) - means.targets
            fallen = self._forcing.fallen
        load = means.balanced(load, self._rounding)
        return means.solve(solver, load, goal, guess, in_sequence, fallen)[1]

    def _rounding(self) -> Block:
        """Return the rounding errors of the problem's own load."""
        problem: Any = self._problem()
        forms = problem.F if isinstance(problem, NonlinearProblem) else problem.L
        pairs = zip(
            self._fine.members, [forms] if isinstance(forms, fem.Form) else forms, strict=True
        )
        return np.vstack([fine.rounding_of(form) for fine, form in pairs])

    def _store(self, result: Result, call: _Call) -> float:
        """Put a result into x and the KSP. Return its residual's norm by PETSc's own product.

        Raises:
            StaleMatrixError: If that product is not the one with the matrix that has been read.
        """
        solver = self._reader.solver
        ksp, b, x, _, transposed = call
        self._reader.store(result.u, x, transposed)
        u = x.array_r[:, None].copy() if transposed else result.u
        image = b.duplicate()
        with contextlib.ExitStack() as stack:
            stack.callback(image.destroy)
            ksp.getOperators()[0].mult(x, image)
            ours = solver.product(u) - (self._means.pinned_part(u) if self._means else 0.0)
            allowed = _SAME * max(solver.peaks(u).max(), 1e-290) * solver.row_sizes()[:, None]
            if self._comm.any((np.abs(self._reader.load(image) - ours) > allowed).any()):
                self._state = ()
                raise StaleMatrixError(
                    "The matrix is not the one that has been read from it. After a change of its "
                    "entries, call its `assemble()`."
                )
            if transposed:
                ksp.getOperators()[0].multTranspose(x, image)
            image.axpy(-1.0, b)
            size = float(image.norm())
        ksp.setResidualNorm(size)
        ksp.setIterationNumber(result.iterations)
        engines = " + ".join(result.engines)
        log(self._comm, "a linear solve took %d iterations of %s", result.iterations, engines)
        return size

    def _read(self, matrix: PETSc.Mat) -> None:
        # An address may come back with another matrix. A nest does not count its blocks' changes.
        state = tuple(
            n for each in (matrix, *blocks_of(matrix)) for n in (each.id, each.stateGet())
        )
        state += (null_space.id if (null_space := matrix.getNullSpace()) else 0,)
        if self._comm.any(state != self._state):
            self._state = ()
            self._reader.read(matrix, partial(self._prepare, matrix), checks=True)
            self._state = state

    def _prepare(self, matrix: PETSc.Mat, rows: Rows, is_dirichlet: Flags) -> MatrixInfo:
        fine = self._fine
        if not self._has_means:
            targets = null_space_means(matrix, fine, is_dirichlet)
            self._means = self._means if targets == self._targets else None
            self._targets = targets
        if not self._targets:
            return MatrixInfo(stiffness=stiffness_of(self._comm, rows))
        dofs = self._comm, fine.species_of_dofs, is_dirichlet
        self._means = self._means or Means(*dofs, self._weights, self._targets)
        self._means.pin(rows)
        return MatrixInfo()


def _record(ksp: PETSc.KSP, iterations: int, residual: float) -> None:
    """Give the norm of a true residual to the monitors and the history of a KSP."""
    ksp.logConvergenceHistory(residual)
    ksp.monitor(iterations, residual)


def _raises_after_failure(snes: PETSc.SNES) -> bool:
    """Return whether one more linear solve that fails makes Newton's method raise an error."""
    is_last = snes.getLinearSolveFailures() + 1 >= snes.getMaxLinearSolveFailures() >= 0
    return bool(is_last and snes.getErrorIfNotConverged())


def _reason_at_the_limit(ksp: PETSc.KSP, first: float, last: float) -> int:
    """Return the reason after `ksp_max_it` iterations, by PETSc's own test of the true residual."""
    ksp.callConvergenceTest(0, first)
    reason = ksp.callConvergenceTest(ksp.getIterationNumber(), last)
    return reason if reason > 0 else _Reason.DIVERGED_MAX_IT


class Forcing:
    """Chooses how far the linear solves within Newton's method must lower their residuals.

    A step from a residual F leaves about `C F^2` through the nonlinearity, so a linear residual far
    below that is wasted (Eisenstat and Walker, 1996). C is taken from the last step. A step after
    which Newton's method may stop is solved to rounding, so that the result is the one that LU
    gives.
    """

    def __init__(self) -> None:
        self._first = 0.0  # the norms of the residuals in this solve
        self._last = 0.0
        self._first_contraction = 0.0  # of the first step, in the last solve that had a second
        self._first_then = 0.0

    @property
    def fallen(self) -> float:
        """The first residual of this nonlinear solve, divided by the latest one."""
        return self._first / self._last if self._last else 1.0

    def may_stop_at(self, snes: PETSc.SNES, size: float) -> bool:
        """Return whether a residual of this norm would pass Newton's test."""
        rtol, atol, *_ = snes.getTolerances()
        return size <= max(atol, rtol * self._first)

    def reduction(self, snes: PETSc.SNES, size: float) -> float:
        """Return the `Goal.rtol` of the step from a residual of this norm. 0 means rounding."""
        step = snes.getIterationNumber()
        if not step or not self._last:
            self._first = size
            expected = self._first_contraction * size / (self._first_then or 1.0)
        else:
            contraction = size / self._last
            expected = contraction * contraction
            if step == 1:
                self._first_contraction = contraction
                self._first_then = self._first
        self._last = size
        if step + 1 >= snes.getTolerances()[3] or not snes.getType().startswith("newton"):
            return 0.0
        reduction = snes.getKSP().rtol if snes.getUseEW() else min(_MARGIN * expected, _LOOSEST)
        return 0.0 if self.may_stop_at(snes, reduction * size) else reduction
