"""The coarse system: a small PETSc matrix that is spread over the ranks, and its solver."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import FactorizationError, SingularError, SolverError
from ..linalg.arrays import Block, Reals
from ..linalg.communicator import Communicator
from ..linalg.exchange import column_units
from ..linalg.krylov import Inverse
from ..linalg.redistribution import Rows
from ..monitoring import stage
from .settings import Settings

# Basis functions of different neighborhoods can be linearly dependent. The coarse matrix is then
# singular, but the system is consistent, and all its solutions give one fine function. Adding a
# multiple of the identity just above the rounding errors picks one of them.
SHIFT = 1e-14
_LEAST_GROWTH = 100  # of the shift, after a factorization that has failed

PREFIX = "wems_coarse_"

_RTOL = 1e-10
DIRECT: dict[str, Any] = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 60,  # room for the pivots that dependent functions delay
}
# For a scaled matrix in 2-D, AMD with no matching or scaling saves a third of the set-up.
PLANAR = DIRECT | {"mat_mumps_icntl_7": 0, "mat_mumps_icntl_6": 0, "mat_mumps_icntl_8": 0}
# Block low-rank factors in single precision.
COMPRESSED = DIRECT | {
    "ksp_type": "fgmres",
    "ksp_max_it": 40,
    "ksp_gmres_restart": 40,
    "ksp_gmres_cgs_refinement_type": "refine_always",
    "pc_precision": "single",
    "mat_mumps_icntl_35": 2,
    "mat_mumps_icntl_36": 1,
    "mat_mumps_cntl_7": 3e-5,
}
# Multigrid needs the well-conditioned basis of the flat-topped weights. In 2-D it can stall even
# so, where the skew part dominates.
MULTIGRID = {
    "ksp_type": "fgmres",
    "ksp_rtol": 0.1,  # a closer solve saves the outer iteration less than it costs
    "ksp_max_it": 100,
    "ksp_gmres_restart": 100,
    "pc_type": "python",
}
# The coarse unknowns from which exact factors cost too much, by dimension.
_LARGE = (math.inf, 100_000, 25_000)


def is_chosen(settings: Settings) -> bool:
    """Return whether the user has chosen a coarse solver by PETSc's options."""
    database = PETSc.Options(settings.petsc_options_prefix or PREFIX)
    return any(key in (settings.petsc_options or {}) or database.hasName(key) for key in DIRECT)


def preferred_solvers(size: int, dimension: int, settings: Settings) -> list[dict[str, Any]]:
    """Return the options to try before `DIRECT`: none if the user has chosen a solver."""
    if is_chosen(settings):
        return []
    is_large = size > _LARGE[dimension - 1]
    iterative = [MULTIGRID] if is_large and settings.iterates else []
    if dimension < 3:
        return [*iterative, PLANAR]
    compressed = COMPRESSED | {"ksp_rtol": 1e-4} if settings.iterates else COMPRESSED
    return [*iterative, compressed] if is_large else []


def direct_solver(comm: Communicator, settings: Settings, rows: Rows) -> Inverse:
    """Return the solver for the coarsest matrix of a multigrid cycle. Collective."""
    with stage("coarse factorization"):
        return CoarseSolver(comm, petsc_matrix(comm, rows), settings).solve


def petsc_matrix(
    comm: Communicator, rows: Rows, columns: tuple[int, int] | None = None
) -> PETSc.Mat:
    """Return the matrix of which this rank has these rows: square, or with other columns.

    Those are given as PETSc takes them: this rank's number, and the total.
    """
    size = (len(rows.starts) - 1, PETSc.DECIDE)
    shape = size, size if columns is None else columns
    csr = rows.starts.astype(PETSc.IntType), rows.columns.astype(PETSc.IntType, copy=False)
    return PETSc.Mat().createAIJ(shape, csr=(*csr, rows.values), comm=comm.mpi)


class CoarseSolver:
    """Solves with a coarse matrix, which it takes over and shifts.

    Args:
        comm: The ranks.
        matrix: The coarse matrix.
        settings: The user's PETSc options, which take precedence over our choice of solver.
        preferred: The options of the solvers to try first. When one fails the next takes over, and
            the last is `DIRECT`.
        before_fallback: It is called before the next solver takes over, and may raise an error.
        new_cycle: Builds the preconditioner of `MULTIGRID`, if that is the first of the solvers.
        shift: It is added to the diagonal. Only a Galerkin matrix needs it.
    """

    def __init__(
        self,
        comm: Communicator,
        matrix: PETSc.Mat,
        settings: Settings,
        preferred: Sequence[dict[str, Any]] = (),
        before_fallback: Callable[[], None] = lambda: None,
        new_cycle: Callable[[], Inverse] | None = None,
        shift: float = SHIFT,
    ) -> None:
        self._comm = comm
        self.matrix = matrix
        self._options = settings.petsc_options or {}
        self._prefix = settings.petsc_options_prefix or PREFIX
        self._x, self._b = matrix.createVecs()
        self._ksp: PETSc.KSP | None = None
        self._others = [*preferred, DIRECT]
        self._ours = self._others.pop(0)
        self._before_fallback = before_fallback
        self._checked = not shift  # the fine matrix has the iteration's own check
        self._shift = shift
        if matrix.getSize()[0]:
            matrix.shift(shift)
            self._set_up(new_cycle)

    def _set_up(self, new_cycle: Callable[[], Inverse] | None = None) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = ksp = PETSc.KSP().create(self._comm.mpi)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self.matrix)
        ksp.setTolerances(rtol=_RTOL, atol=0.0)
        kind = self._options.get("pc_type") or PETSc.Options(self._prefix).getString(
            "pc_type", "lu"
        )
        try:
            if new_cycle is not None and self._ours is MULTIGRID:
                ksp.getPC().setType("python")
                ksp.getPC().setPythonContext(_Shell(new_cycle()))
            with options_set(self._prefix, self._ours if kind == "lu" else {}, self._options):
                ksp.setFromOptions()
                ksp.setUp()
            failed = self._comm.any(ksp.getPC().getFailedReason() != 0)
        except (PETSc.Error, FactorizationError, SingularError) as error:
            if self._ours is DIRECT:
                raise _failure("could not be set up") from error
            failed = True  # a cycle may break down, and PETSc may lack single precision
        if failed and self._ours is DIRECT and self._shift == SHIFT:
            # Rounding may have swallowed the shift, where an elimination has left large entries.
            self._shift *= max(self.matrix.norm(PETSc.NormType.INFINITY), _LEAST_GROWTH)
            self.matrix.shift(self._shift - SHIFT)
            self._set_up()
        elif failed:
            self._fall_back("could not factorize the matrix")

    @property
    def is_linear(self) -> bool:
        """Whether it solves without an iteration."""
        return self._ksp is None or self._ksp.getType() == "preonly"

    def _fall_back(self, what: str) -> None:
        if self._ours is DIRECT:
            raise _failure(what)
        self._before_fallback()
        self._ours = self._others.pop(0)
        self._set_up()

    def solve(self, load: Block, transposed: bool = False) -> Block:
        """Return the solutions for this rank's rows of the loads (rows, k). Collective.

        Raise if the system is singular beyond what dependent functions explain.
        """
        if self._ksp is None:
            return np.zeros(load.shape)
        if self._comm.any(not np.isfinite(load).all()):
            raise SingularError(
                "The coarse load has NaN or infinite values. Check the sizes of the data."
            )
        units = column_units(self._comm, load)
        load = load / units
        if load.shape[1] > 1 and self._checked and self.is_linear:
            result = self._solve_block(self._ksp, load, transposed)
        else:
            result = np.column_stack([self._solve_one(column, transposed) for column in load.T])
        self._require_solvable(load, result)
        return result * units

    def _require_solvable(self, load: Block, result: Block) -> None:
        sizes = self._comm.sum([np.square(v).sum(axis=0) for v in (self._shift * result, load)])
        if not (sizes[0] <= 1e-6 * sizes[1]).all():  # the shift carries a part of the load
            raise SingularError(
                "The problem is singular, or nearly so: the coarse system has no solution. Check "
                "that every connected part of the domain has Dirichlet data, a Robin term or a "
                "reaction, and that the contrast of the diffusion is below 1e9."
            )

    def _solve_one(self, load: Reals, transposed: bool) -> Reals:
        assert self._ksp is not None
        self._b.array_w[:] = load
        if not transposed:
            self._ksp.solve(self._b, self._x)
        else:
            try:
                self._ksp.solveTranspose(self._b, self._x)
            except PETSc.Error as error:
                raise _failure("has no transpose") from error
        if (reason := self._ksp.getConvergedReason()) < 0:
            self._fall_back(f"did not converge (KSP reason {reason})")
            return self._solve_one(load, transposed)
        if not self._checked and self.is_linear:
            # "preonly" reports success even for a preconditioner that is no inverse.
            size = self._b.norm()
            self._b.scale(-1.0)
            add_product = self.matrix.multTransposeAdd if transposed else self.matrix.multAdd
            add_product(self._x, self._b, self._b)
            if not self._b.norm() <= 1e-3 * size + self._shift * self._x.norm():
                self._fall_back("returned no solution of its system")
                return self._solve_one(load, transposed)
            self._checked = size > 0
        return self._x.array_r.copy()

    def _solve_block(self, ksp: PETSc.KSP, load: Block, transposed: bool) -> Block:
        sizes = (len(load), PETSc.DECIDE), (PETSc.DECIDE, load.shape[1])
        loads = PETSc.Mat().createDense(sizes, comm=self._comm.mpi)
        loads.setUp()
        loads.getDenseArray()[:] = load
        loads.assemble()
        solutions = loads.duplicate()
        (ksp.matSolveTranspose if transposed else ksp.matSolve)(loads, solutions)
        result = np.array(solutions.getDenseArray(), order="C")
        loads.destroy()
        solutions.destroy()
        return result


class _Shell(NamedTuple):
    """PETSc's Python context for a preconditioner."""

    cycle: Inverse

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.apply(pc, x, y, transposed=True)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, transposed: bool = False) -> None:
        try:
            y.array_w[:] = self.cycle(x.array_r[:, None].copy(), transposed)[:, 0]
        except SolverError:  # on all ranks; PETSc then stops, and the next solver takes over
            y.array_w[:] = np.nan


def _failure(what: str) -> FactorizationError:
    return FactorizationError(
        f"The coarse factorization or solve failed: the solver {what}. If you passed "
        "`petsc_options`, leave them out; the default is MUMPS. Otherwise lower `level` or "
        "`coarse` to save memory, and check that the problem is not singular."
    )


@contextlib.contextmanager
def options_set(prefix: str, defaults: dict[str, Any], chosen: dict[str, Any]) -> Iterator[None]:
    """Set options in PETSc's database for the block, and then put it back as it was.

    What is there already takes precedence over `defaults`, so that the command line works. But
    `chosen` takes precedence over it, since a `LinearProblem` leaves its own options behind.
    """
    database = PETSc.Options(prefix)
    values = {key: value for key, value in defaults.items() if not database.hasName(key)} | chosen
    earlier = {key: database.getString(key) for key in values if database.hasName(key)}
    try:
        for key, value in values.items():
            database[key] = value
        yield
    finally:
        for key in values:
            del database[key]
        for key, value in earlier.items():
            database[key] = value or None  # a flag has no value
