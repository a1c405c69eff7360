"""Carries out one round for several loads at once, by PETSc's FGMRES or by `Arnoldi`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..linalg.arrays import Block, Reals
from ..linalg.communicator import Communicator
from ..linalg.matrix import Matrix
from ..linalg.memory import spare_share
from .arnoldi import Arnoldi
from .refinement import DEEPEST, Outcome

_RESTART = 200
LONG_RESTART = 100  # there, orthogonalizing a vector costs as much as the incomplete engine's cycle
_SMALL = 2**24  # bytes of Krylov vectors for which the free memory is not looked up

_Reason = PETSc.KSP.ConvergedReason
Inverse = Callable[[Block], Block]  # a preconditioner


class Iteration(NamedTuple):
    """GMRES with a fixed preconditioner.

    Attributes:
        pace: A round is given up once it is a digit behind this many iterations for each.
        is_long: Whether the preconditioner is linear and weak, so that `Arnoldi` is to iterate.
    """

    matrix: Matrix
    inverse: Inverse
    pace: float = math.inf
    is_long: bool = False

    def correct(self, residual: Block, targets: Reals, limit: int) -> Outcome:
        """Solve for some residuals, until the recurrence puts their norms below the targets.

        One iteration is always taken, since only the preconditioner sees the errors that leave next
        to no residual.
        """
        sizes = self.matrix.load_norms(residual)
        if not np.isfinite(sizes).all():
            return Outcome(np.full(residual.shape, np.nan), 0, False)
        if not sizes.any():
            return Outcome(np.zeros(residual.shape), 0, True)
        targets = np.where(sizes > 0, np.clip(targets, DEEPEST * sizes, sizes / 2), 1.0)
        iterate = self._by_arnoldi if self.is_long else self._by_petsc
        return iterate(residual, targets, limit)

    def _by_petsc(self, load: Block, targets: Reals, limit: int) -> Outcome:
        halo = self.matrix.halo

        def inverse(load: Block) -> Block:
            return self.inverse(halo.spread_primary(load))

        restart = _restart(halo.comm, 2 * load.nbytes, min(limit, _RESTART))
        with contextlib.closing(Fgmres(halo.comm, load.shape, restart)) as solver:
            return solver.solve(self.matrix, inverse, load, targets, limit, self.pace)

    def _by_arnoldi(self, load: Block, targets: Reals, limit: int) -> Outcome:
        matrix = self.matrix
        length = _restart(matrix.halo.comm, load.nbytes // 2, LONG_RESTART)
        space = Arnoldi(matrix, self.inverse, load, targets, length)
        first = space.norm
        u = np.zeros(load.shape)
        for count in range(1, limit + 1):
            if space.is_used_up:
                u += space.solution()
                del space  # its basis makes room for the next
                space = Arnoldi(matrix, self.inverse, matrix.residual(load, u), targets, length)
            space.step()
            is_met = space.meets(targets)
            if is_met or not 0 < space.norm < math.inf:
                break
            if _is_late(count, math.log10(first / space.norm), self.pace):
                break
        return Outcome(u + space.solution(), count, is_met)


class _Shell(NamedTuple):
    """The weighted matrix, negated, and its preconditioner, as PETSc's Python context for both."""

    matrix: Matrix
    inverse: Inverse
    shape: tuple[int, ...]

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        image = y.array_w.reshape(self.shape)
        image[:] = 0.0
        self.matrix.own_residual(image, x.array_r.reshape(self.shape), image)
        image *= self.matrix.weights

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        room = y.array_w.reshape(self.shape)
        np.multiply(x.array_r.reshape(self.shape), self.matrix.row_sizes[:, None], out=room)
        room[:] = self.inverse(room)


class _Pace:
    """PETSc's test of convergence: a norm of 1 is met, and a digit may take so many iterations."""

    def __init__(self, pace: float) -> None:
        self._pace = pace
        self._first = math.nan

    def __call__(self, _: PETSc.KSP, count: int, norm: float) -> int:
        if norm <= 1.0:
            return _Reason.CONVERGED_ATOL
        if count == 0:
            self._first = norm
        if norm < math.inf and not _is_late(count, math.log10(self._first / norm), self._pace):
            return _Reason.ITERATING
        return _Reason.DIVERGED_DTOL


def _is_late(count: int, digits: float, pace: float) -> bool:
    return count / pace > digits + 1


class Fgmres:
    """PETSc's solver with its vectors, for blocks of one shape. All methods are collective.

    The loads are stacked into one vector, so that every step works on blocks. After an exception
    the solver is of no use, since PETSc leaves its vectors locked.
    """

    def __init__(self, comm: Communicator, shape: tuple[int, ...], restart: int) -> None:
        size = math.prod(shape), PETSc.DECIDE
        self._operator = PETSc.Mat().createPython((size, size), None, comm.mpi)
        self._x = PETSc.Vec().createMPI(size, comm=comm.mpi)
        self._b = self._x.duplicate()
        self._ksp = ksp = PETSc.KSP().create(comm.mpi)
        ksp.setOperators(self._operator)
        ksp.setType("fgmres")
        ksp.setGMRESRestart(restart)
        ksp.getPC().setType("python")

    def solve(
        self,
        matrix: Matrix,
        inverse: Inverse,
        load: Block,
        targets: Reals,
        limit: int,
        pace: float = math.inf,
    ) -> Outcome:
        """Iterate until the recurrence puts the norms of the residuals below the targets.

        The preconditioner gets loads that are valid at the primary dofs only, and may overwrite
        them. The products are residuals for a zero load, so the load is negated too.
        """
        ksp = self._ksp
        shell = _Shell(matrix, inverse, load.shape)
        self._operator.setPythonContext(shell)
        self._operator.setUp()
        ksp.getPC().setPythonContext(shell)
        ksp.setTolerances(max_it=min(limit, 2**30))
        ksp.setConvergenceTest(_Pace(pace))
        np.divide(load * matrix.weights, -targets, out=self._b.array_w.reshape(load.shape))
        try:
            ksp.solve(self._b, self._x)
        except PETSc.Error as error:  # an error of our own code is raised as it is
            raise error.__cause__ or error from None
        # A kept solver must not hold the preconditioner: Python cannot see such a cycle.
        self._operator.setPythonContext(None)
        ksp.getPC().setPythonContext(None)
        u = matrix.halo.spread_primary(self._x.array_r.reshape(load.shape) * targets)
        return Outcome(u, max(ksp.getIterationNumber(), 1), ksp.getResidualNorm() <= 1.0)

    def close(self) -> None:
        """Free the vectors now, and not at the next `PETSc.garbage_cleanup`."""
        for each in (self._ksp, self._operator, self._x, self._b):
            each.destroy()


def _restart(comm: Communicator, size: int, most: int) -> int:
    """Return how many iterations may keep `size` bytes each: in a third of the free memory."""
    if most > 5 and comm.any(most * size > _SMALL):
        return int(np.clip(-comm.max(-spare_share(comm) / (3 * max(size, 1))), 5, most))
    return most


def best_multiple(matrix: Matrix, step: Block, load: Block, rest: Block) -> Block:
    """Return what one iteration would make of a step for one load, given the residual it leaves."""
    before, after, change = (matrix.load_norms(v)[0] for v in (load, rest, load - rest))
    if not 0 < change < math.inf:
        return np.zeros(load.shape)
    return step * (((before / change) ** 2 + 1 - (after / change) ** 2) / 2)
