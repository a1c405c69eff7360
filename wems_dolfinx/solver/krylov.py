"""PETSc's FGMRES on a matrix of ours, for several loads at once. It carries out one round."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..kernels.arrays import Block, Reals
from ..multiscale.memory import spare_share
from ..parallel.communicator import Communicator
from ..parallel.matrix import Matrix
from .refinement import UNLIMITED, Aim, Effort, Outcome

ROUNDING = 4 * np.finfo(np.float64).eps  # the scaled residual of a rounded solution, relative to it
DEEPEST = 1e-10  # beyond this reduction the recurrence drifts from the true residual
_RESTART = 200
_SMALL = 2**24  # bytes of Krylov vectors for which the free memory is not looked up

_Reason = PETSc.KSP.ConvergedReason
Inverse = Callable[[Block], Block]  # a preconditioner


class Workspace:
    """Lends an `Fgmres` with a short restart, and keeps a small one from round to round.

    A new one would cost as much as a few of the iterations that such a restart is for.
    """

    def __init__(self, restart: int) -> None:
        self._restart = restart
        self._kept: dict[tuple[int, ...], Fgmres] = {}  # one at most, by its shape

    @contextlib.contextmanager
    def lend(self, comm: Communicator, shape: tuple[int, ...]) -> Iterator[Fgmres]:
        """Yield a solver for blocks of a shape. Collective."""
        solver = self._kept.pop(shape, None)  # after an exception it is of no use
        if self._kept:
            self._kept.popitem()[1].close()
        solver = solver or Fgmres(comm, shape, self._restart)
        yield solver
        if shape[1] <= 2:
            self._kept[shape] = solver
        else:
            solver.close()


class Iteration(NamedTuple):
    """The plain corrector: FGMRES with a fixed preconditioner.

    Attributes:
        patience: Gives the most iterations for a reduction of the residual.
        pace: A round is given up once it is a digit behind this many iterations for each.
        workspace: Without one, FGMRES restarts as late as the memory allows.
    """

    matrix: Matrix
    inverse: Inverse
    patience: Callable[[float], int] = lambda _: UNLIMITED
    pace: float = math.inf
    workspace: Workspace | None = None

    def correct(self, residual: Block, aim: Aim, effort: Effort) -> Outcome:
        """Solve for some residuals. The round has converged if the true residuals show it."""
        matrix = self.matrix
        halo = matrix.halo
        sizes = matrix.load_norms(residual)
        targets = np.maximum(aim.reduction * sizes, aim.bound)
        if (sizes <= targets).all() or not np.isfinite(sizes).all():
            return Outcome(np.zeros(residual.shape), 0, bool(np.isfinite(sizes).all()))
        reduction = np.divide(targets, sizes, np.ones_like(sizes), where=sizes > 0).min()
        limit = min(aim.limit, effort.left, self.patience(reduction))
        if limit < 1:
            return Outcome(np.zeros(residual.shape), 0, False)

        targets = np.where(sizes > 0, np.maximum(targets, DEEPEST * sizes), 1.0)

        def inverse(load: Block) -> Block:
            return self.inverse(halo.spread_primary(load))

        with self._fgmres(residual, limit) as solver:
            outcome = solver.solve(matrix, inverse, residual, targets, limit, self.pace)
        outcome = outcome._replace(digits=-math.log10(max(reduction, DEEPEST)))
        if outcome.iterations == 1 and outcome.converged:  # one step has no recurrence to drift
            return outcome
        reached = matrix.load_norms(matrix.residual(residual, outcome.correction))
        allowed = 2 * targets + 10 * ROUNDING * halo.norms(outcome.correction)
        return outcome._replace(converged=bool((reached <= allowed).all()))

    def _fgmres(self, load: Block, limit: int) -> contextlib.AbstractContextManager[Fgmres]:
        comm = self.matrix.halo.comm
        if self.workspace is not None:
            return self.workspace.lend(comm, load.shape)
        return contextlib.closing(Fgmres(comm, load.shape, _restart(comm, load, limit)))

    def improve(self) -> bool:
        """Go on as it is: the preconditioner is fixed."""
        return True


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

    def __init__(self, iterations: float) -> None:
        self._iterations = iterations
        self._first = math.nan

    def __call__(self, _: PETSc.KSP, count: int, norm: float) -> int:
        if norm <= 1.0:
            return _Reason.CONVERGED_ATOL
        if count == 0:
            self._first = norm
        is_on_time = (
            norm < math.inf and count / self._iterations <= math.log10(self._first / norm) + 1
        )
        return _Reason.ITERATING if is_on_time else _Reason.DIVERGED_DTOL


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


def _restart(comm: Communicator, load: Block, limit: int) -> int:
    """Return how many iterations may keep their vectors: in a third of the free memory."""
    pair = 16 * max(load.size, 1)  # the bytes that each keeps
    restart = min(limit, _RESTART)
    if restart > 5 and comm.any(restart * pair > _SMALL):
        return int(np.clip(-comm.max(-spare_share(comm) / (3 * pair)), 5, restart))
    return restart


def best_multiple(matrix: Matrix, step: Block, load: Block, rest: Block) -> Block:
    """Return what one iteration would make of a step for one load, given the residual it leaves."""
    before, after, change = (matrix.load_norms(v)[0] for v in (load, rest, load - rest))
    if not 0 < change < math.inf:
        return np.zeros(load.shape)
    return step * (((before / change) ** 2 + 1 - (after / change) ** 2) / 2)
