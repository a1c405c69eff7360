"""Iterates to the fine solution with PETSc's FGMRES, and the method as its preconditioner."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..kernels.arrays import Block
from ..kernels.indexing import add_at, take
from ..multiscale.algorithm import Algorithm
from ..multiscale.memory import available
from ..support.timing import stage

_RESTART = 200
_ROUNDING = (
    4 * np.finfo(np.float64).eps
)  # the scaled residual of a rounded solution, relative to it


class Outcome(NamedTuple):
    """The solution, the iterations, the relative residual, and whether that met the tolerance."""

    solution: Block
    iterations: int
    residual: float
    converged: bool


class _Shell:
    """A linear map of arrays, as the context of a PETSc matrix or preconditioner."""

    def __init__(self, action: Callable[[Block], Block]) -> None:
        self._action = action

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._action(x.array_r.reshape(-1, 1).copy()).ravel()

    apply = mult


def iterate(
    algorithm: Algorithm, load: Block, rtol: float, limit: int, noise: float = 0.0
) -> Outcome:
    """Solve the fine system until the true residual is `rtol` times the load's. Collective.

    Each row is divided by its size first, so that no region's units or contrast outweigh the
    rest. A residual that rounding alone explains counts as converged.

    Args:
        algorithm: The matrix and the preconditioner.
        load: One overlap vector.
        rtol: The relative tolerance.
        limit: The most iterations.
        noise: The norm of a vector that the solution corrects, whose rounding is in the load.
    """
    overlap, comm = algorithm.overlap, algorithm.comm
    rows = overlap.primary_rows()
    sizes = algorithm.row_sizes[rows, None]

    def on_overlap(x: Block) -> Block:
        return overlap.accumulate(add_at(overlap.dof_count, rows, x))

    def norm(x: Block) -> float:
        return float(np.sqrt(comm.sum(np.vdot(x, x))))

    shape = ((len(rows), PETSc.DECIDE),) * 2
    scaled = _Shell(lambda x: take(algorithm.matrix @ on_overlap(x), rows) / sizes)
    operator = PETSc.Mat().createPython(shape, scaled, comm.mpi)
    operator.setUp()
    ksp = PETSc.KSP().create(comm.mpi)
    ksp.setOperators(operator)
    ksp.setType("fgmres")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(
        _Shell(lambda r: take(algorithm.apply(on_overlap(r * sizes)), rows))
    )
    algorithm.coarse()
    room = available() / comm.machine.size / (48 * max(len(rows), 1))  # a third of it, in pairs
    ksp.setGMRESRestart(int(np.clip(-comm.max(-room), 5, _RESTART)))
    x, b = operator.createVecs()

    u, residual = np.zeros(load.shape), take(load, rows) / sizes
    initial = size = norm(residual)
    iterations = 0
    try:
        with stage(algorithm.report, "iteration"):
            while True:
                target = max(rtol * initial, _ROUNDING * (noise + norm(take(u, rows))))
                if not size > target or iterations >= limit:
                    break
                # The recurrence drifts from the true residual: one pass gains ten digits at most.
                ksp.setTolerances(max(target / size, 1e-10), 0.0, max_it=limit - iterations)
                b.array_w[:] = residual.ravel() / size
                ksp.solve(b, x)
                iterations += max(ksp.getIterationNumber(), 1)
                u += on_overlap(size * x.array_r.reshape(-1, 1))
                residual = take(algorithm.residual(load, u), rows) / sizes
                size = norm(residual)
    finally:
        for each in (ksp, operator, x, b):
            each.destroy()
    return Outcome(u, iterations, size / initial if initial else 0.0, size <= target)
