"""PETSc's FGMRES on a matrix of ours, for several loads at once. It carries out one round."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..kernels.arrays import Block, Reals
from ..multiscale.memory import spare_share
from ..parallel.matrix import Matrix
from .refinement import UNLIMITED, Aim, Effort, Outcome

ROUNDING = 4 * np.finfo(np.float64).eps  # the scaled residual of a rounded solution, relative to it
DEEPEST = 1e-10  # beyond this reduction the recurrence drifts from the true residual
_RESTART = 200
_SMALL = 2**24  # bytes of Krylov vectors for which the free memory is not looked up


class Iteration(NamedTuple):
    """The plain corrector: FGMRES with a fixed preconditioner.

    Attributes:
        inverse: The preconditioner.
        patience: Gives the most iterations for a reduction of the residual.
    """

    matrix: Matrix
    inverse: Callable[[Block], Block]
    patience: Callable[[float], int] = lambda _: UNLIMITED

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
        outcome = fgmres(
            matrix, lambda load: self.inverse(halo.spread_primary(load)), residual, targets, limit
        )
        if outcome.iterations == 1 and outcome.converged:  # one step has no recurrence to drift
            return outcome
        reached = matrix.load_norms(matrix.residual(residual, outcome.correction))
        allowed = 2 * targets + 10 * ROUNDING * halo.norms(outcome.correction)
        return outcome._replace(converged=bool((reached <= allowed).all()))

    def improve(self) -> None:
        """Do nothing: the preconditioner is fixed."""


class _Shell(NamedTuple):
    """The scaled matrix and its preconditioner, as PETSc's Python context for both."""

    matrix: Matrix
    inverse: Callable[[Block], Block]
    weights: Block  # of the rows in a residual's norm, negated
    zero: Block

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        image = self.matrix.own_residual(self.zero, x.array_r.reshape(self.zero.shape))
        np.multiply(image, self.weights, out=y.array_w.reshape(self.zero.shape))

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        load = x.array_r.reshape(self.zero.shape) * self.matrix.row_sizes[:, None]
        y.array_w[:] = self.inverse(load).ravel()


def fgmres(
    matrix: Matrix,
    inverse: Callable[[Block], Block],
    load: Block,
    targets: Reals,
    limit: int,
    restart: int = _RESTART,
) -> Outcome:
    """Iterate until the recurrence puts the residuals' norms below the targets. Collective.

    The loads are stacked into one vector, so that every step works on blocks. The preconditioner
    `inverse` gets loads that are valid at the primary dofs only, and may overwrite them.
    """
    comm = matrix.halo.comm
    weights = np.divide(-1.0, matrix.row_sizes, np.zeros(len(load)), where=matrix.halo.is_primary)
    shell = _Shell(matrix, inverse, weights[:, None], np.zeros(load.shape))
    restart = min(restart, limit)
    pair = 16 * max(load.size, 1)  # the bytes that each iteration keeps
    if restart > 15 and comm.any(restart * pair > _SMALL):  # a third of the free memory may go
        restart = int(np.clip(-comm.max(-spare_share(comm) / (3 * pair)), 5, restart))

    operator = PETSc.Mat().createPython(((load.size, PETSc.DECIDE),) * 2, shell, comm.mpi)
    operator.setUp()
    ksp = PETSc.KSP().create(comm.mpi)
    ksp.setOperators(operator)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(restart)
    ksp.setTolerances(rtol=0.0, atol=1.0, divtol=1e300, max_it=min(limit, 2**30))
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(shell)
    x, b = operator.createVecs()
    try:
        np.divide(load * shell.weights, -targets, out=b.array_w.reshape(load.shape))
        ksp.solve(b, x)
        u = matrix.halo.spread_primary(x.array_r.reshape(load.shape) * targets)
        return Outcome(u, max(ksp.getIterationNumber(), 1), ksp.getResidualNorm() <= 1.0)
    except PETSc.Error as error:  # an error of our own code is raised as it is
        raise error.__cause__ or error from None
    finally:
        for each in (ksp, operator, x, b):
            each.destroy()


def best_multiple(matrix: Matrix, step: Block, load: Block, rest: Block) -> Block:
    """Return what one iteration would make of a step for one load, given the residual it leaves."""
    before, after, change = (matrix.load_norms(v)[0] for v in (load, rest, load - rest))
    if not 0 < change < math.inf:
        return np.zeros(load.shape)
    return step * (((before / change) ** 2 + 1 - (after / change) ** 2) / 2)
