"""GMRES for several loads at once, by PETSc, and the type of every solve's result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from .arrays import Block, Reals
from .exchange import Halo
from .matrix import Matrix
from .memory import memory_per_rank

DEEPEST = 1e-12  # the most that one run is asked to gain: beyond it, the recurrence drifts
_KEPT_VECTORS = 15  # a solver with no more is kept, since a new one costs a few iterations
_Reason = PETSc.KSP.ConvergedReason

Apply = Callable[[Block], Block]


class Result(NamedTuple):
    """The result of a solve.

    Attributes:
        u: The solutions, one in each column.
        iterations: The Krylov iterations that they have taken.
        converged: Whether they have the accuracy that was asked for.
        error: An estimate of their relative error, if there is one.
        engines: The names of the preconditioners that have worked, in their order.
    """

    u: Block
    iterations: int = 0
    converged: bool = True
    error: float = math.nan
    engines: tuple[str, ...] = ()

    def after(self, earlier: Result) -> Result:
        """Return this result, with the work of an earlier solve added."""
        engines = tuple(dict.fromkeys(earlier.engines + self.engines))
        return self._replace(iterations=earlier.iterations + self.iterations, engines=engines)


class Stop(NamedTuple):
    """The conditions that end a Krylov iteration.

    Attributes:
        targets: For each load, the `Matrix.load_norms` of the residual to reach.
        limit: The most iterations.
        allowance: The iterations within which the targets should be met. The iteration is given up
            as soon as it is a whole digit behind the rate that this implies.
    """

    targets: Reals
    limit: int
    allowance: float = math.inf


class Gmres:
    """Restarted GMRES, preconditioned from the right. All methods are collective.

    The loads are stacked into one vector, so that each step works on whole blocks. The rows are
    divided by their sizes, so that the units of the equations do not matter.

    Args:
        restart: The most iterations between two restarts. There are fewer if memory is short.
        flexible: Whether to use FGMRES. It takes twice the memory, but the preconditioner need not
            be linear, and is applied once less.
    """

    def __init__(self, restart: int = 200, flexible: bool = True) -> None:
        self._restart = restart
        self._type = "fgmres" if flexible else "gmres"
        self._kept: tuple[tuple[int, Halo], PETSc.KSP] | None = None

    def solve(self, matrix: Matrix, precondition: Apply, load: Block, stop: Stop) -> Result:
        """Iterate from zero, until the recurrence puts the residuals' norms below the targets.

        One iteration is always taken, since only the preconditioner sees the errors that leave
        next to no residual.
        """
        sizes = matrix.load_norms(load)
        if not np.isfinite(sizes).all():
            return Result(np.full(load.shape, np.nan), converged=False)
        if not sizes.any():
            return Result(np.zeros(load.shape))
        targets = np.where(sizes > 0, np.clip(stop.targets, DEEPEST * sizes, sizes / 2), 1.0)
        ksp = self._take_solver(matrix.halo, load)
        operator = ksp.getOperators()[0]
        shell = _Shell(matrix, precondition, load.shape)
        operator.setPythonContext(shell)
        operator.setUp()
        ksp.getPC().setPythonContext(shell)
        ksp.setTolerances(max_it=min(stop.limit, 2**30))
        ksp.setConvergenceTest(_ConvergenceTest(stop.allowance))
        # The shell's product is a residual for a zero load, so the load is negated too.
        scaled = load * matrix.weights
        scaled /= -targets
        u = np.empty(load.shape)
        b, x = (PETSc.Vec().createWithArray(each.ravel(), comm=ksp.comm) for each in (scaled, u))
        try:
            ksp.solve(b, x)
        except PETSc.Error as error:  # an error of our own code is raised as it is
            raise error.__cause__ or error from None
        count = max(ksp.getIterationNumber(), 1)
        converged = ksp.getResidualNorm() <= 1.0
        # A kept solver must not hold the preconditioner: Python cannot see such a cycle.
        operator.setPythonContext(None)
        ksp.getPC().setPythonContext(None)
        for each in (operator, b, x):
            each.destroy()
        if min(count, self._restart) <= _KEPT_VECTORS:
            self._kept = (load.shape[1], matrix.halo), ksp
        else:
            ksp.destroy()
        u *= targets
        return Result(matrix.halo.spread_primary(u), count, converged)

    def _take_solver(self, halo: Halo, load: Block) -> PETSc.KSP:
        """Return the kept solver if it fits, or a new one. After an exception it is of no use."""
        kept = self._kept
        self._kept = None
        if kept is not None and kept[0] == (load.shape[1], halo):
            return kept[1]
        if kept is not None:
            kept[1].destroy()
        comm = halo.comm
        size = load.size, PETSc.DECIDE
        ksp = PETSc.KSP().create(comm.mpi)
        ksp.setOperators(PETSc.Mat().createPython((size, size), None, comm.mpi))
        ksp.setType(self._type)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.getPC().setType("python")
        fitting = comm.min(memory_per_rank(comm) / (6 * max(load.nbytes, 1)))  # in a third of it
        ksp.setGMRESRestart(int(np.clip(fitting, 5, self._restart)))
        return ksp


class _Shell(NamedTuple):
    """PETSc's Python context for both the scaled, negated matrix and its preconditioner."""

    matrix: Matrix
    precondition: Apply
    shape: tuple[int, ...]

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        image = y.array_w.reshape(self.shape)
        image[:] = 0.0
        self.matrix.own_residual(image, x.array_r.reshape(self.shape), image)
        image *= self.matrix.weights

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load = y.array_w.reshape(self.shape)
        np.multiply(x.array_r.reshape(self.shape), self.matrix.row_sizes[:, None], out=load)
        load[:] = self.precondition(self.matrix.halo.spread_primary(load))


class _ConvergenceTest:
    """PETSc's test for residuals in units of their targets, with a `Stop.allowance`."""

    def __init__(self, allowance: float) -> None:
        self._allowance = max(allowance, 1.0)
        self._digits = math.nan  # that the iteration has to gain in all

    def __call__(self, _: PETSc.KSP, count: int, norm: float) -> int:
        if norm <= 1.0:
            return _Reason.CONVERGED_ATOL
        if count == 0:
            self._digits = math.log10(norm)
        scheduled = self._digits * (1 - count / self._allowance)
        is_on_schedule = norm < math.inf and math.log10(norm) <= scheduled + 1
        return _Reason.ITERATING if is_on_schedule else _Reason.DIVERGED_DTOL
