"""PETSc's FGMRES on a system of ours, for several loads at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..kernels.arrays import Block, Reals
from ..kernels.indexing import add_at, take
from ..multiscale.memory import spare_share
from ..multiscale.system import LinearSystem
from ..parallel.communicator import Communicator

ROUNDING = 4 * np.finfo(np.float64).eps  # the scaled residual of a rounded solution, relative to it
DEEPEST = 1e-10  # beyond this reduction the recurrence drifts from the true residual
_RESTART = 200
_SMALL = 2**24  # bytes of Krylov vectors for which the free memory is not looked up


class Outcome(NamedTuple):
    """A solution, the iterations that it took, and whether it met its targets."""

    solution: Block
    iterations: int
    converged: bool


class _Shell:
    """A linear map of blocks, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, action: Callable[[Block], Block], shape: tuple[int, int]) -> None:
        self._action, self._shape = action, shape

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._action(x.array_r.reshape(self._shape).copy()).ravel()

    apply = mult


def shell_fgmres(
    comm: Communicator, length: int, product: Any, preconditioner: Any, restart: int
) -> PETSc.KSP:
    """Return FGMRES for objects with PETSc's `mult` and `apply`, on `length` rows of this rank."""
    operator = PETSc.Mat().createPython(((length, PETSc.DECIDE),) * 2, product, comm.mpi)
    operator.setUp()
    ksp = PETSc.KSP().create(comm.mpi)
    ksp.setOperators(operator)
    ksp.setType("fgmres")
    ksp.setGMRESRestart(restart)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(preconditioner)
    return ksp


def shell_solve(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """Solve, and raise an error of our own code as it is, not as PETSc wraps it."""
    try:
        ksp.solve(b, x)
    except PETSc.Error as error:
        raise error.__cause__ or error from None


def finite_norms(system: LinearSystem, load: Block) -> Reals:
    """Return the `load_norms`, or raise if the solution cannot be finite. Collective."""
    norms = system.load_norms(load)
    if not np.isfinite(norms).all():
        raise ValueError("The solution has NaN or infinite values. Check the sizes of the data.")
    return norms


def best_multiple(
    system: LinearSystem, step: Block, load: Block, rest: Block, target: Reals
) -> Outcome:
    """Return what one iteration makes of a step for one load, given its residual. Collective."""
    before, after, change = (system.load_norms(v)[0] for v in (load, rest, load - rest))
    if before <= target[0] or not 0 < change < math.inf:
        return Outcome(np.zeros(load.shape), 0, bool(before <= target[0]))
    factor = ((before / change) ** 2 + 1 - (after / change) ** 2) / 2
    left = system.load_norms(rest + (1 - factor) * (load - rest))
    return Outcome(factor * step, 1, bool(left[0] <= target[0]))


def fgmres(
    system: LinearSystem,
    precondition: Callable[[Block], Block],
    load: Block,
    targets: Reals,
    limit: int,
) -> Outcome:
    """Iterate until the `load_norms` of the residuals are below the targets. Collective.

    The loads are stacked into one vector, so that every step works on blocks.
    """
    halo, comm = system.halo, system.halo.comm
    rows, initial = halo.primary, system.load_norms(load)
    if (initial <= targets).all():
        return Outcome(np.zeros(load.shape), 0, True)
    if limit < 1 or not np.isfinite(initial).all():
        return Outcome(np.zeros(load.shape), 0, False)
    targets = np.where(initial > 0, np.maximum(targets, DEEPEST * initial), 1.0)
    sizes, shape, zero = (
        system.row_sizes[rows, None],
        (len(rows), load.shape[1]),
        np.zeros(load.shape),
    )

    def whole(x: Block) -> Block:
        return halo.accumulate(add_at(halo.dof_count, rows, x))

    product = _Shell(lambda x: take(system.residual(zero, whole(x)), rows) / -sizes, shape)
    inverse = _Shell(lambda r: take(precondition(whole(r * sizes)), rows), shape)
    restart, pair = limit, 16 * max(math.prod(shape), 1)
    if limit > 5 and comm.any(limit * pair > _SMALL):  # a third of the free memory may go
        restart = int(np.clip(-comm.max(-spare_share(comm) / (3 * pair)), 5, _RESTART))
    ksp = shell_fgmres(comm, math.prod(shape), product, inverse, min(restart, _RESTART))
    ksp.setTolerances(rtol=0.0, atol=1.0, divtol=1e300, max_it=limit)
    operator = ksp.getOperators()[0]
    x, b = operator.createVecs()
    try:
        b.array_w[:] = (take(load, rows) / sizes / targets).ravel()
        shell_solve(ksp, b, x)
        u, iterations = whole(x.array_r.reshape(shape) * targets), max(ksp.getIterationNumber(), 1)
        met = ksp.getResidualNorm() <= 1.0
    finally:
        for each in (ksp, operator, x, b):
            each.destroy()
    if iterations == 1 and met:  # a single step has no recurrence that could drift
        return Outcome(u, 1, True)
    reached = system.load_norms(system.residual(load, u))
    return Outcome(
        u, iterations, bool((reached <= 2 * targets + 10 * ROUNDING * halo.norms(u)).all())
    )
